//! The `netdev` family of generic netlink, which reports a device's XDP features.

use std::convert::Infallible;
use std::io;

use fib::XdpFeatures;
use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::channel::Channel;

const DEV_GET: u8 = 1;
const IFINDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const BASIC: u64 = 1;
const NDO_XMIT: u64 = 1 << 2;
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
        let answer = match ask(
            &mut channel,
            libc::GENL_ID_CTRL as u16,
            libc::CTRL_CMD_GETFAMILY as u8,
            name,
        ) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            answer => answer?,
        };
        let family = number(&answer, libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes);
        let groups = attribute(&answer, libc::CTRL_ATTR_MCAST_GROUPS as u16).unwrap_or_default();
        let group = attributes(groups)
            .find(|(_, group)| {
                attribute(group, libc::CTRL_ATTR_MCAST_GRP_NAME as u16) == Some(b"mgmt\0")
            })
            .and_then(|(_, group)| number(group, libc::CTRL_ATTR_MCAST_GRP_ID as u16))
            .map(u32::from_ne_bytes);
        Ok(family.zip(group).map(|(family, group)| Self { channel, family, group }))
    }

    pub fn xdp_features(&mut self, ifindex: u32) -> io::Result<Option<XdpFeatures>> {
        let answer =
            ask(&mut self.channel, self.family, DEV_GET, (IFINDEX, &ifindex.to_ne_bytes()))?;
        let bits = number(&answer, XDP_FEATURES).map(u64::from_ne_bytes);
        Ok(bits.map(|bits| XdpFeatures {
            native: bits & BASIC != 0,
            redirect: bits & NDO_XMIT != 0,
            redirect_large: bits & NDO_XMIT_SG != 0,
        }))
    }
}

/// Sends a command with one attribute, and returns the attributes of the answer.
fn ask(
    channel: &mut Channel,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
) -> io::Result<Vec<u8>> {
    let attribute = DefaultNla::new(kind, value.to_vec());
    let mut bytes = vec![0; 4 + attribute.buffer_len()];
    bytes[..2].copy_from_slice(&[command, 1]);
    attribute.emit(&mut bytes[4..]);
    let answer = channel.request(Generic { family, bytes }, 0)?.pop();
    Ok(answer.and_then(|answer| Some(answer.bytes.get(4..)?.to_vec())).unwrap_or_default())
}

fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).flatten().map(|it| {
        let (kind, len) = (it.kind(), it.value_length());
        (kind, &it.into_inner()[4..][..len])
    })
}

fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
}

fn number<const N: usize>(bytes: &[u8], wanted: u16) -> Option<[u8; N]> {
    attribute(bytes, wanted)?.try_into().ok()
}

/// A generic netlink message, from its 4-byte header on.
struct Generic {
    family: u16,
    bytes: Vec<u8>,
}

impl NetlinkSerializable for Generic {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.bytes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.bytes);
    }
}

impl NetlinkDeserializable for Generic {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self { family: header.message_type, bytes: payload.to_vec() })
    }
}
