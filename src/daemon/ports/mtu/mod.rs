//! Setting a port's MTU: room for the tunnel, or the value in the configuration.
//!
//! Some drivers reset the link when the MTU changes. So the MTU is decided once for each
//! interface, before the XDP program is attached, and again only if the configuration asks for
//! something else. After that the daemon only watches: it gives the room back if the host starts
//! to use the port, and it forgets its own change if the operator makes another.

mod change;
mod rule;

use std::fmt::Display;

use anyhow::{Context, Result};
use dataplane::{Mode, ethtool};
use fib::{Interface, PortFlags, PortId};
use runtime::netlink::Device;
use tracing::info;

use super::{Port, Ports};
use crate::daemon::host::Change;
pub use change::MtuChange;
pub use rule::{Host, ROOM, Refusal, UNTAGGED_ROOM, WantedMtu};

/// How a port's note about its MTU begins. `rbridge doctor` finds the note by this.
pub const NOTE_START: &str = "MTU ";
const NOT_SET: &str = "is configured, but the port has";
/// The reason for a lack of room that the configuration asks for.
pub const CONFIGURED: &str = "the configuration sets that MTU";

/// A port keeps its MTU after it has failed this often to open with a new one.
const MAX_FAILURES: u8 = 2;

/// What has been decided about one port's MTU.
#[derive(Clone, Default)]
pub(super) struct MtuState {
    /// The interface index and the wanted MTU for which the decision was made.
    decided: Option<(u32, WantedMtu)>,
    refusal: Option<Refusal>,
    /// The port was taken over from the last daemon while it was forwarding.
    is_inherited: bool,
    /// How often the port has failed to open after its MTU was changed.
    failures: u8,
}

impl<'a> Host<'a> {
    /// The host that this process runs on.
    pub fn with(devices: &'a [Device]) -> Self {
        Self { devices, driver: &ethtool::driver, can_hold_ipv6_mtu: &change::can_hold_ipv6_mtu }
    }
}

impl WantedMtu {
    /// The interface with the configured MTU, for the checks that come before that MTU is set.
    pub fn applied_to(self, interface: &Interface) -> Interface {
        let mtu = if let Self::Exactly(mtu) = self { mtu } else { interface.mtu };
        Interface { mtu, ..interface.clone() }
    }
}

/// What happens to full-size frames on a link without room.
pub fn consequence(clamps_mss: bool) -> &'static str {
    match clamps_mss {
        true => "TCP's MSS is lowered, and other full-size frames are fragmented",
        false => "full-size frames are fragmented",
    }
}

pub fn no_room_note(mtu: u16, reason: impl Display, clamps_mss: bool) -> String {
    let consequence = consequence(clamps_mss);
    format!("{NOTE_START}{mtu} has no room for the tunnel, because {reason}: {consequence}")
}

pub fn not_set_note(wanted: u16, mtu: u16, refusal: &Refusal) -> String {
    format!("{NOTE_START}{wanted} {NOT_SET} {mtu}, because {refusal}")
}

pub fn is_not_set_note(note: &str) -> bool {
    note.contains(NOT_SET)
}

impl Port {
    /// What the operator should know of the MTU of this open port.
    pub(super) fn mtu_note(&self, mtu: u16) -> Option<String> {
        // A decision that is still to come would make the note wrong.
        let (_, wanted) = self.mtu.decided?;
        let refusal = self.mtu.refusal.as_ref().unwrap_or(&Refusal::ChangedByOperator);
        let clamps_mss = self.config.flags.has(PortFlags::CLAMP_MSS);
        match wanted {
            WantedMtu::Exactly(exact) if exact != mtu => Some(not_set_note(exact, mtu, refusal)),
            _ if mtu >= UNTAGGED_ROOM || !self.role.faces_rbridges() => None,
            WantedMtu::Exactly(_) => Some(no_room_note(mtu, CONFIGURED, clamps_mss)),
            _ => Some(no_room_note(mtu, refusal, clamps_mss)),
        }
    }

    /// What is wanted of the interface's MTU and has not been decided yet.
    pub(super) fn pending_mtu(&self, interface: &Interface) -> Option<WantedMtu> {
        Some(self.config.mtu).filter(|it| self.mtu.decided != Some((interface.ifindex, *it)))
    }

    fn lacks_native_xdp(&self) -> bool {
        let features = self.interface.as_ref().and_then(|it| it.xdp_features);
        features.is_some_and(|it| it.native)
            && self.path.as_ref().is_some_and(|it| it.mode == Mode::Generic)
    }
}

impl Ports {
    /// Sets the MTU of a port that is closed, and then opens it.
    pub(super) fn open_with_mtu(&mut self, port: &mut Port) -> Result<()> {
        let Some(ifindex) = port.ifindex() else { return Ok(()) };
        port.mtu.is_inherited = self.dataplane.has_inherited(ifindex);
        if port.mtu.is_inherited {
            // The MTU waits until the start has succeeded, as the keeper could not undo a change.
            return self.open(port);
        }
        let mut open = || {
            let earlier = self.mtu_change(port.id);
            // Each change may reset the link, so after a failure the MTU waits until the port is open.
            let is_usable =
                port.interface.iter().all(|it| dataplane::check_mtu(it, port.role).is_ok());
            if port.mtu.failures == 0 || !is_usable {
                self.decide_mtu(port)?;
            }
            port.interface.iter().try_for_each(|it| dataplane::check_mtu(it, port.role))?;
            self.open(port)?;
            let raised = self.mtu_change(port.id).filter(|it| it.is_automatic);
            match raised.filter(|it| Some(*it) != earlier && port.lacks_native_xdp()) {
                Some(raised) => self.try_native_xdp_without_room(port, raised),
                None => Ok(()),
            }
        };
        open().inspect_err(|_| {
            let has_changed = self.mtu_change(port.id).is_some();
            port.mtu.failures = port.mtu.failures.saturating_add(has_changed.into());
            self.restore_mtu(port);
        })
    }

    /// Finds out whether the room is what made the driver refuse the XDP program.
    fn try_native_xdp_without_room(&mut self, port: &mut Port, raised: MtuChange) -> Result<()> {
        self.close(port);
        self.set_mtu(port, MtuChange { after: raised.before, ..raised })?;
        self.open(port)?;
        if port.lacks_native_xdp() {
            return self.set_mtu(port, raised);
        }
        let driver = ethtool::driver(&port.name).unwrap_or_else(|| "its driver".into());
        port.mtu.refusal = Some(Refusal::NativeXdp { driver });
        Ok(())
    }

    /// The keeper knows only of open ports, so a port that cannot open keeps no change.
    pub(super) fn restore_mtu(&mut self, port: &mut Port) {
        if let Some(change) = self.mtu_change(port.id).filter(|_| port.path.is_none()) {
            // This fails if the interface has gone, and then there is nothing to restore.
            let _ = change.undo();
            self.record_mtu_change(port.id, None);
            (port.mtu.decided, port.mtu.refusal) = (None, None);
        }
    }

    /// For a port whose interface has gone or was renamed. If it comes back, the MTU is decided again.
    pub(super) fn forget_mtu(&mut self, port: &mut Port) {
        self.restore_mtu(port);
        port.mtu = MtuState::default();
    }

    /// Follows what the configuration, the operator and the host have done since the ports opened.
    pub(super) fn watch_mtus(&mut self, ports: &mut [Port], devices: &[Device]) {
        if !self.running {
            return;
        }
        // After an error, the next look at the ports tries again.
        for port in ports.iter_mut().filter(|port| port.path.is_some()) {
            let seen = port.interface.clone();
            let _ = self.watch_mtu(port, &Host::with(devices));
            let _ = self.decide_mtu(port);
            // `follow` must still notice the new MTU, which may need another XDP mode.
            port.interface = seen;
        }
    }

    fn watch_mtu(&mut self, port: &mut Port, host: &Host<'_>) -> Result<()> {
        let Some(change) = self.mtu_change(port.id) else { return Ok(()) };
        let Some(device) = host.device(change.ifindex) else { return Ok(()) };
        if !change.holds_on(device) {
            self.record_mtu_change(port.id, None);
            port.mtu.refusal = Some(Refusal::ChangedByOperator);
        } else if change.is_automatic {
            change.hold_ipv6_mtu(&device.name);
            if let Err(refusal) = host.check_unused(device)
                && port.mtu.refusal.is_none()
            {
                port.mtu.refusal = Some(refusal);
                self.set_mtu(port, MtuChange { after: change.before, ..change })?;
            }
        }
        Ok(())
    }

    /// Does nothing if the MTU has been decided for the port's interface and configuration.
    fn decide_mtu(&mut self, port: &mut Port) -> Result<()> {
        let Some(interface) = &port.interface else { return Ok(()) };
        let Some(wanted) = port.pending_mtu(interface) else { return Ok(()) };
        let ifindex = interface.ifindex;
        let is_inherited = std::mem::take(&mut port.mtu.is_inherited);
        if self.mtu_change(port.id).is_some_and(|it| it.ifindex != ifindex) {
            self.restore_mtu(port);
        }
        if wanted == WantedMtu::Unchanged && self.mtu_change(port.id).is_none() {
            (port.mtu.decided, port.mtu.refusal) = (Some((ifindex, wanted)), None);
            return Ok(());
        }
        let devices = self.netlink.devices().context("cannot list the interfaces")?;
        let host = Host::with(&devices);
        let Some(device) = host.device(ifindex) else { return Ok(()) };
        let held = self.mtu_change(port.id).filter(|it| it.holds_on(device));
        let present = held.unwrap_or_else(|| MtuChange::none(device));

        let verdict = match wanted {
            _ if port.mtu.failures >= MAX_FAILURES => Err(Refusal::OpenFailed),
            WantedMtu::Exactly(mtu) => host.check_limits(device, mtu).map(|()| mtu.into()),
            WantedMtu::Room if present.is_automatic => Ok(present.after),
            WantedMtu::Room if present.before < ROOM.into() => {
                match host.check_room(&Device { mtu: present.before, ..device.clone() }) {
                    Ok(()) if is_inherited && held.is_none() => Err(Refusal::Inherited),
                    verdict => verdict.map(|()| ROOM.into()),
                }
            }
            WantedMtu::Room | WantedMtu::Unchanged => Ok(present.before),
        };
        let after = *verdict.as_ref().unwrap_or(&present.before);
        let change = MtuChange { after, is_automatic: wanted == WantedMtu::Room, ..present };
        (port.mtu.decided, port.mtu.refusal) = (Some((ifindex, wanted)), verdict.err());
        self.record_mtu_change(port.id, held);
        let is_new = held.map_or(after != present.before, |held| held != change);
        if is_new { self.set_mtu(port, change) } else { Ok(()) }
    }

    /// If the kernel refuses the MTU, that becomes the port's note and is no error. This may close an open port.
    fn set_mtu(&mut self, port: &mut Port, change: MtuChange) -> Result<()> {
        let Some(interface) = port.interface.clone() else { return Ok(()) };
        let mut result = change.apply(&interface.name, &mut self.netlink);
        // Some cards take the new MTU only while they have no XDP program.
        let is_native = port.path.as_ref().is_some_and(|it| it.mode == Mode::Native);
        if result.is_err() && is_native && interface.kind.is_none() {
            self.close(port);
            result = change.apply(&interface.name, &mut self.netlink);
        }
        let name = &port.name;
        let MtuChange { before, after, .. } = change;
        match result {
            Err(error) => port.mtu.refusal = Some(Refusal::Failed(error.to_string())),
            Ok(()) if after == before => {
                self.record_mtu_change(port.id, None);
                info!("{name}: restored its MTU of {before}");
            }
            Ok(()) => {
                self.record_mtu_change(port.id, Some(change));
                info!("{name}: changed its MTU from {before} to {after} until rbridge stops");
            }
        }
        let now = self.netlink.interface(&port.name)?;
        port.interface = now.filter(|it| it.ifindex == change.ifindex).or(Some(interface));
        Ok(())
    }

    fn mtu_change(&self, id: PortId) -> Option<MtuChange> {
        self.changes.get(&id)?.0.iter().find_map(|change| match change {
            Change::Mtu(change) => Some(*change),
            _ => None,
        })
    }

    /// Replaces the port's record, and undoes nothing.
    fn record_mtu_change(&mut self, id: PortId, change: Option<MtuChange>) {
        let changes = &mut self.changes_of(id).0;
        changes.retain(|it| !matches!(it, Change::Mtu(_)));
        changes.extend(change.map(Change::Mtu));
    }
}
