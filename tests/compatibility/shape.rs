//! Describing JSON output as facts about its fields.

// Each test program uses only part of this module.
#![allow(dead_code)]

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::Value;

use super::recording::{self, EXISTS, Facts, HAS_TYPE};

/// Only a failing test waits this long for a fact.
const TIMEOUT: Duration = Duration::from_secs(20);

/// One JSON output. Each list has paths such as `next_hops[].via`, with spaces between them.
#[derive(Clone, Copy, Default)]
pub struct Output<'a> {
    pub name: &'a str,
    words: &'a str,
    nulls: &'a str,
    unfilled: &'a str,
}

impl<'a> Output<'a> {
    pub fn named(name: &'a str) -> Self {
        Self { name, ..Self::default() }
    }

    /// The values of these fields are recorded too, since programs compare them with fixed words.
    pub fn words(self, words: &'a str) -> Self {
        Self { words, ..self }
    }

    /// The scenario makes these fields null somewhere. Other nulls may be a matter of timing.
    pub fn nulls(self, nulls: &'a str) -> Self {
        Self { nulls, ..self }
    }

    /// The scenario gives these fields no value, so only their names are recorded.
    pub fn unfilled(self, unfilled: &'a str) -> Self {
        Self { unfilled, ..self }
    }

    fn describe(&self, path: &str, value: &Value, facts: &mut Facts) {
        let field = format!("{}: {}", self.name, if path.is_empty() { "." } else { path });
        let kind = match value {
            Value::Null => None,
            Value::Bool(_) => Some("boolean"),
            Value::Number(number) if number.is_f64() => Some("float"),
            Value::Number(_) => Some("integer"),
            Value::String(_) => Some("string"),
            Value::Array(items) => {
                facts.insert(format!("{}: {path}[]{EXISTS}", self.name));
                items.iter().for_each(|item| self.describe(&format!("{path}[]"), item, facts));
                Some("array")
            }
            Value::Object(fields) => {
                for (name, value) in fields {
                    self.describe(&format!("{path}.{name}"), value, facts);
                }
                Some("object")
            }
        };
        facts.insert(format!("{field}{EXISTS}"));
        facts.extend(kind.map(|kind| format!("{field}{HAS_TYPE}{kind}")));
        if value.is_null() && lists(self.nulls, path) {
            facts.insert(format!("{field} may be null"));
        } else if !value.is_null() && lists(self.words, path) {
            facts.insert(format!("{field} may be {value}"));
        }
    }

    /// What a recording still lacks: a value in each field, an item in each array, and the nulls.
    fn gaps(&self, facts: &Facts) -> Vec<String> {
        let prefix = format!("{}: ", self.name);
        let own = || facts.iter().filter_map(|fact| fact.strip_prefix(&prefix));
        let typed: BTreeSet<&str> =
            own().filter_map(|it| Some(it.split_once(HAS_TYPE)?.0)).collect();
        let empty = own()
            .filter_map(|it| it.strip_suffix(EXISTS))
            .filter(|path| !typed.contains(path) && !lists(self.unfilled, path));
        let nulls: Vec<&str> = own().filter_map(|it| it.strip_suffix(" may be null")).collect();
        let never_null =
            self.nulls.split_whitespace().filter(|name| !nulls.iter().any(|it| lists(name, it)));
        let empty = empty.map(|path| format!("a value in {path}"));
        empty.chain(never_null.map(|name| format!("a null in {name}"))).collect()
    }
}

/// A list leaves out the start of a path, which is `.` or `[].`.
fn lists(list: &str, path: &str) -> bool {
    list.split_whitespace().any(|name| name == path.trim_start_matches(['[', ']', '.']))
}

/// The facts that are gathered for one file of the recordings.
pub struct Survey {
    file: &'static str,
    /// The facts of all releases. There are none while a release is being recorded.
    expected: Facts,
    facts: Facts,
    gaps: Vec<String>,
}

impl Survey {
    pub fn new(file: &'static str) -> Self {
        let releases = recording::releases().into_iter();
        let releases = releases.filter(|_| recording::destination().is_none());
        let expected = releases.flat_map(|release| recording::read(&release, file)).collect();
        Self { file, expected, facts: Facts::new(), gaps: Vec::new() }
    }

    /// Looks at an output until it has shown all that is recorded, or enough for a new recording.
    pub fn watch(&mut self, output: Output<'_>, mut look: impl FnMut() -> Value) {
        let prefix = format!("{}: ", output.name);
        // `finish` reports what has not come in time.
        let _ = lab::wait_until(output.name, TIMEOUT, || {
            output.describe("", &look(), &mut self.facts);
            match recording::destination() {
                Some(_) => output.gaps(&self.facts).is_empty(),
                None => !self.expected.difference(&self.facts).any(|it| it.starts_with(&prefix)),
            }
        });
        self.note_gaps(output);
    }

    /// Like [`Self::watch`], for outputs that waiting would not change.
    pub fn add(&mut self, output: Output<'_>, values: &[Value]) {
        values.iter().for_each(|value| output.describe("", value, &mut self.facts));
        self.note_gaps(output);
    }

    fn note_gaps(&mut self, output: Output<'_>) {
        let gaps = output.gaps(&self.facts).into_iter();
        self.gaps.extend(gaps.map(|gap| format!("{} needs {gap}", output.name)));
    }

    #[track_caller]
    pub fn finish(self) {
        assert!(
            recording::destination().is_none() || self.gaps.is_empty(),
            "extend the scenario, since the recording would have gaps: {:#?}",
            self.gaps
        );
        recording::check(self.file, &self.facts);
    }
}
