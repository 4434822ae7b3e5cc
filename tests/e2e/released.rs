//! Meshes that still have nodes of the last release, and upgrades from it.

use lab::{Signal, traffic};

use crate::link_mtu::{passed_by, ping_full_size, switch};
use crate::support::*;

/// The binary of the last release, which `make test` builds.
fn released_binary() -> Option<String> {
    let binary = std::env::var("RBRIDGE_RELEASED").ok().filter(|path| !path.is_empty());
    if binary.is_none() {
        lab::skip("a test that needs the last release's binary in RBRIDGE_RELEASED");
    }
    binary
}

/// A line of four nodes, in which 2 and 3 are of the last release. Returns the two switches too.
fn mixed_line(
    net: &mut Net,
    released: &str,
    released_mtu: u64,
    switch_mtu: u64,
) -> ([Daemon; 4], [Hub; 2]) {
    let hosts @ [one, two, three, four] = &[1, 2, 3, 4].map(|id| net.quiet_host(&format!("n{id}")));
    let switches = [
        switch(net, "left", switch_mtu, [(one, "east", 1530), (two, "west", released_mtu)]),
        switch(net, "right", switch_mtu, [(three, "east", released_mtu), (four, "west", 1530)]),
    ];
    lab::cable_with((two, "east"), (three, "west"), &format!("mtu {released_mtu}")).unwrap();
    let nodes = [(1, BINARY), (2, released), (3, released), (4, BINARY)]
        .map(|(id, binary)| net.launch_binary(binary, &hosts[id - 1], "", &Net::line_flags(id)));
    converge(&nodes.each_ref());
    (nodes, switches)
}

#[test]
fn a_mesh_with_nodes_of_the_last_release_carries_full_size_frames() {
    let Some(released) = released_binary() else { return };
    for (released_mtu, switch_mtu, state, mtus) in [
        (1500, 1500, "proven", 1500..=1500),
        (1500, 1600, "proven", 1500..=1500),
        (1600, 1500, "limited", passed_by(1500)),
        (1600, 1600, "proven", 1530..=1530),
        (1600, 1300, "limited", passed_by(1300)),
    ] {
        let mut net = Net::new("xdp");
        let ([one, two, three, four], _switches) =
            &mixed_line(&mut net, &released, released_mtu, switch_mtu);
        for (new, id, old) in [(one, 1, two), (four, 4, three)] {
            until("the older node to be told what is proven", || {
                let link = &new.show("neighbors")[0];
                link["mtu_state"] == state
                    && mtus.contains(&link["link_mtu"].as_u64().unwrap())
                    && old.row("neighbors", "node_id", id)["mtu"] == link["link_mtu"]
            });
        }
        // No node advertises the MTU of the middle link.
        let least = one.show("neighbors")[0]["link_mtu"].as_u64().unwrap().min(1500);
        until("the path's MTU", || one.row("nodes", "node_id", 4)["path_mtu"] == least);
        let terminals = [net.terminal_at(1, one), net.terminal_at(4, four)];
        ping_full_size(&terminals);
        terminals[0].exchange_bulk(&terminals[1]);
        assert_eq!(two.total("drop_malformed"), 0);
    }
}

#[test]
fn nodes_of_the_last_release_pass_on_the_mtus_of_links() {
    let Some(released) = released_binary() else { return };
    let mut net = Net::new("xdp");
    let ([one, _two, _three, four], _switches) = &mixed_line(&mut net, &released, 1600, 1600);
    four.host.ip("link set west mtu 1400").unwrap();
    until("the far link's MTU", || one.row("nodes", "node_id", 4)["path_mtu"] == 1400);
}

#[test]
fn a_node_of_the_last_release_keeps_its_mtu_while_its_neighbour_restarts() {
    let Some(released) = released_binary() else { return };
    let mut net = Net::with_config("xdp", LONG_GRACE);
    let ([mut one, two, _three, _four], _switches) = mixed_line(&mut net, &released, 1600, 1600);
    until("the link's MTU", || two.row("neighbors", "node_id", 1)["mtu"] == 1530);
    let warnings = || two.process.log().matches("the link to node 1 has MTU").count();
    let before = warnings();
    assert!(one.stop(Signal::SIGUSR2));
    let one = net.daemon(&one.host, &Net::line_flags(1));
    one.wait_for_new_tables();
    assert!(one.logged("adopted"));
    assert_eq!(one.show("neighbors")[0]["link_mtu"], 1530);
    // The older node would warn of any MTU that has no room for full-size frames.
    assert_eq!(warnings(), before);
}

#[test]
fn a_node_of_the_last_release_is_upgraded_without_loss() {
    let Some(released) = released_binary().filter(|_| kernel_reports_xdp_features()) else {
        return;
    };
    let mut net = Net::with_config("xdp", LONG_GRACE);
    let hosts: [lab::Host; 3] = net.cable_line(&[1500, 1500]);
    let mut nodes =
        [1, 2, 3].map(|id| net.launch_binary(&released, &hosts[id - 1], "", &Net::line_flags(id)));
    converge(&nodes.each_ref());
    let terminals = [net.terminal_at(1, &nodes[0]), net.terminal_at(2, &nodes[2])];
    let [a, b] = &terminals;
    terminals.iter().for_each(|it| it.set_gro(true));
    a.ping(b.v6());

    for (id, ports) in [(2, ["west", "east"]), (3, ["west", "lan"]), (1, ["lan", "east"])] {
        let node = &mut nodes[id - 1];
        node.wait_for_xdp(&ports);
        let stream = traffic::stream(&a.host, &b.host, b.v6(), || {
            assert!(node.stop(Signal::SIGUSR2));
            *node = net.daemon(&node.host, &Net::line_flags(id));
            node.wait_for_new_tables();
            Ok(())
        });
        assert_eq!(stream.unwrap().lost, 0, "node {id}");
        assert!(node.logged("adopted"));
        ping_full_size(&terminals);
    }
}
