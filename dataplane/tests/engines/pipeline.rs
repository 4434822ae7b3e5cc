//! What only the workers do.

use std::net::Ipv6Addr;
use std::time::Duration;

use fib::*;
use wire::ethernet::Ethernet;
use wire::ip::{self, Ip};
use wire::tunnel::{OVERHEAD, TREE_LABEL, Tunnel};
use wire::{Mac, Vlan};

use crate::frames::*;
use crate::node::*;

const FLOODED: [PortId; 5] = [OTHER_ACCESS, NO_REDIRECT, AUTO, WIDE, NARROW];

/// A frame that node 1 sent, as if it came back for node 1 itself.
fn looped_back(sent: &[u8]) -> Vec<u8> {
    let mut frame = sent.to_vec();
    Tunnel::rewrite(&mut frame, port_mac(WIDE), peer_mac(WIDE), 9);
    frame[14..17].copy_from_slice(&[0, 0, 0x10]);
    frame
}

/// A full-size frame for a local terminal, and its fragments.
fn fragments(node: &mut Node) -> (Vec<u8>, Vec<Vec<u8>>) {
    let inner = data(envelope(local(ACCESS), remote(5)), 1514);
    let pieces = node.receive(WIDE, &tunnelled(WIDE, 9, 5, 64, &inner)).sent;
    (inner, pieces.iter().map(|(_, piece)| looped_back(piece)).collect())
}

#[test]
fn a_push_adds_26_bytes_with_both_node_ids() {
    let frame = data(envelope(remote(5), local(ACCESS)), 60);
    let sent = Node::new().receive(ACCESS, &frame).sent;
    let flow = sent[0].1[21];
    let labels = [0x88, 0x47, 0x00, 0x00, 0x50, 0xff, 0x00, 0x00, 0x11, flow, 0, 0, 0, 0];
    let expected = [&peer_mac(WIDE).0[..], &port_mac(WIDE).0, &labels, &frame].concat();
    assert_eq!(sent, [(WIDE, expected)]);
}

#[test]
fn checksums_are_finished_on_virtual_ports_only() {
    for (v6, protocol) in [(false, ip::TCP), (false, ip::UDP), (true, ip::TCP), (true, ip::UDP)] {
        let frame = |port| unfinished(envelope(remote(5), local(port)), v6, protocol, 80, b"odd");
        let sent = |port| Node::new().receive(port, &frame(port)).sent[0].1[OVERHEAD..].to_vec();
        let finished = sent(ACCESS);
        let finished = Ethernet::parse(&finished).unwrap();
        let packet = Ip::parse(finished.ether_type, finished.payload).unwrap();
        assert_eq!(packet.pseudo_header().bytes(packet.payload).checksum(), 0);
        assert_eq!(sent(OTHER_ACCESS), frame(OTHER_ACCESS));
    }
}

#[test]
fn fragments_can_be_split_again_and_arrive_in_any_order() {
    let mut node = Node::new();
    let inner = data(envelope(local(ACCESS), remote(30)), 1514);
    let first = node.receive(JUMBO, &tunnelled(JUMBO, 9, 30, 64, &inner)).sent;
    assert_eq!(first.len(), 2);

    let hop = NextHop { node: crate::node::node(9), port: NARROW, mac: peer_mac(NARROW), mtu: 576 };
    node.writer.apply(Update::NextHop(NextHopId::all().nth(1).unwrap(), Some(hop))).unwrap();
    let mut pieces = Vec::new();
    for (_, mut piece) in first {
        Tunnel::rewrite(&mut piece, port_mac(WIDE), peer_mac(WIDE), 9);
        pieces.extend(node.receive(WIDE, &piece).sent);
    }
    assert!(pieces.len() == 4 && pieces.iter().all(|(_, piece)| piece.len() <= 576 + 14));
    let delivered: Vec<_> =
        pieces.iter().rev().flat_map(|(_, it)| node.receive(WIDE, &looped_back(it)).sent).collect();
    assert_eq!(delivered, [(ACCESS, inner)]);
}

#[test]
fn a_repeated_fragment_does_not_stand_in_for_a_lost_one() {
    let mut node = Node::new();
    let (inner, pieces) = fragments(&mut node);
    assert_eq!(node.receive(WIDE, &pieces[0]), Effects::default());
    assert_eq!(node.receive(WIDE, &pieces[0]).dropped, [DropReason::Reassembly]);
    assert_eq!(node.receive(WIDE, &pieces[1]).sent, [(ACCESS, inner)]);
}

#[test]
fn unfinished_frames_are_given_up_when_old_or_too_many() {
    let mut node = Node::new();
    let mut abandoned = 0;
    for _ in 0..100 {
        let (_, pieces) = fragments(&mut node);
        abandoned += node.receive(WIDE, &pieces[0]).dropped.len();
    }
    assert_eq!(abandoned, 36);
    node.now += Duration::from_secs(1);
    let (inner, pieces) = fragments(&mut node);
    assert_eq!(node.receive(WIDE, &pieces[1]).dropped.len(), 64);
    assert_eq!(node.receive(WIDE, &pieces[0]).sent, [(ACCESS, inner)]);
}

#[test]
fn an_ordinary_broadcast_stays_on_the_local_ports() {
    let effects = Node::new().receive(ACCESS, &data(envelope(Mac::BROADCAST, local(ACCESS)), 60));
    assert_eq!(
        (effects.ports(), effects.dropped),
        (FLOODED[..3].to_vec(), vec![DropReason::NotFlooded])
    );
}

#[test]
fn unknown_unicast_at_its_flood_limit_does_not_block_dhcp() {
    let mut node = Node::new();
    let unknown_unicast = data(envelope(remote(200), local(ACCESS)), 60);
    let crossed =
        (0..50).filter(|_| node.receive(ACCESS, &unknown_unicast).ports() == FLOODED).count();
    assert_eq!(
        (crossed, node.receive(ACCESS, &unknown_unicast).dropped),
        (9, vec![DropReason::FloodLimit])
    );
    let discover = dhcp(envelope(Mac::BROADCAST, local(ACCESS)), 67, 1, local(ACCESS));
    assert_eq!(node.receive(ACCESS, &discover).ports(), FLOODED);
}

#[test]
fn a_tree_frame_is_taken_only_from_the_way_to_its_ingress() {
    let inner = data(envelope(Mac::BROADCAST, remote(5)), 60);
    let from = |port| Node::new().receive(port, &tunnelled(port, TREE_LABEL, 5, 64, &inner));
    // The frame may come by either link from that neighbour. That link's terminals get it too.
    for port in [WIDE, AUTO] {
        assert_eq!(from(port).ports(), [NARROW, ACCESS, OTHER_ACCESS, NO_REDIRECT, AUTO]);
    }
    assert_eq!(from(NARROW), Effects::only_drop(DropReason::ReversePath));
}

#[test]
fn a_frame_for_a_terminal_that_has_left_is_passed_on() {
    let inner = data(envelope(remote(9), remote(5)), 60);
    let sent = Node::new().receive(WIDE, &tunnelled(WIDE, 1, 5, 64, &inner)).sent;
    let (tunnel, carried) = Tunnel::parse(&sent[0].1).unwrap();
    assert_eq!(
        (sent[0].0, tunnel.egress, tunnel.ingress, tunnel.ttl, carried),
        (NARROW, 9, node(5), 63, &inner[..])
    );
}

#[test]
fn requests_wait_for_control_but_probes_are_flooded() {
    let from = envelope(Mac::BROADCAST, local(ACCESS));
    let [own, other]: [Ipv6Addr; 2] = ["fd00::1", "fd00::2"].map(|it| it.parse().unwrap());
    for request in [arp_request(from, [10, 0, 0, 1], [10, 0, 0, 2]), solicitation(from, own, other)]
    {
        let effects = Node::new().receive(ACCESS, &request);
        assert!(
            effects.sent.is_empty()
                && matches!(effects.events[..], [Event::Address(..), Event::Request(_)])
        );
    }
    for probe in
        [arp_request(from, [0; 4], [10, 0, 0, 2]), solicitation(from, Ipv6Addr::UNSPECIFIED, other)]
    {
        let effects = Node::new().receive(ACCESS, &probe);
        assert!(
            effects.ports() == FLOODED
                && matches!(effects.events[..], [Event::Address(_, _, AddressUse::Probes)])
        );
    }
}

#[test]
fn a_release_is_marked_so_that_the_servers_node_sees_it() {
    let mut node = Node::new();
    let release = dhcp(envelope(remote(5), local(ACCESS)), 67, 7, local(ACCESS));
    let sent = node.receive(ACCESS, &release).sent;
    let events = node.receive(WIDE, &looped_back(&sent[0].1)).events;
    assert!(matches!(events[..], [Event::Lease(_, Vlan::NONE, lease)] if lease.seconds == 0));
}

#[test]
fn a_stream_from_a_new_terminal_is_reported_once() {
    let mut node = Node::new();
    let frame = data(envelope(remote(5), remote(200)), 60);
    let effects: Vec<_> = (0..100).map(|_| node.receive(ACCESS, &frame)).collect();
    assert!(effects.iter().all(|it| it.ports() == [WIDE]));
    assert_eq!(effects.iter().flat_map(|it| &it.events).count(), 1);
}

#[test]
fn what_a_bridge_must_not_carry_goes_nowhere() {
    let cases = [
        (data(envelope(remote(5), Mac::BROADCAST), 60), DropReason::BadSource),
        (data(envelope(remote(5), node(9).agent_mac()), 60), DropReason::BadSource),
        (data(envelope(local(DOWN), local(ACCESS)), 60), DropReason::PortDown),
        (data(envelope(local(OTHER_ACCESS), local(ACCESS)), 1515), DropReason::TooBig),
        (tunnelled(WIDE, 5, 9, 64, &[0; 60]), DropReason::CoreFrameOnAccess),
        (
            arp_request(envelope(remote(5), local(ACCESS)), [1; 4], [2; 4])[..40].to_vec(),
            DropReason::Malformed,
        ),
    ];
    for (frame, reason) in cases {
        assert_eq!(Node::new().receive(ACCESS, &frame), Effects::only_drop(reason));
    }
    let lldp = data(envelope(Mac([1, 0x80, 0xc2, 0, 0, 0x0e]), local(ACCESS)), 60);
    assert_eq!(Node::new().receive(ACCESS, &lldp).ports(), []);
}
