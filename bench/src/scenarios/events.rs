//! The scenarios with a link failure, a moving terminal, a restart or an overload.

use std::thread;

use anyhow::Result;
use lab::Signal;

use super::{Bench, Contender};
use crate::outage::{LinkFailure, Roaming, Triangle};
use crate::report::{Comparison, Series};
use crate::restart::Row;
use crate::saturation;

const RBRIDGE: &str = "rbridge";
const BABELD: &str = "babeld";
/// The overload lasts this many turns: a minute by default.
const SATURATION_TURNS: u32 = 240;

impl Bench<'_> {
    pub(super) fn repair(&mut self) -> Result<()> {
        let failures = [
            (LinkFailure::Carrier, "Longest gap: carrier is lost"),
            (LinkFailure::BothWays, "Longest gap: a link falls silent both ways"),
            (LinkFailure::OneWay, "Longest gap: a link falls silent one way"),
        ];
        let options = self.options;
        let rounds = options.rounds;
        let mut peers = Vec::new();
        if !lab::has("nft") {
            self.report.skipped.push("repair: nftables is not installed".into());
            return Ok(());
        } else if lab::has(BABELD) {
            // babeld takes many seconds and almost no CPU, so its trials run in parallel.
            (options.progress)("repair: babeld")?;
            peers = thread::scope(|scope| {
                let trial =
                    |kind: LinkFailure| scope.spawn(move || Triangle::new(None)?.measure(kind));
                let trials: Vec<_> = failures
                    .iter()
                    .flat_map(|(kind, _)| (0..self.fewer_rounds()).map(|_| trial(*kind)))
                    .collect();
                trials
                    .into_iter()
                    .map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                    .collect::<Result<Vec<_>>>()
            })?;
        } else {
            self.report.skipped.push("babeld, which is not installed".into());
        }
        let mut peers = peers.chunks(self.fewer_rounds());
        for (kind, title) in failures {
            let contenders = self.contenders(&[RBRIDGE], &[]);
            let mut own: Vec<Series> =
                contenders.iter().map(|it| Series::new(&it.label())).collect();
            for round in 1..=rounds {
                (options.progress)(&format!("{title}: round {round} of {rounds}"))?;
                for (contender, series) in contenders.iter().zip(&mut own) {
                    let (gap, lost) = Triangle::new(Some(contender.product))?.measure(kind)?;
                    series.add(gap, lost);
                }
            }
            let peer = peers.next().map(|trials| {
                let mut peer = Series::new(BABELD);
                trials.iter().for_each(|(gap, lost)| peer.add(*gap, *lost));
                peer
            });
            let baseline = if peer.is_some() { BABELD } else { RBRIDGE };
            let mut comparison = Comparison::new("repair", title, "ms", baseline);
            comparison.results = own.into_iter().chain(peer).collect();
            self.report.add(comparison);
        }
        Ok(())
    }

    pub(super) fn roaming(&mut self) -> Result<()> {
        let names = ["to a port that is up", "to a port that gains carrier with it"];
        let title = "A terminal moves: from its first frame to its stream";
        let comparison = Comparison::new("roaming", title, "ms", names[0]);
        let contenders = self.contenders(&names, &[]);
        let mut networks = self.set_up(&contenders, |contender| Roaming::new(contender.product))?;
        self.interleave([comparison], &contenders, self.options.rounds, |index| {
            let (contender, network) = &mut networks[index];
            Ok(([network.measure(contender.name == names[1])?], 0))
        })
    }

    pub(super) fn restart(&mut self) -> Result<()> {
        let names = ["after SIGKILL", "after SIGUSR2"];
        let contenders = self.contenders(&names, &[]);
        for (is_mesh, title) in [
            (true, "Longest gap: a transit node restarts"),
            (false, "Longest gap: a router restarts"),
        ] {
            // Each binary has one row, which takes both signals.
            let binaries = self.contenders(&[RBRIDGE], &[]);
            let mut rows =
                self.set_up(&binaries, |contender| Row::new(contender.product, is_mesh))?;
            let comparison = Comparison::new("restart", title, "ms", names[0]);
            self.interleave([comparison], &contenders, self.fewer_rounds(), |index| {
                let Contender { name, product, is_baseline } = contenders[index];
                let signal = if name == names[0] { Signal::SIGKILL } else { Signal::SIGUSR2 };
                let (gap, lost) = rows[usize::from(is_baseline)].1.measure(product, signal)?;
                Ok(([gap], lost))
            })?;
        }
        Ok(())
    }

    pub(super) fn saturation(&mut self) -> Result<()> {
        let options = self.options;
        let outcome = saturation::run(&options.product, options.time * SATURATION_TURNS, || {
            (options.progress)("overloading two meshes")
        })?;
        self.report.saturation = Some(outcome);
        Ok(())
    }
}
