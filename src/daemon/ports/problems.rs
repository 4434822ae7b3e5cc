//! What is wrong with a port, and what the operator can do about it.
//!
//! Each problem is a warning in the log when it first holds, a note in `show ports`, and a finding of `doctor`.

use std::fmt::{self, Display};

use dataplane::QueueReason;
use runtime::netlink::Device;

use super::Port;
use crate::rows::{Problem, ProblemKind};
use crate::text::quoted;

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (fix: {})", self.finding, self.fix)
    }
}

impl Problem {
    pub(super) fn new(port: &str, check: ProblemKind, finding: &str, fix: &str) -> Self {
        Self { port: Some(port.into()), check, finding: finding.into(), fix: fix.into() }
    }

    /// The problem of a port that is a member of another device.
    pub fn of_master(port: &str, Device { name, kind, .. }: &Device) -> Self {
        let finding = match kind.as_deref() {
            Some("bridge") => format!(
                "it is in the Linux bridge {name}, so broadcasts arrive twice and the bridge \
                 misses other frames; take it out, or use {name} as the port"
            ),
            Some("bond") => {
                format!(
                    "it is in the bond {name}, which misses its frames; take it out, or use {name} as the port"
                )
            }
            _ => format!("it is a member of {name}, which misses the frames that rbridge forwards"),
        };
        let fix = format!("ip link set dev {} nomaster", quoted(port));
        Self::new(port, ProblemKind::Master, &finding, &fix)
    }

    /// The problem of a box where the tracepoint programs cannot be attached.
    pub fn of_tracepoints(error: &anyhow::Error) -> Self {
        let finding = format!("XDP redirects that a driver refuses cannot be noticed: {error:#}");
        let fix = "use a kernel with BTF and BPF tracing, or set `redirect = false` on a port that loses frames";
        Self { port: None, check: ProblemKind::Tracepoints, finding, fix: fix.into() }
    }
}

impl Port {
    /// `ports` has the interface index of every port.
    pub(super) fn current_problems(&self, ports: &[u32]) -> Vec<Problem> {
        let Some(path) = &self.path else { return Vec::new() };
        let name = &self.name;
        let diagnosis = self.health.diagnosis();
        let mut problems: Vec<Problem> =
            self.related.master.iter().map(|master| Problem::of_master(name, master)).collect();
        let mut add = |check: ProblemKind, finding: &str, fix: &str| {
            problems.push(Problem::new(name, check, finding, fix))
        };

        for (device, feature) in &self.stuck_offloads {
            let finding =
                format!("{device} keeps {feature} on, so frames are changed before XDP sees them");
            add(ProblemKind::Offloads, &finding, "use another card for this port");
        }
        let is_hidden_port = |it: &&Device| {
            self.role.faces_terminals()
                && ports.contains(&it.ifindex)
                && matches!(it.kind.as_deref(), Some("macvlan" | "macvtap" | "macsec"))
        };
        for upper in self.related.uppers.iter().filter(is_hidden_port) {
            let finding = format!(
                "frames for the port {}, which is built on it, are bridged as terminal traffic",
                upper.name
            );
            add(ProblemKind::Upper, &finding, "give it the role core or routed, or leave it out");
        }
        if diagnosis.has_lost_program {
            let finding =
                "its driver stopped running the XDP program, which was then attached again";
            let fix = "avoid resets of this card, since each stops forwarding for seconds";
            add(ProblemKind::Program, finding, fix);
        }
        match &diagnosis.failure {
            Some(QueueReason::Refused(_)) => {
                let finding = "frames were lost because XDP redirects to it were refused, so it now uses the kernel's queue";
                let fix = match self.config.dataplane.redirect {
                    _ if path.needs_a_queue_for_each_cpu
                        && !path.has_members
                        && path.queues < cpus() =>
                    {
                        format!("ethtool -L {} combined {}", quoted(name), cpus())
                    }
                    Some(true) => "remove `redirect = true` from its [[port]]".into(),
                    _ => "set `redirect = false` in its [[port]]".into(),
                };
                add(ProblemKind::Redirect, finding, &fix)
            }
            Some(_) => {
                let finding = "the device dropped the frames that skipped the kernel's queue, so it now uses that queue";
                add(ProblemKind::Redirect, finding, "set `redirect = false` in its [[port]]")
            }
            None => {}
        }
        if diagnosis.drops_everything {
            let fix = format!(
                "see `ip -s -s link show dev {}`, and check what is behind the device",
                quoted(name)
            );
            add(
                ProblemKind::Transmit,
                "the device drops the frames that it is given to send",
                &fix,
            );
        }
        problems.extend(self.radio_problems());
        problems
    }
}

/// How many CPUs can take a card's interrupts. The daemon itself may be confined to fewer.
pub fn cpus() -> usize {
    let online = nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_ONLN);
    online.ok().flatten().map_or(1, |count| count as usize)
}
