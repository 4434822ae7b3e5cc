//! One port: its link, offloads and MTU, and what else uses it.

use dataplane::{Busy, ethtool};
use fib::{Interface, Role};
use runtime::netlink::RadioSettings;

use super::driver::Queues;
use super::host::sysctl;
use super::report::Report;
use super::running::Running;
use crate::daemon::RelatedDevices;
use crate::daemon::mtu::{Host, WantedMtu};
use crate::daemon::radio::RadioPort;
use crate::rows::{LinkState, NeighborRow, PortRow, PortState, Problem, ProblemKind, word};
use crate::text::quoted;

/// What is known of the box, for the examination of every port.
pub struct Environment<'a> {
    pub host: Host<'a>,
    pub running: Option<&'a Running>,
    /// The ports have the program of a daemon that has ended, which the next one takes over.
    pub is_kept: bool,
    pub clamps_mss: bool,
}

pub struct Port {
    pub name: String,
    pub role: Role,
    pub mtu: WantedMtu,
    pub interface: Option<Interface>,
    pub radio_settings: RadioSettings,
}

/// A port whose interface exists.
pub struct PresentPort<'a> {
    pub name: &'a str,
    /// The port's name, quoted for a shell.
    pub quoted_name: String,
    pub role: Role,
    pub wanted_mtu: WantedMtu,
    pub clamps_mss: bool,
    pub host: &'a Host<'a>,
    pub interface: &'a Interface,
    pub radio_settings: RadioSettings,
    related: RelatedDevices,
    pub driver: String,
    pub queues: Queues,
    /// The port's row of `show ports`, if the running daemon has the port open.
    pub open: Option<&'a PortRow>,
    /// The problems that the running daemon has found with the port.
    pub problems: Vec<&'a Problem>,
    pub neighbors: Vec<&'a NeighborRow>,
}

impl Port {
    pub fn examine(&self, environment: &Environment<'_>, report: &mut Report) {
        let name = &self.name;
        let running = environment.running;
        let row = running.and_then(|it| it.ports.iter().find(|it| it.port == *name));
        let Some(interface) = &self.interface else {
            return report.port(name, "interface").warning(
                "there is no such interface, and the daemon waits for it",
                "take the name from `ip -brief link`",
            );
        };
        let neighbors = running.iter().flat_map(|it| &it.neighbors);
        // A radio's settings are read here, since the daemon may not have seen a change yet.
        let problems = running.iter().flat_map(|it| &it.problems);
        let problems = problems.filter(|it| !RadioPort::CHECKS.contains(&it.check));
        let driver = ethtool::driver(name).unwrap_or_else(|| "its driver".into());
        let present = PresentPort {
            name,
            quoted_name: quoted(name),
            role: self.role,
            wanted_mtu: self.mtu,
            clamps_mss: environment.clamps_mss,
            host: &environment.host,
            interface,
            radio_settings: self.radio_settings,
            related: RelatedDevices::of(interface, environment.host.devices),
            queues: Queues::of(name, &driver, interface.kind.is_none()),
            driver,
            problems: problems.filter(|it| it.port.as_ref() == Some(name)).collect(),
            open: row.filter(|it| it.xdp_mode.is_some()),
            neighbors: neighbors.filter(|it| it.port.as_ref() == Some(name)).collect(),
        };
        if interface.mac.is_none() {
            let check = report.port(name, "interface");
            return check.error("it is not an Ethernet interface", "leave it out");
        }
        present.link(row, report);
        present.radio(report);
        present.driver(report);
        present.queues(report);
        present.offloads(report);
        present.mtu(report);
        present.program(environment.is_kept, report);
        present.conflicts(report);
        present.neighbors(report);
    }
}

impl PresentPort<'_> {
    fn link(&self, row: Option<&PortRow>, report: &mut Report) {
        let check = report.port(self.name, "interface");
        match (self.interface.enabled, self.interface.carrier) {
            _ if let Some(row) = row.filter(|it| it.state == PortState::Failed) => check.warning(
                format!("the daemon could not open it: {}", row.notes.join("; ")),
                "mend that, and the daemon tries again",
            ),
            (true, true) if self.interface.is_authenticating() => check.warning(
                "it has associated, and waits for its handshake to finish",
                format!("see `wpa_cli -i {} status`, and check the key", self.quoted_name),
            ),
            (true, true) => check.ok("it is up"),
            (true, false) if self.interface.radio.is_some() => check.warning(
                "it has neither joined nor started a network",
                "start hostapd or wpa_supplicant on it, or join a network with `iw`",
            ),
            (true, false) => check.warning("it has no carrier", "check its cable and the far end"),
            (false, _) if row.is_none() => check.ok("it is down, and the daemon will set it up"),
            (false, _) => check.warning(
                "it has been set down",
                format!("ip link set dev {} up", self.quoted_name),
            ),
        }
    }

    fn offloads(&self, report: &mut Report) {
        let mut is_clean = !self.problems.iter().any(|it| it.check == ProblemKind::Offloads);
        for (device, needs_vlan_tags) in self.related.receivers(self.interface, self.role) {
            let harmful = dataplane::harmful_offloads(needs_vlan_tags);
            let on: Vec<&str> = harmful.filter(|it| ethtool::has_feature(&device, it)).collect();
            let check = report.port(self.name, "offloads");
            let list = on.join(", ");
            is_clean &= on.is_empty();
            match self.open {
                _ if on.is_empty() => {}
                None => check.ok(format!("the daemon will turn off {list} on {device}")),
                Some(_) => check.warning(
                    format!("frames are changed before XDP sees them, by {list}"),
                    format!("ethtool -K {} {} off", quoted(&device), on.join(" off ")),
                ),
            }
        }
        if is_clean {
            report.port(self.name, "offloads").ok("none changes frames before XDP sees them");
        }
    }

    fn program(&self, is_kept: bool, report: &mut Report) {
        // The port is checked as an access port, so that its MTU does not matter.
        let usable = dataplane::check_usable(self.interface, Role::Access);
        let (None, Err(error)) = (self.open, usable) else { return };
        let check = report.port(self.name, "program");
        if !error.is::<Busy>() {
            check.error(error, format!("ip link set dev {} xdp off", self.quoted_name));
        } else if is_kept {
            check.ok("the last daemon's is still forwarding");
        } else {
            check.error(error, "stop that daemon, or give its --socket to examine it");
        }
    }

    fn conflicts(&self, report: &mut Report) {
        // The daemon itself reports the master of a port that it has open.
        if let (None, Some(master)) = (self.open, &self.related.master) {
            report.add(&Problem::of_master(self.name, master));
        }
        self.problems.iter().for_each(|problem| report.add(problem));
        let switch = format!("net/ipv6/conf/{}/disable_ipv6", self.interface.name);
        if self.role == Role::Routed && sysctl(&switch).as_deref() == Some("1") {
            report.port(self.name, "ipv6").warning(
                "it is routed, and IPv6 is turned off on it",
                format!("sysctl -w {}", quoted(&format!("{switch}=0"))),
            );
        }
    }

    fn neighbors(&self, report: &mut Report) {
        for it in self.neighbors.iter().filter(|it| it.state != LinkState::TwoWay) {
            report.port(self.name, "neighbor").warning(
                format!(
                    "the link to node {} is {}, and carries nothing",
                    it.node_id,
                    word(&it.state)
                ),
                "compare `rbridge show neighbors` and `rbridge show counters` at both ends",
            );
        }
    }
}
