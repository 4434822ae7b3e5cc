//! A changed MTU, and how it is undone.
//!
//! Linux has an IPv6 MTU for each interface, which it resets to the interface's MTU at every
//! change and whenever the link comes up. On a port that was given room, the daemon holds the
//! IPv6 MTU at its old value, so that the host's own IPv6 packets do not grow.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use runtime::netlink::{Device, Netlink};
use serde::{Deserialize, Serialize};

use crate::daemon::host::IPV6;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct MtuChange {
    pub ifindex: u32,
    pub before: u32,
    pub after: u32,
    /// `None` if the interface had no IPv6.
    pub ipv6_before: Option<u32>,
    /// The daemon chose the MTU, and the configuration did not.
    pub is_automatic: bool,
}

impl MtuChange {
    /// Describes a device as it is, with nothing changed yet.
    pub(super) fn none(device: &Device) -> Self {
        Self {
            ifindex: device.ifindex,
            before: device.mtu,
            after: device.mtu,
            ipv6_before: ipv6_mtu(&device.name),
            is_automatic: false,
        }
    }

    /// Does nothing if the operator has set another MTU since.
    pub fn undo(&self) -> io::Result<()> {
        let mut netlink = Netlink::open()?;
        let devices = netlink.devices()?;
        let Some(device) = devices.iter().find(|it| self.holds_on(it)) else { return Ok(()) };
        Self { after: self.before, ..*self }.apply(&device.name, &mut netlink)
    }

    pub(super) fn holds_on(&self, device: &Device) -> bool {
        (device.ifindex, device.mtu) == (self.ifindex, self.after)
    }

    pub(super) fn apply(&self, name: &str, netlink: &mut Netlink) -> io::Result<()> {
        netlink.set_mtu(self.ifindex, self.after)?;
        let is_as_before = self.is_automatic || self.after == self.before;
        set_ipv6_mtu(name, if is_as_before { self.ipv6_before } else { Some(self.after) });
        Ok(())
    }

    /// Lowers the IPv6 MTU again if the kernel has reset it.
    pub(super) fn hold_ipv6_mtu(&self, name: &str) {
        if ipv6_mtu(name) == Some(self.after) {
            set_ipv6_mtu(name, self.ipv6_before);
        }
    }
}

/// The IPv6 MTU cannot be held where `/proc/sys` is read-only, as in many containers.
pub(super) fn can_hold_ipv6_mtu(name: &str) -> bool {
    OpenOptions::new().write(true).open(ipv6_mtu_path(name)).is_ok()
}

fn ipv6_mtu_path(name: &str) -> PathBuf {
    Path::new(IPV6).join(name).join("mtu")
}

fn ipv6_mtu(name: &str) -> Option<u32> {
    fs::read_to_string(ipv6_mtu_path(name)).ok()?.trim().parse().ok()
}

/// A failure leaves the kernel's value. The rule allows for that, through [`can_hold_ipv6_mtu`].
fn set_ipv6_mtu(name: &str, mtu: Option<u32>) {
    if let Some(mtu) = mtu {
        let _ = fs::write(ipv6_mtu_path(name), mtu.to_string());
    }
}
