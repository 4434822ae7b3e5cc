//! Broken routes, and the RERRs that tell their sources (14).

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{PortId, RateLimit};
use tracing::debug;
use wire::loadng::{Message, NO_ROUTE, RouteError};
use wire::rfc5444::{self, ALL_MANET_ROUTERS};

use super::{Counter, Hop, Loadng};
use crate::router::Flow;

/// The most RERRs that this router originates in a second.
const RATE: u32 = 100;
const REPEAT: Duration = Duration::from_millis(200);

pub(super) struct Errors {
    limit: RateLimit,
    /// When an RERR may be repeated, by source and unreachable address.
    recent: BTreeMap<(Ipv6Addr, Ipv6Addr), Instant>,
}

impl Errors {
    pub fn new(now: Instant) -> Self {
        Self { limit: RateLimit::new(RATE, now), recent: BTreeMap::new() }
    }
}

impl Loadng {
    /// Invalidates the routes through lost neighbours. The source of each route's last discovery
    /// gets an RERR at once. Any other source gets one when its next packet arrives.
    pub(super) fn lose_hops(&mut self, now: Instant, is_lost: impl Fn(Hop) -> bool) {
        self.neighbors.all.retain(|hop, _| !is_lost(*hop));
        self.neighbors.pending.retain(|it| !is_lost(it.hop));
        let affected = self.routes.all.iter().filter(|(_, it)| {
            is_lost(it.latest.hop) || it.verified.is_some_and(|it| is_lost(it.tuple.hop))
        });
        let mut broken = Vec::new();
        for destination in affected.map(|(to, _)| *to).collect::<Vec<Ipv6Addr>>() {
            let route = self.routes.invalidate(now, destination, &is_lost).filter(|it| !it.expired);
            broken.extend(route.and_then(|it| it.endpoint).map(|endpoint| (endpoint, destination)));
        }
        for (source, unreachable) in broken {
            let hops = self
                .next_hop_to(now, source)
                .map_or_else(|| self.multicast_hops(), |hop| vec![hop]);
            self.send_error(now, &hops, source, unreachable);
        }
    }

    /// A packet was dropped: its next hop did not answer, or it could not wait for a route.
    pub(super) fn undelivered(&mut self, now: Instant, flow: Flow) {
        if self.transit_port(flow).is_none() {
            return self.discover_moved_host(now, flow.destination);
        }
        self.refresh(now, flow.destination);
        if !self.is_routed(flow.destination) {
            self.report_undelivered(now, flow);
        }
    }

    /// The arrival port of a packet that came from another LOADng router.
    pub(super) fn transit_port(&self, flow: Flow) -> Option<PortId> {
        flow.arrival.filter(|port| self.active(*port).is_some())
    }

    /// Whether there is a route, or will be once a neighbour has acknowledged.
    pub(super) fn is_routed(&self, destination: Ipv6Addr) -> bool {
        self.routes.verified(destination).is_some() || self.neighbors.is_verifying(destination)
    }

    /// Sends an RERR to the neighbour that forwarded a dropped packet. If the route to the source
    /// does not start at that neighbour, as after a restart, the RERR is multicast on the link.
    pub(super) fn report_undelivered(&mut self, now: Instant, flow: Flow) {
        let Some(port) = self.transit_port(flow) else { return };
        let sender = flow.neighbor.map(|address| (port, address));
        let hop = self.next_hop_to(now, flow.source).filter(|hop| Some(*hop) == sender);
        let hop = hop.unwrap_or((port, ALL_MANET_ROUTERS));
        self.send_error(now, &[hop], flow.source, flow.destination);
    }

    fn send_error(&mut self, now: Instant, hops: &[Hop], source: Ipv6Addr, unreachable: Ipv6Addr) {
        let Some(&(port, _)) = hops.first() else { return };
        let Errors { limit, recent } = &mut self.errors;
        recent.retain(|_, until| now < *until);
        if recent.contains_key(&(source, unreachable)) {
            return;
        } else if !limit.admit(now) {
            return self.count(Some(port), Counter::OverLimit);
        }
        recent.insert((source, unreachable), now + REPEAT);
        debug!("{unreachable} is unreachable, and {source} is told");
        let own = self.address_for(source).or_else(|| self.links.get(&port)?.source);
        let Some(originator) = own else { return };
        let hop_limit = self.config.max_hop_limit;
        let error =
            RouteError { originator, destination: source, unreachable, code: NO_ROUTE, hop_limit };
        hops.iter().for_each(|hop| self.send(now, *hop, Message::Error(error), None));
    }

    /// Sends an RERR for this router's own link-local address on each port that it leaves. The
    /// kernel still answers solicitations, so the neighbours would not notice otherwise.
    pub(super) fn leave(&mut self, now: Instant, is_left: impl Fn(PortId) -> bool) {
        for (port, own) in self.active_ports().into_iter().filter(|(port, _)| is_left(*port)) {
            let error = RouteError {
                originator: own,
                destination: ALL_MANET_ROUTERS,
                unreachable: own,
                code: NO_ROUTE,
                hop_limit: 1,
            };
            self.send(now, (port, ALL_MANET_ROUTERS), Message::Error(error), None);
        }
    }

    /// Processes an RERR (14.3).
    pub(super) fn receive_error(
        &mut self,
        now: Instant,
        from: Hop,
        multicast: bool,
        error: RouteError,
        raw: rfc5444::Message,
    ) {
        if self.addresses.contains(&error.originator) {
            return;
        }
        let matches = |hop: Hop| hop == from && error.code == NO_ROUTE;
        if error.unreachable == from.1 && error.code == NO_ROUTE {
            return self.lose_hops(now, matches);
        }
        self.neighbors
            .supersede(|destination, hop| destination == error.unreachable && matches(hop));
        let was_used = self.routes.invalidate(now, error.unreachable, matches).is_some();
        // A multicast RERR is forwarded only by a router that had the broken route.
        if error.hop_limit <= 1 || multicast && !was_used || self.is_local(now, error.destination) {
            return;
        }
        let onward = RouteError { hop_limit: error.hop_limit - 1, ..error };
        match self.next_hop_to(now, error.destination).filter(|hop| *hop != from) {
            Some(hop) => self.send(now, hop, Message::Error(onward), Some(raw)),
            // The reverse route has expired if data flows in only one direction.
            None if was_used => {
                for hop in self.multicast_hops() {
                    self.send(now, hop, Message::Error(onward), Some(raw.clone()));
                }
            }
            None => self.count(None, Counter::NoWayBack),
        }
    }

    fn multicast_hops(&self) -> Vec<Hop> {
        self.active_ports().into_iter().map(|(port, _)| (port, ALL_MANET_ROUTERS)).collect()
    }

    fn next_hop_to(&self, now: Instant, address: Ipv6Addr) -> Option<Hop> {
        self.routes.verified(address).or_else(|| self.routes.latest(now, address)).map(|it| it.hop)
    }
}
