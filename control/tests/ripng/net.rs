//! Numbered routers on numbered links, and scripted peers beside them.
//!
//! Router R has, on link L, the port L with fe80::R and fd00:L::R/64. The router under test is 1.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};

use fib::{Capacity, PortId, Writer};
use ipnet::Ipv6Net;
use rbridge_control::ripng::*;
use rbridge_control::router::{
    self, Export, ExportId, Filter, Link, Path, Route, Router, Source, Target,
};
use rbridge_control::{Datagram, Protocol};
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, PORT, Packet};
use wire::{Mac, NodeId};

/// A link, and the last number of an address on it.
pub type Peer = (u16, u16);

pub const TR1: Peer = (1, 0x11);
pub const TR2: Peer = (1, 0x12);
pub const TR4: Peer = (2, 0x14);

pub fn ip(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

pub fn local(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, number)
}

/// The prefix of a network, fd00:N::/64.
pub fn n(number: u16) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(0xfd00, number, 0, 0, 0, 0, 0, 0), 64)
}

/// Untagged entries for these networks.
pub fn routes(networks: impl IntoIterator<Item = u16>, metric: u8) -> Vec<Entry> {
    networks.into_iter().map(|it| Entry::route(n(it), metric, 0)).collect()
}

pub fn port(link: u16) -> PortId {
    PortId::new(link.into())
}

pub fn filter(rules: &[&str]) -> Filter {
    Filter(rules.iter().map(|rule| rule.parse().unwrap()).collect())
}

pub fn redistribute(source: Source, metric: u8, tag: Option<u16>) -> Redistribute {
    let export = Export { sources: vec![source], ..Export::default() };
    Redistribute { export, terms: Terms { metric, tag } }
}

pub fn udp(address: Ipv6Addr, port: u16) -> SocketAddrV6 {
    SocketAddrV6::new(address, port, 0, 0)
}

/// As a router multicasts it.
pub fn datagram(from: Peer, command: Command, entries: &[Entry]) -> Datagram {
    Datagram {
        source: udp(local(from.1), PORT),
        destination: udp(ALL_RIP_ROUTERS, PORT),
        hop_limit: 255,
        payload: Packet { command, entries: entries.to_vec() }.encode(),
    }
}

pub fn link_of(router: u16, link: u16) -> Link {
    let address = Ipv6Net::new_assert(Ipv6Addr::new(0xfd00, link, 0, 0, 0, 0, 0, router), 64);
    Link { mtu: 1500, source: Some(local(router)), addresses: vec![address] }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub at: Duration,
    pub router: u16,
    pub link: u16,
    pub datagram: Datagram,
    pub command: Command,
    pub entries: Vec<Entry>,
}

impl Sent {
    pub fn metric(&self, prefix: Ipv6Net) -> Option<u8> {
        self.entries.iter().find(|it| it.prefix() == Ok(prefix)).map(|it| it.metric)
    }

    pub fn is_update(&self) -> bool {
        self.command == Command::Response && self.datagram.destination.ip().is_multicast()
    }

    /// While link 1 is up, only the first packet of a whole table has its prefix.
    pub fn is_regular(&self) -> bool {
        self.is_update() && self.metric(n(1)).is_some()
    }
}

pub struct Node {
    pub ripng: Ripng,
    pub rib: Router,
    config: Config,
    exports: Vec<ExportId>,
    /// The ports that are up, and the address of each.
    links: BTreeMap<u16, Option<Ipv6Addr>>,
    /// How many changes RIPng has made to the RIB.
    pub changes: usize,
}

impl Node {
    fn subscribe(&mut self) {
        if let Some(exports) = self.ripng.take_subscription() {
            self.rib.replace_subscriptions(&mut self.exports, exports);
        }
    }

    /// Lets RIPng and the RIB talk until both are done.
    fn poll(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let changes = self.ripng.take_route_changes();
            self.changes += changes.len();
            for (prefix, route) in changes {
                match route {
                    Some(route) => drop(self.rib.set_routes(now, &[prefix], &route).unwrap()),
                    None => drop(self.rib.remove_routes(now, &[prefix], Source::Ripng)),
                }
                self.rib.poll(now);
            }
            let exported = self.rib.take_all_exported(&self.exports);
            if exported.is_empty() {
                return self.ripng.poll(now);
            }
            self.ripng.import(now, exported);
        }
    }
}

pub struct Net {
    start: Instant,
    pub now: Instant,
    nodes: Vec<Node>,
    sent: Vec<Sent>,
    random: fastrand::Rng,
    /// The share of packets between routers that is lost.
    pub loss: f64,
}

impl Net {
    /// Each router's links. They have just come up.
    pub fn new(seed: u64, routers: &[&[u16]]) -> Self {
        let (now, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let nodes = routers.iter().map(|links| {
            let interfaces = links.iter().map(|it| (port(*it), Settings::new("l"))).collect();
            let config = Config { interfaces, ..Config::default() };
            let (max_routes, reachable_time) = (20_000, Duration::from_secs(30));
            let capacity = Capacity { terminals: 1, routes: max_routes };
            let writer = Writer::on_heap(NodeId::new(1).unwrap(), capacity).unwrap();
            let rib = router::Config { max_routes, reachable_time, icmp_rate: 1 };
            let mut node = Node {
                ripng: Ripng::new(config.clone(), random.u64(..), now),
                rib: Router::new(rib, writer, 1, now),
                config,
                exports: Vec::new(),
                links: BTreeMap::new(),
                changes: 0,
            };
            node.subscribe();
            node
        });
        let nodes = nodes.collect();
        let mut net = Self { start: now, now, nodes, sent: Vec::new(), random, loss: 0.0 };
        for (router, links) in (1..).zip(routers) {
            links.iter().for_each(|link| net.set_link(router, *link, Some(link_of(router, *link))));
        }
        net
    }

    /// The suite's common set-up: one router on links 1 and 2, with its start behind it.
    pub fn rut() -> Self {
        Self::rut_with(|_| {})
    }

    pub fn rut_with(edit: impl FnOnce(&mut Config)) -> Self {
        let mut net = Self::new(1, &[&[1, 2]]);
        net.configure(1, edit);
        net.run(10.0);
        net
    }

    pub fn node(&mut self, router: u16) -> &mut Node {
        &mut self.nodes[usize::from(router) - 1]
    }

    pub fn time(&self) -> Duration {
        self.now - self.start
    }

    pub fn configure(&mut self, router: u16, edit: impl FnOnce(&mut Config)) {
        let (now, node) = (self.now, self.node(router));
        edit(&mut node.config);
        node.ripng.reconfigure(now, node.config.clone());
        node.subscribe();
    }

    /// One of router 1's ports.
    pub fn configure_port(&mut self, link: u16, edit: impl FnOnce(&mut Settings)) {
        self.configure(1, |config| edit(config.interfaces.get_mut(&port(link)).unwrap()));
    }

    pub fn set_link(&mut self, router: u16, link: u16, state: Option<Link>) {
        let (now, node) = (self.now, self.node(router));
        let up = router::Port { mac: Mac::ZERO, mtu: 1500, advertising: None, multicast: None };
        node.rib.set_port(now, port(link), state.as_ref().map(|_| up));
        node.links.remove(&link);
        node.links.extend(state.as_ref().map(|it| (link, it.source)));
        node.ripng.set_link(now, port(link), state);
    }

    /// Another source's route, or with `None` its end.
    pub fn set_route(&mut self, router: u16, source: Source, network: u16, to: Option<Target>) {
        let (now, rib) = (self.now, &mut self.node(router).rib);
        match to {
            Some(to) => drop(rib.set_routes(now, &[n(network)], &Route::new(source, to)).unwrap()),
            None => drop(rib.remove_routes(now, &[n(network)], source)),
        }
    }

    /// Every router on the link but `sender` gets it, if it is addressed to them.
    fn deliver(&mut self, sender: Option<(u16, u16)>, link: u16, datagram: &Datagram) {
        let to = *datagram.destination.ip();
        for (router, node) in (1..).zip(&mut self.nodes) {
            let is_for = |own: &Option<Ipv6Addr>| !to.is_unicast_link_local() || *own == Some(to);
            if sender != Some((router, link))
                && node.links.get(&link).is_some_and(is_for)
                && (sender.is_none() || self.random.f64() >= self.loss)
            {
                node.ripng.receive(self.now, port(link), datagram);
            }
        }
    }

    pub fn inject(&mut self, link: u16, datagram: &Datagram) {
        self.deliver(None, link, datagram);
    }

    pub fn respond(&mut self, from: Peer, entries: &[Entry]) {
        self.inject(from.0, &datagram(from, Command::Response, entries));
    }

    pub fn request(&mut self, from: Peer, entries: &[Entry]) {
        self.inject(from.0, &datagram(from, Command::Request, entries));
    }

    /// Returns what was sent meanwhile.
    pub fn run(&mut self, seconds: f64) -> Vec<Sent> {
        let end = self.now + Duration::from_secs_f64(seconds);
        for _ in 0..1_000_000 {
            let (now, before) = (self.now, self.sent.len());
            let deadline = self.nodes.iter_mut().filter_map(|node| node.poll(now)).min();
            for router in 1..=self.nodes.len() as u16 {
                while let Some((port, datagram)) = self.node(router).ripng.next_transmit() {
                    let (at, link) = (self.time(), port.unwrap().index() as u16);
                    let Packet { command, entries } = Packet::parse(&datagram.payload).unwrap();
                    assert!(!entries.is_empty());
                    assert_eq!((datagram.source.port(), datagram.hop_limit), (PORT, 255));
                    assert_eq!(datagram.payload[1..4], [1, 0, 0]);
                    if datagram.destination.port() == PORT {
                        self.deliver(Some((router, link)), link, &datagram);
                    }
                    self.sent.push(Sent { at, router, link, datagram, command, entries });
                }
            }
            if self.sent.len() == before {
                if now == end {
                    return std::mem::take(&mut self.sent);
                }
                self.now = deadline.map_or(end, |at| at.clamp(now, end));
            }
        }
        panic!("time does not pass");
    }

    /// The responses that went to the group on a link.
    pub fn updates(&mut self, link: u16, seconds: f64) -> Vec<Sent> {
        self.run(seconds).into_iter().filter(|it| it.link == link && it.is_update()).collect()
    }

    /// The entries of each triggered update on a link.
    pub fn triggered(&mut self, link: u16, seconds: f64) -> Vec<Vec<Entry>> {
        triggered(&self.run(seconds), link)
    }

    /// Waits for a regular update of one packet, and returns it without the two links' own prefixes.
    pub fn regular(&mut self, link: u16) -> Vec<Entry> {
        let mut updates = (0..46).flat_map(|_| self.updates(link, 1.0));
        let entries = updates.find(Sent::is_regular).expect("a regular update").entries;
        entries.into_iter().filter(|it| ![Ok(n(1)), Ok(n(2))].contains(&it.prefix())).collect()
    }

    /// Where a router sends packets for an address.
    pub fn next_hop(&mut self, router: u16, address: Ipv6Addr) -> Option<Peer> {
        let (now, node) = (self.now, self.node(router));
        // Twice, since the first may time a route out.
        (0..2).for_each(|_| _ = node.poll(now));
        match node.rib.route_to(address)?.target.paths() {
            [Path::Gateway(port, via)] => Some((port.index() as u16, via.segments()[7])),
            _ => None,
        }
    }

    /// The same, from router 1 to a node on a network.
    pub fn way_to(&mut self, network: u16) -> Option<Peer> {
        self.next_hop(1, Ipv6Addr::new(0xfd00, network, 0, 0, 0, 0, 0, 0x99))
    }

    pub fn table(&mut self, router: u16) -> Vec<RouteView> {
        let now = self.now;
        self.node(router).ripng.routes(now)
    }

    /// The prefixes that a router has from its neighbours.
    pub fn learned(&mut self, router: u16) -> Vec<Ipv6Net> {
        self.table(router).iter().filter(|it| it.sender.is_some()).map(|it| it.prefix).collect()
    }

    /// Of one of router 1's ports.
    pub fn interface(&mut self, link: u16) -> InterfaceView {
        let now = self.now;
        self.node(1).ripng.interfaces(now).into_iter().find(|it| it.port == port(link)).unwrap()
    }

    pub fn neighbors(&mut self) -> Vec<NeighborView> {
        let now = self.now;
        self.node(1).ripng.neighbors(now)
    }
}

pub fn triggered(sent: &[Sent], link: u16) -> Vec<Vec<Entry>> {
    let wanted = sent.iter().filter(|it| it.link == link && it.is_update() && !it.is_regular());
    wanted.map(|it| it.entries.clone()).collect()
}

/// The entries of the responses that went to a peer alone.
pub fn answers(sent: &[Sent], (link, number): Peer) -> Vec<Entry> {
    let is_for_it = |it: &&Sent| it.link == link && *it.datagram.destination.ip() == local(number);
    let responses = sent.iter().filter(is_for_it).filter(|it| it.command == Command::Response);
    responses.flat_map(|it| it.entries.clone()).collect()
}
