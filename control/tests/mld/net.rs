//! Links with routers and hosts on them. Frames arrive at once and none is lost.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use rbridge_control::mld::*;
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

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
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

/// A router or a host. Its number is its interface ID on every link, so the lowest wins.
pub type Node = u8;
pub type Wire = u8;

pub fn interface(node: Node) -> Interface {
    Interface { address: Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, node.into()), mtu: 1500 }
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
    wires: Vec<Wire>,
}

#[derive(Clone, Debug)]
pub struct Sent {
    pub time: Duration,
    pub node: Node,
    pub wire: Wire,
    pub message: Message,
}

pub struct Net {
    start: Instant,
    pub time: Duration,
    pub routers: BTreeMap<Node, Station>,
    pub hosts: BTreeMap<Node, (Wire, Listener)>,
    pub log: Vec<Sent>,
}

impl Net {
    pub fn new() -> Self {
        let (routers, hosts, log) = Default::default();
        Self { start: Instant::now(), time: Duration::ZERO, routers, hosts, log }
    }

    pub fn now(&self) -> Instant {
        self.start + self.time
    }

    /// Adds a router, or sets the ports of one that is there.
    pub fn router(&mut self, node: Node, upstream: Option<Wire>, down: &[Wire], with: Settings) {
        let now = self.now();
        let station = self.routers.entry(node).or_insert_with(|| Station {
            router: Router::new(node.into()),
            table: Table::default(),
            warnings: Vec::new(),
            wires: Vec::new(),
        });
        let down = down.iter().map(|&wire| (wire, port(node, false, with.clone())));
        for (wire, port) in
            down.chain(upstream.map(|it| (it, port(node, true, Settings::default()))))
        {
            station.router.set_port(now, PortId::new(wire.into()), Some(port)).unwrap();
            station.wires.retain(|&known| known != wire);
            station.wires.push(wire);
        }
    }

    pub fn host(&mut self, node: Node, wire: Wire, settings: Settings) {
        self.hosts.insert(node, (wire, Listener::new(settings, interface(node), node.into())));
    }

    pub fn disconnect(&mut self, node: Node) {
        self.routers.remove(&node);
        self.hosts.remove(&node);
    }

    pub fn listen(&mut self, host: Node, group: Ipv6Addr, filter: Filter) {
        let now = self.now();
        self.hosts.get_mut(&host).unwrap().1.listen(now, group, filter).unwrap();
    }

    /// Sends a message as a node that is not otherwise there.
    pub fn inject(&mut self, node: Node, wire: Wire, message: Message) {
        let mld = Mld { source: interface(node).address, message };
        self.deliver(node, wire, &mld.frame(mac(node), Vlan::NONE));
        self.settle();
    }

    /// Polls only at the times that the nodes ask for, and at the end.
    pub fn run(&mut self, duration: Duration) {
        let end = self.time + duration;
        loop {
            let next = self.settle().map_or(end, |time| time - self.start);
            if self.time == end {
                return;
            }
            assert!(next > self.time, "a deadline that is not in the future");
            self.time = next.min(end);
        }
    }

    /// Which router puts a stream that starts on `origin` onto which wire. In place of a
    /// reverse-path check, a router takes only the first copy that reaches it.
    pub fn stream(&self, origin: Wire, source: Ipv6Addr, group: Ipv6Addr) -> Vec<(Node, Wire)> {
        let (mut copies, mut reached, mut wires) = (vec![], vec![], VecDeque::from([origin]));
        while let Some(wire) = wires.pop_front() {
            for (&node, station) in &self.routers {
                if station.wires.contains(&wire) && !reached.contains(&node) {
                    reached.push(node);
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

    /// The messages on a wire from the log's entry `mark` on.
    pub fn since(&self, mark: usize, wire: Wire) -> impl Iterator<Item = &Sent> {
        self.log[mark..].iter().filter(move |sent| sent.wire == wire)
    }

    pub fn messages(&self, mark: usize, wire: Wire, node: Node) -> Vec<Message> {
        self.since(mark, wire).filter(|it| it.node == node).map(|it| it.message.clone()).collect()
    }

    pub fn records(&self, mark: usize, wire: Wire, node: Node) -> Vec<Record> {
        let records =
            |message| if let Message::Report(records) = message { records } else { vec![] };
        self.messages(mark, wire, node).into_iter().flat_map(records).collect()
    }

    /// General Queries, or all the others, with their times and senders.
    pub fn queries(&self, mark: usize, wire: Wire, general: bool) -> Vec<(Duration, Node, Query)> {
        let query = |sent: &Sent| match &sent.message {
            Message::Query(query) if query.group.is_none() == general => {
                Some((sent.time, sent.node, query.clone()))
            }
            _ => None,
        };
        self.since(mark, wire).filter_map(query).collect()
    }

    /// Passes frames until all is quiet, and returns the next deadline.
    fn settle(&mut self) -> Option<Instant> {
        let now = self.now();
        loop {
            let (mut frames, mut deadlines) = (Vec::new(), Vec::new());
            for (&node, station) in &mut self.routers {
                deadlines.extend(station.router.poll(now));
                while let Some(output) = station.router.next_output() {
                    match output {
                        Output::Transmit(port, it) => frames.push((node, port.index() as Wire, it)),
                        Output::Change(change) => station.table.apply(change),
                        Output::Warning(_, warning) => station.warnings.push(warning),
                    }
                }
            }
            for (&node, (wire, listener)) in &mut self.hosts {
                deadlines.extend(listener.poll(now));
                while let Some(mld) = listener.next_message() {
                    frames.push((node, *wire, mld.frame(mac(node), Vlan::NONE)));
                }
            }
            if frames.is_empty() {
                return deadlines.into_iter().min();
            }
            for (node, wire, frame) in frames {
                self.deliver(node, wire, &frame);
            }
        }
    }

    fn deliver(&mut self, sender: Node, wire: Wire, frame: &[u8]) {
        let now = self.now();
        let packet = Ethernet::parse(frame).unwrap().payload;
        assert!(packet.len() <= 1500);
        let mld = Mld::parse(packet).unwrap().unwrap();
        for (_, station) in self.routers.iter_mut().filter(|(node, _)| **node != sender) {
            station.router.receive(now, PortId::new(wire.into()), &mld);
        }
        for (&node, (attached, listener)) in &mut self.hosts {
            if node != sender && *attached == wire {
                listener.receive(now, &mld);
            }
        }
        self.log.push(Sent { time: self.time, node: sender, wire, message: mld.message });
    }
}
