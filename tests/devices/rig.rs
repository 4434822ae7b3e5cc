//! Two boxes, between which a test puts its devices.

use std::time::Duration;

use lab::{Host, traffic};

use crate::support::*;

/// The bytes of one transfer: enough for many full-size segments, and quick under emulation.
const TRANSFER: usize = 200_000;

pub struct Rig {
    pub a: Host,
    pub b: Host,
    pub net: Net,
}

impl Rig {
    pub fn new(engine: &'static str) -> Self {
        guest::check_inside().unwrap();
        let mut net = Net::new(engine);
        let [a, b] = ["a", "b"].map(|name| net.host(name));
        Self { a, b, net }
    }

    /// Joins the boxes with one of a model's cables, under the same name at both ends.
    pub fn join(&self, model: guest::Model, cable: u8, name: &str) {
        guest::cable(model, cable, (&self.a, name), (&self.b, name)).unwrap();
    }

    /// A terminal on a veth `lan` of each box.
    pub fn terminals(&mut self) -> [Station; 2] {
        [(1, self.a.clone()), (2, self.b.clone())]
            .map(|(id, at)| self.net.terminal(id, (&at, "lan")))
    }

    /// Starts a daemon on each box, with the access port `lan` and this core port.
    pub fn mesh(&self, core: &str) -> [Daemon; 2] {
        let flags = format!("--core {core} --access lan");
        let nodes = [&self.a, &self.b].map(|host| self.net.launch(host, "", &flags));
        converge(&nodes.each_ref());
        nodes
    }

    /// Makes `a` a router between a host on its veth `lan` and `b`, which is fd00:2::2 on this port.
    pub fn route(&mut self, port: &str) -> (Daemon, Station) {
        let near = self.net.static_lan(1, (&self.a.clone(), "lan"));
        self.a.sysctl(&format!("ipv6/conf/{port}/keep_addr_on_down"), "1").unwrap();
        self.a.ip(&format!("address add fd00:2::1/64 dev {port} nodad")).unwrap();
        self.b.ip(&format!("address add fd00:2::2/64 dev {port} nodad")).unwrap();
        self.b.ip("route add default via fd00:2::1").unwrap();
        self.net.config = routed_port("lan", "") + &routed_port(port, "");
        (self.net.daemon(&self.a, ""), near)
    }

    /// Waits until the router forwards, and then sends TCP both ways.
    #[track_caller]
    pub fn check_routed(&self, near: &Station) {
        exchange((&near.host, "fd00:1::2"), (&self.b, "fd00:2::2"));
    }
}

/// Waits until two hosts reach each other, and then sends TCP both ways.
#[track_caller]
pub fn exchange((a, a_address): (&Host, &str), (b, b_address): (&Host, &str)) {
    until_with(3 * TIMEOUT, Duration::from_millis(100), "a ping to be answered", || {
        can_ping(a, b_address)
    });
    traffic::transfer(a, b, b_address.parse().unwrap(), TRANSFER).unwrap();
    traffic::transfer(b, a, a_address.parse().unwrap(), TRANSFER).unwrap();
}

/// Checks TCP over both IP versions, and a full-size ping, which MSS clamping cannot shorten.
#[track_caller]
pub fn check_terminals([one, two]: &[Station; 2]) {
    exchange((&one.host, "10.0.0.1"), (&two.host, "10.0.0.2"));
    exchange((&one.host, "fd00::1"), (&two.host, "fd00::2"));
    until("a full-size ping", || one.host.run("ping -c 1 -W 1 -M do -s 1472 10.0.0.2").is_ok());
}

/// Gives a host the VLAN device `eth0.ID`, with this address in a /24.
pub fn add_vlan(host: &Host, id: u16, address: &str) {
    if host.ip("-d link show eth0").unwrap().contains("veth") {
        // Otherwise the tag goes beside the frame, where XDP cannot see it.
        host.run("ethtool -K eth0 txvlan off").unwrap();
    }
    host.ip(&format!("link add eth0.{id} up link eth0 type vlan id {id}")).unwrap();
    host.ip(&format!("address add {address}/24 dev eth0.{id}")).unwrap();
}

/// Checks that `show ports` names this engine for a port, and that it counted most of `counter`.
#[track_caller]
pub fn check_rx_path(node: &Daemon, port: &str, counter: &str, rx_path: &str) {
    assert_eq!(node.port(port)["rx_path"], rx_path);
    let row = node.port_counter(port, counter);
    let [xdp, workers] = ["xdp", "af_xdp"].map(|engine| row[engine].as_u64().unwrap());
    assert!(if rx_path == "xdp" { xdp > workers } else { workers > xdp }, "{row}");
}

/// The log's warnings, except those about neighbours, which slow emulation can cause.
pub fn port_warnings(node: &Daemon) -> Vec<String> {
    let log = node.process.log();
    let is_of_ports = |line: &&str| line.contains("WARN") && !line.contains("node ");
    log.lines().filter(is_of_ports).map(String::from).collect()
}
