//! The network around one contender: a tester, and a row of nodes from its `out` to its `back`.

use std::any::Any;
use std::fs;
use std::net::Ipv6Addr;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};
use dataplane::ethtool;
use lab::{Host, Lab, Tap};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use wire::Mac;

use crate::frames::Head;
use crate::tester::Tester;

/// The tester's port into the first node. Between nodes, `EAST` is cabled to `WEST`.
pub const OUT: &str = "out";
pub const EAST: &str = "east";
pub const WEST: &str = "west";

/// The source of the test frames. The tester owns all of fd00::/8, and the `GATEWAYS`.
pub const SOURCE: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);
pub const GATEWAYS: [&str; 4] = ["fe80::a", "fe80::b", "fe80::c", "fe80::d"];
/// Where a single flow goes.
pub const DESTINATION: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2);

/// The CPU of the tester, and the one of everything under test.
#[derive(Clone, Copy, Debug)]
pub struct Cpus {
    pub tester: usize,
    pub subject: usize,
}

impl Cpus {
    /// The first two CPUs that this process may use.
    pub fn find() -> Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(std::process::id().try_into()?))?;
        let mut cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true));
        let (tester, subject) =
            cpus.next().zip(cpus.next()).context("the benchmark needs two CPUs")?;
        Ok(Self { tester, subject })
    }
}

/// Pins a thread, or with 0 the calling one.
pub fn pin(thread: i32, cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(thread), &set)?)
}

/// Turns GRO on, so that a veth takes frames from XDP, as a card does.
pub fn enable_gro(host: &Host, port: &str) -> Result<()> {
    host.enter(|| Ok(ethtool::set_feature(port, "rx-gro", true).map(drop)?))
}

/// Gives a port a receiving thread of its own (threaded NAPI).
pub fn enable_threaded_napi(host: &Host, port: &str) -> Result<()> {
    let line = format!("echo 1 > /sys/class/net/{port}/threaded");
    lab::output(host.command("sh").arg("-c").arg(line)).map(drop)
}

/// The addresses of the tester's two ports, and of the nodes' ports that they are cabled to.
#[derive(Clone, Copy)]
pub struct Macs {
    pub out: Mac,
    pub first: Mac,
    pub last: Mac,
    pub back: Mac,
}

pub struct Rig {
    /// Daemons, programs and threads, which must be dropped before the namespaces.
    pub parts: Vec<Box<dyn Any + Send>>,
    pub lab: Lab,
    pub tester: Host,
    pub nodes: Vec<Host>,
    /// The two ports with a receiving thread of their own. A thread is found by its port's name.
    pub entry: String,
    pub back: String,
    pub macs: Macs,
}

impl Rig {
    /// The last node's `EAST` leads back to the tester.
    pub fn new(nodes: usize, core_mtu: u16) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let unique = format!("{:x}.{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let (entry, back) = (format!("i{unique}"), format!("b{unique}"));
        let mut lab = Lab::new("rbbench")?;
        let mut host = |name: &str| -> Result<Host> {
            let host = lab.host(name)?;
            host.sysctl("ipv6/conf/default/accept_dad", "0")?;
            host.sysctl("ipv6/conf/default/router_solicitations", "0")?;
            Ok(host)
        };
        let tester = host("tester")?;
        let nodes = (1..=nodes)
            .map(|number| host(&format!("node{number}")))
            .collect::<Result<Vec<Host>>>()?;
        let (first, last) = (&nodes[0], &nodes[nodes.len() - 1]);
        lab::cable((&tester, OUT), (first, &entry))?;
        lab::cable((last, EAST), (&tester, &back))?;
        for pair in nodes.windows(2) {
            lab::cable_with((&pair[0], EAST), (&pair[1], WEST), &format!("mtu {core_mtu}"))?;
        }
        tester.ip("-6 route add local fd00::/8 dev lo")?;
        GATEWAYS.iter().try_for_each(|gateway| {
            tester.ip(&format!("address add {gateway}/64 dev {back}")).map(drop)
        })?;
        enable_gro(first, &entry)?;

        let macs = Macs {
            out: mac(&tester, OUT)?,
            first: mac(first, &entry)?,
            last: mac(last, EAST)?,
            back: mac(&tester, &back)?,
        };
        Ok(Self { parts: Vec::new(), lab, tester, nodes, entry, back, macs })
    }

    /// A node's port on the side from which the test frames come.
    pub fn west_port(&self, node: usize) -> &str {
        if node == 0 { &self.entry } else { WEST }
    }

    /// The address of the station that a node's `EAST` leads to.
    pub fn mac_east_of(&self, node: usize) -> Result<Mac> {
        self.nodes.get(node + 1).map_or(Ok(self.macs.back), |next| mac(next, WEST))
    }

    /// The address of the station that a node's west port leads to.
    pub fn mac_west_of(&self, node: usize) -> Result<Mac> {
        node.checked_sub(1).map_or(Ok(self.macs.out), |previous| mac(&self.nodes[previous], EAST))
    }

    /// A frame for a router, and what the row makes of it if every node is a router.
    pub fn routed(&self) -> [Head; 2] {
        [
            Head::ipv6(self.macs.first, self.macs.out, SOURCE, 64),
            Head::ipv6(self.macs.back, self.macs.last, SOURCE, 64 - self.nodes.len() as u8),
        ]
    }

    /// A frame from one of the tester's ports to the other, which must arrive unchanged.
    pub fn bridged(&self) -> [Head; 2] {
        let head = Head::ipv6(self.macs.back, self.macs.out, SOURCE, 64);
        [head.clone(), head]
    }

    /// Closes the loop, once the nodes are set up. Later nodes run in the first one's softirq, on its CPU.
    pub fn close(self, heads: [Head; 2], destinations: &[Ipv6Addr]) -> Result<Loop> {
        let tester = Tester::new(&self, heads, destinations)?;
        let cpus = Cpus::find()?;
        for (host, port, cpu) in
            [(&self.tester, &self.back, cpus.tester), (&self.nodes[0], &self.entry, cpus.subject)]
        {
            enable_threaded_napi(host, port)?;
            // The kernel names the thread after the port.
            pin_named(&format!("napi/{port}-"), cpu)
                .context("the benchmark needs the machine's own PID namespace")?;
        }
        tester.wait_for_path(destinations, &Tap::open(&self.tester, &self.back)?)?;
        Ok(Loop { tester, rig: self })
    }
}

/// A rig that is ready to be measured.
pub struct Loop {
    pub tester: Tester,
    pub rig: Rig,
}

fn mac(host: &Host, port: &str) -> Result<Mac> {
    Tap::open(host, port).map(|tap| Mac(tap.mac()))
}

/// Pins the threads whose name starts with `name`.
fn pin_named(name: &str, cpu: usize) -> Result<()> {
    let mut found = false;
    for entry in fs::read_dir("/proc")?.flatten() {
        if let Ok(thread) = entry.file_name().to_string_lossy().parse()
            && fs::read_to_string(entry.path().join("comm"))
                .is_ok_and(|comm| comm.starts_with(name))
        {
            pin(thread, cpu)?;
            found = true;
        }
    }
    ensure!(found, "there is no thread {name:?}");
    Ok(())
}
