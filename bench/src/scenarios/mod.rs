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
use mesh::Case;
use tcp::Links;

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
    /// The scenarios to run, out of [`SCENARIOS`].
    pub scenarios: Vec<String>,
    /// The full table, with its real prefixes. The scenarios move it under fd00::/8.
    pub routes: Vec<Ipv6Net>,
    pub rounds: usize,
    /// The length of each contender's turn in a round.
    pub time: Duration,
    /// A callback that gets a progress message between steps. If it returns an error, the run ends.
    pub progress: &'a dyn Fn(&str) -> Result<()>,
}

/// A contender that is not yet set up.
#[derive(Clone, Copy)]
struct Contender<'a> {
    /// The name of the set-up, which the baseline binary shares with the binary under test.
    name: &'static str,
    /// The binary to run, if the set-up has one.
    product: &'a Product,
    is_baseline: bool,
}

impl Contender<'_> {
    /// The contender's name in the report.
    fn label(&self) -> String {
        format!("{}{}", self.name, if self.is_baseline { BASELINE_BINARY } else { "" })
    }
}

/// A contender with its closed loop.
type LoopContender<'a> = (Contender<'a>, Loop);

/// Runs the scenarios. The report has all finished results, even after an error.
pub fn run(options: &Options<'_>) -> (Report, Result<()>) {
    let mut bench = Bench { options, report: Report::new(options) };
    let outcome = bench.run();
    (bench.report, outcome)
}

/// Some scenarios, and the function that runs them.
type Step<'s, 'a> = (&'s [&'static str], fn(&mut Bench<'a>) -> Result<()>);

struct Bench<'a> {
    options: &'a Options<'a>,
    report: Report,
}

impl<'a> Bench<'a> {
    fn run(&mut self) -> Result<()> {
        let steps: [Step<'_, 'a>; _] = [
            (&["transit"], Self::transit),
            (&["mesh"], Self::mesh),
            (&[Case::FullSize.scenario()], |it| it.plain_mesh(Case::FullSize)),
            (&[Case::NoRedirect.scenario()], |it| it.plain_mesh(Case::NoRedirect)),
            (&[Case::ManyTerminals.scenario()], |it| it.plain_mesh(Case::ManyTerminals)),
            (&["one-route", "sizes", "latency"], Self::one_route),
            (&["tcp"], Self::tcp),
            (&[Links::Direct.scenario()], |it| it.tcp_over_cables(Links::Direct)),
            (&[Links::ThroughSwitch.scenario()], |it| it.tcp_over_cables(Links::ThroughSwitch)),
            (&["multicast"], Self::multicast),
            (&["repair"], Self::repair),
            (&["roaming"], Self::roaming),
            (&["restart"], Self::restart),
            (&["saturation"], Self::saturation),
            // These come last, or the kernel would free the full table during other scenarios.
            (&["full-table", "churn"], Self::full_table),
            (&["ospf"], Self::ospf),
        ];
        for (scenarios, step) in steps {
            if scenarios.iter().any(|name| self.wants(name)) {
                step(self)?;
            }
        }
        Ok(())
    }

    fn wants(&self, scenario: &str) -> bool {
        self.options.scenarios.iter().any(|name| name == scenario)
    }

    /// The set-ups of rbridge, each followed by the baseline binary's, and then the other contenders.
    fn contenders(&self, own: &[&'static str], others: &[&'static str]) -> Vec<Contender<'a>> {
        let Options { product, baseline, .. } = self.options;
        let contender = |name: &&'static str| Contender { name, product, is_baseline: false };
        let own = own.iter().flat_map(|name| {
            let baselines =
                baseline.iter().map(|product| Contender { name, product, is_baseline: true });
            [contender(name)].into_iter().chain(baselines)
        });
        own.chain(others.iter().map(contender)).collect()
    }

    /// Calls `build` for each contender, and names the contender in an error.
    fn set_up<T>(
        &self,
        contenders: &[Contender<'a>],
        build: impl Fn(Contender<'a>) -> Result<T>,
    ) -> Result<Vec<(Contender<'a>, T)>> {
        let one = |contender: &Contender<'a>| {
            let label = contender.label();
            (self.options.progress)(&format!("setting up {label}"))?;
            Ok((*contender, build(*contender).with_context(|| format!("cannot set up {label}"))?))
        };
        contenders.iter().map(one).collect()
    }

    /// Gives each contender a turn in every round. `measure` returns a value for each
    /// comparison, and the frames lost. A first round warms the caches, and does not count.
    fn interleave<const N: usize>(
        &mut self,
        mut comparisons: [Comparison; N],
        contenders: &[Contender<'_>],
        rounds: usize,
        mut measure: impl FnMut(usize) -> Result<([f64; N], u64)>,
    ) -> Result<()> {
        let names: Vec<String> = contenders.iter().map(Contender::label).collect();
        for comparison in &mut comparisons {
            comparison.results = names.iter().map(|name| Series::new(name)).collect();
        }
        let title = comparisons[0].title.clone();
        for round in 0..=rounds {
            (self.options.progress)(&format!("{title}: round {round} of {rounds}"))?;
            for (index, name) in names.iter().enumerate() {
                let (values, lost) = measure(index).with_context(|| format!("{title}: {name}"))?;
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
        built: &[LoopContender<'_>],
        sizes: &[usize],
        rounds: usize,
    ) -> Result<()> {
        let time = self.options.time;
        self.interleave([comparison], &contenders_of(built), rounds, |index| {
            built[index].1.tester.throughput(sizes, time).map(|run| ([run.mpps], run.lost))
        })
    }

    /// The number of rounds for the scenarios that have many parts or long turns.
    fn fewer_rounds(&self) -> usize {
        self.options.rounds.div_ceil(3)
    }
}

fn contenders_of<'a, T>(built: &[(Contender<'a>, T)]) -> Vec<Contender<'a>> {
    built.iter().map(|(contender, _)| *contender).collect()
}
