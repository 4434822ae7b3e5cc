//! Routes between areas, and from outside.

use ipnet::Ipv6Net;
use rbridge_control::ospf::*;
use rbridge_control::router::Path;
use wire::ospf::LsaType;

use crate::net::*;

/// Router 1 is in the backbone and 4 in area 1, with the border routers 2 and 3 between.
fn two_areas(area: &Area) -> Net {
    let mut net = Net::new(&[(1, 0, &[1, 2, 3]), (2, 1, &[2, 3, 4]), (11, 0, &[1]), (14, 1, &[4])]);
    net.set_area(1, area);
    net.redistribute(1, prefix(21), Some(type_2(5)));
    net.redistribute(4, prefix(24), Some(type_1(5)));
    net.start_all();
    net.assert_synchronized();
    net
}

fn prefixes(net: &Net, router: u8) -> Vec<Ipv6Net> {
    net.routes(router).keys().copied().collect()
}

#[test]
fn both_border_routers_carry_routes_of_every_kind() {
    let net = two_areas(&Area::DEFAULT);
    let route = |router: u8, link| {
        let it = &net.routes(router)[&prefix(link)];
        (it.kind, it.cost, it.paths.len())
    };
    assert_eq!(route(1, 14), (RouteKind::InterArea, 30, 2));
    assert_eq!(route(1, 24), (RouteKind::External1, 25, 2));
    assert_eq!(route(4, 21), (RouteKind::External2, 20, 2));
}

#[test]
fn a_range_stands_for_its_prefixes_and_a_hidden_one_for_nothing() {
    let range: Ipv6Net = "fd00:c::/30".parse().unwrap();
    let ranges = vec![
        Range { prefix: range, advertise: true },
        Range { prefix: prefix(2), advertise: false },
    ];
    let mut net = two_areas(&Area { ranges, ..Area::DEFAULT });
    assert_eq!(prefixes(&net, 1), [range, prefix(24)]);
    assert_eq!(net.routes(2)[&range].kind, RouteKind::Range);
    assert!(net.path(1, 14).is_some() && net.path(1, 15).is_none());
    net.unplug(4, 14);
    net.run(secs(10));
    assert_eq!(prefixes(&net, 1), [prefix(24)]);
}

#[test]
fn a_stub_area_has_a_default_route_and_no_externals() {
    let stub = Area { kind: AreaKind::Stub, ..Area::DEFAULT };
    let net = two_areas(&stub);
    assert_eq!(prefixes(&net, 4), [Ipv6Net::default(), prefix(1), prefix(11)]);
    assert!(net.lsas(4, LsaType::EXTERNAL).is_empty() && net.path(4, 21).is_some());
    assert_eq!(net.path(1, 24), None);
    assert_eq!(prefixes(&two_areas(&Area { summaries: false, ..stub }), 4), [Ipv6Net::default()]);
}

#[test]
fn one_border_router_translates_an_nssas_routes_and_the_other_takes_over() {
    for summaries in [true, false] {
        let mut net = two_areas(&Area { kind: AreaKind::Nssa, summaries, ..Area::DEFAULT });
        let origins = |net: &Net| {
            Vec::from_iter(net.lsas(1, LsaType::EXTERNAL).iter().map(|it| it.key.router.0))
        };
        assert_eq!(origins(&net), [1, 3]);
        assert!(net.lsas(4, LsaType::EXTERNAL).is_empty());
        assert!(net.path(1, 24).is_some() && net.path(4, 21).is_some());
        net.kill(3);
        net.run(secs(60));
        assert_eq!(net.path(1, 24), Some(vec![(1, 2), (2, 4)]));
    }
}

#[test]
fn an_external_route_follows_its_forwarding_address() {
    let mut net = Net::new(&[(1, 0, &[1, 2, 3]), (2, 1, &[2, 3])]);
    let gateway = address(2, 99);
    net.redistribute(2, prefix(20), Some(Redistributed { via: Some(gateway), ..type_2(1) }));
    net.settings(2, 2).cost = 50;
    net.start_all();
    assert_eq!(*net.routes(3)[&prefix(20)].paths, [Path::Gateway(port(2), gateway)]);
    assert_eq!(*net.routes(1)[&prefix(20)].paths, [Path::Gateway(port(1), link_local(3))]);

    let ranges = vec![Range { prefix: prefix(2), advertise: false }];
    net.set_area(1, &Area { ranges, ..Area::DEFAULT });
    net.start(3);
    net.run(secs(90));
    assert_eq!(net.path(1, 20), Some(vec![(1, 2)]));
    net.start(2);
    net.run(secs(90));
    assert_eq!(net.path(1, 20), None);
    net.set_area(1, &Area::DEFAULT);
    net.start(3);
    net.run(secs(90));
    assert!(net.routes(1).contains_key(&prefix(20)));
}

#[test]
fn a_virtual_link_lasts_only_while_both_ends_are_border_routers() {
    let mut net = Net::new(&[(11, 0, &[1]), (1, 1, &[1, 2]), (2, 1, &[2, 3]), (3, 2, &[3, 4])]);
    net.virtual_link(1, 1, 3);
    net.start_all();
    net.assert_synchronized();
    assert_eq!(net.path(4, 11), Some(vec![(3, 3), (2, 2), (1, 1)]));
    assert_eq!(
        (net.path(1, 3), net.interface(1, "virtual").cost),
        (Some(vec![(1, 2), (2, 3)]), 20)
    );
    net.unplug(3, 3);
    net.run(secs(10));
    assert!([1, 3].iter().all(|it| net.interface(*it, "virtual").state == InterfaceState::Down));
    assert_eq!(net.interface(3, "virtual").note, Some("this router is not an area border router"));
}

#[test]
fn two_sources_of_a_default_route_ignore_each_other() {
    let mut net = Net::new(&[(1, 0, &[1, 2, 3])]);
    [1, 2].into_iter().for_each(|it| net.redistribute(it, Ipv6Net::default(), Some(type_2(1))));
    net.start_all();
    assert!(prefixes(&net, 1).is_empty() && prefixes(&net, 2).is_empty());
    assert_eq!(net.routes(3)[&Ipv6Net::default()].paths.len(), 2);
}

#[test]
fn a_border_router_that_gives_an_nssa_only_a_default_route_takes_none_from_it() {
    for summaries in [true, false] {
        let mut net = Net::new(&[(11, 0, &[1]), (1, 1, &[1, 2]), (2, 1, &[2, 3])]);
        net.set_area(1, &Area { kind: AreaKind::Nssa, summaries, ..Area::DEFAULT });
        net.redistribute(3, Ipv6Net::default(), Some(type_1(1)));
        net.start_all();
        assert_eq!(net.routes(1).contains_key(&Ipv6Net::default()), summaries);
    }
}

#[test]
fn a_border_routers_default_route_never_leaves_an_nssa() {
    let mut net = Net::new(&[(11, 2, &[1]), (1, 1, &[1, 2]), (2, 0, &[2, 3])]);
    net.set_area(1, &Area { kind: AreaKind::Nssa, ..Area::DEFAULT });
    net.set_area(2, &Area { kind: AreaKind::Stub, ..Area::DEFAULT });
    net.redistribute(1, Ipv6Net::default(), Some(type_1(1)));
    net.redistribute(1, prefix(20), Some(type_1(1)));
    net.start_all();
    assert_eq!(prefixes(&net, 3), [prefix(1), prefix(20)]);
}

#[test]
fn an_external_route_follows_its_best_lsa_and_yields_to_an_internal_one() {
    let mut net = row();
    let mut after = |change: &dyn Fn(&mut Net)| {
        change(&mut net);
        net.run(secs(10));
        net.routes(2).get(&prefix(20)).map(|it| (it.kind, it.tag, it.paths.len()))
    };
    let offer = |router, metric: Option<u32>| {
        let route = metric.map(|metric| Redistributed { tag: Some(metric), ..type_2(metric) });
        move |net: &mut Net| net.redistribute(router, prefix(20), route)
    };
    let external = |tag, paths| Some((RouteKind::External2, tag, paths));
    assert_eq!(after(&offer(1, Some(7))), external(7, 1));
    assert_eq!(after(&offer(3, Some(7))), external(7, 2));
    assert_eq!(after(&offer(3, Some(5))), external(5, 1));
    let added = |net: &mut Net| net.change_link(1, 11, |it| it.addresses.push(prefix(20)));
    assert_eq!(after(&added), Some((RouteKind::IntraArea, 0, 1)));
    assert_eq!(after(&offer(3, None)), Some((RouteKind::IntraArea, 0, 1)));
    assert_eq!(after(&|net| net.unplug(1, 11)), external(7, 1));
    assert_eq!(after(&offer(1, None)), None);
}
