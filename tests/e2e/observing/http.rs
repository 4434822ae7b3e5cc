//! The HTTP listener and its metrics.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use lab::Host;

use super::source;
use crate::support::*;

/// The daemon's metrics, by name and labels.
fn metrics(host: &Host) -> BTreeMap<String, f64> {
    let mut samples = BTreeMap::new();
    for line in scrape(host).lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.strip_prefix("rbridge_").unwrap().rsplit_once(' ').unwrap();
        assert!(samples.insert(series.into(), value.parse().unwrap()).is_none(), "{line} twice");
    }
    samples
}

fn lone_node(config: &str) -> (Daemon, Net) {
    let mut net = Net::with_config("xdp", config);
    let host = net.quiet_host("node");
    (net.daemon(&host, "--core eth9"), net)
}

on_both_engines!(metrics_count_what_happened);

fn metrics_count_what_happened(engine: &'static str) {
    let mut net = Net::with_config(engine, "[http]");
    let ([one, two], a, b) = net.line_with_stations(&[1600]);
    [&a, &b].into_iter().for_each(|it| it.announce_to(&[&one, &two]));
    let series = [
        "port_receive_packets_total{port=\"lan\"}",
        "port_receive_bytes_total{port=\"lan\"}",
        "port_drops_total{port=\"lan\",reason=\"bad_source\"}",
    ];
    until("both terminals", || metrics(&one.host)["mesh_terminals"] == 2.0);
    let received = ["rx_packets", "rx_bytes"]
        .map(|counter| one.port_counter("lan", counter)["xdp"].as_f64().unwrap());
    for _ in 0..20 {
        a.send(&frames::data(b.mac, a.mac, 100));
    }
    a.send(&frames::data(b.mac, wire::Mac::BROADCAST, 100));
    until("each frame to be counted once", || {
        let now = metrics(&one.host);
        series.map(|it| now[it]) == [received[0] + 21.0, received[1] + 2100.0, 1.0]
    });

    let now = metrics(&one.host);
    let mac = two.port("west")["mac"].take();
    let pushed = |by: &str| {
        now[&format!("port_actions_total{{port=\"lan\",action=\"pushed\",engine=\"{by}\"}}")]
    };
    assert!(pushed("xdp") + pushed("af_xdp") >= 20.0 && (engine == "xdp" || pushed("xdp") == 0.0));
    assert!(now["port_transmit_bytes_total{port=\"east\"}"] >= 20.0 * 126.0);
    for (series, value) in [
        ("node_info{node_id=\"1\"}", 1.0),
        ("mesh_nodes", 2.0),
        ("mesh_links", 1.0),
        ("port_up{port=\"east\",role=\"core\"}", 1.0),
        ("port_up{port=\"west\",role=\"core\"}", 0.0),
        (&format!("neighbor_up{{port=\"east\",node_id=\"2\",mac={mac}}}"), 1.0),
    ] {
        assert_eq!(now.get(series), Some(&value), "{series}");
    }
}

#[test]
fn metrics_follow_routes_and_ospf() {
    let mut net = Net::new("xdp");
    let hosts = ["a", "b"].map(|name| net.host(name));
    lab::cable((&hosts[0], "eth0"), (&hosts[1], "eth0")).unwrap();
    let ospf = "ospf = { hello_interval = 1, dead_interval = 4 }";
    net.config = format!("routing.max_routes = 1000\n[http]\n{}", routed_port("eth0", ospf));
    let [a, _b] = hosts.each_ref().map(|host| net.daemon(host, ""));
    a.ask("route add fd00:7::/32 blackhole").unwrap();
    until("an adjacency and a route", || {
        let now = metrics(&a.host);
        now.get("ospf_neighbors{port=\"eth0\",state=\"full\"}") == Some(&1.0)
            && [now["routes"], now["routes_max"]] == [1.0, 1000.0]
    });
}

#[test]
fn every_metric_is_in_the_manual_and_labels_are_escaped() {
    let (daemon, _net) = lone_node("[http]\n[[port]]\nname = 'a\"}\\b'");
    let text = scrape(&daemon.host);
    let manual = fs::read_to_string(source("docs/monitoring.md")).unwrap();
    let served = text.lines().filter_map(|it| it.strip_prefix("# TYPE ")?.split(' ').next());

    let rows = manual.lines().filter(|line| line.starts_with("| `rbridge_"));
    let listed = rows.flat_map(|row| row.split('`')).filter(|it| it.starts_with("rbridge_"));
    assert_eq!(served.collect::<BTreeSet<&str>>(), listed.collect());
    assert!(text.contains(r#"rbridge_port_up{port="a\"}\\b",role="auto"} 0"#), "{text}");
}

#[test]
fn it_listens_only_where_it_is_told_to() {
    let listening = |daemon: &Daemon| {
        let sockets = daemon.host.run("ss -Hltn").unwrap();
        Vec::from_iter(sockets.lines().map(|it| it.split_whitespace().nth(3).unwrap().to_owned()))
    };
    assert!(listening(&lone_node("").0).is_empty());
    assert_eq!(listening(&lone_node("[http]").0), [HTTP_ADDRESS]);

    // The daemon can listen on an address that comes later, as the mesh interface's does.
    let (daemon, mut net) = lone_node("http.listen = '10.0.0.1:80'");
    assert!(daemon.logged("no address 10.0.0.1"));
    daemon.host.ip("address add 10.0.0.1/32 dev lo").unwrap();
    let response =
        http_exchange(&daemon.host, "10.0.0.1:80", "GET / HTTP/1.1\r\nHost: box\r\n\r\n");
    assert!(response.starts_with("HTTP/1.1 200"), "{response}");

    let host = net.quiet_host("other");
    let _taken = host.enter(|| Ok(TcpListener::bind(HTTP_ADDRESS)?)).unwrap();
    net.config = "[http]".into();
    let error = net.failed_start(&host, "--core eth9");
    assert!(error.contains("http.listen: cannot use 127.0.0.1:4660: Address already"), "{error}");
}

#[test]
fn a_reload_moves_it_and_turns_it_off() {
    let (daemon, _net) = lone_node("[http]");
    let reload = |config: &str| {
        daemon.reload(config);
        [HTTP_ADDRESS, "127.0.0.2:4660", "127.0.0.1:80"]
            .map(|it| tcp_connect(&daemon.host, it).is_ok())
    };
    assert_eq!(reload("http.listen = '0.0.0.0'"), [true, true, false]);
    assert_eq!(reload("http.listen = 80"), [false, false, true]);
    assert_eq!(reload(""), [false; 3]);
}

#[test]
fn bad_requests_are_refused_with_their_cause() {
    let (daemon, _net) = lone_node("http.listen = '[::]:4660'");
    let get = |target: &str, host: &str| format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n");
    for (request, status) in [
        (get("/metrics?x=1", "LocalHost:4660"), 200),
        (get("/", "[::1]:4660"), 200),
        (get("/", "[::1]"), 200),
        ("GET /metrics HTTP/1.0\r\n\r\n".into(), 200),
        (get("/metrics", "rebound.example:4660"), 403),
        (get("/metrics", "127.0.0.1.example"), 403),
        (get("/metrics", "localhost\r\nHost: rebound.example"), 403),
        (get("/../etc/passwd", "localhost"), 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}".into(), 405),
        ("\u{16}\u{3}\u{1}".into(), 400),
        (get(&"/".repeat(20_000), "localhost"), 431),
        (get("/", &"localhost\r\nA: b".repeat(200)), 431),
    ] {
        let response = http_exchange(&daemon.host, HTTP_ADDRESS, &request);
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{request}{response}");
    }
    let head =
        http_exchange(&daemon.host, HTTP_ADDRESS, "HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert!(head.starts_with("HTTP/1.1 200") && head.ends_with("\r\n\r\n"), "{head}");
}

#[test]
fn slow_and_idle_clients_are_closed_and_lock_nobody_out() {
    let (daemon, _net) = lone_node("[http]");
    let idle: Vec<TcpStream> =
        (0..100).map(|_| tcp_connect(&daemon.host, HTTP_ADDRESS).unwrap()).collect();
    assert_eq!(metrics(&daemon.host)["mesh_nodes"], 1.0);
    let tasks = fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
    let names = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    assert!((2..=33).contains(&names.filter(|name| name == "http\n").count()));

    let mut slow = tcp_connect(&daemon.host, HTTP_ADDRESS).unwrap();
    slow.write_all(b"GET /").unwrap();
    until("a trickle to be cut off", || {
        std::thread::sleep(Duration::from_millis(100));
        slow.write_all(b"a").is_err()
    });
    for mut client in idle {
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
    }
}
