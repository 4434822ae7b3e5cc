//! Holds the manual's tables of keys to what the parser takes.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::Config;
use super::fault::unknown_key;

/// The keys of the table that `wrap` puts a key into, as the parser lists them for one that it does not know.
fn keys_of(wrap: &dyn Fn(&str) -> String) -> Option<Vec<String>> {
    let error = toml::from_str::<Config>(&wrap("nonesuch = 0")).err()?;
    let (_, known) = unknown_key(error.message()).filter(|(key, _)| *key == "nonesuch")?;
    Some(known.into_iter().map(String::from).collect())
}

/// The dotted name of every key that is not itself a table.
fn walk(path: &str, wrap: &dyn Fn(&str) -> String, all: &mut BTreeSet<String>) {
    let Some(keys) = keys_of(wrap) else { return };
    all.remove(path.trim_end_matches('.'));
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

#[test]
fn the_reference_has_every_key_and_no_other() {
    let mut keys = BTreeSet::new();
    walk("", &str::to_owned, &mut keys);
    let page =
        fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/configuration.md"))
            .unwrap();
    let rows =
        page.split("\n## ").filter(|section| section.starts_with("Keys")).flat_map(str::lines);
    let mut documented = BTreeSet::new();
    for cell in rows.filter_map(|row| row.strip_prefix("| ")?.split(" |").next()) {
        // In `a.b`, `.c`, the second is a.c.
        let mut table = "";
        for name in cell.split('`').skip(1).step_by(2) {
            documented.insert(if name.starts_with('.') {
                format!("{table}{name}")
            } else {
                name.to_owned()
            });
            table = name
                .rsplit_once('.')
                .map(|(table, _)| table)
                .filter(|it| !it.is_empty())
                .unwrap_or(table);
        }
    }
    let (missing, stale): (Vec<_>, Vec<_>) =
        (keys.difference(&documented).collect(), documented.difference(&keys).collect());
    assert!(
        keys.len() > 100 && missing.is_empty() && stale.is_empty(),
        "missing: {missing:?}\nstale: {stale:?}"
    );
}
