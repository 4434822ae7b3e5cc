//! What the daemon changes in the host's own network stack.

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use dataplane::ethtool;
use runtime::mirror::Mirror;
use runtime::netlink::Netlink;
use serde::{Deserialize, Serialize};
use tracing::info;
use wire::Mac;

use super::ports::mtu::MtuChange;
use crate::config::PortName;

const IPV4: &str = "/proc/sys/net/ipv4/conf";
pub(super) const IPV6: &str = "/proc/sys/net/ipv6/conf";

/// One change to the host. It can be sent to another process, which must then undo it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Sysctl {
        path: PathBuf,
        before: String,
    },
    OffloadOff {
        interface: String,
        feature: String,
    },
    SetUp {
        ifindex: u32,
    },
    Created {
        ifindex: u32,
    },
    ClsactAdded {
        ifindex: u32,
    },
    /// The tc programs were attached as filters.
    FiltersAdded {
        ifindex: u32,
    },
    Mtu(MtuChange),
    /// Routes were copied into the kernel.
    Mirrored,
}

impl Change {
    /// An error means that the interface has gone, and then there is nothing to restore.
    fn undo(&self) -> io::Result<()> {
        match self {
            Self::Sysctl { path, before } => fs::write(path, before),
            Self::OffloadOff { interface, feature } => {
                ethtool::set_feature(interface, feature, true).map(drop)
            }
            Self::SetUp { ifindex } => Netlink::open()?.set_enabled(*ifindex, false),
            Self::Created { ifindex } => Netlink::open()?.delete(*ifindex),
            Self::ClsactAdded { ifindex } => Netlink::open()?.delete_unused_clsact(*ifindex),
            Self::FiltersAdded { ifindex } => Netlink::open()?.delete_our_filters(*ifindex),
            Self::Mtu(change) => change.undo(),
            Self::Mirrored => Mirror::start().map(drop),
        }
    }
}

/// The changes are undone when this is dropped, the last first.
#[derive(Default)]
pub struct Changes(pub Vec<Change>);

impl Drop for Changes {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|change| drop(change.undo()));
    }
}

impl Changes {
    pub fn append(&mut self, mut other: Self) {
        other.0.retain(|change| !self.0.contains(change));
        self.0.append(&mut other.0);
    }

    /// Undoes the changes to a closed port that may open again. The link stays up, or the interface
    /// would lose its addresses. The MTU stays too, because changing it may reset the link.
    pub fn undo_all_but_link_settings(&mut self) {
        drop(self.take(|change| !matches!(change, Change::SetUp { .. } | Change::Mtu(_))));
    }

    /// Moves the chosen changes to a list of their own. Dropping that list undoes them.
    pub fn take(&mut self, chosen: impl Fn(&Change) -> bool) -> Self {
        Self(self.0.extract_if(.., |change| chosen(change)).collect())
    }

    /// Sets a sysctl if its value is now `before`, and returns whether it did.
    fn set(&mut self, path: PathBuf, before: &str, after: &str) -> Result<bool> {
        let context = || format!("cannot set {}", path.display());
        if fs::read_to_string(&path).with_context(context)?.trim() != before {
            return Ok(false);
        }
        fs::write(&path, after).with_context(context)?;
        self.0.push(Change::Sysctl { path, before: before.into() });
        Ok(true)
    }
}

/// Makes the kernel's Neighbor Advertisements on a port carry the Router flag. The
/// port's `forwarding` does only that: it is `all/forwarding` that makes the kernel forward.
pub fn act_as_router(port: &str, advertises: bool) -> Result<Changes> {
    // Setting `forwarding` also makes the kernel drop the default routes that it learned from
    // advertisements, on every interface whose `accept_ra` is not 2.
    let interfaces = fs::read_dir(IPV6).context("IPv6 is turned off in this kernel")?.flatten();
    let interfaces = interfaces.filter(|it| it.file_name() != "all" && it.file_name() != "default");
    let mut accept_ra = Changes::default();
    interfaces.for_each(|it| drop(accept_ra.set(it.path().join("accept_ra"), "1", "2")));

    let own = Path::new(IPV6).join(port);
    let mut changes = Changes::default();
    // A port that listened to other routers goes on doing so, unless it is now the router there.
    if changes.set(own.join("forwarding"), "0", "1")? && !advertises {
        let is_own =
            |it: &Change| matches!(it, Change::Sysctl { path, .. } if path.starts_with(&own));
        changes.append(accept_ra.take(is_own));
    }
    Ok(changes)
}

/// Writing `all/forwarding`, even with the value that it has, undoes [`act_as_router`].
pub fn has_stopped_acting_as_router(port: &str) -> bool {
    fs::read_to_string(Path::new(IPV6).join(port).join("forwarding"))
        .is_ok_and(|value| value.trim() == "0")
}

/// The groups wider than a link that the host has joined. Netlink reports them only from Linux 6.13.
pub fn groups() -> Vec<Ipv6Addr> {
    let listed = fs::read_to_string("/proc/net/igmp6").unwrap_or_default();
    let groups = listed
        .lines()
        .filter_map(|line| u128::from_str_radix(line.split_whitespace().nth(2)?, 16).ok());
    groups.map(Ipv6Addr::from_bits).filter(|group| wire::mld::is_routable(*group)).collect()
}

/// Turns off the offloads that would change frames before XDP sees them on a device.
pub fn turn_off_offloads(device: &str, needs_vlan_tags: bool) -> Changes {
    // The caller reports a harmful offload that stays on as a problem of the port.
    let changed: Vec<&str> = dataplane::harmful_offloads(needs_vlan_tags)
        .filter(|feature| ethtool::set_feature(device, feature, false).unwrap_or(false))
        .collect();
    if !changed.is_empty() {
        info!("{device}: turned off {} until rbridge stops", changed.join(", "));
    }
    let record =
        |feature: &str| Change::OffloadOff { interface: device.into(), feature: feature.into() };
    Changes(changed.into_iter().map(record).collect())
}

/// Keeps an access port from answering ARP for the addresses of the host's mesh interface.
pub fn answer_arp_for_itself_only(port: &str) -> Result<Changes> {
    let mut changes = Changes::default();
    changes.set(Path::new(IPV4).join(port).join("arp_ignore"), "0", "1")?;
    Ok(changes)
}

/// The mesh interface is the host's own port on the mesh: a veth pair, whose far end is an access port.
/// Fails if the name is taken by anything but such a pair. Returns whether the pair exists.
pub fn check_mesh_interface(name: &PortName, netlink: &mut Netlink) -> Result<bool> {
    let far_end = name.far_end();
    let ends = [netlink.interface(name.as_str())?, netlink.interface(far_end.as_str())?];
    let is_pair =
        ends.iter().all(|end| end.as_ref().is_some_and(|it| it.kind.as_deref() == Some("veth")));
    ensure!(
        is_pair || ends.iter().all(Option::is_none),
        "mesh.interface: {name} or {far_end} exists, and they are not a veth pair: choose another name"
    );
    Ok(is_pair)
}

/// A pair that exists already is used, and is not deleted when the daemon stops.
pub fn create_mesh_interface(name: &PortName, mac: Mac, netlink: &mut Netlink) -> Result<Changes> {
    if check_mesh_interface(name, netlink)? {
        return Ok(Changes::default());
    }
    let far_end = name.far_end();
    netlink
        .add_veth(name.as_str(), mac, far_end.as_str())
        .with_context(|| format!("cannot create {name}"))?;
    let ifindex =
        netlink.interface(name.as_str())?.with_context(|| format!("{name} vanished"))?.ifindex;
    let changes = Changes(vec![Change::Created { ifindex }]);
    // The far end is a bridge port, and must send nothing itself. This fails if the kernel has no IPv6.
    let _ = fs::write(Path::new(IPV6).join(far_end.as_str()).join("disable_ipv6"), "1");
    // With GRO, the mesh interface takes frames straight from XDP.
    ethtool::set_feature(name.as_str(), "rx-gro", true)?;
    netlink.set_enabled(ifindex, true)?;
    Ok(changes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_offloads_that_were_on_are_turned_on_again() {
        let mut lab = lab::Lab::new("rbt").unwrap();
        let host = lab.host("a").unwrap();
        lab::cable((&host, "x"), (&host, "y")).unwrap();
        host.run("ethtool -K x rx-vlan-stag-hw-parse off").unwrap();
        let features = || host.run("ethtool -k x").unwrap();
        let before = features();
        assert!(before.contains("rx-vlan-offload: on"));
        host.enter(|| {
            let changes = turn_off_offloads("x", true);
            assert!(features().contains("rx-vlan-offload: off"));
            drop(changes);
            Ok(())
        })
        .unwrap();
        assert_eq!(features(), before);
    }
}
