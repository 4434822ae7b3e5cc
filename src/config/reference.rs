//! Tests that the manual lists exactly the keys that the parser accepts.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::Config;
use super::fault::unknown_key;

/// The keys of the table that `wrap` puts a key into, taken from the parser's error for an unknown
/// key.
fn keys_of(wrap: &dyn Fn(&str) -> String) -> Option<Vec<String>> {
    let error = toml::from_str::<Config>(&wrap("nonesuch = 0")).err()?;
    let (_, known) = unknown_key(error.message()).filter(|(key, _)| *key == "nonesuch")?;
    Some(known.into_iter().map(String::from).collect())
}

/// The dotted name of every key.
fn walk(path: &str, wrap: &dyn Fn(&str) -> String, all: &mut BTreeSet<String>) {
    let Some(keys) = keys_of(wrap) else { return };

    for key in keys {
        all.insert(format!("{path}{key}"));
        for (open, close) in [("{", "}"), ("[{", "}]")] {
            walk(
                &format!("{path}{key}."),
                &|inner| wrap(&format!("{key} = {open} {inner} {close}")),
                all,
            );
        }
    }
}

/// The keys in the first column of a table headed "key", or "key of" and the names of their tables.
fn listed(table: &str) -> Vec<String> {
    let mut cells = table.lines().filter_map(|row| row.strip_prefix("| ")?.split(" |").next());
    let quoted = |cell: &str| -> Vec<String> {
        cell.split('`').skip(1).step_by(2).map(String::from).collect()
    };
    let owners: Vec<String> = match cells.next() {
        Some("key") => vec![String::new()],
        Some(heading) if heading.starts_with("key of ") => {
            quoted(heading).into_iter().map(|it| it + ".").collect()
        }
        _ => return Vec::new(),
    };
    let mut keys = Vec::new();
    let mut last = String::new();
    for name in cells.flat_map(quoted) {
        // After `a.b`, the name `.c` means `a.c`.
        last = match last.rsplit_once('.') {
            Some((table, _)) if name.starts_with('.') => format!("{table}{name}"),
            _ => name,
        };
        keys.extend(owners.iter().map(|owner| format!("{owner}{last}")));
    }
    keys
}

#[test]
fn the_manual_has_every_key_and_no_other() {
    let mut keys = BTreeSet::new();
    walk("", &str::to_owned, &mut keys);
    let pages = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap();
    let text: String = pages
        .filter_map(|page| fs::read_to_string(page.unwrap().path()).ok())
        .map(|it| it + "\n")
        .collect();
    let documented: BTreeSet<String> = text.split("\n\n").flat_map(listed).collect();
    let is_table = |key: &&String| keys.iter().any(|other| other.starts_with(&format!("{key}.")));
    let missing: Vec<_> = keys.difference(&documented).filter(|key| !is_table(key)).collect();
    let stale: Vec<_> = documented.difference(&keys).collect();
    assert!(
        keys.len() > 100 && missing.is_empty() && stale.is_empty(),
        "missing: {missing:?}\nstale: {stale:?}"
    );
}
