//! Address resolution, unreachability detection and errors.

use std::net::Ipv6Addr;

use fib::Adjacency::{Neighbor, OnLink, Unresolved};
use fib::{DropReason, RoutingEvent};
use rbridge_control::router::*;
use wire::Mac;
use wire::icmpv6::Error;

use crate::rig::*;

const HOST: &str = "fd00:b::2";
const SOLICITED: Mac = Mac([0x33, 0x33, 0xff, 0, 0, 2]);

/// The destination and ICMPv6 type of each frame sent.
fn kinds(rig: &mut Rig) -> Vec<(Mac, u8)> {
    rig.take().into_iter().map(|(mac, message)| (mac, message[0])).collect()
}

fn with_host() -> Rig {
    let mut rig = Rig::new();
    rig.forward(ip(HOST), 0);
    rig.answer(B, HOST, mac(2));
    rig.take();
    rig
}

#[test]
fn packets_wait_for_resolution_in_a_bounded_queue() {
    let mut rig = Rig::new();
    (0..70).for_each(|number| rig.forward(ip(HOST), number));
    assert_eq!(kinds(&mut rig), [(SOLICITED, 135)]);
    rig.answer(B, HOST, mac(2));
    rig.run(secs(0));
    assert!(rig.sent.iter().all(|it| (it.port, it.packet[21]) == (B, 63)));
    assert_eq!(
        rig.take().iter().map(|(mac, it)| (*mac, it[4])).collect::<Vec<_>>(),
        (6..70).map(|it| (mac(2), it)).collect::<Vec<_>>()
    );
    assert_eq!(
        (rig.lookup(HOST), rig.router().counters()[0].dropped(DropReason::Unresolved)),
        (vec![Neighbor(B, mac(2))], 6)
    );
}

#[test]
fn three_unanswered_solicitations_end_in_address_unreachable() {
    let mut rig = Rig::new();
    rig.forward(ip(HOST), 0);
    rig.run(ms(2900));
    assert_eq!(kinds(&mut rig), [(SOLICITED, 135); 3]);
    rig.run(ms(400));
    assert_eq!(
        rig.take().iter().map(|(mac, it)| (*mac, it[0], it[1])).collect::<Vec<_>>(),
        [(mac(0x99), 1, 3)]
    );
    assert_eq!((rig.lookup(HOST), rig.router().neighbors()), (vec![OnLink(B)], vec![]));
}

#[test]
fn a_neighbour_in_use_is_probed_and_a_changed_address_heals() {
    let mut rig = with_host();
    rig.run(secs(60));
    assert_eq!((kinds(&mut rig), rig.router().neighbors()[0].state), (vec![], "stale"));
    rig.forward(ip(HOST), 0);
    rig.run(ms(3400));
    assert_eq!(kinds(&mut rig), [(mac(2), 135), (mac(2), 135), (mac(2), 135), (SOLICITED, 135)]);
    rig.answer(B, HOST, mac(3));
    assert_eq!(rig.lookup(HOST), [Neighbor(B, mac(3))]);
    rig.run(secs(301));
    assert_eq!(rig.lookup(HOST), [OnLink(B)]);
}

#[test]
fn only_an_overriding_advertisement_changes_a_known_address() {
    let mut rig = with_host();
    rig.advertise(B, HOST, mac(3), true, false);
    rig.advertise(A, HOST, mac(4), true, true);
    assert_eq!(
        (rig.lookup(HOST), rig.router().neighbors()[0].state),
        (vec![Neighbor(B, mac(2))], "stale")
    );
    rig.advertise(B, HOST, mac(3), false, true);
    assert_eq!(rig.lookup(HOST), [Neighbor(B, mac(3))]);
}

#[test]
fn a_silent_member_leaves_its_group_and_comes_back() {
    let mut rig = Rig::new();
    // The same link-local address on two links is two neighbours.
    rig.add(Source::Static, "fd01::/16", via(A, "fe80::2"));
    rig.add(Source::Static, "fd01::/16", via(B, "fe80::2"));
    rig.answer(A, "fe80::2", mac(1));
    assert_eq!(rig.lookup("fd01::"), [Neighbor(A, mac(1)), Unresolved(B)]);
    rig.run(secs(4));
    assert_eq!(rig.lookup("fd01::"), [Neighbor(A, mac(1))]);
    rig.take();
    rig.run(secs(3));
    assert!(kinds(&mut rig).contains(&(SOLICITED, 135)));
    rig.answer(B, "fe80::2", mac(2));
    assert_eq!(rig.lookup("fd01::"), [Neighbor(A, mac(1)), Neighbor(B, mac(2))]);
}

#[test]
fn a_packet_waits_while_the_ports_address_is_tentative() {
    let mut rig = Rig::new();
    let tentative = addresses().into_iter().map(|it| Address { tentative: true, ..it });
    rig.act(|it, now| it.set_addresses(now, tentative.collect()));
    rig.forward(ip(HOST), 0);
    rig.run(secs(4));
    assert_eq!(kinds(&mut rig), []);
    rig.act(|it, now| it.set_addresses(now, addresses()));
    rig.run(ms(300));
    rig.answer(B, HOST, mac(2));
    assert_eq!(kinds(&mut rig), [(SOLICITED, 135), (mac(2), 128)]);
}

#[test]
fn a_hosts_entry_does_not_hide_a_newer_route() {
    let mut rig = with_host();
    rig.add(Source::Static, "fd00:b::/96", via(A, "fe80::2"));
    assert_eq!(rig.lookup(HOST), [Unresolved(A)]);
}

#[test]
fn a_scan_of_a_link_is_bounded_and_shuts_no_host_out() {
    let mut rig = Rig::new();
    let scan = |rig: &mut Rig, first: u128| {
        (first..first + 20_000).for_each(|number| {
            rig.forward(Ipv6Addr::from(ip("fd00:b::1:0").to_bits() + number), 0)
        });
    };
    scan(&mut rig, 0);
    rig.forward(ip(HOST), 0);
    rig.answer(B, HOST, mac(2));
    scan(&mut rig, 20_000);
    assert_eq!(
        (rig.router().neighbors().len(), rig.lookup(HOST)),
        (1025, vec![Neighbor(B, mac(2))])
    );
}

#[test]
fn an_error_quotes_the_packet_but_is_never_about_another_error() {
    let mut rig = Rig::new();
    let mut errors = |frame: &[u8]| {
        let error = Error::PacketTooBig { mtu: 1300 };
        rig.observe(RoutingEvent::Undeliverable(A, error, frame.to_vec()));
        rig.run(secs(0));
        let source = ip("fd00:a::1").octets();
        assert!(rig.sent.iter().all(|it| it.packet[22..38] == source && it.packet.len() <= 1294));
        rig.take()
    };
    let echo = packet(ip(HOST), &[&[128][..], &[0; 1400]].concat());
    let sent = errors(&echo);
    assert_eq!(
        (&sent[0].1[4..8], &sent[0].1[8..]),
        (&1300u32.to_be_bytes()[..], &echo[14..][..1232])
    );

    assert_eq!(errors(&packet(ip(HOST), &[3, 0, 0, 0])), []);
    let mut behind_options = packet(ip(HOST), &[58, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0]);
    behind_options[20] = wire::ip::DESTINATION_OPTIONS;
    assert_eq!(errors(&behind_options), []);
}
