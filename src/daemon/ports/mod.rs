//! Keeping the configured ports in step with the kernel's interfaces.
//!
//! Ports are known by name. Whenever anything may have changed, each name is
//! looked up again and the port is made to match, so no event can be missed.

mod carrier;
mod follow;
mod handover;
mod health;
mod links;
pub mod mtu;
mod port;
pub mod problems;
pub mod radio;
mod rate;
mod related;
mod tc;

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use control::router::Address;
use dataplane::pipeline::Policy;
use dataplane::{Busy, Dataplane};
use fib::{PortId, Queue, Role};
use runtime::netlink::{Device, Netlink};
use runtime::rib::RibService;
use runtime::wmrp::WmrpService;
use runtime::{Handle, Next, Service};
use tracing::{info, warn};

use super::host::{self, Change, Changes};
use super::protocols::Protocols;
use super::supervisor::Command;
use crate::config::Config;
use carrier::CarrierWatch;
use follow::RETRY;
pub use port::Port;
pub use related::RelatedDevices;

/// How often the ports are checked for changes that netlink does not announce, such as a new number of queues.
const RECHECK: Duration = Duration::from_secs(2);

pub struct Ports {
    pub ports: Vec<Port>,
    pub dataplane: Dataplane,
    /// What was changed in the host, other than for a port.
    pub host_changes: Changes,
    netlink: Netlink,
    /// All of the host's interfaces when last listed.
    devices: Vec<Device>,
    carrier: CarrierWatch,
    mesh_peers_changed: Arc<Queue<()>>,
    rib: Handle<RibService>,
    wmrp: Handle<WmrpService>,
    protocols: Arc<Protocols>,
    commands: Sender<Command>,
    /// What was changed in the host for each open port.
    changes: BTreeMap<PortId, Changes>,
    tc: tc::TcPrograms,
    keeper: Option<handover::KeeperClient>,
    grace: Duration,
    has_mesh_interface: bool,
    /// The names of the host's Ethernet interfaces when last listed. `None` unless there are globs.
    names: Option<Vec<String>>,
    /// The host's addresses, as last sent to the router. `None` on a node that does not route.
    addresses: Option<Vec<Address>>,
    groups: Vec<Ipv6Addr>,
    running: bool,
    recheck_at: Instant,
    /// A station has left its access point, and the next full look at the ports waits until this time.
    roaming_until: Option<Instant>,
    health_at: Instant,
}

impl Ports {
    /// Starts the thread, which has no port until it is configured.
    pub fn spawn(
        config: &Config,
        dataplane: Dataplane,
        rib: Handle<RibService>,
        wmrp: Handle<WmrpService>,
        protocols: Arc<Protocols>,
        commands: Sender<Command>,
    ) -> std::io::Result<Handle<Self>> {
        Handle::spawn("ports", |watcher| {
            let netlink = Netlink::open()?;
            let busy_ports = wmrp.call(|wmrp| wmrp.busy_ports());
            netlink.descriptors().try_for_each(|descriptor| watcher.watch(&descriptor))?;
            watcher.watch(&*busy_ports)?;
            let mesh_peers_changed = wmrp.call(|wmrp| wmrp.mesh_peers_changed());
            watcher.watch(&*mesh_peers_changed)?;
            Ok(Self {
                ports: Vec::new(),
                dataplane,
                host_changes: Changes::default(),
                netlink,
                devices: Vec::new(),
                carrier: CarrierWatch::new(busy_ports),
                mesh_peers_changed,
                rib,
                wmrp,
                protocols,
                commands,
                changes: BTreeMap::new(),
                tc: tc::TcPrograms::default(),
                keeper: None,
                grace: Duration::ZERO,
                has_mesh_interface: config.mesh.interface.is_some(),
                names: None,
                addresses: config.is_router().then(Vec::new),
                groups: Vec::new(),
                running: false,
                recheck_at: Instant::now(),
                roaming_until: None,
                health_at: Instant::now(),
            })
        })
    }

    pub fn get(&self, id: PortId) -> Option<&Port> {
        self.ports.iter().find(|port| port.id == id)
    }

    /// Applies a configuration. A port stays open if it can, and is not disturbed unless its own settings have changed.
    pub fn configure(&mut self, config: &Config, policy: &Policy) {
        self.dataplane.configure(
            config.dataplane.engine.into(),
            config.dataplane.busy_poll.0,
            policy,
        );
        self.grace = config.restart.grace.0;
        self.names = config.has_globs().then(|| self.names.take().unwrap_or_default());
        let mut ports = Port::all(config);
        for mut old in std::mem::take(&mut self.ports) {
            let id = old.id;
            let new = ports.iter_mut().find(|new| (new.id, &new.name) == (id, &old.name));
            if new.as_ref().is_none_or(|new| !old.config.dataplane.can_become(new.config.dataplane))
            {
                self.wmrp.call(move |service| service.change(|wmrp, _| wmrp.leave(id)));
                self.close(&mut old);
            }
            let Some(new) = new else {
                self.restore(old);
                continue;
            };
            if old.config.advertising.is_some() != new.config.advertising.is_some() {
                // `follow` then sets the port's router sysctls again, to suit the new setting.
                drop(self.changes_of(id).take(|change| matches!(change, Change::Sysctl { .. })));
            }
            old.is_config_changed |= old.config != new.config;
            old.health.reset_at_reload();
            old.role = new.role;
            old.config = new.config.clone();
            if let Err(error) = self.dataplane.adjust(old.id, old.config.dataplane) {
                warn!("{}: cannot change its settings: {error}", old.name);
            }
            *new = old;
        }
        for port in &ports {
            let id = port.id;
            let settings = port.config.mesh_multicast.clone();
            self.wmrp.call(move |service| {
                service.change(|wmrp, now| wmrp.configure_multicast(now, id, settings))
            });
        }
        self.ports = ports;
        if self.running {
            // Each port keeps its own error, for `show ports` and the log.
            let _ = self.reconcile();
            self.recheck_at = Instant::now() + RETRY.start;
        }
    }

    /// The name of each port that has an interface and cannot be opened, and the cause.
    pub fn faults(&self) -> Vec<(String, String)> {
        let faults = self.ports.iter().filter(|port| port.path.is_none());
        faults.filter_map(|port| Some((port.name.clone(), port.fault.clone()?))).collect()
    }

    /// Opens the ports. Once that has succeeded, the thread keeps them in step with their interfaces.
    pub fn start(&mut self) -> Result<()> {
        self.reconcile()?;
        self.running = true;
        Ok(())
    }

    /// Makes every port match its interface, and returns the first error.
    fn reconcile(&mut self) -> Result<()> {
        let mut ports = std::mem::take(&mut self.ports);
        // A listing fails while interfaces change very fast, and their notifications cause another listing.
        let listed = self.netlink.devices().ok();
        self.watch_mtus(&mut ports, listed.as_deref().unwrap_or_default());
        let devices = listed.unwrap_or_else(|| std::mem::take(&mut self.devices));
        let results: Vec<Result<()>> =
            ports.iter_mut().map(|port| self.follow(port, &devices)).collect();
        self.devices = devices;
        let indices: Vec<u32> = ports.iter().filter_map(Port::ifindex).collect();
        self.follow_queues(&mut ports);
        // The router learns the addresses before any port routes, so that no packet for the host is forwarded.
        let mut first_error =
            self.follow_addresses(&ports).context("cannot read the host's addresses");
        for (port, result) in ports.iter_mut().zip(results) {
            let is_transient = result.as_ref().is_err_and(|error| error.is::<Busy>());
            port.fault = result.as_ref().err().map(|error| format!("{error:#}"));
            self.publish(port);
            self.publish_related(port, &indices);
            let addresses = self.addresses.as_deref().unwrap_or_default();
            self.protocols
                .follow(port.id, &port.name, &|known| links::describe(port, addresses, known));
            let notes = port.current_notes();
            for note in notes.iter().filter(|note| !port.notes.contains(note) && !is_transient) {
                info!("{}: {note}", port.name);
            }
            port.notes = notes;
            let problems = port.current_problems(&indices);
            for problem in problems.iter().filter(|it| !port.problems.contains(it)) {
                warn!("{}: {problem}", port.name);
            }
            port.problems = problems;
            first_error =
                first_error.and(result.with_context(|| format!("cannot use port {}", port.name)));
        }
        self.ports = ports;
        self.update_keeper();
        self.follow_names();
        first_error
    }

    /// Restores the interfaces of the chosen ports, ends the keeper, and stops following all ports.
    pub fn release(&mut self, chosen: impl Fn(&Port) -> bool) {
        self.running = false;
        self.keeper = None;
        for port in self.ports.extract_if(.., |port| chosen(port)).collect::<Vec<Port>>() {
            self.restore(port);
        }
    }

    fn follow_names(&mut self) {
        if let Some(known) = &mut self.names
            && let Ok(names) = self.netlink.ethernet_names()
            && names != *known
        {
            *known = names;
            // Sending fails once the daemon is stopping.
            let _ = self.commands.send(Command::ExpandGlobs);
        }
    }

    fn follow_addresses(&mut self, ports: &[Port]) -> Result<()> {
        let groups = host::groups();
        if groups != self.groups {
            self.groups.clone_from(&groups);
            self.rib.call(|rib| rib.router().set_groups(Instant::now(), groups));
        }
        let Some(known) = &mut self.addresses else { return Ok(()) };
        let routed = || ports.iter().filter(|port| port.role == Role::Routed);
        let port_on = |ifindex: u32| Some(routed().find(|it| it.ifindex() == Some(ifindex))?.id);
        let addresses = self.netlink.addresses(port_on)?;
        if addresses != *known {
            known.clone_from(&addresses);
            self.rib.call(|rib| rib.router().set_addresses(Instant::now(), addresses));
        }
        Ok(())
    }
}

impl Service for Ports {
    fn turn(&mut self, now: Instant) -> Next {
        if !self.running {
            return Next::Woken;
        }
        let carrier_changed = self.carrier.due(now).into_iter().any(|id| {
            let Some(port) = self.ports.iter().find(|port| port.id == id) else { return false };
            let known = port.interface.as_ref().map(|it| it.carrier);
            self.netlink.carrier(&port.name).is_ok_and(|now| now != known)
        });
        let mut has_changed = self.netlink.take_changes() || carrier_changed;
        if has_changed {
            self.follow_radio_links(now);
        }
        if now >= self.health_at {
            self.health_at = now + health::INTERVAL;
            has_changed |= self.check_health();
        }
        if let Some(until) = self.roaming_until {
            self.recheck_at = until;
            self.roaming_until.take_if(|until| now >= *until);
        }
        if self.roaming_until.is_none() && (has_changed || now >= self.recheck_at) {
            // Each port keeps its own error, for `show ports` and the log.
            let _ = self.reconcile();
            let retries = self.ports.iter().filter_map(|port| port.retry).map(|(_, at, _)| at);
            self.recheck_at = retries.fold(now + RECHECK, Instant::min).max(now + RETRY.start);
        }
        while !self.mesh_peers_changed.may_sleep() {
            self.mesh_peers_changed.pop();
            self.update_keeper();
        }
        let deadline = self.recheck_at.min(self.health_at);
        Next::At(self.carrier.next_at().map_or(deadline, |at| at.min(deadline)))
    }
}
