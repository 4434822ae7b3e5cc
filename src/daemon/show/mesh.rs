//! The tables of `rbridge show` that come from WMRP.

use std::time::Instant;

use control::wmrp::{LinkState, MtuState, Wmrp};
use fib::{Location, NextHop};
use serde_json::{Value, json};

use super::vlan;
use crate::daemon::Daemon;
use crate::table::Table;

impl Daemon {
    pub(in crate::daemon) fn view_wmrp<T: Send + 'static>(
        &self,
        view: fn(&Wmrp, Instant) -> T,
    ) -> T {
        self.wmrp.call(move |service| view(service.wmrp(), Instant::now()))
    }

    pub(super) fn show_status(&self) -> Table {
        let it = self.view_wmrp(Wmrp::status);
        let restarting = self.ports.call(|ports| ports.dataplane.is_deferring());
        let source = if it.derived_id { "derived" } else { "configured" };
        Table::new(
            ["node_id", "id_source", "id_conflict", "keys", "restarting"],
            [[
                json!(it.node.get()),
                json!(source),
                json!(it.id_conflict),
                json!(it.keys),
                json!(restarting),
            ]],
        )
    }

    pub(super) fn show_neighbors(&self) -> Table {
        let rows = self.view_wmrp(Wmrp::neighbors).into_iter().map(|it| {
            let state = match it.state {
                LinkState::OneWay => "one-way",
                LinkState::TwoWay => "two-way",
                LinkState::Failed => "failed",
                LinkState::Poor => "poor",
            };
            let mtu_state = match it.mtu_state {
                MtuState::Unproven => "unproven",
                MtuState::Proven => "proven",
                MtuState::Limited => "limited",
            };
            [
                json!(it.node.get()),
                json!(self.port_name(it.port)),
                json!(it.mac.to_string()),
                json!(state),
                json!(it.mtu),
                json!(it.link_mtu),
                json!(mtu_state),
                json!(it.cost),
                json!(it.loss.map(|share| (share * 100.0).round() as u8)),
                json!(it.round_trip.map(|time| time.as_micros() as f64 / 1000.0)),
                json!(it.expires_in.as_secs()),
            ]
        });
        Table::new(
            [
                "node_id",
                "port",
                "mac",
                "state",
                "mtu",
                "link_mtu",
                "mtu_state",
                "cost",
                "loss_percent",
                "rtt_ms",
                "expires_s",
            ],
            rows,
        )
    }

    pub(super) fn show_nodes(&self) -> Table {
        let way = |hop: &NextHop| json!({ "port": self.port_name(hop.port), "next_hop_mac": hop.mac.to_string() });
        let rows = self.view_wmrp(|wmrp, _| wmrp.nodes()).into_iter().map(|it| {
            let first = it.next_hops[0];
            [
                json!(it.node.get()),
                json!(self.port_name(first.port)),
                json!(first.mac.to_string()),
                json!(it.hops),
                json!(it.metric),
                json!(it.path_mtu),
                it.next_hops[1..].iter().map(way).collect(),
                json!(it.alternate.as_ref().map(way)),
            ]
        });
        Table::new(
            [
                "node_id",
                "port",
                "next_hop_mac",
                "hops",
                "metric",
                "path_mtu",
                "equal_paths",
                "alternate",
            ],
            rows,
        )
    }

    pub(super) fn show_topology(&self) -> Table {
        let links = self.view_wmrp(|wmrp, _| wmrp.links()).into_iter();
        let rows = links.map(|([a, b], cost)| [json!(a.get()), json!(b.get()), json!(cost)]);
        Table::new(["source", "target", "cost"], rows)
    }

    pub(super) fn show_terminals(&self) -> Table {
        let own = self.view_wmrp(Wmrp::status).node;
        let rows = self.view_wmrp(Wmrp::terminals).into_iter().map(|it| {
            let (node, port) = match it.location {
                Location::Local(port) => (own, json!(self.port_name(port))),
                Location::Remote(node) => (node, Value::Null),
            };
            let idle = json!(it.idle.map(|idle| idle.as_secs()));
            [
                json!(it.terminal.mac.to_string()),
                vlan(it.terminal.vlan),
                json!(node.get()),
                port,
                idle,
            ]
        });
        Table::new(["mac", "vlan", "node_id", "port", "idle_s"], rows)
    }

    pub(super) fn show_bindings(&self) -> Table {
        let rows = self.view_wmrp(Wmrp::bindings).into_iter().map(|it| {
            [
                json!(it.address),
                vlan(it.terminal.vlan),
                json!(it.terminal.mac.to_string()),
                json!(if it.lease.is_some() { "dhcp" } else { "observed" }),
                json!(it.router),
                json!(it.node.get()),
                json!(it.lease.map(|left| left.as_secs())),
            ]
        });
        Table::new(["address", "vlan", "mac", "source", "router", "node_id", "lease_s"], rows)
    }
}
