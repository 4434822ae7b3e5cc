//! Whether an interface is a Wi-Fi device.
//!
//! The `nl80211` family of generic netlink answers for the caller's network namespace.
//! `/sys` does not: it shows the namespace of the process that mounted it.

use std::io;

use fib::Interface;

use super::channel::Channel;
use super::raw::{
    CONTROLLER, GENERIC_HEADER_LEN, GET_FAMILY, Raw, attribute, generic_request, number,
};

const GET_INTERFACE: u8 = 5;
const IFINDEX: u16 = 3;

pub(super) fn is_radio(generic: &mut Channel, interface: &Interface) -> io::Result<bool> {
    if let Some(kind) = &interface.kind {
        return Ok(kind == "virt_wifi");
    }
    let Some(family) = find_family(generic, b"nl80211\0")? else { return Ok(false) };
    Ok(generic_request(generic, family, GET_INTERFACE, (IFINDEX, &interface.ifindex.to_ne_bytes()))
        .is_ok())
}

/// Finds a family in the list of all families. A request by name would make the kernel load the family's module.
fn find_family(generic: &mut Channel, name: &[u8]) -> io::Result<Option<u16>> {
    let families = generic.dump(&Raw { kind: CONTROLLER, bytes: vec![GET_FAMILY, 1, 0, 0] })?;
    Ok(families
        .iter()
        .filter_map(|family| family.bytes.get(GENERIC_HEADER_LEN..))
        .find(|family| attribute(family, libc::CTRL_ATTR_FAMILY_NAME as u16) == Some(name))
        .and_then(|family| number(family, libc::CTRL_ATTR_FAMILY_ID as u16))
        .map(u16::from_ne_bytes))
}

#[cfg(test)]
mod tests {
    use netlink_sys::protocols::NETLINK_GENERIC;

    use super::*;

    #[test]
    fn a_family_is_found_only_if_the_kernel_has_it() {
        let mut generic = Channel::open(NETLINK_GENERIC).unwrap();
        let controller = find_family(&mut generic, b"nlctrl\0").unwrap();
        assert_eq!(controller, Some(libc::GENL_ID_CTRL as u16));
        assert_eq!(find_family(&mut generic, b"nonesuch\0").unwrap(), None);
    }
}
