//! How fast a port can send: the lower of its cable's speed and its shaper's rate.
//!
//! The speed that a software device reports is often made up. A tap says 10 Mbit/s or 10 Gbit/s,
//! depending on the kernel, and a bridge repeats that of its fastest member. So only a card is
//! believed, and a device on top of another, such as a VLAN or a tunnel, gets the rate of the lower one.

use dataplane::ethtool;
use fib::Interface;
use runtime::netlink::{Device, Netlink};

/// Linux stacks devices no deeper than this.
const MAX_DEPTH: usize = 8;

/// `None` if the rate is unknown.
pub(super) fn kbps(port: &Interface, devices: &[Device], netlink: &mut Netlink) -> Option<u32> {
    let device = |ifindex: u32| devices.iter().find(|it| it.ifindex == ifindex);
    let stack = std::iter::successors(device(port.ifindex), |it| device(it.lower?));
    let mut rates: Vec<u32> = port.shaper_rate_kbps.into_iter().collect();
    for device in stack.take(MAX_DEPTH) {
        if has_real_speed(device, devices) {
            rates.extend(ethtool::speed_mbps(&device.name).map(|mbps| mbps.saturating_mul(1000)));
        }
        if device.ifindex != port.ifindex {
            let lower = netlink.interface(&device.name).ok().flatten();
            rates.extend(lower.and_then(|it| it.shaper_rate_kbps));
        }
    }
    rates.into_iter().min()
}

fn has_real_speed(device: &Device, devices: &[Device]) -> bool {
    let is_card = |it: &Device| matches!(it.kind.as_deref(), None | Some("dsa"));
    match device.kind.as_deref() {
        // These add up the speeds of their active members.
        Some("bond" | "team") => {
            devices.iter().filter(|it| it.master == Some(device.ifindex)).all(is_card)
        }
        _ => is_card(device),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_cards_and_bonds_of_cards_have_a_real_speed() {
        let is_real = |kind: Option<&str>, member: Option<&str>| {
            let device = Device { ifindex: 1, kind: kind.map(String::from), ..Device::default() };
            let member =
                Device { master: Some(1), kind: member.map(String::from), ..Device::default() };
            has_real_speed(&device, &[member])
        };
        assert!(is_real(None, None) && is_real(Some("dsa"), None) && is_real(Some("bond"), None));
        assert!(!is_real(Some("bond"), Some("tun")));
        for kind in ["tun", "veth", "bridge", "vlan", "vxlan"] {
            assert!(!is_real(Some(kind), None), "{kind}");
        }
    }
}
