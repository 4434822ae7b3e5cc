//! Threads, sockets and real time for the protocols.
//!
//! Each part of the control plane is a [`Service`] on a thread of its own. Other
//! threads reach it through a [`Handle`], and the workers through a queue. The services are
//! `rib`, `wmrp`, `stations`, and one [`Driver`] for each routing protocol that runs.

mod congestion;
mod control_socket;
mod demand;
mod driver;
mod feed;
pub mod mirror;
pub mod netlink;
pub mod ping;
mod relay;
pub mod rib;
mod socket;
mod stations;
mod tun;
pub mod wmrp;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use fib::Queue;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};

pub use driver::Driver;

const CALL_QUEUE: usize = 256;

/// Code to run on a service's thread. A call that takes the service out of its slot ends the
/// thread.
type Call<S> = Box<dyn FnOnce(&mut Option<S>) + Send>;

/// When a service has work again.
#[derive(Clone, Copy, Debug)]
pub enum Next {
    Now,
    At(Instant),
    /// When one of its descriptors becomes readable.
    Woken,
}

impl Next {
    /// The result of a turn. `is_idle` says that no input is unread, and that new input wakes the
    /// service.
    fn after(is_idle: bool, deadline: Option<Instant>) -> Self {
        if is_idle { deadline.map_or(Self::Woken, Self::At) } else { Self::Now }
    }
}

pub trait Service: Send + 'static {
    /// Does a bounded amount of work. Descriptors are edge-triggered, so a turn that leaves input
    /// unread must return [`Next::Now`].
    fn turn(&mut self, now: Instant) -> Next;
}

/// Runs code on a service's thread.
pub struct Handle<S> {
    calls: Arc<Queue<Call<S>>>,
}

impl<S> Clone for Handle<S> {
    fn clone(&self) -> Self {
        Self { calls: self.calls.clone() }
    }
}

impl<S: Service> Handle<S> {
    /// Starts the service that `build` makes. The service runs until [`Handle::finish`].
    pub fn spawn(name: &str, build: impl FnOnce(Watcher) -> io::Result<S>) -> io::Result<Self> {
        let mut poll = Poll::new()?;
        let calls: Arc<Queue<Call<S>>> = Arc::new(Queue::new(CALL_QUEUE)?);
        let watcher = Watcher(poll.registry().try_clone()?);
        watcher.watch(&*calls)?;
        let mut slot = Some(build(watcher)?);
        let handle = Self { calls: calls.clone() };
        thread::Builder::new().name(name.into()).spawn(move || {
            let mut events = Events::with_capacity(16);
            loop {
                if let Some(call) = calls.pop() {
                    call(&mut slot);
                }
                let Some(service) = &mut slot else { return };
                let timeout = match service.turn(Instant::now()) {
                    Next::Now => continue,
                    Next::At(deadline) => Some(deadline - Instant::now()),
                    Next::Woken => None,
                };
                if calls.may_sleep() {
                    // An interrupted wait is only an early turn.
                    let _ = poll.poll(&mut events, timeout);
                }
            }
        })?;
        Ok(handle)
    }

    /// Runs `work` on the service's thread, and waits for the result.
    pub fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut S) -> T + Send + 'static) -> T {
        self.with_slot(|slot| work(slot.as_mut().expect("an empty slot ends the thread")))
    }

    /// Drops the service. No other handle to it may be used again.
    pub fn finish(self) {
        self.with_slot(|slot| *slot = None);
    }

    fn with_slot<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Option<S>) -> T + Send + 'static,
    ) -> T {
        let (sender, result) = crossbeam::channel::bounded(1);
        self.calls.push_waiting(Box::new(move |slot| drop(sender.send(work(slot)))));
        result.recv().expect("a service answers every call")
    }
}

/// Lets a service be woken by its descriptors.
pub struct Watcher(Registry);

impl Watcher {
    /// Wakes the service whenever the descriptor becomes readable, until the descriptor is closed.
    pub fn watch(&self, source: &impl AsFd) -> io::Result<()> {
        self.0.register(&mut SourceFd(&source.as_fd().as_raw_fd()), Token(0), Interest::READABLE)
    }
}
