//! Keeping the configured ports in step with the kernel's interfaces.
//!
//! Ports are known by name. Whenever anything may have changed, each name is
//! looked up again and the port is made to match, so no event can be missed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use control::runtime::netlink::Netlink;
use control::runtime::rib::RibService;
use control::runtime::wmrp::{ControlSocket, WmrpService};
use control::runtime::{Handle, Next, Service};
use dataplane::{Busy, Dataplane, Mode, Path, ethtool};
use fib::{Interface, PortFlags, PortId, Role, Update};
use tracing::{info, warn};
use wire::tunnel::OVERHEAD;

use crate::config::Config;

/// For what netlink does not announce, such as a new number of queues.
const RECHECK: Duration = Duration::from_secs(2);
const RETRY_BUSY: Duration = Duration::from_millis(50);
const ETHERNET_MTU: usize = 1500;

/// One configured port, as it now is.
#[derive(Clone)]
pub struct Port {
    pub id: PortId,
    pub name: String,
    pub role: Role,
    pub interface: Option<Interface>,
    /// Set while it is open.
    pub path: Option<Path>,
    /// Why it is not open.
    pub fault: Option<String>,
    /// What the operator should know of it. Each is logged when it first holds.
    pub notes: Vec<String>,
    entry: Option<fib::Port>,
    /// The interface that was last set up, so that one that the operator sets down stays down.
    enabled: Option<u32>,
    /// It was down when the daemon started.
    restore_down: Option<u32>,
}

impl Port {
    pub fn is_up(&self) -> bool {
        self.entry.is_some_and(|entry| entry.flags.has(PortFlags::UP))
    }
}

pub struct Ports {
    pub ports: Vec<Port>,
    pub dataplane: Dataplane,
    netlink: Netlink,
    rib: Handle<RibService>,
    wmrp: Handle<WmrpService>,
    running: bool,
    recheck_at: Instant,
}

impl Ports {
    pub fn new(
        config: &Config,
        netlink: Netlink,
        dataplane: Dataplane,
        rib: Handle<RibService>,
        wmrp: Handle<WmrpService>,
    ) -> Self {
        let ports = config.ports.iter().enumerate().map(|(index, port)| Port {
            id: PortId::new(index),
            name: port.name().to_owned(),
            role: port.role.into(),
            interface: None,
            path: None,
            fault: None,
            notes: Vec::new(),
            entry: None,
            enabled: None,
            restore_down: None,
        });
        Self {
            ports: ports.collect(),
            dataplane,
            netlink,
            rib,
            wmrp,
            running: false,
            recheck_at: Instant::now(),
        }
    }

    pub fn spawn(mut self) -> std::io::Result<Handle<Self>> {
        self.running = true;
        Handle::spawn("ports", |watcher| {
            self.netlink.descriptors().try_for_each(|descriptor| watcher.watch(&descriptor))?;
            Ok(self)
        })
    }

    /// Sees to every port, and returns the first error.
    pub fn reconcile(&mut self) -> Result<()> {
        let mut ports = std::mem::take(&mut self.ports);
        let mut first = Ok(());
        for port in &mut ports {
            let result = self.follow(port);
            let passing = result.as_ref().is_err_and(|error| error.is::<Busy>());
            port.fault = result.as_ref().err().map(|error| format!("{error:#}"));
            self.publish(port);
            let notes = notes(port);
            for note in notes.iter().filter(|note| !port.notes.contains(note) && !passing) {
                info!("{}: {note}", port.name);
            }
            port.notes = notes;
            first = first.and(result.with_context(|| format!("cannot use port {}", port.name)));
        }
        self.ports = ports;
        first
    }

    /// Gives every interface back as it was found.
    pub fn release(&mut self) {
        for mut port in std::mem::take(&mut self.ports) {
            self.close(&mut port);
            if let Some(ifindex) = port.restore_down
                && port.interface.is_some_and(|it| it.ifindex == ifindex)
                && let Err(error) = self.netlink.set_enabled(ifindex, false)
            {
                warn!("{}: cannot set it down again: {error}", port.name);
            }
        }
    }

    fn follow(&mut self, port: &mut Port) -> Result<()> {
        let now = self.netlink.interface(&port.name)?;
        let before = std::mem::replace(&mut port.interface, now.clone());
        let unchanged = port.path.as_ref().zip(before).zip(now.as_ref()).is_some_and(
            |((path, before), now)| {
                // With another MTU, a driver that refused the program may take it.
                let retry_native = path.mode == Mode::Generic && now.mtu != before.mtu;
                let fits = dataplane::check_mtu(now, port.role).is_ok();
                now.ifindex == before.ifindex
                    && ethtool::queues(&now.name) == path.queues
                    && fits
                    && !retry_native
            },
        );
        if !unchanged {
            self.close(port);
            self.open(port)?;
        }
        port.path = port.interface.as_ref().and_then(|it| self.dataplane.path(port.id, it));
        Ok(())
    }

    fn open(&mut self, port: &mut Port) -> Result<()> {
        port.interface = self.netlink.interface(&port.name)?;
        let Some(interface) = &port.interface else { return Ok(()) };
        dataplane::check_usable(interface, port.role)?;
        let (id, ifindex) = (port.id, interface.ifindex);
        if port.enabled.replace(ifindex) != Some(ifindex) && !interface.enabled {
            self.netlink.set_enabled(ifindex, true).context("cannot set it up")?;
            port.restore_down = (!self.running).then_some(ifindex);
        }
        let socket = (port.role == Role::Core).then(|| ControlSocket::open(ifindex)).transpose()?;
        self.dataplane.open(id, port.role, interface)?;
        // Attaching the program changes what a driver reports.
        let refreshed =
            self.netlink.interface(&port.name).ok().flatten().filter(|it| it.ifindex == ifindex);
        port.path = self.dataplane.path(id, interface);
        port.interface = refreshed.or(port.interface.take());
        self.wmrp.call(move |wmrp| wmrp.set_socket(id, socket))?;
        Ok(())
    }

    fn close(&mut self, port: &mut Port) {
        if port.path.take().is_some() {
            self.publish(port);
            let id = port.id;
            drop(self.wmrp.call(move |wmrp| wmrp.set_socket(id, None)));
            self.dataplane.close(id);
        }
    }

    /// Tells the FIB and the protocols, if the port has changed.
    fn publish(&self, port: &mut Port) {
        let entry =
            port.path.as_ref().zip(port.interface.as_ref()).and_then(|(path, interface)| {
                let up = interface.enabled && interface.carrier;
                let flags = path.flags.with(port.role.into(), true).with(PortFlags::UP, up);
                Some(fib::Port {
                    ifindex: interface.ifindex,
                    mac: interface.mac?,
                    mtu: interface.mtu,
                    flags,
                })
            });
        if entry == port.entry {
            return;
        }
        let (id, was_up) = (port.id, port.is_up());
        port.entry = entry;
        if was_up != port.is_up() {
            info!("{}: {}", port.name, if was_up { "down" } else { "up" });
        }
        self.rib.call(move |rib| rib.apply(Update::Port(id, entry)));
        let (name, role) = (port.name.clone(), port.role);
        let up = entry.filter(|_| port.is_up()).map(|it| control::wmrp::Port {
            name,
            role,
            mac: it.mac,
            mtu: it.mtu,
        });
        self.wmrp.call(move |wmrp| wmrp.set_port(id, up));
    }
}

impl Service for Ports {
    fn turn(&mut self, now: Instant) -> Next {
        if self.netlink.take_changes() || now >= self.recheck_at {
            // Each port keeps its own error, for `show ports` and the log.
            let busy = self.reconcile().is_err_and(|error| error.is::<Busy>());
            self.recheck_at = now + if busy { RETRY_BUSY } else { RECHECK };
        }
        Next::At(self.recheck_at)
    }
}

fn notes(port: &Port) -> Vec<String> {
    let (Some(interface), Some(path)) = (&port.interface, &port.path) else {
        return vec![
            port.fault.clone().unwrap_or_else(|| "no such interface; waiting for it".into()),
        ];
    };
    let mut notes = path.notes.clone();
    if port.role == Role::Core && usize::from(interface.mtu) < ETHERNET_MTU + OVERHEAD {
        notes.push(format!(
            "MTU {} has no room for the tunnel's {OVERHEAD} bytes, so the workers fragment full-size \
             frames: set {} or more on both ends to keep them in XDP",
            interface.mtu,
            ETHERNET_MTU + OVERHEAD
        ));
    }
    notes
}
