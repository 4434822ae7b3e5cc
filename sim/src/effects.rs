//! What a node's pipeline is given in place of a worker: a policy, and somewhere for its output.

use dataplane::pipeline::{self, Policy};
use fib::{Counter, DropReason, Event, PortId, RoutingEvent};

/// The daemon's default policy.
pub const POLICY: Policy = Policy { flood_rates: [200; _], flood_everything: false, icmp_rate: 1 };

/// The frames and events that the pipeline has produced so far.
#[derive(Default)]
pub struct Effects {
    pub sent: Vec<(PortId, Vec<u8>)>,
    pub events: Vec<Event>,
    pub routing_events: Vec<RoutingEvent>,
}

impl pipeline::Output for Effects {
    fn send(&mut self, port: PortId, header: &[u8], payload: &[u8]) {
        self.sent.push((port, [header, payload].concat()));
    }

    fn report(&mut self, event: Event) -> bool {
        self.events.push(event);
        true
    }

    fn report_routing(&mut self, event: RoutingEvent) -> bool {
        self.routing_events.push(event);
        true
    }

    fn count(&mut self, _: PortId, _: Counter) {}

    fn dropped(&mut self, _: PortId, _: DropReason) {}
}
