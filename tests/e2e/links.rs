//! Links that fail, lose frames, or run in parallel. `rbridge bench` measures the repair time.

use std::collections::BTreeMap;

use lab::Signal;
use lab::traffic::stream;
use serde_json::Value;

use crate::support::*;

on_both_engines!(
    a_silent_break_under_traffic_is_found_by_probes,
    flows_share_parallel_links_and_keep_their_order,
    ping_and_traceroute_follow_the_label_path,
);

fn a_silent_break_under_traffic_is_found_by_probes(engine: &'static str) {
    for from in [&[0, 1][..], &[0], &[1]] {
        let mut net = Net::new(engine);
        let ([one, _five, nine], hub) = &net.triangle();
        let (a, b) = (net.terminal_at(1, one), net.terminal_at(9, nine));
        stream(&a.host, &b.host, b.v4(), || {
            hub.lose(100, from);
            until("another way", || one.port_to(9) == "to5");
            Ok(())
        })
        .unwrap();
        assert!(one.logged("to9: lost node 9: it does not answer probes"));
        hub.lose(0, &[]);
        until("the link to be taken back", || one.port_to(9) == "to9");
    }
}

#[test]
fn lost_carrier_is_repaired_through_the_alternate() {
    let mut net = Net::new("xdp");
    let ([one, _five, nine], hub) = &net.triangle();
    let (a, b) = (net.terminal_at(1, one), net.terminal_at(9, nine));
    until("an alternate", || one.row("nodes", "node_id", 9)["alternate"]["port"] == "to5");
    stream(&a.host, &b.host, b.v6(), || {
        hub.0.ip("link set p0 down")?;
        until("another way", || one.port_to(9) == "to5" && nine.port_to(1) == "to5");
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_daemon_that_is_held_up_keeps_its_links_because_xdp_echoes() {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new("xdp");
    let [west, middle, east] = &net.line(&[1600, 1600]);
    let (a, b) = (net.terminal_at(1, west), net.terminal_at(3, east));
    until("XDP to serve the core", || {
        ["west", "east"].iter().all(|port| middle.port(port)["tx_path"] == "xdp")
    });
    a.ping(b.v4());
    stream(&a.host, &b.host, b.v4(), || {
        middle.process.signal(Signal::SIGSTOP)?;
        // Wait for far more probes than a link may miss, and for longer than a HELLO is valid.
        let before = west.count("rx_packets", "control");
        until("echoes", || west.count("rx_packets", "control") > before + 150);
        middle.process.signal(Signal::SIGCONT)
    })
    .unwrap();
    assert!(middle.count("echoed", "xdp") > 140 && !west.logged("lost node"));
}

#[test]
fn a_one_way_link_carries_nothing_and_a_lossy_one_loses_to_two_clean_hops() {
    let mut net = Net::new("xdp");
    let ([one, _five, nine], hub) = &net.triangle();
    let (a, b) = (net.terminal_at(1, one), net.terminal_at(9, nine));
    let is_rerouted = || one.port_to(9) == "to5" && nine.port_to(1) == "to5";
    a.ping(b.v4());
    let _traffic =
        net.spawn(a.host.command("ping").args(["-q", "-i", "0.02", "-w", "60", "10.0.0.9"]));
    hub.lose(40, &[0, 1]);
    until("the lossy link to be left", || {
        is_rerouted() && one.row("neighbors", "port", "to9")["cost"].as_u64() > Some(20)
    });
    assert!(one.row("neighbors", "port", "to9")["loss_percent"].as_u64() > Some(25));

    hub.lose(100, &[0]);
    until("the link to be one-way", || one.row("neighbors", "port", "to9")["state"] == "one-way");
    let taps = [hub.tap(0), hub.tap(1)];
    a.exchange_bulk(&b);
    assert!(is_rerouted());
    assert!(taps.iter().flat_map(|tap| tap.drain()).all(|frame| frame[12..14] != [0x88, 0x47]));
}

#[test]
fn a_lone_link_with_30_percent_loss_stays_up() {
    let mut net = Net::new("xdp");
    let ([one, mut five, nine], hub) = net.triangle();
    five.stop(Signal::SIGTERM);
    let (a, b) = (net.terminal_at(1, &one), net.terminal_at(9, &nine));
    a.ping(b.v4());
    hub.lose(30, &[0, 1]);
    let before = one.count("tx_packets", "control");
    let _traffic =
        net.spawn(a.host.command("ping").args(["-q", "-i", "0.02", "-w", "60", "10.0.0.9"]));
    until("hundreds of probes", || one.count("tx_packets", "control") > before + 250);
    assert!(!one.logged("lost node 9") && !nine.logged("lost node 1"));
    assert!(one.row("nodes", "node_id", 9)["metric"].as_u64() > Some(10));
}

fn flows_share_parallel_links_and_keep_their_order(engine: &'static str) {
    let mut net = Net::with_config(engine, "[[port]]\nname = \"dear\"\nrole = \"core\"\ncost = 11");
    let [west, east] = ["west", "east"].map(|name| net.quiet_host(name));
    for port in ["c0", "c1", "c2", "dear"] {
        lab::cable_with((&west, port), (&east, port), "mtu 1600").unwrap();
    }
    let [west, east] = &[(&west, 1), (&east, 2)].map(|(host, id)| {
        net.daemon(host, &format!("--node-id {id} --core c0 --core c1 --core c2 --access lan"))
    });
    until("three equal paths", || {
        west.row("nodes", "node_id", 2)["equal_paths"].as_array().is_some_and(|it| it.len() == 2)
    });
    let (a, b) = (net.terminal_at(1, west), net.terminal_at(2, east));
    a.ping(b.v4());
    b.announce_to(&[west, east]);

    let receiver = udp_receiver(&b.host, "10.0.0.2:7");
    let sent = || {
        ["c0", "c1", "c2", "dear"].map(|port| {
            let row = west.port_counter(port, "tx_packets");
            row["xdp"].as_u64().unwrap() + row["af_xdp"].as_u64().unwrap()
        })
    };
    let mut flows_by_link: BTreeMap<usize, u32> = BTreeMap::new();
    for _ in 0..40 {
        let sender = udp_socket(&a.host, "10.0.0.1:0");
        let before = sent();
        for number in 0..30u8 {
            sender.send_to(&vec![number; 1 + usize::from(number) * 47], "10.0.0.2:7").unwrap();
        }
        for number in 0..30 {
            let mut first = [0];
            receiver.recv(&mut first).unwrap();
            assert_eq!(first, [number]);
        }
        let after = sent();
        let link = (0..4).find(|link| after[*link] - before[*link] >= 30);
        *flows_by_link.entry(link.expect("a flow was split")).or_default() += 1;
    }
    assert_eq!(flows_by_link.into_keys().collect::<Vec<_>>(), [0, 1, 2]);
}

fn ping_and_traceroute_follow_the_label_path(engine: &'static str) {
    let mut net = Net::new(engine);
    let [first, second, _third, fourth] = &net.line(&[1500; 3]);
    let column = |command: &str, field: &str| {
        let rows: Vec<Value> =
            serde_json::from_str(&first.ask(&format!("{command} --json")).unwrap()).unwrap();
        assert!(rows.iter().all(|row| row["rtt_ms"].as_f64() > Some(0.0)), "{rows:?}");
        rows.iter().map(|row| row[field].as_u64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(column("ping 4 -c 2 -i 0", "hops"), [3, 3]);
    assert!(second.total("switched") >= 4);
    assert_eq!(column("traceroute 4", "node_id"), [2, 3, 4]);
    assert!(first.ask("ping 2 -c 1").unwrap().contains("1 sent, 1 answered"));
    assert!(first.ask("traceroute 3").unwrap().contains("  2  node 3"));

    assert!(first.error("ping 77").contains("there is no path to node 77"));
    assert!(first.error("traceroute 1").contains("is this node"));
    fourth.process.signal(Signal::SIGSTOP).unwrap();
    let silent = first.error("ping 4 -c 1");
    assert!(silent.contains("1 sent, 0 answered"), "{silent}");
    assert!(silent.contains("node 4 did not answer"), "{silent}");
}
