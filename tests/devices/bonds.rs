//! A bond as a port. With native XDP the program runs on the bond's members.

use guest::Model;
use lab::Host;

use crate::rig::*;
use crate::support::*;

const ACTIVE_BACKUP: &str = "mode active-backup";
const LACP: &str = "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4";

fn add_bond(host: &Host, name: &str, mode: &str) {
    host.ip(&format!("link add {name} up type bond miimon 100 {mode}")).unwrap();
}

fn add_members(host: &Host, bond: &str) {
    let script =
        format!("for m in m0 m1; do ip link set $m down; ip link set $m master {bond}; done");
    shell(host, &script).unwrap();
}

/// Joins two hosts by a bond of both of a model's cables.
fn bond(model: Model, mode: &str, ends: [(&Host, &str); 2]) {
    for (cable, member) in [(0, "m0"), (1, "m1")] {
        guest::cable(model, cable, (ends[0].0, member), (ends[1].0, member)).unwrap();
    }
    for (host, name) in ends {
        // LACP uses only members whose speed is known, and virtio_net has none until it is told one.
        if model == Model::Virtio {
            shell(host, "for m in m0 m1; do ethtool -s $m speed 1000 duplex full; done").unwrap();
        }
        add_bond(host, name, mode);
        add_members(host, name);
    }
}

#[test]
fn a_routed_bond_forwards_in_xdp_before_and_after_a_failover() {
    let mut rig = Rig::new("xdp");
    bond(Model::Virtio, ACTIVE_BACKUP, [(&rig.a, "wan"), (&rig.b, "wan")]);
    let (router, near) = rig.route("wan");
    for member in ["m0", "m1"] {
        for host in [&rig.a, &rig.b] {
            host.ip(&format!("link set wan type bond active_slave {member}")).unwrap();
        }
        rig.check_routed(&near);
    }
    let port = router.port("wan");
    assert_eq!((&port["xdp_mode"], &port["tx_way"]), (&"native".into(), &"redirect".into()));
    check_rx_path(&router, "wan", "routed", "xdp");
    assert_eq!(port_warnings(&router), [""; 0]);
}

#[test]
fn a_core_bond_with_lacp_is_served_by_xdp() {
    let mut rig = Rig::new("xdp");
    bond(Model::Virtio, LACP, [(&rig.a, "core"), (&rig.b, "core")]);
    let terminals = rig.terminals();
    let [node, _far] = rig.mesh("core");
    check_terminals(&terminals);
    assert_eq!(node.port("core")["xdp_mode"], "native");
    check_rx_path(&node, "core", "popped", "xdp");
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn an_access_bond_keeps_vlan_tags_and_ignores_its_backup_member() {
    if !Model::Igb.is_present() {
        return;
    }
    let mut rig = Rig::new("xdp");
    let host = rig.net.host("t1");
    bond(Model::Igb, ACTIVE_BACKUP, [(&rig.a, "lan"), (&host, "eth0")]);
    rig.join(Model::Virtio, 0, "core");
    let terminals @ [one, two] =
        &[Station::on(host, 1).with_addresses(), rig.net.terminal(2, (&rig.b, "lan"))];
    let [node, _far] = rig.mesh("core");
    for (host, name) in [(&rig.a, "lan"), (&one.host, "eth0")] {
        until("the first member", || {
            host.ip(&format!("link set {name} type bond active_slave m0")).is_ok()
        });
    }
    check_terminals(terminals);
    add_vlan(&one.host, 100, "10.0.100.1");
    add_vlan(&two.host, 100, "10.0.100.2");
    exchange((&one.host, "10.0.100.1"), (&two.host, "10.0.100.2"));
    check_rx_path(&node, "lan", "pushed", "xdp");

    // A switch floods a frame to both members, and the bond must take it once.
    rig.a.ip("link set m1 promisc on").unwrap();
    let [copy, next] = [(); 2].map(|()| frames::data(two.mac, one.mac, 60));
    let received = || rig.a.run("cat /sys/class/net/m1/statistics/rx_packets").unwrap();
    let before = received();
    let backup = lab::Tap::open(&one.host, "m1").unwrap();
    backup.send(&copy).unwrap();
    until("the backup member to receive", || received() != before);
    one.send(&next);
    assert!(!two.expect(&next).contains(&copy));
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn a_bond_that_is_empty_at_the_start_takes_members_with_and_without_xdp() {
    for (model, mode) in [(Model::E1000e, "generic"), (Model::Virtio, "native")] {
        let mut rig = Rig::new("xdp");
        rig.join(model, 0, "m0");
        rig.join(model, 1, "m1");
        [&rig.a, &rig.b].iter().for_each(|host| add_bond(host, "wan", "mode balance-xor"));
        let (router, near) = rig.route("wan");
        [&rig.a, &rig.b].iter().for_each(|host| add_members(host, "wan"));
        rig.check_routed(&near);
        assert_eq!(router.port("wan")["xdp_mode"], mode);
    }
}
