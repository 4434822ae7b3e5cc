//! The order of the scenarios, and how their contenders take turns.

mod events;
mod forwarding;
mod mesh;
mod multicast;
mod ospf;
mod tcp;

use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::Ipv6Net;

use crate::Product;
use crate::report::{BASELINE_BINARY, Comparison, Report, Series};
use crate::rig::Loop;

pub const SCENARIOS: [&str; 19] = [
    "transit",
    "mesh",
    "mesh-full-size",
    "mesh-no-redirect",
    "mesh-terminals",
    "one-route",
    "sizes",
    "latency",
    "tcp",
    "tcp-cable",
    "tcp-switch",
    "multicast",
    "repair",
    "roaming",
    "restart",
    "saturation",
    "full-table",
    "churn",
    "ospf",
];

pub struct Options<'a> {
    pub product: Product,
    /// Another binary, which takes a turn after each turn of `product`, in the same set-up.
    pub baseline: Option<Product>,
    /// Some of [`SCENARIOS`].
    pub scenarios: Vec<String>,
    /// The full table, where it really is. It is moved under fd00::/8.
    pub routes: Vec<Ipv6Net>,
    pub rounds: usize,
    /// Of each contender's turn in a round.
    pub time: Duration,
    /// Told what is going on, between steps. An error from it ends the run.
    pub progress: &'a dyn Fn(&str) -> Result<()>,
}

/// A contender that is not yet set up.
#[derive(Clone, Copy)]
struct Entrant<'a> {
    /// Names the set-up. The baseline binary shares it with the binary under test.
    name: &'static str,
    /// The binary to run, if the set-up has one.
    product: &'a Product,
    is_baseline: bool,
}

impl Entrant<'_> {
    /// Its name in the report.
    fn label(&self) -> String {
        format!("{}{}", self.name, if self.is_baseline { BASELINE_BINARY } else { "" })
    }
}

type Contender<'a> = (Entrant<'a>, Loop);

/// The report has whatever was finished, even if a later scenario failed or was interrupted.
pub fn run(options: &Options<'_>) -> (Report, Result<()>) {
    let mut bench = Bench { options, report: Report::new(options) };
    let outcome = bench.run();
    (bench.report, outcome)
}

struct Bench<'a> {
    options: &'a Options<'a>,
    report: Report,
}

impl<'a> Bench<'a> {
    fn run(&mut self) -> Result<()> {
        if self.wants("transit") {
            self.transit()?;
        }
        if self.wants("mesh") {
            self.mesh()?;
        }
        for case in mesh::Case::ALL {
            if self.wants(case.scenario()) {
                self.plain_mesh(case)?;
            }
        }
        if ["one-route", "sizes", "latency"].iter().any(|name| self.wants(name)) {
            self.one_route()?;
        }
        if self.wants("tcp") {
            self.tcp()?;
        }
        for links in tcp::Links::ALL {
            if self.wants(links.scenario()) {
                self.tcp_over_cables(links)?;
            }
        }
        if self.wants("multicast") {
            self.multicast()?;
        }
        if self.wants("repair") {
            self.repair()?;
        }
        if self.wants("roaming") {
            self.roaming()?;
        }
        if self.wants("restart") {
            self.restart()?;
        }
        if self.wants("saturation") {
            self.saturation()?;
        }
        // Last, as the kernel is slow to free a full table, and would do it during other scenarios.
        if self.wants("full-table") || self.wants("churn") {
            self.full_table()?;
        }
        if self.wants("ospf") {
            self.ospf()?;
        }
        Ok(())
    }

    fn wants(&self, scenario: &str) -> bool {
        self.options.scenarios.iter().any(|name| name == scenario)
    }

    /// The set-ups of rbridge, each followed by the baseline binary's, and then the other contenders.
    fn entrants(&self, own: &[&'static str], others: &[&'static str]) -> Vec<Entrant<'a>> {
        let Options { product, baseline, .. } = self.options;
        let entrant = |name: &&'static str| Entrant { name, product, is_baseline: false };
        let own = own.iter().flat_map(|name| {
            let twin = baseline.iter().map(|product| Entrant { name, product, is_baseline: true });
            [entrant(name)].into_iter().chain(twin)
        });
        own.chain(others.iter().map(entrant)).collect()
    }

    /// Calls `build` for each entrant, and names the entrant in an error.
    fn set_up<T>(
        &self,
        entrants: &[Entrant<'a>],
        build: impl Fn(Entrant<'a>) -> Result<T>,
    ) -> Result<Vec<(Entrant<'a>, T)>> {
        let one = |entrant: &Entrant<'a>| {
            let label = entrant.label();
            (self.options.progress)(&format!("setting up {label}"))?;
            Ok((*entrant, build(*entrant).with_context(|| format!("cannot set up {label}"))?))
        };
        entrants.iter().map(one).collect()
    }

    /// Gives each contender a turn in every round. `measure` returns a value for each
    /// comparison, and the frames lost. A first round warms the caches, and does not count.
    fn interleave<const N: usize>(
        &mut self,
        mut comparisons: [Comparison; N],
        entrants: &[Entrant<'_>],
        rounds: usize,
        mut measure: impl FnMut(usize) -> Result<([f64; N], u64)>,
    ) -> Result<()> {
        let names: Vec<String> = entrants.iter().map(Entrant::label).collect();
        comparisons
            .iter_mut()
            .for_each(|it| it.results = names.iter().map(|name| Series::new(name)).collect());
        for round in 0..=rounds {
            (self.options.progress)(&format!(
                "{}: round {round} of {rounds}",
                comparisons[0].title
            ))?;
            for (index, name) in names.iter().enumerate() {
                let (values, lost) =
                    measure(index).with_context(|| format!("{}: {name}", comparisons[0].title))?;
                for (comparison, value) in comparisons.iter_mut().zip(values).filter(|_| round > 0)
                {
                    comparison.results[index].add(value, lost);
                }
            }
        }
        comparisons.into_iter().for_each(|comparison| self.report.add(comparison));
        Ok(())
    }

    fn throughput(
        &mut self,
        comparison: Comparison,
        contenders: &[Contender<'_>],
        sizes: &[usize],
        rounds: usize,
    ) -> Result<()> {
        let time = self.options.time;
        self.interleave([comparison], &entrants_of(contenders), rounds, |index| {
            contenders[index].1.tester.throughput(sizes, time).map(|run| ([run.mpps], run.lost))
        })
    }

    /// For the scenarios that have many parts or long turns.
    fn fewer_rounds(&self) -> usize {
        self.options.rounds.div_ceil(3)
    }
}

fn entrants_of<'a, T>(contenders: &[(Entrant<'a>, T)]) -> Vec<Entrant<'a>> {
    contenders.iter().map(|(entrant, _)| *entrant).collect()
}
