//! A router with two ports, on fd00:a::/64 and fd00:b::/64. The frames that it sends are captured.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{Adjacency, Injection, PortId, RouteReader, RoutingEvent};
use ipnet::Ipv6Net;
use rbridge_control::router::*;
use testnet::Network;
pub use testnet::plan::ip;
use testnet::routing::heap_router;
pub use testnet::{ms, secs};
use wire::ethernet::{Envelope, Ethernet};
use wire::ip::Ip;
use wire::nd::{Flags, Message, Nd};
use wire::{Mac, Vlan, icmpv6};

pub const A: PortId = PortId::new(0);
pub const B: PortId = PortId::new(1);
pub const OWN_MAC: Mac = mac(0xee);

pub const fn mac(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

pub fn net(text: &str) -> Ipv6Net {
    text.parse().unwrap()
}

pub fn own(port: PortId, text: &str) -> Address {
    let own = net(text);
    Address { address: own.addr(), port: Some(port), prefix: Some(own.trunc()), tentative: false }
}

pub fn addresses() -> Vec<Address> {
    vec![own(A, "fe80::1/64"), own(B, "fe80::1/64"), own(A, "fd00:a::1/64"), own(B, "fd00:b::1/64")]
}

pub fn via(port: PortId, gateway: &str) -> Target {
    Target::Paths(vec![Path::Gateway(port, ip(gateway))])
}

pub struct Node(Router);

impl testnet::Node for Node {
    type Id = u8;
    type Packet = Vec<u8>;

    fn receive(&mut self, _: Instant, _: PortId, _: Vec<u8>) {
        unreachable!("the router is on no link");
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Vec<u8>)>) -> Option<Instant> {
        let deadline = self.0.poll(now);
        while let Some(Injection::Send(port, frame)) = self.0.next_injection() {
            sent.push((port, frame));
        }
        deadline
    }
}

pub struct Rig {
    net: Network<Node>,
}

testnet::deref_to_network!(Rig, Node);

impl Rig {
    pub fn new() -> Self {
        let mut net = Network::new(1, Duration::ZERO);
        net.capture = true;
        net.boot(0, Node(heap_router(1000, net.now())));
        let mut rig = Self { net };
        rig.act(|it, now| it.set_addresses(now, addresses()));
        rig.set_up(A, true);
        rig.set_up(B, true);
        rig
    }

    pub fn router(&mut self) -> &mut Router {
        &mut self.node(0).0
    }

    /// Calls `action` with the router and the time.
    pub fn act<T>(&mut self, action: impl FnOnce(&mut Router, Instant) -> T) -> T {
        self.net.act(0, |node, now| action(&mut node.0, now))
    }

    pub fn set_up(&mut self, port: PortId, up: bool) {
        let state = Port { mac: OWN_MAC, mtu: 1500, advertising: None, multicast: None };
        self.act(|it, now| it.set_port(now, port, up.then_some(state)));
    }

    pub fn observe(&mut self, event: RoutingEvent) {
        self.act(|it, now| it.observe(now, event));
    }

    /// Sets a static route to each prefix.
    pub fn set_static(&mut self, prefixes: &[Ipv6Net], target: Target) -> Result<usize, Refusal> {
        self.act(|it, now| it.set_routes(now, prefixes, &Route::new(Source::Static, target)))
    }

    pub fn add(&mut self, source: Source, prefix: &str, target: Target) {
        self.act(|it, now| it.add_paths(now, net(prefix), &Route::new(source, target))).unwrap();
    }

    pub fn remove(&mut self, source: Source, prefix: &str) {
        assert!(self.act(|it, now| it.remove_routes(now, &[net(prefix)], source)) > 0);
    }

    fn member(&mut self, address: Ipv6Addr, flow: u64) -> fib::AdjacencyId {
        let fib = self.router().writer().fib();
        fib.member(RouteReader::new(fib).lookup(&address.octets()).group(), || [flow; 5])
    }

    /// Where the FIB sends packets to this address, over many flows.
    pub fn lookup(&mut self, address: &str) -> Vec<Adjacency> {
        let members: std::collections::BTreeSet<_> =
            (0..64).map(|flow| self.member(ip(address), flow)).collect();
        members.into_iter().map(|id| self.router().writer().fib().adjacency(id)).collect()
    }

    /// Does what the workers would with an echo request that arrives on port A.
    pub fn forward(&mut self, destination: Ipv6Addr, number: u8) {
        let id = self.member(destination, 0);
        let fib = self.router().writer().fib().clone();
        if let Adjacency::Neighbor(..) = fib.adjacency(id) {
            return fib.mark_used(id);
        }
        self.observe(RoutingEvent::Unresolved(A, id, packet(destination, &[128, 0, 0, 0, number])));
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
        self.observe(RoutingEvent::Nd(port, mac, nd));
    }

    pub fn answer(&mut self, port: PortId, target: &str, mac: Mac) {
        self.advertise(port, target, mac, true, true);
    }

    /// The Ethernet destination and ICMPv6 message of each frame sent since the last call.
    pub fn take(&mut self) -> Vec<(Mac, Vec<u8>)> {
        self.run(secs(0));
        let messages = self.sent.drain(..).map(|sent| {
            let frame = Ethernet::parse(&sent.packet).unwrap();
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
