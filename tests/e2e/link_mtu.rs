//! Links whose real MTU is below their ports' MTU, and links with a congested queue.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use lab::{Host, Process, Tap};
use serde_json::Value;
use wire::Mac;

use crate::support::*;

on_both_engines!(ports_at_1600_behind_a_1500_byte_switch_carry_full_size_frames_and_say_why);

const FLAGS: &str = "--core core --access lan";
const LIMIT_WARNING: &str = "although both ports take 1600, so full-size frames are fragmented";

/// Joins ports through a switch. Each port has its own MTU, and the switch has `mtu`.
pub fn switch(net: &mut Net, name: &str, mtu: u64, ends: [(&Host, &str, u64); 2]) -> Hub {
    let hub = net.hub(name, &ends.map(|(host, port, _)| (host, port)));
    for (host, port, mtu) in ends {
        host.ip(&format!("link set {port} mtu {mtu}")).unwrap();
    }
    resize(&hub, mtu);
    hub
}

fn resize(switch: &Hub, mtu: u64) {
    for port in ["p0", "p1"] {
        switch.0.ip(&format!("link set {port} mtu {mtu}")).unwrap();
    }
}

/// Linux lets four bytes more than the MTU through, for a VLAN tag.
pub fn passed_by(switch_mtu: u64) -> RangeInclusive<u64> {
    switch_mtu..=switch_mtu + 4
}

/// Nodes 1 and 2 with ports at MTU 1600, a switch between them, and a terminal at each.
struct Pair {
    nodes: [Daemon; 2],
    terminals: [Station; 2],
    switch: Hub,
    net: Net,
}

impl Pair {
    fn new(engine: &'static str, switch_mtu: u64) -> Self {
        let mut net = Net::new(engine);
        let hosts = ["n1", "n2"].map(|name| net.quiet_host(name));
        let switch =
            switch(&mut net, "switch", switch_mtu, hosts.each_ref().map(|it| (it, "core", 1600)));
        let nodes = [1, 2].map(|id| net.daemon(&hosts[id - 1], &format!("--node-id {id} {FLAGS}")));
        converge(&nodes.each_ref());
        let terminals = [1, 2].map(|number| net.terminal_at(number, &nodes[number as usize - 1]));
        Self { nodes, terminals, switch, net }
    }

    #[track_caller]
    fn wait_for_mtu(&self, state: &str, mtus: RangeInclusive<u64>) {
        for node in &self.nodes {
            until("the link's MTU", || {
                let link = link(node);
                let path = &node.show("nodes")[0];
                link["mtu_state"] == state
                    && mtus.contains(&link["link_mtu"].as_u64().unwrap())
                    && path["path_mtu"] == link["link_mtu"]
            });
        }
    }

    /// Pings both ways, so that both ends probe the link all the time.
    fn keep_busy(&self) -> [Process; 2] {
        let [a, b] = &self.terminals;
        a.ping(b.v4());
        [(a, b), (b, a)].map(|(from, to)| {
            let arguments = ["-q", "-i", "0.02", "-w", "90", &to.v4().to_string()];
            self.net.spawn(from.host.command("ping").args(arguments))
        })
    }

    #[track_caller]
    fn assert_no_loss(&self) {
        for node in &self.nodes {
            let link = link(node);
            assert!(link["state"] == "two-way" && link["loss_percent"] == 0, "{link}");
            assert!(!node.logged("lost node"));
        }
    }

    fn fragmented(&self) -> u64 {
        self.nodes.iter().map(|node| node.total("fragmented")).sum()
    }
}

fn link(node: &Daemon) -> Value {
    node.row("neighbors", "port", "core")
}

/// The request and its answer are both full-size frames.
#[track_caller]
pub fn ping_full_size([a, b]: &[Station; 2]) {
    a.ping_with_size(b.v4(), 1472);
}

fn ports_at_1600_behind_a_1500_byte_switch_carry_full_size_frames_and_say_why(
    engine: &'static str,
) {
    let pair = Pair::new(engine, 1500);
    ping_full_size(&pair.terminals);
    pair.wait_for_mtu("limited", passed_by(1500));
    pair.terminals[0].exchange_bulk(&pair.terminals[1]);

    // The next check of the link finds the same limit, and logs nothing.
    let _pings = pair.keep_busy();
    let tap = pair.switch.tap(1);
    let is_padded_echo = |frame: &[u8]| frame.len() > 1500 && frame[12..15] == [0x12, 0x34, 14];
    assert!((0..2).all(|_| tap.receive(TIMEOUT, is_padded_echo).is_some()));
    for node in &pair.nodes {
        assert_eq!(node.process.log().matches(LIMIT_WARNING).count(), 1);
        assert_eq!(link(node)["mtu"], 1600);
        assert!(node.doctor("").contains("although both ports take 1600"));
    }
    pair.assert_no_loss();
}

#[test]
fn a_switch_that_is_fixed_and_later_shrinks_is_followed() {
    let pair = Pair::new("xdp", 1500);
    let _pings = pair.keep_busy();
    pair.wait_for_mtu("limited", passed_by(1500));

    resize(&pair.switch, 1600);
    pair.wait_for_mtu("proven", 1600..=1600);
    assert!(pair.nodes[0].logged("now passes its ports' MTU of 1600"));
    let before = pair.fragmented();
    ping_full_size(&pair.terminals);
    assert_eq!(pair.fragmented(), before);

    resize(&pair.switch, 1200);
    pair.wait_for_mtu("limited", passed_by(1200));
    ping_full_size(&pair.terminals);
    assert!(pair.fragmented() > before);
    pair.assert_no_loss();
}

#[test]
fn a_limit_in_one_direction_is_found_by_both_ends() {
    let pair = Pair::new("xdp", 1600);
    let _pings = pair.keep_busy();
    pair.wait_for_mtu("proven", 1600..=1600);
    // A loss of 0% creates the nftables chain for the next rule.
    pair.switch.lose(0, &[]);
    pair.switch.0.run("nft add rule bridge lab loss iifname p1 meta length gt 1450 drop").unwrap();
    pair.wait_for_mtu("limited", 1450..=1450);
    ping_full_size(&pair.terminals);
    pair.assert_no_loss();
}

/// Sends 60 Mbit/s on the `core` port of each host, while `work` runs.
fn while_flooding(hosts: &[&Host], work: impl FnOnce()) {
    let running = Arc::new(());
    let weak = Arc::downgrade(&running);
    let flood = |host: &Host| {
        // A sender waits while its socket's buffer is in the queue, so a long queue takes several.
        let taps = [(); 16].map(|()| Tap::open(host, "core").unwrap().send_only().unwrap());
        let frame = frames::data(Mac([2, 0, 0, 0, 0, 99]), Mac(taps[0].mac()), 1250);
        let start = Instant::now();
        for (sent, tap) in (0..).zip(taps.iter().cycle()).take_while(|_| weak.strong_count() > 0) {
            thread::sleep((Duration::from_micros(167) * sent).saturating_sub(start.elapsed()));
            tap.send(&frame).unwrap();
        }
    };
    thread::scope(|scope| {
        // Dropping this ends the floods, even if `work` panics.
        let _running = running;
        for host in hosts {
            scope.spawn(|| flood(host));
        }
        work();
    });
}

fn congestion_harms_no_link_and_hides_no_failure(latency: &str) {
    let pair = Pair::new("xdp", 1600);
    let [one, two] = &pair.nodes;
    let _pings = pair.keep_busy();
    pair.wait_for_mtu("proven", 1600..=1600);
    let shaper = format!("tc qdisc add dev core root tbf rate 20mbit burst 32k latency {latency}");
    pair.nodes.iter().for_each(|node| drop(node.host.run(&shaper).unwrap()));
    while_flooding(&[&one.host, &two.host], || {
        until("both queues to overflow", || {
            pair.nodes.iter().all(|it| qdisc_count(&it.host, "core", "drops") > 0)
        });
        // 300 probes take longer than a HELLO is valid.
        let enough = one.count("rx_packets", "control") + 300;
        until_with(TIMEOUT * 2, Duration::from_millis(100), "hundreds of probes", || {
            pair.assert_no_loss();
            one.count("rx_packets", "control") > enough
        });
        assert!(pair.nodes.iter().all(|node| !node.logged("passes only")));

        pair.switch.cut();
        until("the failure", || one.logged("it does not answer probes"));
    });
}

#[test]
fn a_congested_shaper_harms_no_link_and_hides_no_failure() {
    congestion_harms_no_link_and_hides_no_failure("50ms");
}

#[test]
fn a_shaper_with_a_delay_above_the_probe_timeout_harms_no_link_and_hides_no_failure() {
    congestion_harms_no_link_and_hides_no_failure("400ms");
}

#[test]
fn a_congested_shaper_whose_burst_is_smaller_than_a_frame_limits_the_link() {
    let pair = Pair::new("xdp", 1600);
    let one = &pair.nodes[0];
    let _pings = pair.keep_busy();
    pair.wait_for_mtu("proven", 1600..=1600);
    // The shaper drops all of these large pings, so its queue looks congested.
    let arguments =
        ["-q", "-i", "0.02", "-w", "90", "-s", "1472", &pair.terminals[1].v4().to_string()];
    let _large = pair.net.spawn(pair.terminals[0].host.command("ping").args(arguments));
    one.host.run("tc qdisc add dev core root tbf rate 20mbit burst 1514 latency 50ms").unwrap();
    until("the limit", || link(one)["mtu_state"] == "limited");
    ping_full_size(&pair.terminals);
}

#[test]
fn a_queue_that_sends_nothing_is_a_failure() {
    let stuck_shaper =
        ["root handle 1: tbf rate 1gbit burst 32k limit 32k", "parent 1:1 pfifo limit 0"];
    for qdiscs in [&["root pfifo limit 0"][..], &stuck_shaper] {
        let pair = Pair::new("xdp", 1600);
        let one = &pair.nodes[0];
        let _pings = pair.keep_busy();
        for qdisc in qdiscs {
            one.host.run(&format!("tc qdisc add dev core {qdisc}")).unwrap();
        }
        // Where echoes take the queue too, the neighbour is the first to notice.
        until("the failure", || pair.nodes.iter().any(|it| it.logged("it does not answer probes")));
        one.host.run("tc qdisc del dev core root").unwrap();
        let [a, b] = &pair.terminals;
        until("the link to be taken back", || can_ping(&a.host, b.v4()));
    }
}
