//! Reloading, restarting, watching and logging.

mod log;
mod reload;
mod restart;
mod watch;

use std::process::Command;

use lab::{Host, Process};

use crate::support::{BINARY, Daemon, Net, until};

impl Net {
    /// Starts a trace, a capture or a monitor, and waits until the daemon is watching.
    fn watch(&self, daemon: &Daemon, arguments: &str) -> Process {
        let mut command = Command::new(BINARY);
        let process = self
            .spawn(command.args(arguments.split_whitespace()).arg("--socket").arg(&daemon.socket));
        until("watching to begin", || process.log().contains("rbridge: "));
        process
    }
}

/// The ID and the name of the XDP program on a port.
fn program(host: &Host, port: &str) -> Option<(u64, String)> {
    let link: serde_json::Value =
        serde_json::from_str(&host.ip(&format!("-d -json link show {port}")).unwrap()).unwrap();
    let program = &link[0]["xdp"]["prog"];
    Some((program["id"].as_u64()?, program["name"].as_str()?.to_owned()))
}

/// The lines of JSON among what a process has printed.
fn events(process: &Process) -> Vec<serde_json::Value> {
    process.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}
