//! The bodies of the messages that stay on one link.

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Key, MAX_BODY_LEN, MIN_MTU, Vtime};
use crate::reader::Reader;
use crate::{Mac, Malformed, NodeId, require, split};

/// The version of the protocol that this code speaks.
pub const VERSION: u8 = 1;

/// A HELLO, which announces the sender to the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// How long to remember the sender.
    pub htime: Vtime,
    /// The MTU of the sender's port. Only a node that measures its links' MTUs sends this field.
    pub port_mtu: Option<u16>,
}

impl Hello {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let ([htime, _, high, low], _) = split::<[u8; 4]>(body)?;
        let port_mtu = Some(u16::from_be_bytes([high, low])).filter(|mtu| *mtu >= MIN_MTU);
        Ok(Self { htime: Vtime(htime), port_mtu })
    }

    pub fn body(&self) -> [u8; 4] {
        let [high, low] = self.port_mtu.unwrap_or(0).to_be_bytes();
        [self.htime.0, 0, high, low]
    }
}

/// A PORT COST, which follows the HELLO of a port whose cost is configured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortCost(pub u16);

impl PortCost {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let ([high, low, ..], _) = split::<[u8; 4]>(body)?;
        let cost = u16::from_be_bytes([high, low]);
        require(cost > 0)?;
        Ok(Self(cost))
    }

    pub fn body(&self) -> [u8; 4] {
        let [high, low] = self.0.to_be_bytes();
        [high, low, 0, 0]
    }
}

/// A BEACON: the sender can serve the terminals on this LAN. The Vtime says how long that is valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    /// The sender is the LAN's forwarder.
    pub forwarding: bool,
    /// The sender's port has just come up, and asks for the other nodes' beacons at once.
    pub listening: bool,
    /// The sender's port also faces Rbridges.
    pub core: bool,
}

impl Beacon {
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let ([flags, ..], _) = split::<[u8; 4]>(body)?;
        Ok(Self { forwarding: flags & 1 != 0, listening: flags & 2 != 0, core: flags & 4 != 0 })
    }

    pub fn body(&self) -> [u8; 4] {
        let [forwarding, listening, core] =
            [self.forwarding, self.listening, self.core].map(u8::from);
        [forwarding | listening << 1 | core << 2, 0, 0, 0]
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct LinkLayout {
    version: u8,
    flags: u8,
    mtu: U16,
}

/// A LINK message, which lists the stations that the sender hears on this link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub version: u8,
    /// The list is too long for one message, so a station that is not listed may still be heard.
    pub partial: bool,
    pub mtu: u16,
    pub heard: Vec<Mac>,
}

impl Link {
    pub const MAX_HEARD: usize = (MAX_BODY_LEN - size_of::<LinkLayout>()) / size_of::<Mac>();
    const PARTIAL_FLAG: u8 = 1;

    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let (raw, list) = split::<LinkLayout>(body)?;
        let (heard, rest) = list.as_chunks::<6>();
        require(rest.is_empty())?;
        Ok(Self {
            version: raw.version,
            partial: raw.flags & Self::PARTIAL_FLAG != 0,
            mtu: raw.mtu.get(),
            heard: heard.iter().copied().map(Mac).collect(),
        })
    }

    pub fn body(&self) -> Vec<u8> {
        let flags = u8::from(self.partial) * Self::PARTIAL_FLAG;
        let raw = LinkLayout { version: self.version, flags, mtu: self.mtu.into() };
        [raw.as_bytes(), self.heard.as_bytes()].concat()
    }
}

/// What the sender holds in one range of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// One past the last key ordinal. The range starts where the one before ended.
    pub end: u64,
    pub count: u32,
    pub fingerprint: u64,
}

/// A DIGEST, which asks a neighbour to compare its database with these summaries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest {
    /// The neighbour that should compare, or `None` for all on the link.
    pub to: Option<NodeId>,
    /// The receiver must answer with the messages in ranges that differ, and no further digest.
    pub last: bool,
    /// The key ordinal at which the first range starts.
    pub start: u64,
    pub ranges: Vec<Summary>,
}

impl Digest {
    const LAST_FLAG: u32 = 1 << 31;

    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        let word = reader.u32()?;
        let start = reader.u64()?;
        let mut previous = start;
        let ranges = reader.all(|reader| {
            let end = reader.u64()?;
            require(previous < end && end <= Key::END)?;
            previous = end;
            Ok(Summary { end, count: reader.u32()?, fingerprint: reader.u64()? })
        })?;
        let to = NodeId::new(word & 0xf_ffff);
        Ok(Self { to, last: word & Self::LAST_FLAG != 0, start, ranges })
    }

    pub fn body(&self) -> Vec<u8> {
        let word = self.to.map_or(0, NodeId::get) | (u32::from(self.last) * Self::LAST_FLAG);
        let mut body = [&word.to_be_bytes()[..], &self.start.to_be_bytes()].concat();
        for range in &self.ranges {
            body.extend(range.end.to_be_bytes());
            body.extend(range.count.to_be_bytes());
            body.extend(range.fingerprint.to_be_bytes());
        }
        body
    }
}
