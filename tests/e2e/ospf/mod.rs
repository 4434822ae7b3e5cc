//! OSPFv3 against BIRD, with real traffic.

mod site;
mod suite;

use lab::Signal;
use serde_json::Value;

use crate::support::*;
use site::{BIRD_TIMERS, Site, bird_port, eventually, virtual_link_to};

const PASSIVE: &str = "passive = true";
const POINT_TO_POINT: &str = "network = \"point-to-point\"";

fn route(daemon: &Daemon, prefix: &str) -> Value {
    daemon.row("ospf routes", "prefix", prefix)
}

fn neighbor(daemon: &Daemon, number: u8) -> Value {
    daemon.row("ospf neighbors", "router_id", format!("0.0.0.{number}"))
}

#[test]
fn a_lan_is_shared_with_bird_in_each_role() {
    let mut site = Site::new(&[(1, &[1, 2, 3]), (4, &[1]), (5, &[2]), (6, &[3])]);
    let mut daemon = site.rbridge(1, "", &[(1, "priority = 9"), (4, PASSIVE)]);
    let state = |daemon: &Daemon| daemon.row("ospf interfaces", "port", "l1")["state"].take();
    eventually("the wait to end", || state(&daemon) == "dr");
    let bird = |site: &Site, number, lan| {
        site.bird(
            number,
            &format!("area 0 {{ {} {} }};", bird_port(1, ""), bird_port(lan, "stub;")),
            "",
        )
    };
    let (two, three) = (bird(&site, 2, 5), bird(&site, 3, 6));
    site.expect_path(4, 5, &[1, 2]);
    site.expect_path(5, 6, &[2, 3]);
    site.router(2).ip("address add fd00:77::2/64 dev l1 nodad").unwrap();
    eventually("the new prefix", || three.route("fd00:77::/64").contains("OSPF"));

    assert!(daemon.stop(Signal::SIGTERM));
    eventually("the route to go", || !two.route("fd00:4::/64").contains("OSPF"));
    eventually("a new backup", || two.ask("show ospf neighbors").matches("Full/").count() == 1);
    let daemon = site.rbridge(1, "", &[(1, "priority = 9"), (4, PASSIVE)]);
    site.expect_path(4, 6, &[1, 3]);
    assert_ne!(state(&daemon), "dr");
    drop(three);
    eventually("promotion", || state(&daemon) != "dr-other" && neighbor(&daemon, 3).is_null());
    site.expect_path(4, 5, &[1, 2]);
}

#[test]
fn many_externals_cross_both_ways_over_equal_paths() {
    const COUNT: usize = 50_000;
    let mut site = Site::new(&[(1, &[1, 2]), (2, &[1, 2]), (4, &[1]), (5, &[2])]);
    let statics = (1..COUNT).map(|n| format!("route fd01:{n:x}::/48 blackhole;\n"));
    let statics = statics.collect::<String>() + "route fd00:5::/64 via \"l5\";";
    let ports = bird_port(1, "type ptp;") + &bird_port(2, "type ptp;");
    let bird = site.bird(2, &format!("area 0 {{ {ports} }};"), &statics);
    let settings = "routing.mirror = false\nospf.default_route = {}\nospf.redistribute = [\
        { from = \"connected\" }, \
        { from = \"static\", metric_type = 1, metric = 7, tag = 255, filter = [\"deny fd03::/16\"] }]";
    let daemon =
        site.rbridge(1, settings, &[(1, POINT_TO_POINT), (2, POINT_TO_POINT), (4, PASSIVE)]);
    site.expect_path(4, 5, &[1, 2]);
    eventually("every route", || daemon.show("fib")[0]["routes"] == COUNT);
    eventually("both paths", || {
        daemon.ask("route get fd01:99::1").unwrap().contains("l1; fe80::2 l2")
    });

    daemon.ask("route add fd03::/16 blackhole").unwrap();
    daemon.ask("route add fd02::/16 blackhole").unwrap();
    eventually("the static route", || bird.route("fd02::/16").contains("E1 (150/17) [ff]"));
    assert!(bird.route("::/0").contains("E2") && !bird.route("fd03::/16").contains("OSPF"));
    daemon.ask("route del fd02::/16").unwrap();
    eventually("its withdrawal", || !bird.route("fd02::/16").contains("OSPF"));
    bird.ask("disable outside");
    eventually("the externals to go", || daemon.show("fib")[0]["routes"] == 1);
}

#[test]
fn a_border_router_serves_birds_stub_area_and_nssa() {
    let links: [(u8, &[u8]); 6] =
        [(1, &[1, 2]), (2, &[1, 3]), (3, &[1, 4]), (5, &[2]), (6, &[3]), (7, &[4])];
    let mut site = Site::new(&links);
    let area = |head: &str, link, more: &str| {
        format!("area {head} {} {more} }};", bird_port(link, "type ptp;"))
    };
    let backbone = site.bird(2, &area("0 {", 1, ""), "route fd00:5::/64 via \"l5\";");
    let stub = site.bird(3, &area("1 { stub;", 2, &bird_port(6, "stub;")), "");
    let nssa = site.bird(4, &area("2 { nssa;", 3, ""), "route fd00:7::/64 via \"l7\";");
    let settings = "ospf.area = [{ id = 1, type = \"stub\", ranges = [\"fd00:6::/48\"] }, \
        { id = 2, type = \"nssa\" }]";
    let keys = [0, 1, 2].map(|area| format!("area = {area}, {POINT_TO_POINT}"));
    let daemon = site.rbridge(1, settings, &[(1, &keys[0]), (2, &keys[1]), (3, &keys[2])]);
    site.expect_path(6, 5, &[3, 1, 2]);
    site.expect_path(7, 5, &[4, 1, 2]);
    assert!(backbone.route("fd00:6::/48").contains("IA"));
    assert!(!backbone.route("fd00:6::/64").contains("OSPF"));
    assert!([stub, nssa].iter().all(|it| !it.route("fd00:5::/64").contains("OSPF")));
    assert_eq!(route(&daemon, "fd00:6::/48")["type"], "range");
    assert!(daemon.ask("show ospf database").unwrap().contains("nssa"));
}

#[test]
fn bird_translates_routes_from_inside_an_nssa() {
    let mut site = Site::new(&[(1, &[1, 2]), (2, &[2, 3]), (4, &[1]), (5, &[3])]);
    let (inner, outer) = (bird_port(1, "type ptp;"), bird_port(2, "type ptp;"));
    let areas = format!("area 1 {{ nssa; summary; default nssa; {inner} }}; area 0 {{ {outer} }};");
    let _border = site.bird(2, &areas, "");
    let far = site.bird(3, &format!("area 0 {{ {outer} {} }};", bird_port(5, "stub;")), "");
    let settings = "ospf.area = [{ id = 1, type = \"nssa\" }]\n\
        ospf.redistribute = [{ from = \"connected\" }]\n"
        .to_owned()
        + &routed_port("l4", "");
    let _daemon = site.rbridge(1, &settings, &[(1, &format!("area = 1, {POINT_TO_POINT}"))]);
    site.expect_path(4, 5, &[1, 2, 3]);
    assert!(far.route("fd00:4::/64").contains("E2"));
}

#[test]
fn a_virtual_link_to_bird_joins_a_far_area_to_the_backbone() {
    let mut site = Site::new(&[(1, &[1, 2]), (2, &[2, 3]), (4, &[1]), (5, &[3])]);
    let (near, far) = (bird_port(1, "type ptp;"), bird_port(2, "type ptp;"));
    let _middle = site.bird(2, &format!("area 1 {{ {near} {far} }};"), "");
    let areas = format!(
        "area 0 {{ {} }}; area 1 {{ {far} virtual link 0.0.0.1 {{ {BIRD_TIMERS} }}; }};",
        bird_port(5, "stub;")
    );
    let _end = site.bird(3, &areas, "");
    let settings = &virtual_link_to(3);
    let transit = format!("area = 1, {POINT_TO_POINT}");
    let daemon = site.rbridge(1, settings, &[(1, &transit), (4, "area = 2, passive = true")]);
    site.expect_path(4, 5, &[1, 2, 3]);
    assert_eq!(neighbor(&daemon, 3)["state"], "full");
}

#[test]
fn bird_is_adjacent_only_with_the_same_key_and_mtu() {
    let (short, long) = ("a-secret-of-some-length", "0123456789abcdef".repeat(4));
    let cases = [
        (1, "256", short, short),
        (2, "384", short, short),
        (3, "512", short, short),
        (4, "256", &long, &long),
        (5, "256", short, "not-the-same-secret"),
        (6, "256", short, short),
        (7, "512", &long, &long),
    ];
    let mut site = Site::new(&cases.map(|(link, ..)| (link, &[1, 2][..])));
    site.router(1).ip("link set l6 mtu 1400").unwrap();
    let theirs = cases.map(|(link, bits, _, key)| {
        let password = format!("password \"{key}\" {{ id 7; algorithm hmac sha{bits}; }};");
        let options = format!("{BIRD_TIMERS} type ptp; authentication cryptographic; {password}");
        format!("interface \"l{link}\" instance {link} {{ {options} }};")
    });
    let _bird = site.bird(2, &format!("area 0 {{ {} }};", theirs.concat()), "");
    let ours = cases.map(|(link, bits, key, _)| {
        std::fs::write(site.net.file(&format!("key{link}")), key).unwrap();
        let key =
            format!("key_file = \"key{link}\", key_id = 7, key_algorithm = \"hmac-sha{bits}\"");
        (link, format!("{POINT_TO_POINT}, instance_id = {link}, {key}"))
    });
    let daemon = site.rbridge(1, "", &ours.each_ref().map(|(link, keys)| (*link, keys.as_str())));
    let on = |link: u8| daemon.row("ospf neighbors", "port", format!("l{link}"));
    eventually("the adjacencies", || (1..=4).all(|link| on(link)["state"] == "full"));
    eventually("the wrong key", || on(5)["note"] == "it authenticates with another key");
    eventually("the disputed key", || on(7)["note"].to_string().contains("at most 62 bytes"));
    eventually("the wrong MTU", || on(6)["note"] == "its MTU is 1500, and ours is 1400");
    assert_eq!(
        (on(5)["state"].take(), on(6)["state"].take()),
        ("rejected".into(), "exstart".into())
    );
    let log = daemon.process.log();
    assert!(log.contains("its MTU is 1500") && !log.contains(short), "{log}");
}

#[test]
fn routes_wait_for_room_in_the_rib_and_survive_a_new_link_local_address() {
    let mut site = Site::new(&[(1, &[1, 2]), (4, &[1]), (5, &[2])]);
    let areas = format!("area 0 {{ {} {} }};", bird_port(1, "type ptp;"), bird_port(5, "stub;"));
    let bird = site.bird(2, &areas, "route fd01::/16 blackhole;");
    let settings =
        "routing.max_routes = 2\nroute = [{ prefix = \"fd02::/16\", type = \"blackhole\" }]";
    let daemon = site.rbridge(1, settings, &[(1, POINT_TO_POINT), (4, PASSIVE)]);
    eventually("the warning", || daemon.process.log().contains("raise routing.max_routes"));
    daemon.ask("route del fd02::/16").unwrap();
    eventually("both routes", || daemon.show("fib")[0]["routes"] == 2);

    site.router(1).ip("address del fe80::1/64 dev l1").unwrap();
    site.router(1).ip("address add fe80::11/64 dev l1").unwrap();
    eventually("the new next hop", || bird.route("fd00:4::/64").contains("fe80::11"));
    site.expect_path(4, 5, &[1, 2]);
}
