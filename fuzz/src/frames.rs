//! What hosts send, and the forwarding pipeline that takes it.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use dataplane::pipeline::{Frame, Outcome, Pipeline, Policy, Verdict};
use fib::{Fib, PortId};
use sim::Effects;
use wire::arp::Arp;
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ip::{self, Ip};
use wire::mld::{self, Mld, Query, Record, RecordKind, Version};
use wire::nd::{self, Nd};
use wire::{Mac, Vlan, dhcp, icmpv6};

use crate::{Input, plan};

pub fn terminal(input: &mut Input) -> Mac {
    plan::mac(9, input.host())
}

pub fn vlan(input: &mut Input) -> Vlan {
    Vlan::of_tag(input.pick(&[0, 0, 0, 0, 0, 0, 7, 4095]))
}

pub fn ipv4(input: &mut Input) -> Ipv4Addr {
    Ipv4Addr::from([input.pick(&[10, 10, 10, 0]), 0, 0, input.below(6)])
}

/// Any frame from a terminal. If it is unicast, it is for `to`.
pub fn any(to: Mac, input: &mut Input) -> Vec<u8> {
    let unicast = Envelope { destination: to, source: terminal(input), vlan: vlan(input) };
    let either = Envelope { destination: input.pick(&[Mac::BROADCAST, to]), ..unicast };
    match input.below(10) {
        0..3 => discovery(unicast, input),
        3 | 4 => listener(input).frame(unicast.source, unicast.vlan),
        5 => {
            let operation = input.below(4).into();
            let (sender, target) = (ipv4(input), ipv4(input));
            Arp { operation, sender_mac: either.source, sender, target_mac: to, target }
                .frame(either)
        }
        6 => lease(either, input),
        _ => {
            let ends =
                (input.address(), if input.rarely() { input.group() } else { input.address() });
            let protocol = input.pick(&[ip::UDP, ip::TCP, ip::ICMPV6, ip::FRAGMENT, ip::ROUTING]);
            let mut payload = input.list(8, Input::boundary_u8);
            payload.resize(input.pick(&[8, 24, 24, 600, 1240, 1460]), 0);
            let mut frame = ipv6(towards(ends.1, unicast), ends, protocol, &payload);
            let hop_limit = frame.len() - payload.len() - 33;
            frame[hop_limit] = input.boundary_u8();
            frame
        }
    }
}

pub fn ipv6(envelope: Envelope, ends: (Ipv6Addr, Ipv6Addr), next: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let start = envelope.begin(ethernet::IPV6);
    let fixed = [0x60, 0, 0, 0, high, low, next, 64];
    [&start[..], &fixed, &ends.0.octets(), &ends.1.octets(), payload].concat()
}

pub fn udp(port: u16, data: &[u8]) -> Vec<u8> {
    let header = [port, port, (ip::UDP_HEADER_LEN + data.len()) as u16, 0].map(u16::to_be_bytes);
    [header.as_flattened(), data].concat()
}

fn towards(destination: Ipv6Addr, envelope: Envelope) -> Envelope {
    let group = destination.is_multicast().then(|| Mac::of_group(destination));
    Envelope { destination: group.unwrap_or(envelope.destination), ..envelope }
}

fn discovery(envelope: Envelope, input: &mut Input) -> Vec<u8> {
    let (source, target) = (input.address(), input.address());
    let (message, group) = match input.below(6) {
        0 => (nd::Message::RouterSolicitation, mld::ALL_NODES),
        1 => (nd::Message::RouterAdvertisement, mld::ALL_NODES),
        2 => (nd::Message::NeighborSolicitation { target }, nd::solicited_node(target)),
        _ => {
            let [router, solicited, overrides] = [(); 3].map(|()| input.flag());
            let flags = nd::Flags { router, solicited, overrides };
            (nd::Message::NeighborAdvertisement { target, flags }, mld::ALL_NODES)
        }
    };
    let destination = if input.flag() { group } else { plan::link_local(input.host()) };
    let mac = (!input.rarely()).then_some(envelope.source);
    Nd { source, destination, message, mac }.frame(towards(destination, envelope))
}

pub fn listener(input: &mut Input) -> Mld {
    use RecordKind::*;
    let sources = |input: &mut Input| input.list(3, |it| plan::address(it.below(2), it.host()));
    let message = match input.below(8) {
        0 => mld::Message::ReportV1(input.group()),
        1 => mld::Message::Done(input.group()),
        2 | 3 => {
            let group = input.maybe(Input::group);
            mld::Message::Query(Query {
                version: if input.rarely() { Version::V1 } else { Version::V2 },
                group,
                max_response_delay: Duration::from_millis(input.boundary(24).into()),
                suppress: input.flag(),
                robustness: input.below(8),
                interval: Duration::from_secs(input.boundary(15).into()),
                sources: if group.is_some() { sources(input) } else { Vec::new() },
            })
        }
        _ => mld::Message::Report(input.list(3, |input| Record {
            kind: input.pick(&[IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block]),
            group: input.group(),
            sources: sources(input),
        })),
    };
    Mld { source: plan::link_local(input.below(6)), message }
}

/// A DHCP ACK, RELEASE, DECLINE or DISCOVER.
fn lease(envelope: Envelope, input: &mut Input) -> Vec<u8> {
    let address = ipv4(input).octets();
    let kind = input.pick(&[5, 5, 5, 7, 4, 1]);
    let mut message = vec![0; 236];
    message[..3].copy_from_slice(&[if kind == 5 { 2 } else { 1 }, 1, 6]);
    message[12..20].copy_from_slice([address; 2].as_flattened());
    message[28..34].copy_from_slice(&terminal(input).0);
    message.extend([99, 130, 83, 99, 53, 1, kind, 51, 4]);
    message.extend(input.boundary(32).to_be_bytes().into_iter().chain([50, 4]).chain(address));
    let datagram = udp(if kind == 5 { dhcp::CLIENT_PORT } else { dhcp::SERVER_PORT }, &message);
    let [high, low] = ((ip::IPV4_HEADER_LEN + datagram.len()) as u16).to_be_bytes();
    let fixed = [0x45, 0, high, low, 0, 0, 0, 0, 64, ip::UDP, 0, 0];
    [&envelope.begin(ethernet::IPV4)[..], &fixed, &address, &[255; 4], &datagram].concat()
}

/// Gives an ICMPv6 message its right checksum.
pub fn mend(frame: &mut [u8]) {
    let Ok(outer) = Ethernet::parse(frame) else { return };
    let Ok(packet) = Ip::parse(outer.ether_type, outer.payload) else { return };
    if let (ip::ICMPV6, [kind, code, _, _, rest @ ..]) = (packet.protocol, packet.payload) {
        let checksum = packet.pseudo_header().bytes(&[*kind, *code]).bytes(rest).checksum();
        let at = outer.header_len + packet.header_len + 2;
        frame[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    }
}

pub fn damage(frame: &mut Vec<u8>, input: &mut Input) {
    input.damage(frame);
    mend(frame);
}

/// An ICMPv6 message that a node has made must be one that it would accept.
pub fn check_own(frame: &[u8]) {
    let outer = Ethernet::parse(frame).expect("a frame that is sent parses");
    if outer.ether_type == ethernet::IPV6 {
        let packet = Ip::parse(outer.ether_type, outer.payload).expect("its packet parses");
        assert!(Nd::parse(&packet).is_ok() && Mld::parse(outer.payload).is_ok(), "{frame:02x?}");
        assert_eq!(packet.pseudo_header().bytes(packet.payload).checksum(), 0);
        assert!(packet.payload.len() <= icmpv6::MAX_QUOTE + 8);
    }
}

type Entrance = fn(&mut Pipeline, Instant, PortId, &mut Frame<'_>, &mut Effects) -> Outcome;
pub const RECEIVE: Entrance =
    |pipeline, now, port, frame, out| pipeline.receive(now, port, None, frame, out);

pub struct Worker {
    fib: Fib,
    pipeline: Pipeline,
    pub effects: Effects,
}

impl Worker {
    pub fn new(fib: &Fib, flood_everything: bool, now: Instant) -> Self {
        let policy = Policy { flood_rates: [20; _], flood_everything, icmp_rate: 10 };
        let pipeline = Pipeline::new(fib.clone(), &policy, now);
        Self { fib: fib.clone(), pipeline, effects: Effects::default() }
    }

    /// Runs a frame through the pipeline. Every frame that the pipeline sends must fit its port.
    pub fn forward(&mut self, entrance: Entrance, now: Instant, port: PortId, bytes: &[u8]) {
        let mut buffer = Vec::new();
        let before = self.effects.sent.len();
        let mut frame = Frame::copy_of(bytes, &mut buffer);
        let outcome = entrance(&mut self.pipeline, now, port, &mut frame, &mut self.effects);
        if let Ok(Verdict::Send(port)) = outcome {
            self.effects.sent.push((port, frame.to_vec()));
        }
        for (port, frame) in &self.effects.sent[before..] {
            let mtu = self.fib.port(*port).expect("a frame is sent on a port that exists").mtu;
            let needed =
                Ethernet::parse(frame).expect("a frame that is sent parses").required_mtu();
            assert!(needed <= mtu.into(), "{needed} bytes are sent on a port that takes {mtu}");
        }
    }
}
