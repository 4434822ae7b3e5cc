//! A network of nodes, each with a FIB, on a virtual clock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use fib::*;
use rbridge_control::Output;
use rbridge_control::wmrp::{Config, Port, Wmrp};
use wire::wmrp::{Kind, Message};
use wire::{Mac, NodeId, Vlan};

pub const ACCESS: PortId = PortId::new(62);
pub const OTHER_ACCESS: PortId = PortId::new(63);
const DELAY: Duration = Duration::from_millis(1);

pub fn id(number: u32) -> NodeId {
    NodeId::new(number).unwrap()
}

pub fn terminal(number: u16) -> Terminal {
    let [high, low] = number.to_be_bytes();
    Terminal { vlan: Vlan::NONE, mac: Mac([2, 0, 0, 0, high, low]) }
}

pub fn port_mac(node: u32, port: PortId) -> Mac {
    Mac([2, 1, 0, (node >> 8) as u8, node as u8, port.index() as u8])
}

pub struct Node {
    pub wmrp: Wmrp,
    pub writer: Writer,
    pub injected: Vec<Injection>,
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
}

pub struct Mesh {
    pub now: Instant,
    pub nodes: BTreeMap<u32, Node>,
    pub links: Vec<Link>,
    /// Every frame sent, with its sender.
    pub sent: Vec<(u32, Vec<u8>)>,
    pub random: fastrand::Rng,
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
        });
        let mut mesh = Self {
            now: Instant::now(),
            nodes: BTreeMap::new(),
            links: links.collect(),
            sent: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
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
        let config =
            Config { node_id: id(node), ageing: Duration::from_secs(300), max_terminals: 8192 };
        let mut wmrp = Wmrp::new(config, self.random.u64(..), self.now);
        let cores = self
            .links
            .iter()
            .flat_map(|link| &link.ends)
            .filter(|end| end.0 == node)
            .map(|end| (end.1, Role::Core));
        for (port, role) in cores.chain([(ACCESS, Role::Access), (OTHER_ACCESS, Role::Access)]) {
            wmrp.set_port(
                self.now,
                port,
                Some(Port {
                    name: format!("{port:?}"),
                    role,
                    mac: port_mac(node, port),
                    mtu: 1500,
                }),
            );
        }
        let writer =
            Writer::on_heap(id(node), Capacity { terminals: config.max_terminals, routes: 0 })
                .unwrap();
        self.nodes.insert(
            node,
            Node { wmrp, writer, injected: Vec::new(), active: BTreeSet::new(), due: self.now },
        );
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
                .chain(self.in_flight.front().map(|it| it.0));
            let Some(next) = deadlines.min().filter(|next| *next <= end) else { break };
            self.now = next;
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

    fn poll(&mut self, from: u32) {
        let node = self.nodes.get_mut(&from).unwrap();
        node.due = node.wmrp.poll(self.now, |terminal| node.active.contains(&terminal));
        assert!(node.due > self.now, "node {from} would spin");
        while let Some(output) = node.wmrp.next_output() {
            match output {
                Output::Update(update) => node.writer.apply(update).unwrap(),
                Output::Inject(injection) => node.injected.push(injection),
                Output::Transmit(port, frame) => {
                    assert!(frame.len() <= 1514);
                    let link =
                        self.links.iter().find(|link| link.ends.contains(&(from, port))).unwrap();
                    for &(to, to_port) in link.ends.iter().filter(|end| **end != (from, port)) {
                        if link.mute != Some(from) && self.random.f64() >= link.loss {
                            self.in_flight.push_back((
                                self.now + DELAY,
                                to,
                                to_port,
                                frame.clone(),
                            ));
                        }
                    }
                    self.sent.push((from, frame));
                }
            }
        }
    }

    pub fn fib(&self, node: u32) -> &Fib {
        self.nodes[&node].writer.fib()
    }

    /// The nodes that a frame passes on its way, by their FIBs.
    pub fn path(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let mut path = vec![from];
        while path[path.len() - 1] != to {
            assert!(path.len() <= self.nodes.len(), "a loop: {path:?}");
            path.push(node_of(self.fib(path[path.len() - 1]).path_to(id(to))?.mac));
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
                    next.next_hop(upstream).map(|it| it.mac),
                    Some(port_mac(node, hop.port)),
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
                Location::Local(_) => Some(node),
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
        let (now, port) = (self.now, port(to));
        self.node(to).wmrp.receive(now, port, &frame);
    }
}

fn node_of(mac: Mac) -> u32 {
    u32::from(mac.0[3]) << 8 | u32::from(mac.0[4])
}
