//! Checking the nodes' FIBs against the links that exist.
//!
//! Nothing here uses the protocol's database or its searches. All that is taken
//! from the nodes, besides their FIBs, is the cost that each gives its own links.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Add;

use fib::{Fib, Location, NextHop, NextHopId};
use rayon::prelude::*;
use serde::Serialize;
use wire::tunnel::INITIAL_TTL;

use crate::Network;
use crate::network::frames;
use crate::network::plant::{ACCESS, End};

/// What is wrong with the FIBs. A pair is ordered, and is *joined* if usable links connect it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Audit {
    /// Joined, and one of the equal paths from the first node does not lead to the second.
    pub unreachable_pairs: u64,
    /// One of them goes round in a circle.
    pub looping_pairs: u64,
    /// They all arrive, and one is not a shortest path.
    pub detour_pairs: u64,
    /// Not joined, and the first has a route that does not arrive.
    pub stale_pairs: u64,
    /// Joined, and a broadcast from the first does not reach the second exactly once.
    pub broadcast_faults: u64,
    /// Some node that is joined to the terminal's does not have it there.
    pub lost_terminals: u64,
}

impl Audit {
    pub fn of(network: &Network) -> Self {
        let survey = Survey::new(network);
        let routes: Self =
            survey.nodes().map(|to| survey.audit(to)).reduce(Self::default, Add::add);
        Self { lost_terminals: survey.lost_terminals(), ..routes }
    }

    /// Whether [`of`](Self::of) would find nothing. This stops at the first fault.
    pub fn is_clean(network: &Network) -> bool {
        let survey = Survey::new(network);
        survey.nodes().all(|to| survey.audit(to) == Self::default()) && survey.lost_terminals() == 0
    }

    /// Whether it would find no unreachable pair and no lost terminal.
    pub fn is_connected(network: &Network) -> bool {
        let survey = Survey::new(network);
        survey.nodes().all(|to| survey.reach(to).1 == 0) && survey.lost_terminals() == 0
    }

    /// The usable links, between nodes that are up, that an end does not use.
    pub fn unused_links(network: &Network) -> usize {
        let links = network.plant.wires.iter().zip(network.link_costs());
        let is_up = |end: &End| network.fib(end.node).is_some();
        links
            .filter(|(it, cost)| cost.is_none() && it.is_usable() && it.ends.iter().all(is_up))
            .count()
    }

    /// The share of pairs that can reach each other, judged by a few destinations.
    /// A node that is down counts against it.
    pub(crate) fn sample(network: &Network) -> f64 {
        const DESTINATIONS: usize = 8;
        let (survey, count) = (Survey::new(network), network.node_count());
        let chosen = (0..count).step_by(count.div_ceil(DESTINATIONS));
        let reached: usize = chosen.clone().map(|to| survey.reach(to).0).sum();
        reached as f64 / (chosen.count() * (count - 1)) as f64
    }
}

impl Add for Audit {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            unreachable_pairs: self.unreachable_pairs + other.unreachable_pairs,
            looping_pairs: self.looping_pairs + other.looping_pairs,
            detour_pairs: self.detour_pairs + other.detour_pairs,
            stale_pairs: self.stale_pairs + other.stale_pairs,
            broadcast_faults: self.broadcast_faults + other.broadcast_faults,
            lost_terminals: self.lost_terminals + other.lost_terminals,
        }
    }
}

/// What becomes of a frame, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Arrives { cost: u64, hops: u8 },
    NoRoute,
    Lost,
    Loops,
}

struct Survey<'a> {
    network: &'a Network,
    fibs: Vec<Option<&'a Fib>>,
    islands: Vec<Option<usize>>,
    costs: Vec<Option<u16>>,
    /// For each node, the far end and the cost of each link that works and is in use.
    edges: Vec<Vec<(usize, u64)>>,
}

impl<'a> Survey<'a> {
    fn new(network: &'a Network) -> Self {
        let fibs: Vec<Option<&Fib>> = (0..network.node_count()).map(|it| network.fib(it)).collect();
        let costs: Vec<Option<u16>> = network.link_costs();
        let mut edges: Vec<Vec<(usize, u64)>> = vec![Vec::new(); fibs.len()];
        for (wire, cost) in network.plant.wires.iter().zip(&costs) {
            if let Some(cost) = cost.filter(|_| wire.round_trip() > 0.0) {
                let [a, b] = wire.ends.map(|end| end.node);
                edges[a].push((b, cost.into()));
                edges[b].push((a, cost.into()));
            }
        }
        Self {
            network,
            islands: network.plant.islands(|it| fibs[it].is_some()),
            fibs,
            costs,
            edges,
        }
    }

    fn nodes(&self) -> impl ParallelIterator<Item = usize> {
        (0..self.fibs.len()).into_par_iter()
    }

    fn are_joined(&self, a: usize, b: usize) -> bool {
        self.islands[a].is_some() && self.islands[a] == self.islands[b]
    }

    /// The link that a next hop names and the node beyond it, if a frame can get there.
    fn cross(&self, from: usize, hop: NextHop) -> Option<(usize, usize, &'a Fib)> {
        let plant = &self.network.plant;
        let socket @ (wire, _) = plant.towards(End { node: from, port: hop.port }, hop.mac)?;
        let next: usize = plant.far_end(socket).node;
        (plant.wires[wire].round_trip() > 0.0).then_some((wire, next, self.fibs[next]?))
    }

    /// For each node, the worst that can become of its frames for `to`.
    fn fates(&self, to: usize) -> Vec<Fate> {
        let mut known: Vec<Option<Fate>> = vec![None; self.fibs.len()];
        known[to] = Some(Fate::Arrives { cost: 0, hops: 0 });
        (0..known.len()).map(|from| self.walk(from, to, &mut known)).collect()
    }

    fn walk(&self, from: usize, to: usize, known: &mut [Option<Fate>]) -> Fate {
        if let Some(fate) = known[from] {
            return fate;
        }
        // That is the answer if the walk comes back here.
        known[from] = Some(Fate::Loops);
        let hops = self.fibs[from].into_iter().flat_map(|fib| fib.paths_to(self.network.ids[to]));
        let fates = hops.map(|hop| {
            let Some((wire, next, _)) = self.cross(from, hop) else { return Fate::Lost };
            match self.walk(next, to, known) {
                Fate::Arrives { cost, hops } if hops < INITIAL_TTL => {
                    let step: u16 = self.costs[wire].unwrap_or(u16::MAX);
                    Fate::Arrives { cost: cost + u64::from(step), hops: hops + 1 }
                }
                fate => fate.max(Fate::Lost),
            }
        });
        let fate: Fate = fates.max().unwrap_or(Fate::NoRoute);
        *known[from].insert(fate)
    }

    /// How many other nodes reach `to`, and how many that should do not.
    fn reach(&self, to: usize) -> (usize, usize) {
        let (mut reached, mut missing) = (0, 0);
        for (from, fate) in self.fates(to).into_iter().enumerate().filter(|(from, _)| *from != to) {
            match fate {
                Fate::Arrives { .. } => reached += 1,
                _ => missing += usize::from(self.are_joined(from, to)),
            }
        }
        (reached, missing)
    }

    /// Dijkstra's algorithm.
    fn distances(&self, to: usize) -> Vec<Option<u64>> {
        let mut distances: Vec<Option<u64>> = vec![None; self.fibs.len()];
        let mut frontier: BinaryHeap<Reverse<(u64, usize)>> = [Reverse((0, to))].into();
        while let Some(Reverse((distance, node))) = frontier.pop() {
            if distances[node].is_none() {
                distances[node] = Some(distance);
                let open = self.edges[node].iter().filter(|(next, _)| distances[*next].is_none());
                frontier.extend(open.map(|(next, cost)| Reverse((distance + cost, *next))));
            }
        }
        distances
    }

    /// How many copies of a broadcast from `source` each node accepts.
    fn broadcast(&self, source: usize) -> Vec<u32> {
        let mut copies: Vec<u32> = vec![0; self.fibs.len()];
        copies[source] = 1;
        let mut pending: Vec<(usize, &Fib, NextHopId)> =
            self.fibs[source].map(|fib| (source, fib, NextHopId::NONE)).into_iter().collect();
        while let Some((node, fib, upstream)) = pending.pop() {
            let hops =
                fib.branches().filter(|it| *it != upstream).filter_map(|it| fib.next_hop(it));
            for (_, next, theirs) in hops.filter_map(|hop| self.cross(node, hop)) {
                let upstream: NextHopId = theirs.label(self.network.ids[source]).upstream;
                if theirs.next_hop(upstream).is_some_and(|it| it.node == self.network.ids[node]) {
                    copies[next] += 1;
                    pending.extend((copies[next] == 1).then_some((next, theirs, upstream)));
                }
            }
        }
        copies
    }

    /// Of the paths to one node, and the broadcasts from it.
    fn audit(&self, node: usize) -> Audit {
        let (distances, copies) = (self.distances(node), self.broadcast(node));
        let mut audit = Audit::default();
        for (other, fate) in self.fates(node).into_iter().enumerate().filter(|it| it.0 != node) {
            let joined: bool = self.are_joined(node, other);
            match fate {
                Fate::Arrives { cost, .. } => {
                    audit.detour_pairs += u64::from(distances[other] != Some(cost));
                }
                _ if joined => audit.unreachable_pairs += 1,
                _ => audit.stale_pairs += u64::from(fate != Fate::NoRoute),
            }
            audit.looping_pairs += u64::from(fate == Fate::Loops);
            audit.broadcast_faults += u64::from(joined && copies[other] != 1);
        }
        audit
    }

    fn lost_terminals(&self) -> u64 {
        let homes: &[usize] = &self.network.homes;
        let mark = |mut lost: Vec<bool>, node: usize| {
            for (terminal, &home) in homes.iter().enumerate() {
                if let Some(fib) = self.fibs[node].filter(|_| self.are_joined(node, home)) {
                    let remote = Location::Remote(self.network.ids[home]);
                    let right = if home == node { Location::Local(ACCESS) } else { remote };
                    lost[terminal] |= fib.locate(frames::terminal(terminal)) != Some(right);
                }
            }
            lost
        };
        let none = || vec![false; homes.len()];
        let either = |a: Vec<bool>, b: Vec<bool>| a.iter().zip(b).map(|(a, b)| *a || b).collect();
        let lost: Vec<bool> = self.nodes().fold(none, mark).reduce(none, either);
        lost.into_iter().map(u64::from).sum()
    }
}
