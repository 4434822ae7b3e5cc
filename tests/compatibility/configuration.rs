//! Stored configuration files, and the values that `rbridge check` finds in them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use toml::Value;

use crate::recording::{self, Facts};
use crate::{printed, rbridge};

#[test]
fn stored_configurations_keep_their_meaning() {
    for release in recording::releases() {
        let mut facts = Facts::new();
        let mut used = BTreeSet::new();
        for (name, path) in recording::stored_files(&release, "configuration") {
            if !name.ends_with(".toml") {
                continue;
            }
            let folder = path.parent().unwrap();
            let checked = printed(rbridge("check").arg(&name).current_dir(folder));
            // A key file's path may be printed in full.
            let checked = checked.replace(&format!("{}/", folder.display()), "");
            facts
                .extend(settings(&checked).iter().map(|(key, it)| format!("{name}: {key} = {it}")));
            let written = settings(&fs::read_to_string(&path).unwrap_or_default());
            used.extend(written.iter().map(|(key, _)| without_indexes(key)));
        }
        if recording::destination().is_some() {
            let known = known_keys("", &str::to_owned);
            let unused: Vec<&String> = known.iter().filter(|key| !used.contains(*key)).collect();
            assert!(known.len() > 100, "the parser lists only {known:?}");
            assert!(unused.is_empty(), "add these keys to a stored configuration: {unused:?}");
        }
        recording::check_release(&release, "configuration.txt", &facts);
    }
}

/// Each key of a TOML text, like `port[0].name`, with its value.
fn settings(text: &str) -> Vec<(String, String)> {
    let table: toml::Table = text.parse().unwrap();
    table.iter().flat_map(|(key, value)| flatten(key, value)).collect()
}

fn flatten(path: &str, value: &Value) -> Vec<(String, String)> {
    match value {
        Value::Table(table) => {
            table.iter().flat_map(|(key, it)| flatten(&format!("{path}.{key}"), it)).collect()
        }
        Value::Array(items) if items.iter().any(Value::is_table) => {
            let items = items.iter().enumerate();
            items.flat_map(|(index, it)| flatten(&format!("{path}[{index}]"), it)).collect()
        }
        _ => vec![(path.into(), value.to_string())],
    }
}

fn without_indexes(key: &str) -> String {
    key.split(['[', ']']).step_by(2).collect()
}

/// The keys under `path`, which `check` lists when it meets one that it does not know.
/// `wrap` makes a whole file of one setting in the table at `path`.
fn known_keys(path: &str, wrap: &dyn Fn(&str) -> String) -> Vec<String> {
    let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join("unknown-key.toml");
    fs::write(&file, wrap("zzzz = 0")).unwrap();
    let error = String::from_utf8(rbridge("check").arg(file).output().unwrap().stderr).unwrap();
    let Some((_, list)) = error.split_once("`zzzz`: the keys here are ") else {
        return Vec::new();
    };
    let mut keys = Vec::new();
    for key in list.lines().next().unwrap().split(", ") {
        let inner = [("{", "}"), ("[{", "}]")].map(|(open, close)| {
            known_keys(&format!("{path}{key}."), &|it| wrap(&format!("{key} = {open}{it}{close}")))
        });
        let inner = inner.concat();
        keys.extend(if inner.is_empty() { vec![format!("{path}{key}")] } else { inner });
    }
    keys
}
