//! The results, as text and as JSON.

use std::fmt::Write;
use std::fs;

use serde::Serialize;

use crate::Options;
use crate::saturation::Saturation;

/// One contender's values in one comparison.
#[derive(Debug, Serialize)]
pub struct Series {
    pub name: String,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// The median over the rounds of its value divided by the baseline's in the same round.
    pub ratio: f64,
    /// Frames that went in and never came out.
    pub lost: u64,
    pub samples: Vec<f64>,
}

impl Series {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            median: 0.0,
            min: 0.0,
            max: 0.0,
            ratio: 0.0,
            lost: 0,
            samples: Vec::new(),
        }
    }

    pub(crate) fn show_ratio(ratio: f64) -> String {
        format!("{ratio:.*}x", if ratio < 0.1 { 3 } else { 2 })
    }

    pub(crate) fn add(&mut self, value: f64, lost: u64) {
        self.samples.push(value);
        self.lost += lost;
    }
}

#[derive(Debug, Serialize)]
pub struct Comparison {
    pub scenario: &'static str,
    pub title: String,
    pub unit: &'static str,
    pub baseline: &'static str,
    pub results: Vec<Series>,
}

impl Comparison {
    pub(crate) fn new(
        scenario: &'static str,
        title: &str,
        unit: &'static str,
        baseline: &'static str,
    ) -> Self {
        Self { scenario, title: title.into(), unit, baseline, results: Vec::new() }
    }

    fn summarise(&mut self) {
        let baseline = self
            .results
            .iter()
            .find(|it| it.name == self.baseline)
            .map(|it| it.samples.clone())
            .unwrap_or_default();
        for series in &mut self.results {
            [series.min, series.median, series.max] = spread(series.samples.clone());
            series.ratio = spread(
                series.samples.iter().zip(&baseline).map(|(own, base)| own / base).collect(),
            )[1];
        }
    }
}

#[derive(Debug, Serialize)]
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
            comparisons: Vec::new(),
            updates_per_second: None,
            saturation: None,
            skipped: Vec::new(),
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
        for Comparison { title, unit, baseline, results, .. } in &self.comparisons {
            let _ =
                writeln!(text, "\n{title:52} {unit:>8}  {:>19}  {:>7}   lost", "range", "ratio");
            for Series { name, median, min, max, ratio, lost, .. } in results {
                let ratio =
                    if name == baseline { "base".into() } else { Series::show_ratio(*ratio) };
                let _ = writeln!(
                    text,
                    "  {name:50} {median:8.2}  {:>19}  {ratio:>7}  {lost:5}",
                    format!("{min:.2} to {max:.2}")
                );
            }
        }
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
}
