//! A node that runs any routing [`Protocol`], and the RIB that takes the protocol's routes.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::Ipv6Addr;
use std::time::Instant;

use control::router::{self, ExportId, Link};
use control::{Datagram, Protocol};
use fib::layout::MAX_PORTS;
use fib::{Capacity, PortId, Writer};
use wire::NodeId;

use crate::{Node, secs};

/// A [`Router`] sends on this port the packets that the kernel would route. Put it on no link.
pub const ROUTED: PortId = PortId::new(MAX_PORTS - 1);

/// What a [`Router`] has in place of the rest of the daemon.
pub trait Rib<P> {
    /// See [`Node::MAX_REPOLLS`].
    const MAX_REPOLLS: u32 = 0;

    /// Polls the protocol, exchanges routes with it, and returns the protocol's next deadline.
    fn poll(&mut self, now: Instant, protocol: &mut P) -> Option<Instant>;
}

/// A node that drops a packet if the port is down, or if the destination is another link-local address.
pub struct Router<Id, P, R = RealRib> {
    pub protocol: P,
    pub rib: R,
    /// The ports that are up.
    links: BTreeMap<PortId, Link>,
    id: PhantomData<Id>,
}

impl<Id, P: Protocol, R> Router<Id, P, R> {
    pub fn new(protocol: P, rib: R) -> Self {
        Self { protocol, rib, links: BTreeMap::new(), id: PhantomData }
    }

    /// Brings a port up or changes it, or with `None` takes it down.
    pub fn set_link(&mut self, now: Instant, port: PortId, link: Option<Link>) {
        apply_changes(&mut self.links, [(port, link.clone())]);
        self.protocol.set_link(now, port, link);
    }
}

impl<Id: Copy + Ord + Debug + TryInto<usize>, P: Protocol, R: Rib<P>> Node for Router<Id, P, R> {
    type Id = Id;
    type Packet = Datagram;
    const MAX_REPOLLS: u32 = R::MAX_REPOLLS;

    fn receive(&mut self, now: Instant, port: PortId, datagram: Datagram) {
        let to: Ipv6Addr = *datagram.destination.ip();
        let accepts = |link: &Link| !to.is_unicast_link_local() || link.source == Some(to);
        if self.links.get(&port).is_some_and(accepts) {
            self.protocol.receive(now, port, &datagram);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Datagram)>) -> Option<Instant> {
        let deadline: Option<Instant> = self.rib.poll(now, &mut self.protocol);
        while let Some((port, datagram)) = self.protocol.next_transmit() {
            let to: &Ipv6Addr = datagram.destination.ip();
            let is_on_link: bool = to.is_multicast() || to.is_unicast_link_local();
            assert!(is_on_link || datagram.hop_limit > 1, "a packet for one link goes to {to}");
            sent.push((port.unwrap_or(ROUTED), datagram));
        }
        deadline
    }
}

/// The daemon's own RIB, which also exports routes to the protocol.
pub struct RealRib {
    pub router: router::Router,
    /// How many route changes the protocol has made.
    pub changes: usize,
    exports: Vec<ExportId>,
}

impl RealRib {
    pub fn new(max_routes: usize, now: Instant) -> Self {
        Self { router: heap_router(max_routes, now), changes: 0, exports: Vec::new() }
    }
}

impl<P: Protocol> Rib<P> for RealRib {
    fn poll(&mut self, now: Instant, protocol: &mut P) -> Option<Instant> {
        let router: &mut router::Router = &mut self.router;
        if let Some(exports) = protocol.take_subscription() {
            router.replace_subscriptions(&mut self.exports, exports);
        }
        // The result of the last poll, unless routes have moved since then.
        let mut deadline: Option<Option<Instant>> = None;
        loop {
            let changes = protocol.take_route_changes();
            self.changes += changes.len();
            for (prefix, route) in changes {
                match route {
                    Some(route) => drop(router.set_routes(now, &[prefix], &route).expect("room")),
                    None => drop(router.remove_routes(now, &[prefix], P::SOURCE)),
                }
                router.poll(now);
                deadline = None;
            }
            let exported = router.take_all_exported(&self.exports);
            if !exported.is_empty() {
                protocol.import(now, exported);
                deadline = None;
            } else if let Some(deadline) = deadline {
                return deadline;
            } else {
                deadline = Some(protocol.poll(now));
            }
        }
    }
}

/// An IPv6 router whose FIB is on the heap. It sends up to 100 ICMPv6 errors a second.
pub fn heap_router(max_routes: usize, now: Instant) -> router::Router {
    let capacity = Capacity { terminals: 1, routes: max_routes };
    let writer = Writer::on_heap(NodeId::new(1).expect("an ID"), capacity).expect("memory");
    let config = router::Config { max_routes, reachable_time: secs(30), icmp_rate: 100 };
    router::Router::new(config, writer, 1, now)
}

/// Applies changes, such as a protocol's route changes, to a table. `None` removes an entry.
pub fn apply_changes<K: Ord, V>(
    table: &mut BTreeMap<K, V>,
    changes: impl IntoIterator<Item = (K, Option<V>)>,
) {
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(key, value),
            None => table.remove(&key),
        };
    }
}
