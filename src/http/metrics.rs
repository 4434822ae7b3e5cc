//! `/metrics`, in Prometheus's text format. The names and labels never change.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use fib::Counter;

use super::snapshot::Snapshot;
use crate::rows::{LinkState, NeighborRow, PortState, word};

/// The counters that have a metric of their own, with the metric's name and help text.
const TRAFFIC: [(Counter, &str, &str); 4] = [
    (Counter::RxPackets, "port_receive_packets_total", "Frames received."),
    (Counter::RxBytes, "port_receive_bytes_total", "Bytes received."),
    (Counter::TxPackets, "port_transmit_packets_total", "Frames sent."),
    (Counter::TxBytes, "port_transmit_bytes_total", "Bytes sent."),
];

#[derive(Default)]
struct Text {
    out: String,
    family: &'static str,
}

impl Text {
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.out, "# HELP rbridge_{name} {help}\n# TYPE rbridge_{name} {kind}");
        self.family = name;
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let label = |(name, value): &(&str, &str)| {
            let value = value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            format!("{name}=\"{value}\"")
        };
        let labels = match labels.iter().map(label).collect::<Vec<String>>().join(",") {
            none if none.is_empty() => none,
            labels => format!("{{{labels}}}"),
        };
        let _ = writeln!(self.out, "rbridge_{}{labels} {value}", self.family);
    }
}

pub fn render(snapshot: &Snapshot) -> String {
    let mut text = Text::default();
    node(&mut text, snapshot);
    ports(&mut text, snapshot);
    neighbors(&mut text, snapshot);
    text.out
}

fn node(text: &mut Text, it: &Snapshot) {
    text.family("build_info", "Always 1.").sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    text.family("node_info", "Always 1.").sample(&[("node_id", &it.graph.own.to_string())], 1);
    text.family("node_id_conflict", "1 while another node has this one's ID.")
        .sample(&[], u8::from(it.id_conflict));
    text.family("mesh_nodes", "Reachable nodes, with this one.").sample(&[], it.graph.nodes.len());
    text.family("mesh_links", "Links among them.").sample(&[], it.graph.links.len());
    text.family("mesh_terminals", "Reachable terminals.")
        .sample(&[], it.terminals.values().sum::<usize>());
    text.family("routes", "IPv6 routes in the forwarding table.").sample(&[], it.fib.routes);
    text.family("routes_max", "How many it can hold.").sample(&[], it.fib.max_routes);
}

fn ports(text: &mut Text, it: &Snapshot) {
    text.family("port_up", "1 while the port is up.");
    for port in &it.ports {
        let is_up = u8::from(port.state == PortState::Up);
        text.sample(&[("port", &port.port), ("role", &word(port.role))], is_up);
    }
    for (counter, name, help) in TRAFFIC {
        text.family(name, help);
        for row in it.counters.iter().filter(|row| row.counter == counter.name()) {
            text.sample(&[("port", &row.port)], row.total());
        }
    }
    text.family("port_drops_total", "Frames dropped.");
    for row in &it.counters {
        if let Some(reason) = row.counter.strip_prefix("drop_") {
            text.sample(&[("port", &row.port), ("reason", reason)], row.total());
        }
    }
    text.family("port_actions_total", "What was done with the frames that arrived, and by what.");
    let is_action =
        |name: &str| !name.starts_with("drop_") && TRAFFIC.iter().all(|it| it.0.name() != name);
    for row in it.counters.iter().filter(|row| is_action(&row.counter)) {
        for (engine, count) in [("xdp", row.xdp), ("af_xdp", row.af_xdp), ("control", row.control)]
        {
            let labels = [("port", &*row.port), ("action", &row.counter), ("engine", engine)];
            text.sample(&labels, count);
        }
    }
}

fn neighbors(text: &mut Text, it: &Snapshot) {
    let mut gauge = |name: &'static str, help: &str, value: fn(&NeighborRow) -> Option<f64>| {
        text.family(name, help);
        for it in &it.neighbors {
            let (Some(port), Some(value)) = (&it.port, value(it)) else { continue };
            let id = it.node_id.to_string();
            text.sample(&[("port", port), ("node_id", &id), ("mac", &it.mac)], value);
        }
    };
    gauge("neighbor_up", "1 while the link to an Rbridge can carry data.", |it| {
        Some((it.state == LinkState::TwoWay).into())
    });
    gauge("neighbor_cost", "Its cost, as this end finds it.", |it| it.cost.map(f64::from));
    gauge("neighbor_loss_ratio", "The share of its probes that are lost.", |it| {
        Some(f64::from(it.loss_percent?) / 100.0)
    });
    gauge("neighbor_rtt_seconds", "Their round trip.", |it| Some((it.rtt_ms? * 1e3).round() / 1e6));
    gauge("neighbor_rate_bytes_per_second", "The rate of the link.", |it| {
        Some((it.rate_mbps? * 125_000.0).round())
    });
    gauge("neighbor_signal_dbm", "The strength of the neighbor's radio signal.", |it| {
        it.signal_dbm.map(f64::from)
    });

    let mut counts: BTreeMap<(&str, &str), usize> = BTreeMap::new();
    for neighbor in &it.ospf_neighbors {
        *counts.entry((&neighbor.port, &neighbor.state)).or_default() += 1;
    }
    text.family("ospf_neighbors", "OSPF neighbors in each state.");
    for ((port, state), count) in counts {
        text.sample(&[("port", port), ("state", state)], count);
    }
}
