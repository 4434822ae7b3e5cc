//! The driver's link between the router and a protocol that finds routes on demand.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Instant;

use control::router::{DemandCommand, DemandEvent};
use control::{OnDemand, Outcome};
use crossbeam::channel::{self, Receiver, Sender};
use fib::Queue;
use ipnet::Ipv6Net;

use crate::feed::Feed;
use crate::rib::RibService;
use crate::{Handle, Watcher};

const EVENT_QUEUE: usize = 1024;

pub struct DemandLink {
    events: Arc<Queue<DemandEvent>>,
    /// The prefixes for which the router takes the host's own packets.
    prefixes: Vec<Ipv6Net>,
    /// The commands that wait for a route discovery to end, by its destination.
    waiting: BTreeMap<Ipv6Addr, Vec<Sender<Outcome>>>,
}

impl DemandLink {
    /// Returns once the router catches the host's packets, so that none is missed after start-up.
    pub fn open(
        protocol: &dyn OnDemand,
        rib: &Handle<RibService>,
        watcher: &Watcher,
    ) -> io::Result<Self> {
        let events = Arc::new(Queue::new(EVENT_QUEUE)?);
        watcher.watch(&*events)?;
        let prefixes = protocol.prefixes().to_vec();
        let link =
            Self { events: events.clone(), prefixes: prefixes.clone(), waiting: BTreeMap::new() };
        rib.call(|rib| {
            rib.set_demand_queue(Some(events));
            rib.catch_host_packets(prefixes);
        });
        Ok(link)
    }

    pub fn await_outcome(&mut self, destination: Ipv6Addr) -> Receiver<Outcome> {
        let (sender, outcome) = channel::bounded(1);
        self.waiting.entry(destination).or_default().push(sender);
        outcome
    }

    /// Gives the protocol the router's events. Returns whether none is left.
    pub fn read_events(&self, now: Instant, protocol: &mut dyn OnDemand) -> bool {
        let events = std::iter::from_fn(|| self.events.pop()).take(EVENT_QUEUE);
        events.for_each(|event| protocol.observe(now, event));
        self.events.may_sleep()
    }

    /// Passes on what the protocol has for the router, after the route changes so far.
    pub fn flush(&mut self, protocol: &mut dyn OnDemand, feed: &mut Feed) {
        for command in protocol.take_commands() {
            feed.then(|rib| rib.router().execute(Instant::now(), command));
        }
        while let Some((destination, outcome)) = protocol.next_outcome() {
            for sender in self.waiting.remove(&destination).unwrap_or_default() {
                feed.then(move |_| _ = sender.send(outcome));
            }
        }
        if protocol.prefixes() != self.prefixes {
            self.prefixes = protocol.prefixes().to_vec();
            let prefixes = self.prefixes.clone();
            feed.then(|rib| rib.catch_host_packets(prefixes));
        }
    }

    pub fn close(self, feed: &mut Feed) {
        feed.then(|rib| {
            rib.router().execute(Instant::now(), DemandCommand::Serve(None));
            rib.set_demand_queue(None);
            rib.catch_host_packets(Vec::new());
        });
    }
}
