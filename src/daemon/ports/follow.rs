//! Making one port match its interface, and telling the FIB and the protocols.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use control::router;
use dataplane::{Mode, Path, PortToOpen, ethtool};
use fib::{Interface, PortFlags, PortId, Role, Update};
use runtime::netlink::Device;
use runtime::wmrp::ControlSocket;
use tracing::{info, warn};

use super::mtu::WantedMtu;
use super::{Port, Ports, RelatedDevices, rate};
use crate::daemon::host::{self, Change, Changes};

/// The wait after a failure to open doubles from this range's start to its end, as each try may reset the link.
pub(super) const RETRY: Range<Duration> = Duration::from_millis(25)..Duration::from_secs(60);

impl Port {
    /// Whether the port is open, and can stay open now that its interface is `now`.
    fn can_stay_open(&self, now: &Interface) -> bool {
        self.path.as_ref().zip(self.interface.as_ref()).is_some_and(|(path, before)| {
            // With another MTU, a driver that refused the program may take it.
            let retry_native = path.mode == Mode::Generic && now.mtu != before.mtu;
            now.ifindex == before.ifindex
                && now.xdp_program.is_some()
                && ethtool::queues(&now.name) == path.queues
                && dataplane::check_mtu(now, self.role).is_ok()
                && now.mtu <= path.max_mtu
                && !retry_native
                && path.has_members != self.related.members.is_empty()
                && !path.has_wrong_copy_mode
                && !self.health.diagnosis().needs_program
        })
    }

    /// Turns off the harmful offloads, if the devices that receive the port's frames have changed.
    fn follow_offloads(&mut self) -> Changes {
        let mut changes = Changes::default();
        let receivers = self.interface.iter().flat_map(|it| self.related.receivers(it, self.role));
        let receivers: Vec<(String, bool)> = receivers.collect();
        if receivers != self.receivers {
            self.stuck_offloads.clear();
            for (device, needs_vlan_tags) in &receivers {
                changes.append(host::turn_off_offloads(device, *needs_vlan_tags));
                let stuck = dataplane::active_harmful_offloads(device, *needs_vlan_tags);
                self.stuck_offloads.extend(stuck.into_iter().map(|it| (device.clone(), it)));
            }
            self.receivers = receivers;
        }
        changes
    }
}

impl Ports {
    pub(super) fn follow(&mut self, port: &mut Port, devices: &[Device]) -> Result<()> {
        let now = self.netlink.interface(&port.name)?;
        port.related = now.as_ref().map(|it| RelatedDevices::of(it, devices)).unwrap_or_default();
        // The engine may have changed since the path was chosen.
        port.path = port.path.take().map(|old| self.path(port).unwrap_or(old));
        let can_stay_open = now.as_ref().is_some_and(|it| port.can_stay_open(it));
        let open_index = port.entry.map(|entry| entry.ifindex);
        if now.as_ref().is_some_and(|it| Some(it.ifindex) == open_index && it.xdp_program.is_none())
        {
            warn!("{}: the XDP program was taken off it, and is attached again", port.name);
        }
        port.interface = now;
        port.follow_link_state();
        if !can_stay_open {
            self.close(port);
            self.open_unless_waiting(port)?;
        }
        if let Some(interface) = &port.interface
            && port.role == Role::Routed
            && host::has_stopped_acting_as_router(&interface.name)
        {
            let changes = host::act_as_router(&interface.name, port.config.advertising.is_some())?;
            self.changes_of(port.id).append(changes);
        }
        if port.path.is_some() {
            self.changes_of(port.id).append(port.follow_offloads());
        }
        self.follow_radio(port)?;
        let has_links = port.path.is_some() && port.role.faces_rbridges();
        let interface = port.interface.as_ref().filter(|it| has_links && it.carrier);
        port.rate_kbps = interface.and_then(|it| rate::kbps(it, devices, &mut self.netlink));
        port.path = self.path(port);
        Ok(())
    }

    pub(super) fn changes_of(&mut self, id: PortId) -> &mut Changes {
        self.changes.entry(id).or_default()
    }

    fn path(&self, port: &Port) -> Option<Path> {
        let failure = port.health.diagnosis().failure.clone();
        self.dataplane.path(port.id, port.interface.as_ref()?, failure)
    }

    fn open_unless_waiting(&mut self, port: &mut Port) -> Result<()> {
        let ifindex = port.ifindex().unwrap_or(0);
        let retry = port.retry.take().filter(|(failed, ..)| *failed == ifindex && self.running);
        // A try changes the interface, and that notification must not cause the next try.
        if retry.is_some_and(|(_, at, _)| Instant::now() < at) {
            port.retry = retry;
            bail!("{}", port.fault.as_deref().unwrap_or_default());
        }
        // The interface is read again, since closing the port detached the XDP program.
        port.interface = self.netlink.interface(&port.name)?;
        match &port.interface {
            None => {
                self.forget_mtu(port);
                return Ok(());
            }
            Some(it) if self.dataplane.has_inherited(it.ifindex) => {
                dataplane::check_mtu(it, port.role)?
            }
            Some(it) => {
                let expected = port.pending_mtu(it).unwrap_or(WantedMtu::Unchanged).applied_to(it);
                dataplane::check_usable(&expected, port.role)
                    .inspect_err(|_| self.restore_mtu(port))?
            }
        }
        self.open_with_mtu(port).inspect_err(|_| {
            let wait = retry.map_or(RETRY.start, |(.., wait)| (wait * 2).min(RETRY.end));
            port.retry = Some((ifindex, Instant::now() + wait, wait));
        })
    }

    pub(super) fn open(&mut self, port: &mut Port) -> Result<()> {
        let Some(interface) = &port.interface.clone() else { return Ok(()) };
        let id = port.id;
        let ifindex = interface.ifindex;
        if port.enabled.replace(ifindex) != Some(ifindex) && !interface.enabled {
            self.netlink.set_enabled(ifindex, true).context("cannot set it up")?;
            if !self.running {
                self.changes_of(id).append(Changes(vec![Change::SetUp { ifindex }]));
            }
        }
        let socket =
            (port.role != Role::Routed).then(|| ControlSocket::open(ifindex)).transpose()?;
        let mut changes = match port.role {
            Role::Routed => {
                host::act_as_router(&interface.name, port.config.advertising.is_some())?
            }
            Role::Access | Role::Auto if self.has_mesh_interface => {
                host::answer_arp_for_itself_only(&interface.name)?
            }
            Role::Access | Role::Auto | Role::Core => Changes::default(),
        };
        // The offloads go first, because some drivers refuse XDP while LRO is on.
        port.receivers.clear();
        changes.append(port.follow_offloads());
        let port_to_open = PortToOpen {
            interface,
            members: port.related.members.iter().map(|it| it.name.as_str()).collect(),
            uppers: port.related.upper_indices(),
            ignores_native_xdp: port.health.diagnosis().ignores_native_xdp,
        };
        // Even a failure may give the ports on top of this one new links.
        self.keeper.iter_mut().for_each(|it| it.last_sent = None);
        self.dataplane.open(id, port.config.dataplane, &port_to_open)?;
        self.changes_of(id).append(changes);
        // Attaching the program changes what a driver reports.
        let refreshed =
            self.netlink.interface(&port.name).ok().flatten().filter(|it| it.ifindex == ifindex);
        port.path = self.path(port);
        port.interface = refreshed.or(port.interface.take());
        self.wmrp.call(move |wmrp| wmrp.set_socket(id, socket))?;
        Ok(())
    }

    /// Closes the port, and undoes every change to its interface.
    pub(super) fn restore(&mut self, mut port: Port) {
        self.close(&mut port);
        self.changes.remove(&port.id);
    }

    pub(super) fn close(&mut self, port: &mut Port) {
        if port.path.take().is_some() {
            self.publish(port);
            self.publish_related(port, &[]);
            port.health.reset();
            port.radio = None;
            let id = port.id;
            drop(self.wmrp.call(move |wmrp| wmrp.set_socket(id, None)));
            self.tc.close(id);
            self.dataplane.close(id);
            self.changes_of(id).undo_all_but_link_settings();
        }
    }

    /// Tells the FIB which other devices' frames are the port's, and which of its frames are
    /// for other ports. `ports` has the interface index of every port.
    pub(super) fn publish_related(&self, port: &mut Port, ports: &[u32]) {
        let related = port.entry.map(|_| &port.related);
        let uppers =
            related.iter().flat_map(|it| &it.uppers).filter(|it| ports.contains(&it.ifindex));
        let vlans: Vec<u16> = uppers.filter_map(|it| it.vlan).collect();
        let id = port.id;
        let now = (related.map(RelatedDevices::active_members).unwrap_or_default(), vlans);
        if std::mem::replace(&mut port.published_related, now.clone()) != now {
            self.rib.call(move |rib| {
                rib.apply(Update::Members(id, now.0));
                rib.apply(Update::VlanPorts(id, now.1));
            });
        }
    }

    /// Tells the FIB and the protocols, if the port has changed.
    pub(super) fn publish(&self, port: &mut Port) {
        let role = port.effective_role();
        let entry =
            port.path.as_ref().zip(port.interface.as_ref()).and_then(|(path, interface)| {
                let flags = PortFlags::from(role?)
                    .with(path.flags, true)
                    .with(port.config.flags, true)
                    .with(PortFlags::UP, interface.is_operational());
                Some(fib::Port {
                    ifindex: interface.ifindex,
                    mac: interface.mac?,
                    mtu: interface.mtu,
                    flags,
                })
            });
        let changes = port.interface.as_ref().map_or(0, |it| it.carrier_changes);
        let flapped = std::mem::replace(&mut port.carrier_changes, changes) != changes;
        let link = role.filter(|it| *it != Role::Routed).map(|role| (role, port.medium()));
        let old_link = std::mem::replace(&mut port.published_link, link);
        let is_same = entry == port.entry && link == old_link && !flapped;
        if !std::mem::take(&mut port.is_config_changed) && is_same {
            return;
        }
        let id = port.id;
        let was_up = port.is_up();
        port.entry = entry;
        if was_up != port.is_up() {
            info!("{}: {}", port.name, if was_up { "down" } else { "up" });
        }
        let up = entry.filter(|_| port.is_up());
        let tell_fib = || self.rib.call(move |rib| rib.apply(Update::Port(id, entry)));
        if port.role == Role::Routed {
            // The FIB is told first, since the kernel's copy of the port's routes needs its interface index.
            tell_fib();
            let up = up.map(|it| router::Port {
                mac: it.mac,
                mtu: it.mtu,
                advertising: port.config.advertising.clone(),
                multicast: port.config.multicast.clone(),
            });
            self.rib.call(move |rib| rib.router().set_port(Instant::now(), id, up));
        } else {
            let up = up.zip(link).map(|(it, (role, medium))| control::wmrp::Port {
                name: port.name.clone(),
                role,
                medium,
                mac: it.mac,
                mtu: it.mtu,
                settings: port.config.mesh,
            });
            self.wmrp.call(move |wmrp| wmrp.set_port(id, up));
            // The FIB is told last, so that WMRP knows the port when the workers report its first frame.
            tell_fib();
        }
    }
}
