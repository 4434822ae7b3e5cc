//! A network namespace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, setns};

use crate::output;

/// A handle on a named network namespace.
#[derive(Clone, Debug)]
pub struct Host {
    name: String,
}

impl Host {
    pub(crate) fn create(name: String) -> Result<Self> {
        output(Command::new("ip").args(["netns", "add", &name]))
            .context("cannot create a network namespace; is iproute2 installed?")?;
        Ok(Self { name })
    }

    pub(crate) fn remove(&self) {
        let _ = output(Command::new("ip").args(["netns", "delete", &self.name]));
    }

    /// The name that `ip netns` lists.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `ip` in the host, with arguments split at spaces.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        output(Command::new("ip").args(["-n", &self.name]).args(arguments.split_whitespace()))
    }

    /// A command that will run in the host.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command line, split at spaces, and returns what it prints.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        output(self.command(words.next().context("empty command")?).args(words))
    }

    /// Calls `work` on a thread inside the host. Sockets that it makes stay in the host.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let namespace = File::open(format!("/run/netns/{}", self.name))?;
        let result = thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(namespace, CloneFlags::CLONE_NEWNET)?;
                work()
            });
            inside.join()
        });
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn ifindex(&self, interface: &str) -> Result<u32> {
        self.enter(|| Ok(if_nametoindex(interface)?))
            .with_context(|| format!("{} has no {interface}", self.name))
    }

    /// Sets a kernel parameter under `/proc/sys/net`, such as `ipv6/conf/all/forwarding`.
    pub fn sysctl(&self, path: &str, value: &str) -> Result<()> {
        self.enter(|| Ok(fs::write(format!("/proc/sys/net/{path}"), value)?))
            .with_context(|| format!("cannot set {path} in {}", self.name))
    }
}
