//! The results, as text and as JSON.

use std::fmt::Write;
use std::fs;

use serde::Serialize;

use crate::Options;
use crate::saturation::Saturation;

/// The suffix of a contender's name when it runs the binary of `--baseline`.
pub(crate) const BASELINE_BINARY: &str = " (baseline)";

/// One contender's values in one comparison.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Series {
    pub name: String,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// The median over the rounds of this contender's value divided by the baseline's.
    pub ratio: f64,
    /// Like `ratio`, to the comparison's fastest peer.
    pub ratio_to_fastest_peer: Option<f64>,
    /// Like `ratio`, to the binary of `--baseline`, in the same set-up.
    pub ratio_to_baseline_binary: Option<f64>,
    /// Frames that went in and never came out.
    pub lost: u64,
    pub samples: Vec<f64>,
}

impl Series {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub(crate) fn show_ratio(ratio: f64) -> String {
        format!("{ratio:.*}x", if ratio < 0.1 { 3 } else { 2 })
    }

    pub(crate) fn add(&mut self, value: f64, lost: u64) {
        self.samples.push(value);
        self.lost += lost;
    }

    /// The median of the ratios within rounds.
    fn ratio_to(&self, other: &Self) -> f64 {
        spread(self.samples.iter().zip(&other.samples).map(|(own, other)| own / other).collect())[1]
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Comparison {
    pub scenario: &'static str,
    pub title: String,
    pub unit: &'static str,
    pub baseline: &'static str,
    /// The contender with the highest median rate among the other forwarders that do the same job.
    pub fastest_peer: Option<&'static str>,
    /// What a reader needs to know to understand the figures.
    pub note: Option<&'static str>,
    pub results: Vec<Series>,
    #[serde(skip)]
    peers: Vec<&'static str>,
}

impl Comparison {
    pub(crate) fn new(
        scenario: &'static str,
        title: &str,
        unit: &'static str,
        baseline: &'static str,
    ) -> Self {
        Self { scenario, title: title.into(), unit, baseline, ..Self::default() }
    }

    /// Also gives ratios to the fastest of these contenders.
    pub(crate) fn with_peers(self, peers: &[&'static str]) -> Self {
        Self { peers: peers.into(), ..self }
    }

    pub(crate) fn with_note(self, note: &'static str) -> Self {
        Self { note: Some(note), ..self }
    }

    fn summarise(&mut self) {
        for series in &mut self.results {
            [series.min, series.median, series.max] = spread(series.samples.clone());
        }
        let all = self.results.clone();
        let find = |name: &str| all.iter().find(|it| it.name == name);
        let medians = self.peers.iter().filter_map(|name| Some((*name, find(name)?.median)));
        self.fastest_peer = medians.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(name, _)| name);
        for series in &mut self.results {
            let ratio_to = |name: &str| find(name).map(|other| series.ratio_to(other));
            (series.ratio, series.ratio_to_fastest_peer, series.ratio_to_baseline_binary) = (
                ratio_to(self.baseline).unwrap_or(f64::NAN),
                self.fastest_peer.and_then(ratio_to),
                ratio_to(&format!("{}{BASELINE_BINARY}", series.name)),
            );
        }
    }

    /// A table. A column on the right appears only if some contender has a value for it.
    fn to_text(&self) -> String {
        let Self { title, unit, baseline, fastest_peer, results, .. } = self;
        let column = |heading: &'static str, cell: &dyn Fn(&Series) -> Option<String>| {
            (heading, results.iter().map(cell).collect::<Vec<Option<String>>>())
        };
        let mut columns = vec![
            column("to peer", &|it| match Some(&*it.name) == *fastest_peer {
                true => Some("peer".into()),
                false => it.ratio_to_fastest_peer.map(Series::show_ratio),
            }),
            column("to baseline", &|it| it.ratio_to_baseline_binary.map(Series::show_ratio)),
        ];
        columns.retain(|(_, cells)| cells.iter().any(Option::is_some));

        let mut text = format!("\n{title:52} {unit:>8}  {:>19}  {:>7}   lost", "range", "ratio");
        text.extend(columns.iter().map(|(heading, _)| format!("  {heading}")));
        for (row, Series { name, median, min, max, ratio, lost, .. }) in results.iter().enumerate()
        {
            let ratio = if name == baseline { "base".into() } else { Series::show_ratio(*ratio) };
            let range = format!("{min:.2} to {max:.2}");
            let _ = write!(text, "\n  {name:50} {median:8.2}  {range:>19}  {ratio:>7}  {lost:5}");
            for (heading, cells) in &columns {
                let _ =
                    write!(text, "  {:>1$}", cells[row].as_deref().unwrap_or("-"), heading.len());
            }
        }
        text.extend(self.note.map(|note| format!("\n  {note}")));
        text + "\n"
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub cpu: String,
    pub kernel: String,
    pub seconds_per_turn: f64,
    pub comparisons: Vec<Comparison>,
    /// The rate that the churn scenario really reached.
    pub updates_per_second: Option<f64>,
    pub saturation: Option<Saturation>,
    pub skipped: Vec<String>,
}

impl Report {
    pub(crate) fn new(options: &Options<'_>) -> Self {
        let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
        let cpu = read("/proc/cpuinfo").lines().find_map(|line| {
            Some(line.strip_prefix("model name")?.split_once(':')?.1.trim().to_owned())
        });
        Self {
            cpu: cpu.unwrap_or_default(),
            kernel: read("/proc/sys/kernel/osrelease").trim().into(),
            seconds_per_turn: options.time.as_secs_f64(),
            ..Self::default()
        }
    }

    pub(crate) fn add(&mut self, mut comparison: Comparison) {
        comparison.summarise();
        self.comparisons.push(comparison);
    }

    pub fn to_text(&self) -> String {
        let mut text = format!(
            "{}, Linux {}, veth in copy mode. Frames are 64 bytes unless stated.\n",
            self.cpu, self.kernel
        );
        text.extend(self.comparisons.iter().map(Comparison::to_text));
        if let Some(rate) = self.updates_per_second {
            let _ = writeln!(text, "\nThe routes really changed {rate:.0} times a second.");
        }
        if let Some(Saturation { seconds, busy_percent, offered, delivered, neighbors_lost }) =
            self.saturation
        {
            let _ = writeln!(
                text,
                "\nOverloaded for {seconds:.0} s, with the CPUs {busy_percent:.0}% busy: {offered} frames offered, \
                 {delivered} delivered, {neighbors_lost} neighbours lost."
            );
        }
        text + &self.skipped.iter().map(|why| format!("\nSkipped {why}.\n")).collect::<String>()
    }
}

/// The least, the median and the greatest.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => [f64::NAN; 3],
        len => [values[0], f64::midpoint(values[(len - 1) / 2], values[len / 2]), values[len - 1]],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_taken_within_each_round() {
        let mut comparison = Comparison::new("", "", "", "base");
        comparison.results = vec![Series::new("own"), Series::new("base")];
        for (own, base) in [(2.0, 1.0), (9.0, 3.0), (4.0, 4.0)] {
            comparison.results[0].add(own, 1);
            comparison.results[1].add(base, 0);
        }
        comparison.summarise();
        let own = &comparison.results[0];
        assert_eq!((own.min, own.median, own.max, own.ratio, own.lost), (2.0, 4.0, 9.0, 2.0, 3));
    }

    fn summarised(mut comparison: Comparison, rows: &[(&str, f64)]) -> Comparison {
        for (name, value) in rows {
            let mut series = Series::new(name);
            series.add(*value, 0);
            comparison.results.push(series);
        }
        comparison.summarise();
        comparison
    }

    #[test]
    fn the_fastest_peer_is_the_one_that_measured_highest() {
        let comparison = summarised(
            Comparison::new("", "", "", "slow").with_peers(&["slow", "fast"]),
            &[("own", 8.0), ("slow", 1.0), ("fast", 4.0), ("ceiling", 16.0)],
        );
        let own = &comparison.results[0];
        assert_eq!(comparison.fastest_peer, Some("fast"));
        assert_eq!((own.ratio, own.ratio_to_fastest_peer), (8.0, Some(2.0)));
        let text = comparison.to_text();
        assert!(text.contains("to peer") && !text.contains("to baseline"), "{text}");
    }

    #[test]
    fn each_set_up_is_compared_with_the_same_set_up_of_the_baseline_binary() {
        let comparison = summarised(
            Comparison::new("", "", "", "a"),
            &[("a", 6.0), ("a (baseline)", 3.0), ("b", 1.0), ("b (baseline)", 4.0)],
        );
        let ratios = comparison.results.iter().map(|it| it.ratio_to_baseline_binary);
        assert_eq!(ratios.collect::<Vec<_>>(), [Some(2.0), None, Some(0.25), None]);
    }
}
