//! Seeded random runs, against models that are slow and plain.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use fastrand::Rng;
use rbridge_control::mld::{Filter, Settings};
use wire::mld::RecordKind::{self, *};
use wire::mld::{Message, Query};

use crate::net::*;
use crate::proxy::{chain, reach};

type Set = BTreeSet<Ipv6Addr>;

/// The RFC's timers, in seconds.
const MALI: u32 = 260;
const OQPT: u32 = 255;
const LLQT: u32 = 2;
/// No message names the last source.
const SOURCES: [Ipv6Addr; 4] = [S1, S2, S3, source(4)];

/// The tables of RFC 3810, 7.4, a row at a time, with timers that count down each second.
#[derive(Default)]
struct Model {
    /// The filter timer, which is zero in INCLUDE mode.
    filter_timer: u32,
    /// A in INCLUDE (A), or X in EXCLUDE (X,Y).
    timers: BTreeMap<Ipv6Addr, u32>,
    y: Set,
    v1_timer: u32,
}

impl Model {
    fn admits(&self, source: Ipv6Addr) -> bool {
        if self.filter_timer > 0 {
            !self.y.contains(&source)
        } else {
            self.timers.contains_key(&source)
        }
    }

    fn tick(&mut self) {
        self.timers.values_mut().for_each(|timer| *timer -= 1);
        self.y.extend(self.timers.extract_if(.., |_, timer| *timer == 0).map(|(source, _)| source));
        self.filter_timer = self.filter_timer.saturating_sub(1);
        self.v1_timer = self.v1_timer.saturating_sub(1);
        if self.filter_timer == 0 {
            self.y.clear();
            if self.timers.is_empty() {
                self.v1_timer = 0;
            }
        }
    }

    fn set(&mut self, sources: &Set, time: u32) {
        self.timers.extend(sources.iter().map(|&source| (source, time)));
    }

    fn lower(&mut self, sources: &Set, group: bool) {
        for (_, timer) in self.timers.iter_mut().filter(|(source, _)| sources.contains(source)) {
            *timer = LLQT.min(*timer);
        }
        if group {
            self.filter_timer = LLQT.min(self.filter_timer);
        }
    }

    fn record(&mut self, kind: RecordKind, mut new: Set, querier: bool) {
        match kind {
            Block if self.v1_timer > 0 => return,
            ToExclude if self.v1_timer > 0 => new.clear(),
            _ => {}
        }
        let (x, y): (Set, Set) = (self.timers.keys().copied().collect(), self.y.clone());
        let excluding = self.filter_timer > 0;
        let unknown = &(&new - &x) - &y;
        let asked = match (excluding, kind) {
            (_, IsInclude | Allow | ToInclude) => {
                self.set(&new, MALI);
                self.y = &y - &new;
                &x - &new
            }
            (false, Block) => &x & &new,
            (true, Block) => {
                self.set(&unknown, self.filter_timer);
                &new - &y
            }
            (false, IsExclude | ToExclude) => {
                self.y = &new - &x;
                &x & &new
            }
            (true, IsExclude | ToExclude) => {
                self.set(&unknown, if kind == IsExclude { MALI } else { self.filter_timer });
                self.y = &y & &new;
                &new - &y
            }
        };
        if querier && matches!(kind, Block | ToInclude | ToExclude) {
            self.lower(&asked, kind == ToInclude);
        }
        if matches!(kind, IsExclude | ToExclude) {
            self.timers.retain(|source, _| new.contains(source));
            self.filter_timer = MALI;
        }
    }
}

fn some_sources(random: &mut Rng) -> Vec<Ipv6Addr> {
    SOURCES[..3].iter().copied().filter(|_| random.u8(..3) == 0).collect()
}

/// Makes a random message, and applies it to the model.
fn random_message(
    random: &mut Rng,
    group: Ipv6Addr,
    model: &mut Model,
    other_querier: &mut u32,
) -> Message {
    let sources = some_sources(random);
    let set = Set::from_iter(sources.clone());
    let querier = *other_querier == 0;
    match random.u8(..40) {
        0 => {
            model.record(IsExclude, Set::new(), querier);
            model.v1_timer = MALI;
            Message::ReportV1(group)
        }
        1 | 2 => {
            if model.v1_timer > 0 {
                model.record(ToInclude, Set::new(), querier);
            }
            Message::Done(group)
        }
        3 | 4 => {
            let suppress = random.bool();
            if !suppress {
                model.lower(&set, set.is_empty());
            }
            *other_querier = OQPT;
            Message::Query(Query { suppress, ..query(Some(group), &sources) })
        }
        _ => {
            let kinds = [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block];
            let kind = random.choice(kinds).unwrap();
            model.record(kind, set, querier);
            Message::Report(vec![record(kind, group, &sources)])
        }
    }
}

#[test]
fn forwarding_matches_the_rfcs_tables_every_second() {
    const ROUTER: Node = 5;
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let mut net = Net::new();
        net.router(ROUTER, None, &[0, 1, 2], Settings::default());
        let mut models: [[Model; 2]; 3] = Default::default();
        let mut other_queriers = [0; 3];
        // Busy runs overlap rounds of queries, and quiet ones let timers run out.
        let odds = [90, 50, 10, 3][seed as usize % 4];
        for second in 0..3000 {
            while random.u8(..100) < odds {
                let (wire, which) = (random.usize(..3), random.usize(..2));
                let (model, other) = (&mut models[wire][which], &mut other_queriers[wire]);
                let message = random_message(&mut random, [M1, M2][which], model, other);
                net.inject(1, wire as Wire, message);
            }
            net.run(secs(1));
            models.iter_mut().flatten().for_each(Model::tick);
            other_queriers = other_queriers.map(|timer| timer.saturating_sub(1));

            let station = net.station(ROUTER);
            for (which, group) in [M1, M2].into_iter().enumerate() {
                for source in SOURCES {
                    let ports = station.table.lookup(source, group);
                    for (wire, (_, link)) in station.router.links().enumerate() {
                        let wanted = models[wire][which].admits(source);
                        assert_eq!(
                            (link.filter(group).admits(source), ports.contains(&(wire as Wire))),
                            (wanted, wanted && other_queriers[wire] == 0),
                            "seed {seed}, second {second}, wire {wire}, {source}, {group}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn a_chain_never_starves_a_listener_and_settles_on_exactly_what_is_wanted() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let mut net = chain();
        net.host(14, 2, Settings::default());
        let hosts = [(11, 1), (12, 2), (14, 2), (13, 3)];
        let mut filters = [Filter::NONE; 4];
        for step in 1..=100 {
            let which = random.usize(..4);
            let sources = some_sources(&mut random);
            filters[which] =
                if random.u8(..3) == 0 { exclude(&sources) } else { include(&sources) };
            net.listen(hosts[which].0, M1, filters[which].clone());
            let settled = step % 20 == 0;
            net.run(if settled { secs(1200) } else { secs(random.u64(..4)) / 2 });

            for source in SOURCES {
                let wanting = hosts.iter().zip(&filters).filter(|(_, it)| it.admits(source));
                let wanted: BTreeSet<Wire> = wanting.flat_map(|(host, _)| [1, host.1]).collect();
                let reached = BTreeSet::from_iter(reach(&net, 0, source, M1));
                let right = if settled { reached == wanted } else { reached.is_superset(&wanted) };
                assert!(right, "seed {seed}, step {step}, {source}: {reached:?}, not {wanted:?}");
            }
        }
    }
}
