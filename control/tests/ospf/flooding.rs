//! The life of an LSA.

use ipnet::Ipv6Net;
use wire::ospf::*;

use crate::net::*;

#[test]
fn a_restart_supersedes_or_flushes_what_the_last_run_said() {
    let mut net = row();
    net.redistribute(2, prefix(40), Some(type_2(1)));
    net.redistribute(2, prefix(41), Some(type_2(1)));
    net.change_link(2, 1, |link| link.addresses.push("fd00:50::2/64".parse().unwrap()));
    net.run(secs(20));
    net.kill(2);
    net.redistribute(2, prefix(40), None);
    net.change_link(2, 1, |link| link.addresses[1] = "fd00:51::2/64".parse().unwrap());
    net.start(2);
    net.run(secs(90));
    net.assert_synchronized();
    assert_eq!((net.path(3, 40), net.path(3, 0x50)), (None, None));
    assert!([11, 41, 0x51].iter().all(|link| net.path(3, *link).is_some()));
    assert_eq!(net.lsas(1, LsaType::EXTERNAL).len(), 1);
}

#[test]
fn own_lsas_are_refreshed_and_a_dead_routers_age_out() {
    let mut net = row();
    net.kill(3);
    net.run(secs(2 * 3600));
    net.assert_synchronized();
    let all = net.ospf(1).database(net.now());
    assert!(all.iter().all(|it| it.header.key.router != id(3) && it.header.age < 1810));
    assert!(net.path(2, 11).is_some());
}

#[test]
fn sequence_numbers_wrap() {
    let mut net = row();
    let empty = Contents::Router(RouterLsa { flags: 0, options: 0x13, links: Vec::new() });
    net.inject(1, 1, 2, vec![lsa(LsaType::ROUTER, 3, 0, i32::MAX, &empty)]);
    net.run(secs(60));
    net.assert_synchronized();
    assert!(net.lsas(1, LsaType::ROUTER)[2].sequence < 0 && net.path(1, 13).is_some());
}

#[test]
fn a_clean_stop_leaves_nothing_behind() {
    let mut net = row();
    net.act(3, |ospf, now| ospf.stop(now));
    net.run(secs(1));
    assert!(net.ospf(3).has_stopped() && net.path(1, 13).is_none());
    net.act(3, |ospf, now| ospf.say_goodbye(now));
    net.run(secs(2));
    assert!(!net.is_full(2, 3));
    assert!(net.ospf(1).database(net.now()).iter().all(|it| it.header.key.router != id(3)));
}

#[test]
fn flushed_lsas_leave_though_a_neighbour_joins_meanwhile() {
    for seed in 0..10 {
        let mut net = row();
        net.random.seed(seed);
        (100..200).for_each(|link| net.redistribute(1, prefix(link), Some(type_2(1))));
        net.run(secs(20));
        net.loss = 0.25;
        net.start(3);
        (100..200).for_each(|link| net.redistribute(1, prefix(link), None));
        net.run(secs(60));
        net.loss = 0.0;
        net.run(secs(120));
        net.assert_synchronized();
        assert!(net.lsas(3, LsaType::EXTERNAL).is_empty());
    }
}

#[test]
fn unknown_types_are_flooded_by_their_u_bit() {
    let mut net = row();
    for (kind, kept, passed_on) in
        [(0x2055, 1, 0), (0x8055, 1, 0), (0xa055, 1, 1), (0xc055, 1, 1), (0xe055, 0, 0)]
    {
        let kind = LsaType(kind);
        net.inject(1, 1, 2, vec![lsa(kind, 77, 0, 1, &Contents::Unknown(vec![1, 2, 3, 4]))]);
        net.run(secs(1));
        assert_eq!((net.lsas(2, kind).len(), net.lsas(3, kind).len()), (kept, passed_on), "{kind}");
    }
}

#[test]
fn a_malformed_lsa_is_dropped_alone() {
    let mut net = row();
    let short = lsa(LsaType::EXTERNAL, 77, 0, 1, &Contents::Unknown(vec![0; 4]));
    let sound = lsa(LsaType(0xa055), 77, 0, 1, &Contents::Unknown(vec![0; 4]));
    net.inject(1, 1, 2, vec![short, sound]);
    assert_eq!(net.interface(2, 1).counters.malformed, 1);
    assert_eq!((net.lsas(2, LsaType::EXTERNAL).len(), net.lsas(2, LsaType(0xa055)).len()), (0, 1));
}

#[test]
fn a_routers_several_lsas_are_read_as_one() {
    let mut net = row();
    let router = |number, neighbor| {
        let kind = LinkKind::POINT_TO_POINT;
        let neighbor = id(neighbor);
        let links =
            vec![RouterLink { kind, metric: 1, interface: 9, neighbor_interface: 9, neighbor }];
        (number, Contents::Router(RouterLsa { flags: 0, options: 0x13, links }))
    };
    let owner = LsaKey { kind: LsaType::ROUTER, router: id(77), id: 0 };
    let prefixes = Contents::IntraAreaPrefix { owner, prefixes: vec![Prefix::new(prefix(77))] };
    let mut lsas = vec![lsa(LsaType::INTRA_AREA_PREFIX, 77, 0, 1, &prefixes)];
    for (from, (number, contents)) in [(1, router(5, 77)), (77, router(0, 78)), (77, router(1, 1))]
    {
        lsas.push(lsa(LsaType::ROUTER, from, number, 1, &contents));
    }
    net.inject(1, 1, 2, lsas);
    net.run(secs(1));
    assert_eq!(net.routes(3)[&prefix(77)].cost, 21);
}

#[test]
fn an_lsa_larger_than_the_mtu_and_host_routes_get_through() {
    let mut net = row();
    let hosts = (100..=250).map(|host| Ipv6Net::from(address(60, host)));
    net.change_link(1, 1, |link| link.addresses.extend(hosts));
    net.run(secs(10));
    assert!(net.lsas(3, LsaType::INTRA_AREA_PREFIX).iter().any(|it| it.len > 3000));
    assert_eq!(net.trace(3, address(60, 250)), Some(vec![(2, 2), (1, 1)]));
}

#[test]
fn a_prefix_added_on_any_router_of_a_lan_is_soon_advertised() {
    let mut net = Net::new(&[(1, 0, &[1, 2, 3]), (2, 0, &[3, 4])]);
    net.start_all();
    for router in 1..=3 {
        let added = Ipv6Net::new_assert(address(20 + router, router), 64);
        net.change_link(router, 1, |link| link.addresses.push(added));
        net.run(secs(6));
        assert!(net.path(4, 20 + router).is_some());
    }
}

#[test]
fn many_externals_are_flooded_and_then_loaded_by_a_newcomer() {
    let mut net = row();
    net.kill(3);
    for number in 0..50_000 {
        let prefix = Ipv6Net::new_assert([0xfd01, number, 0, 0, 0, 0, 0, 0].into(), 48);
        net.redistribute(1, prefix, Some(type_2(1)));
    }
    net.run(secs(5));
    net.start(3);
    net.run(secs(90));
    assert_eq!(net.routes(3).len(), 50_002);
}
