//! GRETAP as a core port. The device takes no XDP redirect, and drops frames from AF_XDP.

use guest::Model;

use crate::rig::*;
use crate::support::*;

/// Checks the first node, once terminals have talked across the tunnel.
fn mesh_over_gretap(engine: &'static str, settings: &str, check: impl FnOnce(&Daemon)) {
    let mut rig = Rig::new(engine);
    rig.join(Model::Virtio, 0, "under");
    for (host, own, peer) in [(&rig.a, 1, 2), (&rig.b, 2, 1)] {
        host.ip(&format!("address add 192.0.2.{own}/24 dev under")).unwrap();
        host.ip(&format!("link add core up type gretap local 192.0.2.{own} remote 192.0.2.{peer}"))
            .unwrap();
    }
    rig.net.config = format!("[[port]]\nname = 'core'\nrole = 'core'\n{settings}");
    let terminals = rig.terminals();
    let nodes = [&rig.a, &rig.b].map(|host| rig.net.daemon(host, "--access lan"));
    converge(&nodes.each_ref());
    check_terminals(&terminals);
    check(&nodes[0]);
}

#[test]
fn gretap_carries_a_mesh() {
    mesh_over_gretap("xdp", "", |node| {
        assert_eq!(node.port("core")["tx_reason"], "no-redirect");
        check_rx_path(node, "core", "popped", "xdp");
        assert_eq!(port_warnings(node), [""; 0]);
    });
}

#[test]
fn data_finds_another_way_if_the_configuration_chooses_one_that_loses_it() {
    for (engine, reasons) in [("xdp", &["refused", "dropped"][..]), ("af-xdp", &["dropped"])] {
        mesh_over_gretap(engine, "redirect = true", |node| {
            let reason = node.port("core")["tx_reason"].take();
            assert!(reasons.iter().any(|it| reason == *it), "{reason}");
            assert!(node.warnings().contains(&"core redirect".into()));
            assert_eq!(port_warnings(node).len(), 1);
        });
    }
}
