//! Numbered routers on numbered links with no delay, and scripted peers beside them.
//!
//! They have the addresses of [`testnet::plan`]. The router under test is 1.

use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::Duration;

use ipnet::Ipv6Net;
use rbridge_control::ripng::*;
use rbridge_control::router::{self, Export, Filter, Link, Path, Route, Source, Target};
pub use rbridge_control::{Datagram, Protocol};
pub use testnet::plan::{ip, link_local, link_state, port, prefix as n};
use testnet::routing::{RealRib, Rib, Router};
pub use testnet::{ms, secs};
use wire::Mac;
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, PORT, Packet};

/// A link, and the last number of an address on it.
pub type Peer = (u16, u16);

pub const TR1: Peer = (1, 0x11);
pub const TR2: Peer = (1, 0x12);
pub const TR4: Peer = (2, 0x14);

/// Untagged entries for these networks.
pub fn routes(networks: impl IntoIterator<Item = u16>, metric: u8) -> Vec<Entry> {
    networks.into_iter().map(|it| Entry::route(n(it), metric, 0)).collect()
}

pub fn filter(rules: &[&str]) -> Filter {
    Filter(rules.iter().map(|rule| rule.parse().unwrap()).collect())
}

pub fn redistribute(source: Source, metric: u8, tag: Option<u16>) -> Redistribute {
    let export = Export { sources: vec![source], ..Export::default() };
    Redistribute { export, attributes: RouteAttributes { metric, tag } }
}

pub fn udp(address: Ipv6Addr, port: u16) -> SocketAddrV6 {
    SocketAddrV6::new(address, port, 0, 0)
}

/// A datagram as a router multicasts it.
pub fn datagram(from: Peer, command: Command, entries: &[Entry]) -> Datagram {
    Datagram {
        source: udp(link_local(from.1), PORT),
        destination: udp(ALL_RIP_ROUTERS, PORT),
        hop_limit: 255,
        payload: Packet { command, entries: entries.to_vec() }.encode(),
    }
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

type Node = Router<u16, Ripng>;

pub struct Net {
    net: testnet::Network<Node>,
    /// Each router's configuration, from router 1 on.
    configs: Vec<Config>,
}

testnet::deref_to_network!(Net, Node);

impl Net {
    /// Takes each router's links, which have just come up.
    pub fn new(seed: u64, routers: &[&[u16]]) -> Self {
        let mut net =
            Self { net: testnet::Network::new(seed, Duration::ZERO), configs: Vec::new() };
        let now = net.now();
        for (router, links) in (1..).zip(routers) {
            let interfaces = links.iter().map(|it| (port(*it), Settings::new("l"))).collect();
            let config = Config { interfaces, ..Config::default() };
            let ripng = Ripng::new(config.clone(), net.random.u64(..), now);
            net.boot(router, Node::new(ripng, RealRib::new(20_000, now)));
            net.configs.push(config);
            links
                .iter()
                .for_each(|link| net.set_link(router, *link, Some(link_state(*link, router))));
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
        net.run(secs(10));
        net
    }

    pub fn configure(&mut self, router: u16, edit: impl FnOnce(&mut Config)) {
        let config = &mut self.configs[usize::from(router) - 1];
        edit(config);
        self.net.act(router, |node, now| node.protocol.reconfigure(now, config.clone()));
    }

    /// Changes the settings of one of router 1's ports.
    pub fn configure_port(&mut self, link: u16, edit: impl FnOnce(&mut Settings)) {
        self.configure(1, |config| edit(config.interfaces.get_mut(&port(link)).unwrap()));
    }

    pub fn set_link(&mut self, router: u16, link: u16, state: Option<Link>) {
        let up = router::Port { mac: Mac::ZERO, mtu: 1500, advertising: None, multicast: None };
        self.attach(router, port(link));
        self.act(router, |node, now| {
            node.rib.router.set_port(now, port(link), state.as_ref().map(|_| up));
            node.set_link(now, port(link), state);
        });
    }

    /// Adds another source's route to the RIB, or with `None` removes it.
    pub fn set_route(&mut self, router: u16, source: Source, network: u16, to: Option<Target>) {
        let now = self.now();
        let rib = &mut self.node(router).rib.router;
        match to {
            Some(to) => drop(rib.set_routes(now, &[n(network)], &Route::new(source, to)).unwrap()),
            None => drop(rib.remove_routes(now, &[n(network)], source)),
        }
    }

    pub fn inject(&mut self, link: u16, datagram: &Datagram) {
        self.net.inject(link.into(), None, datagram);
    }

    pub fn respond(&mut self, from: Peer, entries: &[Entry]) {
        self.inject(from.0, &datagram(from, Command::Response, entries));
    }

    pub fn request(&mut self, from: Peer, entries: &[Entry]) {
        self.inject(from.0, &datagram(from, Command::Request, entries));
    }

    /// Lets time pass, and returns what was sent meanwhile.
    pub fn run(&mut self, time: Duration) -> Vec<Sent> {
        let mut all = Vec::new();
        self.net.run_with(time, |net, sent| {
            let datagram = sent.packet.clone();
            let Packet { command, entries } = Packet::parse(&datagram.payload).unwrap();
            assert!(!entries.is_empty());
            assert_eq!((datagram.source.port(), datagram.hop_limit), (PORT, 255));
            assert_eq!(datagram.payload[1..4], [1, 0, 0]);
            let link = sent.port.index() as u16;
            all.push(Sent { at: sent.time, router: sent.node, link, datagram, command, entries });
            if sent.packet.destination.port() == PORT {
                net.transmit(sent);
            }
        });
        all
    }

    /// The responses that went to the group on a link.
    pub fn updates(&mut self, link: u16, time: Duration) -> Vec<Sent> {
        self.run(time).into_iter().filter(|it| it.link == link && it.is_update()).collect()
    }

    /// The entries of each triggered update on a link.
    pub fn triggered(&mut self, link: u16, time: Duration) -> Vec<Vec<Entry>> {
        triggered(&self.run(time), link)
    }

    /// Waits for a regular update of one packet, and returns it without the two links' own prefixes.
    pub fn regular(&mut self, link: u16) -> Vec<Entry> {
        let mut updates = (0..46).flat_map(|_| self.updates(link, secs(1)));
        let entries = updates.find(Sent::is_regular).expect("a regular update").entries;
        entries.into_iter().filter(|it| ![Ok(n(1)), Ok(n(2))].contains(&it.prefix())).collect()
    }

    /// Where a router sends packets for an address.
    pub fn next_hop(&mut self, router: u16, address: Ipv6Addr) -> Option<Peer> {
        // This lets RIPng and the RIB agree, but sends nothing.
        self.act(router, |node, now| node.rib.poll(now, &mut node.protocol));
        match self[router].rib.router.route_to(address)?.target.paths() {
            [Path::Gateway(port, via)] => Some((port.index() as u16, via.segments()[7])),
            _ => None,
        }
    }

    /// Router 1's next hop to a node on a network.
    pub fn next_hop_to(&mut self, network: u16) -> Option<Peer> {
        self.next_hop(1, Ipv6Addr::new(0xfd00, network, 0, 0, 0, 0, 0, 0x99))
    }

    pub fn table(&mut self, router: u16) -> Vec<RouteView> {
        self[router].protocol.routes(self.now())
    }

    /// The prefixes that a router has from its neighbours.
    pub fn learned(&mut self, router: u16) -> Vec<Ipv6Net> {
        self.table(router).iter().filter(|it| it.sender.is_some()).map(|it| it.prefix).collect()
    }

    /// The view of one of router 1's ports.
    pub fn interface(&mut self, link: u16) -> InterfaceView {
        let interfaces = self[1].protocol.interfaces(self.now());
        interfaces.into_iter().find(|it| it.port == port(link)).unwrap()
    }

    pub fn neighbors(&mut self) -> Vec<NeighborView> {
        self[1].protocol.neighbors(self.now())
    }
}

pub fn triggered(sent: &[Sent], link: u16) -> Vec<Vec<Entry>> {
    let wanted = sent.iter().filter(|it| it.link == link && it.is_update() && !it.is_regular());
    wanted.map(|it| it.entries.clone()).collect()
}

/// The entries of the responses that went to a peer alone.
pub fn answers(sent: &[Sent], (link, number): Peer) -> Vec<Entry> {
    let is_for_it =
        |it: &&Sent| it.link == link && *it.datagram.destination.ip() == link_local(number);
    let responses = sent.iter().filter(is_for_it).filter(|it| it.command == Command::Response);
    responses.flat_map(|it| it.entries.clone()).collect()
}
