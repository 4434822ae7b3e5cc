//! Checking the nodes' FIBs against the links that exist.
//!
//! Nothing here uses the protocol's database or its SPF. All that is taken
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
use crate::network::links::{ACCESS, is_usable, round_trip};

/// What is wrong with the FIBs. A pair is ordered, and is *joined* if usable links connect it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Audit {
    /// Joined pairs for which one of the equal paths from the first node does not reach the second.
    pub unreachable_pairs: u64,
    /// Pairs for which one of the equal paths loops.
    pub looping_pairs: u64,
    /// Pairs whose equal paths all arrive, but are not all shortest paths.
    pub detour_pairs: u64,
    /// Pairs that are not joined, but whose first node has a route that does not arrive.
    pub stale_pairs: u64,
    /// Joined pairs for which a broadcast from the first node does not reach the second exactly once.
    pub broadcast_faults: u64,
    /// Terminals whose location is wrong or missing at some node that is joined to their node.
    pub lost_terminals: u64,
}

impl Audit {
    pub fn of(network: &Network) -> Self {
        let snapshot = Snapshot::new(network);
        let routes: Self =
            snapshot.nodes().map(|to| snapshot.audit(to)).reduce(Self::default, Add::add);
        Self { lost_terminals: snapshot.lost_terminals(), ..routes }
    }

    /// Whether [`of`](Self::of) would find nothing. This stops at the first fault.
    pub fn is_clean(network: &Network) -> bool {
        let snapshot = Snapshot::new(network);
        snapshot.nodes().all(|to| snapshot.audit(to) == Self::default())
            && snapshot.lost_terminals() == 0
    }

    /// Whether [`of`](Self::of) would find no unreachable pair and no lost terminal.
    pub fn is_connected(network: &Network) -> bool {
        let snapshot = Snapshot::new(network);
        snapshot.nodes().all(|to| snapshot.reach(to).1 == 0) && snapshot.lost_terminals() == 0
    }

    /// The usable links, between nodes that are up, that an end does not use.
    pub fn unused_links(network: &Network) -> usize {
        let links = network.net.links.iter().zip(network.link_costs());
        let is_up = |end: &testnet::End<usize>| network.fib(end.node).is_some();
        links
            .filter(|(it, cost)| cost.is_none() && is_usable(it) && it.ends().iter().all(is_up))
            .count()
    }

    /// The share of pairs that can reach each other, judged by a few destinations.
    /// A node that is down counts as unreachable.
    pub(crate) fn sample(network: &Network) -> f64 {
        const DESTINATIONS: usize = 8;
        let snapshot = Snapshot::new(network);
        let count: usize = network.node_count();
        let chosen = (0..count).step_by(count.div_ceil(DESTINATIONS));
        let reached: usize = chosen.clone().map(|to| snapshot.reach(to).0).sum();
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
enum Outcome {
    Arrives { cost: u64, hops: u8 },
    NoRoute,
    Lost,
    Loops,
}

struct Snapshot<'a> {
    network: &'a Network,
    fibs: Vec<Option<&'a Fib>>,
    islands: Vec<Option<usize>>,
    costs: Vec<Option<u16>>,
    /// For each node, the far end and the cost of each link that works and is in use.
    edges: Vec<Vec<(usize, u64)>>,
}

impl<'a> Snapshot<'a> {
    fn new(network: &'a Network) -> Self {
        let fibs: Vec<Option<&Fib>> = (0..network.node_count()).map(|it| network.fib(it)).collect();
        let costs: Vec<Option<u16>> = network.link_costs();
        let mut edges: Vec<Vec<(usize, u64)>> = vec![Vec::new(); fibs.len()];
        for (link, cost) in network.net.links.iter().zip(&costs) {
            if let Some(cost) = cost.filter(|_| round_trip(link) > 0.0) {
                let [a, b] = [0, 1].map(|end| link.ends()[end].node);
                edges[a].push((b, cost.into()));
                edges[b].push((a, cost.into()));
            }
        }
        Self { network, islands: network.islands(|it| fibs[it].is_some()), fibs, costs, edges }
    }

    fn nodes(&self) -> impl ParallelIterator<Item = usize> {
        (0..self.fibs.len()).into_par_iter()
    }

    fn are_joined(&self, a: usize, b: usize) -> bool {
        self.islands[a].is_some() && self.islands[a] == self.islands[b]
    }

    /// The link that a next hop names and the node beyond it, if a frame can get there.
    fn cross(&self, from: usize, hop: NextHop) -> Option<(usize, usize, &'a Fib)> {
        let (number, near) = self.network.link_to(from, hop.port, hop.mac)?;
        let link = &self.network.net.links[number];
        let next: usize = link.ends()[1 - near].node;
        (round_trip(link) > 0.0).then_some((number, next, self.fibs[next]?))
    }

    /// For each node, the worst outcome of its frames for `to`.
    fn outcomes(&self, to: usize) -> Vec<Outcome> {
        let mut known: Vec<Option<Outcome>> = vec![None; self.fibs.len()];
        known[to] = Some(Outcome::Arrives { cost: 0, hops: 0 });
        (0..known.len()).map(|from| self.walk(from, to, &mut known)).collect()
    }

    fn walk(&self, from: usize, to: usize, known: &mut [Option<Outcome>]) -> Outcome {
        if let Some(outcome) = known[from] {
            return outcome;
        }
        // A walk that comes back to this node has found a loop.
        known[from] = Some(Outcome::Loops);
        let hops = self.fibs[from].into_iter().flat_map(|fib| fib.paths_to(self.network.ids[to]));
        let outcomes = hops.map(|hop| {
            let Some((link, next, _)) = self.cross(from, hop) else { return Outcome::Lost };
            match self.walk(next, to, known) {
                Outcome::Arrives { cost, hops } if hops < INITIAL_TTL => {
                    let step: u16 = self.costs[link].unwrap_or(u16::MAX);
                    Outcome::Arrives { cost: cost + u64::from(step), hops: hops + 1 }
                }
                outcome => outcome.max(Outcome::Lost),
            }
        });
        let outcome: Outcome = outcomes.max().unwrap_or(Outcome::NoRoute);
        *known[from].insert(outcome)
    }

    /// How many other nodes reach `to`, and how many joined nodes do not.
    fn reach(&self, to: usize) -> (usize, usize) {
        let (mut reached, mut missing) = (0, 0);
        for (from, outcome) in
            self.outcomes(to).into_iter().enumerate().filter(|(from, _)| *from != to)
        {
            match outcome {
                Outcome::Arrives { .. } => reached += 1,
                _ => missing += usize::from(self.are_joined(from, to)),
            }
        }
        (reached, missing)
    }

    /// Each node's least cost to `to`, by Dijkstra's algorithm.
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

    /// Audits the paths to one node, and the broadcasts from it.
    fn audit(&self, node: usize) -> Audit {
        let distances: Vec<Option<u64>> = self.distances(node);
        let copies: Vec<u32> = self.broadcast(node);
        let mut audit = Audit::default();
        for (other, outcome) in
            self.outcomes(node).into_iter().enumerate().filter(|it| it.0 != node)
        {
            let joined: bool = self.are_joined(node, other);
            match outcome {
                Outcome::Arrives { cost, .. } => {
                    audit.detour_pairs += u64::from(distances[other] != Some(cost));
                }
                _ if joined => audit.unreachable_pairs += 1,
                _ => audit.stale_pairs += u64::from(outcome != Outcome::NoRoute),
            }
            audit.looping_pairs += u64::from(outcome == Outcome::Loops);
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
