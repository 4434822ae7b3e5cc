//! What `rbridge show` sees of the protocol.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib::{Counters, Location, NextHop, PortId, Terminal};
use wire::{Mac, NodeId};

use super::{MISCABLING_SHOWN, Wmrp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborView {
    pub node: NodeId,
    pub port: PortId,
    pub mac: Mac,
    pub two_way: bool,
    pub mtu: u16,
    pub expires_in: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeView {
    pub node: NodeId,
    pub next_hop: NextHop,
    pub hops: u32,
    pub metric: u32,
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
    pub fn neighbors(&self, now: Instant) -> Vec<NeighborView> {
        let views = self.neighbors.iter().map(|(&(port, mac), neighbor)| NeighborView {
            node: neighbor.node,
            port,
            mac,
            two_way: neighbor.two_way_until.is_some(),
            mtu: neighbor.mtu,
            expires_in: neighbor.heard_until - now,
        });
        views.collect()
    }

    /// Every other node that is reachable.
    pub fn nodes(&self) -> Vec<NodeView> {
        let views = self.routes.nodes.iter().filter_map(|(&node, (route, _))| {
            let next_hop = self.routes.adjacencies.get(&route.via)?.hop;
            Some(NodeView { node, next_hop, hops: route.hops, metric: route.metric })
        });
        views.collect()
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

    /// The access ports on which an Rbridge is being heard.
    pub fn miscabled(&self, now: Instant) -> Vec<PortId> {
        self.miscabled
            .iter()
            .filter(|(_, at)| now < **at + MISCABLING_SHOWN)
            .map(|(port, _)| *port)
            .collect()
    }

    /// The control traffic and refusals of every port, by index.
    pub fn counters(&self) -> &[Counters] {
        &self.counters
    }
}
