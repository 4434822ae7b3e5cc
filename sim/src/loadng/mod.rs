//! LOADng on a map: pings between random routers, each of which has to find its route, and then rest.

mod node;
mod report;

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use testnet::{Network, ms};

use crate::{Link, Map, Millis, SECOND};
use node::{Node, Ping, RADIO};
pub use report::LoadngReport;
use report::Tally;

/// The wait after the last ping, for its retries and the last probes of neighbours.
const SETTLING: Millis = 20 * SECOND;

#[derive(Clone, Debug)]
pub struct LoadngScenario {
    pub map: Map,
    pub seed: u64,
    /// The one-way delay of each link for which the map gives none.
    pub delay: Millis,
    /// The number of pings. One is sent each second.
    pub pings: u32,
    pub rest: Millis,
}

impl LoadngScenario {
    /// Long enough for every route to expire.
    pub const DEFAULT_REST: Millis = 120 * SECOND;

    pub fn memory_bytes(&self) -> u64 {
        self.map.names.len() as u64 * 1_000_000
    }

    /// `progress` is told the phase and the virtual time in seconds.
    pub fn run(&self, progress: &dyn Fn(&str, f64)) -> Result<LoadngReport> {
        self.map.check()?;
        let two_way = self.map.links.iter().filter(|link| link.delivery.iter().all(|it| *it > 0.0));
        let links: Vec<Link> = two_way.copied().collect();
        ensure!(!links.is_empty(), "no link delivers anything both ways");
        let neighbors = Map { names: self.map.names.clone(), links, ..Map::default() }.neighbors();
        let sources: Vec<usize> =
            (0..neighbors.len()).filter(|it| !neighbors[*it].is_empty()).collect();

        let mut net: Network<Node> = Network::new(self.seed, ms(self.delay));
        for index in 0..self.map.names.len() {
            let node = Node::boot(index, net.random.u64(..), net.now())?;
            net.boot(index, node);
        }
        self.map.links.iter().for_each(|link| link.add_to(&mut net, [RADIO; 2]));
        let pass = |net: &mut Network<Node>, tally: &mut Tally, phase: &str, time: Millis| {
            for done in (0..time).step_by(SECOND as usize) {
                progress(phase, net.elapsed().as_secs_f64());
                net.run_with(ms(SECOND.min(time - done)), |net, sent| {
                    tally.count(&sent.packet);
                    net.transmit(sent);
                });
            }
        };
        let mut random = fastrand::Rng::with_seed(!self.seed);
        let (mut busy, mut idle) = (Tally::default(), Tally::default());
        // The routers set up their tables.
        pass(&mut net, &mut busy, "start", 1);
        for _ in 0..self.pings {
            let from: usize = sources[random.usize(..sources.len())];
            let reachable: Vec<(usize, u32)> = distances(&neighbors, from);
            let (to, shortest) = reachable[random.usize(..reachable.len())];
            net.act(from, |node, now| node.ping(now, to, shortest));
            pass(&mut net, &mut busy, "pings", SECOND);
        }
        pass(&mut net, &mut busy, "settling", SETTLING);
        pass(&mut net, &mut idle, "rest", self.rest);
        let pings: Vec<&Ping> = net.nodes().flat_map(|(_, node)| &node.pings).collect();
        Ok(LoadngReport::new(self, &pings, busy, idle.bytes))
    }
}

/// The other nodes that can be reached, each with its fewest hops.
fn distances(neighbors: &[Vec<usize>], from: usize) -> Vec<(usize, u32)> {
    let mut seen = vec![false; neighbors.len()];
    let mut found = Vec::new();
    let mut queue = VecDeque::from([(from, 0)]);
    seen[from] = true;
    while let Some((node, hops)) = queue.pop_front() {
        for &next in &neighbors[node] {
            if !std::mem::replace(&mut seen[next], true) {
                found.push((next, hops + 1));
                queue.push_back((next, hops + 1));
            }
        }
    }
    found
}
