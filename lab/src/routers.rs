//! Third-party routers, to test and measure against: BIRD 2 and FRR.
//!
//! Each runs in the foreground in one host, with its files in a folder of its own. It turns the
//! host's IPv6 forwarding on, answers by the time that `start` returns, and is killed when dropped.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::{Host, Lab, Process, has, output, wait_for};

const TIMEOUT: Duration = Duration::from_secs(120);
/// Where Debian, Fedora and a build from source put FRR's daemons.
const FRR_FOLDERS: [&str; 3] = ["/usr/lib/frr", "/usr/libexec/frr", "/usr/local/sbin"];
/// A script that gives FRR private folders, since some of its paths have no option. `ip netns exec`
/// hides these mounts from other processes.
const PRIVATE_PATHS: &str =
    r#"mkdir -p /run/frr && mount --bind "$0" /run/frr && mount --bind "$0" /var/tmp && exec "$@""#;

/// Turns a host's forwarding on, and returns an empty folder for its router.
fn prepare(lab: &Lab, host: &Host, router: &str) -> Result<PathBuf> {
    host.sysctl("ipv6/conf/all/forwarding", "1")?;
    let folder = lab.folder().join(format!("{}.{router}", host.name()));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder)?;
    Ok(folder)
}

/// Starts a daemon, and waits until it listens on `socket`.
fn spawn(command: &mut Command, socket: &Path) -> Result<Process> {
    let mut process = Process::spawn(command, &socket.with_extension("log"))?;
    let listens = wait_for("a router to start", TIMEOUT, || match process.status() {
        Some(_) => Some(false),
        None => UnixStream::connect(socket).is_ok().then_some(true),
    })?;
    ensure!(listens, "{command:?} ended at once: {}", process.log());
    Ok(process)
}

pub struct Bird {
    pub process: Process,
    folder: PathBuf,
}

impl Bird {
    pub fn is_installed() -> bool {
        has("bird") && has("birdc")
    }

    /// Starts BIRD. `config` is a whole `bird.conf`, without the `log` line.
    pub fn start(lab: &Lab, host: &Host, config: &str) -> Result<Self> {
        ensure!(Self::is_installed(), "BIRD is not installed: install the package bird2");
        let folder = prepare(lab, host, "bird")?;
        let file = Self::write(&folder, config)?;
        let socket = folder.join("bird.ctl");
        let process =
            spawn(host.command("bird").arg("-fc").arg(file).arg("-s").arg(&socket), &socket)?;
        Ok(Self { process, folder })
    }

    fn write(folder: &Path, config: &str) -> Result<PathBuf> {
        let file = folder.join("bird.conf");
        fs::write(&file, format!("log stderr all;\n{config}"))?;
        Ok(file)
    }

    /// What `birdc` prints for a command, or nothing if that fails.
    pub fn ask(&self, command: &str) -> String {
        let socket = self.folder.join("bird.ctl");
        output(Command::new("birdc").arg("-s").arg(socket).arg(command)).unwrap_or_default()
    }

    /// Changes to another configuration without a restart.
    pub fn configure(&self, config: &str) -> Result<()> {
        Self::write(&self.folder, config)?;
        let answer = self.ask("configure");
        ensure!(answer.contains("Reconfigur"), "BIRD refused: {answer}{}", self.process.log());
        Ok(())
    }
}

pub struct Frr {
    /// Zebra, and then the daemons that were asked for.
    pub processes: Vec<Process>,
    folder: PathBuf,
}

impl Frr {
    fn programs() -> Option<&'static Path> {
        FRR_FOLDERS.iter().map(Path::new).find(|folder| folder.join("zebra").is_file())
    }

    pub fn is_installed() -> bool {
        Self::programs().is_some()
    }

    /// Starts zebra, and each of `daemons` with its configuration: `("ripngd", "router ripng")`.
    pub fn start(lab: &Lab, host: &Host, daemons: &[(&str, &str)]) -> Result<Self> {
        let programs = Self::programs().context("FRR is not installed: install the package frr")?;
        let mut frr = Self { processes: Vec::new(), folder: prepare(lab, host, "frr")? };
        for (daemon, config) in [("zebra", "")].iter().chain(daemons) {
            let mut command = host.command("sh");
            command.args(["-c", PRIVATE_PATHS]).arg(&frr.folder).arg(programs.join(daemon));
            // FRR's user must be in the group that owns its sockets. Port 0 turns telnet off.
            command.args("-u root -g frrvty -P 0 -f /dev/null --log stdout".split(' '));
            frr.processes.push(spawn(&mut command, &frr.socket(daemon))?);
            // Use the socket: in a file, a line that FRR rejects would pass unnoticed.
            frr.configure(daemon, config)?;
        }
        Ok(frr)
    }

    fn socket(&self, daemon: &str) -> PathBuf {
        self.folder.join(format!("{daemon}.vty"))
    }

    /// What one daemon prints for a command, or nothing if that fails.
    pub fn ask(&self, daemon: &str, command: &str) -> String {
        self.session(daemon, [command]).unwrap_or_default()
    }

    /// Adds lines to a daemon's configuration. `exit` leaves an `interface` or a `router`.
    pub fn configure(&self, daemon: &str, config: &str) -> Result<()> {
        let lines = ["configure terminal"].into_iter().chain(config.lines()).chain(["end"]);
        self.session(daemon, lines).map(drop)
    }

    /// All that the daemons have logged.
    pub fn log(&self) -> String {
        self.processes.iter().map(Process::log).collect()
    }

    /// Speaks the protocol of `vtysh`, which itself starts too slowly for polling. A command ends
    /// with a zero byte, and its answer with three zero bytes and a status.
    fn session<'a>(
        &self,
        daemon: &str,
        lines: impl IntoIterator<Item = &'a str>,
    ) -> Result<String> {
        let stream = UnixStream::connect(self.socket(daemon))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut reader = BufReader::new(&stream);
        let mut answer = Vec::new();
        for line in ["enable"].into_iter().chain(lines).filter(|line| !line.trim().is_empty()) {
            (&stream).write_all(format!("{line}\0").as_bytes())?;
            let mut end = [0; 3];
            reader.read_until(0, &mut answer)?;
            reader.read_exact(&mut end).with_context(|| format!("{daemon} hung up at `{line}`"))?;
            answer.pop();
            if end[2] != 0 {
                bail!("{daemon} refused `{line}`: {}", String::from_utf8_lossy(&answer).trim());
            }
        }
        Ok(String::from_utf8_lossy(&answer).into_owned())
    }
}
