//! MLD: two routers that share a link, and a proxy that has it upstream.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use control::mld::{self, Change, Filter, Interface, Key, Output, Port, Settings};
use fib::PortId;
use wire::mld::{Mld, Version};
use wire::{Vlan, ethernet};

use crate::network::{self, Gauge, Node, Variant};
use crate::{Input, frames, plan};

pub fn run(script: &[u8]) {
    network::run::<Router>(script);
}

struct Router {
    number: u8,
    variant: Variant,
    mld: mld::Router,
    entries: BTreeSet<Key>,
    /// The number of groups on each link.
    groups: [Gauge; 3],
}

pub(crate) fn settings(variant: Variant) -> Settings {
    let joined = variant.has(2).then(|| (Input(&[]).group(), Filter::ANY));
    Settings {
        version: if variant.has(0) && variant.has(3) { Version::V1 } else { Version::V2 },
        robustness: if variant.has(4) { 7 } else { 2 },
        fast_leave: variant.has(1),
        static_joins: joined.into_iter().collect(),
        boundary: if variant.has(5) { 5 } else { 2 },
        max_groups: variant.limit(12),
        max_sources: variant.limit(4),
        ..Settings::default()
    }
}

impl Node for Router {
    type Packet = Vec<u8>;
    const LINKS: &[&[u8]] = &[&[1, 2, 3], &[3], &[1, 2]];
    const CONVERGENCE_TIMEOUT: Duration = Duration::from_secs(1000);
    const LONGEST_PAUSE: Duration = Duration::from_secs(300);

    fn boot(number: u8, variant: Variant, seed: u64, _: Instant) -> Self {
        let (entries, groups) = Default::default();
        Self { number, variant, mld: mld::Router::new(seed), entries, groups }
    }

    fn reconfigure(&mut self, _: Instant, variant: Variant) {
        self.variant = variant;
    }

    fn set_link(&mut self, now: Instant, link: u8, up: bool) {
        let port = Port {
            mac: plan::mac(link, self.number),
            interface: Interface { address: plan::link_local(self.number), mtu: plan::MTU },
            upstream: (link == 2 || (link, self.number) == (0, 3)) && !self.variant.has(6),
            settings: settings(self.variant),
        };
        self.mld.set_port(now, plan::port(link), up.then_some(port)).unwrap();
    }

    fn receive(&mut self, now: Instant, link: u8, frame: &Vec<u8>) {
        if let Ok(Some(mld)) = Mld::parse(frame.get(ethernet::HEADER_LEN..).unwrap_or_default()) {
            self.mld.receive(now, plan::port(link), &mld);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Vec<u8>)>) -> Option<Instant> {
        let due = self.mld.poll(now);
        while let Some(output) = self.mld.next_output() {
            match output {
                Output::Transmit(port, frame) => {
                    frames::check_own(&frame);
                    sent.push((port, frame));
                }
                Output::Change(Change::Set(key, _)) => drop(self.entries.insert(key)),
                Output::Change(Change::Remove(key)) => assert!(self.entries.remove(&key)),
                Output::Change(Change::Default(_)) | Output::Warning(..) => {}
            }
        }
        due
    }

    fn act(&mut self, now: Instant, input: &mut Input) {
        let report = Mld { source: plan::link_local(9), ..frames::listener(input) };
        self.mld.receive(now, plan::port(input.below(3)), &report);
    }

    fn check(&mut self, now: Instant) {
        let mut is_idle = true;
        for (port, link) in self.mld.links() {
            let learned =
                link.groups(now).filter(|it| it.expires_in.is_some() || !it.sources.is_empty());
            let sources = Vec::from_iter(learned.map(|it| it.sources.len()));
            self.groups[port.index()].check(sources.len(), settings(self.variant).max_groups);
            assert!(sources.iter().all(|count| *count <= settings(Variant(0)).max_sources));
            is_idle &= link.groups(now).next().is_none();
        }
        assert!(!is_idle || self.entries.is_empty(), "{:?} outlive their groups", self.entries);
    }

    /// The lowest address on each link is its querier.
    fn has_converged(&mut self, now: Instant) -> bool {
        self.mld.links().all(|(port, link)| {
            link.querier(now).querier == plan::link_local(Self::LINKS[port.index()][0])
        })
    }

    fn forge(_: u8, input: &mut Input) -> Vec<u8> {
        frames::listener(input).frame(frames::terminal(input), Vlan::NONE)
    }

    fn damage(frame: &mut Vec<u8>, input: &mut Input) {
        frames::damage(frame, input);
    }
}
