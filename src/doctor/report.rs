//! The findings, for people and for programs.

use std::fmt::Display;

use serde::Serialize;

use crate::rows::{Problem, word};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    /// The daemon runs, but slowly or not as it was meant to.
    Warning,
    /// The daemon would not start.
    Error,
}

#[derive(Serialize)]
struct Finding {
    port: Option<String>,
    check: String,
    status: Status,
    finding: String,
    fix: Option<String>,
}

#[derive(Default, Serialize)]
pub struct Report(Vec<Finding>);

/// A check that has no outcome yet.
#[must_use]
pub struct Check<'a> {
    report: &'a mut Report,
    port: Option<&'a str>,
    name: &'a str,
}

impl Check<'_> {
    pub fn ok(self, text: impl Display) {
        self.conclude(Status::Ok, text, None);
    }

    pub fn warning(self, text: impl Display, fix: impl Display) {
        self.conclude(Status::Warning, text, Some(fix.to_string()));
    }

    pub fn error(self, text: impl Display, fix: impl Display) {
        self.conclude(Status::Error, text, Some(fix.to_string()));
    }

    fn conclude(self, status: Status, text: impl Display, fix: Option<String>) {
        let port = self.port.map(String::from);
        let finding = format!("{text:#}");
        self.report.0.push(Finding { port, check: self.name.into(), status, finding, fix });
    }
}

impl Report {
    pub fn host<'a>(&'a mut self, name: &'a str) -> Check<'a> {
        Check { report: self, port: None, name }
    }

    pub fn port<'a>(&'a mut self, port: &'a str, name: &'a str) -> Check<'a> {
        Check { report: self, port: Some(port), name }
    }

    pub fn add(&mut self, Problem { port, check, finding, fix }: &Problem) {
        Check { report: self, port: port.as_deref(), name: &word(check) }.warning(finding, fix);
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|it| it.status == Status::Error)
    }

    pub fn to_text(&self) -> String {
        let mut out = String::new();
        for findings in self.0.chunk_by(|a, b| a.port == b.port) {
            out += &format!("{}\n", findings[0].port.as_deref().unwrap_or("This box"));
            for it in findings {
                let head = format!("  {:9}{:15}", word(it.status), it.check);
                let indent = format!("\n{}", " ".repeat(head.len()));
                let fix = it.fix.as_ref().map_or(String::new(), |fix| format!("\nfix: {fix}"));
                out +=
                    &format!("{head}{}\n", format!("{}{fix}", it.finding).replace('\n', &indent));
            }
        }
        out
    }
}
