//! A mesh of Rbridges on a virtual network, and the actions that are scheduled for it.
//!
//! Time moves in steps of a millisecond, and no link is quicker. The nodes that have
//! something to do in one step run in parallel.

mod action;
pub(crate) mod frames;
pub(crate) mod links;
mod node;
pub(crate) mod ports;
mod traffic;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use control::wmrp::{Config, Refresh};
use fib::{Fib, PortId};
use rayon::prelude::*;
use testnet::{Host, ms};
use wire::NodeId;

use crate::{Link, Map, Millis};
pub use action::{Action, Break};
use links::{ACCESS, RADIO};
use node::Node;
use ports::PortPlan;
pub use traffic::Delivery;

/// Fewer nodes than this in a step are not worth running in parallel.
const PARALLEL_FROM: usize = 16;
/// A node's periodic timers are multiples of this. If boot times are too, many timers fall in one step.
const BOOT_STEP: Millis = 50;

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    /// The number of terminals. They are spread evenly over the nodes and buses.
    pub terminals: usize,
    /// Further nodes, each with one link, to the node of the map where it has stopped.
    pub buses: usize,
    /// The one-way delay of each link for which the map gives none.
    pub delay: Millis,
    /// Nodes boot at random times up to this time.
    pub stagger: Millis,
    pub refresh: Refresh,
}

impl Default for Setup {
    fn default() -> Self {
        Self { seed: 1, terminals: 0, buses: 0, delay: 1, stagger: 1000, refresh: Refresh::BackOff }
    }
}

pub struct Network {
    setup: Setup,
    /// The network has the map's nodes first, and then the buses.
    pub(crate) net: testnet::Network<Node>,
    port_plan: PortPlan,
    pub(crate) ids: Vec<NodeId>,
    /// The node at which each terminal is.
    pub(crate) homes: Vec<usize>,
    /// For each link, how many of its present cuts take the carrier away.
    carrier_cuts: Vec<u32>,
    /// The cached result of [`Network::islands`].
    islands: Option<Vec<Option<usize>>>,
    scheduled: BTreeMap<Instant, Vec<Action>>,
    traffic: traffic::Traffic,
    stopwatch: Option<fn() -> Duration>,
}

impl Network {
    pub fn new(map: &Map, setup: Setup) -> Result<Self> {
        map.check()?;
        let stops: usize = map.names.len();
        let count: usize = stops + setup.buses;
        let most: usize = Config::DEFAULT_MAX_TERMINALS;
        ensure!(setup.terminals <= most, "a mesh holds at most {most} terminals");
        let mut net = testnet::Network::new(setup.seed, ms(setup.delay));
        let port_plan = PortPlan::new(map);
        for (link, ports) in map.links.iter().zip(&port_plan.ports) {
            link.add_to(&mut net, *ports);
        }
        for bus in stops..count {
            Link::clean(bus, net.random.usize(..stops)).add_to(&mut net, [PortId::new(0), RADIO]);
        }
        // IDs that lie together keep each FIB's labels on a few pages.
        let mut ids: Vec<NodeId> =
            (NodeId::FIRST_DERIVED..=NodeId::MAX).filter_map(NodeId::new).take(count).collect();
        ensure!(ids.len() == count, "there are more nodes than node IDs");
        let mut order: Vec<usize> = (0..count).collect();
        net.random.shuffle(&mut ids);
        net.random.shuffle(&mut order);
        let mut network = Self {
            carrier_cuts: vec![0; net.links.len()],
            net,
            port_plan,
            ids,
            homes: order.into_iter().cycle().take(setup.terminals).collect(),
            islands: None,
            scheduled: BTreeMap::new(),
            traffic: traffic::Traffic::default(),
            stopwatch: None,
            setup,
        };
        for node in 0..count {
            let at: Millis =
                1 + network.net.random.u64(..=network.setup.stagger / BOOT_STEP) * BOOT_STEP;
            network.schedule(at, Action::Boot(node));
        }
        Ok(network)
    }

    pub fn now(&self) -> Millis {
        self.net.elapsed().as_millis() as Millis
    }

    /// The number of nodes, including the buses.
    pub fn node_count(&self) -> usize {
        self.ids.len()
    }

    /// The number of links: those of the map, and then one for each bus.
    pub fn link_count(&self) -> usize {
        self.net.links.len()
    }

    /// The FIB of a node, if the node is up.
    pub(crate) fn fib(&self, node: usize) -> Option<&Fib> {
        self.net.get(node).map(Node::fib)
    }

    /// The bytes of control frames that have been put on each link, in each direction.
    pub fn control_bytes(&self) -> Vec<u64> {
        self.net.links.iter().flat_map(|link| link.ends()).map(|end| end.sent_bytes).collect()
    }

    /// For each link that both ends use, the higher of the costs that they give it.
    pub fn link_costs(&self) -> Vec<Option<u16>> {
        let mut costs: Vec<[Option<u16>; 2]> = vec![[None; 2]; self.link_count()];
        let ends = (0..self.node_count()).into_par_iter().flat_map_iter(|node| {
            let neighbors = self.net.get(node).map(|it| it.wmrp.neighbors(self.net.now()));
            let neighbors = neighbors.into_iter().flatten();
            neighbors.filter_map(move |it| Some((self.link_to(node, it.port, it.mac)?, it.cost)))
        });
        for ((link, end), cost) in ends.collect::<Vec<_>>() {
            costs[link][end] = cost;
        }
        costs.into_iter().map(|[a, b]| Some(a?.max(b?))).collect()
    }

    pub(crate) fn is_backing_off(&self) -> bool {
        self.net.nodes().any(|(_, node)| node.wmrp.is_backing_off())
    }

    /// From now on, times each node's work by this clock.
    pub fn start_stopwatch(&mut self, clock: fn() -> Duration) {
        self.stopwatch = Some(clock);
    }

    /// How long each node that is up has worked since the last call.
    pub fn take_busy_times(&mut self) -> Vec<Duration> {
        self.net.nodes_mut().map(|node| std::mem::take(&mut node.busy)).collect()
    }

    /// An action happens `after` from now, and at the soonest in the next step.
    pub fn schedule(&mut self, after: Millis, action: Action) {
        self.scheduled.entry(self.net.now() + ms(after.max(1))).or_default().push(action);
    }

    pub fn run(&mut self, time: Millis) -> Result<()> {
        let end: Instant = self.net.now() + ms(time);
        while self.net.now() < end {
            self.net.advance(self.scheduled.keys().next().map_or(end, |at| end.min(*at)));
            for action in self.scheduled.remove(&self.net.now()).unwrap_or_default() {
                self.act(action)?;
            }
            self.step();
        }
        Ok(())
    }

    fn step(&mut self) {
        let poll_all = |due: &mut [Box<Host<Node>>], now: Instant| {
            let poll = |host: &mut Box<Host<Node>>| {
                let started: Option<Duration> = self.stopwatch.map(|read| read());
                host.poll(now);
                if let Some((read, started)) = self.stopwatch.zip(started) {
                    host.node.busy += read() - started;
                }
            };
            if due.len() < PARALLEL_FROM {
                due.iter_mut().for_each(poll);
            } else {
                due.par_iter_mut().for_each(poll);
            }
        };
        self.net.step(poll_all, |net, sent| match sent.port {
            ACCESS => self.traffic.count_arrival(&self.homes, sent.node, &sent.packet),
            _ => net.transmit(sent),
        });
    }
}
