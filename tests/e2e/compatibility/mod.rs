//! Checks running daemons against the recordings in `tests/released`, and makes those recordings.

mod capture;
mod files;
mod http;
mod network;
mod outputs;
#[path = "../../compatibility/recording.rs"]
mod recording;
#[path = "../../compatibility/shape.rs"]
mod shape;

use std::process::Command;

use lab::Host;
use serde_json::Value;

use crate::support::*;

/// Starts the binary under test, and waits until it answers.
fn start(net: &Net, host: &Host, flags: &str) -> Daemon {
    let daemon = net.launch_binary(&recording::binary(), host, "", flags);
    daemon.wait_until_ready();
    daemon
}

/// A command of the binary under test, for this daemon. `Daemon::ask` always uses today's binary.
fn client(daemon: &Daemon, arguments: &str) -> Command {
    let mut command = daemon.host.command(recording::binary());
    command.args(arguments.split_whitespace()).arg("--socket").arg(&daemon.socket);
    command
}

#[track_caller]
fn ask(daemon: &Daemon, arguments: &str) -> String {
    lab::output(&mut client(daemon, arguments)).unwrap()
}

#[track_caller]
fn json(daemon: &Daemon, arguments: &str) -> Value {
    serde_json::from_str(&ask(daemon, &format!("{arguments} --json"))).unwrap()
}

#[track_caller]
fn rows(daemon: &Daemon, table: &str) -> Vec<Value> {
    serde_json::from_value(json(daemon, &format!("show {table}"))).unwrap()
}

/// Waits until at least `count` rows of a table have this value in this field.
#[track_caller]
fn wait_for_rows(daemon: &Daemon, table: &str, count: usize, (field, value): (&str, &str)) {
    until(&format!("{count} rows of `show {table}` whose {field} is {value}"), || {
        rows(daemon, table).iter().filter(|row| row[field] == value).count() >= count
    });
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
