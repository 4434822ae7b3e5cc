//! One router with one radio: LOADng, the IPv6 router and the pipeline, joined as the daemon joins
//! them. It also plays the kernel's part, in answering solicitations and pings.

use std::io;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use control::loadng::{Config, Loadng, Settings};
use control::router::{self, Address, Link, Router, Source};
use control::{Datagram, OnDemand, Outcome, Protocol};
use dataplane::pipeline::{Frame, Pipeline, Verdict};
use fib::{Capacity, Injection, PortFlags, PortId, Role, Update, Writer};
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ip::{IPV6_HEADER_LEN, Ip, UDP_HEADER_LEN};
use wire::nd::{Flags, Message, Nd};
use wire::{Mac, NodeId, Vlan, icmpv6};

use crate::effects::{Effects, POLICY};
use crate::network::links;
use crate::{Millis, next_tick};

pub const RADIO: PortId = PortId::new(0);
const MTU: u16 = 1500;
const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;

/// What a router transmits: a LOADng message, or an Ethernet frame.
#[derive(Clone)]
pub enum Packet {
    Message(Datagram),
    Frame(Vec<u8>),
}

/// A ping that a router has sent, and its result. The results' times count from `sent_at`.
pub struct Ping {
    to: usize,
    sent_at: Instant,
    /// The hops of the shortest path.
    pub shortest: u32,
    /// Whether the router had no route.
    pub needs_discovery: bool,
    /// How and when the route discovery ended.
    pub outcome: Option<(Outcome, Millis)>,
    /// When the reply arrived, and the hops of the route at that time.
    pub answered: Option<(Millis, Option<u32>)>,
}

impl Ping {
    fn age(&self, now: Instant) -> Millis {
        (now - self.sent_at).as_millis() as Millis
    }
}

fn address(node: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfd00 << 112 | (node as u128 + 1))
}

fn link_local(node: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfe80 << 112 | (node as u128 + 1))
}

fn mac(node: usize) -> Mac {
    links::port_mac(node, RADIO)
}

pub struct Node {
    index: usize,
    booted_at: Instant,
    loadng: Loadng,
    router: Router,
    pipeline: Pipeline,
    buffer: Vec<u8>,
    sent: Vec<Packet>,
    /// A ping's number is its index here.
    pub pings: Vec<Ping>,
    /// The numbers of the pings that have been answered in this step.
    answered: Vec<u32>,
}

impl Node {
    pub fn boot(index: usize, seed: u64, now: Instant) -> io::Result<Self> {
        let config = Config {
            prefixes: "fd00::/16".parse().into_iter().collect(),
            ports: [(RADIO, Settings::DEFAULT)].into(),
            ..Config::default()
        };
        let mac: Mac = mac(index);
        let max_routes: usize = config.max_routes + 1;
        let capacity = Capacity { terminals: 1, routes: max_routes };
        let mut writer = Writer::on_heap(NodeId::derive(mac), capacity)?;
        let flags = PortFlags::from(Role::Routed).with(PortFlags::UP, true);
        let port = fib::Port { ifindex: 1, mac, mtu: MTU, flags };
        writer.apply(Update::Port(RADIO, Some(port))).map_err(io::Error::other)?;
        let pipeline = Pipeline::new(writer.fib().clone(), &POLICY, now);

        let reachable_time = Duration::from_secs(30);
        let routing = router::Config { max_routes, reachable_time, icmp_rate: POLICY.icmp_rate };
        let mut router = Router::new(routing, writer, seed, now);
        let own = |address| Address { address, port: Some(RADIO), prefix: None, tentative: false };
        router.set_addresses(now, vec![own(link_local(index)), own(address(index))]);
        let port = router::Port { mac, mtu: MTU, advertising: None, multicast: None };
        router.set_port(now, RADIO, Some(port));

        let mut loadng = Loadng::new(config, !seed, now);
        loadng.set_address(address(index), true);
        let link = Link { mtu: MTU, source: Some(link_local(index)), addresses: Vec::new() };
        loadng.set_link(now, RADIO, Some(link));
        let (buffer, sent, pings, answered) = Default::default();
        Ok(Self { index, booted_at: now, loadng, router, pipeline, buffer, sent, pings, answered })
    }

    /// The hops of this router's route to a node.
    fn hops_to(&self, node: usize) -> Option<u32> {
        self.router
            .route_to(address(node))
            .filter(|it| it.prefix.prefix_len() == 128)
            .map(|it| it.metric)
    }

    pub fn ping(&mut self, now: Instant, to: usize, shortest: u32) {
        let needs_discovery: bool = self.hops_to(to).is_none();
        self.echo(now, ECHO_REQUEST, address(to), (self.pings.len() as u32).to_be_bytes());
        let (outcome, answered) = (None, None);
        self.pings.push(Ping { to, sent_at: now, shortest, needs_discovery, outcome, answered });
    }

    fn echo(&mut self, now: Instant, kind: u8, destination: Ipv6Addr, number: [u8; 4]) {
        let path = icmpv6::Path { source: address(self.index), destination, hop_limit: u8::MAX };
        let frame =
            icmpv6::frame(self.envelope(Mac::ZERO), path, [[kind, 0, 0, 0], number].as_flattened());
        self.router.send_own(now, &frame[ethernet::HEADER_LEN..]);
    }

    fn envelope(&self, destination: Mac) -> Envelope {
        Envelope { destination, source: mac(self.index), vlan: Vlan::NONE }
    }

    fn answer(&mut self, now: Instant, frame: &[u8]) -> Option<()> {
        let frame = Ethernet::parse(frame).ok()?;
        let packet = Ip::parse(frame.ether_type, frame.payload).ok()?;
        let (sender, _) = packet.v6_addresses()?;
        let target: Ipv6Addr = link_local(self.index);
        match (Nd::parse(&packet).ok()?, packet.payload) {
            (Some(nd), _) if nd.message == (Message::NeighborSolicitation { target }) => {
                let flags = Flags { router: false, solicited: true, overrides: true };
                let message = Message::NeighborAdvertisement { target, flags };
                let nd =
                    Nd { source: target, destination: sender, message, mac: Some(mac(self.index)) };
                self.sent.push(Packet::Frame(nd.frame(self.envelope(frame.source))));
            }
            (_, &[ECHO_REQUEST, .., a, b, c, d]) => {
                self.echo(now, ECHO_REPLY, sender, [a, b, c, d])
            }
            (_, &[ECHO_REPLY, .., a, b, c, d]) => {
                self.answered.push(u32::from_be_bytes([a, b, c, d]))
            }
            _ => {}
        }
        Some(())
    }

    fn record_results(&mut self, now: Instant) {
        while let Some((destination, outcome)) = self.loadng.next_outcome() {
            let waiting =
                self.pings.iter_mut().filter(|it| it.needs_discovery && it.outcome.is_none());
            for ping in waiting.filter(|it| address(it.to) == destination) {
                ping.outcome = Some((outcome, ping.age(now)));
            }
        }
        while let Some(number) = self.answered.pop() {
            let ping: &Ping = &self.pings[number as usize];
            self.pings[number as usize].answered = Some((ping.age(now), self.hops_to(ping.to)));
        }
    }
}

impl testnet::Node for Node {
    type Id = usize;
    type Packet = Packet;

    fn receive(&mut self, now: Instant, _: PortId, packet: Packet) {
        let bytes: &[u8] = match &packet {
            Packet::Message(it) => return self.loadng.receive(now, RADIO, it),
            Packet::Frame(bytes) => bytes,
        };
        let mut effects = Effects::default();
        let mut frame = Frame::copy_of(bytes, &mut self.buffer);
        match self.pipeline.receive(now, RADIO, None, &mut frame, &mut effects) {
            Ok(Verdict::Send(_)) => self.sent.push(Packet::Frame(frame.to_vec())),
            Ok(Verdict::Host) => drop(self.answer(now, bytes)),
            _ => {}
        }
        effects.routing_events.into_iter().for_each(|event| self.router.observe(now, event));
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Packet)>) -> Option<Instant> {
        let mut events = Vec::new();
        let deadlines = loop {
            events.into_iter().for_each(|event| self.loadng.observe(now, event));
            let deadline: Option<Instant> = self.loadng.poll(now);
            for (prefix, route) in self.loadng.take_route_changes() {
                match route {
                    // The RIB has room for all that LOADng keeps.
                    Some(route) => drop(self.router.set_routes(now, &[prefix], &route)),
                    None => drop(self.router.remove_routes(now, &[prefix], Source::Loadng)),
                }
            }
            self.loadng.take_commands().into_iter().for_each(|it| self.router.execute(now, it));
            let deadlines = [deadline, self.router.poll(now)];
            events = self.router.take_demand_events();
            if events.is_empty() {
                break deadlines;
            }
        };
        self.sent.extend(
            std::iter::from_fn(|| self.loadng.next_transmit()).map(|(_, it)| Packet::Message(it)),
        );
        while let Some(Injection::Send(_, frame)) = self.router.next_injection() {
            self.sent.push(Packet::Frame(frame));
        }
        while self.router.next_for_host().is_some() {}
        self.record_results(now);
        sent.extend(self.sent.drain(..).map(|packet| (RADIO, packet)));
        deadlines.into_iter().flatten().min().map(|at| next_tick(self.booted_at, now, at))
    }

    fn size(packet: &Packet) -> usize {
        const HEADERS: usize = ethernet::HEADER_LEN + IPV6_HEADER_LEN + UDP_HEADER_LEN;
        match packet {
            Packet::Message(it) => HEADERS + it.payload.len(),
            Packet::Frame(frame) => frame.len(),
        }
    }

    fn is_for(packet: &Packet, node: usize, port: PortId) -> bool {
        match packet {
            Packet::Message(it) => {
                it.destination.ip().is_multicast() || *it.destination.ip() == link_local(node)
            }
            Packet::Frame(frame) => links::is_for(frame, node, port),
        }
    }
}
