//! Nodes joined by links, and the clock that they share.
//!
//! Time moves in steps of a millisecond, and no link is quicker. So the nodes that have
//! something to do in one step cannot affect each other, and run in parallel. What they
//! sent is then put on the links in the order of the nodes, which keeps a run repeatable.

mod action;
pub(crate) mod frames;
mod node;
pub(crate) mod plant;
mod traffic;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use control::wmrp::{Config, Refresh};
use fib::{Fib, PortId};
use rayon::prelude::*;
use wire::NodeId;

use crate::clock::Clock;
use crate::{Map, Millis};
pub use action::{Action, Break};
use node::Node;
use plant::{ACCESS, End, Plant, RADIO, Socket, Wire};
pub use traffic::Delivery;

/// Fewer nodes than this in a step are not worth sharing out.
const PARALLEL_FROM: usize = 16;
/// A node's periodic timers are multiples of this. If its start is too, many fall in one step.
const BOOT_STEP: Millis = 50;

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    /// They are spread evenly over the nodes and buses.
    pub terminals: usize,
    /// Further nodes, each with one link, to the node of the map where it has stopped.
    pub buses: usize,
    /// Of a link that has none of its own.
    pub delay: Millis,
    /// Nodes start at random times up to this.
    pub stagger: Millis,
    pub refresh: Refresh,
}

impl Default for Setup {
    fn default() -> Self {
        Self { seed: 1, terminals: 0, buses: 0, delay: 1, stagger: 1000, refresh: Refresh::BackOff }
    }
}

struct InFlight {
    from: Socket,
    epoch: u32,
    frame: Vec<u8>,
}

pub struct Network {
    setup: Setup,
    clock: Clock,
    random: fastrand::Rng,
    pub(crate) plant: Plant,
    /// The map's nodes and then the buses. One that is down is `None`.
    nodes: Vec<Option<Box<Node>>>,
    pub(crate) ids: Vec<NodeId>,
    /// The node at which each terminal is.
    pub(crate) homes: Vec<usize>,
    /// [`Plant::islands`], unless something has changed since.
    islands: Option<Vec<Option<usize>>>,
    agenda: BTreeMap<Millis, Vec<Action>>,
    in_flight: BTreeMap<Millis, Vec<InFlight>>,
    /// An entry counts only if `due_at` agrees.
    timers: BinaryHeap<Reverse<(Millis, usize)>>,
    due_at: Vec<Millis>,
    /// The nodes that have something to do in this step.
    woken: Vec<usize>,
    traffic: traffic::Traffic,
    stopwatch: Option<fn() -> Duration>,
}

impl Network {
    pub fn new(map: &Map, setup: Setup) -> Result<Self> {
        map.check()?;
        let (stops, count) = (map.names.len(), map.names.len() + setup.buses);
        let most: usize = Config::DEFAULT_MAX_TERMINALS;
        ensure!(setup.terminals <= most, "a mesh holds at most {most} terminals");
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let mut plant = Plant::new(count, &map.links, setup.delay);
        for bus in stops..count {
            let stop = End { node: random.usize(..stops), port: RADIO };
            plant.add([End { node: bus, port: PortId::new(0) }, stop], [1.0; 2], setup.delay);
        }
        // IDs that lie together keep each FIB's labels on a few pages.
        let mut ids: Vec<NodeId> =
            (NodeId::FIRST_DERIVED..=NodeId::MAX).filter_map(NodeId::new).take(count).collect();
        ensure!(ids.len() == count, "there are more nodes than node IDs");
        let mut order: Vec<usize> = (0..count).collect();
        random.shuffle(&mut ids);
        random.shuffle(&mut order);
        let mut network = Self {
            clock: Clock { start: Instant::now(), now: 0 },
            random,
            plant,
            nodes: (0..count).map(|_| None).collect(),
            ids,
            homes: order.into_iter().cycle().take(setup.terminals).collect(),
            islands: None,
            agenda: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            timers: BinaryHeap::new(),
            due_at: vec![Millis::MAX; count],
            woken: Vec::new(),
            traffic: traffic::Traffic::default(),
            stopwatch: None,
            setup,
        };
        for node in 0..count {
            let at: Millis =
                1 + network.random.u64(..=network.setup.stagger / BOOT_STEP) * BOOT_STEP;
            network.schedule(at, Action::Boot(node));
        }
        Ok(network)
    }

    pub fn now(&self) -> Millis {
        self.clock.now
    }

    /// With the buses.
    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The map's, and then one for each bus.
    pub fn link_count(&self) -> usize {
        self.plant.wires.len()
    }

    pub(crate) fn fib(&self, node: usize) -> Option<&Fib> {
        self.nodes[node].as_deref().map(Node::fib)
    }

    /// The bytes of control frames that have been put on each link, in each direction.
    pub fn control_bytes(&self) -> Vec<u64> {
        self.plant.wires.iter().flat_map(|wire| wire.sent).collect()
    }

    /// For each link that both ends use, the higher of the costs that they give it.
    pub(crate) fn link_costs(&self) -> Vec<Option<u16>> {
        let mut costs: Vec<[Option<u16>; 2]> = vec![[None; 2]; self.link_count()];
        let (plant, now) = (&self.plant, self.clock.instant());
        let ends = self.nodes.par_iter().flatten().flat_map_iter(|node| {
            node.wmrp.neighbors(now).into_iter().filter_map(|it| {
                Some((plant.towards(End { node: node.index, port: it.port }, it.mac)?, it.cost))
            })
        });
        for ((wire, side), cost) in ends.collect::<Vec<(Socket, Option<u16>)>>() {
            costs[wire][side] = cost;
        }
        costs.into_iter().map(|[a, b]| Some(a?.max(b?))).collect()
    }

    pub(crate) fn is_backing_off(&self) -> bool {
        self.nodes.iter().flatten().any(|node| node.wmrp.is_backing_off())
    }

    /// From now on, times each node's work by this clock.
    pub fn start_stopwatch(&mut self, clock: fn() -> Duration) {
        self.stopwatch = Some(clock);
    }

    /// How long each node that is up has worked since the last call.
    pub fn take_busy_times(&mut self) -> Vec<Duration> {
        self.nodes.iter_mut().flatten().map(|node| std::mem::take(&mut node.busy)).collect()
    }

    /// An action happens `after` from now, and at the soonest in the next step.
    pub fn schedule(&mut self, after: Millis, action: Action) {
        self.agenda.entry(self.clock.now + after.max(1)).or_default().push(action);
    }

    pub fn run(&mut self, time: Millis) -> Result<()> {
        let end: Millis = self.clock.now + time;
        while let Some(next) = self.next_step().filter(|next| *next <= end) {
            self.clock.now = next;
            for action in self.agenda.remove(&next).unwrap_or_default() {
                self.act(action)?;
            }
            self.wake();
            self.step();
        }
        self.clock.now = end;
        Ok(())
    }

    fn next_step(&self) -> Option<Millis> {
        let timer: Option<&Millis> = self.timers.peek().map(|Reverse((at, _))| at);
        [timer, self.agenda.keys().next(), self.in_flight.keys().next()]
            .into_iter()
            .flatten()
            .min()
            .copied()
    }

    /// The node, if it is up. It will run in this step.
    fn touch(&mut self, node: usize) -> Option<&mut Node> {
        self.woken.push(node);
        self.nodes[node].as_deref_mut()
    }

    fn wake(&mut self) {
        let now: Millis = self.clock.now;
        for InFlight { from, epoch, frame } in self.in_flight.remove(&now).unwrap_or_default() {
            let to: End = self.plant.far_end(from);
            if self.plant.wires[from.0].epoch == epoch
                && let Some(node) = self.touch(to.node)
            {
                node.inbox.push((to.port, frame));
            }
        }
        while let Some(&Reverse((at, node))) = self.timers.peek().filter(|it| it.0.0 <= now) {
            self.timers.pop();
            self.woken.extend((self.due_at[node] == at).then_some(node));
        }
    }

    fn step(&mut self) {
        self.woken.sort_unstable();
        self.woken.dedup();
        let mut running: Vec<Box<Node>> =
            self.woken.drain(..).filter_map(|node| self.nodes[node].take()).collect();
        let (clock, stopwatch) = (self.clock, self.stopwatch);
        let step = |node: &mut Box<Node>| {
            let started: Option<Duration> = stopwatch.map(|read| read());
            node.step(clock);
            if let Some((read, started)) = stopwatch.zip(started) {
                node.busy += read() - started;
            }
        };
        if running.len() < PARALLEL_FROM {
            running.iter_mut().for_each(step);
        } else {
            running.par_iter_mut().for_each(step);
        }
        for mut node in running {
            let (index, due_at) = (node.index, node.due_at().max(clock.now + 1));
            for (port, frame) in node.effects.sent.drain(..) {
                if port == ACCESS {
                    self.hand_to_terminals(index, &frame);
                } else {
                    self.transmit(End { node: index, port }, frame);
                }
            }
            if std::mem::replace(&mut self.due_at[index], due_at) != due_at {
                self.timers.push(Reverse((due_at, index)));
            }
            self.nodes[index] = Some(node);
        }
    }

    /// A broadcast goes on each of the port's links, and any other frame on the one that it is for.
    fn transmit(&mut self, from: End, mut frame: Vec<u8>) {
        let Some(destination) = frame.first_chunk().copied().map(wire::Mac) else { return };
        let counted: u64 = if frames::is_control(&frame) { frame.len() as u64 } else { 0 };
        let count: usize = self.plant.sockets(from).len();
        for at in 0..count {
            let socket @ (wire, side) = self.plant.sockets(from)[at];
            if !destination.is_group() && destination != self.plant.far_end(socket).mac() {
                continue;
            }
            let wire: &mut Wire = &mut self.plant.wires[wire];
            wire.sent[side] += counted;
            if wire.breaks == 0 && self.random.f32() < wire.delivery[side] {
                let frame =
                    if at + 1 == count { std::mem::take(&mut frame) } else { frame.clone() };
                let arrivals = self.in_flight.entry(self.clock.now + wire.delay).or_default();
                arrivals.push(InFlight { from: socket, epoch: wire.epoch, frame });
            }
        }
    }
}
