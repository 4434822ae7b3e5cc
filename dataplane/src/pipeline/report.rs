//! Giving events to control. All ports share its queues, so the last of the room is rationed:
//! a flood on one port must not cost another the answer of its next hop.

use std::time::Instant;

use fib::layout::MAX_PORTS;
use fib::{Event, RateLimit, RoutingEvent};

use super::{Output, Pass};

/// Events a second that a port may add to a queue that is nearly full.
const CROWDED_RATE: u32 = 100;

pub(super) struct Shares([RateLimit; MAX_PORTS]);

impl Shares {
    pub fn new(now: Instant) -> Self {
        Self([RateLimit::new(CROWDED_RATE, now); _])
    }
}

impl<O: Output> Pass<'_, O> {
    /// Returns false if control has no room for the event.
    pub(super) fn report(&mut self, event: Event) -> bool {
        (!self.out.crowded().0 || self.has_share()) && self.out.report(event)
    }

    pub(super) fn report_routing(&mut self, event: RoutingEvent) -> bool {
        (!self.out.crowded().1 || self.has_share()) && self.out.report_routing(event)
    }

    fn has_share(&mut self) -> bool {
        self.state.shares.0[self.id.index()].admit(self.now)
    }
}
