//! What `rbridge show` sees of the protocol.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib::{Counters, Duty, Location, NextHop, NextHopId, PortId, Terminal};
use hashbrown::HashMap;
use wire::{Mac, NodeId};

use super::{MtuState, Wmrp};

/// Three HELLOs.
const MISCABLING_SHOWN: Duration = Duration::from_secs(6);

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
    /// It hears us, and yet does not answer probes.
    Failed,
    /// It loses too much to be used.
    Poor,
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
    /// As this end rates it, while it carries data.
    pub cost: Option<u16>,
    /// The share of probes lost, there and back.
    pub loss: Option<f32>,
    pub round_trip: Option<Duration>,
    pub expires_in: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeView {
    pub node: NodeId,
    /// Equally good, and at least one.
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
    /// An Rbridge's core port is being heard on it, and it is an access port.
    pub miscabled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TerminalView {
    pub terminal: Terminal,
    pub location: Location,
    /// Known for local terminals only.
    pub idle: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindingView {
    pub address: IpAddr,
    pub terminal: Terminal,
    pub router: bool,
    /// The node that announced it.
    pub node: NodeId,
    /// What is left of its DHCP lease, if it has one.
    pub lease: Option<Duration>,
}

impl Wmrp {
    pub fn status(&self, now: Instant) -> StatusView {
        StatusView {
            node: self.config.node_id,
            derived_id: self.config.derived_id,
            id_conflict: now < self.identity.conflict_until,
            keys: self.config.keys.len(),
        }
    }

    pub fn has_neighbors(&self) -> bool {
        !self.neighbors.is_empty()
    }

    pub fn neighbors(&self, now: Instant) -> Vec<NeighborView> {
        let views = self.neighbors.iter().map(|(&(port, mac), neighbor)| NeighborView {
            node: neighbor.node,
            port,
            mac,
            state: match (neighbor.hearing, neighbor.cost) {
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
            expires_in: neighbor.heard_until - now,
        });
        views.collect()
    }

    /// Every other node that is reachable, in order.
    pub fn nodes(&self) -> Vec<NodeView> {
        let carrying = self.neighbors.iter().filter(|(_, it)| it.cost.is_some());
        let links: HashMap<NextHopId, NextHop> =
            carrying.map(|(key, it)| (it.id, self.next_hop(*key))).collect();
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
        // What a lost part of the mesh last said is kept for an hour.
        let reachable = self.routes.nodes.keys().chain([&self.config.node_id]);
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
        let views = self.terminals.published.keys().filter_map(|&terminal| {
            let idle = self.terminals.local.get(&terminal).map(|local| now - local.last_seen);
            Some(TerminalView { terminal, location: self.reachable(terminal)?, idle })
        });
        let mut views: Vec<TerminalView> = views.collect();
        views.sort_unstable_by_key(|view| view.terminal);
        views
    }

    pub fn bindings(&self, now: Instant) -> Vec<BindingView> {
        let claims = &self.bindings.claims;
        let views = claims.subjects().filter_map(|key @ (vlan, address)| {
            let winner = claims.winner(key)?;
            let agreeing =
                claims.about(key).iter().filter(|claim| claim.value.mac == winner.value.mac);
            let leased_until = agreeing.filter_map(|claim| claim.value.leased_until).max();
            Some(BindingView {
                address,
                terminal: Terminal { vlan, mac: winner.value.mac },
                router: winner.value.router,
                node: winner.key.originator,
                lease: leased_until.map(|until| until - now),
            })
        });
        let mut views: Vec<BindingView> = views.collect();
        views.sort_unstable_by_key(|view| (view.terminal.vlan, view.address));
        views
    }

    /// The ports that face terminals and are up.
    pub fn lans(&self, now: Instant) -> Vec<LanView> {
        let views = self.lans.iter().map(|(&port, lan)| LanView {
            port,
            duty: lan.duty,
            forwarder: match lan.duty {
                Duty::Forwarding => Some(self.config.node_id),
                _ => lan.forwarder.map(|(_, node)| node),
            },
            miscabled: self.miscabled.get(&port).is_some_and(|at| now < *at + MISCABLING_SHOWN),
        });
        views.collect()
    }

    /// The control traffic and refusals of every port, by index.
    pub fn counters(&self) -> &[Counters] {
        &self.counters
    }
}
