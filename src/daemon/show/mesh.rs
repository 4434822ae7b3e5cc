//! The tables of `rbridge show` that come from WMRP.

use std::time::Instant;

use control::wmrp::Wmrp;
use fib::{Location, NextHop};

use super::{millis, vlan_id};
use crate::daemon::Daemon;
use crate::rows::{BindingRow, LinkRow, MeshNextHop, NeighborRow, NodeRow, StatusRow, TerminalRow};
use crate::table::Table;

impl Daemon {
    pub(in crate::daemon) fn view_wmrp<T: Send + 'static>(
        &self,
        view: impl FnOnce(&Wmrp, Instant) -> T + Send + 'static,
    ) -> T {
        self.wmrp.call(move |service| view(service.wmrp(), Instant::now()))
    }

    pub(super) fn show_status(&self) -> Table {
        let it = self.view_wmrp(Wmrp::status);
        Table::of([StatusRow {
            node_id: it.node.get(),
            id_source: if it.derived_id { "derived" } else { "configured" }.into(),
            id_conflict: it.id_conflict,
            keys: it.keys,
            restarting: self.ports.call(|ports| ports.dataplane.is_deferring()),
        }])
    }

    pub(super) fn show_neighbors(&self) -> Table {
        Table::of(self.view_wmrp(Wmrp::neighbors).into_iter().map(|it| NeighborRow {
            node_id: it.node.get(),
            port: self.port_name(it.port),
            mac: it.mac.to_string(),
            state: it.state.into(),
            mtu: it.mtu,
            link_mtu: Some(it.link_mtu),
            mtu_state: Some(it.mtu_state.into()),
            cost: it.cost,
            loss_percent: it.loss.map(|share| (share * 100.0).round() as u8),
            rtt_ms: it.round_trip.map(millis),
            rate_mbps: it.rate_kbps.map(|kbps| f64::from(kbps) / 1000.0),
            signal_dbm: it.signal_dbm,
            expires_s: it.expires_in.as_secs(),
        }))
    }

    pub(super) fn show_nodes(&self) -> Table {
        let next_hop = |hop: &NextHop| MeshNextHop {
            port: self.port_name(hop.port),
            next_hop_mac: hop.mac.to_string(),
        };
        Table::of(self.view_wmrp(|wmrp, _| wmrp.nodes()).into_iter().map(|it| NodeRow {
            node_id: it.node.get(),
            port: self.port_name(it.next_hops[0].port),
            next_hop_mac: it.next_hops[0].mac.to_string(),
            hops: it.hops,
            metric: it.metric,
            path_mtu: Some(it.path_mtu),
            equal_paths: it.next_hops[1..].iter().map(next_hop).collect(),
            alternate: it.alternate.as_ref().map(next_hop),
        }))
    }

    pub(super) fn show_topology(&self) -> Table {
        let links = self.view_wmrp(|wmrp, _| wmrp.links()).into_iter();
        Table::of(links.map(|([a, b], cost)| LinkRow { source: a.get(), target: b.get(), cost }))
    }

    pub(super) fn show_terminals(&self) -> Table {
        let own = self.view_wmrp(Wmrp::status).node;
        Table::of(self.view_wmrp(Wmrp::terminals).into_iter().map(|it| {
            let (node, port) = match it.location {
                Location::Local(port) => (own, self.port_name(port)),
                Location::Remote(node) => (node, None),
            };
            TerminalRow {
                mac: it.terminal.mac.to_string(),
                vlan: vlan_id(it.terminal.vlan),
                node_id: node.get(),
                port,
                idle_s: it.idle.map(|idle| idle.as_secs()),
            }
        }))
    }

    pub(super) fn show_bindings(&self) -> Table {
        Table::of(self.view_wmrp(Wmrp::bindings).into_iter().map(|it| BindingRow {
            address: it.address,
            vlan: vlan_id(it.terminal.vlan),
            mac: it.terminal.mac.to_string(),
            source: if it.lease.is_some() { "dhcp" } else { "observed" }.into(),
            router: it.router,
            node_id: it.node.get(),
            lease_s: it.lease.map(|left| left.as_secs()),
        }))
    }
}
