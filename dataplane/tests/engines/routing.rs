//! The pipeline on routed ports.

use std::net::Ipv6Addr;

use fib::*;
use wire::icmpv6::Error;

use crate::frames::to_route;
use crate::node::*;

fn address(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

/// The drop reason, and the ICMPv6 error for the sender.
fn drop_and_error(frame: &[u8]) -> (DropReason, Option<Error>) {
    let effects = Node::new().receive(ROUTED, frame);
    assert_eq!((effects.ports(), effects.dropped.len()), (vec![], 1));
    let error = effects.routing_events.first().map(|event| match event {
        RoutingEvent::Undeliverable(ROUTED, error, quoted) if frame.starts_with(quoted) => *error,
        other => panic!("{other:?}"),
    });
    (effects.dropped[0], error)
}

#[test]
fn forwarding_changes_the_addresses_and_the_hop_limit_only() {
    let mut frame = to_route(ROUTED_NARROW, routed(2), routed(1), 9, b"data");
    // Hop-by-Hop Options that would be an error for any node that read them.
    frame[20] = wire::ip::HOP_BY_HOP;
    let sent = Node::new().receive(ROUTED_NARROW, &frame).sent;
    frame[..12].copy_from_slice(&[peer_mac(ROUTED).0, port_mac(ROUTED).0].concat());
    frame[21] = 63;
    assert_eq!(sent, [(ROUTED, frame)]);
}

#[test]
fn what_cannot_be_forwarded_is_dropped_by_name_with_the_right_error() {
    let frame = |source, destination| to_route(ROUTED, source, destination, 9, &[]);
    let mut last_hop = frame(routed(1), routed(2));
    last_hop[21] = 1;
    assert_eq!(drop_and_error(&last_hop), (DropReason::TtlExpired, Some(Error::TimeExceeded)));
    assert_eq!(
        drop_and_error(&frame(routed(1), routed(9))),
        (DropReason::NoRoute, Some(Error::NoRoute))
    );
    assert_eq!(drop_and_error(&frame(routed(1), routed(6))), (DropReason::Blackhole, None));
    assert_eq!(
        drop_and_error(&frame(address("fe80::1"), routed(2))),
        (DropReason::Scope, Some(Error::BeyondScope))
    );
    assert_eq!(drop_and_error(&frame(routed(1), address("::1"))), (DropReason::Scope, None));
    for source in ["::", "::1", "ff02::1"] {
        assert_eq!(
            drop_and_error(&frame(address(source), routed(2))),
            (DropReason::BadSource, None)
        );
    }
    let big = |len| to_route(ROUTED, routed(1), routed(2), 9, &vec![0; len]);
    assert_eq!(
        drop_and_error(&big(1233)),
        (DropReason::TooBig, Some(Error::PacketTooBig { mtu: 1280 }))
    );
    assert_eq!(Node::new().receive(ROUTED, &big(1232)).ports(), [ROUTED_NARROW]);
    assert_eq!(drop_and_error(&big(9)[..65]), (DropReason::Malformed, None));
}

#[test]
fn each_type_of_error_has_its_own_rate_limit() {
    let mut node = Node::new();
    let mut errors = |frame: Vec<u8>| {
        (0..100).map(|_| node.receive(ROUTED, &frame).routing_events.len()).sum::<usize>()
    };
    assert_eq!(errors(to_route(ROUTED, routed(1), routed(9), 9, &[])), 10);
    assert_eq!(errors(to_route(ROUTED, routed(1), routed(2), 9, &[0; 1400])), 10);
}

#[test]
fn a_stream_to_a_dead_next_hop_leaves_others_room_to_wait() {
    let mut node = Node::new();
    let mut waits = |number| {
        node.receive(ROUTED, &to_route(ROUTED, routed(1), routed(number), 9, &[]))
            .routing_events
            .len()
    };
    assert_eq!((0..5000).map(|_| waits(4)).sum::<usize>(), 500);
    assert_eq!(waits(5), 1);
}

#[test]
fn a_packet_for_a_route_on_demand_goes_to_control_with_its_checksum_finished() {
    let mut node = Node::new();
    let group = GroupId::all().nth(50).unwrap();
    node.writer.set_group(group, &[AdjacencyId::ON_DEMAND]);
    let change = RouteChange { prefix: routed(9).into(), route: Route::new(128, group) };
    node.writer.trie().change(&[change], true).unwrap();
    let mut frame = to_route(ROUTED, routed(1), routed(9), 9, b"data");
    let events = node.receive(ROUTED, &frame).routing_events;
    let [RoutingEvent::Unresolved(ROUTED, AdjacencyId::ON_DEMAND, held)] = &events[..] else {
        panic!("{events:?}")
    };
    let packet = wire::ip::Ip::parse(wire::ethernet::IPV6, &held[14..]).unwrap();
    assert_eq!(held[..54], frame[..54]);
    assert_eq!(packet.pseudo_header().bytes(packet.payload).checksum(), 0);
    frame[21] = 1;
    assert_eq!(node.receive(ROUTED, &frame).dropped, [DropReason::TtlExpired]);
    let from_link_local = to_route(ROUTED, address("fe80::1"), routed(9), 9, &[]);
    assert_eq!(node.receive(ROUTED, &from_link_local).dropped, [DropReason::Scope]);
}

#[test]
fn flows_are_spread_evenly_and_each_keeps_its_path() {
    let mut node = Node::new();
    let mut path = |flow, data: &[u8]| {
        node.receive(ROUTED, &to_route(ROUTED, routed(1), routed(3), flow, data)).ports()
    };
    assert!((0..100).all(|flow| path(flow, b"one") == path(flow, b"another")));
    let narrow = (0..4000).filter(|&flow| path(flow, &[]) == [ROUTED_NARROW]).count();
    assert!((1750..2250).contains(&narrow), "{narrow}");
}
