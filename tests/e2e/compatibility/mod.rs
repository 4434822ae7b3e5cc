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

use lab::Host;

use crate::support::*;

/// Starts the binary under test, and waits until it answers. The same binary is the daemon's client.
fn start(net: &Net, host: &Host, flags: &str) -> Daemon {
    let mut daemon = net.launch_binary(&recording::binary(), host, "", flags);
    daemon.client = recording::binary();
    daemon.wait_until_ready();
    daemon
}

/// Waits until at least `count` rows of a table have this value in this field.
#[track_caller]
fn wait_for_rows(daemon: &Daemon, table: &str, count: usize, (field, value): (&str, &str)) {
    until(&format!("{count} rows of `show {table}` whose {field} is {value}"), || {
        daemon.rows(table, field, value).len() >= count
    });
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
