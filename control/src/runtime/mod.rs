//! Threads, sockets and real time for the protocols.
//!
//! Each part of the control plane is a [`Service`] on a thread of its own. Other
//! threads reach it through a [`Handle`], and the workers through a queue.

pub mod mirror;
pub mod netlink;
pub mod ospf;
pub mod ping;
pub mod rib;
pub mod wmrp;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use fib::Queue;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};

const CALL_QUEUE: usize = 256;

type Call<S> = Box<dyn FnOnce(&mut S) + Send>;

/// When a service has work again.
#[derive(Clone, Copy, Debug)]
pub enum Next {
    Now,
    At(Instant),
    /// When one of its descriptors becomes readable.
    Woken,
}

pub trait Service: Send + 'static {
    /// Does a bounded amount of work. Descriptors are edge-triggered, so one that
    /// leaves any unread must return [`Next::Now`].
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
    /// Starts the service that `build` makes. It runs until the process ends.
    pub fn spawn(name: &str, build: impl FnOnce(Watcher) -> io::Result<S>) -> io::Result<Self> {
        let mut poll = Poll::new()?;
        let calls: Arc<Queue<Call<S>>> = Arc::new(Queue::new(CALL_QUEUE)?);
        let watcher = Watcher(poll.registry().try_clone()?);
        watcher.watch(&*calls)?;
        let mut service = build(watcher)?;
        let handle = Self { calls: calls.clone() };
        thread::Builder::new().name(name.into()).spawn(move || {
            let mut events = Events::with_capacity(16);
            loop {
                if let Some(call) = calls.pop() {
                    call(&mut service);
                }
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

    /// Waits for the result.
    pub fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut S) -> T + Send + 'static) -> T {
        let (sender, result) = crossbeam::channel::bounded(1);
        self.calls.push_waiting(Box::new(move |service| drop(sender.send(work(service)))));
        result.recv().expect("a service runs as long as the process")
    }
}

/// Lets a service be woken by its descriptors.
pub struct Watcher(Registry);

impl Watcher {
    /// Until the descriptor is closed.
    pub fn watch(&self, source: &impl AsFd) -> io::Result<()> {
        self.0.register(&mut SourceFd(&source.as_fd().as_raw_fd()), Token(0), Interest::READABLE)
    }
}
