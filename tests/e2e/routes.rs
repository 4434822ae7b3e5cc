//! `rbridge route`, and the copy of the routes in the kernel.

use std::io::Write;
use std::net::UdpSocket;

use lab::Signal;
use serde_json::json;

use crate::support::*;

fn in_kernel(daemon: &Daemon) -> Vec<String> {
    let routes = daemon.host.ip("-6 -oneline route show proto 82").unwrap();
    let prefix = |line: &str| line.split_whitespace().find(|it| it.contains("::")).unwrap().into();
    routes.lines().map(prefix).collect()
}

#[test]
fn routes_are_added_shown_used_and_deleted() {
    let mut net = Net::new("xdp");
    let (router, a, b) = net.two_lans("");
    b.host.ip("address add fd00:7::1/128 dev lo").unwrap();
    let daemon = net.daemon(&router, "");
    let ping_error =
        |seconds| a.host.run(&format!("ping -c 1 -W {seconds} fd00:7::1")).unwrap_err().to_string();
    assert!(ping_error(10).contains("No route"));
    assert!(daemon.error("route get fd00:7::1").contains("there is no route"));

    daemon.ask("route add FD00:7::5/32 via fd00:2::2").unwrap();
    a.ping(ip("fd00:7::1"));
    let row = daemon.row("routes", "prefix", "fd00:7::/32");
    assert_eq!((&row["protocol"], &row["metric"]), (&json!("static"), &json!(0)));
    assert_eq!(row["next_hops"], json!([{"via": "fd00:2::2", "port": "lan2"}]));
    assert_eq!(daemon.row("routes", "prefix", "fd00:1::/64")["protocol"], "connected");
    assert!(daemon.ask("route get fd00:7::1").unwrap().contains("fd00:2::2 lan2"));

    daemon.ask("route add fd00:7::/64 blackhole").unwrap();
    assert!(!ping_error(1).contains("No route") && daemon.count("drop_blackhole", "xdp") == 1);
    assert!(daemon.error("route add fd00:7::/64 port lan2").contains("another type"));
    daemon.ask("route del fd00:7::/64").unwrap();
    a.ping(ip("fd00:7::1"));

    assert!(daemon.error("route del fd00:7::/64").contains("there is no static route"));
    let error = daemon.error("route add fd00:8::/32 via fe80::1 port eth9");
    assert!(error.contains("eth9 is not a routed port"));
    let error = daemon.error("route add fd00:8::/32 through fe80::1");
    assert!(error.contains("\"through\" is not one of"));
}

#[test]
fn flows_are_spread_over_equal_paths_and_leave_one_that_fails() {
    let mut net = Net::new("xdp");
    let (router, a, b) = net.two_lans("");
    let c = net.static_lan(3, (&router, "lan3"));
    net.config += &routed_port("lan3", "");
    let daemon = net.daemon(&router, "");
    let receivers = [(&b, 2), (&c, 3)].map(|(station, number)| {
        station.host.ip("address add fd00:7::1/128 dev eth0 nodad").unwrap();
        station.set_gro(true);
        let command = format!("route add fd00:7::/32 via fd00:{number}::2 port lan{number}");
        daemon.ask(&command).unwrap();
        let receiver = udp_socket(&station.host, "[fd00:7::1]:7");
        receiver.set_nonblocking(true).unwrap();
        receiver
    });
    until("both next hops", || {
        daemon.show("neighbor-cache").iter().filter(|it| it["mac"].is_string()).count() == 2
    });
    let flows = Vec::from_iter((0..64).map(|_| udp_socket(&a.host, "[::]:0")));
    let paths = || -> Vec<usize> {
        let path = |flow: &UdpSocket| {
            flow.send_to(b"x", "[fd00:7::1]:7").unwrap();
            let receiver = || receivers.iter().position(|it| it.recv(&mut [0]).is_ok());
            lab::wait_for("a datagram", TIMEOUT, receiver).unwrap()
        };
        flows.iter().map(path).collect()
    };
    let first = paths();
    assert!(first.contains(&0) && first.contains(&1) && first == paths());
    c.host.ip("link set eth0 down").unwrap();
    until("the path to go", || {
        daemon.row("routes", "prefix", "fd00:7::/32")["next_hops"][1].is_null()
    });
    assert_eq!(paths(), [0; 64]);
}

#[test]
fn load_takes_messy_files_and_applies_all_or_nothing() {
    let mut net = Net::new("xdp");
    let (router, a, b) = net.two_lans("routing.max_routes = 5");
    b.host.ip("address add fd00:7::1/128 dev lo").unwrap();
    let daemon = net.daemon(&router, "");
    let load = |bytes: &[u8]| {
        let file = net.write("table", bytes);
        let command = format!("route load {} via fd00:2::2 port lan2", file.display());
        daemon.ask(&command).map_err(|it| it.to_string())
    };
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all("\u{feff}# routes\r\n\r\nFD00:7::1/32 64500\r\nfd00:8::/32,x\r\n".as_bytes())
        .unwrap();
    let gzip = gzip.finish().unwrap();
    assert!(load(&gzip).unwrap().starts_with("loaded 2 routes in"));
    a.ping(ip("fd00:7::1"));

    let before = daemon.show("routes");
    let error = load(b"fd00:9::/32\nfd00:a::/320\n").unwrap_err();
    assert!(error.contains("line 2: \"fd00:a::/320\" is no IPv6 prefix"));
    assert!(load(&gzip[..gzip.len() - 9]).unwrap_err().contains("cannot read"));
    let error = load(b"fd01::/16\nfd02::/16\nfd03::/16\nfd04::/16").unwrap_err();
    assert!(error.contains("that makes 6 routes, and the table holds 5"));
    assert_eq!((daemon.show("routes"), in_kernel(&daemon)), (before, vec![]));
}

#[test]
fn the_real_table_loads_into_16_mb() {
    let Some(table) = lab::test_data("routes/ipv6-table.txt.gz") else { return };
    let mut net = Net::new("xdp");
    let (router, ..) = net.two_lans("");
    let daemon = net.daemon(&router, "");
    let command = format!("route load {} via fd00:2::2 port lan2", table.display());
    print!("{}", daemon.ask(&command).unwrap());
    let fib = &daemon.show("fib")[0];
    println!("{fib}");
    assert!(fib["routes"] == 246_175 && fib["lookup_bytes"].as_u64() <= Some(16_000_000));
    assert!(daemon.ask("route get 2001:1201:10::1").unwrap().contains("2001:1201:10::/48"));
}

#[test]
fn the_kernel_gets_a_copy_for_the_host_until_the_daemon_stops() {
    let mut net = Net::new("xdp");
    let (router, _a, b) = net.two_lans("routing.mirror_filter = [\"deny fd00:6::/32 le 128\"]");
    b.host.ip("address add fd00:7::1/128 dev lo").unwrap();
    router.ip("route add fd00:9::/32 via fd00:1::2").unwrap();
    let mut daemon = net.daemon(&router, "");
    let routes = [
        "6::/48 port lan1",
        "7::/32 via fd00:2::2",
        "8::/32 unreachable",
        "9::/32 via fe80::1 port lan1",
        "9::/32 via fe80::1 port lan2",
    ];
    routes.iter().for_each(|route| drop(daemon.ask(&format!("route add fd00:{route}")).unwrap()));
    let all = ["fd00:7::/32", "fd00:8::/32", "fd00:9::/32"];
    until("the copy", || {
        in_kernel(&daemon) == all && router.ip("-6 route").unwrap().matches("nexthop").count() == 2
    });
    router.run("ping -c 1 -W 10 fd00:7::1").unwrap();

    // The kernel drops the routes of a port that goes down, even if the daemon never sees it down.
    daemon.process.signal(Signal::SIGSTOP).unwrap();
    for line in
        ["link set lan2 down", "link set lan2 up", "address add fd00:2::1/64 dev lan2 nodad"]
    {
        router.ip(line).unwrap();
    }
    daemon.process.signal(Signal::SIGCONT).unwrap();
    until("the copy to return", || in_kernel(&daemon) == all);
    daemon.ask("route del fd00:8::/32").unwrap();
    until("the deletion", || in_kernel(&daemon).len() == 2);

    assert!(daemon.stop(Signal::SIGTERM) && in_kernel(&daemon).is_empty());
    assert!(router.ip("-6 route").unwrap().contains("fd00:9::/32 via fd00:1::2"));
}

#[test]
fn what_a_killed_daemon_left_in_the_kernel_is_swept_at_start() {
    let mut net = Net::new("xdp");
    let (router, ..) = net.two_lans("[[route]]\nprefix = \"fd00:7::/32\"\nvia = \"fd00:2::2\"");
    let mut daemon = net.daemon(&router, "");
    until("the copy", || in_kernel(&daemon).len() == 1);
    daemon.stop(Signal::SIGKILL);
    net.config = format!("routing.mirror = false\n{}", net.config);
    let daemon = net.daemon(&router, "");
    until("the sweep", || in_kernel(&daemon).is_empty());
    assert_eq!(daemon.row("routes", "prefix", "fd00:7::/32")["active"], true);
}
