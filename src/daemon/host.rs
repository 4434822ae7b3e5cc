//! What the daemon changes in the host's own network stack. Each change is undone when dropped.

use std::fs;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use control::runtime::netlink::Netlink;
use dataplane::ethtool;
use wire::Mac;

use crate::config::PortName;

const IPV4: &str = "/proc/sys/net/ipv4/conf";
const IPV6: &str = "/proc/sys/net/ipv6/conf";

/// A kernel parameter with a new value.
pub struct Sysctl {
    path: PathBuf,
    before: &'static str,
}

impl Sysctl {
    /// Does nothing unless the value is now `before`.
    fn change(path: PathBuf, before: &'static str, after: &str) -> Result<Option<Self>> {
        let context = || format!("cannot set {}", path.display());
        if fs::read_to_string(&path).with_context(context)?.trim() != before {
            return Ok(None);
        }
        fs::write(&path, after).with_context(context)?;
        Ok(Some(Self { path, before }))
    }
}

impl Drop for Sysctl {
    fn drop(&mut self) {
        // This fails if the interface has gone, and then there is nothing to restore.
        let _ = fs::write(&self.path, self.before);
    }
}

/// Makes the kernel's Neighbor Advertisements on a port carry the Router flag. The
/// port's `forwarding` does only that: it is `all/forwarding` that makes the kernel forward.
pub fn act_as_router(port: &str, advertises: bool) -> Result<Vec<Sysctl>> {
    // Setting it also makes the kernel drop the default routes that it learned from
    // advertisements, on every interface whose `accept_ra` is not 2.
    let interfaces = fs::read_dir(IPV6).context("IPv6 is turned off in this kernel")?.flatten();
    let interfaces = interfaces.filter(|it| it.file_name() != "all" && it.file_name() != "default");
    let mut shields: Vec<Sysctl> = interfaces
        .filter_map(|it| Sysctl::change(it.path().join("accept_ra"), "1", "2").ok()?)
        .collect();

    let own = Path::new(IPV6).join(port);
    let forwarding = Sysctl::change(own.join("forwarding"), "0", "1")?;
    // A port that listened to other routers goes on doing so, unless it is now the router there.
    shields.retain(|shield| shield.path.starts_with(&own) && forwarding.is_some() && !advertises);
    Ok(forwarding.into_iter().chain(shields).collect())
}

/// Writing `all/forwarding`, even with the value that it has, undoes [`act_as_router`].
pub fn has_stopped_acting_as_router(port: &str) -> bool {
    fs::read_to_string(Path::new(IPV6).join(port).join("forwarding"))
        .is_ok_and(|value| value.trim() == "0")
}

/// The groups wider than a link that the host has joined. Netlink tells of them only from Linux 6.13.
pub fn groups() -> Vec<Ipv6Addr> {
    let listed = fs::read_to_string("/proc/net/igmp6").unwrap_or_default();
    let groups = listed
        .lines()
        .filter_map(|line| u128::from_str_radix(line.split_whitespace().nth(2)?, 16).ok());
    groups.map(Ipv6Addr::from_bits).filter(|group| wire::mld::is_routable(*group)).collect()
}

/// Keeps an access port from answering ARP for the addresses of the host's mesh interface.
pub fn answer_arp_for_itself_only(port: &str) -> Result<Vec<Sysctl>> {
    Ok(Sysctl::change(Path::new(IPV4).join(port).join("arp_ignore"), "0", "1")?
        .into_iter()
        .collect())
}

/// The host's own port on the mesh: a veth pair, whose far end is an access port.
pub struct MeshInterface {
    /// `None` if the pair was there already, and so is to stay.
    created: Option<u32>,
}

impl MeshInterface {
    /// Fails if the name is taken by anything but such a pair. Returns whether it exists.
    pub fn check(name: &PortName, netlink: &mut Netlink) -> Result<bool> {
        let far_end = name.far_end();
        let ends = [netlink.interface(name.as_str())?, netlink.interface(far_end.as_str())?];
        let is_pair = ends
            .iter()
            .all(|end| end.as_ref().is_some_and(|it| it.kind.as_deref() == Some("veth")));
        ensure!(
            is_pair || ends.iter().all(Option::is_none),
            "mesh.interface: {name} or {far_end} exists, and they are not a veth pair: choose another name"
        );
        Ok(is_pair)
    }

    pub fn create(name: &PortName, mac: Mac, netlink: &mut Netlink) -> Result<Self> {
        if Self::check(name, netlink)? {
            return Ok(Self { created: None });
        }
        let far_end = name.far_end();
        netlink
            .add_veth(name.as_str(), mac, far_end.as_str())
            .with_context(|| format!("cannot create {name}"))?;
        let ifindex =
            netlink.interface(name.as_str())?.with_context(|| format!("{name} vanished"))?.ifindex;
        let this = Self { created: Some(ifindex) };
        // The far end is a bridge port, with no voice of its own. This fails if there is no IPv6 to silence.
        let _ = fs::write(Path::new(IPV6).join(far_end.as_str()).join("disable_ipv6"), "1");
        // With GRO, it takes frames straight from XDP.
        ethtool::set_feature(name.as_str(), "rx-gro", true)?;
        netlink.set_enabled(ifindex, true)?;
        Ok(this)
    }
}

impl Drop for MeshInterface {
    fn drop(&mut self) {
        if let Some(ifindex) = self.created {
            // This fails if somebody has deleted it already.
            let _ = Netlink::open().and_then(|mut netlink| netlink.delete(ifindex));
        }
    }
}
