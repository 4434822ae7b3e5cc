//! The scenarios in which something happens to a mesh.

use std::thread;

use anyhow::Result;
use lab::Signal;

use super::{Bench, Entrant};
use crate::outage::{Break, Triangle, Walk};
use crate::report::{Comparison, Series};
use crate::restart::Row;
use crate::saturation;

const RBRIDGE: &str = "rbridge";
const BABELD: &str = "babeld";
/// The overload lasts this many turns: a minute by default.
const SATURATION_TURNS: u32 = 240;

impl Bench<'_> {
    pub(super) fn repair(&mut self) -> Result<()> {
        let breaks = [
            (Break::Carrier, "Longest gap: carrier is lost"),
            (Break::BothWays, "Longest gap: a link falls silent both ways"),
            (Break::OneWay, "Longest gap: a link falls silent one way"),
        ];
        let (options, rounds) = (self.options, self.options.rounds);
        let mut peers = Vec::new();
        if !lab::has("nft") {
            self.report.skipped.push("repair: nftables is not installed".into());
            return Ok(());
        } else if lab::has(BABELD) {
            // It takes many seconds and next to no CPU, so its trials run together.
            (options.progress)("repair: babeld")?;
            peers = thread::scope(|scope| {
                let trial = |kind: Break| scope.spawn(move || Triangle::new(None)?.measure(kind));
                let trials: Vec<_> = breaks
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
        for (kind, title) in breaks {
            let entrants = self.entrants(&[RBRIDGE], &[]);
            let mut own: Vec<Series> = entrants.iter().map(|it| Series::new(&it.label())).collect();
            for round in 1..=rounds {
                (options.progress)(&format!("{title}: round {round} of {rounds}"))?;
                for (entrant, series) in entrants.iter().zip(&mut own) {
                    let (gap, lost) = Triangle::new(Some(entrant.product))?.measure(kind)?;
                    series.add(gap, lost);
                }
            }
            let peer = peers.next().map(|trials| {
                let mut peer = Series::new(BABELD);
                trials.iter().for_each(|(gap, lost)| peer.add(*gap, *lost));
                peer
            });
            let mut comparison = Comparison::new(
                "repair",
                title,
                "ms",
                if peer.is_some() { BABELD } else { RBRIDGE },
            );
            comparison.results = own.into_iter().chain(peer).collect();
            self.report.add(comparison);
        }
        Ok(())
    }

    pub(super) fn roaming(&mut self) -> Result<()> {
        let names = ["to a port that is up", "to a port that gains carrier with it"];
        let comparison = Comparison::new(
            "roaming",
            "A terminal moves: from its first frame to its stream",
            "ms",
            names[0],
        );
        let entrants = self.entrants(&names, &[]);
        let mut walks = self.set_up(&entrants, |entrant| Walk::new(entrant.product))?;
        self.interleave([comparison], &entrants, self.options.rounds, |index| {
            let (entrant, walk) = &mut walks[index];
            Ok(([walk.measure(entrant.name == names[1])?], 0))
        })
    }

    pub(super) fn restart(&mut self) -> Result<()> {
        let names = ["after SIGKILL", "after SIGUSR2"];
        let entrants = self.entrants(&names, &[]);
        for (is_mesh, title) in [
            (true, "Longest gap: a transit node restarts"),
            (false, "Longest gap: a router restarts"),
        ] {
            // Each binary has one row, which takes both signals.
            let binaries = self.entrants(&[RBRIDGE], &[]);
            let mut rows = self.set_up(&binaries, |entrant| Row::new(entrant.product, is_mesh))?;
            self.interleave(
                [Comparison::new("restart", title, "ms", names[0])],
                &entrants,
                self.fewer_rounds(),
                |index| {
                    let Entrant { name, product, is_baseline } = entrants[index];
                    let signal = if name == names[0] { Signal::SIGKILL } else { Signal::SIGUSR2 };
                    let (gap, lost) = rows[usize::from(is_baseline)].1.measure(product, signal)?;
                    Ok(([gap], lost))
                },
            )?;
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
