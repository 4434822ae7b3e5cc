//! Changing the configuration of a running daemon.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use lab::{Signal, traffic};

use super::program;
use crate::support::*;

on_both_engines!(untouched_ports_and_neighbours_see_nothing_of_a_reload);

fn untouched_ports_and_neighbours_see_nothing_of_a_reload(engine: &'static str) {
    let mut net = Net::new(engine);
    let ([west, east], a, b) = net.line_with_terminals(&[1600]);
    let c = net.terminal(3, (&east.host, "extra"));
    a.ping(b.v6());
    let before = east.process.log().len();

    let stream = traffic::stream(&a.host, &b.host, b.v6(), || {
        let extra = port_table("extra", "access", "");
        east.reload(&format!("mesh.flood_rate = 9\nmesh.ageing = 99\n{extra}"));
        east.wait_for_port("extra");
        c.ping(a.v4());
        east.reload(&port_table("extra", "auto", "cost = 7"));
        assert_eq!(east.port("extra")["role"], "auto");
        east.reload("");
        Ok(())
    });
    assert_eq!(stream.unwrap().lost, 0);
    assert!(east.port("extra").is_null() && program(&east.host, "extra").is_none());
    let log = east.process.log();
    assert!(!log[before..].contains("west:") && !log[before..].contains("lan:"), "{log}");
    assert!(!west.logged("lost node"));
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_the_old_configuration_stays() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    let (a, b) = (net.terminal(1, (&node, "lan")), net.terminal(2, (&node, "lan2")));
    net.config = port_table("lan2", "access", "");
    let daemon = net.daemon(&node, "--access lan");
    for (text, cause) in [
        ("\n[mesh]\nageng = 5", "line 3, column 1: unknown key `ageng`: did you mean `ageing`?"),
        ("node_id = 77", "it takes a restart to change node_id"),
        ("mesh.key_file = \"absent\"", "cannot read the key file"),
        (&port_table("lo", "access", ""), "cannot use port lo: it is not an Ethernet interface"),
    ] {
        daemon.rewrite(text);
        let error = daemon.error("reload");
        assert!(error.contains(cause) && error.contains("stays as it was"), "{error}");
        daemon.process.signal(Signal::SIGHUP).unwrap();
        until("the signal's refusal", || daemon.process.log().matches(cause).count() == 2);
        a.ping(b.v4());
    }
    daemon.rewrite("");
    daemon.process.signal(Signal::SIGHUP).unwrap();
    until("the port to go", || daemon.port("lan2").is_null());
}

#[test]
fn costs_and_keys_change_in_place() {
    let mut net = Net::new("xdp");
    let hosts = [net.quiet_host("a"), net.quiet_host("b")];
    lab::cable((&hosts[0], "x"), (&hosts[1], "x")).unwrap();
    let (old, new) = ("the old key, which is long", "the new key, which is long");
    let keys = [net.file("a.key"), net.file("b.key")];
    let config = |index: usize, more: &str| {
        format!("mesh.key_file = {:?}\n{}", keys[index], port_table("x", "core", more))
    };
    let nodes = [0, 1].map(|index| {
        fs::write(&keys[index], old).unwrap();
        net.config = config(index, "");
        net.daemon(&hosts[index], &format!("--node-id {}", index + 1))
    });
    converge(&nodes.each_ref());

    for (text, cost) in [(format!("{old}\n{new}"), 30), (new.to_owned(), 40)] {
        for index in [0, 1] {
            fs::write(&keys[index], &text).unwrap();
            nodes[index].reload(&config(index, &format!("cost = {}", cost + index)));
        }
        // Node 2 has the higher cost, so this metric shows that its message was authenticated.
        until("the new cost", || nodes[0].row("nodes", "node_id", 2)["metric"] == cost + 1);
    }
    for node in &nodes {
        assert_eq!(node.total("drop_unauthenticated"), 0);
        assert_eq!(node.status("keys"), 1);
        assert!(!node.logged("lost node"));
    }
}

#[test]
fn static_routes_follow_the_file_and_hand_made_ones_stay() {
    let mut net = Net::new("xdp");
    let (router, a, b) = net.two_lans("");
    b.host.ip("address add fd00:7::1/128 dev lo").unwrap();
    net.config += &static_route("fd00:7::/32", "type = \"unreachable\"");
    net.config += &static_route("fd00:8::/32", "port = \"lan2\"");
    let daemon = net.daemon(&router, "");
    daemon.ask("route add fd00:9::/32 blackhole").unwrap();

    // The ports have changed places, and keep their slots.
    let ports = routed_port("lan2", "") + &routed_port("lan1", "ra = {}\nmld = {}");
    daemon.reload(&(ports + &static_route("fd00:7::/32", "via = \"fd00:2::2\"")));
    a.ping(ip("fd00:7::1"));
    let statics = daemon.rows("routes", "protocol", "static");
    let prefixes = Vec::from_iter(statics.iter().map(|row| &row["prefix"]));
    assert_eq!(prefixes, ["fd00:7::/32", "fd00:9::/32"]);
    until("an advertisement", || a.host.ip("-6 address show dynamic").unwrap().contains("fd00:1:"));
    until("a querier", || daemon.row("queriers", "port", "lan1")["is_self"] == true);
}

#[test]
fn a_glob_follows_the_interfaces_that_come_and_go() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    let first = net.terminal(1, (&node, "tap1"));
    let _other = net.terminal(99, (&node, "uplink"));
    let alias = OsStr::from_bytes(b"caf\xe9");
    lab::output(node.command("ip").args(["link", "set", "uplink", "alias"]).arg(alias)).unwrap();
    net.config = port_table("tap*", "access", "") + &port_table("tap0", "core", "");
    let daemon = net.daemon(&node, "");
    // These are more ports than there are AF_XDP buffers for.
    let later: Vec<_> =
        (2..=14).map(|number| net.terminal(number, (&node, &format!("tap{number}")))).collect();
    for (station, number) in later.iter().zip(2..) {
        daemon.wait_for_port(&format!("tap{number}"));
        station.ping(first.v4());
    }
    assert!(daemon.port("uplink").is_null() && daemon.port("tap0")["role"] == "core");
    assert!(daemon.port("tap14")["notes"].to_string().contains("no AF_XDP buffers left"));
    later[12].exchange_bulk(&later[10]);
    node.ip("link delete tap2").unwrap();
    until("the port to go", || daemon.port("tap2").is_null());
}

#[test]
fn a_glob_needs_no_match_and_a_new_match_reads_no_key() {
    let mut net = Net::new("xdp");
    let node = net.host("node");
    net.write("key", "a key that is long enough");
    net.config = format!(
        "mesh.key_file = \"key\"\nroute = [{{ prefix = \"::/0\", type = \"blackhole\" }}]\n{}",
        routed_port("tap?", "")
    );
    let daemon = net.daemon(&node, "");
    fs::remove_file(net.file("key")).unwrap();
    let host = net.static_lan(1, (&node, "tap1"));
    daemon.wait_for_port("tap1");
    host.ping(ip("fd00:1::1"));
}

#[test]
fn a_file_means_the_same_however_it_was_saved_and_typed() {
    let net = Net::new("xdp");
    let check =
        |bytes: &[u8]| lab::output(rbridge("check").arg(net.write("c.toml", bytes))).unwrap();
    let clean = "[[port]]\nname = \"e\"\nrole = \"routed\"\nospf.area = \"0.0.0.0\"\n[[route]]\nprefix = \"fd00:a::/32\"\ntype = \"blackhole\"\n";
    let typed = clean
        .replace("routed", "Routed")
        .replace("\"0.0.0.0\"", "0")
        .replace("fd00:a", "FD00:A")
        .replace("blackhole", "BLACKHOLE")
        .replace('\n', "\r\n");
    let marked = format!("\u{feff}{typed}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [marked.as_bytes(), &utf16, &[b"# caf\xe9\r\n", typed.as_bytes()].concat()] {
        assert_eq!(check(bytes), check(clean.as_bytes()));
    }
}
