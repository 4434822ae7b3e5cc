//! The three tests of the WMRP thesis (chapter 4), with its node IDs and addresses.
//!
//! Links break silently, as in the thesis. Its upper bounds on detection are the
//! protocol's own timers, and are kept. The thesis's lower bound for a distant node comes
//! from waiting for periodic TCs, which this implementation does not do.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use lab::{Host, Tap};
use wire::wmrp::{Entry, Kind, Message};

use crate::support::*;

const NEIGHBOUR_BOUND: Duration = Duration::from_millis(6700);
const DISTANT_BOUND: Duration = Duration::from_millis(21_700);

const ONE: [&str; 2] = ["08:00:27:25:fc:a6", "08:00:27:d9:ed:00"];
const FIVE: [&str; 2] = ["08:00:27:82:38:f1", "08:00:27:82:e4:4e"];
const NINE: [&str; 2] = ["08:00:27:93:b2:47", "08:00:27:ff:a2:21"];

fn start(net: &Net, host: &Host, id: u32, macs: &[&str]) -> Daemon {
    for (index, mac) in macs.iter().enumerate() {
        let _absent = host.ip(&format!("link set eth{index} address {mac}"));
    }
    net.daemon(host, &format!("--node-id {id} --core eth0 --core eth1"))
}

/// Waits for exactly this routing table: node ID, port, next hop. Returns the time since `start`.
#[track_caller]
fn routes(daemon: &Daemon, start: Instant, expected: &[(u64, &str, &str)]) -> Duration {
    until("the thesis's routing table", || {
        let rows = daemon.show("nodes");
        let table = rows
            .iter()
            .map(|it| (it["node_id"].as_u64(), it["port"].as_str(), it["next_hop_mac"].as_str()));
        table.eq(expected.iter().map(|&(id, port, mac)| (Some(id), Some(port), Some(mac))))
    });
    start.elapsed()
}

/// A TC as the thesis prints it: size, originator, TTL, hop count, neighbours.
type Tc = (usize, u32, u8, u8, BTreeSet<u32>);

/// Waits for all these TCs, and checks every HELLO on the way.
fn expect_tcs(tap: &Tap, sender: u32, expected: &[(usize, u32, u8, u8, &[u32])]) {
    let tcs = expected.iter().map(|it| (it.0, it.1, it.2, it.3, it.4.iter().copied().collect()));
    let mut missing: Vec<Tc> = tcs.collect();
    let mut hellos = 0;
    let all = tap.receive(TIMEOUT, |frame| {
        let is_probe = matches!(Kind(frame[14]), Kind::PROBE | Kind::ECHO);
        assert_eq!((frame[..6] == [0xff; 6], &frame[12..14]), (!is_probe, &[0x12, 0x34][..]));
        for message in Message::parse_all(&frame[14..]).map(Result::unwrap) {
            let header = message.header;
            let fields = (message.size(), header.key.originator.get(), header.ttl, header.hops);
            if header.key.kind == Kind::HELLO {
                assert_eq!((fields, message.body[0]), ((20, sender, 1, 0), 134));
                hellos += 1;
            } else if header.key.kind == Kind::TC {
                let entries = Entry::parse_all(Kind::TC, message.body).unwrap().into_iter();
                let ids = entries
                    .map(|it| if let Entry::Neighbor(id) = it { id.get() } else { 0 })
                    .collect();
                let tc = (fields.0, fields.1, fields.2, fields.3, ids);
                missing.retain(|it| *it != tc);
            }
        }
        missing.is_empty() && hellos > 0
    });
    assert!(all.is_some(), "node {sender} never sent {missing:?}");
}

#[test]
fn thesis_4_1_two_nodes() {
    let mut net = Net::new("xdp");
    let [one, nine] = ["northwood", "smithfield"].map(|name| net.quiet_host(name));
    let switch = net.hub("switch", &[(&one, "eth0"), (&nine, "eth0")]);
    let taps = [switch.tap(0), switch.tap(1)];
    let one = start(&net, &one, 1, &["00:13:8f:42:c5:67"]);
    let _nine = start(&net, &nine, 9, &["00:0f:ea:f6:37:47"]);
    routes(&one, Instant::now(), &[(9, "eth0", "00:0f:ea:f6:37:47")]);
    expect_tcs(&taps[0], 1, &[(20, 1, 255, 0, &[9])]);
    expect_tcs(&taps[1], 9, &[(20, 9, 255, 0, &[1])]);

    let before = Instant::now();
    switch.cut();
    let after = Instant::now();
    let detection = routes(&one, after, &[]);
    println!("detected in {detection:?}");
    assert!(before.elapsed() >= Duration::from_secs(4), "{detection:?}");
    assert!(detection <= NEIGHBOUR_BOUND, "{detection:?}");
}

#[test]
fn thesis_4_2_1_a_line_of_three() {
    let mut net = Net::new("xdp");
    let [one, five, nine] = ["n1", "n5", "n9"].map(|name| net.quiet_host(name));
    let intnet = net.hub("intnet", &[(&five, "eth0"), (&nine, "eth0")]);
    let intnet2 = net.hub("intnet2", &[(&five, "eth1"), (&one, "eth0")]);
    let tap = intnet2.tap(0);
    let (one, five, nine) =
        (start(&net, &one, 1, &ONE), start(&net, &five, 5, &FIVE), start(&net, &nine, 9, &NINE));
    let now = Instant::now();
    routes(&nine, now, &[(1, "eth0", FIVE[0]), (5, "eth0", FIVE[0])]);
    routes(&five, now, &[(1, "eth1", ONE[0]), (9, "eth0", NINE[0])]);
    routes(&one, now, &[(5, "eth0", FIVE[1]), (9, "eth0", FIVE[1])]);
    expect_tcs(&tap, 5, &[(24, 5, 255, 0, &[1, 9]), (20, 9, 254, 1, &[5])]);

    intnet.cut();
    let cut = Instant::now();
    let near = routes(&five, cut, &[(1, "eth1", ONE[0])]);
    let far = routes(&one, cut, &[(5, "eth0", FIVE[1])]);
    println!("detected in {near:?} by node 5, and in {far:?} by node 1");
    assert!(near <= NEIGHBOUR_BOUND && far <= DISTANT_BOUND, "{near:?} {far:?}");
    expect_tcs(&tap, 5, &[(20, 5, 255, 0, &[1])]);
}

#[test]
fn thesis_4_2_2_a_triangle() {
    let mut net = Net::new("xdp");
    let [one, five, nine] = ["n1", "n5", "n9"].map(|name| net.quiet_host(name));
    let _intnet = net.hub("intnet", &[(&five, "eth0"), (&nine, "eth0")]);
    let intnet2 = net.hub("intnet2", &[(&five, "eth1"), (&one, "eth0")]);
    let intnet3 = net.hub("intnet3", &[(&one, "eth1"), (&nine, "eth1")]);
    let tap = intnet2.tap(0);
    let (one, five, nine) =
        (start(&net, &one, 1, &ONE), start(&net, &five, 5, &FIVE), start(&net, &nine, 9, &NINE));
    let now = Instant::now();
    routes(&nine, now, &[(1, "eth1", ONE[1]), (5, "eth0", FIVE[0])]);
    routes(&five, now, &[(1, "eth1", ONE[0]), (9, "eth0", NINE[0])]);
    routes(&one, now, &[(5, "eth0", FIVE[1]), (9, "eth1", NINE[1])]);
    expect_tcs(&tap, 5, &[(24, 5, 255, 0, &[1, 9])]);

    intnet3.cut();
    let cut = Instant::now();
    routes(&nine, cut, &[(1, "eth0", FIVE[0]), (5, "eth0", FIVE[0])]);
    let detection = routes(&one, cut, &[(5, "eth0", FIVE[1]), (9, "eth0", FIVE[1])]);
    println!("rerouted in {detection:?}");
    assert!(detection <= NEIGHBOUR_BOUND, "{detection:?}");
    expect_tcs(&tap, 5, &[(20, 9, 254, 1, &[5])]);
}
