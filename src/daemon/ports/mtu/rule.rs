//! Whether a port may be given room for the tunnel, and the reason if it may not.
//!
//! The daemon and `rbridge doctor` both ask here, so that they agree.

use std::fmt;
use std::net::IpAddr;

use fib::Role;
use runtime::netlink::{Device, DeviceAddress};
use wire::ethernet::TAG_LEN;
use wire::tunnel::OVERHEAD;

const ETHERNET_MTU: u16 = 1500;
/// The MTU at which a link carries a full-size frame without a VLAN tag in a tunnel.
pub const UNTAGGED_ROOM: u16 = ETHERNET_MTU + OVERHEAD as u16;
/// The MTU at which a link carries a full-size frame with one VLAN tag in a tunnel.
pub const ROOM: u16 = UNTAGGED_ROOM + TAG_LEN as u16;

/// What the configuration asks of a port's MTU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WantedMtu {
    Unchanged,
    /// [`ROOM`], where that is safe.
    Room,
    Exactly(u16),
}

impl WantedMtu {
    pub fn new(role: Role, configured: Option<u16>) -> Self {
        let default = if role.faces_rbridges() { Self::Room } else { Self::Unchanged };
        configured.map_or(default, Self::Exactly)
    }
}

/// Why a port does not have the MTU that is wanted. Its text reads as a clause after "because".
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The MTU is under Ethernet's, so somebody knows of a limit on the link.
    Reduced,
    DeviceLimit(u32),
    NativeXdp {
        driver: String,
    },
    LowerDevice {
        name: String,
        mtu: u32,
    },
    Bridge,
    Tunnel {
        kind: String,
    },
    Address(IpAddr),
    Master(String),
    UpperDevice(String),
    /// The kernel's error.
    Failed(String),
    OpenFailed,
    ChangedByOperator,
    /// The port was forwarding already when this daemon started.
    Inherited,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reduced => write!(f, "an MTU under {ETHERNET_MTU} is taken as the link's limit"),
            Self::DeviceLimit(most) => write!(f, "the device takes at most {most}"),
            Self::NativeXdp { driver } => write!(f, "{driver} has no native XDP at MTU {ROOM}"),
            Self::LowerDevice { name, mtu } => write!(f, "its lower device {name} has MTU {mtu}"),
            Self::Bridge => write!(f, "a bridge takes its MTU from its members"),
            Self::Tunnel { kind } => write!(f, "the path beneath this {kind} device is unknown"),
            Self::Address(address) => write!(f, "the host has the address {address} on the port"),
            Self::Master(name) => write!(f, "the port is a member of {name}"),
            Self::UpperDevice(name) => write!(f, "the host's device {name} is on top of the port"),
            Self::Failed(error) => write!(f, "the kernel refused the change with \"{error}\""),
            Self::OpenFailed => write!(f, "the port could not be opened after its MTU was changed"),
            Self::ChangedByOperator => write!(f, "the MTU was changed after the port was opened"),
            Self::Inherited => write!(f, "a restart without loss leaves the MTU as it is"),
        }
    }
}

/// What the rule needs to know of the host.
pub struct Host<'a> {
    pub devices: &'a [Device],
    /// The name of an interface's driver.
    pub driver: &'a dyn Fn(&str) -> Option<String>,
    /// Whether the daemon can keep the host's IPv6 MTU on an interface at its old value.
    pub can_hold_ipv6_mtu: &'a dyn Fn(&str) -> bool,
}

impl Host<'_> {
    pub fn device(&self, ifindex: u32) -> Option<&Device> {
        self.devices.iter().find(|device| device.ifindex == ifindex)
    }

    /// Whether the daemon may raise the port to [`ROOM`] without being asked to.
    pub fn check_room(&self, port: &Device) -> Result<(), Refusal> {
        self.check_limits(port, ROOM)?;
        match port.kind.as_deref() {
            Some("bridge") => return Err(Refusal::Bridge),
            Some(kind) if !has_known_path(kind, port) => {
                return Err(Refusal::Tunnel { kind: kind.into() });
            }
            _ if port.mtu < ETHERNET_MTU.into() => return Err(Refusal::Reduced),
            _ => {}
        }
        // A bond passes its MTU and its XDP program on to its members.
        let members = self.devices.iter().filter(|it| it.master == Some(port.ifindex));
        let mut drivers = members.chain([port]).filter_map(|it| (self.driver)(&it.name));
        if let Some(driver) = drivers.find(|it| dataplane::drivers::xdp_mtu_limit(it) < ROOM) {
            return Err(Refusal::NativeXdp { driver });
        }
        self.check_unused(port)
    }

    /// Fails if the device, or the device beneath it, cannot carry this MTU.
    pub fn check_limits(&self, port: &Device, mtu: u16) -> Result<(), Refusal> {
        let added = match port.kind.as_deref() {
            Some("vxlan") => 50,
            Some("macsec") => 32,
            _ => 0,
        };
        let lower = port.lower.and_then(|ifindex| self.device(ifindex));
        if let Some(lower) = lower.filter(|it| it.mtu < u32::from(mtu) + added) {
            return Err(Refusal::LowerDevice { name: lower.name.clone(), mtu: lower.mtu });
        }
        let limit = port.max_mtu.filter(|most| *most < mtu.into());
        limit.map_or(Ok(()), |most| Err(Refusal::DeviceLimit(most)))
    }

    /// Fails if a higher MTU would change what the host itself sends on the port.
    pub fn check_unused(&self, port: &Device) -> Result<(), Refusal> {
        if let Some(master) = port.master.and_then(|ifindex| self.device(ifindex)) {
            return Err(Refusal::Master(master.name.clone()));
        }
        if let Some(upper) = self.devices.iter().find(|it| it.lower == Some(port.ifindex)) {
            return Err(Refusal::UpperDevice(upper.name.clone()));
        }
        // Any router on the mesh gives the host a dynamic IPv6 address on an auto port. That
        // must not cost the port its room, and need not while the host's IPv6 MTU is held.
        let is_harmless = |it: &DeviceAddress| match it.address {
            IpAddr::V4(_) => false,
            IpAddr::V6(address) => {
                address.is_unicast_link_local()
                    || it.is_dynamic && (self.can_hold_ipv6_mtu)(&port.name)
            }
        };
        let used = port.addresses.iter().find(|it| !is_harmless(it));
        used.map_or(Ok(()), |it| Err(Refusal::Address(it.address)))
    }
}

/// Whether a software device sends its frames unwrapped, or through a lower device that it names.
fn has_known_path(kind: &str, device: &Device) -> bool {
    const UNWRAPPED: [&str; 11] = [
        "bond", "dsa", "dummy", "ipvlan", "macsec", "macvlan", "netkit", "team", "tun", "veth",
        "vlan",
    ];
    UNWRAPPED.contains(&kind) || device.lower.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn card(name: &str, ifindex: u32) -> Device {
        Device { ifindex, name: name.into(), mtu: 1500, max_mtu: Some(9000), ..Device::default() }
    }

    fn software(kind: &str, ifindex: u32, lower: Option<u32>) -> Device {
        Device { kind: Some(kind.into()), lower, ..card(kind, ifindex) }
    }

    fn with_address(name: &str, address: &str, is_dynamic: bool) -> Device {
        let addresses = vec![DeviceAddress { address: address.parse().unwrap(), is_dynamic }];
        Device { addresses, ..card(name, 1) }
    }

    /// The verdict on the first device. Each device is named after its driver.
    fn verdict(devices: &[Device]) -> Result<(), Refusal> {
        let driver = |name: &str| Some(name.to_owned());
        let can_hold = |name: &str| name != "unheld";
        Host { devices, driver: &driver, can_hold_ipv6_mtu: &can_hold }.check_room(&devices[0])
    }

    #[test]
    fn only_a_port_that_faces_rbridges_wants_room_and_the_configuration_comes_first() {
        let roles = [Role::Core, Role::Auto, Role::Access, Role::Routed];
        assert_eq!(
            roles.map(|role| WantedMtu::new(role, None)),
            [WantedMtu::Room, WantedMtu::Room, WantedMtu::Unchanged, WantedMtu::Unchanged]
        );
        assert_eq!(
            roles.map(|role| WantedMtu::new(role, Some(1400))),
            [WantedMtu::Exactly(1400); 4]
        );
    }

    #[test]
    fn a_card_gets_room_up_to_its_limit() {
        let limited = |max_mtu| verdict(&[Device { max_mtu, ..card("igb", 1) }]);
        assert_eq!([limited(Some(1530)), limited(None)], [Ok(()), Ok(())]);
        assert_eq!(limited(Some(1529)), Err(Refusal::DeviceLimit(1529)));
        assert_eq!(verdict(&[Device { mtu: 1499, ..card("igb", 1) }]), Err(Refusal::Reduced));
    }

    #[test]
    fn native_xdp_is_not_given_up_for_room() {
        for driver in ["igc", "st_gmac", "netsec", "nicvf", "rvu-nicpf"] {
            let refusal = Err(Refusal::NativeXdp { driver: driver.into() });
            assert_eq!(verdict(&[card(driver, 1)]), refusal);
            let member = Device { master: Some(1), ..card(driver, 2) };
            assert_eq!(verdict(&[software("bond", 1, None), member]), refusal);
        }
    }

    #[test]
    fn a_lower_device_needs_room_for_the_upper_devices_headers_too() {
        for (kind, needed) in [("vlan", 1530), ("macsec", 1562), ("vxlan", 1580)] {
            let over =
                |mtu| verdict(&[software(kind, 1, Some(2)), Device { mtu, ..card("igb", 2) }]);
            assert_eq!(over(needed), Ok(()));
            let refusal = Refusal::LowerDevice { name: "igb".into(), mtu: needed - 1 };
            assert_eq!(over(needed - 1), Err(refusal));
        }
    }

    #[test]
    fn a_bridge_and_a_tunnel_with_no_lower_device_keep_their_mtu() {
        assert_eq!(verdict(&[software("bridge", 1, None)]), Err(Refusal::Bridge));
        for kind in ["vxlan", "gretap", "geneve"] {
            let refusal = Refusal::Tunnel { kind: kind.into() };
            assert_eq!(verdict(&[software(kind, 1, None)]), Err(refusal));
        }
    }

    #[test]
    fn a_port_that_another_device_uses_keeps_its_mtu() {
        let member = Device { master: Some(2), ..card("igb", 1) };
        let refusal = Refusal::Master("bridge".into());
        assert_eq!(verdict(&[member, software("bridge", 2, None)]), Err(refusal));
        let refusal = Refusal::UpperDevice("vlan".into());
        assert_eq!(verdict(&[card("igb", 1), software("vlan", 2, Some(1))]), Err(refusal));
    }

    #[test]
    fn an_address_is_harmless_if_it_is_link_local_or_the_ipv6_mtu_covers_it() {
        assert_eq!(verdict(&[with_address("unheld", "fe80::1", false)]), Ok(()));
        assert_eq!(verdict(&[with_address("igb", "fd00::1", true)]), Ok(()));
        for (name, address, is_dynamic) in [
            ("igb", "fd00::1", false),
            ("unheld", "fd00::1", true),
            ("igb", "10.0.0.1", true),
            ("igb", "169.254.0.1", false),
        ] {
            let refusal = Refusal::Address(address.parse().unwrap());
            assert_eq!(verdict(&[with_address(name, address, is_dynamic)]), Err(refusal));
        }
    }
}
