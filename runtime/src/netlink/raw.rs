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
    let attribute = DefaultNla::new(kind, value.to_vec());
    let mut bytes = vec![0; GENERIC_HEADER_LEN + attribute.buffer_len()];
    bytes[..2].copy_from_slice(&[command, 1]);
    attribute.emit(&mut bytes[GENERIC_HEADER_LEN..]);
    let answer = channel.request(Raw { kind: family, bytes }, 0)?.pop();
    Ok(answer.and_then(|it| Some(it.bytes.get(GENERIC_HEADER_LEN..)?.to_vec())).unwrap_or_default())
}

pub(super) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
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
