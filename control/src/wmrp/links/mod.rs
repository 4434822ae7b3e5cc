//! The links to neighbouring Rbridges: who is there, whether each link works, its cost and its MTU.
//!
//! A link is a port of this node and a MAC address heard there. `neighbors` creates a link at its
//! first HELLO, and learns from LINK messages whether the link is two-way. `probe` then finds
//! silent failures and measures loss, which `quality` averages. `metric` rates the link's rate, delay
//! and signal, with the help of `damping` and `channels`. After each change `cost` decides
//! whether the link carries data, and announces the neighbour and the cost to the mesh.
//!
//! `link_mtu` measures how large a frame each link passes, by the method of `mtu_search`, and
//! `path_mtu` announces the results.
//!
//! [`Links`] changes one thing outside itself and the [`Context`]: it tells [`Routes`] to move
//! traffic off a lost link at once, and that SPF must run.

mod channels;
mod cost;
mod damping;
mod link_mtu;
mod metric;
mod mtu_search;
mod neighbors;
mod path_mtu;
mod probe;
mod prober;
mod quality;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fib::{NextHop, NextHopId, PortId};
use wire::wmrp::{Entry, Seal};
use wire::{Mac, NodeId, ethernet};

use super::config::ASSUMED_MTU;
use super::context::Context;
use super::pool::Pool;
use super::routes::Routes;
use super::view::{LinkState, NeighborView};
use link_mtu::LinkMtu;
use metric::Metric;
pub use neighbors::MAX_NEIGHBORS;
use neighbors::TwoWay;
use path_mtu::AnnouncedMtus;
pub(super) use probe::send_echo;
use prober::Prober;
pub use prober::TRAFFIC_INTERVAL;
use quality::Quality;
pub use quality::USABLE_DELIVERY;

/// On a lossy link a frame is sent several times. The copies arrive within this time.
const COPIES_WITHIN: Duration = Duration::from_millis(100);

/// A port of this node, and the address of another station on that port.
pub(super) type LinkId = (PortId, Mac);

pub(super) struct Links {
    neighbors: BTreeMap<LinkId, Neighbor>,
    next_hop_ids: Pool<NextHopId>,
    /// The last quality of each lossy link that has timed out, and when to forget that quality.
    history: BTreeMap<LinkId, (Quality, Instant)>,
    /// The cost that is announced for each neighbouring node.
    costs: BTreeMap<NodeId, u16>,
    announced_mtus: AnnouncedMtus,
    /// The radio ports on whose channel this node has several neighbours.
    shared_channels: BTreeSet<PortId>,
    /// For each port that belongs in `shared_channels` and is not there, or the reverse, when that changes.
    channel_changes: BTreeMap<PortId, Instant>,
    /// A link or a port has changed since `shared_channels` and the relay hops were computed.
    channels_stale: bool,
}

struct Neighbor {
    node: NodeId,
    id: NextHopId,
    heard_until: Instant,
    /// Set while the neighbour says that it hears this node.
    two_way: Option<TwoWay>,
    /// The MTU of the neighbour's port: from its HELLO if that gives one, and otherwise from its LINK.
    mtu: u16,
    hello_mtu: Option<u16>,
    /// The cost that is configured for the neighbour's port, if its last HELLO came with one.
    port_cost: Option<u16>,
    link_mtu: LinkMtu,
    prober: Prober,
    metric: Metric,
    /// Set while the link carries data.
    cost: Option<u16>,
    /// The link that takes this link's frames if they came in on this link's radio.
    relay_hop: Option<NextHopId>,
    /// The sequence number and the arrival time of the last DIGEST that this node had to answer.
    last_digest: Option<(u16, Instant)>,
    /// Until this time, HELLOs are repeated while the link is one-way.
    greet_until: Instant,
    /// When a LINK without our address may next trigger a HELLO. With no such limit, a ring of
    /// one-way links would send HELLOs for ever.
    one_way_reply_at: Instant,
    /// When the empty LINK of a restarting neighbour may next trigger a HELLO.
    restart_reply_at: Instant,
}

impl Links {
    pub fn new() -> Self {
        Self {
            neighbors: BTreeMap::new(),
            next_hop_ids: Pool::new(NextHopId::nth),
            history: BTreeMap::new(),
            costs: BTreeMap::new(),
            announced_mtus: AnnouncedMtus::default(),
            shared_channels: BTreeSet::new(),
            channel_changes: BTreeMap::new(),
            channels_stale: false,
        }
    }

    /// Applies a port's MTU, medium and cost, which may have changed, to the port's links.
    pub fn update_port(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        port: PortId,
    ) {
        self.channels_stale = true;
        for mac in self.neighbors_on(port).map(|(mac, _)| mac).collect::<Vec<Mac>>() {
            self.follow_port_mtus(now, cx, routes, (port, mac));
            self.update_cost(cx, routes, (port, mac), "the link loses too much");
        }
    }

    /// Sends the probes that are due, and announces changed MTUs. Returns when to call again.
    pub fn poll(&mut self, now: Instant, cx: &mut Context, routes: &mut Routes) -> Option<Instant> {
        let times = [self.probe(now, cx, routes), self.measure_mtus(now, cx, routes)];
        self.follow_channels(now, cx, routes);
        self.announce_mtus(&mut cx.origin);
        times.into_iter().flatten().min()
    }

    pub fn expire_history(&mut self, now: Instant) {
        self.history.retain(|_, (_, until)| now < *until);
    }

    /// Records a neighbour's DIGEST. Returns false if the DIGEST is a copy of an earlier one.
    pub fn is_new_digest(&mut self, now: Instant, link: LinkId, sequence: u16) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&link) else { return false };
        let is_copy = neighbor.last_digest.is_some_and(|(last, at)| {
            now < at + COPIES_WITHIN && sequence.wrapping_sub(last) as i16 <= 0
        });
        if !is_copy {
            neighbor.last_digest = Some((sequence, now));
        }
        !is_copy
    }

    /// Every link, whatever its state.
    pub fn ids(&self) -> impl Iterator<Item = LinkId> {
        self.neighbors.keys().copied()
    }

    /// The links that carry data, each with its cost.
    pub fn usable(&self) -> impl Iterator<Item = (NextHopId, NextHop, u16)> {
        self.neighbors.iter().filter_map(|(link, it)| Some((it.id, it.next_hop(*link), it.cost?)))
    }

    /// Whether a link carries data, and a measurement of its MTU has ended.
    pub fn is_established(&self, link: LinkId) -> bool {
        self.neighbors.get(&link).is_some_and(|it| it.cost.is_some() && it.link_mtu.is_settled())
    }

    /// The node at the other end of a link, if the link is two-way.
    pub fn two_way(&self, link: LinkId) -> Option<NodeId> {
        self.neighbors.get(&link).filter(|it| it.two_way.is_some()).map(|it| it.node)
    }

    /// The node at the other end of a link, if that node does not hear this one.
    pub fn one_way(&self, link: LinkId) -> Option<NodeId> {
        self.neighbors.get(&link).filter(|it| it.two_way.is_none()).map(|it| it.node)
    }

    /// Until when a station counts as a neighbour, if only over a link that is too poor to use.
    pub fn heard_until(&self, link: LinkId, node: NodeId) -> Option<Instant> {
        match self.neighbors.get(&link) {
            Some(neighbor) => Some(neighbor.heard_until).filter(|_| neighbor.node == node),
            None => self.history.get(&link).filter(|it| !it.0.is_usable()).map(|(_, until)| *until),
        }
    }

    pub fn has_two_way(&self, port: PortId) -> bool {
        self.two_way_on(port).next().is_some()
    }

    /// Whether a port has several two-way links.
    pub fn is_shared(&self, port: PortId) -> bool {
        self.two_way_on(port).nth(1).is_some()
    }

    /// How many times to send a flooded frame, so that it nearly always crosses a port's worst link.
    pub fn copies_needed(&self, port: PortId) -> usize {
        self.two_way_on(port).map(|it| it.prober.quality.copies()).max().unwrap_or(1)
    }

    /// The longest frame that every neighbour on a port can receive, less the room for a seal.
    pub fn frame_limit(&self, cx: &Context, port: PortId) -> usize {
        let mtus = self.neighbors_on(port).map(|(_, neighbor)| neighbor.link_mtu.get());
        let seal = if cx.config.keys.is_empty() { 0 } else { Seal::MAX_LEN };
        let mtu = mtus.fold(cx.ports[&port].mtu.min(ASSUMED_MTU), u16::min);
        (ethernet::HEADER_LEN + usize::from(mtu)).saturating_sub(seal)
    }

    /// The cost of the cheapest link that carries data to a node.
    pub fn cost_to(&self, node: NodeId) -> Option<u16> {
        self.costs.get(&node).copied()
    }

    /// The MTU entry for a neighbour whose link does not have the usual MTU.
    pub fn mtu_entry(&self, neighbor: NodeId) -> Option<Entry> {
        self.announced_mtus.unusual.get(&neighbor).map(|mtu| Entry::Mtu(neighbor, *mtu))
    }

    /// The entry for the usual MTU, which names the originator itself.
    pub fn usual_mtu_entry(&self, own: NodeId) -> Option<Entry> {
        self.announced_mtus.usual.map(|mtu| Entry::Mtu(own, mtu))
    }

    pub fn views(&self, now: Instant, cx: &Context) -> Vec<NeighborView> {
        let views = self.neighbors.iter().map(|(&(port, mac), neighbor)| NeighborView {
            node: neighbor.node,
            port,
            mac,
            state: match (neighbor.two_way, neighbor.cost) {
                (None, _) => LinkState::OneWay,
                (_, Some(_)) => LinkState::TwoWay,
                _ if neighbor.prober.has_failed() => LinkState::Failed,
                _ => LinkState::Poor,
            },
            mtu: neighbor.mtu,
            link_mtu: neighbor.link_mtu.get(),
            mtu_state: neighbor.link_mtu.state(),
            cost: neighbor.cost,
            loss: neighbor.prober.quality.loss(),
            round_trip: neighbor.prober.round_trip(),
            rate_kbps: (cx.station((port, mac)).and_then(|it| it.rate_kbps).into_iter())
                .chain(cx.ports[&port].medium.rate_kbps)
                .min(),
            signal_dbm: cx.station((port, mac)).and_then(|it| it.signal_dbm),
            expires_in: neighbor.heard_until - now,
        });
        views.collect()
    }

    fn neighbors_on(&self, port: PortId) -> impl Iterator<Item = (Mac, &Neighbor)> {
        self.neighbors
            .range((port, Mac::ZERO)..=(port, Mac::BROADCAST))
            .map(|((_, mac), it)| (*mac, it))
    }

    fn two_way_on(&self, port: PortId) -> impl Iterator<Item = &Neighbor> {
        self.neighbors_on(port).map(|(_, it)| it).filter(|it| it.two_way.is_some())
    }
}
