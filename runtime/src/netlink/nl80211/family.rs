//! Finding a family of generic netlink without loading its module.

use std::io;

use crate::netlink::channel::Channel;
use crate::netlink::raw::{
    CONTROLLER, GENERIC_HEADER_LEN, GET_FAMILY, Raw, attribute, multicast_group, number,
};

pub(super) struct Family {
    pub id: u16,
    attributes: Vec<u8>,
}

impl Family {
    /// Searches the list of all families. A request by name would make the kernel load the module.
    pub fn find(generic: &mut Channel, name: &str) -> io::Result<Option<Self>> {
        let families = generic.dump(&Raw { kind: CONTROLLER, bytes: vec![GET_FAMILY, 1, 0, 0] })?;
        Ok(families.iter().find_map(|family| {
            let attributes = family.bytes.get(GENERIC_HEADER_LEN..)?;
            let found = attribute(attributes, libc::CTRL_ATTR_FAMILY_NAME as u16)?;
            let id = u16::from_ne_bytes(number(attributes, libc::CTRL_ATTR_FAMILY_ID as u16)?);
            (found.strip_suffix(b"\0")? == name.as_bytes())
                .then(|| Self { id, attributes: attributes.to_vec() })
        }))
    }

    pub fn group(&self, name: &str) -> Option<u32> {
        multicast_group(&self.attributes, name)
    }
}

#[cfg(test)]
mod tests {
    use netlink_sys::protocols::NETLINK_GENERIC;

    use super::*;

    #[test]
    fn a_family_is_found_only_if_the_kernel_has_it() {
        let mut generic = Channel::open(NETLINK_GENERIC).unwrap();
        let controller = Family::find(&mut generic, "nlctrl").unwrap().unwrap();
        assert_eq!(controller.id, CONTROLLER);
        assert_eq!(controller.group("notify"), Some(CONTROLLER.into()));
        assert!(Family::find(&mut generic, "nonesuch").unwrap().is_none());
    }
}
