//! What one router makes of requests and responses, beyond the suite.

use ipnet::Ipv6Net;
use rbridge_control::router::Link;
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, PORT};

use crate::net::*;

#[test]
fn a_request_for_certain_routes_is_answered_in_order_without_split_horizon() {
    let mut net = Net::rut();
    net.configure_port(1, |it| it.filter_out = filter(&["deny fd00:4::/64"]));
    net.respond(TR1, &routes([3, 4], 4));
    let covered = Entry { prefix_len: 65, ..routes([3], 0)[0] };
    net.request(TR2, &[routes([9, 3, 4, 1], 0), vec![covered, Entry::WHOLE_TABLE]].concat());
    let answer = answers(&net.run(secs(1)), TR2);
    assert_eq!(Vec::from_iter(answer.iter().map(|it| it.metric)), [16, 5, 16, 1, 16, 16]);
    assert_eq!(answer[4], Entry { metric: 16, ..covered });

    // With any other metric, this asks for the default route alone.
    net.request(TR2, &[Entry { metric: 1, ..Entry::WHOLE_TABLE }]);
    assert_eq!(answers(&net.run(secs(1)), TR2), [Entry::WHOLE_TABLE]);
    net.request(TR2, &routes(100..300, 0));
    assert_eq!(answers(&net.run(secs(1)), TR2), routes(100..300, 16));
}

#[test]
fn only_a_unicast_query_from_another_udp_port_is_answered_from_a_global_address() {
    let mut net = Net::rut();
    let cases = [
        (udp(ip("fd00:9::9"), 4000), ip("fd00:7::1"), ip("fd00:7::1")),
        (udp(link_local(9), 4000), link_local(1), ip("fd00:1::1")),
        (udp(link_local(9), 4000), ALL_RIP_ROUTERS, link_local(1)),
        (udp(link_local(9), PORT), link_local(1), link_local(1)),
    ];
    for (source, asked, expected) in cases {
        let request = datagram(TR1, Command::Request, &[Entry::WHOLE_TABLE]);
        net.inject(1, &Datagram { source, destination: udp(asked, PORT), hop_limit: 3, ..request });
        let sent = net.run(ms(100));
        let answer = sent.iter().find(|it| it.datagram.destination == source).unwrap();
        assert_eq!((*answer.datagram.source.ip(), &answer.entries), (expected, &routes([1, 2], 1)));
    }
}

#[test]
fn a_unicast_response_may_have_any_hop_limit() {
    let mut net = Net::rut();
    let response = datagram(TR1, Command::Response, &routes([3], 1));
    net.inject(1, &Datagram { destination: udp(link_local(1), PORT), hop_limit: 64, ..response });
    assert_eq!(net.next_hop_to(3), Some(TR1));
}

#[test]
fn host_routes_are_learned_and_advertised_and_host_bits_are_cleared() {
    let mut net = Net::rut();
    let host = |text: &str, metric| Entry::route(ip(text).into(), metric, 0);
    let untidy = |prefix_len| Entry { prefix_len, ..host("fd00:3::7", 1) };
    net.respond(TR1, &[untidy(64), untidy(0)]);
    net.respond(TR2, &[host("fd00:3::99", 1)]);
    let mut link = link_state(1, 1);
    link.addresses.push(ip("fd00:8::8").into());
    net.set_link(1, 1, Some(link));
    let default = Entry::route(Ipv6Net::default(), 2, 0);
    let expected = [default, routes([3], 2)[0], host("fd00:3::99", 2), host("fd00:8::8", 1)];
    assert_eq!(net.regular(2), expected);
    assert_eq!((net.next_hop_to(3), net.next_hop(1, ip("fd00:3::98"))), (Some(TR2), Some(TR1)));
}

#[test]
fn a_route_is_kept_alive_only_by_the_neighbour_that_sent_it() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3, 4], 1));
    // A worse offer, other prefixes, and the same address on another link.
    for _ in 0..6 {
        assert_eq!(net.next_hop_to(3), Some(TR1));
        net.respond(TR1, &routes([4], 1));
        net.respond(TR2, &routes([3], 5));
        net.respond((2, TR1.1), &routes([3], 16));
        net.run(secs(30));
    }
    assert_eq!((net.next_hop_to(3), net.next_hop_to(4)), (None, Some(TR1)));
    net.respond(TR2, &routes([3], 5));
    net.run(secs(130));
    assert_eq!((net.next_hop_to(3), net.regular(2)[0]), (Some(TR2), routes([3], 6)[0]));
}

#[test]
fn the_sender_may_worsen_retag_and_redirect_its_route() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    net.run(secs(6));
    for (metric, tag) in [(9, 0), (9, 7)] {
        net.respond(TR1, &[Entry::route(n(3), metric, tag)]);
        assert_eq!(net.triggered(2, secs(6)), [[Entry::route(n(3), metric + 1, tag)]]);
    }
    assert_eq!(
        net.node(1).rib.router.route_to(n(3).addr()).map(|it| (it.metric, it.tag)),
        Some((10, 7))
    );
    net.respond(TR1, &[Entry::next_hop(Some(link_local(TR2.1))), Entry::route(n(3), 9, 7)]);
    assert_eq!(net.next_hop_to(3), Some(TR2));
    // A route whose next hop is this router itself is not used.
    net.respond(TR1, &[Entry::next_hop(Some(link_local(1))), Entry::route(n(3), 9, 7)]);
    assert_eq!(net.next_hop_to(3), None);
}

#[test]
fn a_repeated_withdrawal_does_not_put_off_garbage_collection() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    net.run(secs(1));
    for _ in 0..4 {
        assert_eq!(net.table(1).len(), 3);
        net.respond(TR1, &routes([3], 16));
        net.run(secs(30));
    }
    assert_eq!(net.table(1).len(), 2);
}

#[test]
fn the_ports_cost_is_added_up_to_infinity() {
    let mut net = Net::rut();
    net.configure_port(1, |it| it.cost = 5);
    net.respond(TR1, &[routes([3], 10), routes([4], 11), routes([5], 0)].concat());
    assert_eq!(net.regular(2), routes([3], 15));
    assert_eq!((net.table(1)[0].metric, net.interface(1).counters.bad_entries), (5, 1));
}

#[test]
fn learned_routes_are_limited_and_lost_ones_count_until_they_are_forgotten() {
    let mut net = Net::rut_with(|it| it.max_routes = 3);
    net.respond(TR1, &routes(3..8, 2));
    net.respond(TR4, &routes([3], 1));
    assert_eq!((net.learned(1).len(), net.next_hop_to(3)), (3, Some(TR4)));
    assert_eq!(net.interface(1).counters.over_limit, 2);
    assert!(net.neighbors()[0].note.unwrap().contains("ripng.max_routes"));

    net.respond(TR1, &routes([4, 5], 16));
    net.respond(TR1, &routes([6, 5], 2));
    assert_eq!(net.learned(1), [n(3), n(5)]);
    net.run(secs(120));
    net.respond(TR1, &routes([6, 7], 2));
    assert_eq!(net.learned(1), [n(3), n(5), n(6)]);
}

#[test]
fn a_flood_of_requests_is_bounded_and_delays_no_update() {
    let mut net = Net::rut();
    net.respond(TR1, &routes(3..3000, 1));
    net.run(secs(6));
    (100..1100).for_each(|number| net.request((2, number), &[Entry::WHOLE_TABLE]));
    assert_eq!(net.interface(2).counters.over_limit, 968);
    net.run(secs(1));
    net.respond(TR1, &routes([3], 2));
    assert_eq!(net.triggered(2, ms(10)), [routes([3], 3)]);
}

#[test]
fn a_neighbour_may_have_the_address_of_another_port_but_that_ports_packets_are_not_learned() {
    let mut net = Net::rut();
    net.set_link(1, 2, Some(Link { source: Some(link_local(2)), ..link_state(2, 1) }));
    net.respond((2, 1), &routes([3], 1));
    assert_eq!(net.next_hop_to(3), Some((2, 1)));

    // Both ports are now on one LAN, and the route is lost while its own update is still in flight.
    let own = net.updates(1, secs(0)).remove(0);
    assert_eq!(own.entries, routes([3], 2));
    net.respond((2, 1), &routes([3], 16));
    net.inject(2, &own.datagram);
    assert_eq!((net.next_hop_to(3), net.interface(2).counters.rejected), (None, 1));
}

#[test]
fn noise_is_counted_and_the_list_of_neighbours_is_bounded() {
    let mut net = Net::rut();
    let mut random = fastrand::Rng::with_seed(1);
    for number in 100..5100 {
        let mut noise = datagram((1, number), Command::Response, &routes([3, 4], 1));
        for _ in 0..3 {
            let at = random.usize(..noise.payload.len());
            noise.payload[at] = random.choice([0, 1, 0xfe, 0xff, at as u8]).unwrap();
        }
        noise.payload.truncate(random.choice([0, 3, 24, 43, 44, 44]).unwrap());
        net.inject(1, &noise);
        net.run(ms(10));
    }
    let counters = net.interface(1).counters;
    assert!(counters.received == 5000 && counters.malformed > 2000 && counters.bad_entries > 50);
    assert_eq!(net.neighbors().len(), 256);
    net.run(secs(300));
    assert_eq!((net.neighbors().len(), net.table(1).len()), (0, 2));
}
