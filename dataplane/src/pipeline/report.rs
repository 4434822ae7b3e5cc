//! Reporting events to control. All ports share the event queues, so each port is rate-limited
//! while a queue is nearly full: a flood on one port must not block neighbour discovery on another.

use std::time::Instant;

use fib::layout::MAX_PORTS;
use fib::{Event, RateLimit, RoutingEvent};

use super::{Output, Pass};

/// Events a second that a port may add to a queue that is nearly full.
const CROWDED_RATE: u32 = 100;

pub(super) struct EventLimits([RateLimit; MAX_PORTS]);

impl EventLimits {
    pub fn new(now: Instant) -> Self {
        Self([RateLimit::new(CROWDED_RATE, now); _])
    }
}

impl<O: Output> Pass<'_, O> {
    /// Returns false if control has no room for the event.
    pub(super) fn report(&mut self, event: Event) -> bool {
        (!self.out.crowded().0 || self.admit_event()) && self.out.report(event)
    }

    pub(super) fn report_routing(&mut self, event: RoutingEvent) -> bool {
        (!self.out.crowded().1 || self.admit_event()) && self.out.report_routing(event)
    }

    fn admit_event(&mut self) -> bool {
        self.state.event_limits.0[self.id.index()].admit(self.now)
    }
}
