//! RIPng against BIRD and FRR.

use std::thread;
use std::time::{Duration, Instant};

use lab::{Bird, Frr, Host, Signal};

use super::{RIPNG, routers, start_router, via};
use crate::support::*;

const COUNT: usize = 10_000;
/// The timers, in seconds. On a busy machine FRR's small socket buffer loses part of each update.
const UPDATE: u64 = 3;
const ROUTE_TIMEOUT: u64 = 24;
/// The pause between two reads of a large table.
const PAUSE: Duration = Duration::from_millis(500);

#[track_caller]
fn eventually(what: &str, condition: impl FnMut() -> bool) {
    until_with(Duration::from_secs(120), PAUSE, what, condition);
}

fn prefixes(first_group: &str) -> impl Iterator<Item = String> {
    (1..=COUNT).map(move |number| format!("{first_group}:{number:x}::/48"))
}

/// Starts a BIRD that advertises these static routes by RIPng, and installs the routes it learns.
fn bird(net: &Net, host: &Host, statics: &str) -> Bird {
    let timers = format!("update time {UPDATE}; timeout time {ROUTE_TIMEOUT};");
    let config = format!(
        "router id 9; protocol device {{}}\n\
         protocol kernel {{ ipv6 {{ export where source = RTS_RIP; }}; }}\n\
         protocol static outside {{ ipv6; {statics} }}\n\
         protocol rip ng {{ ipv6 {{ import all; export all; }}; interface \"l*\" {{ {timers} }}; }}"
    );
    Bird::start(&net.lab, host, &config).unwrap()
}

/// The daemon on router 1 advertises /48s of fd01::/16, and the peer on router 2 those of fd02::/16.
fn exchange_tables(net: &mut Net, [one, two]: &[Host; 2]) {
    let statics =
        prefixes("fd01").map(|it| format!("{{ prefix = \"{it}\", type = \"blackhole\" }},"));
    let settings = format!(
        "routing.mirror = false\nroute = [{}]\n[ripng]\nupdate_interval = {UPDATE}\n\
         timeout = {ROUTE_TIMEOUT}\nredistribute = [{{ from = \"static\" }}]",
        statics.collect::<String>()
    );
    let mut daemon = start_router(net, one, &settings, &[(1, "ripng.split_horizon = \"simple\"")]);
    let ours = || daemon.show("fib")[0]["routes"].as_u64().unwrap() as usize - COUNT;
    let theirs = || two.ip("-6 route show root fd01::/16").unwrap().matches("via fe80::1 ").count();
    eventually("both tables", || (ours(), theirs()) == (COUNT, COUNT));

    let end = Instant::now() + Duration::from_secs(ROUTE_TIMEOUT + UPDATE);
    while Instant::now() < end {
        thread::sleep(PAUSE * 4);
        assert_eq!((ours(), theirs()), (COUNT, COUNT));
    }
    let learned = daemon.show("ripng").into_iter().filter(|it| it["via"] == "fe80::2");
    assert!(learned.map(|mut it| it["prefix"].take()).eq(prefixes("fd02")));
    let port = daemon.row("ripng interfaces", "port", "l1");
    assert!(["malformed", "rejected", "bad_entries"].iter().all(|it| port[it] == 0), "{port}");
    assert!(daemon.stop(Signal::SIGTERM));
}

#[test]
fn ten_thousand_routes_cross_both_ways_with_bird_and_outlast_the_timeout() {
    let mut net = Net::new("xdp");
    let hosts = routers(&mut net, &[(1, &[1, 2])]);
    let statics = prefixes("fd02").map(|it| format!("route {it} blackhole;\n"));
    let _bird = bird(&net, &hosts[1], &statics.collect::<String>());
    exchange_tables(&mut net, &hosts);
}

#[test]
fn ten_thousand_routes_cross_both_ways_with_frr_and_outlast_the_timeout() {
    let mut net = Net::new("xdp");
    let hosts = routers(&mut net, &[(1, &[1, 2])]);
    let batch = prefixes("fd02").map(|it| format!("route add blackhole {it}\n"));
    let batch = net.write("batch", batch.collect::<String>());
    hosts[1].ip(&format!("-batch {}", batch.display())).unwrap();
    let config = format!(
        "router ripng\ntimers basic {UPDATE} {ROUTE_TIMEOUT} 12\nnetwork l1\nredistribute kernel"
    );
    let _frr = Frr::start(&net.lab, &hosts[1], &[("ripngd", &config)]).unwrap();
    exchange_tables(&mut net, &hosts);
}

/// BIRD (4) -RIPng- two borders (1, 2) -OSPF- a third border (3) -RIPng- BIRD (5)
#[test]
fn a_route_crosses_into_ospf_at_two_routers_and_back_into_ripng_without_a_loop() {
    const OSPF: &str = "ospf = { hello_interval = 1, dead_interval = 6, retransmit_interval = 1 }";
    let mut net = Net::new("xdp");
    let hosts: [Host; 5] = routers(&mut net, &[(1, &[1, 2, 4]), (2, &[1, 2, 3]), (3, &[3, 5])]);
    let (west, _east) =
        (net.static_lan(6, (&hosts[3], "e6")), net.static_lan(7, (&hosts[4], "e7")));
    for (host, port) in [(&hosts[3], "e6"), (&hosts[4], "e7")] {
        host.ip(&format!("address add fe80::1/64 dev {port} nodad")).unwrap();
    }
    // Each RIPng network has a tag of its own for what it gives to OSPF.
    let borders = [(1, 1), (2, 1), (3, 3)].map(|(number, link)| {
        let settings = format!(
            "router_id = {number}\nospf.lsa_interval = 1\n\
             ospf.redistribute = [{{ from = \"ripng\", tag = {link}, except_tags = [110] }}]\n\
             ripng.update_interval = {UPDATE}\nripng.timeout = {ROUTE_TIMEOUT}\n\
             ripng.redistribute = [{{ from = \"ospf\", tag = 110, except_tags = [{link}] }}]"
        );
        start_router(&mut net, &hosts[number - 1], &settings, &[(link, RIPNG), (2, OSPF)])
    });
    // With OSPF up first, both borders learn the route at once and race to redistribute it.
    eventually("the adjacencies", || {
        borders.iter().all(|it| it.rows("ospf neighbors", "state", "full").len() == 2)
    });
    let origin = bird(&net, &hosts[3], "route fd00:6::/64 via \"e6\";");
    let far = bird(&net, &hosts[4], "route fd00:7::/64 via \"e7\";");

    let prefix = "fd00:6::/64";
    eventually("both borders to advertise it", || {
        let route = borders[2].row("routes", "prefix", prefix);
        route["next_hops"].as_array().is_some_and(|it| it.len() == 2)
    });
    eventually("an answer", || west.host.run("ping -c 1 -W 0.5 -t 5 fd00:7::2").is_ok());
    let ways = || {
        [&borders[0], &borders[1]].map(|border| [prefix, "fd00:7::/64"].map(|it| via(border, it)))
    };
    let direct = [["fe80::4", "fe80::3"]; 2];
    eventually("both borders to go directly", || ways() == direct);
    for _ in 0..10 {
        thread::sleep(PAUSE);
        assert_eq!(ways(), direct);
    }
    assert!(far.ask(&format!("show route {prefix} all")).contains("RIP.tag: 006e"));
    let sources = |border: &Daemon| {
        let rows = border.rows("ripng", "prefix", prefix).into_iter();
        Vec::from_iter(rows.map(|mut it| it["source"].take()))
    };
    assert!(sources(&borders[0]) == ["ripng"] && sources(&borders[1]) == ["ripng"]);
    assert_eq!(sources(&borders[2]), ["ospf"]);

    // A route in a redistribution loop would outlive its origin.
    origin.ask("disable outside");
    eventually("the route to go everywhere", || {
        borders.iter().all(|it| it.row("routes", "prefix", prefix).is_null())
            && !far.ask("show route").contains(prefix)
    });
}
