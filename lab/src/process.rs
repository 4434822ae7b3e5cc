//! Programs that a lab runs.

use std::collections::BTreeSet;
use std::env;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::wait_for;

/// Runs a command to its end and returns its output. On failure, the error has stdout and stderr.
pub fn output(command: &mut Command) -> Result<String> {
    // Use a new process group, so that Ctrl-C cannot interrupt a step of clean-up.
    let output =
        command.process_group(0).output().with_context(|| format!("cannot run {command:?}"))?;
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {}", (printed + &stderr).trim());
    Ok(printed)
}

/// Whether a program is installed.
pub fn has(program: &str) -> bool {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .any(|folder| folder.join(program).is_file())
}

/// A process's use of memory, in bytes.
pub struct Memory {
    pub peak_resident: u64,
    /// The resident part of the heap and the stacks.
    pub anonymous: u64,
    /// The resident part of mapped files, such as libraries.
    pub files: u64,
    /// The BPF maps and programs, without the mapped pages, which count in `files`.
    pub bpf: u64,
    /// The BPF maps and programs, including the mapped pages.
    pub all_bpf: u64,
}

/// A program in the background. It is killed when this is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command` with its output going to the file `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::create(log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        let child = command.spawn().with_context(|| format!("cannot run {command:?}"))?;
        Ok(Self { child, log: log.to_owned() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Everything that the process has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn memory(&self) -> Result<Memory> {
        let field = |text: &str, name: &str| -> Option<u64> {
            text.lines()
                .find_map(|it| it.strip_prefix(name))?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        };
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let bytes =
            |name| Ok::<_, anyhow::Error>(field(&status, name).context("it has ended")? << 10);
        let files = fs::read_dir(format!("/proc/{}/fdinfo", self.id()))?;
        let infos = files.filter_map(|file| fs::read_to_string(file.ok()?.path()).ok());
        // Several descriptors may refer to one map.
        let objects: BTreeSet<_> = infos
            .filter_map(|it| {
                Some((field(&it, "map_id:"), field(&it, "prog_id:"), field(&it, "memlock:")?))
            })
            .collect();
        let mappings = fs::read_to_string(format!("/proc/{}/smaps", self.id()))?;
        let mapped: u64 =
            mappings.split("anon_inode:bpf-map").skip(1).filter_map(|it| field(it, "Rss:")).sum();
        let all_bpf: u64 = objects.iter().map(|it| it.2).sum();
        Ok(Memory {
            peak_resident: bytes("VmHWM:")?,
            anonymous: bytes("RssAnon:")?,
            files: bytes("RssFile:")?,
            bpf: all_bpf.saturating_sub(mapped << 10),
            all_bpf,
        })
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(nix::sys::signal::kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }

    /// The exit status, if the process has ended.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    pub fn wait(&mut self, limit: Duration) -> Result<ExitStatus> {
        wait_for("a process to end", limit, || self.status())
    }

    /// Leaves the process running.
    pub fn keep(self) {
        std::mem::forget(self);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
