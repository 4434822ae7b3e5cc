//! The `netdev` family of generic netlink, which reports a device's XDP features.

use std::io;

use fib::XdpFeatures;
use netlink_sys::protocols::NETLINK_GENERIC;

use super::channel::Channel;
use super::raw::{CONTROLLER, GET_FAMILY, generic_request, multicast_group, number};

const DEV_GET: u8 = 1;
const IFINDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const BASIC: u64 = 1;
const NDO_XMIT: u64 = 1 << 2;
const XSK_ZEROCOPY: u64 = 1 << 3;
const NDO_XMIT_SG: u64 = 1 << 6;

pub(super) struct Netdev {
    channel: Channel,
    family: u16,
    /// The multicast group on which changes are announced.
    pub group: u32,
}

impl Netdev {
    pub fn open() -> io::Result<Option<Self>> {
        let mut channel = Channel::open(NETLINK_GENERIC)?;
        let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
        let answer = match generic_request(&mut channel, CONTROLLER, GET_FAMILY, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            answer => answer?,
        };
        let family = number(&answer, libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes);
        let group = multicast_group(&answer, "mgmt");
        Ok(family.zip(group).map(|(family, group)| Self { channel, family, group }))
    }

    pub fn xdp_features(&mut self, ifindex: u32) -> io::Result<Option<XdpFeatures>> {
        let device = (IFINDEX, &ifindex.to_ne_bytes()[..]);
        let answer = generic_request(&mut self.channel, self.family, DEV_GET, device)?;
        let bits = number(&answer, XDP_FEATURES).map(u64::from_ne_bytes);
        Ok(bits.map(|bits| XdpFeatures {
            native: bits & BASIC != 0,
            redirect: bits & NDO_XMIT != 0,
            redirect_large: bits & NDO_XMIT_SG != 0,
            zero_copy: bits & XSK_ZEROCOPY != 0,
        }))
    }
}
