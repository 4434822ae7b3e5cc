//! The IPv6 router, with stock hosts.

use std::io::{Read, Write};
use std::time::Instant;

use lab::Signal;
use lab::traffic::transfer;

use crate::support::*;

on_both_engines!(
    hosts_autoconfigure_and_talk_across_two_routers,
    a_mesh_terminal_reaches_a_routed_host_through_a_gateway,
    the_first_packet_waits_and_a_silently_changed_mac_heals,
    the_hosts_own_connections_survive_start_and_stop,
    jumbo_packets_are_routed_once_even_if_the_kernel_forwards_too,
);

fn hosts_autoconfigure_and_talk_across_two_routers(engine: &'static str) {
    let mut net = Net::new(engine);
    let [west, east] = ["west", "east"].map(|name| net.host(name));
    lab::cable_with((&west, "wan"), (&east, "wan"), "mtu 1400").unwrap();
    let (a, b) = (net.lan(1, (&west, "lan")), net.lan(2, (&east, "lan")));
    west.ip("address add fe80::1/64 dev wan nodad").unwrap();
    east.ip("address add fe80::2/64 dev wan nodad").unwrap();
    let mut daemons = [(&west, 2), (&east, 1)].map(|(router, other)| {
        let next_hop = format!("via = \"fe80::{other}\"\nport = \"wan\"");
        net.config = routed_port("wan", "")
            + &routed_port("lan", "ra = { rdnss = [\"fd00:1::1\"] }")
            + &static_route(&format!("fd00:{other}::/48"), &next_hop);
        net.daemon(router, "")
    });
    let (from, to) = (a.autoconfigured(), b.autoconfigured());
    until("the routers to meet", || {
        daemons.iter().all(|it| it.row("neighbor-cache", "port", "wan")["mac"].is_string())
    });

    a.ping(to);
    let trace = a.host.run(&format!("traceroute -6 -n -q 1 -N 1 -w 10 {to}")).unwrap();
    let hops: Vec<_> =
        trace.lines().skip(1).map(|line| ip(line.split_whitespace().nth(1).unwrap())).collect();
    assert_eq!(hops, [ip("fd00:1::1"), ip("fd00:2::1"), to]);
    transfer(&a.host, &b.host, to, 16 << 20).unwrap();
    transfer(&b.host, &a.host, from, 16 << 20).unwrap();
    assert!(a.host.ip(&format!("route get {to}")).unwrap().contains("mtu 1400"));
    // The first reply is too big, so its sender learns the path MTU.
    a.host.run(&format!("ping -c 1 -w 10 -i 0.1 -s 4000 {to}")).unwrap();

    let heard = a.host.run("rdisc6 -1 eth0").unwrap();
    assert!(heard.contains("Recursive DNS server     : fd00:1::1"), "{heard}");
    assert!(heard.contains("1500 bytes"), "{heard}");
    // A Neighbor Advertisement without the Router flag would take the default route away.
    a.host.ip("neighbour flush all").unwrap();
    a.ping(to);
    assert!(a.host.ip("-6 neighbour").unwrap().contains("router") && a.has_default_route());
    for daemon in &daemons {
        assert_eq!(snmp(&daemon.host, "Ip6OutForwDatagrams"), 0);
        assert_eq!(snmp(&daemon.host, "Ip6InAddrErrors"), 0);
        assert_eq!(daemon.host.run("cat /proc/sys/net/ipv6/conf/all/forwarding").unwrap(), "0\n");
        let in_xdp = daemon.count("routed", "xdp");
        let uses_xdp = engine == "xdp" && kernel_reports_xdp_features();
        assert!(if uses_xdp { in_xdp > 10_000 } else { in_xdp == 0 }, "{in_xdp}");
    }
    assert!(daemons[0].stop(Signal::SIGTERM));
    until("the default route to go", || !a.has_default_route());
}

fn a_mesh_terminal_reaches_a_routed_host_through_a_gateway(engine: &'static str) {
    let mut net = Net::new(engine);
    let (edge, gateway) = (net.quiet_host("edge"), net.host("gateway"));
    lab::cable((&edge, "core"), (&gateway, "core")).unwrap();
    let (terminal, server) =
        (net.terminal(9, (&edge, "lan")), net.static_lan(2, (&gateway, "wan")));
    let edge = net.daemon(&edge, "--core core --access lan");
    let ports = routed_port("mesh0", "ra = {}") + &routed_port("wan", "");
    net.config = format!("mesh.interface = \"mesh0\"\n{ports}");
    let mut gateway = net.daemon(&gateway, "--core core");
    converge(&[&edge, &gateway]);
    terminal.host.ip("-6 address flush dev eth0 scope global").unwrap();
    gateway.host.ip("address add fd00:1::1/64 dev mesh0").unwrap();

    let address = terminal.autoconfigured();
    terminal.ping(ip("fd00:2::2"));
    transfer(&terminal.host, &server.host, ip("fd00:2::2"), 8 << 20).unwrap();
    transfer(&server.host, &terminal.host, address, 8 << 20).unwrap();
    assert_eq!(snmp(&gateway.host, "Ip6OutForwDatagrams"), 0);

    assert!(gateway.stop(Signal::SIGTERM) && gateway.host.ip("link show mesh0").is_err());
    until("the default route to go", || !terminal.has_default_route());
}

#[test]
fn the_host_serves_dhcp_and_tcp_on_its_mesh_interface() {
    let mut net = Net::new("xdp");
    let node = net.host("node");
    let terminal = net.terminal(2, (&node, "lan"));
    net.config = "mesh.interface = \"mesh0\"".into();
    let mut daemon = net.daemon(&node, "--access lan");
    node.ip("address add 10.0.0.1/24 dev mesh0").unwrap();
    let _dnsmasq = net.dhcp_server(&node);
    terminal.get_lease();
    transfer(&terminal.host, &node, [10, 0, 0, 1].into(), 8 << 20).unwrap();
    transfer(&node, &terminal.host, terminal.v4(), 8 << 20).unwrap();
    let own = daemon.row("terminals", "port", "mesh0-rb")["mac"].as_str().unwrap().to_owned();
    assert!(terminal.host.ip("neighbour show 10.0.0.1").unwrap().contains(&own));

    // The next daemon adopts the mesh interface of a killed one, with its addresses.
    daemon.stop(Signal::SIGKILL);
    let _daemon = net.daemon(&node, "--access lan");
    terminal.ping([10, 0, 0, 1].into());
}

fn the_first_packet_waits_and_a_silently_changed_mac_heals(engine: &'static str) {
    let mut net = Net::new(engine);
    let (router, a, b) = net.two_lans("routing.reachable_time = 1");
    let daemon = net.daemon(&router, "");
    let receiver = udp_receiver(&b.host, "[fd00:2::2]:7");
    let sender = udp_socket(&a.host, "[fd00:1::2]:0");
    sender.send_to(b"first", "[fd00:2::2]:7").unwrap();
    assert_eq!(receiver.recv(&mut [0; 9]).unwrap(), 5);

    // The host only listens, so nothing but the router's probes can find its new address.
    b.host.ip("link set eth0 address 02:00:00:00:00:42").unwrap();
    receiver.set_nonblocking(true).unwrap();
    until("the stream to return", || {
        sender.send_to(b"again", "[fd00:2::2]:7").unwrap();
        receiver.recv(&mut [0; 9]).is_ok()
    });
    assert_eq!(daemon.row("neighbor-cache", "address", "fd00:2::2")["mac"], "02:00:00:00:00:42");
}

#[test]
fn link_local_addresses_may_be_tentative_shared_between_links_and_changed() {
    let mut net = Net::new("xdp");
    let router = net.bare_host("router");
    let hosts = [1, 2].map(|number| {
        let port = format!("lan{number}");
        let host = net.host(&format!("h{number}"));
        lab::cable((&router, &port), (&host, "eth0")).unwrap();
        host.ip("address add fe80::2/64 dev eth0 nodad").unwrap();
        host.ip(&format!("address add fd00:{number}::2/128 dev eth0 nodad")).unwrap();
        router.sysctl(&format!("ipv6/conf/{port}/dad_transmits"), "3").unwrap();
        net.config += &routed_port(&port, "ra = {}");
        let next_hop = format!("via = \"fe80::2\"\nport = \"{port}\"");
        net.config += &static_route(&format!("fd00:{number}::/48"), &next_hop);
        Station::on(host, number)
    });
    let set = |action: &str, address: &str| {
        ["lan1", "lan2"]
            .map(|port| router.ip(&format!("address {action} {address}/64 dev {port}")).unwrap())
    };
    let settled_on = |address: &str| {
        let routers = |it: &Station| {
            let routes = it.host.ip("-6 route show default").unwrap();
            Vec::from_iter(routes.lines().map(|line| line.contains(address)))
        };
        until("the default routes", || hosts.iter().all(|host| routers(host) == [true]));
        hosts[0].ping(ip("fd00:2::2"));
    };
    set("add", "fe80::1");
    let _daemon = net.daemon(&router, "");
    settled_on("fe80::1");
    set("del", "fe80::1");
    set("add", "fe80::7");
    settled_on("fe80::7");
}

#[test]
fn time_exceeded_and_packet_too_big_are_rate_limited() {
    let mut net = Net::new("xdp");
    let (router, a, _b) = net.two_lans("routing.icmp_rate = 5");
    router.ip("link set lan2 mtu 1280").unwrap();
    let daemon = net.daemon(&router, "");
    let envelope =
        frames::envelope(wire::Mac(lab::Tap::open(&router, "lan1").unwrap().mac()), a.mac);
    for (hop_limit, len, kind, counter) in
        [(1, 8, 3, "drop_ttl_expired"), (64, 1400, 2, "drop_too_big")]
    {
        let path = wire::icmpv6::Path {
            source: "fd00:1::2".parse().unwrap(),
            destination: "fd00:2::2".parse().unwrap(),
            hop_limit,
        };
        let echo = wire::icmpv6::frame(envelope, path, &[&[128][..], &vec![0; len]].concat());
        let started = Instant::now();
        (0..100).for_each(|_| a.send(&echo));
        until("every packet to be counted", || daemon.total(counter) == 100);
        let allowed = 5 * (started.elapsed().as_secs() as usize + 2);
        let is_error = |frame: &[u8]| frame[20] == 58 && frame[54] == kind;
        assert!((0..5).all(|_| a.tap.receive(TIMEOUT, is_error).is_some()));
        assert!(5 + a.tap.drain().iter().filter(|frame| is_error(frame)).count() <= allowed);
    }
}

fn the_hosts_own_connections_survive_start_and_stop(engine: &'static str) {
    let mut net = Net::new(engine);
    let (router, a, _b) = net.two_lans("[[route]]\nprefix = \"::/0\"\ntype = \"blackhole\"");
    router.ip("address add 10.0.0.9/24 dev lan1").unwrap();
    router.ip("address add fd00:9::1/128 dev lo nodad").unwrap();
    a.host.ip("address add 10.0.0.1/24 dev eth0").unwrap();
    let mut logins = ["[fd00:1::1]:22", "[fd00:2::1]:22", "[fd00:9::1]:22", "10.0.0.9:22"]
        .map(|address| tcp_pair(&a.host, &router, address));
    let mut exchange_data = || {
        for (client, server) in &mut logins {
            client.write_all(&[7; 9000]).unwrap();
            server.read_exact(&mut [0; 9000]).unwrap();
        }
    };
    let grep = "grep -r . /proc/sys/net/ipv6/conf --include=forwarding --include=accept_ra";
    let settings = || router.run(grep).unwrap();
    let before = settings();
    exchange_data();
    let mut daemon = net.daemon(&router, "");
    a.host.ip("neighbour flush all").unwrap();
    exchange_data();
    assert!(daemon.stop(Signal::SIGTERM));
    exchange_data();
    assert_eq!(settings(), before);
}

#[test]
fn a_default_route_that_the_host_learned_by_advertisement_survives_the_start() {
    let mut net = Net::new("xdp");
    let upstream = net.host("upstream");
    let node = net.lan(1, (&upstream, "lan"));
    net.config = routed_port("lan", "ra = {}");
    let _upstream = net.daemon(&upstream, "");
    node.autoconfigured();
    net.config = routed_port("eth0", "");
    let mut daemon = net.daemon(&node.host, "");
    assert!(node.has_default_route() && daemon.stop(Signal::SIGTERM) && node.has_default_route());
}

#[test]
fn a_network_managers_habits_do_not_stop_the_router() {
    let mut net = Net::new("xdp");
    let (router, a, _b) = net.two_lans("");
    router.ip("address change fd00:2::1/64 dev lan2 noprefixroute nodad").unwrap();
    let _daemon = net.daemon(&router, "");
    a.ping(ip("fd00:2::2"));
    router.sysctl("ipv6/conf/all/forwarding", "0").unwrap();
    until("the Router flag", || {
        router.run("cat /proc/sys/net/ipv6/conf/lan1/forwarding").unwrap() == "1\n"
    });
}

fn jumbo_packets_are_routed_once_even_if_the_kernel_forwards_too(engine: &'static str) {
    let mut net = Net::new(engine);
    let (router, a, b) = net.two_lans("");
    for (host, port) in [(&router, "lan1"), (&router, "lan2"), (&a.host, "eth0"), (&b.host, "eth0")]
    {
        host.ip(&format!("link set {port} mtu 9000")).unwrap();
    }
    router.sysctl("ipv6/conf/all/forwarding", "1").unwrap();
    let _daemon = net.daemon(&router, "");
    a.ping_with_size(ip("fd00:2::2"), 8952);
    transfer(&a.host, &b.host, ip("fd00:2::2"), 8 << 20).unwrap();
    assert_eq!(snmp(&router, "Ip6OutForwDatagrams"), 0);
}
