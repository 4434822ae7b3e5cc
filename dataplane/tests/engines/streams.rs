//! Multicast streams, and the MLD that steers them.

use std::net::Ipv6Addr;
use std::time::Duration;

use fib::*;
use wire::icmpv6::Error;
use wire::mld::{Message, Mld, Query, Version};
use wire::tunnel::{TREE_LABEL, Tunnel};
use wire::{Mac, Vlan};

use crate::frames::*;
use crate::node::*;

#[test]
fn a_stream_is_copied_once_to_each_port_and_branch_that_wants_its_source() {
    let frame = |source| stream(local(ACCESS), Vlan::NONE, routed(source), group(4), 20);
    assert_eq!(Node::new().receive(ACCESS, &frame(2)).ports(), [WIDE, NARROW, OTHER_ACCESS]);
    assert_eq!(Node::new().receive(ACCESS, &frame(1)).dropped, [DropReason::NoListener]);
    let effects = Node::new().receive(AUTO, &tunnelled(AUTO, TREE_LABEL, 5, 64, &frame(2)));
    assert_eq!(effects.ports(), [NARROW, ACCESS, OTHER_ACCESS]);
    assert_eq!(
        (Tunnel::parse(&effects.sent[0].1).unwrap().0.ttl, &effects.sent[2].1),
        (63, &frame(2))
    );
}

#[test]
fn a_stream_in_fragments_is_pruned_too() {
    for (number, ports) in [(1, vec![OTHER_ACCESS]), (2, vec![]), (3, vec![NARROW, NARROW])] {
        let mut node = Node::new();
        let frame = stream(remote(5), Vlan::NONE, routed(2), group(number), 1400);
        let pieces = node.receive(WIDE, &tunnelled(WIDE, 9, 5, 64, &frame)).sent;
        let sent = pieces.into_iter().flat_map(|(_, mut piece)| {
            Tunnel::rewrite(&mut piece, port_mac(WIDE), peer_mac(WIDE), 9);
            piece[14..17].copy_from_slice(&[0xff, 0xff, 0xf0]);
            node.receive(WIDE, &piece).ports()
        });
        assert_eq!(sent.collect::<Vec<_>>(), ports);
    }
}

#[test]
fn reports_stay_local_and_a_trusted_routers_query_goes_to_other_routers_only() {
    let query = Query {
        version: Version::V2,
        group: None,
        max_response_delay: Duration::from_secs(1),
        suppress: false,
        robustness: 2,
        interval: Duration::from_secs(9),
        sources: vec![],
    };
    let send = |port, vlan, message: &Message| {
        Node::new().receive(
            port,
            &Mld { source: local(port).link_local(), message: message.clone() }
                .frame(local(port), vlan),
        )
    };
    for (vlan, message, ports) in [
        (Vlan::NONE, Message::ReportV1(group(4)), vec![]),
        (TAGGED, Message::Done(group(4)), vec![]),
        (Vlan::NONE, Message::Query(query.clone()), vec![]),
        (TAGGED, Message::Query(query.clone()), vec![NARROW]),
    ] {
        let effects = send(ACCESS, vlan, &message);
        assert!(
            matches!(&effects.events[..], [Event::Mld(ACCESS, from, mld)] if from.vlan == vlan && mld.message == message)
        );
        assert_eq!(effects.ports(), ports);
    }
    let mut unicast =
        Mld { source: peer_mac(ROUTED).link_local(), message: Message::Query(query.clone()) }
            .frame(peer_mac(ROUTED), Vlan::NONE);
    unicast[..6].copy_from_slice(&port_mac(ROUTED).0);
    assert!(matches!(
        Node::new().receive(ROUTED, &unicast).routing_events[..],
        [RoutingEvent::Mld(ROUTED, _)]
    ));
    assert_eq!(
        send(AUTO, TAGGED, &Message::Query(query)),
        Effects::only_drop(DropReason::Untrusted)
    );
}

#[test]
fn a_routed_stream_keeps_to_its_reverse_path_scope_hop_limit_and_mtu() {
    let frame = |source: Ipv6Addr, group: Ipv6Addr, len| {
        stream(peer_mac(ROUTED), Vlan::NONE, source, group, len)
    };
    let sent = Node::new().receive(ROUTED, &frame(routed(1), group(2), 20)).sent;
    let seen: Vec<_> = sent.iter().map(|(port, it)| (*port, it[..12].to_vec(), it[21])).collect();
    assert_eq!(
        seen,
        [ROUTED_NARROW, ROUTED_THIRD].map(|id| (
            id,
            [Mac::of_group(group(2)).0, port_mac(id).0].concat(),
            63
        ))
    );

    let mut expiring = frame(routed(1), group(2), 20);
    expiring[21] = 1;
    for (port, frame, reason) in [
        (ROUTED, frame(routed(2), group(2), 20), DropReason::ReversePath),
        (ROUTED_THIRD, frame(routed(99), group(2), 20), DropReason::ReversePath),
        (ROUTED, frame("fe80::1".parse().unwrap(), group(2), 20), DropReason::Scope),
        (ROUTED, frame(routed(1), group(9), 20), DropReason::NoListener),
        (ROUTED, expiring, DropReason::TtlExpired),
    ] {
        assert_eq!(Node::new().receive(port, &frame), Effects::only_drop(reason));
    }
    let receive = |port, source, group| Node::new().receive(port, &frame(source, group, 20));
    // A source with no route is accepted from upstream, and unknown groups are sent upstream.
    assert_eq!(receive(ROUTED, routed(99), group(1)).ports(), [ROUTED_NARROW]);
    assert_eq!(receive(ROUTED_NARROW, routed(2), group(9)).ports(), [ROUTED]);
    for narrow in ["ff05::9", "ff02::9"] {
        let effects = receive(ROUTED_NARROW, routed(2), narrow.parse().unwrap());
        assert_eq!(effects.counted, [Counter::ToKernel]);
    }

    let effects = Node::new().receive(ROUTED, &frame(routed(1), group(2), 1400));
    assert_eq!(effects.ports(), [ROUTED_THIRD]);
    assert!(matches!(
        effects.routing_events[..],
        [RoutingEvent::Undeliverable(ROUTED, Error::PacketTooBig { mtu: 1280 }, _)]
    ));
}
