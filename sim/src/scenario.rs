//! A whole run: a cold start, perhaps a period of activity, and rest.

use anyhow::{Context, Result};
use control::wmrp::Refresh;

use crate::network::links::is_usable;
use crate::network::ports::PortPlan;
use crate::report::{ActivityReport, Idle, Phase, Report, RestReport, Sample};
use crate::{Activity, Audit, Map, Millis, Network, SECOND, Setup, seconds};

/// How often the FIBs are checked while they converge.
const CHECK_INTERVAL: Millis = 100;
/// A mesh that has not converged after this time is reported as not converging.
const CONVERGENCE_TIMEOUT: Millis = 120 * SECOND;
/// The wait after convergence, in which links are measured and late messages arrive.
const SETTLING: Millis = 20 * SECOND;
const AUDITS_AT_REST: u64 = 4;
/// A walk of the FIBs recurses once for each hop.
const STACK_BYTES: usize = 64 << 20;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub map: Map,
    pub setup: Setup,
    pub activity: Option<Activity>,
    /// How long to watch the mesh at rest. `None` is one whole refresh cycle.
    pub rest: Option<Millis>,
    /// The number of threads. 0 is one for each CPU.
    pub threads: usize,
}

impl Scenario {
    pub fn new(map: Map, setup: Setup) -> Self {
        Self { map, setup, activity: None, rest: None, threads: 0 }
    }

    /// Roughly the memory that a run needs. Every node holds the whole mesh.
    pub fn memory_bytes(&self) -> u64 {
        let nodes = (self.map.names.len() + self.setup.buses) as u64;
        nodes * (150_000 + 500 * nodes + 200 * self.setup.terminals as u64)
    }

    /// What the map says that the simulator cannot tell its nodes.
    pub fn warnings(&self) -> Vec<String> {
        PortPlan::new(&self.map).warnings(&self.map)
    }

    /// `progress` is told the phase and the virtual time in seconds.
    pub fn run(&self, progress: &(dyn Fn(&str, f64) + Sync)) -> Result<Report> {
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(self.threads).stack_size(STACK_BYTES);
        pool.build().context("cannot start the threads")?.install(|| self.run_phases(progress))
    }

    fn run_phases(&self, progress: &(dyn Fn(&str, f64) + Sync)) -> Result<Report> {
        let network: Network = Network::new(&self.map, self.setup.clone())?;
        let mut run = Run { network, progress, timeline: Vec::new(), bytes: 0 };
        while run.network.now() <= self.setup.stagger {
            run.advance(Phase::Start, CHECK_INTERVAL)?;
        }
        let converged: Option<Millis> = run.until(Phase::Start, Audit::is_connected)?;
        let start_bytes: u64 = run.bytes;
        run.pass(Phase::Settling, SETTLING)?;
        let activity =
            self.activity.as_ref().map(|it| self.run_activity(&mut run, it)).transpose()?;
        let rest = (self.rest != Some(0)).then(|| self.run_rest(&mut run)).transpose()?;
        let (idle, rest): (Option<Idle>, Option<RestReport>) = rest.unzip();

        let network: &Network = &run.network;
        let mut islands: Vec<Option<usize>> = network.islands(|_| true);
        islands.sort_unstable();
        islands.dedup();
        Ok(Report {
            nodes: network.node_count(),
            links: network.link_count(),
            terminals: self.setup.terminals,
            buses: self.setup.buses,
            seed: self.setup.seed,
            fixed_periods: self.setup.refresh == Refresh::Fixed,
            usable_links: network.net.links.iter().filter(|link| is_usable(link)).count(),
            unused_links: Audit::unused_links(network),
            islands: islands.len(),
            converged_s: converged.map(seconds),
            start_bytes_per_link: start_bytes / (2 * network.link_count() as u64),
            audit: Audit::of(network),
            idle: idle.unwrap_or_default(),
            activity,
            rest,
            simulated_s: seconds(network.now()),
            timeline: run.timeline,
        })
    }

    fn run_activity(&self, run: &mut Run<'_>, activity: &Activity) -> Result<ActivityReport> {
        // The seed is inverted, because the network's generator already uses it.
        activity.schedule(&self.map, &mut run.network, !self.setup.seed);
        let before: u64 = run.bytes;
        run.pass(Phase::Activity, activity.duration)?;
        let ended: Millis = run.network.now();
        let rate: f64 = run.rate(run.bytes - before, activity.duration);
        let recovered: Option<Millis> = run.until(Phase::Recovery, Audit::is_connected)?;
        run.pass(Phase::Settling, SETTLING)?;
        let frames = run.network.delivery();
        let share = |part: u64, all: u64| (all > 0).then(|| part as f64 / all as f64);
        Ok(ActivityReport {
            duration_s: seconds(activity.duration),
            delivery: share(frames.delivered, frames.sent),
            bus_delivery: share(frames.bus_delivered, frames.bus_sent),
            frames,
            bytes_per_link_per_s: rate,
            recovered_s: recovered.map(|at| seconds(at - ended)),
        })
    }

    fn run_rest(&self, run: &mut Run<'_>) -> Result<(Idle, RestReport)> {
        let cycle = self.setup.refresh.cycle().as_millis() as Millis;
        // On a lossy map some link may always have changed lately.
        let limit: Millis = run.network.now() + cycle;
        while self.rest.is_none() && run.network.is_backing_off() && run.network.now() < limit {
            run.advance(Phase::Settling, SECOND)?;
        }
        let duration: Millis = self.rest.unwrap_or(cycle);
        let before: Vec<u64> = run.network.control_bytes();
        let mut report = RestReport {
            duration_s: seconds(duration),
            whole_cycle: self.rest.is_none(),
            ..RestReport::default()
        };
        let started: Millis = run.network.now();
        let mut costs: Vec<Option<u16>> = run.network.link_costs();
        for audit in 1..=AUDITS_AT_REST {
            let end: Millis = started + duration * audit / AUDITS_AT_REST;
            while run.network.now() < end {
                run.advance(Phase::Rest, SECOND.min(end - run.network.now()))?;
                let old: Vec<Option<u16>> = std::mem::replace(&mut costs, run.network.link_costs());
                report.count_changes(&run.network.net.links, &old, &costs);
            }
            report.audits += 1;
            report.connected_audits += u64::from(Audit::is_connected(&run.network));
        }
        let after: Vec<u64> = run.network.control_bytes();
        let bytes = || after.iter().zip(&before).map(|(after, before)| after - before);
        let idle = Idle {
            idle_bytes_per_link_per_s: Some(run.rate(bytes().sum(), duration)),
            idle_bytes_busiest_link_per_s: bytes().max().map(|it| per_second(it as f64, duration)),
        };
        Ok((idle, report))
    }
}

struct Run<'a> {
    network: Network,
    progress: &'a (dyn Fn(&str, f64) + Sync),
    timeline: Vec<Sample>,
    /// The bytes of control frames so far, on all links.
    bytes: u64,
}

impl Run<'_> {
    /// Bytes a second, on one direction of the average link.
    fn rate(&self, bytes: u64, time: Millis) -> f64 {
        per_second(bytes as f64 / (2 * self.network.link_count()) as f64, time)
    }

    fn advance(&mut self, phase: Phase, time: Millis) -> Result<()> {
        const CALM_SAMPLING: usize = 20;
        (self.progress)(phase.name(), seconds(self.network.now()));
        self.network.run(time)?;
        let before: u64 =
            std::mem::replace(&mut self.bytes, self.network.control_bytes().into_iter().sum());
        let calm: bool = matches!(phase, Phase::Settling | Phase::Rest);
        self.timeline.push(Sample {
            phase,
            at: seconds(self.network.now()),
            rate: self.rate(self.bytes - before, time),
            reachable: (!calm || self.timeline.len().is_multiple_of(CALM_SAMPLING))
                .then(|| Audit::sample(&self.network)),
        });
        Ok(())
    }

    fn pass(&mut self, phase: Phase, time: Millis) -> Result<()> {
        let end: Millis = self.network.now() + time;
        while self.network.now() < end {
            self.advance(phase, SECOND.min(end - self.network.now()))?;
        }
        Ok(())
    }

    /// Runs until the condition holds, and returns that time, or `None` at the timeout.
    fn until(&mut self, phase: Phase, holds: fn(&Network) -> bool) -> Result<Option<Millis>> {
        let limit: Millis = self.network.now() + CONVERGENCE_TIMEOUT;
        while !holds(&self.network) {
            if self.network.now() >= limit {
                return Ok(None);
            }
            self.advance(phase, CHECK_INTERVAL)?;
        }
        Ok(Some(self.network.now()))
    }
}

/// A rate, rounded to one decimal place.
fn per_second(amount: f64, time: Millis) -> f64 {
    (amount / seconds(time) * 10.0).round() / 10.0
}
