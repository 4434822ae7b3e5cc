//! Checking from what happens to frames that each open port works.
//!
//! A driver can lose the XDP program, refuse redirects or drop frames while the kernel reports a
//! healthy port. So the counters are read twice a second, and the [`monitor`] draws the conclusions.
//! The `follow` module then acts on those conclusions.

mod monitor;

use std::time::Duration;

use dataplane::Mode;
use fib::XdpFeatures;
use tracing::warn;

use super::problems::cpus;
use super::{Port, Ports};
pub use monitor::Diagnosis;
use monitor::{Monitor, PortSetup, Reading};

pub(super) const INTERVAL: Duration = Duration::from_millis(500);

/// When any of this changes, the earlier counters say nothing about the port.
#[derive(Clone, PartialEq)]
struct LinkState {
    ifindex: u32,
    carrier_changes: u32,
    xdp_features: Option<XdpFeatures>,
    active_members: Vec<u32>,
}

#[derive(Clone, Default)]
pub struct Health {
    monitor: Monitor,
    link_state: Option<LinkState>,
}

impl Health {
    pub fn diagnosis(&self) -> &Diagnosis {
        &self.monitor.diagnosis
    }

    /// Gives the fastest transmit path another try.
    pub fn reset(&mut self) {
        self.monitor.reset();
    }

    /// Like `reset`, and also ends the report of a lost program.
    pub fn reset_at_reload(&mut self) {
        self.monitor.reset();
        self.monitor.diagnosis.has_lost_program = false;
    }
}

impl Port {
    /// Forgets the conclusions that a change of the interface has made doubtful.
    pub(super) fn follow_link_state(&mut self) {
        let now = self.interface.as_ref().map(|it| LinkState {
            ifindex: it.ifindex,
            carrier_changes: it.carrier_changes,
            xdp_features: it.xdp_features,
            active_members: self.related.active_members(),
        });
        let Health { monitor, link_state } = &mut self.health;
        let ifindex = |it: &Option<LinkState>| it.as_ref().map(|it| it.ifindex);
        if ifindex(&now) != ifindex(link_state) {
            *monitor = Monitor::default();
        } else if now != *link_state {
            monitor.reset();
        }
        *link_state = now;
    }
}

impl Ports {
    /// Returns whether any port's diagnosis has changed.
    pub(super) fn check_health(&mut self) -> bool {
        // The last daemon's program keeps its own counters.
        let counters =
            self.dataplane.health_counters().ok().filter(|_| !self.dataplane.is_deferring());
        let mut has_changed = false;
        for (id, counters) in counters.into_iter().flatten() {
            let port = self.ports.iter_mut().find(|port| port.id == id && port.is_up());
            let Some(Port { path: Some(path), interface: Some(interface), health, .. }) = port
            else {
                continue;
            };
            // This fails if the interface has gone, and then the port is about to close.
            let Ok(device) = self.netlink.device_counters(interface.ifindex) else { continue };
            let setup = PortSetup {
                is_native: path.mode == Mode::Native,
                // On a veth and a tap both ways end in the same ring.
                can_fall_back: path.queue.is_none()
                    && !matches!(interface.kind.as_deref(), Some("veth" | "tun")),
                refuses_some_cpus: path.needs_a_queue_for_each_cpu && path.queues < cpus(),
            };
            let before = health.diagnosis().clone();
            health.monitor.read(Reading { counters, device }, setup);
            has_changed |= *health.diagnosis() != before;
        }
        let is_wanted =
            self.ports.iter().any(|it| it.is_up() && it.health.monitor.wants_driver_watched());
        if let Err(error) = self.dataplane.watch_drivers(is_wanted) {
            warn!("cannot watch whether the drivers send what XDP redirects: {error:#}");
        }
        has_changed
    }
}
