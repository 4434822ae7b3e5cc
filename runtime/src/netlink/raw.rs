//! Netlink messages that are read as bytes, for what the netlink crates do not decode.

use std::convert::Infallible;
use std::io;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};

use super::channel::Channel;

/// The length of generic netlink's header, which is a command, a version and padding.
pub(super) const GENERIC_HEADER_LEN: usize = 4;
/// The generic netlink family that lists the other families, and its command to do so.
pub(super) const CONTROLLER: u16 = libc::GENL_ID_CTRL as u16;
pub(super) const GET_FAMILY: u8 = libc::CTRL_CMD_GETFAMILY as u8;

/// A message without its netlink header.
#[derive(Clone)]
pub(super) struct Raw {
    /// The message type. In generic netlink, that is the family.
    pub kind: u16,
    pub bytes: Vec<u8>,
}

/// Sends a generic netlink command with one attribute, and returns the attributes of the answer.
pub(super) fn generic_request(
    channel: &mut Channel,
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
) -> io::Result<Vec<u8>> {
    let bytes = [vec![command, 1, 0, 0], encode_attribute(kind, value)].concat();
    let answer = channel.request(Raw { kind: family, bytes }, 0)?.pop();
    Ok(answer.and_then(|it| Some(it.bytes.get(GENERIC_HEADER_LEN..)?.to_vec())).unwrap_or_default())
}

/// The ID of a multicast group, from the controller's description of a family.
pub(super) fn multicast_group(family: &[u8], name: &str) -> Option<u32> {
    attributes(attribute(family, libc::CTRL_ATTR_MCAST_GROUPS as u16)?).find_map(|(_, group)| {
        let found = attribute(group, libc::CTRL_ATTR_MCAST_GRP_NAME as u16)?.strip_suffix(b"\0")?;
        let id = number(group, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?;
        (found == name.as_bytes()).then_some(u32::from_ne_bytes(id))
    })
}

pub(super) fn encode(item: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; item.buffer_len()];
    item.emit(&mut bytes);
    bytes
}

pub(super) fn encode_attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    encode(&DefaultNla::new(kind, value.to_vec()))
}

fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).flatten().map(|it| {
        let (kind, len) = (it.kind(), it.value_length());
        (kind, &it.into_inner()[4..][..len])
    })
}

pub(super) fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
}

pub(super) fn number<const N: usize>(bytes: &[u8], wanted: u16) -> Option<[u8; N]> {
    attribute(bytes, wanted)?.try_into().ok()
}

/// The 32-bit field at this offset of a kernel structure.
pub(super) fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

impl NetlinkSerializable for Raw {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.bytes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.bytes);
    }
}

impl NetlinkDeserializable for Raw {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self { kind: header.message_type, bytes: payload.to_vec() })
    }
}
