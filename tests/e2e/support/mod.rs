//! Building a network of daemons and terminals.

mod daemon;
pub mod frames;
mod host;
pub mod manual;
pub mod scripted;
mod site;
mod station;
mod streams;

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

pub use daemon::Daemon;
pub use host::*;
use lab::{Host, Lab, Process};
use pcap_file::pcap::{PcapPacket, PcapWriter};
pub use site::{assign_addresses, ip, port_table, routed_port, snmp, static_route};
pub use station::Station;
pub use streams::{ANY, is_mld};

pub const BINARY: &str = env!("CARGO_BIN_EXE_rbridge");
/// Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(20);

#[track_caller]
pub fn until(what: &str, condition: impl FnMut() -> bool) {
    lab::wait_until(what, TIMEOUT, condition).unwrap();
}

/// Like [`until`], with a time limit of its own and a pause between tries.
#[track_caller]
pub fn until_with(
    limit: Duration,
    pause: Duration,
    what: &str,
    mut condition: impl FnMut() -> bool,
) {
    let probe = || {
        let met = condition();
        std::thread::sleep(if met { Duration::ZERO } else { pause });
        met
    };
    lab::wait_until(what, limit, probe).unwrap();
}

/// Today's binary, with arguments that are split at spaces.
pub fn rbridge(arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments.split_whitespace());
    command
}

pub fn shell(host: &Host, script: &str) -> anyhow::Result<String> {
    lab::output(host.command("bash").args(["-e", "-o", "pipefail", "-c", script]))
}

/// Whether the kernel says which ports take XDP redirects. If not, the calling test is skipped.
pub fn kernel_reports_xdp_features() -> bool {
    let mut netlink = runtime::netlink::Netlink::open().unwrap();
    let reports = netlink.interface("lo").unwrap().unwrap().xdp_features.is_some();
    if !reports {
        lab::skip("a test that needs Linux 6.3");
    }
    reports
}

/// A restart grace time that is longer than any test, so that a slow machine causes no failure.
pub const LONG_GRACE: &str = "restart.grace = 60\n";

pub struct Net {
    pub lab: Lab,
    /// The engine of the daemons that are started next.
    pub engine: &'static str,
    /// The text of every daemon's configuration file.
    pub config: String,
}

impl Net {
    pub fn new(engine: &'static str) -> Self {
        Self::with_config(engine, "")
    }

    pub fn with_config(engine: &'static str, config: &str) -> Self {
        Self { lab: Lab::new("rbt").unwrap(), engine, config: config.into() }
    }

    /// A stock Linux host.
    pub fn host(&mut self, name: &str) -> Host {
        self.lab.host(name).unwrap()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.lab.folder().join(name)
    }

    /// Writes a file in the lab's folder, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        self.lab.write(name, contents).unwrap()
    }

    /// A host whose kernel sends nothing by itself.
    pub fn quiet_host(&mut self, name: &str) -> Host {
        let host = self.host(name);
        host.sysctl("ipv6/conf/default/disable_ipv6", "1").unwrap();
        host
    }

    /// A stock Linux host with 10.0.0.`number` and fd00::`number`.
    pub fn terminal(&mut self, number: u8, on: (&Host, &str)) -> Station {
        Station::new(self.host(&format!("t{number}")), number, on).with_addresses()
    }

    /// A host with no address, for raw frames.
    pub fn station(&mut self, number: u8, on: (&Host, &str)) -> Station {
        Station::new(self.quiet_host(&format!("t{number}")), number, on)
    }

    /// Joins ports through a hub, which can watch the link or break it without loss of carrier.
    pub fn hub(&mut self, name: &str, ends: &[(&Host, &str)]) -> Hub {
        let host = self.host(name);
        lab::hub(&host, ends).unwrap();
        Hub(host)
    }

    /// Starts `rbridge run` and waits until it answers.
    pub fn daemon(&self, host: &Host, flags: &str) -> Daemon {
        let daemon = self.launch(host, "", flags);
        daemon.wait_until_ready();
        daemon
    }

    /// Starts a daemon that must fail, and returns its log.
    pub fn failed_start(&self, host: &Host, flags: &str) -> String {
        self.launch(host, "", flags).failure()
    }

    /// Starts `rbridge run` under the command `wrapper`, which may be empty, and does not wait.
    pub fn launch(&self, host: &Host, wrapper: &str, flags: &str) -> Daemon {
        self.launch_binary(BINARY, host, wrapper, flags)
    }

    /// Like [`Self::launch`], with another build of `rbridge`.
    pub fn launch_binary(&self, binary: &str, host: &Host, wrapper: &str, flags: &str) -> Daemon {
        let file = |extension: &str| self.file(&format!("{}.{extension}", host.name()));
        std::fs::write(file("toml"), &self.config).unwrap();
        let mut command = host.command("env");
        command.args(wrapper.split_whitespace()).args([binary, "run", "--engine", self.engine]);
        command.args(flags.split_whitespace());
        command.arg("--config").arg(file("toml")).arg("--socket").arg(file("sock"));
        let process = self.spawn(&mut command);
        Daemon { host: host.clone(), socket: file("sock"), process, client: BINARY.into() }
    }

    /// These frames as a capture file, for tshark's standard input.
    pub fn pcap<'a>(&self, frames: impl IntoIterator<Item = &'a Vec<u8>>) -> File {
        let path = self.file("frames.pcap");
        let mut capture = PcapWriter::new(File::create(&path).unwrap()).unwrap();
        for frame in frames {
            let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, frame);
            capture.write_packet(&packet).unwrap();
        }
        File::open(path).unwrap()
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        Process::spawn(command, &self.file(&format!("{}.log", fastrand::u64(..)))).unwrap()
    }

    /// Starts dnsmasq, with 10.0.0.2 as its only address to lease.
    pub fn dhcp_server(&self, host: &Host) -> Process {
        let flags = "--no-daemon --conf-file=/dev/null --port=0 --leasefile-ro --no-ping \
            --dhcp-range=10.0.0.2,10.0.0.2,1h";
        let dnsmasq = self.spawn(host.command("dnsmasq").args(flags.split_whitespace()));
        until("dnsmasq", || dnsmasq.log().contains("IP range"));
        dnsmasq
    }

    /// Nodes 1, 2 and so on in a row, joined by links of these MTUs. Each has the
    /// core ports `west` and `east`, and the access ports `lan` and `lan2`, which need not exist.
    /// The daemons raise an MTU of 1500 to 1530.
    pub fn line<const N: usize>(&mut self, mtus: &[u32]) -> [Daemon; N] {
        let hosts: [Host; N] = self.cable_line(mtus);
        self.start_line(hosts.each_ref())
    }

    /// Starts nodes 1, 2 and so on with the flags of a line, and waits for the mesh to form.
    pub fn start_line<const N: usize>(&self, hosts: [&Host; N]) -> [Daemon; N] {
        let daemons =
            std::array::from_fn(|at| self.launch(hosts[at], "", &Self::line_flags(at + 1)));
        converge(&daemons.each_ref());
        daemons
    }

    /// A line, with terminal 1 on the first node's `lan` and terminal 2 on the last node's.
    pub fn line_with_terminals<const N: usize>(&mut self, mtus: &[u32]) -> LineAndHosts<N> {
        let nodes = self.line(mtus);
        let (a, b) = (self.terminal_at(1, &nodes[0]), self.terminal_at(2, &nodes[N - 1]));
        (nodes, a, b)
    }

    /// Like [`Self::line_with_terminals`], but the two hosts have no addresses.
    pub fn line_with_stations<const N: usize>(&mut self, mtus: &[u32]) -> LineAndHosts<N> {
        let nodes = self.line(mtus);
        let (a, b) = (self.station_at(1, &nodes[0]), self.station_at(2, &nodes[N - 1]));
        (nodes, a, b)
    }

    /// Like [`Self::line`], but `port.mtu` keeps each link at its MTU.
    pub fn line_with_fixed_mtus<const N: usize>(&mut self, mtus: &[u32]) -> [Daemon; N] {
        let hosts: [Host; N] = self.cable_line(mtus);
        let daemons = std::array::from_fn(|index| {
            let ends = [index.wrapping_sub(1), index].map(|link| *mtus.get(link).unwrap_or(&1500));
            self.launch_with_fixed_mtus(&hosts[index], index + 1, ends)
        });
        converge(&daemons.each_ref());
        daemons
    }

    /// Starts a node of a line, with these MTUs configured for `west` and `east`.
    pub fn launch_with_fixed_mtus(&mut self, host: &Host, id: usize, mtus: [u32; 2]) -> Daemon {
        let common = self.config.clone();
        for (name, mtu) in ["west", "east"].into_iter().zip(mtus) {
            self.config += &format!("\n{}", port_table(name, "core", &format!("mtu = {mtu}")));
        }
        let daemon = self.launch(host, "", &format!("--node-id {id} --access lan --access lan2"));
        self.config = common;
        daemon
    }

    /// The hosts of a line, with no daemons yet.
    pub fn cable_line<const N: usize>(&mut self, mtus: &[u32]) -> [Host; N] {
        let hosts: [Host; N] =
            std::array::from_fn(|index| self.quiet_host(&format!("n{}", index + 1)));
        for (pair, mtu) in hosts.windows(2).zip(mtus) {
            lab::cable_with((&pair[0], "east"), (&pair[1], "west"), &format!("mtu {mtu}")).unwrap();
        }
        hosts
    }

    pub fn line_flags(id: usize) -> String {
        format!("--node-id {id} --core west --core east --access lan --access lan2")
    }

    /// The thesis's triangle of nodes 1, 5 and 9, each with an access port `lan`. A core port is
    /// named after the node that it leads to. The link from 1 to 9 goes through the hub.
    pub fn triangle(&mut self) -> ([Daemon; 3], Hub) {
        let hosts @ [one, five, nine] = &[1, 5, 9].map(|id| self.quiet_host(&format!("n{id}")));
        lab::cable((one, "to5"), (five, "to1")).unwrap();
        lab::cable((five, "to9"), (nine, "to5")).unwrap();
        let hub = self.hub("hub", &[(one, "to9"), (nine, "to1")]);
        let daemons =
            [(0, 1, [5, 9]), (1, 5, [1, 9]), (2, 9, [1, 5])].map(|(index, id, [a, b])| {
                let flags = format!("--node-id {id} --core to{a} --core to{b} --access lan");
                self.launch(&hosts[index], "", &flags)
            });
        converge(&daemons.each_ref());
        until("the triangle to close", || {
            daemons.iter().all(|it| it.show("nodes").iter().all(|row| row["hops"] == 1))
        });
        (daemons, hub)
    }

    /// Cables a terminal to the node's `lan`, and waits until that port is up.
    pub fn terminal_at(&mut self, number: u8, node: &Daemon) -> Station {
        self.terminal_on(number, node, "lan")
    }

    pub fn terminal_on(&mut self, number: u8, node: &Daemon, port: &str) -> Station {
        let station = self.terminal(number, (&node.host, port));
        node.wait_for_port(port);
        station
    }

    pub fn station_at(&mut self, number: u8, node: &Daemon) -> Station {
        self.station_on(number, node, "lan")
    }

    pub fn station_on(&mut self, number: u8, node: &Daemon, port: &str) -> Station {
        let station = self.station(number, (&node.host, port));
        node.wait_for_port(port);
        station
    }
}

/// The nodes of a line, and the hosts at its two ends.
pub type LineAndHosts<const N: usize> = ([Daemon; N], Station, Station);

/// Waits until each node can reach all the others.
pub fn converge(daemons: &[&Daemon]) {
    for daemon in daemons {
        daemon.wait_until_ready();
        until("the mesh to form", || daemon.show("nodes").len() == daemons.len() - 1);
    }
}

pub struct Hub(pub Host);

impl Hub {
    /// Captures the frames that the `index`th end sends.
    pub fn tap(&self, index: usize) -> lab::Tap {
        lab::Tap::open(&self.0, &format!("p{index}")).unwrap()
    }

    pub fn cut(&self) {
        self.plug(0, false);
    }

    /// Connects or disconnects the `index`th end, with no change of carrier.
    pub fn plug(&self, index: usize, joined: bool) {
        let master = if joined { "master hub" } else { "nomaster" };
        self.0.ip(&format!("link set p{index} {master}")).unwrap();
    }

    /// Turns the hub into a learning switch.
    pub fn learn(&self) {
        self.0.ip("link set hub type bridge ageing_time 30000").unwrap();
    }

    /// Drops this share of the frames from these ends, and no other frames.
    pub fn lose(&self, percent: u8, from: &[usize]) {
        lab::lose(&self.0, percent, from).unwrap();
    }
}

/// The `tx_way` of a port whose frames do not go through the kernel's queue.
pub fn direct_tx_way(engine: &str) -> &str {
    if engine == "xdp" { "redirect" } else { "af-xdp" }
}
