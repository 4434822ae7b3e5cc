//! The forwarding pipeline: a function of a frame and the tables, with no I/O.
//!
//! A frame from a terminal goes through [`access`]: it is classified, its
//! sender and addresses are reported to control, and it is bridged, pushed into
//! a tunnel, or flooded. A frame from another Rbridge goes through [`transit`]:
//! it is switched, or copied along the tree, or popped and handed to
//! [`deliver`]. Each stage is one file.

mod access;
mod classify;
mod deliver;
mod flood;
mod frame;
mod limit;
pub(crate) mod offload;
mod reassembly;
mod snoop;
mod transit;
mod tunnel;

use std::time::Instant;

use fib::{Counter, DropReason, Event, Fib, Port, PortFlags, PortId};

pub use flood::FloodPolicy;
pub use frame::Frame;

/// What the caller must do with the frame that it passed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send it, as it now is.
    Send(PortId),
    /// Nothing: it went on as copies or fragments, or was kept.
    Done,
    /// Nothing: it is for this host, whose kernel has it.
    Host,
}

pub type Outcome = Result<Verdict, DropReason>;

/// Where the pipeline puts everything other than its verdict.
pub trait Output {
    /// Sends a new frame, made of `header` and then `payload`.
    fn send(&mut self, port: PortId, header: &[u8], payload: &[u8]);
    /// Returns false if control has no room for the event.
    fn report(&mut self, event: Event) -> bool;
    fn count(&mut self, port: PortId, counter: Counter);
    /// Counts the loss of a frame other than the one in hand.
    fn dropped(&mut self, port: PortId, reason: DropReason);
}

/// One worker's forwarding state.
pub struct Pipeline {
    fib: Fib,
    flood: flood::Limits,
    recent: snoop::Recent,
    reassembly: reassembly::Reassembly,
    next_fragment_id: u32,
}

/// One frame's way through the pipeline.
struct Pass<'a, O> {
    state: &'a mut Pipeline,
    out: &'a mut O,
    now: Instant,
    /// Where the frame arrived.
    id: PortId,
    port: Port,
}

impl Pipeline {
    pub fn new(fib: Fib, flood: FloodPolicy, now: Instant) -> Self {
        Self {
            fib,
            flood: flood::Limits::new(flood, now),
            recent: snoop::Recent::default(),
            reassembly: reassembly::Reassembly::default(),
            // Workers number their fragments apart from each other and from the last run's.
            next_fragment_id: fastrand::u32(..),
        }
    }

    /// Handles a frame that arrived on port `id`.
    #[inline]
    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        frame: &mut Frame<'_>,
        out: &mut impl Output,
    ) -> Outcome {
        let mut pass = self.pass(now, id, out)?;
        if pass.port.flags.has(PortFlags::CORE) { pass.transit(frame) } else { pass.access(frame) }
    }

    /// Forwards a request that control had no answer to.
    pub fn release(
        &mut self,
        now: Instant,
        id: PortId,
        frame: &mut Frame<'_>,
        out: &mut impl Output,
    ) -> Outcome {
        self.pass(now, id, out)?.release(frame)
    }

    #[inline]
    fn pass<'a, O>(
        &'a mut self,
        now: Instant,
        id: PortId,
        out: &'a mut O,
    ) -> Result<Pass<'a, O>, DropReason> {
        let port = self.fib.port(id).ok_or(DropReason::PortDown)?;
        Ok(Pass { state: self, out, now, id, port })
    }
}

impl<O: Output> Pass<'_, O> {
    #[inline]
    fn fib(&self) -> &Fib {
        &self.state.fib
    }

    #[inline]
    fn count(&mut self, counter: Counter) {
        self.out.count(self.id, counter);
    }

    /// A port that can send now.
    #[inline]
    fn egress(&self, id: PortId) -> Result<Port, DropReason> {
        self.fib().port(id).filter(|port| port.flags.has(PortFlags::UP)).ok_or(DropReason::PortDown)
    }
}
