//! LOADng with real daemons and stock hosts.

mod radio;
mod suite;

use std::io::{Read, Write};
use std::net::Ipv6Addr;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use lab::{Host, Signal};

use crate::support::*;
use radio::{Radio, global};
use suite::{FOUR_HOPS, LONG_TIMERS, TWO_HOPS};

on_both_engines!(
    the_very_first_packet_crosses_four_hops,
    forwarding_keeps_only_its_own_route_alive
);

/// The output of `ping` for one echo request.
fn ping(from: &Host, to: &str) -> String {
    let output = from.command("ping").args(["-c", "1", "-W", "15", to]).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn reach(from: &Host, to: &str) {
    let result = ping(from, to);
    assert!(result.contains("1 received"), "{result}");
}

#[track_caller]
fn reach_again(from: &Host, to: &str) {
    until("a ping to be answered", || from.run(&format!("ping -c 1 -W 0.3 {to}")).is_ok());
}

fn the_very_first_packet_crosses_four_hops(engine: &'static str) {
    let mut radio = Radio::new(Net::new(engine), FOUR_HOPS.links, LONG_TIMERS, "");
    let (near, far) = (radio.host_at(1, 'A'), radio.host_at(5, 'E'));
    reach(&near.host, "fd00:5::2");
    reach(&radio.at('A').host, "fd00::e");
    // The replies needed no route discovery of their own.
    assert_eq!([radio.count('A', "rreq_sent"), radio.count('E', "found")], [2, 0]);

    // Datagrams with unfinished checksums: one to an address that is on no port, and one in fragments.
    let e = radio.at('E');
    e.host.ip("address add fd00:77::1/128 dev lo").unwrap();
    until("the new address", || {
        e.row("loadng destinations", "prefix", "fd00:77::1/128").is_object()
    });
    let receiver = udp_receiver(&e.host, "[::]:7000");
    for (to, len) in [("[fd00:77::1]:7000", 100), ("[fd00:5::1]:7000", 4000)] {
        udp_socket(&near.host, "[::]:0").send_to(&vec![7; len], to).unwrap();
        assert_eq!(receiver.recv(&mut [0; 5000]).unwrap(), len);
    }
    for from in [&near.host, &radio.at('A').host] {
        lab::traffic::transfer(from, &far.host, ip("fd00:5::2"), 2 << 20).unwrap();
    }
}

#[test]
fn what_cannot_be_found_gets_an_error() {
    let mut radio = Radio::new(Net::new("xdp"), "AB", "net_traversal_time = \"150ms\"", "");
    let (near, _far) = (radio.host_at(1, 'A'), radio.host_at(2, 'B'));
    let a = radio.at('A');
    // The second address is in B's prefix, but no host has it.
    for (from, to) in [(&a.host, "fd00::77"), (&near.host, "fd00:2::77")] {
        let result = ping(from, to);
        assert!(result.contains("Destination unreachable: No route"), "{result}");
    }
    assert!(ping(&near.host, "fd01::1").contains("No route"));
    assert_eq!(radio.count('A', "rreq_sent"), 6);
    for (command, expected) in [
        ("loadng discover fd00::78", "nobody answered 3 RREQs"),
        ("loadng discover fd00::a", "this host's own address"),
        ("loadng discover ff02::1", "no route can lead"),
        ("show loadng nonsense", "\"routes\", \"blacklist\""),
    ] {
        let error = a.error(command);
        assert!(error.contains(expected), "{error}");
    }
}

fn forwarding_keeps_only_its_own_route_alive(engine: &'static str) {
    let mut radio = Radio::new(Net::new(engine), "AB BC CD", "hold_time = 4", "");
    // With GRO on the hub's port, B's XDP program can send to it.
    radio.hub.0.run("ethtool -K p1 gro on").unwrap();
    let in_xdp = engine == "xdp" && kernel_reports_xdp_features();
    let (a, b) = (radio.at('A'), radio.at('B'));
    let receiver = udp_receiver(&radio.at('D').host, "[::]:7000");
    let sender = udp_socket(&a.host, "[::]:0");
    let send = || {
        sender.send_to(b"data", (global('D'), 7000)).unwrap();
        receiver.recv(&mut [0; 9]).unwrap();
    };
    until("B's engine to forward", || {
        send();
        b.count("routed", if in_xdp { "xdp" } else { "af_xdp" }) > 0
    });
    // This route is younger, and has the same next hop.
    a.ask("loadng discover fd00::c").unwrap();
    let outside_xdp = || b.total("routed") - b.count("routed", "xdp");
    let requests = radio.count('A', "rreq_sent");
    let before = outside_xdp();
    let has_route = |to: &str| b.row("routes", "prefix", to).is_object();
    until("the unused route to expire", || {
        send();
        radio.routes('B') == "D via c 2, c" && !has_route("fd00::c/128")
    });
    assert!(has_route("fd00::d/128"));
    assert_eq!(radio.count('A', "rreq_sent"), requests);
    assert!(!in_xdp || outside_xdp() == before);
    radio.messages();
    radio.expect_routes(&[""; 4]);
    assert_eq!(radio.messages(), [""; 0]);
}

#[test]
fn an_idle_network_sends_nothing() {
    let mut radio = Radio::new(Net::new("xdp"), TWO_HOPS.links, LONG_TIMERS, "");
    assert_eq!(radio.messages(), [""; 0]);
    TWO_HOPS.discover(&mut radio);
    reach(&radio.at('A').host, "fd00::c");
    // Neighbour discovery sends a few frames after the last packet. Then no frame of any kind follows.
    let mut last = Instant::now();
    until("silence", || {
        let frames = radio.listen();
        assert!(frames.iter().all(|frame| radio::describe(frame).is_none()));
        last = if frames.is_empty() { last } else { Instant::now() };
        last.elapsed() > Duration::from_secs(6)
    });
}

#[test]
fn tcp_survives_a_silent_break_and_a_router_that_stops() {
    let mut radio = Radio::new(Net::new("xdp"), "AB BC CE", "probe_interval = 1", "");
    let (near, far) = (radio.host_at(1, 'A'), radio.host_at(5, 'E'));
    let (mut client, mut server) = tcp_pair(&near.host, &far.host, "[fd00:5::2]:7000");
    server.set_read_timeout(Some(TIMEOUT * 3)).unwrap();
    let mut carry = |fill: u8| {
        let mut received = vec![0; 1 << 20];
        thread::scope(|scope| {
            scope.spawn(|| client.write_all(&vec![fill; 1 << 20]).unwrap());
            server.read_exact(&mut received).unwrap();
        });
        assert!(received.iter().all(|byte| *byte == fill));
    };
    let next_hop =
        |radio: &Radio| radio.at('B').row("loadng", "destination", "fd00:5::2")["next_hop"].take();
    carry(1);
    assert_eq!(next_hop(&radio), "fe80::c");
    radio.set_links("AB BC BD DE");
    carry(2);
    assert_eq!(next_hop(&radio), "fe80::d");
    assert!(radio.count('A', "rerr_received") > 0);

    radio.set_links("AB BD DE BE");
    assert!(radio.routers.get_mut(&'D').unwrap().stop(Signal::SIGTERM));
    carry(3);
    assert_eq!(next_hop(&radio), "fe80::e");
    assert!(radio.at('D').host.ip("link show loadng0").is_err());
}

#[test]
fn restarted_routers_and_a_moved_host_are_reached_again() {
    let mut radio = Radio::new(Net::new("xdp"), TWO_HOPS.links, "hold_time = 600", "");
    let host = radio.host_at(3, 'C');
    let a = radio.at('A').host.clone();
    reach(&a, "fd00:3::2");
    for name in ['B', 'A', 'C'] {
        radio.restart(name);
        reach_again(&a, "fd00:3::2");
    }
    // C keeps the link and the prefix.
    host.host.ip("address del fd00:3::2/64 dev eth0").unwrap();
    let moved = radio.host_at(4, 'B');
    radio.at('B').host.ip("address add fd00:3::1/64 dev lan nodad").unwrap();
    moved.host.ip("address add fd00:3::2/64 dev eth0 nodad").unwrap();
    // B can deliver a ping that took A's old route, just before the RERR removes that route.
    until("A to find the shorter route", || {
        reach_again(&a, "fd00:3::2");
        radio.at('A').row("loadng", "destination", "fd00:3::2")["hops"] == 1
    });
    // From another of C's prefixes, the host's packets match C's connected route, so no lookup fails.
    radio.at('C').host.ip("address add fd00:6::1/64 dev lan nodad").unwrap();
    host.host.ip("address add fd00:6::2/64 dev eth0 nodad").unwrap();
    reach_again(&host.host, "fd00:3::2");
}

#[test]
fn a_relay_without_prefixes_reports_a_route_that_it_has_lost() {
    let mut radio = Radio::new(Net::new("xdp"), TWO_HOPS.links, "hold_time = 600", "");
    radio.net.config = radio.net.config.replace("\"fd00::/16\"", "");
    reach(&radio.at('A').host, "fd00::c");
    radio.restart('B');
    reach_again(&radio.at('A').host, "fd00::c");
    assert!(radio.count('B', "rerr_sent") > 0);
}

#[test]
fn a_reload_changes_only_what_differs() {
    let mut radio = Radio::new(Net::new("xdp"), TWO_HOPS.links, LONG_TIMERS, "");
    TWO_HOPS.discover(&mut radio);
    let reload = |radio: &Radio, name: char, (old, new): (&str, &str)| {
        radio.at(name).reload(&radio.net.config.replace(old, new));
    };
    let a = radio.at('A').host.clone();
    let kernel_has = |route: &str| a.ip("-6 route").unwrap().contains(route);
    assert!(kernel_has("fd00::/16 dev loadng0") && !kernel_has("fd00::c via"));

    reload(&radio, 'B', ("", ""));
    reload(&radio, 'B', ("loadng = {  }", "loadng = { cost = 3 }"));
    reach(&a, "fd00::c");
    // The route is now outside the prefixes, so the kernel gets it as it does any other.
    reload(&radio, 'A', ("fd00::/16", "fd01::/16"));
    until("the kernel's routes to follow", || {
        kernel_has("fd01::/16 dev loadng0")
            && !kernel_has("fd00::/16")
            && kernel_has("fd00::c via fe80::b")
    });
    reach(&a, "fd00::c");
    assert_eq!(radio.messages(), [""; 0]);
    TWO_HOPS.discover(&mut radio);

    reload(&radio, 'C', ("loadng = {  }", ""));
    assert_eq!(radio.await_messages(2), ["RERR C", "RERR B>a"]);
    radio.at('A').reload(&format!("routing.max_routes = 1000\n{}", routed_port("radio", "")));
    assert!(a.ip("link show loadng0").is_err() && radio.at('A').show("routes").is_empty());
    reload(&radio, 'A', ("", ""));
    assert!(kernel_has("fd00::/16 dev loadng0"));
    reload(&radio, 'C', ("", ""));
    radio.set_links("AC");
    radio.at('A').ask("loadng discover fd00::c").unwrap();
}

#[test]
fn a_sweep_of_100_000_destinations_leaves_memory_and_the_rreq_rate_bounded() {
    let mut radio = Radio::new(Net::new("xdp"), "AB", "net_traversal_time = \"250ms\"", "");
    let near = radio.host_at(1, 'A');
    let a = radio.at('A');
    reach(&near.host, "fd00::b");
    let kilobytes = || a.process.memory().unwrap().anonymous >> 10;
    let started = Instant::now();
    let before = kilobytes();
    let sent = radio.count('A', "rreq_sent");
    let socket = udp_socket(&near.host, "[::]:0");
    for number in 0..100_000 {
        socket.send_to(&[0; 1000], (Ipv6Addr::from_bits(0xfd00_0099 << 96 | number), 9)).unwrap();
        if number % 200 == 0 {
            thread::sleep(Duration::from_millis(5));
        }
    }
    assert!(a.total("drop_no_route") > 10_000, "the sweep did not reach the router");
    assert!(a.show("loadng searches").len() <= 32);
    assert!(kilobytes() < before + 16_000, "from {before} kB to {}", kilobytes());
    a.ask("loadng discover fd00::b").unwrap();
    let requests = radio.count('A', "rreq_sent") - sent;
    assert!((10..=started.elapsed().as_millis() / 50 + 1).contains(&requests.into()), "{requests}");
}

#[test]
fn tshark_reads_all_four_messages() {
    for (metric, keyed) in [("additive", true), ("hop-count", false)] {
        let net = Net::new("xdp");
        net.write("key", "a secret of some length");
        let key = if keyed { "key_file = \"key\"" } else { "" };
        let table = format!("{LONG_TIMERS}\nmetric = \"{metric}\"\n{key}");
        let mut radio = Radio::new(net, TWO_HOPS.links, &table, "cost = 7");
        TWO_HOPS.discover(&mut radio);
        let route_metric = radio.at('A').show("loadng")[0]["metric"].as_f64();
        assert_eq!(route_metric, Some(if keyed { 14.0 } else { 2.0 }));
        radio.routers.get_mut(&'C').unwrap().stop(Signal::SIGTERM);
        assert_eq!(radio.await_messages(2), ["RERR C", "RERR B>a"]);

        let messages = radio.frames.iter().filter(|frame| radio::describe(frame).is_some());
        let mut tshark = Command::new("tshark");
        tshark.args(["-r", "-", "-T", "fields", "-E", "separator=/s"]);
        for field in ["msg.type", "msg.origaddr6", "msg.hoplimit", "msg.addr.value6", "msgtlv.type"]
        {
            tshark.args(["-e", &format!("packetbb.{field}")]);
        }
        tshark.args(["-e", "_ws.expert", "-e", "_ws.malformed"]).stdin(radio.net.pcap(messages));
        let decoded = lab::output(&mut tshark).unwrap();
        let [rreq, rrep, rest] =
            if keyed { ["128,6,5", "128,129,6,5", "6,5"] } else { ["", "129", ""] };
        let expected = [
            format!("224 fd00::a 64 fd00::c {rreq}"),
            format!("224 fd00::a 63 fd00::c {rreq}"),
            format!("225 fd00::c 64 fd00::a {rrep}"),
            format!("226   fd00::c {rest}"),
            format!("225 fd00::c 63 fd00::a {rrep}"),
            format!("226   fd00::c {rest}"),
            format!("227 fe80::c 1 ff02::6d,fe80::c {rest}"),
            format!("227 fd00::b 64 fd00::a,fd00::c {rest}"),
        ];
        let lines: Vec<&str> = decoded.lines().map(str::trim_end).collect();
        assert_eq!(lines, expected.each_ref().map(|it| it.trim_end()));
    }
}
