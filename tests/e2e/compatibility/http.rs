//! The HTTP routes and the metrics.

use super::recording::{self, Facts};
use super::shape::{Output, Survey};
use crate::support::*;

/// The values of these labels are fixed words, which queries name.
const WORD_LABELS: [&str; 5] = ["action", "engine", "reason", "role", "state"];

/// Returns the response's head and body.
fn request(node: &Daemon, method: &str, path: &str) -> (String, String) {
    let request = format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let response = http_exchange(&node.host, HTTP_ADDRESS, &request);
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.into(), body.into())
}

pub fn survey_page(survey: &mut Survey, node: &Daemon) {
    survey.watch(Output::named("GET /page.json"), || {
        serde_json::from_str(&request(node, "GET", "/page.json").1).unwrap()
    });
}

pub fn check_routes_and_metrics(node: &Daemon) {
    let mut routes = Facts::new();
    for method in ["GET", "HEAD"] {
        for path in ["/", "/metrics", "/page.json", "/nonesuch"] {
            let head = request(node, method, path).0.to_lowercase();
            let status = head.split(' ').nth(1).unwrap();
            let content = head.lines().find_map(|line| line.strip_prefix("content-type: "));
            routes.insert(format!("{method} {path} gives {status} and {}", content.unwrap()));
        }
    }
    recording::check("http.txt", &routes);
    let metrics = request(node, "GET", "/metrics").1;
    recording::check("metrics.txt", &metrics.lines().flat_map(describe_metric).collect());
}

/// The facts in one line of Prometheus's text format.
fn describe_metric(line: &str) -> Vec<String> {
    if let Some(comment) = line.strip_prefix('#') {
        let declared = comment.strip_prefix(" TYPE ").and_then(|it| it.split_once(' '));
        return Vec::from_iter(declared.map(|(name, kind)| format!("{name} is a {kind}")));
    }
    let (series, _) = line.rsplit_once(' ').unwrap();
    let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
    let mut facts = vec![format!("{name} has a sample")];
    for (label, value) in labels.split(',').filter_map(|it| it.split_once('=')) {
        facts.push(format!("{name} has the label {label}"));
        facts.extend(WORD_LABELS.contains(&label).then(|| format!("{name} has {label}={value}")));
    }
    facts
}
