//! Keeping the configured ports in step with the kernel's interfaces.
//!
//! Ports are known by name. Whenever anything may have changed, each name is
//! looked up again and the port is made to match, so no event can be missed.

mod carrier;
mod links;

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use control::router::{self, Address, Advertising, Multicast};
use control::runtime::netlink::Netlink;

use control::runtime::rib::RibService;
use control::runtime::wmrp::{ControlSocket, WmrpService};
use control::runtime::{Handle, Next, Service};
use control::wmrp::PortSettings;
use dataplane::{Busy, Dataplane, Mode, Path, Settings, ethtool};
use fib::{Interface, PortFlags, PortId, Role, Update};
use tracing::{info, warn};
use wire::tunnel::OVERHEAD;

use super::host::{self, Sysctl};
use super::protocols::Protocols;
use crate::config::Config;
use carrier::CarrierWatch;

/// For what netlink does not announce, such as a new number of queues.
const RECHECK: Duration = Duration::from_secs(2);
/// The wait after a failure doubles from the first to the second. A try may reset the link.
const RETRY: Range<Duration> = Duration::from_millis(25)..Duration::from_secs(60);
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
    settings: Settings,
    mesh_settings: PortSettings,
    /// Those that the configuration decides.
    flags: PortFlags,
    /// After a failure to open this interface: when to try again, and how long that wait is.
    retry: Option<(u32, Instant, Duration)>,
    advertising: Option<Advertising>,
    multicast: Option<Multicast>,
    entry: Option<fib::Port>,
    carrier_changes: u32,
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
    carrier: CarrierWatch,
    rib: Handle<RibService>,
    wmrp: Handle<WmrpService>,
    protocols: Arc<Protocols>,
    /// What was changed in the host for each open port.
    sysctls: BTreeMap<PortId, Vec<Sysctl>>,
    has_mesh_interface: bool,
    /// As the router last heard them. `None` on a node that does not route.
    addresses: Option<Vec<Address>>,
    groups: Vec<Ipv6Addr>,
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
        protocols: Arc<Protocols>,
    ) -> Self {
        let routes_multicast = config.ports().iter().any(|port| port.multicast().is_some());
        for (index, port) in config.ports().iter().enumerate() {
            if let Some(settings) = port.mesh_multicast() {
                wmrp.call(move |wmrp| wmrp.configure_multicast(PortId::new(index), settings));
            }
        }
        let ports = config.ports().into_iter().enumerate().map(|(index, port)| Port {
            id: PortId::new(index),
            name: port.name().to_owned(),
            role: port.role.into(),
            interface: None,
            path: None,
            fault: None,
            notes: Vec::new(),
            settings: Settings {
                role: port.role.into(),
                zero_copy: config.dataplane.zero_copy,
                redirect: port.redirect,
                multicast: routes_multicast,
            },
            mesh_settings: port.mesh_settings(),
            flags: PortFlags::from(Role::from(port.role))
                .with(
                    PortFlags::GUARDED,
                    config.mesh.key_file.is_some() || Role::from(port.role) == Role::Auto,
                )
                .with(PortFlags::UNTRUSTED, port.trusted == Some(false)),
            retry: None,
            advertising: port.ra.as_ref().and_then(|ra| ra.settings().ok()),
            multicast: port.multicast(),
            entry: None,
            carrier_changes: 0,
            enabled: None,
            restore_down: None,
        });
        Self {
            ports: ports.collect(),
            dataplane,
            netlink,
            carrier: CarrierWatch::new(wmrp.call(|wmrp| wmrp.busy_ports())),
            rib,
            wmrp,
            protocols,
            sysctls: BTreeMap::new(),
            has_mesh_interface: config.mesh.interface.is_some(),
            addresses: config.is_router().then(Vec::new),
            groups: Vec::new(),
            running: false,
            recheck_at: Instant::now(),
        }
    }

    pub fn spawn(self) -> std::io::Result<Handle<Self>> {
        Handle::spawn("ports", |watcher| {
            self.netlink.descriptors().try_for_each(|descriptor| watcher.watch(&descriptor))?;
            watcher.watch(&self.carrier)?;
            Ok(self)
        })
    }

    /// Opens the ports. Once that has succeeded, they are followed.
    pub fn start(&mut self) -> Result<()> {
        self.reconcile()?;
        self.running = true;
        Ok(())
    }

    /// Sees to every port, and returns the first error.
    fn reconcile(&mut self) -> Result<()> {
        let mut ports = std::mem::take(&mut self.ports);
        let results: Vec<Result<()>> = ports.iter_mut().map(|port| self.follow(port)).collect();
        // Before any port routes, so that no packet for the host is forwarded.
        let mut first = self.follow_addresses(&ports).context("cannot read the host's addresses");
        for (port, result) in ports.iter_mut().zip(results) {
            let passing = result.as_ref().is_err_and(|error| error.is::<Busy>());
            port.fault = result.as_ref().err().map(|error| format!("{error:#}"));
            self.publish(port);
            let addresses = self.addresses.as_deref().unwrap_or_default();
            self.protocols
                .follow(port.id, &port.name, &|known| links::describe(port, addresses, known));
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

    /// Gives the interfaces of the chosen roles back as they were found, and stops following any.
    pub fn release(&mut self, chosen: impl Fn(Role) -> bool) {
        self.running = false;
        for mut port in self.ports.extract_if(.., |port| chosen(port.role)).collect::<Vec<Port>>() {
            self.close(&mut port);
            if let Some(ifindex) = port.restore_down
                && port.interface.is_some_and(|it| it.ifindex == ifindex)
                && let Err(error) = self.netlink.set_enabled(ifindex, false)
            {
                warn!("{}: cannot set it down again: {error}", port.name);
            }
        }
    }

    fn follow_addresses(&mut self, ports: &[Port]) -> Result<()> {
        let groups = host::groups();
        if groups != self.groups {
            self.groups.clone_from(&groups);
            self.rib.call(|rib| rib.router().set_groups(Instant::now(), groups));
        }
        let Some(known) = &mut self.addresses else { return Ok(()) };
        let is = |port: &Port, ifindex: u32| {
            port.role == Role::Routed
                && port.interface.as_ref().is_some_and(|it| it.ifindex == ifindex)
        };
        let addresses = self
            .netlink
            .addresses(|ifindex| ports.iter().find(|port| is(port, ifindex)).map(|port| port.id))?;
        if addresses != *known {
            known.clone_from(&addresses);
            self.rib.call(|rib| rib.router().set_addresses(Instant::now(), addresses));
        }
        Ok(())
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
            let ifindex = now.map_or(0, |it| it.ifindex);
            let retry = port.retry.take().filter(|(failed, ..)| *failed == ifindex && self.running);
            // A try changes the interface, and the news of that must not cause the next.
            if retry.is_some_and(|(_, at, _)| Instant::now() < at) {
                port.retry = retry;
                bail!("{}", port.fault.as_deref().unwrap_or_default());
            }
            port.interface = self.netlink.interface(&port.name)?;
            port.interface.as_ref().map(|it| dataplane::check_usable(it, port.role)).transpose()?;
            self.open(port).inspect_err(|_| {
                let wait = retry.map_or(RETRY.start, |(.., wait)| (wait * 2).min(RETRY.end));
                port.retry = Some((ifindex, Instant::now() + wait, wait));
            })?;
        }
        if let Some(interface) = &port.interface
            && port.role == Role::Routed
            && host::has_stopped_acting_as_router(&interface.name)
        {
            self.sysctls.remove(&port.id);
            self.sysctls
                .insert(port.id, host::act_as_router(&interface.name, port.advertising.is_some())?);
        }
        port.path = port.interface.as_ref().and_then(|it| self.dataplane.path(port.id, it));
        Ok(())
    }

    fn open(&mut self, port: &mut Port) -> Result<()> {
        let Some(interface) = &port.interface else { return Ok(()) };
        let (id, ifindex) = (port.id, interface.ifindex);
        if port.enabled.replace(ifindex) != Some(ifindex) && !interface.enabled {
            self.netlink.set_enabled(ifindex, true).context("cannot set it up")?;
            port.restore_down = (!self.running).then_some(ifindex);
        }
        let socket =
            (port.role != Role::Routed).then(|| ControlSocket::open(ifindex)).transpose()?;
        let sysctls = match port.role {
            Role::Routed => host::act_as_router(&interface.name, port.advertising.is_some())?,
            Role::Access | Role::Auto if self.has_mesh_interface => {
                host::answer_arp_for_itself_only(&interface.name)?
            }
            Role::Access | Role::Auto | Role::Core => Vec::new(),
        };
        self.dataplane.open(id, port.settings, interface)?;
        self.sysctls.insert(id, sysctls);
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
            self.sysctls.remove(&id);
        }
    }

    /// Tells the FIB and the protocols, if the port has changed.
    fn publish(&self, port: &mut Port) {
        let entry =
            port.path.as_ref().zip(port.interface.as_ref()).and_then(|(path, interface)| {
                let up = interface.enabled && interface.carrier;
                let flags = path.flags.with(port.flags, true).with(PortFlags::UP, up);
                Some(fib::Port {
                    ifindex: interface.ifindex,
                    mac: interface.mac?,
                    mtu: interface.mtu,
                    flags,
                })
            });
        let changes = port.interface.as_ref().map_or(0, |it| it.carrier_changes);
        let flapped = std::mem::replace(&mut port.carrier_changes, changes) != changes;
        if entry == port.entry && !flapped {
            return;
        }
        let (id, was_up) = (port.id, port.is_up());
        port.entry = entry;
        if was_up != port.is_up() {
            info!("{}: {}", port.name, if was_up { "down" } else { "up" });
        }
        let up = entry.filter(|_| port.is_up());
        let tell_fib = || self.rib.call(move |rib| rib.apply(Update::Port(id, entry)));
        if port.role == Role::Routed {
            // First, since the kernel's copy of the port's routes needs its interface index.
            tell_fib();
            let up = up.map(|it| router::Port {
                mac: it.mac,
                mtu: it.mtu,
                advertising: port.advertising.clone(),
                multicast: port.multicast.clone(),
            });
            self.rib.call(move |rib| rib.router().set_port(Instant::now(), id, up));
        } else {
            let up = up.map(|it| control::wmrp::Port {
                name: port.name.clone(),
                role: port.role,
                mac: it.mac,
                mtu: it.mtu,
                settings: port.mesh_settings,
            });
            self.wmrp.call(move |wmrp| wmrp.set_port(id, up));
            // Last, so that WMRP knows the port when the workers report its first frame.
            tell_fib();
        }
    }
}

impl Service for Ports {
    fn turn(&mut self, now: Instant) -> Next {
        if !self.running {
            return Next::Woken;
        }
        let carrier_changed = self.carrier.due(now).into_iter().any(|id| {
            let port = &self.ports[id.index()];
            let carrier = |interface: Option<&Interface>| interface.map(|it| it.carrier);
            self.netlink
                .interface(&port.name)
                .is_ok_and(|it| carrier(it.as_ref()) != carrier(port.interface.as_ref()))
        });
        if self.netlink.take_changes() || carrier_changed || now >= self.recheck_at {
            // Each port keeps its own error, for `show ports` and the log.
            let _ = self.reconcile();
            let retries = self.ports.iter().filter_map(|port| port.retry).map(|(_, at, _)| at);
            self.recheck_at = retries.fold(now + RECHECK, Instant::min).max(now + RETRY.start);
        }
        Next::At(self.carrier.next_at().map_or(self.recheck_at, |at| at.min(self.recheck_at)))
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
