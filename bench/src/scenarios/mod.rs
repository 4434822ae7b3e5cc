//! The order of the scenarios, and how their contenders take turns.

mod events;
mod forwarding;
mod multicast;
mod ospf;

use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::Ipv6Net;

use crate::Product;
use crate::report::{Comparison, Report, Series};
use crate::rig::Loop;

pub const SCENARIOS: [&str; 14] = [
    "transit",
    "mesh",
    "one-route",
    "sizes",
    "latency",
    "tcp",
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

type Contender = (&'static str, Loop);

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

impl Bench<'_> {
    fn run(&mut self) -> Result<()> {
        if self.wants("transit") {
            self.transit()?;
        }
        if self.wants("mesh") {
            self.mesh()?;
        }
        if ["one-route", "sizes", "latency"].iter().any(|name| self.wants(name)) {
            self.one_route()?;
        }
        if self.wants("tcp") {
            self.tcp()?;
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

    /// Gives each contender a turn in every round. `measure` returns a value for each
    /// comparison, and the frames lost. A first round warms the caches, and does not count.
    fn interleave<const N: usize>(
        &mut self,
        mut comparisons: [Comparison; N],
        names: &[&str],
        rounds: usize,
        mut measure: impl FnMut(usize) -> Result<([f64; N], u64)>,
    ) -> Result<()> {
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
        contenders: &[Contender],
        sizes: &[usize],
        rounds: usize,
    ) -> Result<()> {
        let time = self.options.time;
        self.interleave([comparison], &names(contenders), rounds, |index| {
            contenders[index].1.tester.throughput(sizes, time).map(|run| ([run.mpps], run.lost))
        })
    }

    /// For the scenarios that have many parts or long turns.
    fn fewer_rounds(&self) -> usize {
        self.options.rounds.div_ceil(3)
    }
}

fn names(contenders: &[Contender]) -> Vec<&'static str> {
    contenders.iter().map(|(name, _)| *name).collect()
}
