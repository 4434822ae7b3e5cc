//! The tables of `rbridge show`. Their column names are the JSON fields, which never change.

mod groups;
mod loadng;
mod ospf;
mod ripng;
mod topology;

use std::time::Instant;

use anyhow::{Error, Result, bail};
use clap::ValueEnum;
use control::wmrp::{LinkState, Wmrp};
use dataplane::{Engine, Mode};
use fib::{Counter, DropReason, Duty, Location, NextHop, PortId, Role};
use serde_json::{Value, json};
use wire::{NodeId, Vlan};

use super::Daemon;
use super::ports::Port;
use crate::config::parse_keyword;
use crate::socket::TableName;
use crate::table::Table;

impl Daemon {
    pub(super) fn show(&self, table: TableName, part: Option<&str>) -> Result<Table> {
        Ok(match table {
            TableName::Ospf => self.show_ospf(part)?,
            TableName::Ripng => self.show_ripng(part)?,
            TableName::Loadng => self.show_loadng(part)?,
            _ if part.is_some() => {
                bail!("only `show ospf`, `show ripng` and `show loadng` take a second word")
            }
            TableName::Topology => self.show_topology(),
            TableName::Status => self.show_status(),
            TableName::Ports => self.show_ports(),
            TableName::Neighbors => self.show_neighbors(),
            TableName::Nodes => self.show_nodes(),
            TableName::Terminals => self.show_terminals(),
            TableName::Bindings => self.show_bindings(),
            TableName::Routes => self.show_routes(),
            TableName::NeighborCache => self.show_neighbor_cache(),
            TableName::Fib => self.show_fib(),
            TableName::Groups => self.show_groups(),
            TableName::Queriers => self.show_queriers(),
            TableName::Counters => self.show_counters()?,
        })
    }

    pub(super) fn view<T: Send + 'static>(&self, view: fn(&Wmrp, Instant) -> T) -> T {
        self.wmrp.call(move |service| view(service.wmrp(), Instant::now()))
    }

    pub(super) fn port_name(&self, id: PortId) -> Value {
        json!(self.configured_ports.iter().find(|port| port.id() == id).map(|port| port.name()))
    }

    fn show_ports(&self) -> Table {
        // In this order, a port that is up has its duty.
        let (ports, lans) = (self.ports.call(|ports| ports.ports.clone()), self.view(Wmrp::lans));
        let rows = ports.into_iter().map(|mut port| {
            let lan = lans.iter().find(|lan| lan.port == port.id);
            if lan.is_some_and(|lan| lan.miscabled) {
                port.notes.push("an Rbridge's core port is cabled to this access port".into());
            }
            let (interface, path) = (port.interface.as_ref(), port.path.as_ref());
            [
                json!(port.name),
                json!(role(port.role)),
                json!(state(&port)),
                json!(lan.map(|lan| duty(lan.duty))),
                json!(lan.and_then(|lan| lan.forwarder).map(NodeId::get)),
                json!(interface.and_then(|it| it.mac).map(|mac| mac.to_string())),
                json!(interface.map(|it| it.mtu)),
                json!(path.map(|it| if it.mode == Mode::Native { "native" } else { "generic" })),
                json!(path.map(|it| it.queues)),
                json!(path.map(|it| it.zero_copy)),
                json!(path.map(|it| engine(it.receive()))),
                json!(path.map(|it| engine(it.transmit()))),
                json!(port.notes),
            ]
        });
        let columns = [
            "port",
            "role",
            "state",
            "duty",
            "forwarder",
            "mac",
            "mtu",
            "xdp_mode",
            "queues",
            "zero_copy",
            "rx_path",
            "tx_path",
            "notes",
        ];
        Table::new(columns, rows)
    }

    fn show_status(&self) -> Table {
        let it = self.view(Wmrp::status);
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

    fn show_neighbors(&self) -> Table {
        let rows = self.view(Wmrp::neighbors).into_iter().map(|it| {
            let state = match it.state {
                LinkState::OneWay => "one-way",
                LinkState::TwoWay => "two-way",
                LinkState::Failed => "failed",
                LinkState::Poor => "poor",
            };
            [
                json!(it.node.get()),
                self.port_name(it.port),
                json!(it.mac.to_string()),
                json!(state),
                json!(it.mtu),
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
                "cost",
                "loss_percent",
                "rtt_ms",
                "expires_s",
            ],
            rows,
        )
    }

    fn show_nodes(&self) -> Table {
        let way = |hop: &NextHop| json!({ "port": self.port_name(hop.port), "next_hop_mac": hop.mac.to_string() });
        let rows = self.view(|wmrp, _| wmrp.nodes()).into_iter().map(|it| {
            let first = it.next_hops[0];
            [
                json!(it.node.get()),
                self.port_name(first.port),
                json!(first.mac.to_string()),
                json!(it.hops),
                json!(it.metric),
                it.next_hops[1..].iter().map(way).collect(),
                json!(it.alternate.as_ref().map(way)),
            ]
        });
        Table::new(
            ["node_id", "port", "next_hop_mac", "hops", "metric", "equal_paths", "alternate"],
            rows,
        )
    }

    fn show_terminals(&self) -> Table {
        let own = self.view(Wmrp::status).node;
        let rows = self.view(Wmrp::terminals).into_iter().map(|it| {
            let (node, port) = match it.location {
                Location::Local(port) => (own, self.port_name(port)),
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

    fn show_bindings(&self) -> Table {
        let rows = self.view(Wmrp::bindings).into_iter().map(|it| {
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

    fn show_counters(&self) -> Result<Table> {
        let dataplane = self.ports.call(|ports| ports.dataplane.counters())?;
        let mut control = self.view(|wmrp, _| wmrp.counters().to_vec());
        for (sum, router) in
            control.iter_mut().zip(self.rib.call(|rib| rib.router().counters().to_vec()))
        {
            sum.add(router.0);
        }
        let events = Counter::ALL.iter().map(|it| (it.name().to_owned(), it.slot()));
        let drops = DropReason::ALL.iter().map(|it| (drop_name(*it), it.slot()));
        let counters: Vec<(String, usize)> = events.chain(drops).collect();
        let ports = self.configured_ports.iter().map(|port| {
            (port.name(), (&dataplane[port.id().index()], &control[port.id().index()]))
        });
        let rows = ports.flat_map(|(port, (dataplane, control))| {
            counters.iter().map(move |&(ref name, slot)| {
                let [xdp, af_xdp, control] =
                    [&dataplane.xdp, &dataplane.af_xdp, control].map(|it| json!(it.0[slot]));
                [json!(port), json!(name), xdp, af_xdp, control]
            })
        });
        Ok(Table::new(["port", "counter", "xdp", "af_xdp", "control"], rows).sparse())
    }
}

/// Which of a protocol's tables the word names. With none, it is the first.
fn part<T: ValueEnum>(word: Option<&str>) -> Result<T> {
    word.map_or_else(|| Ok(T::value_variants()[0].clone()), parse_keyword).map_err(Error::msg)
}

fn role(role: Role) -> &'static str {
    match role {
        Role::Core => "core",
        Role::Access => "access",
        Role::Auto => "auto",
        Role::Routed => "routed",
    }
}

fn duty(duty: Duty) -> &'static str {
    match duty {
        Duty::Listening => "listening",
        Duty::Forwarding => "forwarding",
        Duty::Standby => "standby",
    }
}

fn state(port: &Port) -> &'static str {
    match (&port.interface, &port.path) {
        (None, _) => "absent",
        (_, None) => "failed",
        _ if port.is_up() => "up",
        _ => "down",
    }
}

pub(super) fn drop_name(reason: DropReason) -> String {
    format!("drop_{}", reason.name())
}

pub(super) fn engine(engine: Engine) -> &'static str {
    match engine {
        Engine::Xdp => "xdp",
        Engine::AfXdp => "af-xdp",
    }
}

fn vlan(vlan: Vlan) -> Value {
    json!((vlan != Vlan::NONE).then(|| vlan.get()))
}
