//! OSPFv3 against BIRD and FRR, with real traffic.

mod config;
mod election;
mod paths;
mod peer;
mod site;

use lab::Signal;

use crate::support::*;
use config::{Config, Port, lan, passive, virtual_link_to, wire};
use peer::{Peer, Vendor, with_each_peer};
use site::*;

fn bird_route(bird: &Peer, prefix: &str) -> String {
    bird.ask(&format!("show route {prefix} all"))
}

#[test]
fn the_af_xdp_engine_routes_and_a_clean_stop_leaves_nothing_behind() {
    with_each_peer(|vendor| {
        let mut site = Site::new(vendor, &[(1, &[RUT, TR1]), (4, &[RUT]), (5, &[TR1])]);
        site.net.engine = "af-xdp";
        let mut daemon = site.rbridge("", &[lan(1), passive(4)]);
        let mut port = lan(1);
        port.priority = 0;
        let peer = site.peer(TR1, [port, passive(5)]);
        site.expect_path(4, 5, &[RUT, TR1]);
        site.router(TR1).ip("address add fd00:77::9/64 dev l1 nodad").unwrap();
        eventually("the new prefix", || !route(&daemon, "fd00:77::/64").is_null());

        assert!(daemon.stop(Signal::SIGTERM));
        eventually("the route to go", || !peer.has_route("fd00:4::/64"));
        eventually("the LSAs to go", || {
            peer.database().iter().all(|(_, [_, router, _])| router != "0.0.0.4")
        });
    });
}

#[test]
fn many_externals_cross_both_ways_over_equal_paths() {
    const COUNT: usize = 50_000;
    let mut site =
        Site::new(Vendor::Bird, &[(1, &[RUT, TR2]), (2, &[RUT, TR2]), (4, &[RUT]), (5, &[TR2])]);
    let bird = site.peer(
        TR2,
        Config { blackholes: COUNT - 1, ..Config::with_external([wire(1), wire(2)], 5) },
    );
    let settings = "routing.mirror = false\nospf.default_route = {}\nospf.redistribute = [\
        { from = \"connected\" }, \
        { from = \"static\", metric_type = 1, metric = 7, tag = 255, filter = [\"deny fd03::/16\"] }]";
    let daemon = site.rbridge(settings, &[wire(1), wire(2), passive(4)]);
    site.expect_path(4, 5, &[RUT, TR2]);
    eventually("every route", || daemon.show("fib")[0]["routes"] == COUNT);
    eventually("both paths", || {
        daemon.ask("route get fd01:99::1").unwrap().contains("l1; fe80::2 l2")
    });

    daemon.ask("route add fd03::/16 blackhole").unwrap();
    daemon.ask("route add fd02::/16 blackhole").unwrap();
    eventually("the static route", || bird_route(&bird, "fd02::/16").contains("E1 (150/17) [ff]"));
    assert!(bird_route(&bird, "::/0").contains("E2") && !bird.has_route("fd03::/16"));
    daemon.ask("route del fd02::/16").unwrap();
    eventually("its withdrawal", || !bird.has_route("fd02::/16"));
    bird.ask("disable outside");
    eventually("the externals to go", || daemon.show("fib")[0]["routes"] == 1);
}

#[test]
fn a_border_router_serves_a_stub_area_and_an_nssa() {
    with_each_peer(|vendor| {
        let transit: [(u8, &[u8]); 3] = [(1, &[RUT, TR1]), (2, &[RUT, TR2]), (3, &[RUT, TR3])];
        let lans: [(u8, &[u8]); 3] = [(5, &[TR1]), (6, &[TR2]), (7, &[TR3])];
        let mut site = Site::new(vendor, &[transit, lans].concat());
        let settings = "ospf.area = [{ id = 1, type = \"stub\", ranges = [\"fd00:6::/48\"] }, \
            { id = 2, type = \"nssa\" }]";
        let daemon = site.rbridge(settings, &[wire(1), wire(2).area(1), wire(3).area(2)]);
        let backbone = site.peer(TR1, Config::with_external([wire(1)], 5));
        let stub = site
            .peer(TR2, Config { stub: Some(1), ..[wire(2).area(1), passive(6).area(1)].into() });
        let nssa =
            site.peer(TR3, Config { nssa: Some(2), ..Config::with_external([wire(3).area(2)], 7) });
        site.expect_path(6, 5, &[TR2, RUT, TR1]);
        site.expect_path(7, 5, &[TR3, RUT, TR1]);
        assert!(backbone.has_route("fd00:6::/48") && !backbone.has_route("fd00:6::/64"));
        assert!(!stub.has_route("fd00:5::/64") && !nssa.has_route("fd00:5::/64"));
        assert_eq!(route(&daemon, "fd00:6::/48")["type"], "range");
        assert!(daemon.ask("show ospf database").unwrap().contains("nssa"));
    });
}

#[test]
fn a_peer_translates_routes_from_inside_an_nssa() {
    with_each_peer(|vendor| {
        let mut site =
            Site::new(vendor, &[(1, &[RUT, TR1]), (2, &[TR1, TR2]), (4, &[RUT]), (5, &[TR2])]);
        let settings = "ospf.area = [{ id = 1, type = \"nssa\" }]\n\
            ospf.redistribute = [{ from = \"connected\" }]\n"
            .to_owned()
            + &routed_port("l4", "");
        let _daemon = site.rbridge(&settings, &[wire(1).area(1)]);
        let _border = site.peer(TR1, Config { nssa: Some(1), ..[wire(1).area(1), wire(2)].into() });
        // TR2 is always BIRD: FRR 8.4 drops a route whose forwarding address has no route yet.
        let config = [wire(2), passive(5)].into();
        let _far = Peer::start(Vendor::Bird, &site.net.lab, site.router(TR2), TR2, config);
        site.expect_path(4, 5, &[RUT, TR1, TR2]);
    });
}

#[test]
fn a_virtual_link_to_bird_joins_a_far_area_to_the_backbone() {
    let mut site =
        Site::new(Vendor::Bird, &[(1, &[RUT, TR1]), (2, &[TR1, TR2]), (4, &[RUT]), (5, &[TR2])]);
    let daemon = site.rbridge(&virtual_link_to(TR2), &[wire(1).area(1), passive(4).area(2)]);
    let _middle = site.peer(TR1, [wire(1).area(1), wire(2).area(1)]);
    let _end =
        site.peer(TR2, Config { virtual_link: Some(RUT), ..[wire(2).area(1), passive(5)].into() });
    site.expect_path(4, 5, &[RUT, TR1, TR2]);
    assert_eq!(neighbor(&daemon, TR2)["state"], "full");
}

fn keyed(link: u8, bits: u16, secret: &str) -> Port {
    let mut port = wire(link);
    (port.instance, port.key) = (link, Some((bits, secret.into())));
    port
}

#[test]
fn bird_is_adjacent_only_with_the_same_key() {
    let (short, long) = ("a-secret-of-some-length", &*"0123456789abcdef".repeat(4));
    let cases = [(256, short), (384, short), (512, short), (256, long), (256, short), (512, long)];
    let ours = Vec::from_iter((1..).zip(cases).map(|(link, (bits, key))| keyed(link, bits, key)));
    let mut theirs = Config { ports: ours.clone(), ..Config::default() };
    theirs.ports[4] = keyed(5, 256, "not-the-same-secret");
    let mut site =
        Site::new(Vendor::Bird, &Vec::from_iter((1..=6).map(|it| (it, &[RUT, TR1][..]))));
    let daemon = site.rbridge("", &ours);
    let _bird = site.peer(TR1, theirs);
    let on = |link: u8| daemon.row("ospf neighbors", "port", format!("l{link}"));
    eventually("the adjacencies", || (1..=4).all(|link| on(link)["state"] == "full"));
    eventually("the wrong key", || on(5)["note"] == "it authenticates with another key");
    eventually("the disputed key", || on(6)["note"].to_string().contains("at most 62 bytes"));
    assert!(on(5)["state"] == "rejected" && !daemon.logged(short));
}

#[test]
fn frr_8_is_adjacent_only_with_its_byte_order() {
    let ends = &[RUT, TR1];
    let mut site =
        Site::new(Vendor::Frr, &[(1, ends), (2, ends), (3, ends), (4, &[RUT]), (5, &[TR1])]);
    let mut ports = vec![
        keyed(1, 256, "a-secret"),
        keyed(2, 256, "a-secret-of-some-length"),
        keyed(3, 256, "a-secret"),
    ];
    ports[..2].iter_mut().for_each(|it| it.key_as_frr_8 = true);
    let daemon = site.rbridge("", &[&ports[..], &[passive(4)]].concat());
    ports.push(passive(5));
    let frr = site.peer(TR1, Config { ports, ..Config::default() });
    if !frr.ask("show version").contains("FRRouting 8.4") {
        lab::skip("a test that needs FRR 8.4");
        return;
    }
    let on = |port: &str| daemon.row("ospf neighbors", "port", port);
    eventually("the adjacencies", || ["l1", "l2"].iter().all(|it| on(it)["state"] == "full"));
    site.expect_path(4, 5, &[RUT, TR1]);
    eventually("the note", || on("l3")["note"].to_string().contains("change key_as_frr_8"));
}

#[test]
fn an_mtu_mismatch_is_named_until_it_is_mended() {
    with_each_peer(|vendor| {
        let mut site = Site::new(vendor, &[(1, &[RUT, TR1]), (2, &[RUT, TR1])]);
        site.router(RUT).ip("link set l1 mtu 1400").unwrap();
        site.router(TR1).ip("link set l2 mtu 1400").unwrap();
        let daemon = site.rbridge("", &[wire(1), wire(2)]);
        let _peer = site.peer(TR1, [wire(1), wire(2)]);
        let on = |port: &str| daemon.row("ospf neighbors", "port", port);
        for (port, theirs, ours) in [("l1", 1500, 1400), ("l2", 1400, 1500)] {
            let reason = format!("its MTU is {theirs}, and ours is {ours}");
            eventually("the note", || on(port)["note"] == *reason);
            assert!(on(port)["state"] != "full" && daemon.logged(&reason));
            site.router(RUT).ip(&format!("link set {port} mtu {theirs}")).unwrap();
        }
        eventually("both adjacencies", || ["l1", "l2"].iter().all(|it| on(it)["state"] == "full"));
    });
}

#[test]
fn routes_wait_for_room_in_the_rib_and_survive_a_new_link_local_address() {
    let mut site = Site::new(Vendor::Bird, &[(1, &[RUT, TR1]), (4, &[RUT]), (5, &[TR1])]);
    let settings =
        "routing.max_routes = 2\nroute = [{ prefix = \"fd02::/16\", type = \"blackhole\" }]";
    let daemon = site.rbridge(settings, &[wire(1), passive(4)]);
    let bird = site.peer(TR1, Config { blackholes: 1, ..[wire(1), passive(5)].into() });
    eventually("the warning", || daemon.logged("raise routing.max_routes"));
    daemon.ask("route del fd02::/16").unwrap();
    eventually("both routes", || daemon.show("fib")[0]["routes"] == 2);

    site.router(RUT).ip("address del fe80::4/64 dev l1").unwrap();
    site.router(RUT).ip("address add fe80::11/64 dev l1").unwrap();
    eventually("the new next hop", || bird.route("fd00:4::/64").contains("fe80::11"));
    site.expect_path(4, 5, &[RUT, TR1]);
}

#[test]
fn a_reload_changes_ports_and_redistribution_and_keeps_the_adjacency() {
    let links: [(u8, &[u8]); 4] = [(1, &[RUT, TR1]), (2, &[RUT, TR2]), (5, &[TR1]), (6, &[TR2])];
    let mut site = Site::new(Vendor::Bird, &links);
    let statics = |terms: &str| {
        let routes = "route = [{ prefix = \"fd02::/16\", type = \"blackhole\" }]";
        format!("{routes}\nospf.redistribute = [{{ from = \"static\", {terms} }}]\n")
    };
    let daemon = site.rbridge(&statics("metric = 7"), &[wire(1)]);
    let one = site.peer(TR1, Config::with_external([wire(1)], 5));
    let two = site.peer(TR2, [wire(2), passive(6)]);
    eventually("the tagged route", || route(&daemon, "fd00:5::/64")["tag"] == 5);
    eventually("the static route", || bird_route(&one, "fd02::/16").contains("E2 (150/10/7)"));

    let settings = statics("metric = 8, tag = 255") + "ospf.default_route = {}";
    site.reload(&daemon, &settings, &[wire(2), wire(1).cost(30)]);
    site.expect_path(6, 5, &[TR2, RUT, TR1]);
    eventually("the new terms", || bird_route(&one, "fd02::/16").contains("E2 (150/10/8) [ff]"));
    eventually("the new cost", || route(&daemon, "fd00:5::/64")["cost"] == 30);
    eventually("the default route", || one.has_route("::/0"));

    site.reload(&daemon, &statics("except_tags = [0]"), &[wire(1)]);
    eventually("the withdrawals", || {
        ["fd02::/16", "::/0", "fd00:6::/64"].iter().all(|it| !one.has_route(it))
            && !two.is_full_with(RUT)
    });
    let log = daemon.process.log();
    assert_eq!(log.matches("0.0.0.9 is adjacent").count(), 1, "{log}");
}
