//! The commands, their flags and their arguments, as the help describes them.

use crate::recording::{self, Facts};
use crate::{printed, rbridge};

/// Forms that the help does not show. `MISSING` is a path at which there is nothing, so a line
/// that is understood fails with status 1 before it does anything.
const LINES: &[&str] = &[
    "--socket MISSING show status",
    "show neighbours --socket MISSING",
    "show PORTS --format JSON --socket MISSING",
    "show topology --format graphviz --socket MISSING",
    "show nonesuch --socket MISSING",
    "monitor WMRP ospf --level INFO --socket MISSING",
    "ping 9 -c 1 -i 0.5 --flow 255 --socket MISSING",
    "ping 1048559 --interval 250ms --socket MISSING",
    "trace --port eth0 --mac 02:00:00:00:00:01 --address 10.0.0.1 --node 9 --socket MISSING",
    "trace --address fd00::1 --socket MISSING",
    "capture eth0 --socket MISSING",
    "route del default --socket MISSING",
    "run --config MISSING --socket MISSING",
    "run a zzzz* --core c --core d --access e --access f --config MISSING --socket MISSING",
    "run --engine AF-XDP --log-level DEBUG --log-format JSON --config MISSING --socket MISSING",
    "bench --scenario transit,mesh --scenario tcp --routes MISSING",
    "sim --topology MISSING --protocol LOADng --loss 2% --delay 5ms --rest 1m",
    "sim --grid 2X2 --loss 0.5 --rest 0",
    "generate BASH",
    "--version",
];

#[test]
fn commands_and_flags_are_kept() {
    let mut facts = Facts::new();
    describe_command("", &mut facts);
    let missing = concat!(env!("CARGO_TARGET_TMPDIR"), "/missing/missing");
    for line in LINES {
        let words = line.split(' ').map(|word| if word == "MISSING" { missing } else { word });
        let status = rbridge("").args(words).output().unwrap().status;
        facts.insert(format!("`rbridge {line}` ends with {}", status.code().unwrap()));
    }
    recording::check("commands.txt", &facts);
}

/// `command` is empty, or has a space before each word.
fn describe_command(command: &str, facts: &mut Facts) {
    let help = printed(&mut rbridge(&format!("{command} -h")));
    let usage = help.lines().find(|line| line.starts_with("Usage:")).unwrap();
    let mut section = "";
    let mut position = 0;
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim) else {
            section = line;
            continue;
        };
        let (form, about) = entry.split_once("  ").unwrap_or((entry, ""));
        let statements = match section {
            "Commands:" if form == "help" => continue,
            "Commands:" => {
                describe_command(&format!("{command} {form}"), facts);
                vec![format!("{form} is a command")]
            }
            "Arguments:" => {
                position += 1;
                describe_argument(position, form, about)
            }
            _ if form.starts_with('-') => describe_flag(form, about, usage),
            _ => panic!("the help of `rbridge{command}` has a line of an unknown kind: {line}"),
        };
        facts.extend(statements.iter().map(|it| format!("rbridge{command}: {it}")));
    }
}

/// `form` is like `<NODE>` or `[PORT]...`.
fn describe_argument(position: usize, form: &str, about: &str) -> Vec<String> {
    let mut statements = describe_values(about);
    statements.push("is accepted".into());
    statements.extend(form.starts_with('[').then(|| "is optional".into()));
    statements.extend(form.ends_with("...").then(|| "may be repeated".into()));
    statements.iter().map(|it| format!("argument {position} {it}")).collect()
}

/// `form` is like `--json` or `-c, --count <N>`.
fn describe_flag(form: &str, about: &str, usage: &str) -> Vec<String> {
    let names: Vec<&str> = form.split([',', ' ']).filter(|it| it.starts_with('-')).collect();
    let (long, shorts) = names.split_last().unwrap();
    let mut statements = describe_values(about);
    statements.push(if form.contains('<') { "takes a value" } else { "takes no value" }.into());
    let is_required = usage.split([' ', '<', '|']).any(|word| word == *long);
    statements.extend((!is_required).then(|| "is optional".into()));
    let aliases = ["alias", "aliases"].into_iter().flat_map(|label| bracketed(about, label));
    statements.extend(aliases.chain(shorts.iter().copied()).map(|it| format!("is also {it}")));
    statements.iter().map(|it| format!("{long} {it}")).collect()
}

fn describe_values(about: &str) -> Vec<String> {
    let values = bracketed(about, "possible values").into_iter().map(|it| format!("may be {it}"));
    // A default of several words is prose, which may be reworded.
    let defaults = bracketed(about, "default");
    let default = defaults.first().filter(|it| defaults.len() == 1 && !it.contains(' '));
    values.chain(default.map(|it| format!("defaults to {it}"))).collect()
}

/// The items of `[label: one, two]`.
fn bracketed<'a>(about: &'a str, label: &str) -> Vec<&'a str> {
    let list = about.split_once(&format!("[{label}: ")).and_then(|it| it.1.split_once(']'));
    list.map_or(Vec::new(), |(list, _)| list.split(", ").collect())
}
