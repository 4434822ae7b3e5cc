//! A router with two ports, on fd00:a::/64 and fd00:b::/64.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{Adjacency, Capacity, Injection, PortId, RouteReader, RoutingEvent, Writer};
use ipnet::Ipv6Net;
use rbridge_control::router::*;
use wire::ethernet::{Envelope, Ethernet};
use wire::ip::Ip;
use wire::nd::{Flags, Message, Nd};
use wire::{Mac, NodeId, Vlan, icmpv6};

pub const A: PortId = PortId::new(0);
pub const B: PortId = PortId::new(1);
pub const OWN_MAC: Mac = mac(0xee);

pub const fn mac(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

pub fn ip(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

pub fn net(text: &str) -> Ipv6Net {
    text.parse().unwrap()
}

pub fn own(port: PortId, text: &str) -> Address {
    Address {
        address: net(text).addr(),
        port: Some(port),
        prefix: Some(net(text).trunc()),
        tentative: false,
    }
}

pub fn addresses() -> Vec<Address> {
    vec![own(A, "fe80::1/64"), own(B, "fe80::1/64"), own(A, "fd00:a::1/64"), own(B, "fd00:b::1/64")]
}

pub fn via(port: PortId, gateway: &str) -> Target {
    Target::Paths(vec![Path::Gateway(port, ip(gateway))])
}

pub struct Rig {
    pub router: Router,
    pub now: Instant,
    /// With the time of each.
    pub sent: Vec<(Instant, PortId, Vec<u8>)>,
}

impl Rig {
    pub fn new() -> Self {
        let config =
            Config { max_routes: 1000, reachable_time: Duration::from_secs(30), icmp_rate: 100 };
        let writer =
            Writer::on_heap(NodeId::new(1).unwrap(), Capacity { terminals: 1, routes: 1000 })
                .unwrap();
        let now = Instant::now();
        let mut rig = Self { router: Router::new(config, writer, 1, now), now, sent: Vec::new() };
        rig.router.set_addresses(now, addresses());
        rig.set_up(A, true);
        rig.set_up(B, true);
        rig
    }

    pub fn set_up(&mut self, port: PortId, up: bool) {
        self.router.set_port(
            self.now,
            port,
            up.then_some(Port { mac: OWN_MAC, mtu: 1500, advertising: None, multicast: None }),
        );
    }

    pub fn add(&mut self, source: Source, prefix: &str, target: Target) {
        self.router.add_paths(self.now, net(prefix), &Route::new(source, target)).unwrap();
    }

    pub fn remove(&mut self, source: Source, prefix: &str) {
        assert!(self.router.remove_routes(self.now, &[net(prefix)], source) > 0);
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            let next = self.router.poll(self.now);
            while let Some(Injection::Send(port, frame)) = self.router.next_injection() {
                self.sent.push((self.now, port, frame));
            }
            assert!(next.is_none_or(|next| next > self.now), "the router would spin");
            match next.filter(|next| *next <= end) {
                Some(next) => self.now = next,
                None => return self.now = end,
            }
        }
    }

    fn member(&mut self, address: Ipv6Addr, flow: u64) -> fib::AdjacencyId {
        let fib = self.router.writer().fib();
        fib.member(RouteReader::new(fib).lookup(&address.octets()).group(), || [flow; 5])
    }

    /// Where the FIB sends packets to this address, over many flows.
    pub fn lookup(&mut self, address: &str) -> Vec<Adjacency> {
        let members: std::collections::BTreeSet<_> =
            (0..64).map(|flow| self.member(ip(address), flow)).collect();
        members.into_iter().map(|id| self.router.writer().fib().adjacency(id)).collect()
    }

    /// Does what the workers would with an echo request that arrives on port A.
    pub fn forward(&mut self, destination: Ipv6Addr, number: u8) {
        let (id, fib) = (self.member(destination, 0), self.router.writer().fib().clone());
        if let Adjacency::Neighbor(..) = fib.adjacency(id) {
            return fib.mark_used(id);
        }
        self.router.observe(
            self.now,
            RoutingEvent::Unresolved(A, id, packet(destination, &[128, 0, 0, 0, number])),
        );
    }

    pub fn advertise(
        &mut self,
        port: PortId,
        target: &str,
        mac: Mac,
        solicited: bool,
        overrides: bool,
    ) {
        let message = Message::NeighborAdvertisement {
            target: ip(target),
            flags: Flags { router: false, solicited, overrides },
        };
        let nd = Nd { source: ip(target), destination: ip("fe80::1"), message, mac: Some(mac) };
        self.router.observe(self.now, RoutingEvent::Nd(port, mac, nd));
    }

    pub fn answer(&mut self, port: PortId, target: &str, mac: Mac) {
        self.advertise(port, target, mac, true, true);
    }

    /// The Ethernet destination and ICMPv6 message of each frame sent since the last call.
    pub fn take(&mut self) -> Vec<(Mac, Vec<u8>)> {
        self.run(0.0);
        let messages = self.sent.drain(..).map(|(_, _, frame)| {
            let frame = Ethernet::parse(&frame).unwrap();
            let packet = Ip::parse(frame.ether_type, frame.payload).unwrap();
            assert_eq!(
                (frame.source, packet.pseudo_header().bytes(packet.payload).checksum()),
                (OWN_MAC, 0)
            );
            (frame.destination, packet.payload.to_vec())
        });
        messages.collect()
    }
}

/// An ICMPv6 message from fd00:a::99, as it arrives.
pub fn packet(destination: Ipv6Addr, message: &[u8]) -> Vec<u8> {
    packet_from(ip("fd00:a::99"), destination, message)
}

pub fn packet_from(source: Ipv6Addr, destination: Ipv6Addr, message: &[u8]) -> Vec<u8> {
    let envelope = Envelope { destination: OWN_MAC, source: mac(0x99), vlan: Vlan::NONE };
    icmpv6::frame(envelope, icmpv6::Path { source, destination, hop_limit: 64 }, message)
}
