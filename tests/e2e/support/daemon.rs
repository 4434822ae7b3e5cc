//! A running daemon, seen through its command line.

use std::path::PathBuf;
use std::process::Command;

use lab::{Host, Process, Signal};
use serde_json::Value;
use wire::Mac;

use super::{BINARY, PATIENCE, until};

pub struct Daemon {
    pub host: Host,
    pub socket: PathBuf,
    pub process: Process,
}

impl Daemon {
    pub(super) fn new(host: &Host, socket: PathBuf, process: Process) -> Self {
        Self { host: host.clone(), socket, process }
    }

    /// Runs `rbridge` with these arguments against the daemon.
    pub fn ask(&self, arguments: &str) -> anyhow::Result<String> {
        lab::output(
            Command::new(BINARY)
                .args(arguments.split_whitespace())
                .arg("--socket")
                .arg(&self.socket),
        )
    }

    /// Rewrites its configuration file.
    pub fn rewrite(&self, text: impl AsRef<[u8]>) {
        std::fs::write(self.socket.with_extension("toml"), text).unwrap();
    }

    #[track_caller]
    pub fn reload(&self, text: &str) {
        self.rewrite(text);
        self.ask("reload").unwrap();
    }

    pub fn wait_until_ready(&self) {
        until("the daemon to start", || {
            let log = self.process.log();
            assert!(
                !log.lines().any(|line| line.starts_with("rbridge: ")),
                "the daemon has failed"
            );
            log.contains("is running")
        });
    }

    pub fn wait_for_port(&self, name: &str) {
        until("a port to come up", || {
            let port = self.port(name);
            port["state"] == "up" && port["duty"] != "listening"
        });
    }

    pub fn show(&self, table: &str) -> Vec<Value> {
        serde_json::from_str(&self.ask(&format!("show {table} --json")).unwrap()).unwrap()
    }

    /// The first row in which `field` has `value`, or null.
    pub fn row(&self, table: &str, field: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        self.show(table).into_iter().find(|row| row[field] == value).unwrap_or_default()
    }

    pub fn port(&self, name: &str) -> Value {
        self.row("ports", "port", name)
    }

    /// The port by which it reaches a node.
    pub fn way_to(&self, node: u32) -> Value {
        self.row("nodes", "node_id", node)["port"].take()
    }

    /// The node at which this one believes a terminal to be.
    pub fn home_of(&self, mac: Mac) -> Option<u64> {
        self.row("terminals", "mac", mac.to_string())["node_id"].as_u64()
    }

    pub fn holder_of(&self, address: impl ToString) -> Option<String> {
        self.row("bindings", "address", address.to_string())["mac"].as_str().map(String::from)
    }

    /// One engine's count, over all ports.
    pub fn count(&self, counter: &str, engine: &str) -> u64 {
        let rows: Vec<Value> =
            self.show("counters").into_iter().filter(|row| row["counter"] == counter).collect();
        assert!(!rows.is_empty(), "there is no counter {counter}");
        rows.iter().map(|row| row[engine].as_u64().unwrap()).sum()
    }

    pub fn total(&self, counter: &str) -> u64 {
        ["xdp", "af_xdp", "control"].iter().map(|engine| self.count(counter, engine)).sum()
    }

    /// The port and the check of each warning that `rbridge doctor` has about a port.
    pub fn warnings(&self) -> Vec<String> {
        let command = format!("{BINARY} doctor --json --socket {}", self.socket.display());
        let findings: Vec<Value> = serde_json::from_str(&self.host.run(&command).unwrap()).unwrap();
        let name = |it: &Value| Some(format!("{} {}", it["port"].as_str()?, it["check"].as_str()?));
        findings.iter().filter(|it| it["status"] == "warning").filter_map(name).collect()
    }

    /// Returns whether it ended successfully.
    pub fn stop(&mut self, signal: Signal) -> bool {
        self.process.signal(signal).unwrap();
        self.process.wait(PATIENCE).unwrap().success()
    }

    /// Waits for it to fail, and returns what it said.
    pub fn failure(mut self) -> String {
        assert_eq!(self.process.wait(PATIENCE).unwrap().code(), Some(1), "{}", self.process.log());
        self.process.log()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let tables = ["ports", "neighbors", "counters"]
                .map(|table| self.ask(&format!("show {table}")).unwrap_or_default());
            eprintln!("--- {}\n{}{}", self.host.name(), self.process.log(), tables.concat());
        }
    }
}
