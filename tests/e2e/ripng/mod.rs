//! RIPng against scripted routers, BIRD and FRR, with real traffic.
//!
//! Router R has, on link L, the port `lL` with fe80::R and fd00:L::R.

mod peers;
mod suite;
mod tester;

use lab::{Host, Signal};
use serde_json::Value;
use wire::ripng::{Command, Entry, PORT, Packet};

use crate::support::*;

/// Routers 1 to `N`, and each link with the routers on it.
fn routers<const N: usize>(net: &mut Net, links: &[(u8, &[u8])]) -> [Host; N] {
    let hosts: [Host; N] = std::array::from_fn(|index| net.bare_host(&format!("r{}", index + 1)));
    for &(link, ends) in links {
        let port = format!("l{link}");
        let host = |it: &u8| &hosts[usize::from(*it) - 1];
        net.hub(&format!("hub{link}"), &Vec::from_iter(ends.iter().map(|it| (host(it), &*port))));
        ends.iter().for_each(|it| assign_addresses(host(it), link, *it));
    }
    hosts
}

/// `ports` has each link, and its protocol's table.
fn start_router(net: &mut Net, host: &Host, settings: &str, ports: &[(u8, &str)]) -> Daemon {
    let ports = ports.iter().map(|(link, table)| routed_port(&format!("l{link}"), table));
    net.config = format!("{settings}\n{}", ports.collect::<String>());
    net.daemon(host, "")
}

/// The next hop of the route in use for a prefix, or null.
fn via(daemon: &Daemon, prefix: &str) -> Value {
    let mut rows = daemon.show("routes").into_iter();
    let row = rows.find(|it| it["prefix"] == prefix && it["active"] == true);
    row.map_or(Value::Null, |mut it| it["next_hops"][0]["via"].take())
}

const RIPNG: &str = "ripng = {}";
const PASSIVE: &str = "ripng = { passive = true }";

/// This test uses the RFC's long timers, so no timeout can cause the changes.
#[test]
fn routes_follow_addresses_carrier_and_a_clean_stop() {
    let mut net = Net::new("xdp");
    let [one, two] = &routers(&mut net, &[(1, &[1, 2])]);
    let (near, far) = (net.static_lan(4, (one, "l4")), net.static_lan(5, (two, "l5")));
    // Router 2's only link-local address on the link is tentative when its daemon starts.
    two.ip("address del fe80::2/64 dev l1").unwrap();
    two.sysctl("ipv6/conf/l1/dad_transmits", "3").unwrap();
    let first = start_router(&mut net, one, "", &[(1, RIPNG), (4, PASSIVE)]);
    two.ip("address add fe80::2/64 dev l1").unwrap();
    let mut second = start_router(&mut net, two, "", &[(1, RIPNG), (5, PASSIVE)]);
    until("the routes", || via(&first, "fd00:5::/64") == "fe80::2");
    until("the way back", || via(&second, "fd00:4::/64") == "fe80::1");
    near.ping(ip("fd00:5::2"));

    two.ip("address add fe80::22/64 dev l1 nodad").unwrap();
    two.ip("address del fe80::2/64 dev l1").unwrap();
    until("the new next hop", || via(&first, "fd00:5::/64") == "fe80::22");
    two.ip("address add fd00:9::9/128 dev l5 nodad").unwrap();
    until("the host route", || via(&first, "fd00:9::9/128") == "fe80::22");
    near.ping(ip("fd00:9::9"));

    far.host.ip("link set eth0 down").unwrap();
    until("the withdrawal", || via(&first, "fd00:5::/64").is_null());
    assert_eq!(first.row("ripng", "prefix", "fd00:5::/64")["state"], "withdrawn");
    far.host.ip("link set eth0 up").unwrap();
    until("its return", || via(&first, "fd00:5::/64") == "fe80::22");

    assert!(second.stop(Signal::SIGTERM));
    until("the last withdrawal", || first.show("fib")[0]["routes"] == 0);
}

#[test]
fn a_query_from_afar_is_answered_from_the_address_that_it_asked() {
    let mut net = Net::new("xdp");
    let [one, two] = &routers(&mut net, &[(1, &[1, 2])]);
    let monitor = net.static_lan(4, (one, "l4"));
    let first = start_router(&mut net, one, "", &[(1, RIPNG), (4, PASSIVE)]);
    let _second = start_router(&mut net, two, "", &[(1, RIPNG)]);
    first.wait_for_port("l4");
    until("the way back", || two.ip("-6 route").unwrap().contains("fd00:4::/64"));

    let socket = udp_receiver(&monitor.host, "[::]:0");
    socket.connect(("fd00:1::2", PORT)).unwrap();
    let ask = |entries: Vec<Entry>| {
        socket.send(&Packet { command: Command::Request, entries }.encode()).unwrap();
        let mut buffer = [0; 1500];
        let len = socket.recv(&mut buffer).unwrap();
        Packet::parse(&buffer[..len]).unwrap().entries
    };
    let route = tester::route;
    assert_eq!(ask(vec![route(4, 0), route(7, 0)]), [route(4, 2), route(7, 16)]);
    assert_eq!(ask(vec![Entry::WHOLE_TABLE]), [route(1, 1), route(4, 16)]);
}

#[test]
fn another_daemon_on_the_udp_port_is_named_as_the_cause() {
    let mut net = Net::new("xdp");
    let [host] = &routers(&mut net, &[(1, &[1])]);
    let _other = udp_socket(host, ("::", PORT));
    net.config = routed_port("l1", RIPNG);
    assert!(net.failed_start(host, "").contains("stop the other RIPng daemon"));
}

#[test]
fn a_route_that_changes_its_preference_leaves_nothing_in_the_rib() {
    let keys = "preference = 100\nredistribute = [{ from = \"static\", tag = 7 }]";
    let tester = tester::Tester::with("xdp", keys);
    let prefix = tester::n(3);
    for (tag, preference) in [(0, 100), (7, 120), (0, 100)] {
        tester.respond(tester::TR1, &[Entry::route(prefix, 1, tag)]);
        until("one route", || {
            let rows = tester.daemon.rows("routes", "protocol", "ripng");
            rows.iter().map(|it| &it["preference"]).eq([preference].iter())
        });
    }
}

#[test]
fn a_reload_changes_redistribution_and_withdraws_from_a_port_that_it_takes_away() {
    let mut net = Net::new("xdp");
    let [one, two] = &routers(&mut net, &[(1, &[1, 2]), (2, &[1, 2]), (3, &[2])]);
    let first = start_router(&mut net, one, "", &[(1, RIPNG), (2, "ripng.cost = 5")]);
    let second = start_router(&mut net, two, "", &[(1, RIPNG), (2, RIPNG), (3, PASSIVE)]);
    let original = net.config.clone();
    let is_on = |prefix: &str, port: &str| {
        let route = first.row("ripng", "prefix", prefix);
        route["state"] == "advertised" && route["port"] == port
    };
    second.ask("route add fd09::/16 blackhole").unwrap();
    until("the route", || is_on("fd00:3::/64", "l1"));
    second.reload(&format!("ripng.redistribute = [{{ from = \"static\" }}]\n{original}"));
    until("the static route", || is_on("fd09::/16", "l1"));
    second.reload(&original.replacen(RIPNG, "", 1));
    until("the withdrawals", || !is_on("fd00:3::/64", "l1") && via(&first, "fd09::/16").is_null());
    second.reload(&original);
    until("the port's return", || is_on("fd00:3::/64", "l1"));
}
