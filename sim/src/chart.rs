//! A run as an SVG: convergence above, overhead below, over a logarithmic time axis.

use crate::Report;
use crate::report::{Phase, Sample};

const WIDTH: f64 = 860.0;
const HEIGHT: f64 = 575.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 30.0;
const PANEL_HEIGHT: f64 = 180.0;
/// The y coordinates at which the two panels start.
const TOPS: [f64; 2] = [80.0, 320.0];
/// The first sample's time, in seconds.
const EARLIEST: f64 = 0.1;

impl Report {
    pub fn to_svg(&self) -> String {
        let mut chart = Chart { svg: String::new(), end: self.simulated_s };
        chart.text((LEFT, 28.0), "font-size=\"16\" font-weight=\"bold\"", &self.size());
        chart.shade(&self.timeline);

        let converged = self.converged_s.map(|time| format!(" (converged at {time:.1} s)"));
        let title =
            format!("Pairs of nodes that reach each other{}", converged.unwrap_or_default());
        let ticks = [0, 25, 50, 75, 100].map(|percent| format!("{percent}%"));
        let shares = self.timeline.iter().filter_map(|it| Some((it.at, it.reachable?)));
        chart.panel(TOPS[0], &title, &ticks, shares);

        let highest: f64 = self.timeline.iter().map(|it| it.rate).fold(100.0, f64::max);
        let decades = highest.log10().ceil() as u32;
        let idle = self.idle.idle_bytes_per_link_per_s.map(|it| format!(" ({it:.0} at rest)"));
        let title =
            format!("Control bytes a second, per link direction{}", idle.unwrap_or_default());
        let ticks: Vec<String> = (1..=decades).map(power_of_ten).collect();
        let height = |rate: f64| (rate.max(10.0).log10() - 1.0) / f64::from(decades - 1);
        let points = self.timeline.iter().map(|it| (it.at, height(it.rate)));
        chart.panel(TOPS[1], &title, &ticks, points);

        let middle: (f64, f64) = ((LEFT + RIGHT) / 2.0, HEIGHT - 18.0);
        chart.text(middle, "text-anchor=\"middle\"", "virtual time, in seconds");
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{HEIGHT}\" \
             viewBox=\"0 0 {WIDTH} {HEIGHT}\" font-family=\"sans-serif\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}</svg>\n",
            chart.svg
        )
    }
}

fn power_of_ten(exponent: u32) -> String {
    let prefix: &str = ["", "k", "M", "G"].get(exponent as usize / 3).unwrap_or(&"T");
    format!("{}{prefix}", 10_u32.pow(exponent % 3))
}

struct Chart {
    svg: String,
    /// The last sample's time.
    end: f64,
}

impl Chart {
    fn x(&self, time: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * (time.max(EARLIEST) / EARLIEST).ln() / (self.end / EARLIEST).ln()
    }

    fn text(&mut self, (x, y): (f64, f64), attributes: &str, text: &str) {
        self.svg += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{text}</text>\n");
    }

    fn rule(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) {
        self.svg += &format!("<path d=\"M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}\" stroke=\"#ccc\"/>\n");
    }

    /// Marks the phases in which something is measured.
    fn shade(&mut self, timeline: &[Sample]) {
        let mut left: f64 = LEFT;
        for samples in timeline.chunk_by(|a, b| a.phase == b.phase) {
            let phase = samples[0].phase;
            let right = self.x(samples[samples.len() - 1].at);
            if matches!(phase, Phase::Start | Phase::Activity | Phase::Rest) {
                for top in TOPS {
                    self.svg += &format!(
                        "<rect x=\"{left:.1}\" y=\"{top}\" width=\"{:.1}\" \
                         height=\"{PANEL_HEIGHT}\" fill=\"#eef2f7\"/>\n",
                        right - left
                    );
                }
                let place: (f64, f64) = ((left + right) / 2.0, TOPS[1] + PANEL_HEIGHT + 34.0);
                self.text(place, "text-anchor=\"middle\" fill=\"#555\"", phase.name());
            }
            left = right;
        }
    }

    /// `ticks` are evenly spaced from the bottom up. A point is a time, and a height from 0 to 1.
    fn panel(
        &mut self,
        top: f64,
        title: &str,
        ticks: &[String],
        points: impl Iterator<Item = (f64, f64)>,
    ) {
        let y = |height: f64| top + PANEL_HEIGHT * (1.0 - height);
        self.text((LEFT, top - 12.0), "font-weight=\"bold\"", title);
        for (index, tick) in ticks.iter().enumerate() {
            let level: f64 = y(index as f64 / (ticks.len() - 1) as f64);
            self.rule((LEFT, level), (RIGHT, level));
            self.text((LEFT - 8.0, level + 4.0), "text-anchor=\"end\"", tick);
        }
        for time in (-1..=self.end.log10() as i32).map(|exponent| 10_f64.powi(exponent)) {
            let x: f64 = self.x(time);
            self.rule((x, top), (x, y(0.0)));
            self.text((x, y(0.0) + 16.0), "text-anchor=\"middle\"", &time.to_string());
        }
        let points: String =
            points.map(|(time, height)| format!("{:.1},{:.1} ", self.x(time), y(height))).collect();
        self.svg += &format!(
            "<polyline points=\"{points}\" fill=\"none\" stroke=\"#1f5fa8\" \
             stroke-width=\"1.5\" stroke-linejoin=\"round\"/>\n"
        );
    }
}
