//! LOADng on a map: pings between random routers, each of which has to find its route, and then rest.

mod air;
mod node;
mod report;

use std::collections::VecDeque;

use anyhow::{Result, ensure};

use crate::{Link, Map, Millis, SECOND};
use air::{Air, Happening};
use control::Outcome;
pub use report::LoadngReport;

/// After the last ping, for its retries and the last probes of neighbours.
const SETTLING: Millis = 20 * SECOND;

#[derive(Clone, Debug)]
pub struct LoadngScenario {
    pub map: Map,
    pub seed: u64,
    /// Of a link that has none of its own.
    pub delay: Millis,
    /// One a second.
    pub pings: u32,
    pub rest: Millis,
}

/// What became of one. The times are from when it was sent.
struct Ping {
    ends: [usize; 2],
    sent_at: Millis,
    shortest: u32,
    /// Its router had no route.
    searched: bool,
    outcome: Option<(Outcome, Millis)>,
    /// With the length of the route then.
    answered: Option<(Millis, Option<u32>)>,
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
        let neighbors = Map { names: self.map.names.clone(), links }.neighbors();
        let sources: Vec<usize> =
            (0..neighbors.len()).filter(|it| !neighbors[*it].is_empty()).collect();

        let mut air = Air::new(&self.map, self.delay, self.seed)?;
        let (mut random, mut pings) = (fastrand::Rng::with_seed(!self.seed), Vec::new());
        let pass = |air: &mut Air, pings: &mut Vec<Ping>, phase: &str, time: Millis| {
            let end: Millis = air.clock.now + time;
            while air.clock.now < end {
                progress(phase, crate::seconds(air.clock.now));
                air.step(end).into_iter().for_each(|happening| note(air, pings, &happening));
            }
        };
        // The routers set up their tables.
        pass(&mut air, &mut pings, "start", 1);
        for number in 0..self.pings {
            let from: usize = sources[random.usize(..sources.len())];
            let reachable: Vec<(usize, u32)> = distances(&neighbors, from);
            let (to, shortest) = reachable[random.usize(..reachable.len())];
            let (sent_at, searched) = (air.clock.now, air.nodes[from].hops_to(to).is_none());
            pings.push(Ping {
                ends: [from, to],
                sent_at,
                shortest,
                searched,
                outcome: None,
                answered: None,
            });
            air.ping(from, to, number);
            pass(&mut air, &mut pings, "pings", SECOND);
        }
        pass(&mut air, &mut pings, "settling", SETTLING);
        let busy = air.tally;
        pass(&mut air, &mut pings, "rest", self.rest);
        Ok(LoadngReport::new(self, &pings, busy, air.tally.bytes - busy.bytes))
    }
}

fn note(air: &Air, pings: &mut [Ping], happening: &Happening) {
    let now: Millis = air.clock.now;
    match *happening {
        Happening::SearchEnded { node, destination, outcome } => {
            let waiting = pings.iter_mut().filter(|it| it.searched && it.outcome.is_none());
            for ping in
                waiting.filter(|it| (it.ends[0], node::address(it.ends[1])) == (node, destination))
            {
                ping.outcome = Some((outcome, now - ping.sent_at));
            }
        }
        Happening::Answered { number } => {
            let ping: &mut Ping = &mut pings[number as usize];
            let hops = air.nodes[ping.ends[0]].hops_to(ping.ends[1]);
            ping.answered = Some((now - ping.sent_at, hops));
        }
    }
}

/// The other nodes that can be reached, each with its fewest hops.
fn distances(neighbors: &[Vec<usize>], from: usize) -> Vec<(usize, u32)> {
    let (mut seen, mut found) = (vec![false; neighbors.len()], Vec::new());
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
