//! A card and its VLAN devices as separate ports.

use guest::Model;

use crate::rig::*;
use crate::support::*;

fn config(ports: &[(&str, &str)]) -> String {
    ports.iter().map(|(name, role)| port_table(name, role, "")).collect()
}

/// On the cable from a to b, the core is untagged and VLAN 100 leads to a terminal.
#[test]
fn a_card_opens_after_its_vlan_at_a_start_and_at_a_reload() {
    let mut rig = Rig::new("xdp");
    rig.join(Model::Virtio, 0, "eth0");
    rig.a.ip("link add eth0.100 up link eth0 type vlan id 100").unwrap();
    let host = rig.net.host("t1");
    let vlan = format!(
        "link add vlan netns {} address 02:00:00:00:00:01 link eth0 type vlan id 100",
        host.name()
    );
    rig.b.ip(&vlan).unwrap();
    host.ip("link set vlan name eth0 up").unwrap();
    let terminals = [Station::on(host, 1).with_addresses(), rig.net.terminal(2, (&rig.b, "lan"))];
    let _far = rig.net.daemon(&rig.b, "--core eth0 --access lan");
    let both = config(&[("eth0.100", "access"), ("eth0", "core")]);
    rig.net.config.clone_from(&both);
    let node = rig.net.daemon(&rig.a, "");
    check_terminals(&terminals);
    node.reload(&config(&[("eth0.100", "access")]));
    node.reload(&both);
    check_terminals(&terminals);
    assert_eq!(node.port("eth0")["xdp_mode"], "native");
}

/// Host b has three terminals on one cable: untagged, in VLAN 100 and in VLAN 200.
#[test]
fn an_access_port_leaves_a_vlan_to_the_port_that_is_built_on_it() {
    let mut rig = Rig::new("xdp");
    rig.join(Model::E1000e, 0, "eth0");
    rig.a.ip("link add eth0.100 up link eth0 type vlan id 100").unwrap();
    add_vlan(&rig.b, 100, "10.0.0.1");
    add_vlan(&rig.b, 200, "10.0.200.1");
    rig.b.ip("link set eth0.100 address 02:00:00:00:00:01").unwrap();
    let far = rig.net.terminal(2, (&rig.a, "lan"));
    add_vlan(&far.host, 200, "10.0.200.2");
    let node = rig.net.daemon(&rig.a, "--access eth0 --access eth0.100 --access lan");
    exchange((&rig.b, "10.0.0.1"), (&far.host, "10.0.0.2"));
    exchange((&rig.b, "10.0.200.1"), (&far.host, "10.0.200.2"));
    assert_eq!(node.row("terminals", "mac", "02:00:00:00:00:01")["port"], "eth0.100");
    assert!(node.row("terminals", "vlan", 100).is_null());
    assert_eq!(node.row("terminals", "vlan", 200)["node_id"], node.status("node_id"));
}

/// A card that stripped the tag would show the VLAN's probes and tunnels as its own.
#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn a_card_and_its_vlan_are_two_core_links() {
    let mut rig = Rig::new("xdp");
    rig.join(Model::E1000e, 0, "eth0");
    for host in [&rig.a, &rig.b] {
        host.ip("link add eth0.100 up link eth0 type vlan id 100").unwrap();
    }
    rig.net.config = "[[port]]\nname = 'eth0'\nrole = 'core'\ncost = 1000".into();
    let terminals = rig.terminals();
    let [node, _far] = rig.mesh("eth0.100");
    until("the cheaper link", || node.show("nodes").iter().any(|it| it["port"] == "eth0.100"));
    check_terminals(&terminals);
    check_rx_path(&node, "eth0.100", "popped", "xdp");
}
