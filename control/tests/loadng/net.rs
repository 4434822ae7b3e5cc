//! Routers A, B, C and so on, with the addresses fd00::a and fe80::a and so on.
//! Every packet is captured.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use rbridge_control::loadng::*;
use rbridge_control::router::{DemandCommand, DemandEvent, Flow, Link, Path, Route};
pub use rbridge_control::{Datagram, OnDemand, Outcome, Protocol};
use testnet::plan::{address, link_local};
use testnet::routing::{Rib, Router, apply_changes};
pub use testnet::{ms, secs};
use wire::loadng::Message;
use wire::rfc5444::{self, UDP_PORT};

pub const RADIO: PortId = PortId::new(0);
pub const WIRE: PortId = PortId::new(1);
/// A passive port, with the same prefix at every router that has it up.
pub const LAN: PortId = PortId::new(2);
pub const HOST: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 9);

pub fn global(name: char) -> Ipv6Addr {
    address(0, name.to_digit(36).unwrap())
}

pub fn local(name: char) -> Ipv6Addr {
    link_local(name.to_digit(36).unwrap())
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

/// What LOADng has told the rest of the daemon.
#[derive(Default)]
pub struct Records {
    pub routes: BTreeMap<Ipv6Net, Route>,
    pub commands: Vec<DemandCommand>,
    pub outcomes: Vec<Outcome>,
    /// Whether `HOST` is on this router's LAN.
    has_host: bool,
}

impl Rib<Loadng> for Records {
    fn poll(&mut self, now: Instant, loadng: &mut Loadng) -> Option<Instant> {
        loadng.poll(now);
        for command in loadng.take_commands() {
            if command == DemandCommand::Solicit(LAN, HOST) && self.has_host {
                loadng.observe(now, DemandEvent::Heard(LAN, HOST));
            }
            self.commands.push(command);
        }
        let deadline = loadng.poll(now);
        apply_changes(&mut self.routes, loadng.take_route_changes());
        self.outcomes.extend(std::iter::from_fn(|| loadng.next_outcome()).map(|it| it.1));
        deadline
    }
}

type Node = Router<char, Loadng, Records>;

pub struct Net {
    net: testnet::Network<Node>,
    /// How many routers have booted, which is the seed of the last one.
    boots: u64,
}

testnet::deref_to_network!(Net, Node);

impl Net {
    /// `links` is like `"AB BC"`: who is in range of whom.
    pub fn new(links: &str) -> Self {
        Self::with(links, |_, _| {})
    }

    pub fn with(links: &str, adjust: impl Fn(char, &mut Config)) -> Self {
        let mut net = Self { net: testnet::Network::new(1, ms(1)), boots: 0 };
        net.capture = true;
        for name in links.chars().filter(char::is_ascii_uppercase) {
            let mut config = config();
            adjust(name, &mut config);
            net.boot(name, config);
        }
        links.split(' ').filter(|it| it.len() == 2).for_each(|it| net.join(it, RADIO, ms(1)));
        net
    }

    /// Starts a router, or starts it again with nothing remembered.
    pub fn boot(&mut self, name: char, config: Config) {
        self.boots += 1;
        let mut loadng = Loadng::new(config, self.boots, self.now());
        loadng.set_address(global(name), true);
        self.net.boot(name, Node::new(loadng, Records::default()));
        self.raise(name, RADIO);
    }

    /// Brings a port up.
    pub fn raise(&mut self, name: char, port: PortId) {
        let addresses =
            (port == LAN).then(|| "fd00:1::1/64".parse().unwrap()).into_iter().collect();
        let link = Link { mtu: 1500, source: Some(local(name)), addresses };
        self.act(name, |node, now| node.set_link(now, port, Some(link)));
    }

    pub fn join(&mut self, pair: &str, port: PortId, delay: Duration) {
        self.connect(pair.chars().map(|name| (name, port))).delay = delay;
        pair.chars().for_each(|name| self.raise(name, port));
    }

    /// From now on, `to` does not hear `from`.
    pub fn mute(&mut self, from: char, to: char) {
        let links = self.links.iter_mut().filter(|link| link.port_of(to).is_some() && from != to);
        links.for_each(|link| link.set_loss_from(Some(from), 1.0));
    }

    pub fn cut(&mut self, a: char, b: char) {
        self.mute(a, b);
        self.mute(b, a);
    }

    /// Moves `HOST` to a router's LAN, or with `None` away from all.
    pub fn move_host(&mut self, to: Option<char>) {
        self.ids().into_iter().for_each(|name| self.node(name).rib.has_host = Some(name) == to);
    }

    pub fn at(&mut self, name: char) -> &mut Loadng {
        &mut self.node(name).protocol
    }

    /// Starts a route discovery by hand, and allows time for one try.
    pub fn discover(&mut self, from: char, to: Ipv6Addr) {
        self.act(from, |node, now| node.protocol.discover(now, to)).unwrap();
        self.run(ms(400));
    }

    pub fn notify(&mut self, at: char, event: DemandEvent) {
        self.act(at, |node, now| node.protocol.observe(now, event));
        self.run(ms(400));
    }

    /// A packet with no route, which a neighbour has handed over.
    pub fn transit(source: char, neighbor: char, destination: Ipv6Addr) -> Flow {
        Flow {
            arrival: Some(RADIO),
            neighbor: Some(local(neighbor)),
            ..Self::own(source, destination)
        }
    }

    pub fn own(source: char, destination: Ipv6Addr) -> Flow {
        Flow { source: global(source), destination, arrival: None, neighbor: None }
    }

    /// What was sent since the last call, in order, as in `RREQ A, RREP B>a`.
    pub fn messages(&mut self) -> String {
        let all = std::mem::take(&mut self.sent).into_iter().map(|sent| {
            let kind = ["RREQ", "RREP", "ACK", "RERR"][self.decode(&sent).kind() as usize];
            let to = *sent.packet.destination.ip();
            let to = if to.is_multicast() { String::new() } else { format!(">{}", name(to)) };
            format!("{kind} {}{to}", sent.node)
        });
        all.collect::<Vec<String>>().join(", ")
    }

    pub fn decode(&self, sent: &testnet::Sent<char, Datagram>) -> Message {
        let raw = rfc5444::parse(&sent.packet.payload).unwrap().next().unwrap().unwrap();
        let kind = self[sent.node].protocol.config().types.kind_of(raw.kind).unwrap();
        Message::read(kind, &raw).unwrap()
    }

    /// A routing set, as in `A via b 2, b`. A `?` marks what is not known to be bidirectional.
    pub fn routes(&self, at: char) -> String {
        let all = self[at].protocol.routes(self.now()).into_iter().map(|it| {
            let doubt = if it.bidirectional { "" } else { "?" };
            let via = it.sequence.map(|_| format!(" via {} {}", name(it.hop.1), it.hop_count));
            format!("{}{}{doubt}", name(it.destination), via.unwrap_or_default())
        });
        all.collect::<Vec<String>>().join(", ")
    }

    pub fn all_routes(&self) -> Vec<String> {
        self.nodes().map(|(name, _)| self.routes(name)).collect()
    }

    pub fn route(&self, at: char, to: Ipv6Addr) -> RouteView {
        self[at].protocol.routes(self.now()).into_iter().find(|it| it.destination == to).unwrap()
    }

    /// The routers that data would pass, by their RIBs.
    pub fn path(&self, from: char, to: Ipv6Addr) -> String {
        let next = |at: &char| match self[*at].rib.routes.get(&to.into())?.target.paths() {
            [Path::Gateway(_, via)] => name(*via).to_uppercase().chars().next(),
            other => panic!("{other:?}"),
        };
        let path: String = std::iter::successors(Some(from), next).take(30).collect();
        assert!(path.len() < 30, "a loop: {path}");
        path
    }

    pub fn count(&self, at: char, counter: Counter) -> u64 {
        self[at].protocol.counters().iter().filter(|it| it.1 == counter).map(|it| it.2).sum()
    }

    /// Gives a router a message from a neighbour that is not one of the routers.
    pub fn inject(&mut self, at: char, from: char, message: Message) {
        self.receive(at, local(from), local(at), message.build(config().types).packet());
    }

    /// Gives a router a packet on its radio.
    pub fn receive(&mut self, at: char, source: Ipv6Addr, destination: Ipv6Addr, payload: Vec<u8>) {
        let datagram = Datagram::on_link(source, destination, UDP_PORT, payload);
        self.act(at, |node, now| node.protocol.receive(now, RADIO, &datagram));
    }
}
