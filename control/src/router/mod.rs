//! The IPv6 router: the RIB, neighbour discovery, ICMPv6 and MLD.
//!
//! Each source of routes gives its routes to the `rib`, which picks the best for each prefix and
//! writes the differences to the trie. Routes with the same next hops share one of the `groups`,
//! which are resolved to neighbours, through other routes if need be. `export` passes the chosen
//! routes on to their subscribers.
//!
//! `addresses` turns the host's addresses into local and connected routes, and `hosts` gives each
//! destination in use on a link a route of its own. `neighbors` resolves and watches link-layer
//! addresses (RFC 4861, 7), `advertise` sends Router Advertisements (6), and `icmp` sends errors
//! about the packets that the workers could not forward (RFC 4443). `multicast` runs MLD, and
//! `demand` holds the packets whose routes have yet to be found.

mod addresses;
mod advertise;
mod config;
mod demand;
mod export;
mod filter;
mod groups;
mod held;
mod hosts;
mod icmp;
mod multicast;
mod neighbors;
mod rib;
mod route;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fib::layout::MAX_PORTS;
use fib::{AdjacencyId, Counters, DropReason, Injection, PortId, RateLimit, RoutingEvent, Writer};
use ipnet::Ipv6Net;
use wire::icmpv6::Error;
use wire::nd::Message;

pub use addresses::Address;
pub use config::{Advertising, Config, Link, Multicast, Port};
pub use demand::{Demand, DemandCommand, DemandEvent, Flow};
pub use export::{Export, ExportId, Exported};
pub use filter::{Filter, Rule};
pub(crate) use route::is_routable;
pub use route::{Path, Refusal, Route, RouteChange, Source, Target};
pub use view::{NeighborView, RouteView, Usage};

/// How often neighbours, hosts and waiting packets are aged.
const TICK: Duration = Duration::from_millis(250);
/// How often the trie's retired memory is reclaimed, while there is any.
const RECLAIM: Duration = Duration::from_millis(20);

pub struct Router {
    config: Config,
    random: fastrand::Rng,
    writer: Writer,
    ports: BTreeMap<PortId, Port>,
    addresses: addresses::Addresses,
    rib: rib::Rib,
    groups: groups::Groups,
    exports: Vec<export::Subscriber>,
    neighbors: neighbors::Neighbors,
    hosts: hosts::Hosts,
    advertisers: BTreeMap<PortId, advertise::Advertiser>,
    /// The prefixes that hosts may still have, on ports that cannot advertise at present.
    last_advertised: BTreeMap<PortId, Vec<Ipv6Net>>,
    multicast: multicast::State,
    demand: demand::State,
    unreachable_limit: RateLimit,
    too_big_limit: RateLimit,
    tick_at: Instant,
    counters: Vec<Counters>,
    injections: VecDeque<Injection>,
    for_host: VecDeque<Vec<u8>>,
}

impl Router {
    /// `seed` drives the random delays.
    pub fn new(config: Config, writer: Writer, seed: u64, now: Instant) -> Self {
        Self {
            config,
            random: fastrand::Rng::with_seed(seed),
            writer,
            ports: BTreeMap::new(),
            addresses: addresses::Addresses::default(),
            rib: rib::Rib::default(),
            groups: groups::Groups::new(),
            exports: Vec::new(),
            neighbors: neighbors::Neighbors::new(),
            hosts: hosts::Hosts::default(),
            advertisers: BTreeMap::new(),
            last_advertised: BTreeMap::new(),
            multicast: multicast::State::new(!seed),
            demand: demand::State::default(),
            unreachable_limit: RateLimit::new(config.icmp_rate, now),
            too_big_limit: RateLimit::new(config.icmp_rate, now),
            tick_at: now,
            counters: vec![Counters::ZERO; MAX_PORTS],
            injections: VecDeque::new(),
            for_host: VecDeque::new(),
        }
    }

    /// Changes the settings. A neighbour keeps its current reachable time until it next answers.
    pub fn reconfigure(&mut self, reachable_time: Duration, icmp_rate: u32) {
        if icmp_rate != self.config.icmp_rate {
            self.unreachable_limit = RateLimit::new(icmp_rate, self.tick_at - TICK);
            self.too_big_limit = self.unreachable_limit;
        }
        self.config = Config { reachable_time, icmp_rate, ..self.config };
    }

    /// The FIB's writer, for the tables that the router does not manage.
    pub fn writer(&mut self) -> &mut Writer {
        &mut self.writer
    }

    /// A routed port came up or changed, or with `None` went down.
    pub fn set_port(&mut self, now: Instant, id: PortId, port: Option<Port>) {
        match port {
            Some(port) => self.ports.insert(id, port),
            None => self.ports.remove(&id),
        };
        self.groups.ports_changed = true;
        self.follow_addresses(now);
        self.export_again(id);
    }

    /// Handles an event from the workers.
    pub fn observe(&mut self, now: Instant, event: RoutingEvent) {
        match event {
            RoutingEvent::Nd(port, source, nd) => {
                self.receive_nd(now, port, &nd);
                if nd.message == Message::RouterSolicitation {
                    self.receive_solicitation(now, port, source, nd.source);
                }
            }
            RoutingEvent::Mld(port, mld) => self.multicast.mld.receive(now, port, &mld),
            RoutingEvent::Unresolved(port, AdjacencyId::ON_DEMAND, frame) => {
                self.route_held(now, (Some(port), frame))
            }
            RoutingEvent::Unresolved(port, adjacency, frame) => {
                self.hold(now, adjacency, (Some(port), frame))
            }
            RoutingEvent::Undeliverable(port, error, frame) => {
                self.send_error(Some(port), error, &frame);
                if error == Error::NoRoute {
                    self.report_undelivered(now, &(Some(port), frame));
                }
            }
        }
    }

    /// Does all that is due, and returns when to call again.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.release_waiting(now);
        if now >= self.tick_at {
            self.tick_at = now + TICK;
            self.age_neighbors(now);
            self.retry_failed_members(now);
            self.age_hosts(now);
            self.age_waiting(now);
            self.commit(now);
        }
        let tick_at = (!self.ports.is_empty() || self.demand.has_waiting()).then_some(self.tick_at);
        let reclaim_at = self.writer.trie().reclaim().then(|| now + RECLAIM);
        [tick_at, reclaim_at, self.advertise(now), self.poll_multicast(now)]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn next_injection(&mut self) -> Option<Injection> {
        self.injections.pop_front()
    }

    /// The next ICMPv6 error about one of the host's own packets, without an Ethernet header.
    pub fn next_for_host(&mut self) -> Option<Vec<u8>> {
        self.for_host.pop_front()
    }

    fn send(&mut self, port: PortId, frame: Vec<u8>) {
        self.injections.push_back(Injection::Send(port, frame));
    }

    fn count_drop(&mut self, port: PortId, reason: DropReason) {
        self.counters[port.index()].count_drop(reason);
    }
}
