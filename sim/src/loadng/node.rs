//! One router with one radio: LOADng, the IPv6 router and the pipeline, joined as the daemon joins
//! them. It also plays the kernel's part, in answering solicitations and pings.

use std::io;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use control::loadng::{Config, Loadng, Settings};
use control::router::{self, Address, Link, Router, Source};
use control::{Datagram, OnDemand, Protocol};
use dataplane::pipeline::{Frame, Pipeline, Verdict};
use fib::{Capacity, Injection, PortFlags, PortId, Role, Update, Writer};
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ip::Ip;
use wire::nd::{Flags, Message, Nd};
use wire::{Mac, NodeId, Vlan, icmpv6};

use crate::effects::{Effects, POLICY};
use crate::network::plant::End;

const RADIO: PortId = PortId::new(0);
const MTU: u16 = 1500;
const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;

/// What goes on the air.
#[derive(Clone)]
pub enum Signal {
    Message(Datagram),
    Frame(Vec<u8>),
}

pub fn address(node: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfd00 << 112 | (node as u128 + 1))
}

pub fn link_local(node: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfe80 << 112 | (node as u128 + 1))
}

pub fn mac(node: usize) -> Mac {
    End { node, port: RADIO }.mac()
}

pub struct Node {
    index: usize,
    pub loadng: Loadng,
    router: Router,
    pipeline: Pipeline,
    buffer: Vec<u8>,
    pub sent: Vec<Signal>,
    /// The numbers of its pings that have been answered.
    pub answered: Vec<u32>,
}

impl Node {
    pub fn boot(index: usize, seed: u64, now: Instant) -> io::Result<Self> {
        let config = Config {
            prefixes: "fd00::/16".parse().into_iter().collect(),
            ports: [(RADIO, Settings::DEFAULT)].into(),
            ..Config::default()
        };
        let (mac, max_routes) = (mac(index), config.max_routes + 1);
        let capacity = Capacity { terminals: 1, routes: max_routes };
        let mut writer = Writer::on_heap(NodeId::derive(mac), capacity)?;
        let flags = PortFlags::from(Role::Routed).with(PortFlags::UP, true);
        let port = fib::Port { ifindex: 1, mac, mtu: MTU, flags };
        writer.apply(Update::Port(RADIO, Some(port))).map_err(io::Error::other)?;
        let pipeline = Pipeline::new(writer.fib().clone(), &POLICY, now);

        let (reachable_time, icmp_rate) = (Duration::from_secs(30), POLICY.icmp_rate);
        let mut router = Router::new(
            router::Config { max_routes, reachable_time, icmp_rate },
            writer,
            seed,
            now,
        );
        let own = |address| Address { address, port: Some(RADIO), prefix: None, tentative: false };
        router.set_addresses(now, vec![own(link_local(index)), own(address(index))]);
        let port = router::Port { mac, mtu: MTU, advertising: None, multicast: None };
        router.set_port(now, RADIO, Some(port));

        let mut loadng = Loadng::new(config, !seed, now);
        loadng.set_address(address(index), true);
        let link = Link { mtu: MTU, source: Some(link_local(index)), addresses: Vec::new() };
        loadng.set_link(now, RADIO, Some(link));
        let (buffer, sent, answered) = Default::default();
        Ok(Self { index, loadng, router, pipeline, buffer, sent, answered })
    }

    /// The length of its route to a node.
    pub fn hops_to(&self, node: usize) -> Option<u32> {
        self.router
            .route_to(address(node))
            .filter(|it| it.prefix.prefix_len() == 128)
            .map(|it| it.metric)
    }

    pub fn ping(&mut self, now: Instant, node: usize, number: u32) {
        self.echo(now, ECHO_REQUEST, address(node), number.to_be_bytes());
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

    pub fn hear(&mut self, now: Instant, signal: &Signal) {
        let bytes: &[u8] = match signal {
            Signal::Message(it) => {
                return self.loadng.receive(now, RADIO, it);
            }
            Signal::Frame(bytes) => bytes,
        };
        let (mut effects, mut frame) =
            (Effects::default(), Frame::copy_of(bytes, &mut self.buffer));
        match self.pipeline.receive(now, RADIO, None, &mut frame, &mut effects) {
            Ok(Verdict::Send(_)) => self.sent.push(Signal::Frame(frame.to_vec())),
            Ok(Verdict::Host) => drop(self.answer(now, bytes)),
            _ => {}
        }
        effects.routing_events.into_iter().for_each(|event| self.router.observe(now, event));
    }

    fn answer(&mut self, now: Instant, frame: &[u8]) -> Option<()> {
        let frame = Ethernet::parse(frame).ok()?;
        let packet = Ip::parse(frame.ether_type, frame.payload).ok()?;
        let ((sender, _), target) = (packet.v6_addresses()?, link_local(self.index));
        match (Nd::parse(&packet).ok()?, packet.payload) {
            (Some(nd), _) if nd.message == (Message::NeighborSolicitation { target }) => {
                let flags = Flags { router: false, solicited: true, overrides: true };
                let message = Message::NeighborAdvertisement { target, flags };
                let nd =
                    Nd { source: target, destination: sender, message, mac: Some(mac(self.index)) };
                self.sent.push(Signal::Frame(nd.frame(self.envelope(frame.source))));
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

    /// Does all that is due, and returns when to call again.
    pub fn step(&mut self, now: Instant) -> Option<Instant> {
        let mut notices = Vec::new();
        let deadlines = loop {
            notices.into_iter().for_each(|notice| self.loadng.observe(now, notice));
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
            notices = self.router.take_demand_events();
            if notices.is_empty() {
                break deadlines;
            }
        };
        self.sent.extend(
            std::iter::from_fn(|| self.loadng.next_transmit()).map(|(_, it)| Signal::Message(it)),
        );
        while let Some(Injection::Send(_, frame)) = self.router.next_injection() {
            self.sent.push(Signal::Frame(frame));
        }
        while self.router.next_for_host().is_some() {}
        deadlines.into_iter().flatten().min()
    }
}
