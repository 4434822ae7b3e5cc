//! The scenarios in which something happens to a mesh.

use std::thread;

use anyhow::Result;
use lab::Signal;

use super::Bench;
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
            let mut own = Series::new(RBRIDGE);
            for round in 1..=rounds {
                (options.progress)(&format!("{title}: round {round} of {rounds}"))?;
                let (gap, lost) = Triangle::new(Some(&options.product))?.measure(kind)?;
                own.add(gap, lost);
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
            comparison.results = [own].into_iter().chain(peer).collect();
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
        let mut walks = [Walk::new(&self.options.product)?, Walk::new(&self.options.product)?];
        self.interleave([comparison], &names, self.options.rounds, |index| {
            Ok(([walks[index].measure(index == 1)?], 0))
        })
    }

    pub(super) fn restart(&mut self) -> Result<()> {
        let (product, names) = (&self.options.product, ["after SIGKILL", "after SIGUSR2"]);
        for (is_mesh, title) in [
            (true, "Longest gap: a transit node restarts"),
            (false, "Longest gap: a router restarts"),
        ] {
            let mut row = Row::new(product, is_mesh)?;
            self.interleave(
                [Comparison::new("restart", title, "ms", names[0])],
                &names,
                self.fewer_rounds(),
                |index| {
                    let (gap, lost) =
                        row.measure(product, [Signal::SIGKILL, Signal::SIGUSR2][index])?;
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
