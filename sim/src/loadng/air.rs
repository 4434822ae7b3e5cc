//! The routers, and the medium that carries what each sends to all in its range.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::Instant;

use anyhow::Result;
use control::{OnDemand, Outcome};
use wire::ethernet::HEADER_LEN;
use wire::ip::{IPV6_HEADER_LEN, UDP_HEADER_LEN};
use wire::loadng::Types;
use wire::{Mac, nd};

use super::node::{self, Node, Signal};
use crate::clock::Clock;
use crate::{Map, Millis};

/// One that hears a node.
struct Listener {
    node: usize,
    delivery: f32,
    delay: Millis,
}

/// Control frames that were sent. A broadcast counts once.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// By kind.
    pub messages: [u64; 4],
    pub neighbor_discovery: u64,
    pub bytes: u64,
}

pub enum Happening {
    SearchEnded { node: usize, destination: Ipv6Addr, outcome: Outcome },
    Answered { number: u32 },
}

pub struct Air {
    pub clock: Clock,
    pub nodes: Vec<Node>,
    pub tally: Tally,
    random: fastrand::Rng,
    listeners: Vec<Vec<Listener>>,
    flying: BTreeMap<Millis, Vec<(usize, Signal)>>,
    /// Each node is in it once.
    timers: BTreeSet<(Millis, usize)>,
    due_at: Vec<Millis>,
}

impl Air {
    pub fn new(map: &Map, delay: Millis, seed: u64) -> Result<Self> {
        let (clock, count) = (Clock { start: Instant::now(), now: 0 }, map.names.len());
        let mut random = fastrand::Rng::with_seed(seed);
        let nodes = (0..count).map(|index| Node::boot(index, random.u64(..), clock.instant()));
        let nodes: Vec<Node> = nodes.collect::<Result<_, _>>()?;
        let mut listeners: Vec<Vec<Listener>> = (0..count).map(|_| Vec::new()).collect();
        for (link, side) in map.links.iter().flat_map(|link| [(link, 0), (link, 1)]) {
            let (node, delay) = (link.ends[1 - side], link.delay.unwrap_or(delay).max(1));
            listeners[link.ends[side]].push(Listener {
                node,
                delivery: link.delivery[side],
                delay,
            });
        }
        let timers = (0..count).map(|node| (0, node)).collect();
        let (tally, flying) = Default::default();
        Ok(Self { clock, nodes, tally, random, listeners, flying, timers, due_at: vec![0; count] })
    }

    pub fn ping(&mut self, from: usize, to: usize, number: u32) {
        self.nodes[from].ping(self.clock.instant(), to, number);
        self.set_timer(from, self.clock.now);
    }

    /// Goes to the next millisecond in which something is due, or to `end` if that comes first.
    pub fn step(&mut self, end: Millis) -> Vec<Happening> {
        let next = self
            .timers
            .first()
            .map(|it| it.0)
            .into_iter()
            .chain(self.flying.keys().next().copied());
        self.clock.now = next.fold(end, Millis::min);
        let (now, mut happenings) = (self.clock.now, Vec::new());
        for (node, signal) in self.flying.remove(&now).unwrap_or_default() {
            self.nodes[node].hear(self.clock.instant(), &signal);
            self.set_timer(node, now);
        }
        while let Some(&(_, index)) = self.timers.first().filter(|it| it.0 <= now) {
            let node: &mut Node = &mut self.nodes[index];
            let due_at = node.step(self.clock.instant()).map(|at| self.clock.first_at_or_after(at));
            while let Some((destination, outcome)) = node.loadng.next_outcome() {
                happenings.push(Happening::SearchEnded { node: index, destination, outcome });
            }
            happenings.extend(node.answered.drain(..).map(|number| Happening::Answered { number }));
            std::mem::take(&mut node.sent).into_iter().for_each(|it| self.transmit(index, &it));
            self.set_timer(index, due_at.unwrap_or(Millis::MAX).max(now + 1));
        }
        happenings
    }

    fn set_timer(&mut self, node: usize, at: Millis) {
        self.timers.remove(&(std::mem::replace(&mut self.due_at[node], at), node));
        self.timers.insert((at, node));
    }

    fn transmit(&mut self, from: usize, signal: &Signal) {
        self.tally.count(signal);
        let is_for = |node: usize| match signal {
            Signal::Message(it) => {
                it.destination.ip().is_multicast() || *it.destination.ip() == node::link_local(node)
            }
            Signal::Frame(frame) => frame
                .first_chunk()
                .map(|it| Mac(*it))
                .is_some_and(|to| to.is_group() || to == node::mac(node)),
        };
        for it in &self.listeners[from] {
            if is_for(it.node) && self.random.f32() < it.delivery {
                self.flying
                    .entry(self.clock.now + it.delay)
                    .or_default()
                    .push((it.node, signal.clone()));
            }
        }
    }
}

impl Tally {
    fn count(&mut self, signal: &Signal) {
        const HEADERS: usize = HEADER_LEN + IPV6_HEADER_LEN;
        match signal {
            Signal::Message(it) => {
                Types::DEFAULT
                    .kind_of(it.payload[1])
                    .iter()
                    .for_each(|it| self.messages[*it as usize] += 1);
                self.bytes += (HEADERS + UDP_HEADER_LEN + it.payload.len()) as u64;
            }
            Signal::Frame(frame) => {
                if let nd::NEIGHBOR_SOLICITATION | nd::NEIGHBOR_ADVERTISEMENT = frame[HEADERS] {
                    self.neighbor_discovery += 1;
                    self.bytes += frame.len() as u64;
                }
            }
        }
    }
}
