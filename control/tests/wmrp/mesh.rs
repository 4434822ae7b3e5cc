//! WMRP nodes, each with a FIB, on links with a delay of 1 ms. Every frame is captured.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fib::*;
use rbridge_control::Output;
use rbridge_control::wmrp::{Config, Keys, Medium, Port, PortSettings, TRAFFIC_INTERVAL, Wmrp};
use testnet::Network;
pub use testnet::{ms, secs};
use wire::ethernet::Ethernet;
use wire::mld::Mld;
use wire::tunnel::Tunnel;
use wire::wmrp::{Kind, Message};
use wire::{Mac, NodeId, Vlan};

pub const TRIANGLE: &[&[u32]] = &[&[1, 5], &[5, 9], &[1, 9]];
pub const LINE: &[&[u32]] = &[&[1, 5], &[5, 9]];
pub const ACCESS: PortId = PortId::new(62);
pub const OTHER_ACCESS: PortId = PortId::new(63);

pub fn id(number: u32) -> NodeId {
    NodeId::new(number).unwrap()
}

pub fn terminal(number: u16) -> Terminal {
    let [high, low] = number.to_be_bytes();
    Terminal { vlan: Vlan::NONE, mac: Mac([2, 0, 0, 0, high, low]) }
}

pub fn keyed(node: u32, keys: &[&str]) -> Config {
    Config { keys: Keys::new(keys), ..Config::new(id(node)) }
}

pub fn port_mac(node: u32, port: PortId) -> Mac {
    Mac([2, 1, 0, (node >> 8) as u8, node as u8, port.index() as u8])
}

/// All receivers on a segment share one copy of a frame.
type Frame = Rc<[u8]>;

pub struct Node {
    pub wmrp: Wmrp,
    pub writer: Writer,
    pub injected: Vec<Injection>,
    /// The MLD messages sent, each with its port and destination. They are not in `injected`.
    pub mld: Vec<(PortId, Mac, Mld)>,
    pub updates: Vec<Update>,
    /// The terminals that keep sending.
    pub active: BTreeSet<Terminal>,
    /// Whether the node seems to the others to be of a version that does not measure MTUs.
    pub hides_mtus: bool,
}

impl Node {
    /// Carries out what WMRP has asked for so far.
    pub fn drain(&mut self, sent: &mut Vec<(PortId, Frame)>) {
        while let Some(output) = self.wmrp.next_output() {
            match output {
                Output::Update(update) => {
                    self.writer.apply(self.updates.push_mut(update).clone()).unwrap()
                }
                Output::Inject(Injection::Send(port, frame)) if let Some(mld) = mld_in(&frame) => {
                    self.mld.push((port, frame[..6].try_into().map(Mac).unwrap(), mld))
                }
                Output::Inject(injection) => self.injected.push(injection),
                Output::Transmit(port, frame) => {
                    let is_probe = matches!(Kind(frame[14]), Kind::PROBE | Kind::ECHO);
                    assert!(is_probe || frame.len() <= 1514);
                    let hides_mtus = self.hides_mtus && !is_probe;
                    sent.push((port, if hides_mtus { without_mtus(&frame) } else { frame }.into()));
                }
            }
        }
    }
}

impl testnet::Node for Node {
    type Id = u32;
    type Packet = Frame;

    fn receive(&mut self, now: Instant, port: PortId, frame: Frame) {
        self.wmrp.receive(now, port, &frame);
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Frame)>) -> Option<Instant> {
        let deadline = self.wmrp.poll(now, |terminal| self.active.contains(&terminal));
        self.drain(sent);
        Some(deadline)
    }

    fn size(frame: &Frame) -> usize {
        frame.len() - 14
    }
}

pub struct Mesh {
    net: Network<Node>,
    /// For each link, the role of its ports. A change applies when a port next comes up.
    pub roles: Vec<Role>,
    /// For each link, the MTU of its ports. A change applies when a port next comes up.
    pub port_mtus: Vec<u16>,
    /// For each port that is not a fast cable, its medium. A change applies when the port next comes up.
    pub media: BTreeMap<(u32, PortId), Medium>,
    pub settings: BTreeMap<(u32, PortId), PortSettings>,
    /// A change applies when the node next boots.
    pub configs: BTreeMap<u32, Config>,
    /// Pairs of nodes with a stream from the first to the second.
    pub streams: Vec<(u32, u32)>,
    /// When the nodes are next told which links the streams take.
    traffic_at: Instant,
}

testnet::deref_to_network!(Mesh, Node);

impl Mesh {
    /// Each slice lists the nodes on one link.
    pub fn new(seed: u64, links: &[&[u32]]) -> Self {
        // Each FIB takes its hash key, which chooses among equal paths, from this generator.
        fastrand::seed(seed);
        let mut net = Network::new(seed, ms(1));
        net.capture = true;
        let mut used: BTreeMap<u32, usize> = BTreeMap::new();
        for nodes in links {
            net.connect(nodes.iter().map(|&node| {
                (node, PortId::new(*used.entry(node).and_modify(|it| *it += 1).or_default()))
            }));
        }
        let mut mesh = Self {
            traffic_at: net.now(),
            net,
            roles: vec![Role::Core; links.len()],
            port_mtus: vec![1500; links.len()],
            media: BTreeMap::new(),
            settings: BTreeMap::new(),
            configs: BTreeMap::new(),
            streams: Vec::new(),
        };
        used.into_keys().for_each(|node| mesh.boot(node));
        mesh
    }

    /// A mesh that has converged.
    pub fn settled(links: &[&[u32]]) -> Self {
        let mut mesh = Self::new(1, links);
        mesh.run(secs(1));
        mesh
    }

    /// Boots or reboots a node. Its neighbours are not told.
    pub fn boot(&mut self, node: u32) {
        let default = Config { max_terminals: 8192, ..Config::new(id(node)) };
        let config = self.configs.get(&node).cloned().unwrap_or(default);
        let capacity = Capacity { terminals: config.max_terminals, routes: 0 };
        let writer = Writer::on_heap(config.node_id, capacity).unwrap();
        let wmrp = Wmrp::new(config, self.random.u64(..), self.now());
        let (injected, mld, updates, active, hides_mtus) = Default::default();
        self.net.boot(node, Node { wmrp, writer, injected, mld, updates, active, hides_mtus });
        let ends = self.links.iter().flat_map(|link| link.ends()).filter(|end| end.node == node);
        for port in Vec::from_iter(ends.map(|end| end.port).chain([ACCESS, OTHER_ACCESS])) {
            self.set_port(node, port, true);
        }
    }

    /// Reboots every node. The frames in flight are lost.
    pub fn boot_all(&mut self) {
        for link in self.links.iter_mut().filter(|link| !link.is_cut()) {
            link.cut();
            link.repair();
        }
        self.ids().into_iter().for_each(|node| self.boot(node));
    }

    pub fn set_port(&mut self, node: u32, port: PortId, up: bool) {
        let link = self.links_at(node, port).first().map(|(link, _)| *link);
        let state = Port {
            name: format!("{port:?}"),
            role: link.map_or(Role::Access, |link| self.roles[link]),
            mac: port_mac(node, port),
            mtu: link.map_or(1500, |link| self.port_mtus[link]),
            medium: self.media.get(&(node, port)).copied().unwrap_or_default(),
            settings: self.settings.get(&(node, port)).copied().unwrap_or(PortSettings::DEFAULT),
        };
        self.act(node, |it, now| it.wmrp.set_port(now, port, up.then_some(state)));
    }

    /// Sets the MTU of a link's switch, for the frames of one node or with `None` of all nodes.
    pub fn set_limit(&mut self, link: usize, from: Option<u32>, mtu: u16) {
        self.links[link].senders(from).for_each(|end| end.mtu = mtu.into());
    }

    pub fn observe(&mut self, node: u32, event: Event) {
        self.act(node, |it, now| it.wmrp.observe(now, event));
    }

    pub fn attach(&mut self, node: u32, terminal: Terminal) {
        self.observe(node, Event::Terminal(ACCESS, terminal));
    }

    /// Lets time pass. Like the runtime, it tells the nodes which links the streams take.
    pub fn run(&mut self, time: Duration) {
        let end = self.now() + time;
        while !self.streams.is_empty() && self.traffic_at <= end {
            self.net.run(self.traffic_at - self.net.now());
            self.traffic_at = self.now() + TRAFFIC_INTERVAL;
            self.streams.iter().for_each(|&(from, to)| drop(self.walk(from, to)));
            self.act_on_all(|it, _| {
                it.wmrp.note_traffic(|id| it.writer.fib().take_next_hop_used(id))
            });
        }
        self.net.run(end - self.net.now());
    }

    pub fn fib(&self, node: u32) -> &Fib {
        self[node].writer.fib()
    }

    /// The nodes that a frame passes on its way, by their FIBs.
    pub fn path(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let path = self.walk(from, to)?;
        assert!(path.len() <= self.nodes().count(), "a loop: {path:?}");
        Some(path)
    }

    /// Like `path`, but a path that loops is cut short.
    pub fn walk(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let tunnel = Tunnel::new(self.fib(to).node_id().get(), self.fib(from).node_id());
        let mut path = vec![from];
        while path[path.len() - 1] != to && path.len() <= self.nodes().count() {
            let here = self.get(path[path.len() - 1])?;
            path.push(node_of(here.writer.fib().take_path(&tunnel)?.mac));
        }
        Some(path)
    }

    /// The nodes that accept a frame flooded by `from`, once for each copy, by their FIBs.
    pub fn flood(&self, from: u32) -> Vec<u32> {
        let mut reached = Vec::new();
        let mut pending = vec![(from, NextHopId::NONE)];
        while let Some((node, upstream)) = pending.pop() {
            for branch in self.fib(node).branches().filter(|branch| *branch != upstream) {
                let hop = self.fib(node).next_hop(branch).unwrap();
                let next = self.fib(node_of(hop.mac));
                let upstream = next.label(id(from)).upstream;
                let expected_from = next.next_hop(upstream).map(|it| it.node);
                assert_eq!(expected_from, Some(id(node)), "off the tree");
                reached.push(node_of(hop.mac));
                pending.push((node_of(hop.mac), upstream));
            }
            assert!(reached.len() < self.nodes().count(), "a loop: {reached:?}");
        }
        reached.sort_unstable();
        reached
    }

    /// The node at which every FIB has the terminal. Panics if they disagree.
    pub fn home(&self, terminal: Terminal) -> Option<u32> {
        let homes: BTreeSet<Option<u32>> = self
            .nodes()
            .map(|(node, _)| match self.fib(node).locate(terminal)? {
                Location::Local(_) => Some(self.fib(node).node_id().get()),
                Location::Remote(home) => Some(home.get()),
            })
            .collect();
        assert_eq!(homes.len(), 1, "{terminal:?} is at {homes:?}");
        homes.into_iter().next().flatten()
    }

    /// The messages of one type in `sent`, with their senders.
    pub fn messages(&self, kind: Kind) -> Vec<(u32, Message<'_>)> {
        let all = self.sent.iter().flat_map(|sent| {
            Message::parse_all(&sent.packet[14..]).map(|it| (sent.node, it.unwrap()))
        });
        all.filter(|(_, message)| message.header.key.kind == kind).collect()
    }

    /// Gives `to` a message as if its neighbour `from` had sent it.
    pub fn forge(&mut self, from: u32, to: u32, message: Message) {
        let mut links = self.links.iter();
        let (out, into) = links.find_map(|it| it.port_of(from).zip(it.port_of(to))).unwrap();
        let mut frame = [&[0xff; 6][..], &port_mac(from, out).0, &[0x12, 0x34]].concat();
        message.emit(&mut frame);
        self.deliver(to, into, frame.into());
    }

    /// The frames that a node has sent.
    pub fn sent_by(&self, node: u32) -> Vec<Vec<u8>> {
        self.sent.iter().filter(|it| it.node == node).map(|it| it.packet.to_vec()).collect()
    }

    pub fn drops(&self, node: u32, reason: DropReason) -> u64 {
        self[node].wmrp.counters().iter().map(|it| it.dropped(reason)).sum()
    }
}

/// The frame with no MTU in its HELLO, and with no MTU or PORT COST message.
fn without_mtus(frame: &[u8]) -> Vec<u8> {
    let mut older = frame[..14].to_vec();
    for message in Message::parse_all(&frame[14..]).map(Result::unwrap) {
        match message.header.key.kind {
            Kind::HELLO => {
                Message { body: &[message.body[0], 0, 0, 0], ..message }.emit(&mut older)
            }
            Kind::MTU | Kind::PORT_COST => {}
            _ => message.emit(&mut older),
        }
    }
    older
}

fn node_of(mac: Mac) -> u32 {
    u32::from(mac.0[3]) << 8 | u32::from(mac.0[4])
}

fn mld_in(frame: &[u8]) -> Option<Mld> {
    Mld::parse(Ethernet::parse(frame).ok()?.payload).ok()?
}
