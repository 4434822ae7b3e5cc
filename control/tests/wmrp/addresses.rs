//! Bindings, leases and the proxy.

use std::net::{IpAddr, Ipv4Addr};

use fib::{AddressUse, Event, Injection, PortId, Request};
use wire::arp::Arp;
use wire::ethernet::{self, Ethernet};
use wire::ip::Ip;
use wire::nd::{Message, Nd};
use wire::wmrp::Kind;
use wire::{Mac, Vlan, dhcp};

use crate::mesh::*;

const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 7);
const V4: IpAddr = IpAddr::V4(ADDRESS);
const HOLDS: AddressUse = AddressUse::Owns { router: false };

#[derive(Debug, PartialEq)]
enum Answer {
    Flood,
    Silence,
    Host(Mac),
    Router(Mac),
}

fn ask(mesh: &mut Mesh, node: u32, port: PortId, target: IpAddr) -> Answer {
    let sender = if target.is_ipv4() { "10.0.0.99" } else { "fd00::99" }.parse().unwrap();
    let frame = [0xff; 14].into_iter().collect();
    mesh.run(ms(50));
    mesh.node(node).injected.clear();
    mesh.observe(
        node,
        Event::Request(Request { port, requester: terminal(99), sender, target, frame }),
    );
    mesh.run(secs(0));
    let frame = match mesh.node(node).injected.first() {
        None => return Answer::Silence,
        Some(Injection::Release(..) | Injection::Resume(..)) => return Answer::Flood,
        Some(Injection::Send(_, frame)) => Ethernet::parse(frame).unwrap(),
    };
    assert_eq!((frame.destination, frame.source), (terminal(99).mac, id(node).agent_mac()));
    if frame.ether_type == ethernet::ARP {
        return Answer::Host(Arp::parse(frame.payload).unwrap().sender_mac);
    }
    let nd = Nd::parse(&Ip::parse(frame.ether_type, frame.payload).unwrap()).unwrap().unwrap();
    let Message::NeighborAdvertisement { flags, .. } = nd.message else { panic!("{nd:?}") };
    if flags.router { Answer::Router(nd.mac.unwrap()) } else { Answer::Host(nd.mac.unwrap()) }
}

fn claim(mesh: &mut Mesh, node: u32, number: u16, address: IpAddr, evidence: AddressUse) {
    mesh.attach(node, terminal(number));
    mesh.node(node).active.insert(terminal(number));
    mesh.observe(node, Event::Address(terminal(number), address, evidence));
}

fn lease(mesh: &mut Mesh, number: u16, seconds: u32) {
    let lease = dhcp::Lease { client: terminal(number).mac, address: ADDRESS, seconds };
    mesh.observe(5, Event::Lease(ACCESS, Vlan::NONE, lease));
}

#[test]
fn the_proxy_answers_everywhere_but_on_the_targets_own_port() {
    let mut mesh = Mesh::settled(LINE);
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Flood);
    claim(&mut mesh, 9, 1, V4, HOLDS);
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Host(terminal(1).mac));
    assert_eq!(ask(&mut mesh, 9, OTHER_ACCESS, V4), Answer::Host(terminal(1).mac));
    assert_eq!(ask(&mut mesh, 9, ACCESS, V4), Answer::Silence);
}

#[test]
fn the_proxy_does_not_speak_for_a_terminal_that_is_cut_off() {
    let mut mesh = Mesh::settled(LINE);
    claim(&mut mesh, 9, 1, V4, HOLDS);
    mesh.run(secs(1));
    mesh.links[1].set_loss(1.0);
    mesh.run(secs(7));
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Flood);
}

#[test]
fn an_ipv6_address_is_not_answered_for_until_its_router_flag_is_known() {
    let mut mesh = Mesh::settled(LINE);
    let address = "fd00::1".parse().unwrap();
    claim(&mut mesh, 9, 1, address, AddressUse::SendsFrom);
    assert_eq!(ask(&mut mesh, 1, ACCESS, address), Answer::Flood);
    assert_eq!(mesh.node(9).injected.len(), 1);
    claim(&mut mesh, 9, 1, address, AddressUse::Owns { router: true });
    assert_eq!(ask(&mut mesh, 1, ACCESS, address), Answer::Router(terminal(1).mac));
}

#[test]
fn a_binding_is_withdrawn_after_three_unanswered_probes() {
    let mut mesh = Mesh::settled(LINE);
    claim(&mut mesh, 9, 1, V4, HOLDS);
    mesh.run(secs(61));
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Host(terminal(1).mac));
    mesh.run(secs(4));
    assert_eq!((ask(&mut mesh, 1, ACCESS, V4), mesh.node(9).injected.len()), (Answer::Flood, 3));
}

#[test]
fn a_node_that_gives_a_terminal_up_asks_it_once_more() {
    let mut mesh = Mesh::settled(LINE);
    claim(&mut mesh, 9, 1, V4, HOLDS);
    mesh.run(ms(100));
    mesh.attach(1, terminal(1));
    mesh.run(ms(100));
    assert_eq!(
        (mesh.home(terminal(1)), mesh.node(9).injected.len()),
        (Some(1), 2),
        "a probe, and a frame for the LAN's switches"
    );
}

#[test]
fn a_lease_travels_in_an_ic_until_it_ends_or_is_released() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(9, terminal(1));
    lease(&mut mesh, 1, 30);
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Host(terminal(1).mac));
    let leases = mesh.messages(Kind::IC);
    assert!(leases.iter().all(|(_, it)| it.header.key.originator == id(5) && it.size() == 30));
    mesh.run(secs(31));
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Flood);

    lease(&mut mesh, 1, u32::MAX);
    lease(&mut mesh, 2, 0);
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Host(terminal(1).mac));
    lease(&mut mesh, 1, 0);
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Flood);
}

#[test]
fn an_address_follows_its_newest_holder_and_no_refresh_brings_the_old_one_back() {
    let mut mesh = Mesh::settled(LINE);
    claim(&mut mesh, 9, 1, V4, HOLDS);
    claim(&mut mesh, 9, 2, "10.0.0.8".parse().unwrap(), HOLDS);
    mesh.run(ms(100));
    lease(&mut mesh, 2, 86_400);
    assert_eq!(ask(&mut mesh, 1, ACCESS, V4), Answer::Host(terminal(2).mac));
    for _ in 0..60 {
        claim(&mut mesh, 1, 3, V4, HOLDS);
        mesh.run(secs(50));
        assert_eq!(ask(&mut mesh, 5, ACCESS, V4), Answer::Host(terminal(3).mac));
    }
}
