//! The findings, for people and for programs.

use std::fmt::Display;

use serde_json::json;

use crate::daemon::Problem;
use crate::table::Table;

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Ok,
    /// The daemon runs, but slowly or not as it was meant to.
    Warning,
    /// The daemon would not start.
    Error,
}

impl Status {
    fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

struct Finding {
    port: Option<String>,
    check: String,
    status: Status,
    text: String,
    fix: Option<String>,
}

#[derive(Default)]
pub struct Report(Vec<Finding>);

/// A check whose outcome is yet to be given.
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
        let (port, text) = (self.port.map(String::from), format!("{text:#}"));
        self.report.0.push(Finding { port, check: self.name.into(), status, text, fix });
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
        Check { report: self, port: port.as_deref(), name: check }.warning(finding, fix);
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|it| it.status == Status::Error)
    }

    pub fn render(&self, json: bool) -> String {
        if !json {
            return self.to_text();
        }
        let rows = self.0.iter().map(|it| {
            [
                json!(it.port),
                json!(it.check),
                json!(it.status.name()),
                json!(it.text),
                json!(it.fix),
            ]
        });
        Table::new(["port", "check", "status", "finding", "fix"], rows).render(true)
    }

    fn to_text(&self) -> String {
        let mut out = String::new();
        for findings in self.0.chunk_by(|a, b| a.port == b.port) {
            out += &format!("{}\n", findings[0].port.as_deref().unwrap_or("This box"));
            for it in findings {
                let head = format!("  {:9}{:15}", it.status.name(), it.check);
                let indent = format!("\n{}", " ".repeat(head.len()));
                let fix = it.fix.as_ref().map_or(String::new(), |fix| format!("\nfix: {fix}"));
                out += &format!("{head}{}\n", format!("{}{fix}", it.text).replace('\n', &indent));
            }
        }
        out
    }
}
