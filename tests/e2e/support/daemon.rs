//! A running daemon, seen through its command line.

use std::path::PathBuf;
use std::process::Command;

use lab::{Host, Process, Signal};
use serde_json::Value;
use wire::Mac;

use super::{BINARY, TIMEOUT, until};

pub struct Daemon {
    pub host: Host,
    pub socket: PathBuf,
    pub process: Process,
    /// The build of `rbridge` that asks the daemon. It is today's, unless a test changes it.
    pub client: String,
}

impl Daemon {
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.client);
        command.args(arguments.split_whitespace()).arg("--socket").arg(&self.socket);
        command
    }

    /// Runs `rbridge` with these arguments against the daemon.
    pub fn ask(&self, arguments: &str) -> anyhow::Result<String> {
        lab::output(&mut self.command(arguments))
    }

    /// Runs a command that must fail, and returns its error message.
    #[track_caller]
    pub fn error(&self, arguments: &str) -> String {
        self.ask(arguments).unwrap_err().to_string()
    }

    pub fn logged(&self, text: &str) -> bool {
        self.process.log().contains(text)
    }

    /// Rewrites the daemon's configuration file.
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

    /// Waits until a restarted daemon forwards with its own tables.
    #[track_caller]
    pub fn wait_for_new_tables(&self) {
        until("the new tables", || self.status("restarting") == false);
    }

    /// Waits until XDP sends on these ports. Then a reload brings the keeper up to date.
    pub fn wait_for_xdp(&self, ports: &[&str]) {
        until("XDP to send", || ports.iter().all(|port| self.port(port)["tx_path"] == "xdp"));
        self.ask("reload").unwrap();
    }

    pub fn show(&self, table: &str) -> Vec<Value> {
        serde_json::from_str(&self.ask(&format!("show {table} --json")).unwrap()).unwrap()
    }

    /// The rows in which `field` has `value`.
    pub fn rows(&self, table: &str, field: &str, value: impl Into<Value>) -> Vec<Value> {
        let value = value.into();
        self.show(table).into_iter().filter(|row| row[field] == value).collect()
    }

    /// The first row in which `field` has `value`, or null.
    pub fn row(&self, table: &str, field: &str, value: impl Into<Value>) -> Value {
        self.rows(table, field, value).into_iter().next().unwrap_or_default()
    }

    pub fn status(&self, field: &str) -> Value {
        self.show("status")[0][field].take()
    }

    pub fn port_mac(&self, name: &str) -> Mac {
        self.port(name)["mac"].as_str().unwrap().parse().unwrap()
    }

    /// A port's row of `show counters`.
    pub fn port_counter(&self, port: &str, counter: &str) -> Value {
        self.rows("counters", "counter", counter).into_iter().find(|it| it["port"] == port).unwrap()
    }

    pub fn loadng_count(&self, counter: &str) -> u64 {
        self.row("loadng counters", "counter", counter)["count"].as_u64().unwrap_or(0)
    }

    pub fn port(&self, name: &str) -> Value {
        self.row("ports", "port", name)
    }

    /// The egress port towards a node.
    pub fn port_to(&self, node: u32) -> Value {
        self.row("nodes", "node_id", node)["port"].take()
    }

    /// The node that a terminal is attached to, according to this daemon.
    pub fn node_of(&self, mac: Mac) -> Option<u64> {
        self.row("terminals", "mac", mac.to_string())["node_id"].as_u64()
    }

    pub fn mac_bound_to(&self, address: impl ToString) -> Option<String> {
        self.row("bindings", "address", address.to_string())["mac"].as_str().map(String::from)
    }

    /// One engine's count, over all ports.
    pub fn count(&self, counter: &str, engine: &str) -> u64 {
        let rows = self.rows("counters", "counter", counter);
        assert!(!rows.is_empty(), "there is no counter {counter}");
        rows.iter().map(|row| row[engine].as_u64().unwrap()).sum()
    }

    pub fn total(&self, counter: &str) -> u64 {
        ["xdp", "af_xdp", "control"].iter().map(|engine| self.count(counter, engine)).sum()
    }

    /// The output of `rbridge doctor`, run on the daemon's host.
    pub fn doctor(&self, flags: &str) -> String {
        self.host
            .run(&format!("{BINARY} doctor {flags} --socket {}", self.socket.display()))
            .unwrap()
    }

    /// The port and the check of each warning that `rbridge doctor` has about a port.
    pub fn warnings(&self) -> Vec<String> {
        let findings: Vec<Value> = serde_json::from_str(&self.doctor("--json")).unwrap();
        let name = |it: &Value| Some(format!("{} {}", it["port"].as_str()?, it["check"].as_str()?));
        findings.iter().filter(|it| it["status"] == "warning").filter_map(name).collect()
    }

    /// Sends a signal, and returns whether the daemon then exited successfully.
    pub fn stop(&mut self, signal: Signal) -> bool {
        self.process.signal(signal).unwrap();
        self.process.wait(TIMEOUT).unwrap().success()
    }

    /// Waits for the daemon to exit with status 1, and returns its log.
    pub fn failure(mut self) -> String {
        assert_eq!(self.process.wait(TIMEOUT).unwrap().code(), Some(1), "{}", self.process.log());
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
