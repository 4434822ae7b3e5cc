//! Saying what is wrong with a file, and where.

use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use anyhow::anyhow;
use toml::Spanned;

use super::Port;

/// How alike two keys must be, from 0 to 1, for one to be suggested for the other.
const MIN_SIMILARITY: f64 = 0.7;

pub struct Fault {
    pub span: Option<Range<usize>>,
    pub cause: String,
}

impl Fault {
    pub fn at<T>(value: &Spanned<T>, cause: String) -> Self {
        Self { span: Some(value.span()), cause }
    }

    pub fn in_port(port: &Port, cause: impl Display) -> Self {
        Self::at(&port.name, format!("port {}: {cause}", port.name()))
    }

    pub fn in_table(table: &str, cause: impl Display) -> Self {
        Self { span: None, cause: format!("[{table}] {cause}") }
    }

    pub fn explain(self, path: &Path, text: &str) -> anyhow::Error {
        let path = path.display();
        let cause = self.cause;
        let Some(before) = self.span.and_then(|span| text.get(..span.start)) else {
            return anyhow!("{path}: {cause}");
        };
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let (line, column) =
            (before.matches('\n').count() + 1, before[start..].chars().count() + 1);
        let quoted: String = text[start..].chars().take_while(|&c| c != '\n').take(120).collect();
        anyhow!("{path}: line {line}, column {column}: {cause}\n    {}", quoted.trim())
    }
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        let cause = match unknown_key(error.message()) {
            Some((key, known)) => {
                let similarity = |other: &&&str| strsim::jaro_winkler(&key.to_lowercase(), other);
                match known
                    .iter()
                    .max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
                    .filter(|it| similarity(it) >= MIN_SIMILARITY)
                {
                    Some(nearest) => format!("unknown key `{key}`: did you mean `{nearest}`?"),
                    None => format!("unknown key `{key}`: the keys here are {}", known.join(", ")),
                }
            }
            None => error.message().into(),
        };
        Self { span: error.span(), cause }
    }
}

/// Takes the unknown key, and the table's known keys, from serde's error message.
pub(super) fn unknown_key(message: &str) -> Option<(&str, Vec<&str>)> {
    let (key, known) = message.strip_prefix("unknown field `")?.rsplit_once("`, expected ")?;
    Some((key, known.split('`').skip(1).step_by(2).collect()))
}
