//! What one router says, beyond the suite.

use std::time::Duration;

use ipnet::Ipv6Net;
use rbridge_control::ripng::{RouteAttributes, SplitHorizon};
use rbridge_control::router::{Link, Path, Route, Source, Target};
use wire::ripng::{Command, Entry};

use crate::net::*;

#[test]
fn a_port_starts_with_a_request_and_then_updates_every_15_to_45_seconds() {
    let sent = Net::new(1, &[&[1]]).run(secs(6000));
    assert_eq!(
        (sent[0].command, &sent[0].entries[..]),
        (Command::Request, &[Entry::WHOLE_TABLE][..])
    );
    let times = Vec::from_iter(sent[1..].iter().map(|it| it.at));
    let gaps = Vec::from_iter(times.windows(2).map(|it| (it[1] - it[0]).as_secs()));
    assert_eq!((gaps.iter().min(), gaps.iter().max()), (Some(&15), Some(&44)));
    assert!(sent[1].at < Duration::from_secs(1) && sent[1..].iter().all(Sent::is_regular));
}

#[test]
fn each_kind_of_split_horizon() {
    let kinds = [
        (SplitHorizon::PoisonedReverse, routes([3], 16), vec![]),
        (SplitHorizon::Simple, vec![], vec![]),
        (SplitHorizon::Off, routes([3], 2), vec![routes([3], 2)]),
    ];
    for (kind, regular, triggered) in kinds {
        let mut net = Net::rut();
        net.configure_port(1, |it| it.split_horizon = kind);
        net.run(secs(6));
        net.respond(TR1, &routes([3], 1));
        assert_eq!((net.triggered(1, secs(6)), net.regular(1)), (triggered, regular), "{kind:?}");
    }
}

#[test]
fn packets_fill_the_mtu_and_are_paced_and_news_overtakes_a_long_update() {
    for (mtu, room) in [(1280, 61), (9000, 447)] {
        let mut net = Net::rut();
        net.set_link(1, 2, Some(Link { mtu, ..link_state(2, 1) }));
        net.respond(TR1, &routes(3..3003, 1));
        let updates = net.updates(2, secs(1));
        assert_eq!(updates.len(), 3000usize.div_ceil(room));
        assert!(updates.iter().all(|it| it.datagram.payload.len() + 48 <= mtu.into()));
        assert!(updates.windows(2).all(|it| it[1].at - it[0].at == Duration::from_millis(10)));

        net.run(secs(5));
        assert!((0..5000).any(|_| net.updates(2, ms(10)).iter().any(Sent::is_regular)));
        net.respond(TR1, &routes([3002], 16));
        let rest = net.updates(2, secs(1));
        assert_eq!(rest[0].entries, routes([3002], 16));
        assert_eq!(rest.last().unwrap().metric(n(3002)), Some(16));
    }
}

#[test]
fn a_passive_port_is_advertised_and_is_silent_and_deaf() {
    let mut net = Net::rut_with(|it| it.interfaces.get_mut(&port(1)).unwrap().passive = true);
    net.respond(TR1, &routes([3], 1));
    net.request(TR1, &[Entry::WHOLE_TABLE]);
    let sent = net.run(secs(100));
    assert!(
        sent.len() > 1 && sent.iter().all(|it| it.link == 2 && it.entries == routes([1, 2], 1))
    );
}

#[test]
fn updates_go_to_each_target_and_only_neighbours_are_answered() {
    let mut net = Net::rut();
    net.configure_port(1, |it| {
        it.targets = vec![link_local(TR1.1), link_local(TR2.1)];
        it.neighbors = vec![link_local(TR1.1)];
    });
    net.run(secs(6));
    net.respond(TR4, &routes([3], 1));
    net.request((1, 9), &[Entry::WHOLE_TABLE]);
    let sent = net.run(secs(1));
    assert_eq!(
        [TR1, TR2, (1, 9)].map(|it| answers(&sent, it)),
        [routes([3], 2), routes([3], 2), vec![]]
    );
    let sent = net.run(secs(45));
    assert!(answers(&sent, TR2).starts_with(&routes([1, 2], 1)));
    assert!(!sent.iter().any(|it| it.link == 1 && it.is_update()));
}

#[test]
fn an_originated_default_route_has_its_terms_and_none_is_learned() {
    let mut net =
        Net::rut_with(|it| it.default_route = Some(RouteAttributes { metric: 4, tag: Some(9) }));
    net.respond(TR1, &[Entry::route(Ipv6Net::default(), 1, 0)]);
    assert_eq!(net.regular(2), [Entry::route(Ipv6Net::default(), 4, 9)]);
    assert_eq!(net.next_hop_to(3), None);
}

#[test]
fn redistributed_routes_have_their_terms_and_their_next_hop_on_its_link() {
    let mut ospf = redistribute(Source::Ospf, 3, None);
    ospf.export.except_tags = vec![5];
    let mut net =
        Net::rut_with(|it| it.redistribute = vec![redistribute(Source::Static, 2, Some(8)), ospf]);
    let gateway = Target::Paths(vec![Path::Gateway(port(1), link_local(9))]);
    net.set_route(1, Source::Static, 3, Some(gateway));
    for (network, tag) in [(4, 4), (5, 5), (6, 0x1_0006)] {
        let now = net.now();
        let route = Route { tag, ..Route::new(Source::Ospf, Target::Blackhole) };
        net.node(1).rib.router.set_routes(now, &[n(network)], &route).unwrap();
    }
    let all @ [three, four, six] =
        [(3, 2, 8), (4, 3, 4), (6, 3, 0)].map(|(it, metric, tag)| Entry::route(n(it), metric, tag));
    assert_eq!(net.regular(2), all);
    let (via, direct) = (Entry::next_hop(Some(link_local(9))), Entry::next_hop(None));
    assert_eq!(net.regular(1), [via, three, direct, four, six]);
    net.set_route(1, Source::Static, 3, None);
    assert_eq!(net.triggered(2, secs(1)), [[Entry { metric: 16, ..three }]]);
}

#[test]
fn a_next_hop_is_named_again_in_each_packet() {
    let mut net = Net::rut_with(|it| it.redistribute = vec![redistribute(Source::Static, 1, None)]);
    for network in 3..203 {
        let gateway = Path::Gateway(port(1), link_local(100 + network / 50));
        net.set_route(1, Source::Static, network, Some(Target::Paths(vec![gateway])));
    }
    let mut heard = Net::rut();
    for packet in net.triggered(1, secs(1)) {
        assert!(packet.len() <= 72 && !packet.last().unwrap().is_next_hop());
        heard.respond(TR1, &packet);
    }
    assert!((3..203).all(|network| heard.next_hop_to(network) == Some((1, 100 + network / 50))));
}

#[test]
fn a_learned_route_is_advertised_only_while_the_rib_uses_it() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    net.run(secs(6));
    net.set_route(1, Source::Ospf, 3, Some(Target::Blackhole));
    assert_eq!(net.triggered(2, secs(6)), [routes([3], 16)]);
    assert_eq!(net.table(1)[2].state, "unused");
    net.set_route(1, Source::Ospf, 3, None);
    assert_eq!(net.triggered(2, secs(6)), [routes([3], 2)]);
}

#[test]
fn a_redistributed_route_gives_way_to_a_better_offer_and_not_to_its_echo() {
    let mut net = Net::rut_with(|it| it.redistribute = vec![redistribute(Source::Static, 5, None)]);
    let backup = Route { preference: 200, ..Route::new(Source::Static, Target::Blackhole) };
    let now = net.now();
    net.node(1).rib.router.set_routes(now, &[n(3)], &backup).unwrap();
    net.run(secs(1));
    net.respond(TR1, &routes([3], 6));
    assert_eq!((net.next_hop_to(3), net.regular(2)), (None, routes([3], 5)));
    net.respond(TR1, &routes([3], 2));
    assert_eq!((net.next_hop_to(3), net.regular(2)), (Some(TR1), routes([3], 3)));
    net.respond(TR1, &routes([3], 16));
    assert_eq!(net.regular(2), routes([3], 5));
}

#[test]
fn a_redistributed_route_is_not_offered_to_a_gateway_that_it_cannot_name() {
    let mut net = Net::rut_with(|it| it.redistribute = vec![redistribute(Source::Static, 1, None)]);
    for (network, gateways) in [(3, vec![ip("fd00:1::9")]), (4, vec![link_local(8), link_local(9)])]
    {
        let paths = gateways.into_iter().map(|it| Path::Gateway(port(1), it));
        net.set_route(1, Source::Static, network, Some(Target::Paths(paths.collect())));
    }
    assert_eq!((net.regular(1), net.regular(2)), (routes([3, 4], 16), routes([3, 4], 1)));
}
