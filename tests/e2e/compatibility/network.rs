//! A small network in which node 1 has a row in every table, and a value in every field.
//!
//! Nodes 1, 2 and 3 are a triangle, with two links between 1 and 2. Those two are routers too:
//! link `l1` has OSPF, RIPng and MLD, `l2` has LOADng, and on `l3` their settings disagree.

use lab::Host;
use wire::mld::{Message, Mld};
use wire::{Mac, Vlan};

use super::{start, wait_for_rows};
use crate::support::frames::in_vlan;
use crate::support::*;

const COMMON: &str = "
    routing.max_routes = 1000
    ospf.lsa_interval = 1
    ripng.update_interval = 1
    loadng.prefixes = ['fd00:99::/64']
    loadng.net_traversal_time = 2
    [[port]]
    name = 'l1'
    role = 'routed'
    ospf = { hello_interval = 1, dead_interval = 4, retransmit_interval = 1 }
    ripng = {}
    mld = {}
    [[port]]
    name = 'l2'
    role = 'routed'
    loadng = { ack_timeout = 3 }
";

const FIRST: &str = "
    [http]
    [[port]]
    name = 'l3'
    role = 'routed'
    ospf = { hello_interval = 1 }
    ripng = { neighbors = ['fe80::9'] }
    [[port]]
    name = 'l4'
    role = 'routed'
    loadng = { passive = true }
    [[port]]
    name = 'unaddressed'
    role = 'routed'
    ospf = {}
    [[port]]
    name = 'absent'
    role = 'routed'
    ospf = {}
    ripng = {}
    [[route]]
    prefix = '2001:db8:1::/48'
    type = 'blackhole'
    [[route]]
    prefix = '2001:db8:2::/48'
    type = 'unreachable'
";

const SECOND: &str = "
    [mesh.mld]
    static_joins = [{ group = 'ff3e::1', sources = ['2001:db8::1'] }]
    [[ospf.redistribute]]
    from = 'static'
    tag = 7
    [[ripng.redistribute]]
    from = 'static'
    [[port]]
    name = 'l3'
    role = 'routed'
    ospf = { hello_interval = 2 }
    ripng = {}
";

pub struct Network {
    pub one: Daemon,
    pub two: Daemon,
    _three: Daemon,
    /// The hub on link `l2`, with node 1 at its first port.
    pub radio: Hub,
    /// A terminal at each of nodes 1 and 2.
    pub terminals: [Station; 2],
    pub net: Net,
}

impl Network {
    /// The routing protocols have not yet converged when this returns.
    pub fn start() -> Self {
        let mut net = Net::new("xdp");
        let hosts @ [one, two, three] = &["n1", "n2", "n3"].map(|name| net.bare_host(name));
        for (from, to, name) in
            [(one, two, "c1"), (one, two, "c2"), (one, three, "c3"), (two, three, "c4")]
        {
            lab::cable((from, name), (to, name)).unwrap();
        }
        for name in ["l1", "l3", "l4", "unaddressed"] {
            lab::cable((one, name), (two, name)).unwrap();
        }
        let radio = net.hub("radio", &[(one, "l2"), (two, "l2")]);
        address_router(one, 1);
        address_router(two, 2);
        let terminals = [net.terminal(1, (one, "lan")), net.terminal(2, (two, "lan"))];

        net.config = format!("{COMMON}{FIRST}");
        let flags = "c3 --core c1 --core c2 --access lan --log-format json --log-level debug";
        let one = start(&net, &hosts[0], &format!("--node-id 1 {flags}"));
        net.config = format!("{COMMON}{SECOND}");
        let two = start(&net, two, "--node-id 2 --core c* --access lan");
        net.config.clear();
        let three = start(&net, three, "--node-id 3 --core c*");
        Self { one, two, _three: three, radio, terminals, net }
    }

    /// Waits for the mesh. Then the terminals send traffic, and both routers get static routes.
    pub fn populate(&self) {
        let Self { one, two, .. } = self;
        let [near, far] = &self.terminals;
        wait_for_rows(one, "neighbors", 3, ("state", "two-way"));
        wait_for_rows(one, "ports", 2, ("duty", "forwarding"));
        wait_for_rows(two, "ports", 1, ("duty", "forwarding"));
        until("the triangle to close", || one.show("topology").len() == 3);
        near.ping(far.v4());
        let _server = self.net.dhcp_server(&near.host);
        far.get_lease();
        for terminal in [near, far] {
            terminal.send(&in_vlan(&frames::announcement(terminal.mac, terminal.v6())));
        }
        near.send(&in_vlan(&listener_report(near.mac)));

        two.ask("route add 2001:db8:3::/48 blackhole").unwrap();
        one.ask("route add 2001:db8:4::/48 via fd00:1::2").unwrap();
        one.ask("route add 2001:db8:5::/48 via fd00:1::9 dev l1 preference 5 metric 6").unwrap();
        one.ask("route add 2001:db8:6::/48 via 2001:db8:ffff::1").unwrap();
        one.ask("route add 2001:db8:7::/48 port l1").unwrap();
        one.ask("route del 2001:db8:7::/48").unwrap();
    }

    pub fn wait_for_routing(&self) {
        wait_for_rows(&self.one, "ospf neighbors", 1, ("state", "full"));
        wait_for_rows(&self.one, "ospf neighbors", 1, ("state", "rejected"));
        wait_for_rows(&self.one, "routes", 2, ("prefix", "2001:db8:3::/48"));
    }
}

fn address_router(host: &Host, number: u8) {
    (1..=4).for_each(|link| assign_addresses(host, link, number));
    host.ip(&format!("address add fd00:99::{number}/128 dev l2 nodad")).unwrap();
}

/// An MLD report for the group ff05::7.
pub fn listener_report(from: Mac) -> Vec<u8> {
    let message = Message::ReportV1("ff05::7".parse().unwrap());
    Mld { source: from.link_local(), message }.frame(from, Vlan::NONE)
}
