//! What a run of LOADng found. `docs/simulator.md` describes each field.

use control::Outcome;
use serde::Serialize;
use testnet::Node as _;
use wire::ethernet::HEADER_LEN;
use wire::ip::IPV6_HEADER_LEN;
use wire::loadng::Types;
use wire::nd;

use super::LoadngScenario;
use super::node::{Node, Packet, Ping};
use crate::{Millis, seconds};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LoadngReport {
    pub nodes: usize,
    pub links: usize,
    pub seed: u64,
    pub pings: usize,
    pub answered: usize,
    pub searches: usize,
    pub found: usize,
    pub discovery_ms: Option<Spread>,
    pub first_ping_ms: Option<Spread>,
    pub mean_hops: Option<f64>,
    pub mean_shortest_hops: Option<f64>,
    pub per_search: Overhead,
    pub rest_s: f64,
    pub idle_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Spread {
    pub median: Millis,
    pub p95: Millis,
    pub max: Millis,
}

/// The control frames in the whole network, and their bytes, for each route discovery.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Overhead {
    pub rreq: f64,
    pub rrep: f64,
    pub rrep_ack: f64,
    pub rerr: f64,
    pub neighbor_discovery: f64,
    pub bytes: f64,
}

/// The control frames that were sent. A broadcast counts once.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    /// LOADng's messages, by kind.
    messages: [u64; 4],
    neighbor_discovery: u64,
    pub bytes: u64,
}

impl Tally {
    pub fn count(&mut self, packet: &Packet) {
        const HEADERS: usize = HEADER_LEN + IPV6_HEADER_LEN;
        let size = Node::size(packet) as u64;
        match packet {
            Packet::Message(it) => {
                if let Some(kind) = Types::DEFAULT.kind_of(it.payload[1]) {
                    self.messages[kind as usize] += 1;
                }
                self.bytes += size;
            }
            Packet::Frame(frame) => {
                if let nd::NEIGHBOR_SOLICITATION | nd::NEIGHBOR_ADVERTISEMENT = frame[HEADERS] {
                    self.neighbor_discovery += 1;
                    self.bytes += size;
                }
            }
        }
    }
}

impl Spread {
    fn of(times: impl Iterator<Item = Millis>) -> Option<Self> {
        let mut times: Vec<Millis> = times.collect();
        times.sort_unstable();
        let max: Millis = *times.last()?;
        let [median, p95] =
            [50, 95].map(|percent| times[(times.len() * percent).div_ceil(100) - 1]);
        Some(Self { median, p95, max })
    }

    fn to_text(spread: Option<Self>) -> String {
        spread.map_or("none".into(), |Self { median, p95, max }| {
            format!("median {median} ms, 95% within {p95} ms, longest {max} ms")
        })
    }
}

impl LoadngReport {
    pub(super) fn new(
        scenario: &LoadngScenario,
        pings: &[&Ping],
        busy: Tally,
        idle_bytes: u64,
    ) -> Self {
        let discoveries = || pings.iter().filter(|it| it.needs_discovery);
        let found =
            || discoveries().filter_map(|it| it.outcome).filter(|it| it.0 == Outcome::Found);
        let paths = || pings.iter().filter_map(|it| Some([it.answered?.1?, it.shortest]));
        let mean = |sum: u64, count: usize| (sum as f64 / count as f64 * 10.0).round() / 10.0;
        let [mean_hops, mean_shortest_hops] = [0, 1].map(|which| {
            let sum: u64 = paths().map(|it| u64::from(it[which])).sum();
            (sum > 0).then(|| mean(sum, paths().count()))
        });
        let each = |sum: u64| mean(sum, discoveries().count().max(1));
        let [rreq, rrep, rrep_ack, rerr] = busy.messages.map(each);
        let [neighbor_discovery, bytes] = [busy.neighbor_discovery, busy.bytes].map(each);
        Self {
            nodes: scenario.map.names.len(),
            links: scenario.map.links.len(),
            seed: scenario.seed,
            pings: pings.len(),
            answered: pings.iter().filter(|it| it.answered.is_some()).count(),
            searches: discoveries().count(),
            found: found().count(),
            discovery_ms: Spread::of(found().map(|it| it.1)),
            first_ping_ms: Spread::of(discoveries().filter_map(|it| Some(it.answered?.0))),
            mean_hops,
            mean_shortest_hops,
            per_search: Overhead { rreq, rrep, rrep_ack, rerr, neighbor_discovery, bytes },
            rest_s: seconds(scenario.rest),
            idle_bytes,
        }
    }

    pub fn to_text(&self) -> String {
        let Self {
            nodes, links, seed, pings, answered, searches, found, rest_s, idle_bytes, ..
        } = self;
        let Overhead { rreq, rrep, rrep_ack, rerr, neighbor_discovery, bytes } = self.per_search;
        let paths =
            self.mean_hops.zip(self.mean_shortest_hops).map_or("none".into(), |(hops, least)| {
                format!("{hops} hops on average, where the shortest have {least}")
            });
        let rows = [
            ("network", format!("{nodes} nodes, {links} links, LOADng, seed {seed}")),
            (
                "pings",
                format!(
                    "{answered} of {pings} answered; {found} of {searches} searches found a route"
                ),
            ),
            ("discovery", Spread::to_text(self.discovery_ms)),
            ("first ping", Spread::to_text(self.first_ping_ms)),
            ("paths", paths),
            (
                "overhead",
                format!(
                    "{bytes:.0} B for each search, which is {:.0} B a node",
                    bytes / *nodes as f64
                ),
            ),
            (
                "",
                format!(
                    "{rreq} RREQ, {rrep} RREP, {rrep_ack} RREP-ACK, {rerr} RERR, {neighbor_discovery} ND"
                ),
            ),
            ("at rest", format!("{idle_bytes} B in {rest_s} s")),
        ];
        rows.into_iter().map(|(label, text)| format!("{label:12}{text}\n")).collect()
    }
}
