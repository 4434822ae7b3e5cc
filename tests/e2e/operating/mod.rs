//! Reloading, restarting, watching and logging.

mod log;
mod reload;
mod restart;
mod watch;

use lab::{Host, Process};

use crate::support::*;

impl Net {
    /// Starts a trace, a capture or a monitor, and waits until the daemon is watching.
    fn watch(&self, daemon: &Daemon, arguments: &str) -> Process {
        let process = self.spawn(&mut daemon.command(arguments));
        until("watching to begin", || process.log().contains("rbridge: "));
        process
    }
}

/// The ID and the name of the XDP program on a port.
fn program(host: &Host, port: &str) -> Option<(u64, String)> {
    let program = &link_details(host, port)["xdp"]["prog"];
    Some((program["id"].as_u64()?, program["name"].as_str()?.to_owned()))
}

/// The lines of JSON among what a process has printed.
fn events(process: &Process) -> Vec<serde_json::Value> {
    process.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}
