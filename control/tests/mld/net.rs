//! Links with routers and hosts on them. Frames arrive at once and none is lost.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use rbridge_control::mld::*;
use testnet::plan::{self, link_local};
pub use testnet::secs;
use testnet::{Network, Sent};
use wire::ethernet::Ethernet;
use wire::mld::{Message, Mld, Query, Record, RecordKind, Version};
use wire::{Mac, Vlan};

pub const M1: Ipv6Addr = group(1);
pub const M2: Ipv6Addr = group(2);
pub const SSM: Ipv6Addr = Ipv6Addr::new(0xff3e, 0, 0, 0, 0, 0, 0x8000, 1);
pub const S1: Ipv6Addr = source(1);
pub const S2: Ipv6Addr = source(2);
pub const S3: Ipv6Addr = source(3);
pub const MOMENT: Duration = Duration::from_micros(1);

pub const fn group(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xff1e, 0, 0, 0, 0, 0, 1, number)
}

pub const fn source(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number)
}

pub fn include(sources: &[Ipv6Addr]) -> Filter {
    Filter::Include(sources.iter().copied().collect())
}

pub fn exclude(sources: &[Ipv6Addr]) -> Filter {
    Filter::Exclude(sources.iter().copied().collect())
}

pub fn record(kind: RecordKind, group: Ipv6Addr, sources: &[Ipv6Addr]) -> Record {
    Record { kind, group, sources: sources.to_vec() }
}

pub fn v1() -> Settings {
    Settings { version: Version::V1, ..Settings::default() }
}

/// A query as a router with the default settings sends it.
pub fn query(group: Option<Ipv6Addr>, sources: &[Ipv6Addr]) -> Query {
    Query {
        version: Version::V2,
        group,
        max_response_delay: secs(if group.is_some() { 1 } else { 10 }),
        suppress: false,
        robustness: 2,
        interval: secs(125),
        sources: sources.to_vec(),
    }
}

/// A router or a host. Its number is its interface ID on every link, so the lowest is querier.
pub type Node = u8;
pub type Wire = u8;

pub fn interface(node: Node) -> Interface {
    Interface { address: link_local(node), mtu: 1500 }
}

pub fn port(node: Node, upstream: bool, settings: Settings) -> Port {
    Port { mac: mac(node), interface: interface(node), upstream, settings }
}

fn mac(node: Node) -> Mac {
    Mac([2, 0, 0, 0, 0, node])
}

/// What a dataplane would hold.
#[derive(Default)]
pub struct Table {
    pub entries: BTreeMap<Key, Vec<PortId>>,
    default: Option<PortId>,
}

impl Table {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Set(key, ports) => {
                assert_ne!(self.entries.insert(key, ports.clone()), Some(ports));
            }
            Change::Remove(key) => assert!(self.entries.remove(&key).is_some()),
            Change::Default(port) => self.default = port,
        }
    }

    /// A port has the number of its wire.
    pub fn lookup(&self, source: Ipv6Addr, group: Ipv6Addr) -> Vec<Wire> {
        let entry = |source| self.entries.get(&Key { group, source });
        let ports = entry(Some(source)).or(entry(None)).cloned();
        let ports = ports.unwrap_or(self.default.into_iter().collect());
        ports.iter().map(|port| port.index() as Wire).collect()
    }
}

pub struct Station {
    pub router: Router,
    pub table: Table,
    pub warnings: Vec<Warning>,
}

pub enum Device {
    Router(Box<Station>),
    Host(Node, Wire, Box<Listener>),
}

impl testnet::Node for Device {
    type Id = Node;
    type Packet = Mld;

    fn receive(&mut self, now: Instant, port: PortId, mld: Mld) {
        match self {
            Self::Router(station) => station.router.receive(now, port, &mld),
            Self::Host(.., listener) => listener.receive(now, &mld),
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Mld)>) -> Option<Instant> {
        match self {
            Self::Router(station) => {
                let deadline = station.router.poll(now);
                while let Some(output) = station.router.next_output() {
                    match output {
                        Output::Transmit(port, frame) => sent.push((port, parse(&frame))),
                        Output::Change(change) => station.table.apply(change),
                        Output::Warning(_, warning) => station.warnings.push(warning),
                    }
                }
                deadline
            }
            Self::Host(node, wire, listener) => {
                let deadline = listener.poll(now);
                while let Some(mld) = listener.next_message() {
                    sent.push((plan::port(*wire), parse(&mld.frame(mac(*node), Vlan::NONE))));
                }
                deadline
            }
        }
    }
}

fn parse(frame: &[u8]) -> Mld {
    let packet = Ethernet::parse(frame).unwrap().payload;
    assert!(packet.len() <= 1500);
    Mld::parse(packet).unwrap().unwrap()
}

pub struct Net {
    net: Network<Device>,
}

testnet::deref_to_network!(Net, Device);

impl Net {
    pub fn new() -> Self {
        let mut net = Network::new(1, Duration::ZERO);
        net.capture = true;
        Self { net }
    }

    /// Adds a router, or sets the ports of one that is there.
    pub fn router(&mut self, node: Node, upstream: Option<Wire>, down: &[Wire], with: Settings) {
        if self.get(node).is_none() {
            let router = Router::new(node.into());
            let station = Station { router, table: Table::default(), warnings: Vec::new() };
            self.boot(node, Device::Router(station.into()));
        }
        let down = down.iter().map(|&wire| (wire, port(node, false, with.clone())));
        for (wire, port) in
            down.chain(upstream.map(|it| (it, port(node, true, Settings::default()))))
        {
            self.set_port(node, wire, Some(port)).unwrap();
        }
    }

    pub fn set_port(
        &mut self,
        router: Node,
        wire: Wire,
        port: Option<Port>,
    ) -> Result<(), &'static str> {
        self.attach(router, plan::port(wire));
        let now = self.now();
        let Device::Router(station) = self.node(router) else { panic!("{router} is a host") };
        station.router.set_port(now, plan::port(wire), port)
    }

    pub fn station(&self, router: Node) -> &Station {
        let Device::Router(station) = &self[router] else { panic!("{router} is a host") };
        station
    }

    pub fn routers(&self) -> Vec<Node> {
        self.nodes().filter(|it| matches!(it.1, Device::Router(_))).map(|it| it.0).collect()
    }

    pub fn host(&mut self, node: Node, wire: Wire, settings: Settings) {
        let listener = Listener::new(settings, interface(node), node.into());
        self.attach(node, plan::port(wire));
        self.boot(node, Device::Host(node, wire, listener.into()));
    }

    pub fn listener(&mut self, host: Node) -> &mut Listener {
        let Device::Host(.., listener) = self.node(host) else { panic!("{host} is a router") };
        listener
    }

    pub fn listen(&mut self, host: Node, group: Ipv6Addr, filter: Filter) {
        let now = self.now();
        self.listener(host).listen(now, group, filter).unwrap();
    }

    /// Sends a message in the name of a node, which need not exist.
    pub fn inject(&mut self, node: Node, wire: Wire, message: Message) {
        let packet = parse(&Mld { source: link_local(node), message }.frame(mac(node), Vlan::NONE));
        self.net.inject(wire.into(), Some(node), &packet);
        self.net.sent.push(Sent { time: self.net.elapsed(), node, port: plan::port(wire), packet });
        self.run(Duration::ZERO);
    }

    /// Which router puts a stream that starts on `origin` onto which wire. In place of a
    /// reverse-path check, a router takes only the first copy that reaches it.
    pub fn stream(&self, origin: Wire, source: Ipv6Addr, group: Ipv6Addr) -> Vec<(Node, Wire)> {
        let (mut copies, mut reached) = (vec![], vec![]);
        let mut wires = VecDeque::from([origin]);
        while let Some(wire) = wires.pop_front() {
            for node in self.routers() {
                if !self.links_at(node, plan::port(wire)).is_empty() && !reached.contains(&node) {
                    reached.push(node);
                    let station = self.station(node);
                    for out in
                        station.table.lookup(source, group).into_iter().filter(|&it| it != wire)
                    {
                        copies.push((node, out));
                        wires.push_back(out);
                    }
                }
            }
        }
        copies
    }

    /// The messages on a wire from entry `mark` of `sent` on.
    pub fn since(&self, mark: usize, wire: Wire) -> impl Iterator<Item = &Sent<Node, Mld>> {
        self.sent[mark..].iter().filter(move |sent| sent.port == plan::port(wire))
    }

    pub fn messages(&self, mark: usize, wire: Wire, node: Node) -> Vec<Message> {
        self.since(mark, wire)
            .filter(|it| it.node == node)
            .map(|it| it.packet.message.clone())
            .collect()
    }

    pub fn records(&self, mark: usize, wire: Wire, node: Node) -> Vec<Record> {
        let records =
            |message| if let Message::Report(records) = message { records } else { vec![] };
        self.messages(mark, wire, node).into_iter().flat_map(records).collect()
    }

    /// General Queries, or all the others, with their times and senders.
    pub fn queries(&self, mark: usize, wire: Wire, general: bool) -> Vec<(Duration, Node, Query)> {
        let query = |sent: &Sent<Node, Mld>| match &sent.packet.message {
            Message::Query(query) if query.group.is_none() == general => {
                Some((sent.time, sent.node, query.clone()))
            }
            _ => None,
        };
        self.since(mark, wire).filter_map(query).collect()
    }
}
