//! What a protocol that finds routes on demand needs of the router.
//!
//! A packet whose best route is [`Target::OnDemand`](super::Target::OnDemand) waits here until
//! there is a better route, or the protocol gives up. [`DemandEvent`]s tell the protocol about such
//! packets, and about the use and failure of its routes. The protocol answers with
//! [`DemandCommand`]s.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{Adjacency, AdjacencyId, DropReason, PortId, RateLimit};
use wire::ethernet::{self, Envelope};
use wire::icmpv6::Error;
use wire::ip::Ipv6Header;
use wire::{Mac, Vlan};

use super::Router;
use super::held::{Held, enqueue, headers};

/// The most destinations that packets wait for. Each port and each source gets only a share, so
/// that an address scan cannot keep others out.
const MAX_WAITING: usize = 128;
const MAX_WAITING_PER_PORT: usize = 64;
const MAX_WAITING_PER_SOURCE: usize = 32;
/// The most dropped packets that are reported in a second, for each port.
const REPORT_RATE: u32 = 200;
/// When this many bytes are waiting in all, no queue grows beyond its first packet.
const WAITING_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Demand {
    /// The protocol's ports. The protocol has no HELLOs, so next hops in use there are probed every
    /// `probe_interval`.
    pub ports: Vec<PortId>,
    pub probe_interval: Duration,
    /// The longest that a packet waits, whatever the protocol says.
    pub timeout: Duration,
}

/// A packet, and where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    /// The arrival port, or `None` for the host's own packet.
    pub arrival: Option<PortId>,
    /// The link-local address of the previous hop, if the neighbour cache has it.
    pub neighbor: Option<Ipv6Addr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DemandEvent {
    /// A packet waits for a route. The event is repeated while the packet waits.
    Miss(Flow),
    /// A packet was dropped, as it had no route or its next hop did not answer.
    Undelivered(Flow),
    /// The watched routes to these addresses have carried packets.
    Used(Vec<Ipv6Addr>),
    /// A next hop of watched routes has stopped answering.
    Lost(PortId, Ipv6Addr),
    /// A station has answered a solicitation.
    Heard(PortId, Ipv6Addr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DemandCommand {
    /// Sets the protocol's settings. With `None`, the router sends no more events.
    Serve(Option<Demand>),
    /// The packets that wait for this address get an error.
    Refuse(Ipv6Addr),
    /// The packets that wait for this address and arrived on this port are dropped with no error.
    Discard(Ipv6Addr, PortId),
    /// Sends a Neighbor Solicitation for this address on this port.
    Solicit(PortId, Ipv6Addr),
}

struct Waiting {
    arrival: Option<PortId>,
    source: Ipv6Addr,
    since: Instant,
    frames: VecDeque<Held>,
}

#[derive(Default)]
pub(super) struct State {
    settings: Option<Demand>,
    waiting: BTreeMap<Ipv6Addr, Waiting>,
    bytes: usize,
    /// Packets whose watched route went while its next hop was being resolved.
    pub to_reroute: Vec<Held>,
    reports: BTreeMap<Option<PortId>, RateLimit>,
    events: Vec<DemandEvent>,
}

impl State {
    pub fn probe_interval(&self, port: PortId) -> Option<Duration> {
        self.settings.as_ref().filter(|it| it.ports.contains(&port)).map(|it| it.probe_interval)
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn notify(&mut self, event: DemandEvent) {
        self.events.extend(self.settings.is_some().then_some(event));
    }

    fn take(&mut self, destination: Ipv6Addr) -> VecDeque<Held> {
        let frames = self.waiting.remove(&destination).map(|it| it.frames).unwrap_or_default();
        self.bytes -= frames.iter().map(|(_, frame)| frame.len()).sum::<usize>();
        frames
    }
}

impl Router {
    pub fn take_demand_events(&mut self) -> Vec<DemandEvent> {
        std::mem::take(&mut self.demand.events)
    }

    pub fn execute(&mut self, now: Instant, command: DemandCommand) {
        match command {
            DemandCommand::Serve(settings) => self.demand.settings = settings,
            DemandCommand::Refuse(destination) => self.refuse_waiting(now, destination),
            DemandCommand::Discard(destination, port) => {
                for (arrival, frame) in self.demand.take(destination) {
                    if arrival == Some(port) {
                        self.count_drop(port, DropReason::NoRoute);
                    } else {
                        self.route_held(now, (arrival, frame));
                    }
                }
            }
            DemandCommand::Solicit(port, address) => self.send_solicitation((port, address), None),
        }
    }

    /// Routes a packet that this host sends. A packet to an unroutable address, such as an MLD
    /// report, is dropped.
    pub fn send_own(&mut self, now: Instant, packet: &[u8]) {
        if !Ipv6Header::split(packet).is_ok_and(|(it, _)| super::is_routable(it.destination.into()))
        {
            return;
        }
        let envelope = Envelope { destination: Mac::ZERO, source: Mac::ZERO, vlan: Vlan::NONE };
        self.route_held(now, (None, [&envelope.begin(ethernet::IPV6), packet].concat()));
    }

    /// Routes a frame as the workers would. The frame has already passed their header checks.
    pub(super) fn route_held(&mut self, now: Instant, held: Held) {
        let Some((_, header)) = headers(&held.1) else { return };
        let id = self.adjacency_to(header.destination.into());
        let port = match self.writer.fib().adjacency(id) {
            _ if id == AdjacencyId::ON_DEMAND => return self.wait(now, held, &header),
            Adjacency::OnLink(port)
            | Adjacency::Unresolved(port)
            | Adjacency::Neighbor(port, _) => port,
            Adjacency::Blackhole => return self.drop_held(&held, DropReason::Blackhole),
            Adjacency::Unreachable | Adjacency::Local => {
                return self.refuse(now, &held, Error::NoRoute, DropReason::NoRoute);
            }
        };
        let mtu = self.ports.get(&port).map_or(0, |it| it.mtu);
        if held.1.len() > ethernet::HEADER_LEN + usize::from(mtu) {
            return self.refuse(now, &held, Error::PacketTooBig { mtu }, DropReason::TooBig);
        }
        self.writer.fib().mark_used(id);
        self.hold(now, id, held);
    }

    fn adjacency_to(&self, address: Ipv6Addr) -> AdjacencyId {
        self.best_covering(address.into()).map_or(AdjacencyId::UNREACHABLE, |(_, best)| {
            self.writer.fib().member(best.group, || [0; 5])
        })
    }

    fn wait(&mut self, now: Instant, held: Held, header: &Ipv6Header) {
        let (source, destination) = (header.source.into(), header.destination.into());
        let waiting = &self.demand.waiting;
        let arrival = held.0;
        if !waiting.contains_key(&destination) {
            if waiting.len() == MAX_WAITING
                || waiting.values().filter(|it| it.arrival == arrival).count()
                    == MAX_WAITING_PER_PORT
                || waiting.values().filter(|it| it.source == source).count()
                    == MAX_WAITING_PER_SOURCE
            {
                self.report_undelivered(now, &held);
                return self.refuse(now, &held, Error::NoRoute, DropReason::NoRoute);
            }
            self.flow(&held)
                .into_iter()
                .for_each(|flow| self.demand.notify(DemandEvent::Miss(flow)));
        }
        let State { waiting, bytes, .. } = &mut self.demand;
        let new = || Waiting { arrival, source, since: now, frames: VecDeque::new() };
        let frames = &mut waiting.entry(destination).or_insert_with(new).frames;
        if let Some(oldest) = enqueue(frames, held, bytes, WAITING_BYTES) {
            self.drop_held(&oldest, DropReason::NoRoute);
        }
    }

    /// Sends on the packets that now have a route.
    pub(super) fn release_waiting(&mut self, now: Instant) {
        std::mem::take(&mut self.demand.to_reroute)
            .into_iter()
            .for_each(|it| self.route_held(now, it));
        let is_routed = |address: &Ipv6Addr| self.adjacency_to(*address) != AdjacencyId::ON_DEMAND;
        let routed: Vec<Ipv6Addr> = self.demand.waiting.keys().copied().filter(is_routed).collect();
        for destination in routed {
            self.demand.take(destination).into_iter().for_each(|held| self.route_held(now, held));
        }
    }

    /// Refuses overdue packets, and reports the other misses again. An event may have been lost, or
    /// may have crossed with the loss of a route.
    pub(super) fn age_waiting(&mut self, now: Instant) {
        let timeout = self.demand.settings.as_ref().map_or(Duration::ZERO, |it| it.timeout);
        let (mut misses, mut overdue) = (Vec::new(), Vec::new());
        for (destination, waiting) in &self.demand.waiting {
            if now < waiting.since + timeout {
                misses.extend(waiting.frames.back().and_then(|held| self.flow(held)));
            } else {
                overdue.push(*destination);
            }
        }
        misses.into_iter().for_each(|flow| self.demand.notify(DemandEvent::Miss(flow)));
        overdue.into_iter().for_each(|destination| self.refuse_waiting(now, destination));
    }

    fn refuse_waiting(&mut self, now: Instant, destination: Ipv6Addr) {
        for held in self.demand.take(destination) {
            self.refuse(now, &held, Error::NoRoute, DropReason::NoRoute);
        }
    }

    pub(super) fn report_undelivered(&mut self, now: Instant, held: &Held) {
        let limit = self.demand.reports.entry(held.0).or_insert(RateLimit::new(REPORT_RATE, now));
        if limit.admit(now)
            && let Some(flow) = self.flow(held)
        {
            self.demand.notify(DemandEvent::Undelivered(flow));
        }
    }

    fn flow(&self, (arrival, frame): &Held) -> Option<Flow> {
        let (outer, header) = headers(frame)?;
        Some(Flow {
            source: header.source.into(),
            destination: header.destination.into(),
            arrival: *arrival,
            neighbor: arrival.and_then(|port| self.neighbors.link_local_of(port, outer.source)),
        })
    }
}
