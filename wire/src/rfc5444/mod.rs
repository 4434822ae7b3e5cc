//! The packet format of MANET protocols (RFC 5444).
//!
//! The same information can be written in many ways, and an integrity check covers the
//! bytes. So a message remembers how it was written, and encodes to what it was parsed from.

mod block;
mod tlv;

use std::net::Ipv6Addr;

pub use block::AddressBlock;
pub use tlv::Tlv;

use crate::reader::Reader;
use crate::{Malformed, require};

/// The UDP port of MANET protocols (RFC 5498).
pub const UDP_PORT: u16 = 269;
pub const ALL_MANET_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6d);

const PACKET_HAS_SEQUENCE: u8 = 0x08;
const PACKET_HAS_TLVS: u8 = 0x04;

const HAS_ORIGINATOR: u8 = 0x80;
const HAS_HOP_LIMIT: u8 = 0x40;
const HAS_HOP_COUNT: u8 = 0x20;
const HAS_SEQUENCE: u8 = 0x10;

/// The messages of a packet (5.1). A malformed message does not affect the others (5.5), unless its
/// size field is wrong.
pub fn parse(packet: &[u8]) -> Result<impl Iterator<Item = Result<Message, Malformed>>, Malformed> {
    let mut reader = Reader(packet);
    let flags = reader.u8()?;
    require(flags >> 4 == 0)?;
    optional(flags & PACKET_HAS_SEQUENCE, || reader.u16())?;
    optional(flags & PACKET_HAS_TLVS, || Tlv::read_block(&mut reader, None))?;
    Ok(std::iter::from_fn(move || {
        let size = match *reader.0 {
            [] => return None,
            [_, _, high, low, ..] => usize::from(u16::from_be_bytes([high, low])),
            _ => 0,
        };
        let size = if (4..=reader.0.len()).contains(&size) { size } else { reader.0.len() };
        Some(reader.bytes(size).and_then(Message::parse))
    }))
}

/// A message (5.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: u8,
    /// The length of every address in the message, from 1 to 16 bytes.
    pub address_len: usize,
    pub originator: Option<Vec<u8>>,
    pub hop_limit: Option<u8>,
    pub hop_count: Option<u8>,
    pub sequence: Option<u16>,
    pub tlvs: Vec<Tlv>,
    pub blocks: Vec<AddressBlock>,
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let reader = &mut Reader(bytes);
        let (kind, flags) = (reader.u8()?, reader.u8()?);
        require(usize::from(reader.u16()?) == bytes.len())?;
        let address_len = usize::from(flags & 0xf) + 1;
        Ok(Self {
            kind,
            address_len,
            originator: optional(flags & HAS_ORIGINATOR, || reader.bytes(address_len))?
                .map(Vec::from),
            hop_limit: optional(flags & HAS_HOP_LIMIT, || reader.u8())?,
            hop_count: optional(flags & HAS_HOP_COUNT, || reader.u8())?,
            sequence: optional(flags & HAS_SEQUENCE, || reader.u16())?,
            tlvs: Tlv::read_block(reader, None)?,
            blocks: reader.all(|reader| AddressBlock::read(reader, address_len))?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let flags = flag(self.originator.is_some(), HAS_ORIGINATOR)
            | flag(self.hop_limit.is_some(), HAS_HOP_LIMIT)
            | flag(self.hop_count.is_some(), HAS_HOP_COUNT)
            | flag(self.sequence.is_some(), HAS_SEQUENCE);
        let mut out = vec![self.kind, flags | (self.address_len - 1) as u8, 0, 0];
        out.extend(self.originator.iter().flatten());
        out.extend(self.hop_limit.iter().chain(&self.hop_count));
        out.extend(self.sequence.into_iter().flat_map(u16::to_be_bytes));
        Tlv::write_block(&self.tlvs, &mut out);
        self.blocks.iter().for_each(|block| block.write(&mut out));
        let size = out.len() as u16;
        out[2..4].copy_from_slice(&size.to_be_bytes());
        out
    }

    /// A packet of this message alone, with the shortest header.
    pub fn packet(&self) -> Vec<u8> {
        [vec![0], self.encode()].concat()
    }
}

/// A field that is there only if its flag is set.
fn optional<T>(
    flag: u8,
    read: impl FnOnce() -> Result<T, Malformed>,
) -> Result<Option<T>, Malformed> {
    (flag != 0).then(read).transpose()
}

fn flag(set: bool, flag: u8) -> u8 {
    if set { flag } else { 0 }
}
