//! A network of nodes, each with a FIB, on a virtual clock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use fib::*;
use rbridge_control::Output;
use rbridge_control::wmrp::{Config, Keys, Port, PortSettings, TRAFFIC_INTERVAL, Wmrp};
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

pub struct Node {
    pub wmrp: Wmrp,
    pub writer: Writer,
    pub injected: Vec<Injection>,
    /// With the port and the destination. These are not in `injected`.
    pub mld: Vec<(PortId, Mac, Mld)>,
    pub updates: Vec<Update>,
    /// The terminals that keep sending.
    pub active: BTreeSet<Terminal>,
    due: Instant,
}

/// A shared segment.
pub struct Link {
    pub ends: Vec<(u32, PortId)>,
    pub loss: f64,
    /// A node on it that nobody hears.
    pub mute: Option<u32>,
    /// The only node whose frames suffer `loss`.
    pub lossy_from: Option<u32>,
    /// Of the ports on it.
    pub role: Role,
    pub delay: Duration,
    /// The MTU of the ports on it that come up from now on.
    pub port_mtu: u16,
    /// The MTU of the switch between them.
    pub limit: u16,
    /// The only node whose frames meet `limit`.
    pub limited_from: Option<u32>,
}

pub struct Mesh {
    pub now: Instant,
    pub nodes: BTreeMap<u32, Node>,
    pub links: Vec<Link>,
    /// Every frame sent, with its sender.
    pub sent: Vec<(u32, Vec<u8>)>,
    pub random: fastrand::Rng,
    /// For nodes that are booted from now on.
    pub configs: BTreeMap<u32, Config>,
    pub settings: BTreeMap<(u32, PortId), PortSettings>,
    /// Pairs of nodes with a stream from the first to the second.
    pub streams: Vec<(u32, u32)>,
    /// The nodes that seem to the others to be of a version that does not measure MTUs.
    pub unmeasuring: BTreeSet<u32>,
    traffic_at: Instant,
    in_flight: VecDeque<(Instant, u32, PortId, Vec<u8>)>,
}

impl Mesh {
    /// Each slice lists the nodes on one link.
    pub fn new(seed: u64, links: &[&[u32]]) -> Self {
        let mut used: BTreeMap<u32, usize> = BTreeMap::new();
        let mut end = |&node: &u32| {
            (node, PortId::new(*used.entry(node).and_modify(|it| *it += 1).or_default()))
        };
        let links = links.iter().map(|nodes| Link {
            ends: nodes.iter().map(&mut end).collect(),
            loss: 0.0,
            mute: None,
            lossy_from: None,
            role: Role::Core,
            delay: Duration::from_millis(1),
            port_mtu: 1500,
            limit: u16::MAX,
            limited_from: None,
        });
        let mut mesh = Self {
            now: Instant::now(),
            nodes: BTreeMap::new(),
            links: links.collect(),
            sent: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
            configs: BTreeMap::new(),
            settings: BTreeMap::new(),
            streams: Vec::new(),
            unmeasuring: BTreeSet::new(),
            traffic_at: Instant::now(),
            in_flight: VecDeque::new(),
        };
        used.into_keys().for_each(|node| mesh.boot(node));
        mesh
    }

    /// The same, once it has converged.
    pub fn settled(links: &[&[u32]]) -> Self {
        let mut mesh = Self::new(1, links);
        mesh.run(1.0);
        mesh
    }

    /// Starts a node afresh, with no word to its neighbours.
    pub fn boot(&mut self, node: u32) {
        let config = self
            .configs
            .get(&node)
            .cloned()
            .unwrap_or(Config { max_terminals: 8192, ..Config::new(id(node)) });
        let capacity = Capacity { terminals: config.max_terminals, routes: 0 };
        let writer = Writer::on_heap(config.node_id, capacity).unwrap();
        let wmrp = Wmrp::new(config, self.random.u64(..), self.now);
        self.nodes.insert(
            node,
            Node {
                wmrp,
                writer,
                injected: Vec::new(),
                mld: Vec::new(),
                updates: Vec::new(),
                active: BTreeSet::new(),
                due: self.now,
            },
        );
        let cabled: Vec<_> = self
            .links
            .iter()
            .flat_map(|link| &link.ends)
            .filter(|end| end.0 == node)
            .map(|end| end.1)
            .collect();
        for port in cabled.into_iter().chain([ACCESS, OTHER_ACCESS]) {
            self.set_port(node, port, true);
        }
    }

    pub fn boot_all(&mut self) {
        self.in_flight.clear();
        self.nodes.keys().copied().collect::<Vec<_>>().into_iter().for_each(|node| self.boot(node));
    }

    pub fn set_port(&mut self, node: u32, port: PortId, up: bool) {
        let link = self.links.iter().find(|link| link.ends.contains(&(node, port)));
        let (now, role) = (self.now, link.map_or(Role::Access, |link| link.role));
        let settings = self.settings.get(&(node, port)).copied().unwrap_or(PortSettings::DEFAULT);
        let state = Port {
            name: format!("{port:?}"),
            role,
            mac: port_mac(node, port),
            mtu: link.map_or(1500, |link| link.port_mtu),
            settings,
        };
        self.node(node).wmrp.set_port(now, port, up.then_some(state));
    }

    /// The node, which is polled at once afterwards.
    pub fn node(&mut self, node: u32) -> &mut Node {
        let node = self.nodes.get_mut(&node).unwrap();
        node.due = self.now;
        node
    }

    pub fn observe(&mut self, node: u32, event: Event) {
        let now = self.now;
        self.node(node).wmrp.observe(now, event);
    }

    pub fn attach(&mut self, node: u32, terminal: Terminal) {
        self.observe(node, Event::Terminal(ACCESS, terminal));
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            let deadlines = self
                .nodes
                .values()
                .map(|node| node.due)
                .chain(self.in_flight.front().map(|it| it.0))
                .chain((!self.streams.is_empty()).then_some(self.traffic_at.max(self.now)));
            let Some(next) = deadlines.min().filter(|next| *next <= end) else { break };
            self.now = next;
            if !self.streams.is_empty() && next >= self.traffic_at {
                self.carry_streams();
            }
            while let Some((_, node, port, frame)) = self.in_flight.pop_front_if(|it| it.0 <= next)
            {
                if self.nodes.contains_key(&node) {
                    self.node(node).wmrp.receive(next, port, &frame);
                }
            }
            let due: Vec<u32> =
                self.nodes.iter().filter(|(_, node)| node.due <= next).map(|(id, _)| *id).collect();
            due.into_iter().for_each(|node| self.poll(node));
        }
        self.now = end;
    }

    /// Marks the links that the streams take, and tells the nodes, as the runtime would.
    fn carry_streams(&mut self) {
        self.traffic_at = self.now + TRAFFIC_INTERVAL;
        for &(from, to) in &self.streams {
            self.walk(from, to);
        }
        for node in self.nodes.values_mut() {
            node.wmrp.note_traffic(|id| node.writer.fib().take_carried(id));
            node.due = self.now;
        }
    }

    fn poll(&mut self, from: u32) {
        let node = self.nodes.get_mut(&from).unwrap();
        node.due = node.wmrp.poll(self.now, |terminal| node.active.contains(&terminal));
        assert!(node.due > self.now, "node {from} would spin");
        self.drain(from);
    }

    /// Carries out what a node has asked for so far.
    pub fn drain(&mut self, from: u32) {
        let node = self.nodes.get_mut(&from).unwrap();
        while let Some(output) = node.wmrp.next_output() {
            match output {
                Output::Update(update) => {
                    node.writer.apply(node.updates.push_mut(update).clone()).unwrap()
                }
                Output::Inject(Injection::Send(port, frame)) if let Some(mld) = mld_in(&frame) => {
                    node.mld.push((port, frame[..6].try_into().map(Mac).unwrap(), mld))
                }
                Output::Inject(injection) => node.injected.push(injection),
                Output::Transmit(port, mut frame) => {
                    let is_probe = matches!(Kind(frame[14]), Kind::PROBE | Kind::ECHO);
                    assert!(is_probe || frame.len() <= 1514);
                    if self.unmeasuring.contains(&from) && !is_probe {
                        frame = without_mtus(&frame);
                    }
                    self.sent.push((from, frame.clone()));
                    let Some(link) =
                        self.links.iter().find(|link| link.ends.contains(&(from, port)))
                    else {
                        continue;
                    };
                    let is_limited = link.limited_from.is_none_or(|it| it == from);
                    if is_limited && frame.len() - 14 > link.limit.into() {
                        continue;
                    }
                    let loss =
                        if link.lossy_from.is_none_or(|it| it == from) { link.loss } else { 0.0 };
                    for &(to, to_port) in link.ends.iter().filter(|end| **end != (from, port)) {
                        if link.mute != Some(from) && self.random.f64() >= loss {
                            let at = self.now + link.delay;
                            self.in_flight.insert(
                                self.in_flight.partition_point(|it| it.0 <= at),
                                (at, to, to_port, frame.clone()),
                            );
                        }
                    }
                }
            }
        }
    }

    pub fn fib(&self, node: u32) -> &Fib {
        self.nodes[&node].writer.fib()
    }

    /// The nodes that a frame passes on its way, by their FIBs.
    pub fn path(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let path = self.walk(from, to)?;
        assert!(path.len() <= self.nodes.len(), "a loop: {path:?}");
        Some(path)
    }

    /// The same, cut short if it loops.
    pub fn walk(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let tunnel = Tunnel::new(self.fib(to).node_id().get(), self.fib(from).node_id());
        let mut path = vec![from];
        while path[path.len() - 1] != to && path.len() <= self.nodes.len() {
            let here = self.nodes.get(&path[path.len() - 1])?;
            path.push(node_of(here.writer.fib().take_path(&tunnel)?.mac));
        }
        Some(path)
    }

    /// The nodes that accept a frame flooded by `from`, once for each copy, by their FIBs.
    pub fn flood(&self, from: u32) -> Vec<u32> {
        let (mut reached, mut pending) = (Vec::new(), vec![(from, NextHopId::NONE)]);
        while let Some((node, upstream)) = pending.pop() {
            for branch in self.fib(node).branches().filter(|branch| *branch != upstream) {
                let hop = self.fib(node).next_hop(branch).unwrap();
                let next = self.fib(node_of(hop.mac));
                let upstream = next.label(id(from)).upstream;
                assert_eq!(
                    next.next_hop(upstream).map(|it| it.node),
                    Some(id(node)),
                    "off the tree"
                );
                reached.push(node_of(hop.mac));
                pending.push((node_of(hop.mac), upstream));
            }
            assert!(reached.len() < self.nodes.len(), "a loop: {reached:?}");
        }
        reached.sort_unstable();
        reached
    }

    /// The node at which every FIB has the terminal. Panics if they disagree.
    pub fn home(&self, terminal: Terminal) -> Option<u32> {
        let homes: BTreeSet<Option<u32>> = (self.nodes.keys())
            .map(|&node| match self.fib(node).locate(terminal)? {
                Location::Local(_) => Some(self.fib(node).node_id().get()),
                Location::Remote(home) => Some(home.get()),
            })
            .collect();
        assert_eq!(homes.len(), 1, "{terminal:?} is at {homes:?}");
        homes.into_iter().next().flatten()
    }

    /// The messages of one type in `sent`, with their senders.
    pub fn messages(&self, kind: Kind) -> Vec<(u32, Message<'_>)> {
        let all = self.sent.iter().flat_map(|(from, frame)| {
            Message::parse_all(&frame[14..]).map(|it| (*from, it.unwrap()))
        });
        all.filter(|(_, message)| message.header.key.kind == kind).collect()
    }

    /// Hands `to` a message as if its neighbour `from` had sent it.
    pub fn forge(&mut self, from: u32, to: u32, message: Message) {
        let link = self
            .links
            .iter()
            .find(|link| [from, to].iter().all(|it| link.ends.iter().any(|end| end.0 == *it)));
        let port = |node| link.unwrap().ends.iter().find(|end| end.0 == node).unwrap().1;
        let mut frame = [&[0xff; 6][..], &port_mac(from, port(from)).0, &[0x12, 0x34]].concat();
        message.emit(&mut frame);
        self.hand(to, port(to), &frame);
    }

    pub fn hand(&mut self, to: u32, port: PortId, frame: &[u8]) {
        let now = self.now;
        self.node(to).wmrp.receive(now, port, frame);
    }

    pub fn drops(&self, node: u32, reason: DropReason) -> u64 {
        self.nodes[&node].wmrp.counters().iter().map(|it| it.dropped(reason)).sum()
    }
}

/// The frame with no MTU in its HELLO, and with no MTU message.
fn without_mtus(frame: &[u8]) -> Vec<u8> {
    let mut older = frame[..14].to_vec();
    for message in Message::parse_all(&frame[14..]).map(Result::unwrap) {
        match message.header.key.kind {
            Kind::HELLO => {
                Message { body: &[message.body[0], 0, 0, 0], ..message }.emit(&mut older)
            }
            Kind::MTU => {}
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
