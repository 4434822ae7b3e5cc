//! One port: its driver, queues, offloads and MTU, and who else has a claim on it.

use std::thread;

use bpf::MAX_QUEUES;
use dataplane::{Busy, ethtool};
use fib::{Interface, Role};

use super::host::sysctl;
use super::mtu::MtuCheck;
use super::report::{Report, quoted};
use super::running::{Neighbor, Running, Served};
use crate::daemon::mtu::{Host, Wanted};

/// What is known of the box, for the examination of every port.
pub struct Surroundings<'a> {
    pub host: Host<'a>,
    pub running: Option<&'a Running>,
    /// The ports have the program of a daemon that has ended, which the next one takes over.
    pub is_kept: bool,
    pub clamps_mss: bool,
}

pub struct Port {
    pub name: String,
    pub role: Role,
    pub mtu: Wanted,
    pub interface: Option<Interface>,
}

/// A port that is there.
struct Patient<'a> {
    name: &'a str,
    /// Its name, for a command.
    word: String,
    role: Role,
    interface: &'a Interface,
    /// If the running daemon has it open.
    served: Option<&'a Served>,
    neighbors: Vec<&'a Neighbor>,
}

impl Port {
    pub fn examine(&self, around: &Surroundings<'_>, report: &mut Report) {
        let (name, running) = (&self.name, around.running);
        let row = running.and_then(|it| it.served.iter().find(|it| it.port == *name));
        let Some(interface) = &self.interface else {
            return report.port(name, "interface").warning(
                "there is no such interface, and the daemon waits for it",
                "take the name from `ip -brief link`",
            );
        };
        let neighbors = running.iter().flat_map(|it| &it.neighbors);
        let patient = Patient {
            name,
            word: quoted(name),
            role: self.role,
            interface,
            served: row.filter(|it| it.xdp_mode.is_some()),
            neighbors: neighbors.filter(|it| it.port == *name).collect(),
        };
        if interface.mac.is_none() {
            let check = report.port(name, "interface");
            return check.error("it is not an Ethernet interface", "leave it out");
        }
        patient.link(row, report);
        patient.driver(report);
        patient.queues(report);
        patient.offloads(report);
        patient.mtu(self.mtu, around, report);
        patient.program(around.is_kept, report);
        patient.conflicts(report);
        patient.neighbors(report);
    }
}

impl Patient<'_> {
    fn link(&self, row: Option<&Served>, report: &mut Report) {
        let (check, word) = (report.port(self.name, "interface"), &self.word);
        match (self.interface.enabled, self.interface.carrier) {
            _ if let Some(row) = row.filter(|it| it.state == "failed") => check.warning(
                format!("the daemon could not open it: {}", row.notes.join("; ")),
                "mend that, and the daemon tries again",
            ),
            (true, true) => check.ok("it is up"),
            (true, false) => check.warning("it has no carrier", "check its cable and the far end"),
            (false, _) if row.is_none() => check.ok("it is down, and the daemon will set it up"),
            (false, _) => {
                check.warning("it has been set down", format!("ip link set dev {word} up"))
            }
        }
    }

    fn driver(&self, report: &mut Report) {
        let driver = ethtool::driver(self.name).unwrap_or_else(|| "its driver".into());
        let features = self.interface.xdp_features;
        let native = match self.served {
            Some(served) => Some(served.xdp_mode.as_deref() == Some("native")),
            None => features.map(|it| it.native),
        };
        let check = report.port(self.name, "driver");
        match native {
            None => check.ok(format!("{driver}; its XDP mode shows once the daemon runs")),
            Some(true) => check.ok(format!("{driver} runs XDP natively")),
            Some(false) => {
                // A driver that has XDP refuses it for too large an MTU, or for want of queues.
                let fix = match features.is_some_and(|it| it.native) {
                    true => "see why in `dmesg`; a lower MTU or fewer queues often helps",
                    false => "use a card whose driver has XDP",
                };
                return check.warning(format!("{driver} has only the slow, generic mode"), fix);
            }
        }
        self.redirect(report);
    }

    /// A port without redirects is no fault: XDP forwards to it through the kernel's queue.
    fn redirect(&self, report: &mut Report) {
        let check = report.port(self.name, "redirect");
        let queue = "XDP sends on it through the kernel's transmit queue";
        // Most cards take redirects only once they have a program, so a veth alone can be foretold.
        let lacks_gro = self.interface.kind.as_deref() == Some("veth")
            && self.interface.xdp_features.is_some_and(|it| !it.redirect);
        match self.served.map(|it| (it.tx_path.as_deref(), it)) {
            Some((Some("xdp"), served)) if served.tx_way.as_deref() != Some("kernel-queue") => {
                check.ok("XDP sends on it")
            }
            Some((Some("af-xdp"), served)) => check.warning(
                format!("the workers send on it: {}", served.notes.join("; ")),
                "see `engine` in [dataplane]",
            ),
            _ if let Some(kind) = &self.interface.shaper => {
                check.ok(format!("{queue}, as it has the shaper {kind}"))
            }
            _ if self.interface.is_radio => check.ok(format!("{queue}, as it is a radio")),
            _ if lacks_gro => {
                check.ok(format!("{queue}; redirects are faster, after `ethtool -K PEER gro on`"))
            }
            Some(_) => check.ok(queue),
            None => {}
        }
    }

    fn queues(&self, report: &mut Report) {
        let (count, (kind, most)) = (ethtool::queues(self.name), ethtool::max_queues(self.name));
        let cpus = thread::available_parallelism().map_or(1, usize::from);
        let useful = most.min(cpus).clamp(1, MAX_QUEUES);
        let fix = format!("ethtool -L {} {kind} {useful}", self.word);
        let check = report.port(self.name, "queues");
        if count > MAX_QUEUES {
            check.error(format!("it has {count}, and rbridge serves {MAX_QUEUES}"), fix);
        } else if count == 1 && useful > 1 && self.interface.kind.is_none() {
            check.warning(format!("it has 1 of a possible {most}, so one CPU does it all"), fix);
        } else {
            check.ok(format!("it receives on {count}"));
        }
    }

    fn offloads(&self, report: &mut Report) {
        let harmful = dataplane::harmful_offloads(self.interface, self.role);
        let on: Vec<&str> = harmful.filter(|it| ethtool::has_feature(self.name, it)).collect();
        let check = report.port(self.name, "offloads");
        match self.served {
            _ if on.is_empty() => check.ok("none changes frames before XDP sees them"),
            None => check.ok(format!("the daemon will turn off {}", on.join(", "))),
            Some(_) => check.warning(
                format!("frames are changed before XDP sees them, by {}", on.join(", ")),
                format!("ethtool -K {} {} off", self.word, on.join(" off ")),
            ),
        }
    }

    fn mtu(&self, wanted: Wanted, around: &Surroundings<'_>, report: &mut Report) {
        let check = MtuCheck {
            host: &around.host,
            interface: self.interface,
            word: &self.word,
            role: self.role,
            wanted,
            clamps_mss: around.clamps_mss,
            served: self.served,
            neighbors: &self.neighbors,
        };
        check.conclude(report.port(self.name, "mtu"));
    }

    fn program(&self, is_kept: bool, report: &mut Report) {
        // As an access port, so that the MTU has no say.
        let usable = dataplane::check_usable(self.interface, Role::Access);
        let (None, Err(error)) = (self.served, usable) else { return };
        let check = report.port(self.name, "program");
        if !error.is::<Busy>() {
            check.error(error, format!("ip link set dev {} xdp off", self.word));
        } else if is_kept {
            check.ok("the last daemon's is still forwarding");
        } else {
            check.error(error, "stop that daemon, or give its --socket to examine it");
        }
    }

    fn conflicts(&self, report: &mut Report) {
        let word = &self.word;
        if self.interface.has_master {
            report.port(self.name, "master").warning(
                "it is in a bridge, bond or VRF, which would forward some of its frames too",
                format!("ip link set dev {word} nomaster"),
            );
        }
        let switch = format!("net/ipv6/conf/{}/disable_ipv6", self.interface.name);
        if self.role == Role::Routed && sysctl(&switch).as_deref() == Some("1") {
            report.port(self.name, "ipv6").warning(
                "it is routed, and IPv6 is turned off on it",
                format!("sysctl -w {}", quoted(&format!("{switch}=0"))),
            );
        }
    }

    fn neighbors(&self, report: &mut Report) {
        for Neighbor { node_id, state, .. } in
            self.neighbors.iter().filter(|it| it.state != "two-way")
        {
            report.port(self.name, "neighbor").warning(
                format!("the link to node {node_id} is {state}, and carries nothing"),
                "compare `rbridge show neighbors` and `rbridge show counters` at both ends",
            );
        }
    }
}
