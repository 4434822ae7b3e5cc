//! Who may send what on a port that faces terminals.

use fib::*;
use wire::ethernet::{self, Envelope};
use wire::{Mac, ip, nd};

use crate::frames::*;
use crate::node::*;

/// An IPv6 packet with these headers, each given as its type and bytes.
fn chain(from: Envelope, headers: &[(u8, &[u8])]) -> Vec<u8> {
    let mut payload = Vec::new();
    for (index, (_, bytes)) in headers.iter().enumerate() {
        let start = payload.len();
        payload.extend(*bytes);
        if let Some((next, _)) = headers.get(index + 1).filter(|_| !bytes.is_empty()) {
            payload[start] = *next;
        }
    }
    let fixed = [0x60, 0, 0, 0, 0, payload.len() as u8, headers[0].0, 255];
    [&from.begin(ethernet::IPV6)[..], &fixed, &[0xfd; 32], &payload].concat()
}

#[test]
fn an_untrusted_port_blocks_servers_and_routers_however_they_wrap_their_packets() {
    let frames = |port| {
        let from = envelope(remote(5), local(port));
        let advertisement = [nd::ROUTER_ADVERTISEMENT; 16];
        let options = [0; 8];
        let first_fragment = |message: &[u8]| {
            let fragment = (ip::FRAGMENT, &[0, 0, 0, 1, 0, 0, 0, 7][..]);
            chain(from, &[fragment, (ip::DESTINATION_OPTIONS, &options), (ip::ICMPV6, message)])
        };
        let mut fragmented = dhcp(from, 68, 2, remote(5));
        fragmented[20] = 0x20;
        let offer = dhcp(from, 68, 2, remote(5));
        [
            [&offer[..12], &[0x81, 0, 0, 0].repeat(3), &offer[12..]].concat(),
            [&offer[..12], &[1, 40, 0xaa, 0xaa, 3, 0, 0, 0], &offer[12..]].concat(),
            offer,
            fragmented,
            unfinished(from, true, ip::UDP, 546, b"advertise"),
            chain(from, &[(ip::ICMPV6, &[nd::REDIRECT; 40])]),
            chain(from, &[(ip::ROUTING, &options), (ip::ICMPV6, &advertisement)]),
            first_fragment(&advertisement),
            [first_fragment(&[]), vec![128; 8]].concat(),
        ]
    };
    for (untrusted, trusted) in frames(AUTO).iter().zip(frames(ACCESS)) {
        let effects = Node::new().receive(AUTO, untrusted);
        assert_eq!(effects, Effects::only_drop(DropReason::Untrusted), "{untrusted:02x?}");
        assert_eq!(Node::new().receive(ACCESS, &trusted).ports(), [WIDE]);
    }
    let from = envelope(remote(5), local(AUTO));
    let later_fragment =
        chain(from, &[(ip::FRAGMENT, &[0, 0, 0, 8, 0, 0, 0, 7]), (ip::ICMPV6, &[134; 8])]);
    for ordinary in [
        dhcp(from, 67, 3, local(AUTO)),
        unfinished(from, true, ip::UDP, 547, b"solicit"),
        later_fragment,
    ] {
        assert_eq!(Node::new().receive(AUTO, &ordinary).ports(), [WIDE]);
    }
}

#[test]
fn a_noisy_terminal_leaves_some_of_its_ports_budget_to_the_others() {
    let mut node = Node::new();
    let mut crossed = |from| {
        let unknown_unicast = data(envelope(remote(200), from), 60);
        (0..50).filter(|_| node.receive(ACCESS, &unknown_unicast).ports().contains(&WIDE)).count()
    };
    assert_eq!([local(ACCESS), remote(201), remote(202)].map(&mut crossed), [9, 3, 0]);
}

#[test]
fn a_port_that_is_not_the_forwarder_takes_in_and_gives_out_nothing() {
    let mut node = Node::new();
    let frame = data(envelope(remote(5), remote(200)), 60);
    node.writer.apply(Update::Duty(ACCESS, Duty::Listening)).unwrap();
    let effects = node.receive(ACCESS, &frame);
    assert_eq!(
        (effects.sent, effects.events),
        (vec![], vec![Event::Early(ACCESS, Injection::Resume(ACCESS, frame.clone()))])
    );
    let broadcast = data(envelope(Mac::BROADCAST, local(OTHER_ACCESS)), 60);
    assert_eq!(
        node.receive(OTHER_ACCESS, &broadcast).events,
        [Event::Early(ACCESS, Injection::Send(ACCESS, broadcast.clone()))]
    );

    node.writer.apply(Update::Duty(ACCESS, Duty::Standby)).unwrap();
    assert_eq!(node.receive(ACCESS, &frame), Effects::only_drop(DropReason::Standby));
    assert_eq!(node.receive(OTHER_ACCESS, &broadcast).ports(), [NO_REDIRECT, AUTO]);
}

#[test]
fn an_auto_port_takes_labelled_frames_from_its_neighbours_only_and_never_learns_them() {
    let mut labelled = tunnelled(AUTO, 9, 5, 64, &[0; 60]);
    assert_eq!(Node::new().receive(AUTO, &labelled).ports(), [NARROW]);
    labelled[6..12].copy_from_slice(&local(AUTO).0);
    assert_eq!(Node::new().receive(AUTO, &labelled).dropped, [DropReason::NotNeighbor]);
    let effects = Node::new().receive(AUTO, &data(envelope(Mac::BROADCAST, peer_mac(AUTO)), 60));
    assert_eq!(effects, Effects::only_drop(DropReason::NotForUs));
}
