//! Routers A, B, C and so on, with the addresses fd00::a and fe80::a and so on.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use rbridge_control::loadng::*;
use rbridge_control::router::{DemandCommand, DemandEvent, Flow, Link, Path, Route};
use rbridge_control::{Datagram, OnDemand, Outcome, Protocol};
use wire::loadng::Message;
use wire::rfc5444;

pub const RADIO: PortId = PortId::new(0);
pub const WIRE: PortId = PortId::new(1);
/// Passive, and with the same prefix at every router that has it up.
pub const LAN: PortId = PortId::new(2);
pub const HOST: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 9);

pub fn global(name: char) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, name.to_digit(36).unwrap() as u16)
}

pub fn local(name: char) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, global(name).segments()[7])
}

/// A router's letter, in lower case for its link-local address.
fn name(address: Ipv6Addr) -> String {
    let letter = char::from_digit(address.segments()[7].into(), 36).unwrap_or('?');
    match address {
        HOST => "host".into(),
        _ if address.is_unicast_link_local() => letter.into(),
        _ => letter.to_ascii_uppercase().into(),
    }
}

pub fn config() -> Config {
    let passive = Settings { passive: true, ..Settings::DEFAULT };
    let ports = [(RADIO, Settings::DEFAULT), (WIRE, Settings::DEFAULT), (LAN, passive)].into();
    Config { prefixes: vec!["fd00::/16".parse().unwrap()], ports, ..Config::default() }
}

pub struct Node {
    pub loadng: Loadng,
    pub rib: BTreeMap<Ipv6Net, Route>,
    pub orders: Vec<DemandCommand>,
    pub outcomes: Vec<Outcome>,
}

/// One direction.
pub struct Wire {
    pub from: char,
    pub to: char,
    pub port: PortId,
    pub delay: Duration,
}

pub struct Net {
    pub now: Instant,
    pub nodes: BTreeMap<char, Node>,
    pub wires: Vec<Wire>,
    /// The router whose LAN has the host.
    pub host_at: Option<char>,
    /// The share of packets that each receiver misses.
    pub loss: f32,
    random: fastrand::Rng,
    pub sent: Vec<(Instant, char, Datagram)>,
    flying: Vec<(Instant, char, (PortId, Datagram))>,
    boots: u64,
}

impl Net {
    /// `links` is like `"AB BC"`: who is in range of whom.
    pub fn new(links: &str) -> Self {
        Self::with(links, |_, _| {})
    }

    pub fn with(links: &str, adjust: impl Fn(char, &mut Config)) -> Self {
        let (nodes, wires, sent, flying) = Default::default();
        let mut net = Self {
            now: Instant::now(),
            nodes,
            wires,
            host_at: None,
            loss: 0.0,
            random: fastrand::Rng::with_seed(1),
            sent,
            flying,
            boots: 0,
        };
        for name in links.chars().filter(char::is_ascii_uppercase) {
            let mut config = config();
            adjust(name, &mut config);
            net.boot(name, config);
        }
        links.split(' ').filter(|it| it.len() == 2).for_each(|it| net.join(it, RADIO, 1));
        net
    }

    /// Starts a router, or starts it again with nothing remembered.
    pub fn boot(&mut self, name: char, config: Config) {
        self.boots += 1;
        let mut loadng = Loadng::new(config, self.boots, self.now);
        loadng.set_address(global(name), true);
        let (rib, orders, outcomes) = Default::default();
        self.nodes.insert(name, Node { loadng, rib, orders, outcomes });
        self.raise(name, RADIO);
    }

    pub fn raise(&mut self, name: char, port: PortId) {
        let addresses =
            (port == LAN).then(|| "fd00:1::1/64".parse().unwrap()).into_iter().collect();
        let (now, link) = (self.now, Link { mtu: 1500, source: Some(local(name)), addresses });
        self.at(name).set_link(now, port, Some(link));
    }

    pub fn join(&mut self, pair: &str, port: PortId, delay_ms: u64) {
        let [a, b] = [0, 1].map(|at| char::from(pair.as_bytes()[at]));
        for (from, to) in [(a, b), (b, a)] {
            self.wires.push(Wire { from, to, port, delay: Duration::from_millis(delay_ms) });
            self.raise(from, port);
        }
    }

    pub fn cut(&mut self, a: char, b: char) {
        self.wires.retain(|it| ![(a, b), (b, a)].contains(&(it.from, it.to)));
    }

    pub fn at(&mut self, name: char) -> &mut Loadng {
        &mut self.nodes.get_mut(&name).unwrap().loadng
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            let now = self.now;
            for (_, to, it) in self.flying.extract_if(.., |it| it.0 <= now).collect::<Vec<_>>() {
                self.at(to).receive(now, it.0, &it.1);
            }
            let names: Vec<char> = self.nodes.keys().copied().collect();
            let timer = names.into_iter().filter_map(|name| self.turn(name)).min();
            assert!(timer.is_none_or(|at| at > now), "a router would spin");
            match self.flying.iter().map(|it| it.0).chain(timer).min().filter(|at| *at <= end) {
                Some(next) => self.now = next,
                None => return self.now = end,
            }
        }
    }

    fn turn(&mut self, name: char) -> Option<Instant> {
        let (now, node) = (self.now, self.nodes.get_mut(&name).unwrap());
        node.loadng.poll(now);
        for order in node.loadng.take_commands() {
            if order == DemandCommand::LookFor(LAN, HOST) && self.host_at == Some(name) {
                node.loadng.observe(now, DemandEvent::Heard(LAN, HOST));
            }
            node.orders.push(order);
        }
        let deadline = node.loadng.poll(now);
        for (prefix, route) in node.loadng.take_route_changes() {
            node.rib.remove(&prefix);
            node.rib.extend(route.map(|route| (prefix, route)));
        }
        node.outcomes.extend(std::iter::from_fn(|| node.loadng.next_outcome()).map(|it| it.1));
        while let Some((port, it)) = node.loadng.next_transmit() {
            let port = port.unwrap();
            let destination = *it.destination.ip();
            for wire in self.wires.iter().filter(|wire| (wire.from, wire.port) == (name, port)) {
                let is_for = destination.is_multicast() || destination == local(wire.to);
                if is_for && self.random.f32() >= self.loss {
                    self.flying.push((now + wire.delay, wire.to, (port, it.clone())));
                }
            }
            self.sent.push((now, name, it));
        }
        deadline
    }

    /// Starts a search by hand, and allows time for one try.
    pub fn discover(&mut self, from: char, to: Ipv6Addr) {
        let now = self.now;
        self.at(from).discover(now, to).unwrap();
        self.run(0.4);
    }

    pub fn notify(&mut self, at: char, notice: DemandEvent) {
        let now = self.now;
        self.at(at).observe(now, notice);
        self.run(0.4);
    }

    /// A packet with no route, which a neighbour has handed over.
    pub fn transit(source: char, neighbor: char, destination: Ipv6Addr) -> Flow {
        Flow {
            source: global(source),
            destination,
            arrival: Some(RADIO),
            neighbor: Some(local(neighbor)),
        }
    }

    pub fn own(source: char, destination: Ipv6Addr) -> Flow {
        Flow { source: global(source), destination, arrival: None, neighbor: None }
    }

    /// What was sent since the last call, in order, as in `RREQ A, RREP B>a`.
    pub fn messages(&mut self) -> String {
        let all = std::mem::take(&mut self.sent).into_iter().map(|(_, from, it)| {
            let kind = ["RREQ", "RREP", "ACK", "RERR"][self.decode(from, &it).kind() as usize];
            let to = *it.destination.ip();
            let to = (!to.is_multicast()).then(|| format!(">{}", name(to)));
            format!("{kind} {from}{}", to.unwrap_or_default())
        });
        all.collect::<Vec<String>>().join(", ")
    }

    pub fn decode(&self, from: char, sent: &Datagram) -> Message {
        let raw = rfc5444::parse(&sent.payload).unwrap().next().unwrap().unwrap();
        let kind = self.nodes[&from].loadng.config().types.kind_of(raw.kind).unwrap();
        Message::read(kind, &raw).unwrap()
    }

    /// A routing set, as in `A via b 2, b`. A `?` marks what is not known to be bidirectional.
    pub fn routes(&self, at: char) -> String {
        let all = self.nodes[&at].loadng.routes(self.now).into_iter().map(|it| {
            let doubt = if it.bidirectional { "" } else { "?" };
            match it.sequence {
                Some(_) => format!(
                    "{} via {} {}{doubt}",
                    name(it.destination),
                    name(it.hop.1),
                    it.hop_count
                ),
                None => format!("{}{doubt}", name(it.destination)),
            }
        });
        all.collect::<Vec<String>>().join(", ")
    }

    pub fn all_routes(&self) -> Vec<String> {
        self.nodes.keys().map(|name| self.routes(*name)).collect()
    }

    pub fn route(&self, at: char, to: Ipv6Addr) -> RouteView {
        self.nodes[&at].loadng.routes(self.now).into_iter().find(|it| it.destination == to).unwrap()
    }

    /// The routers that data would pass, by their RIBs.
    pub fn path(&self, from: char, to: Ipv6Addr) -> String {
        let next = |at: &char| match self.nodes[at].rib.get(&to.into())?.target.paths() {
            [Path::Gateway(_, via)] => name(*via).to_uppercase().chars().next(),
            other => panic!("{other:?}"),
        };
        let path: String = std::iter::successors(Some(from), next).take(30).collect();
        assert!(path.len() < 30, "a loop: {path}");
        path
    }

    pub fn count(&self, at: char, counter: Counter) -> u64 {
        self.nodes[&at].loadng.counters().iter().filter(|it| it.1 == counter).map(|it| it.2).sum()
    }

    /// A message from a neighbour that is not one of the routers.
    pub fn inject(&mut self, at: char, from: char, message: Message) {
        self.inject_packet(at, local(from), local(at), message.build(config().types).packet());
    }

    pub fn inject_packet(&mut self, at: char, from: Ipv6Addr, to: Ipv6Addr, payload: Vec<u8>) {
        let now = self.now;
        self.at(at).receive(now, RADIO, &Datagram::on_link(from, to, rfc5444::UDP_PORT, payload));
    }
}
