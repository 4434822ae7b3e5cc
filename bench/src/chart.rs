//! The results as a bar chart.

use std::fmt::Write;

use crate::Report;
use crate::report::Series;

const WIDTH: f64 = 860.0;
const BARS_START: f64 = 270.0;
const BARS_WIDTH: f64 = 450.0;
const ROW: f64 = 22.0;

impl Report {
    /// A bar for each median, with a line for its range. Each comparison has its own scale.
    pub fn to_svg(&self) -> String {
        let mut body = String::new();
        let mut y = 26.0;
        let machine = format!("{}, Linux {}", self.cpu, self.kernel).replace(['&', '<', '>'], " ");
        let _ = writeln!(
            body,
            r#"<text x="12" y="{y}">rbridge bench: {machine}, veth in copy mode</text>"#
        );
        for comparison in &self.comparisons {
            y += ROW * 1.6;
            let better =
                if ["us", "ms", "MB"].contains(&comparison.unit) { "less" } else { "more" };
            let _ = writeln!(
                body,
                r#"<text x="12" y="{y}" font-weight="bold">{} ({}; {better} is better)</text>"#,
                comparison.title, comparison.unit
            );
            let scale = BARS_WIDTH
                / comparison.results.iter().map(|it| it.max).fold(f64::MIN_POSITIVE, f64::max);
            for Series { name, median, min, max, ratio, .. } in &comparison.results {
                y += ROW;
                let colour = if name.starts_with("rbridge")
                    || ["churn", "roaming"].contains(&comparison.scenario)
                {
                    "#1f6feb"
                } else {
                    "#adb5bd"
                };
                let (from, to) = (BARS_START + min * scale, BARS_START + max * scale);
                let middle = y - 4.5;
                let ratio = if name == comparison.baseline {
                    String::new()
                } else {
                    format!(" ({})", Series::show_ratio(*ratio))
                };
                let _ = writeln!(
                    body,
                    r#"<text x="{}" y="{y}" text-anchor="end">{name}</text><rect x="{BARS_START}" y="{}" width="{:.1}" height="15" fill="{colour}"/><path d="M{from:.1} {middle}H{to:.1}" stroke="black"/><text x="{:.1}" y="{y}">{median:.2}{ratio}</text>"#,
                    BARS_START - 8.0,
                    y - 12.0,
                    median * scale,
                    to + 6.0,
                );
            }
        }
        let height = y + ROW;
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
        )
    }
}
