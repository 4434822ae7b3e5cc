//! What a run found. `docs/simulator.md` describes each field.

use serde::Serialize;

use crate::network::links::is_usable;
use crate::{Audit, Delivery};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub nodes: usize,
    pub links: usize,
    pub terminals: usize,
    pub buses: usize,
    pub seed: u64,
    pub fixed_periods: bool,
    pub usable_links: usize,
    pub unused_links: usize,
    pub islands: usize,
    pub converged_s: Option<f64>,
    pub start_bytes_per_link: u64,
    /// The audit at the end of the run.
    #[serde(flatten)]
    pub audit: Audit,
    #[serde(flatten)]
    pub idle: Idle,
    pub activity: Option<ActivityReport>,
    pub rest: Option<RestReport>,
    pub simulated_s: f64,
    #[serde(skip)]
    pub(crate) timeline: Vec<Sample>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Idle {
    pub idle_bytes_per_link_per_s: Option<f64>,
    pub idle_bytes_busiest_link_per_s: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ActivityReport {
    pub duration_s: f64,
    pub delivery: Option<f64>,
    pub bus_delivery: Option<f64>,
    #[serde(flatten)]
    pub frames: Delivery,
    pub bytes_per_link_per_s: f64,
    pub recovered_s: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct RestReport {
    pub duration_s: f64,
    pub whole_cycle: bool,
    pub cost_changes: u64,
    pub usable_link_flaps: u64,
    pub poor_link_flaps: u64,
    pub audits: u64,
    pub connected_audits: u64,
}

impl RestReport {
    /// Compares two lists of the links' costs.
    pub(crate) fn count_changes(
        &mut self,
        links: &[testnet::Link<usize>],
        old: &[Option<u16>],
        new: &[Option<u16>],
    ) {
        for (link, costs) in links.iter().zip(old.iter().zip(new)) {
            match costs {
                (old, new) if old == new => {}
                (Some(_), Some(_)) => self.cost_changes += 1,
                _ if is_usable(link) => self.usable_link_flaps += 1,
                _ => self.poor_link_flaps += 1,
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Start,
    Settling,
    Activity,
    Recovery,
    Rest,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "cold start",
            Self::Settling => "settling",
            Self::Activity => "activity",
            Self::Recovery => "recovery",
            Self::Rest => "rest",
        }
    }
}

/// A point of the timeline. It covers the time since the previous sample.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample {
    pub phase: Phase,
    /// The virtual time, in seconds.
    pub at: f64,
    /// Control bytes a second, on one direction of the average link.
    pub rate: f64,
    /// The share of pairs of nodes that can reach each other.
    pub reachable: Option<f64>,
}

impl Report {
    pub fn to_text(&self) -> String {
        let mut rows: Vec<(&str, String)> = vec![("mesh", self.size())];
        if self.usable_links < self.links || self.islands > 1 {
            let Self { usable_links: usable, unused_links: unused, islands, .. } = self;
            rows.push((
                "",
                format!("usable links: {usable}; not in use: {unused}; islands: {islands}"),
            ));
        }
        let bytes: u64 = self.start_bytes_per_link;
        rows.push((
            "cold start",
            format!("{}; {bytes} B per link direction", after(self.converged_s)),
        ));
        rows.extend(labelled("activity", self.activity.iter().flat_map(ActivityReport::lines)));
        rows.extend(labelled("at rest", self.rest.iter().flat_map(|rest| rest.lines(self.idle))));
        rows.extend(labelled("at the end", findings(self.audit)));
        rows.into_iter().map(|(label, text)| format!("{label:12}{text}\n")).collect()
    }

    pub(crate) fn size(&self) -> String {
        let Self { nodes, links, terminals, buses, seed, .. } = self;
        let buses: String = if *buses > 0 { format!(" ({buses} on buses)") } else { String::new() };
        let periods: &str = if self.fixed_periods { ", fixed periods" } else { "" };
        format!("{nodes} nodes{buses}, {links} links, {terminals} terminals, seed {seed}{periods}")
    }
}

impl ActivityReport {
    fn lines(&self) -> Vec<String> {
        let Self { duration_s: time, bytes_per_link_per_s: rate, .. } = self;
        let shares = [
            (self.delivery, self.frames.sent, "between attached terminals"),
            (self.bus_delivery, self.frames.bus_sent, "to or from a bus"),
        ];
        let mut lines = vec![format!("{rate:.0} B/s per link direction, over {time} s")];
        lines.extend(shares.into_iter().filter_map(|(share, sent, which)| {
            Some(format!("{:.2}% of {sent} frames {which} arrived", share? * 100.0))
        }));
        lines.push(format!("once it ended, {}", after(self.recovered_s)));
        lines
    }
}

impl RestReport {
    fn lines(&self, idle: Idle) -> [String; 4] {
        let Self { duration_s, cost_changes, usable_link_flaps, poor_link_flaps, .. } = self;
        let mean: f64 = idle.idle_bytes_per_link_per_s.unwrap_or_default();
        let most: f64 = idle.idle_bytes_busiest_link_per_s.unwrap_or_default();
        let cycle: &str = if self.whole_cycle { "a whole" } else { "not matched to a" };
        [
            format!("{mean:.0} B/s per link direction, and {most:.0} on the busiest"),
            format!("over {duration_s} s, which is {cycle} refresh cycle"),
            format!(
                "cost changes: {cost_changes}; links coming or going: \
                 {usable_link_flaps} usable, {poor_link_flaps} poor"
            ),
            format!("everything reachable at {} of {} checks", self.connected_audits, self.audits),
        ]
    }
}

fn after(time: Option<f64>) -> String {
    time.map_or("DID NOT CONVERGE".into(), |time| format!("everything reachable after {time:.1} s"))
}

fn findings(audit: Audit) -> Vec<String> {
    if audit == Audit::default() {
        return vec!["every path is shortest, with no loop and no lost terminal".into()];
    }
    let counts = [
        ("unreachable pairs", audit.unreachable_pairs),
        ("pairs with a loop", audit.looping_pairs),
        ("pairs with a detour", audit.detour_pairs),
        ("pairs with a stale route", audit.stale_pairs),
        ("pairs that broadcasts fail", audit.broadcast_faults),
        ("lost terminals", audit.lost_terminals),
    ];
    counts.map(|(what, count)| format!("{what}: {count}")).into()
}

fn labelled(
    label: &str,
    lines: impl IntoIterator<Item = String>,
) -> impl Iterator<Item = (&str, String)> {
    std::iter::once(label).chain(std::iter::repeat("")).zip(lines)
}
