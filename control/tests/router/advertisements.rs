//! Router Advertisements.

use std::time::Duration;

use fib::RoutingEvent;
use rbridge_control::router::*;
use wire::Mac;
use wire::nd::{Message, Nd};

use crate::rig::*;

const ALL_NODES: Mac = Mac([0x33, 0x33, 0, 0, 0, 1]);

fn settings() -> Advertising {
    Advertising {
        interval: Duration::from_secs(600),
        lifetime: 1800,
        prefixes: None,
        valid_lifetime: 0x0102,
        preferred_lifetime: 0x0101,
        mtu: None,
        dns_servers: vec![ip("fd00::53")],
        managed: false,
        other: true,
    }
}

fn configure(rig: &mut Rig, advertising: Option<Advertising>) {
    let port = Port { mac: OWN_MAC, mtu: 1500, multicast: None, advertising };
    rig.act(|it, now| it.set_port(now, A, Some(port)));
}

fn advertising() -> Rig {
    let mut rig = Rig::new();
    configure(&mut rig, Some(settings()));
    rig
}

fn solicit(rig: &mut Rig, source: &str) {
    let message = Message::RouterSolicitation;
    let nd = Nd { source: ip(source), destination: ip("ff02::2"), message, mac: None };
    rig.observe(RoutingEvent::Nd(A, mac(7), nd));
}

#[test]
fn an_advertisement_has_the_ports_prefix_mtu_and_dns_servers() {
    let sent = advertising().take();
    let expected: [&[u8]; 7] = [
        &[64, 0x40, 7, 8, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1],
        &OWN_MAC.0,
        &[5, 1, 0, 0, 0, 0, 5, 220],
        &[3, 4, 64, 0xc0, 0, 0, 1, 2, 0, 0, 1, 1, 0, 0, 0, 0],
        &ip("fd00:a::").octets(),
        &[25, 3, 0, 0, 0, 0, 7, 8],
        &ip("fd00::53").octets(),
    ];
    assert_eq!((sent.len(), sent[0].0, &sent[0].1[4..]), (1, ALL_NODES, &expected.concat()[..]));
}

#[test]
fn three_come_quickly_and_the_rest_at_random_intervals() {
    let mut rig = advertising();
    rig.run(secs(10000));
    let gaps: Vec<u64> =
        rig.sent.windows(2).map(|pair| (pair[1].time - pair[0].time).as_secs()).collect();
    assert!(
        gaps[..2] == [16, 16]
            && gaps[2..].iter().all(|gap| (200..=600).contains(gap))
            && gaps[2] != gaps[3],
        "{gaps:?}"
    );
}

#[test]
fn a_new_interval_applies_at_once() {
    let mut rig = advertising();
    rig.run(secs(40));
    rig.take();
    let interval = Duration::from_secs(4);
    configure(&mut rig, Some(Advertising { interval, lifetime: 12, ..settings() }));
    rig.run(secs(100));
    assert!(rig.sent.len() >= 25, "{}", rig.sent.len());
    assert!(rig.sent.windows(2).all(|pair| pair[1].time - pair[0].time <= interval));
}

#[test]
fn solicitations_are_answered_within_half_a_second_but_cannot_cause_a_flood() {
    let mut rig = advertising();
    rig.run(secs(40));
    rig.take();
    (0..9).for_each(|_| solicit(&mut rig, "fe80::7"));
    rig.run(ms(500));
    assert_eq!(rig.take().iter().map(|(mac, _)| *mac).collect::<Vec<_>>(), [mac(7)]);
    for _ in 0..100 {
        solicit(&mut rig, "::");
        rig.run(ms(100));
    }
    assert_eq!(rig.take().iter().map(|(mac, _)| *mac).collect::<Vec<_>>(), [ALL_NODES; 4]);
}

#[test]
fn a_prefix_that_goes_is_advertised_as_expired() {
    let mut rig = advertising();
    rig.run(secs(40));
    rig.take();
    rig.act(|it, now| it.set_addresses(now, vec![own(A, "fe80::1/64")]));
    let expired = [&[3, 4, 64, 0xc0][..], &[0; 12], &ip("fd00:a::").octets()].concat();
    rig.run(secs(700));
    let mentions: Vec<bool> =
        rig.take().iter().map(|(_, it)| it.windows(32).any(|option| option == expired)).collect();
    assert_eq!(mentions[..4], [true, true, true, false]);
}

#[test]
fn a_prefix_that_went_while_the_port_had_no_address_is_advertised_as_expired() {
    let mut rig = advertising();
    rig.take();
    rig.act(|it, now| it.set_addresses(now, vec![]));
    rig.take();
    rig.act(|it, now| it.set_addresses(now, vec![own(A, "fe80::1/64")]));
    let expired = [&[0; 12][..], &ip("fd00:a::").octets()].concat();
    assert!(rig.take()[0].1.windows(28).any(|option| option == expired));
}

#[test]
fn the_lifetime_is_zero_from_an_old_link_local_address_and_at_shutdown() {
    let mut rig = advertising();
    rig.take();
    rig.act(|it, now| it.set_addresses(now, vec![own(A, "fe80::5/64")]));
    rig.run(secs(0));
    rig.router().say_goodbye();
    rig.run(secs(1000));
    let lifetime = |frame: &[u8]| u16::from_be_bytes([frame[60], frame[61]]);
    let sent: Vec<_> = rig.sent.iter().map(|it| (it.packet[37], lifetime(&it.packet))).collect();
    assert_eq!(sent, [(1, 0), (5, 1800), (5, 0)]);
}

#[test]
fn the_lifetime_is_zero_when_a_port_stops_advertising() {
    let mut rig = advertising();
    rig.take();
    configure(&mut rig, None);
    rig.run(secs(1000));
    let lifetimes: Vec<u16> =
        rig.take().iter().map(|(_, it)| u16::from_be_bytes([it[6], it[7]])).collect();
    assert_eq!(lifetimes, [0]);
}
