//! The choice between links of different rate, delay and signal.

use std::fs;

use lab::Host;

use super::air::{Air, delayed_link, wait};
use super::{neighbor, start_mesh};
use crate::rig::exchange;
use crate::support::*;

/// The bytes that a port has sent.
fn sent_bytes(host: &Host, port: &str) -> u64 {
    let table = host.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/dev")?)).unwrap();
    let row = table.lines().find_map(|it| it.trim().strip_prefix(port)?.strip_prefix(':'));
    row.unwrap().split_whitespace().nth(8).unwrap().parse().unwrap()
}

/// Checks that TCP between two terminals puts less than a tenth of its bytes on these ports.
#[track_caller]
fn check_avoided(ports: &[(&Daemon, &str)], [one, two]: &[Station; 2]) {
    const BYTES: usize = 500_000;
    wait("a ping to be answered", || can_ping(&one.host, two.v4()));
    let sent = || ports.iter().map(|(node, port)| sent_bytes(&node.host, port)).sum::<u64>();
    let before = sent();
    lab::traffic::transfer(&one.host, &two.host, two.v4(), BYTES).unwrap();
    lab::traffic::transfer(&two.host, &one.host, one.v4(), BYTES).unwrap();
    let taken = sent() - before;
    assert!(taken < 2 * BYTES as u64 / 10, "{taken} bytes took a bad link");
}

#[test]
fn two_cables_are_preferred_to_a_slow_radio_and_to_a_delayed_link() {
    let mut air = Air::new(2);
    let [a, b] = ["a", "b"].map(|name| air.host(name, 1));
    let c = air.net.quiet_host("c");
    a.join_slow_mesh();
    b.join_slow_mesh();
    delayed_link(&mut air.net, "delay", [(&a.host, "far"), (&b.host, "far")]);
    lab::cable((&a.host, "cable"), (&c, "west")).unwrap();
    lab::cable((&b.host, "cable"), (&c, "east")).unwrap();
    let terminals = [(1, &a), (2, &b)].map(|(id, at)| air.net.terminal(id, (&at.host, "lan")));
    let flags = [1, 2].map(|id| format!("--node-id {id} wlan0 far cable lan"));
    let [a, b, _c] = &start_mesh(
        &air,
        [(&a.host, &flags[0]), (&b.host, &flags[1]), (&c, "--node-id 3 west east")],
    );

    wait("both bad links to be up and unused", || {
        [(a, 2), (b, 1)].iter().all(|&(node, other)| {
            ["wlan0", "far"].iter().all(|port| neighbor(node, other, port)["state"] == "two-way")
                && node.port_to(other) == "cable"
        })
    });
    check_avoided(&[(a, "wlan0"), (a, "far"), (b, "wlan0"), (b, "far")], &terminals);
    let radio = neighbor(a, 2, "wlan0");
    assert!(radio["rate_mbps"].as_f64().unwrap() <= 1.0 && radio["signal_dbm"].is_i64(), "{radio}");
    assert!(neighbor(a, 3, "cable")["signal_dbm"].is_null());

    // A bad link is still used when no better one is left.
    c.ip("link set west down").unwrap();
    a.host.ip("link set far down").unwrap();
    exchange((&terminals[0].host, "10.0.0.1"), (&terminals[1].host, "10.0.0.2"));
}

#[test]
fn a_fading_neighbor_loses_its_traffic_while_its_link_still_works() {
    let mut air = Air::new(3);
    let radios = [("a", 0b01), ("b", 0b10), ("bus", 0b11)].map(|(name, at)| air.host(name, at));
    radios.iter().for_each(|it| it.join_mesh());
    let [fading, strong, moving] = &radios;
    lab::cable((&fading.host, "eth0"), (&strong.host, "eth0")).unwrap();
    let terminals =
        [(1, fading), (2, moving)].map(|(id, at)| air.net.terminal(id, (&at.host, "lan")));
    let [a, _b, bus] = &start_mesh(
        &air,
        [
            (&fading.host, "--node-id 1 wlan0 eth0 lan"),
            (&strong.host, "--node-id 2 wlan0 eth0"),
            (&moving.host, "--node-id 3 wlan0 lan"),
        ],
    );
    let paths_have = |hops: u32| {
        [(a, 3), (bus, 1)]
            .iter()
            .all(|(node, id)| node.row("nodes", "node_id", *id)["hops"] == hops)
    };
    exchange((&terminals[0].host, "10.0.0.1"), (&terminals[1].host, "10.0.0.2"));
    wait("the direct path", || paths_have(1));

    // Only the bus notices this, and both directions must move.
    fading.set_signal(-80);
    wait("the path through the other stop", || paths_have(2));
    check_avoided(&[(a, "wlan0")], &terminals);
    assert_eq!(neighbor(bus, 1, "wlan0")["state"], "two-way");

    fading.set_signal(-40);
    wait("the direct path to return", || paths_have(1));
}
