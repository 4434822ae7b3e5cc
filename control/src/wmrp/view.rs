//! What `rbridge show` sees of the protocol.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib::{Counters, Duty, Location, NextHop, NextHopId, PortId, Terminal};
use hashbrown::HashMap;
use wire::{Mac, NodeId};

use super::Wmrp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusView {
    pub node: NodeId,
    pub derived_id: bool,
    /// Another node has the same ID.
    pub id_conflict: bool,
    pub keys: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// The neighbour does not hear us.
    OneWay,
    TwoWay,
    /// The neighbour hears us, and yet does not answer probes.
    Failed,
    /// The link loses too much to be used.
    Poor,
}

/// What is known of a link's MTU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MtuState {
    /// No measurement has finished yet.
    Unproven,
    /// The link passes all that both ports take.
    Proven,
    /// Something between the two ports passes less than they take.
    Limited,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NeighborView {
    pub node: NodeId,
    pub port: PortId,
    pub mac: Mac,
    pub state: LinkState,
    /// The MTU of the neighbour's port.
    pub mtu: u16,
    /// The MTU at which the link is used.
    pub link_mtu: u16,
    pub mtu_state: MtuState,
    /// The link's cost as this end rates it, while the link carries data.
    pub cost: Option<u16>,
    /// The share of probes lost, there and back.
    pub loss: Option<f32>,
    pub round_trip: Option<Duration>,
    /// The lowest of the radio's expected throughput, the cable's speed and a shaper's rate.
    pub rate_kbps: Option<u32>,
    pub signal_dbm: Option<i8>,
    pub expires_in: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeView {
    pub node: NodeId,
    /// The equal-cost next hops, of which there is at least one.
    pub next_hops: Vec<NextHop>,
    pub alternate: Option<NextHop>,
    pub hops: u32,
    pub metric: u32,
    /// The smallest link MTU on any of the shortest paths.
    pub path_mtu: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LanView {
    pub port: PortId,
    pub duty: Duty,
    pub forwarder: Option<NodeId>,
    /// The port is an access port, and hears an Rbridge's core port.
    pub miscabled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TerminalView {
    pub terminal: Terminal,
    pub location: Location,
    /// The time since the last frame, which is known for local terminals only.
    pub idle: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindingView {
    pub address: IpAddr,
    pub terminal: Terminal,
    pub router: bool,
    /// The node that announced the binding.
    pub node: NodeId,
    /// What is left of the address's DHCP lease, if it has one.
    pub lease: Option<Duration>,
}

impl Wmrp {
    pub fn status(&self, now: Instant) -> StatusView {
        StatusView {
            node: self.cx.config.node_id,
            derived_id: self.cx.config.derived_id,
            id_conflict: now < self.identity.conflict_until,
            keys: self.cx.config.keys.len(),
        }
    }

    pub fn has_neighbors(&self) -> bool {
        self.links.ids().next().is_some()
    }

    pub fn has_neighbors_on(&self, port: PortId) -> bool {
        self.links.ids().any(|(on, _)| on == port)
    }

    pub fn neighbors(&self, now: Instant) -> Vec<NeighborView> {
        self.links.views(now, &self.cx)
    }

    /// Every other node that is reachable, in order.
    pub fn nodes(&self) -> Vec<NodeView> {
        let links: HashMap<NextHopId, NextHop> =
            self.links.usable().map(|(id, hop, _)| (id, hop)).collect();
        let views = self.routes.nodes.iter().filter_map(|(&node, (route, _))| {
            let next_hops: Vec<NextHop> =
                route.via.iter().filter_map(|id| links.get(id).copied()).collect();
            let alternate = route
                .alternate
                .and_then(|id| links.get(&id).copied())
                .filter(|hop| !next_hops.contains(hop));
            (!next_hops.is_empty()).then_some(NodeView {
                node,
                next_hops,
                alternate,
                hops: route.hops,
                metric: route.metric,
                path_mtu: route.mtu,
            })
        });
        let mut views: Vec<NodeView> = views.collect();
        views.sort_unstable_by_key(|view| view.node);
        views
    }

    /// The links among the reachable nodes, in order: their ends, the lower first, and their cost.
    pub fn links(&self) -> Vec<([NodeId; 2], u16)> {
        // The topology keeps the links of an unreachable part of the mesh for an hour.
        let reachable = self.routes.nodes.keys().chain([&self.cx.config.node_id]);
        let vertices = reachable.filter_map(|node| self.topology.index(*node));
        let links = vertices.map(|index| self.topology.vertex(index)).flat_map(|vertex| {
            let edges = vertex.edges.iter();
            edges.map(|edge| ([vertex.node, self.topology.vertex(edge.to).node], edge.cost))
        });
        let mut links: Vec<([NodeId; 2], u16)> = links.filter(|([a, b], _)| a < b).collect();
        links.sort_unstable();
        links
    }

    /// Every terminal that is reachable.
    pub fn terminals(&self, now: Instant) -> Vec<TerminalView> {
        self.terminals.views(now, &self.cx, &self.routes)
    }

    pub fn bindings(&self, now: Instant) -> Vec<BindingView> {
        self.terminals.binding_views(now)
    }

    /// The ports that face terminals and are up.
    pub fn lans(&self, now: Instant) -> Vec<LanView> {
        self.lans.views(now, self.cx.config.node_id)
    }

    /// The control traffic and refusals of every port, by index.
    pub fn counters(&self) -> &[Counters] {
        &self.cx.counters
    }
}
