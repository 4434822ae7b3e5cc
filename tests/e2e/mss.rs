//! Lowering TCP's MSS on a path that has no room for the tunnel.

use crate::link_mtu::passed_by;
use crate::support::*;

on_both_engines!(tcp_needs_no_fragments_even_when_the_narrow_link_is_far_from_both_ends);

/// Four nodes, of which the middle two are joined by a switch that passes only 1500 bytes.
fn narrow_in_the_middle(net: &mut Net) -> ([Daemon; 4], [Station; 2]) {
    let hosts = ["n1", "n2", "n3", "n4"].map(|name| net.quiet_host(name));
    lab::cable((&hosts[0], "east"), (&hosts[1], "west")).unwrap();
    net.hub("hub", &[(&hosts[1], "east"), (&hosts[2], "west")]);
    lab::cable((&hosts[2], "east"), (&hosts[3], "west")).unwrap();
    let nodes = net.start_line(hosts.each_ref());
    let [a, b] = [net.terminal_at(1, &nodes[0]), net.terminal_at(2, &nodes[3])];
    a.announce_to(&[&nodes[0], &nodes[3]]);
    b.announce_to(&[&nodes[0], &nodes[3]]);
    until("the path's MTU", || {
        [(0, 4), (3, 1)]
            .iter()
            .map(|&(at, id)| nodes[at].row("nodes", "node_id", id)["path_mtu"].as_u64())
            .all(|mtu| mtu.is_some_and(|mtu| passed_by(1500).contains(&mtu)))
    });
    (nodes, [a, b])
}

fn tcp_needs_no_fragments_even_when_the_narrow_link_is_far_from_both_ends(engine: &'static str) {
    let mut net = Net::new(engine);
    let (nodes, [a, b]) = narrow_in_the_middle(&mut net);
    a.exchange_bulk(&b);
    assert!(nodes.iter().all(|node| node.total("fragmented") == 0));
    assert!(nodes[0].count("mss_clamped", &engine.replace('-', "_")) >= 4);

    // Other full-size packets still cross, as fragments.
    a.ping_with_size(b.v4(), 1472);
    assert_eq!(nodes[1].total("fragmented"), 1);
}

#[test]
fn clamping_can_be_turned_off_and_on_while_the_node_runs() {
    let mut net = Net::with_config("xdp", "mesh.clamp_mss = false");
    let (nodes, [a, b]) = narrow_in_the_middle(&mut net);
    a.exchange_bulk(&b);
    let fragmented = nodes[1].total("fragmented");
    assert!(fragmented > 1000 && nodes.iter().all(|node| node.total("mss_clamped") == 0));

    // One node is enough for both directions.
    nodes[0].reload("");
    a.exchange_bulk(&b);
    assert!(nodes[1].total("fragmented") < fragmented + 100 && nodes[0].total("mss_clamped") == 8);
}
