//! Test networks made of namespaces and veth pairs, for the demo, the tests and the benchmark.
//!
//! A [`Lab`] owns [`Host`]s, which are named network namespaces, and removes
//! them when it is dropped. Nothing here touches the machine's own interfaces:
//! every link is created inside the namespaces. It needs root and iproute2.

mod host;
mod machine;
mod member;
mod process;
mod routers;
mod tap;
pub mod traffic;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};

pub use host::Host;
pub use machine::VirtualCard;
pub use member::{Sources, join};
pub use process::{Memory, Process, Signal, has, output};
pub use routers::{Bird, Frr};
pub use tap::Tap;

/// A set of hosts and a scratch folder.
pub struct Lab {
    name: String,
    folder: PathBuf,
    hosts: Vec<Host>,
}

impl Lab {
    /// An empty lab whose names start with `prefix`, and clash with no other lab's.
    pub fn new(prefix: &str) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        ensure!(
            nix::unistd::geteuid().is_root(),
            "network namespaces need root: run this with sudo"
        );
        let name = match COUNT.fetch_add(1, Ordering::Relaxed) {
            0 => format!("{prefix}{}", std::process::id()),
            count => format!("{prefix}{}.{count}", std::process::id()),
        };
        // Not under /tmp, where another user could have put something at this name.
        let folder = Path::new("/run").join(&name);
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Self { name, folder, hosts: Vec::new() })
    }

    pub fn host(&mut self, name: &str) -> Result<Host> {
        let host = Host::create(format!("{}-{name}", self.name))?;
        self.hosts.push(host.clone());
        host.ip("link set lo up")?;
        Ok(host)
    }

    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// A folder for sockets, logs and files, which is removed with the lab.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Writes a file in the lab's folder, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.folder.join(name);
        fs::write(&path, contents)?;
        Ok(path)
    }

    /// Leaves the hosts and the folder in place.
    pub fn keep(self) {
        std::mem::forget(self);
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for host in &self.hosts {
            host.remove();
        }
        let _ = fs::remove_dir_all(&self.folder);
    }
}

/// Joins two hosts with a veth pair and brings it up.
pub fn cable(a: (&Host, &str), b: (&Host, &str)) -> Result<()> {
    cable_with(a, b, "")
}

/// Like [`cable`], with `ip link` options for both ends, such as `mtu 9000`.
pub fn cable_with(
    (a, a_port): (&Host, &str),
    (b, b_port): (&Host, &str),
    options: &str,
) -> Result<()> {
    let peer = b.name();
    a.ip(&format!(
        "link add {a_port} {options} type veth peer name {b_port} {options} netns {peer}"
    ))?;
    a.ip(&format!("link set {a_port} up"))?;
    b.ip(&format!("link set {b_port} up"))?;
    Ok(())
}

/// Gives a host a bridge `hub` that floods all frames, with ports `p0`, `p1` and so on cabled to
/// `ends`.
pub fn hub(host: &Host, ends: &[(&Host, &str)]) -> Result<()> {
    host.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
    host.ip("link add hub up type bridge ageing_time 0 mcast_snooping 0")?;
    ends.iter().enumerate().try_for_each(|(index, end)| {
        cable((host, &format!("p{index}")), *end)?;
        host.ip(&format!("link set p{index} master hub")).map(drop)
    })
}

/// Makes a [`hub`] lose a share of the frames that come from the ends with these indices, and no others.
pub fn lose(bridge: &Host, percent: u8, ends: &[usize]) -> Result<()> {
    let chance =
        if percent < 100 { format!("numgen random mod 100 < {percent}") } else { String::new() };
    let rule = |end| format!("add rule bridge lab loss iifname p{end} {chance} drop ; ");
    let rules: String = ends.iter().filter(|_| percent > 0).map(rule).collect();
    let chain = "add table bridge lab ; add chain bridge lab loss { type filter hook forward priority 0 ; }";
    bridge.run(&format!("nft {chain} ; flush chain bridge lab loss ; {rules}")).map(drop)
}

/// Calls `probe` until it returns a value, for at most `limit`.
pub fn wait_for<T>(what: &str, limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Result<T> {
    let deadline = Instant::now() + limit;
    loop {
        if let Some(value) = probe() {
            return Ok(value);
        }
        if Instant::now() >= deadline {
            bail!("waited {limit:?} in vain for {what}");
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Calls `condition` until it holds, for at most `limit`.
pub fn wait_until(what: &str, limit: Duration, mut condition: impl FnMut() -> bool) -> Result<()> {
    wait_for(what, limit, || condition().then_some(()))
}

/// Says on the terminal that the calling test is skipped.
pub fn skip(why: &str) {
    // Not `eprintln!`, which the test harness would hide.
    let _ = writeln!(std::io::stderr(), "SKIPPED: {why}");
}

/// A file of real-world data, in the folder that `RBRIDGE_TEST_DATA` names. If that variable is not
/// set, the calling test is skipped.
pub fn test_data(file: impl AsRef<Path>) -> Option<PathBuf> {
    let Some(folder) = env::var_os("RBRIDGE_TEST_DATA").filter(|folder| !folder.is_empty()) else {
        skip(&format!("no {}, as RBRIDGE_TEST_DATA is not set", file.as_ref().display()));
        return None;
    };
    Some(PathBuf::from(folder).join(file))
}
