//! Each model of card, as a mesh port and as a routed port.

use guest::Model;
use lab::Signal;

use crate::rig::*;
use crate::support::*;

fn has_native_xdp(model: Model) -> bool {
    model != Model::E1000e && (model != Model::Vmxnet3 || guest::kernel_is_at_least(6, 6))
}

/// Tests a mesh in which the first terminal's cable and the core link use this model of card.
fn carries_a_mesh(model: Model) {
    if !model.is_present() {
        return;
    }
    let mut rig = Rig::new("xdp");
    let host = rig.net.host("t1");
    guest::cable(model, 0, (&rig.a, "lan"), (&host, "eth0")).unwrap();
    rig.join(model, 1, "core");
    let terminals = [Station::on(host, 1).with_addresses(), rig.net.terminal(2, (&rig.b, "lan"))];
    let settings = || rig.a.run("ethtool -k lan").unwrap() + &rig.a.run("ethtool -k core").unwrap();
    let before = settings();
    let [mut node, _far] = rig.mesh("core");
    check_terminals(&terminals);
    add_vlan(&terminals[0].host, 100, "10.0.100.1");
    add_vlan(&terminals[1].host, 100, "10.0.100.2");
    exchange((&terminals[0].host, "10.0.100.1"), (&terminals[1].host, "10.0.100.2"));
    assert!(node.show("terminals").iter().any(|it| it["vlan"] == 100 && it["port"] == "lan"));

    let core = node.port("core");
    let is_native = has_native_xdp(model);
    assert_eq!(core["xdp_mode"], if is_native { "native" } else { "generic" });
    assert_eq!(core["tx_way"], if is_native { "redirect" } else { "kernel-queue" });
    assert_eq!((&core["mtu"], &core["zero_copy"]), (&1530.into(), &false.into()));
    check_rx_path(&node, "core", "popped", "xdp");
    let has_offloads = model == Model::Vmxnet3 && !is_native;
    check_rx_path(&node, "lan", "pushed", if has_offloads { "af-xdp" } else { "xdp" });
    assert_eq!(port_warnings(&node), [""; 0]);

    assert!(node.stop(Signal::SIGTERM));
    assert_eq!(settings(), before);
    let links = rig.a.ip("link").unwrap();
    assert!(!links.contains("xdp") && !links.contains("mtu 1530"), "{links}");
}

#[test]
fn igb_carries_a_mesh() {
    carries_a_mesh(Model::Igb);
}

#[test]
fn e1000e_carries_a_mesh() {
    carries_a_mesh(Model::E1000e);
}

#[test]
fn virtio_net_carries_a_mesh() {
    carries_a_mesh(Model::Virtio);
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn vmxnet3_carries_a_mesh() {
    carries_a_mesh(Model::Vmxnet3);
}

/// Returns the router's warnings.
fn route_through_resets(model: Model) -> Vec<String> {
    let mut rig = Rig::new("xdp");
    rig.join(model, 0, "wan");
    let (router, near) = rig.route("wan");
    rig.check_routed(&near);
    for reset in [
        "ip link set wan down; ip link set wan up",
        "ip link set wan mtu 1480; ip link set wan mtu 1500",
        "ethtool -G wan rx 128",
    ] {
        shell(&rig.a, reset).unwrap();
        rig.check_routed(&near);
    }
    assert_eq!(snmp(&rig.a, "Ip6OutForwDatagrams"), 0);
    assert_eq!(router.port("wan")["xdp_mode"] == "native", has_native_xdp(model));
    port_warnings(&router)
}

#[test]
fn vmxnet3_gets_its_program_again_after_each_reset() {
    let warnings = route_through_resets(Model::Vmxnet3);
    assert!(
        warnings.len() <= 1 && warnings.iter().all(|it| it.contains("stopped running")),
        "{warnings:?}"
    );
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn igb_and_virtio_net_route_through_resets() {
    for model in [Model::Igb, Model::Virtio].into_iter().filter(|it| it.is_present()) {
        assert_eq!(route_through_resets(model), [""; 0]);
    }
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn igb_takes_a_larger_mtu_from_a_reload_although_it_refuses_one_under_xdp() {
    if !Model::Igb.is_present() {
        return;
    }
    let mut rig = Rig::new("xdp");
    rig.join(Model::Igb, 0, "core");
    let terminals = rig.terminals();
    let config = |mtu: u16| format!("[[port]]\nname = 'core'\nrole = 'core'\nmtu = {mtu}");
    rig.net.config = config(1500);
    let nodes = [&rig.a, &rig.b].map(|host| rig.net.daemon(host, "--access lan"));
    check_terminals(&terminals);
    assert!(rig.a.ip("link set core mtu 1530").is_err());
    nodes.iter().for_each(|node| node.reload(&config(1530)));
    until("the link's new MTU", || {
        nodes[0].show("neighbors").iter().any(|it| it["link_mtu"] == 1530)
    });
    check_terminals(&terminals);
    assert_eq!(nodes[0].port("core")["xdp_mode"], "native");
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn the_workers_forward_on_every_model() {
    for model in Model::ALL.into_iter().filter(|it| it.is_present()) {
        let mut rig = Rig::new("af-xdp");
        rig.join(model, 0, "core");
        let terminals = rig.terminals();
        let [node, _far] = rig.mesh("core");
        check_terminals(&terminals);
        check_rx_path(&node, "core", "popped", "af-xdp");
    }
}
