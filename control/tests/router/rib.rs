//! Choosing routes, resolving next hops, and redistribution.

use fib::Adjacency::{Blackhole, Local, Neighbor, OnLink, Unreachable, Unresolved};
use ipnet::Ipv6Net;
use rbridge_control::router::*;

use crate::rig::*;

fn recursive(gateway: &str) -> Target {
    Target::Paths(vec![Path::Recursive(ip(gateway))])
}

fn many(range: std::ops::Range<u16>) -> Vec<Ipv6Net> {
    range.map(|number| net(&format!("fd01:{number:x}::/32"))).collect()
}

#[test]
fn the_hosts_addresses_give_local_and_connected_routes() {
    let mut rig = Rig::new();
    let loopback = Address { port: None, ..own(A, "fd00:c::1/64") };
    rig.act(|it, now| it.set_addresses(now, vec![own(A, "fd00:a::1/64"), loopback]));
    let found = ["fd00:a::1", "fd00:a::", "fd00:a::2", "fd00:b::2", "fd00:c::1", "fd00:c::2"]
        .map(|it| rig.lookup(it)[0]);
    assert_eq!(found, [Local, Local, OnLink(A), Unreachable, Local, Unreachable]);
    rig.set_up(A, false);
    assert_eq!(
        (rig.lookup("fd00:a::1"), rig.lookup("fd00:a::2")),
        (vec![Local], vec![Unreachable])
    );
}

#[test]
fn the_lowest_preference_that_is_usable_wins() {
    let mut rig = Rig::new();
    rig.add(Source::Static, "::/0", Target::Blackhole);
    rig.add(Source::Ripng, "fd01::/16", via(A, "fe80::2"));
    rig.add(Source::Ospf, "fd01::/16", via(B, "fe80::2"));
    assert_eq!(rig.lookup("fd01::1"), [Unresolved(B)]);
    rig.set_up(B, false);
    assert_eq!(rig.lookup("fd01::1"), [Unresolved(A)]);
    rig.remove(Source::Ripng, "fd01::/16");
    assert_eq!(rig.lookup("fd01::1"), [Blackhole]);
    rig.set_up(B, true);
    assert_eq!(rig.lookup("fd01::1"), [Unresolved(B)]);
    rig.add(Source::Static, "fd01::/16", Target::Unreachable);
    assert_eq!(rig.lookup("fd01::1"), [Unreachable]);
}

#[test]
fn routes_share_a_group_and_a_repair_leaves_the_trie_alone() {
    let mut rig = Rig::new();
    let both =
        Target::Paths(vec![Path::Gateway(A, ip("fe80::2")), Path::Gateway(B, ip("fe80::2"))]);
    let groups = rig.router().usage().groups;
    rig.set_static(&many(0..500), both).unwrap();
    assert_eq!((rig.router().usage().groups, rig.lookup("fd01:7::").len()), (groups + 1, 2));

    let route = |rig: &mut Rig| {
        fib::RouteReader::new(rig.router().writer().fib()).lookup(&ip("fd01:7::").octets())
    };
    let before = route(&mut rig);
    rig.set_up(A, false);
    assert_eq!((rig.lookup("fd01:7::"), route(&mut rig)), (vec![Unresolved(B)], before));
    rig.act(|it, now| it.remove_routes(now, &many(0..500), Source::Static));
    assert_eq!((rig.router().usage().routes, rig.router().neighbors()), (0, vec![]));
}

#[test]
fn a_recursive_next_hop_follows_the_route_to_it() {
    let mut rig = Rig::new();
    rig.add(Source::Static, "::/0", via(A, "fe80::9"));
    rig.add(Source::Static, "fd01::/16", recursive("fd02::1"));
    assert_eq!(rig.router().route_to(ip("fd01::1")).unwrap().prefix, net("::/0"));

    rig.add(Source::Static, "fd02::/16", recursive("fd00:b::2"));
    rig.answer(B, "fd00:b::2", mac(2));
    assert_eq!(rig.lookup("fd01::1"), [Neighbor(B, mac(2))]);
    rig.add(Source::Ospf, "fd02::/64", Target::Blackhole);
    assert_eq!(rig.lookup("fd01::1"), [Unresolved(A)]);
    rig.remove(Source::Ospf, "fd02::/64");
    rig.set_up(B, false);
    assert_eq!(rig.lookup("fd01::1"), [Unresolved(A)]);
}

#[test]
fn routes_that_lean_only_on_themselves_are_unusable() {
    let mut rig = Rig::new();
    rig.add(Source::Static, "fd01::/16", recursive("fd01::1"));
    rig.add(Source::Static, "fd02::/16", recursive("fd03::1"));
    rig.add(Source::Static, "fd03::/16", recursive("fd02::1"));
    assert!(rig.router().routes().iter().all(|it| it.active == (it.source == Source::Connected)));
    rig.add(Source::Static, "fd00::/8", via(A, "fe80::2"));
    assert!(rig.router().routes().iter().all(|it| it.active));
}

#[test]
fn recursion_goes_through_eight_routes_and_a_tangle_does_not_hang_it() {
    let mut rig = Rig::new();
    rig.add(Source::Static, "fd10::/16", via(A, "fe80::2"));
    for depth in 1..=9 {
        let target = recursive(&format!("fd1{}::1", depth - 1));
        rig.add(Source::Static, &format!("fd1{depth}::/16"), target);
    }
    assert_eq!(
        (rig.lookup("fd18::"), rig.lookup("fd19::")),
        (vec![Unresolved(A)], vec![Unreachable])
    );
    for preference in 1..=40 {
        let route = Route {
            preference,
            ..Route::new(Source::Static, recursive(&format!("fd01::{preference}")))
        };
        rig.act(|it, now| it.add_paths(now, net("fd01::/16"), &route)).unwrap();
    }
    assert_eq!(rig.lookup("fd01::1"), [Unreachable]);
}

#[test]
fn beyond_the_limit_a_batch_is_refused_whole() {
    let mut rig = Rig::new();
    rig.set_static(&many(0..900), Target::Blackhole).unwrap();
    let before = rig.router().routes();
    let refused = rig.set_static(&many(800..1001), via(A, "fe80::2"));
    assert_eq!(refused, Err(Refusal::TooManyRoutes { wanted: 1001, limit: 1000 }));
    assert_eq!((rig.router().routes(), rig.router().neighbors()), (before, vec![]));
    assert_eq!(
        (rig.lookup("fd01:321::"), rig.lookup("fd01:390::")),
        (vec![Blackhole], vec![Unreachable])
    );

    assert_eq!(rig.set_static(&many(800..1000), Target::Unreachable), Ok(100));
    rig.act(|it, now| it.set_addresses(now, vec![own(A, "fd00:d::1/64")]));
    assert_eq!(rig.lookup("fd00:d::1"), [Local]);
}

#[test]
fn a_subscriber_gets_the_routes_in_use_from_its_sources_that_pass_its_filter() {
    let mut rig = Rig::new();
    rig.add(Source::Static, "fd01::/16", recursive("fd00:a::2"));
    rig.add(Source::Static, "fd02::/16", via(A, "fe80::2"));
    rig.add(Source::Ospf, "fd03::/16", via(A, "fe80::2"));
    let private = Route { private: true, ..Route::new(Source::Static, Target::Blackhole) };
    rig.act(|it, now| it.add_paths(now, net("fd04::/16"), &private)).unwrap();
    let filter =
        Filter(vec!["deny fd02::/16".parse().unwrap(), "deny fd00:b::/64".parse().unwrap()]);
    let sources = vec![Source::Connected, Source::Static];
    let id = rig.router().subscribe(Export { sources, filter, ..Export::default() });
    let changes = |rig: &mut Rig| -> Vec<_> {
        let exported = rig.router().take_exported(id).into_iter();
        exported.map(|(prefix, route)| (prefix.to_string(), route.map(|it| it.target))).collect()
    };
    let on_link = Target::Paths(vec![Path::OnLink(A)]);
    assert_eq!(
        changes(&mut rig),
        [("fd00:a::/64".into(), Some(on_link)), ("fd01::/16".into(), Some(via(A, "fd00:a::2")))]
    );
    assert_eq!(changes(&mut rig), []);

    rig.add(Source::Ripng, "fd00:a::2/128", via(B, "fe80::3"));
    assert_eq!(changes(&mut rig), [("fd01::/16".into(), Some(via(B, "fe80::3")))]);
    rig.add(Source::Ospf, "fd01::/16", Target::Blackhole);
    rig.remove(Source::Static, "fd01::/16");
    assert_eq!(changes(&mut rig), [("fd01::/16".into(), None)]);
}

#[test]
fn after_any_changes_the_fib_agrees_with_the_rib() {
    let mut rig = Rig::new();
    let mut random = fastrand::Rng::with_seed(1);
    let prefixes = [
        "::/0",
        "fd00::/8",
        "fd01::/16",
        "fd01::/17",
        "fd01::/48",
        "fd01::1/128",
        "fd02::/16",
        "fd00:a::/64",
    ];
    let targets = [
        via(A, "fe80::2"),
        via(B, "fe80::2"),
        recursive("fd01::1"),
        recursive("fd02::1"),
        recursive("fd00:a::2"),
        Target::Blackhole,
    ];
    for _ in 0..3000 {
        let prefix = net(prefixes[random.usize(..8)]);
        let source = [Source::Static, Source::Ospf][random.usize(..2)];
        match random.u8(..5) {
            0 => rig.set_up([A, B][random.usize(..2)], random.bool()),
            1 | 2 => drop(rig.act(|it, now| it.remove_routes(now, &[prefix], source))),
            _ => {
                let route = Route::new(source, targets[random.usize(..6)].clone());
                rig.act(|it, now| it.set_routes(now, &[prefix], &route)).unwrap();
            }
        }
        for address in [
            "fd01::1",
            "fd01::2",
            "fd01:1::",
            "fd01:8000::",
            "fd02::",
            "fd00:a::2",
            "fd77::",
            "2001:db8::",
        ] {
            let expected = match rig.router().route_to(ip(address)).map(|route| route.target) {
                None => Unreachable,
                Some(Target::Blackhole) => Blackhole,
                Some(target) => match target.paths() {
                    [Path::Gateway(port, _)] => Unresolved(*port),
                    [Path::OnLink(port)] => OnLink(*port),
                    other => panic!("{other:?}"),
                },
            };
            assert_eq!(rig.lookup(address), [expected], "{address}");
        }
    }
}
