//! Writing a release's recordings, and checking today's product against those of every release.
//!
//! A test describes a binary as a set of facts, each a line of text. Today's binary must have
//! every recorded fact, and may have more. `tests/released/README.md` says how to record.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

pub type Facts = BTreeSet<String>;

/// Stands between a JSON field and its type in a fact.
pub const HAS_TYPE: &str = " has type ";
/// Ends the fact that a JSON field is there, with any value.
pub const EXISTS: &str = " exists";

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released")
}

/// The folder of the release that is being recorded, if one is.
pub fn destination() -> Option<PathBuf> {
    env::var_os("RBRIDGE_RECORD").filter(|name| !name.is_empty()).map(|name| root().join(name))
}

/// The binary to describe: the release's while it is being recorded, and otherwise today's.
pub fn binary() -> String {
    match destination() {
        Some(_) => env::var("RBRIDGE_RELEASED").expect("set RBRIDGE_RELEASED to the binary"),
        None => env!("CARGO_BIN_EXE_rbridge").into(),
    }
}

/// The folder of each release, or only of the one that is being recorded.
pub fn releases() -> Vec<PathBuf> {
    match destination() {
        Some(folder) => vec![folder],
        None => listing(&root(), Path::is_dir),
    }
}

/// The files that a release stored in `files/{kind}`, with their names.
pub fn stored_files(release: &Path, kind: &str) -> Vec<(String, PathBuf)> {
    let paths = listing(&release.join("files").join(kind), Path::is_file).into_iter();
    paths.map(|path| (path.file_name().unwrap().to_str().unwrap().into(), path)).collect()
}

fn listing(folder: &Path, wanted: fn(&Path) -> bool) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|it| panic!("{}: {it}", folder.display()));
    let mut paths: Vec<PathBuf> =
        entries.map(|it| it.unwrap().path()).filter(|it| wanted(it)).collect();
    assert!(!paths.is_empty(), "{} is empty", folder.display());
    paths.sort();
    paths
}

pub fn read(release: &Path, file: &str) -> Facts {
    let path = release.join(file);
    let text = fs::read_to_string(&path).unwrap_or_else(|it| panic!("{}: {it}", path.display()));
    assert!(!text.trim().is_empty(), "{} is empty", path.display());
    text.lines().map(String::from).collect()
}

pub fn write(release: &Path, file: &str, facts: &Facts) {
    assert!(!facts.is_empty(), "there is nothing to record in {file}");
    // The type of a field implies that the field exists.
    let typed: BTreeSet<&str> = facts.iter().filter_map(|it| typed_field(it)).collect();
    let needed = |fact: &&String| fact.strip_suffix(EXISTS).is_none_or(|it| !typed.contains(it));
    let text: String = facts.iter().filter(needed).map(|fact| format!("{fact}\n")).collect();
    fs::create_dir_all(release).unwrap();
    fs::write(release.join(file), text).unwrap();
}

fn typed_field(fact: &str) -> Option<&str> {
    Some(fact.split_once(HAS_TYPE)?.0)
}

/// A recorded fact, with the new value if `changed-defaults.txt` says that a default was changed on purpose.
/// `None` if the key no longer has a default value.
fn with_todays_default(fact: String) -> Option<String> {
    let mut changes = include_str!("../released/changed-defaults.txt").lines();
    let value = changes.find_map(|line| line.strip_prefix(&fact)?.strip_prefix(" -> "));
    match (value, fact.rsplit_once(" = ")) {
        (Some("unset"), _) => None,
        (Some(value), Some((key, _))) => Some(format!("{key} = {value}")),
        _ => Some(fact),
    }
}

/// Records the facts, or fails if one release has a fact that they lack or contradict.
#[track_caller]
pub fn check_release(release: &Path, file: &str, facts: &Facts) {
    if destination().is_some() {
        return write(release, file, facts);
    }
    let recorded: Facts = read(release, file).into_iter().filter_map(with_todays_default).collect();
    let typed: BTreeSet<&str> = recorded.iter().filter_map(|it| typed_field(it)).collect();
    let missing = recorded.difference(facts).map(|fact| format!("\n  no longer true: {fact}"));
    let retyped = facts
        .difference(&recorded)
        .filter(|fact| typed_field(fact).is_some_and(|field| typed.contains(field)))
        .map(|fact| format!("\n  another type:   {fact}"));
    let faults: String = missing.chain(retyped).collect();
    assert!(faults.is_empty(), "the product breaks {}:{faults}", release.join(file).display());
}

/// Calls [`check_release`] for every release.
#[track_caller]
pub fn check(file: &str, facts: &Facts) {
    for release in releases() {
        check_release(&release, file, facts);
    }
}
