//! WMRP control messages. `docs/wmrp.md` is the specification.
//!
//! A frame holds messages back to back. A [`Message`] is a header and a body
//! that is still bytes, so that a node can store and flood a type that it does
//! not know. The bodies are in three modules: `link` for the messages that stay
//! on one link, `entry` for the lists that are flooded, and `seal` for authentication.

mod entry;
mod link;
mod seal;
mod time;

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use entry::{Binding, Entry, Interest, Lease, Terminal};
pub use link::{Beacon, Digest, Hello, Link, PortCost, Summary, VERSION};
pub use seal::{Nonce, Seal};
pub use time::{Clock, Vtime};

use crate::node::fnv1a;
use crate::{Malformed, NodeId, require, split};

pub const HEADER_LEN: usize = 16;
/// The longest message. Every message must fit every link of the mesh.
pub const MAX_MESSAGE_LEN: usize = 512;
pub const MAX_BODY_LEN: usize = MAX_MESSAGE_LEN - HEADER_LEN;
/// The least MTU of a core link.
pub const MIN_MTU: u16 = 576;
/// The cost of a link for which no cost is announced.
pub const DEFAULT_COST: u16 = 10;
/// How many parts a node may split one type into.
pub const PARTS: u16 = 1 << 12;

/// A message type. Unknown types are valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kind(pub u8);

impl Kind {
    pub const HELLO: Self = Self(1);
    pub const TC: Self = Self(2);
    pub const MC: Self = Self(3);
    pub const IC: Self = Self(4);
    pub const LINK: Self = Self(5);
    pub const DIGEST: Self = Self(6);
    pub const VLAN_MC: Self = Self(7);
    pub const VLAN_IC: Self = Self(8);
    pub const BINDING: Self = Self(9);
    pub const COST: Self = Self(10);
    pub const LAN: Self = Self(11);
    pub const BEACON: Self = Self(12);
    pub const PROBE: Self = Self(13);
    pub const ECHO: Self = Self(14);
    pub const SEAL: Self = Self(15);
    pub const CHALLENGE: Self = Self(16);
    pub const RESPONSE: Self = Self(17);
    pub const INTEREST: Self = Self(18);
    pub const MTU: Self = Self(19);
    pub const PORT_COST: Self = Self(20);
}

/// Names a flooded message: a newer message with the same key replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub originator: NodeId,
    pub kind: Kind,
    pub part: u16,
}

impl Key {
    /// One past the highest [`ordinal`](Self::ordinal).
    pub const END: u64 = 1 << 40;

    /// The key as a number, in the same order.
    pub fn ordinal(self) -> u64 {
        u64::from(self.originator.get()) << 20 | u64::from(self.kind.0) << 12 | u64::from(self.part)
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Layout {
    kind: u8,
    vtime: u8,
    size: U16,
    part_and_originator: U32,
    ttl: u8,
    hops: u8,
    sequence: U16,
    clock: U32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub key: Key,
    pub vtime: Vtime,
    pub ttl: u8,
    pub hops: u8,
    pub sequence: u16,
    pub clock: Clock,
}

impl Header {
    /// Whether the message is for the neighbours on one link only.
    pub fn is_link_local(&self) -> bool {
        self.ttl <= 1 && self.hops == 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub header: Header,
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    /// The messages in a frame's payload. The iterator ends at padding, and after the first error.
    pub fn parse_all(mut payload: &'a [u8]) -> impl Iterator<Item = Result<Self, Malformed>> {
        std::iter::from_fn(move || {
            // No type is 0, and Ethernet pads with zeros.
            if payload.first().is_none_or(|&kind| kind == 0) {
                return None;
            }
            let message = Self::parse(payload);
            payload = message.map_or(&[], |message| &payload[message.size()..]);
            Some(message)
        })
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (raw, _) = split::<Layout>(bytes)?;
        let size = usize::from(raw.size.get());
        require(size <= MAX_MESSAGE_LEN)?;
        let body = bytes.get(HEADER_LEN..size).ok_or(Malformed)?;
        let word = raw.part_and_originator.get();
        let originator = NodeId::new(word & 0xf_ffff).ok_or(Malformed)?;
        let header = Header {
            key: Key { originator, kind: Kind(raw.kind), part: (word >> 20) as u16 },
            vtime: Vtime(raw.vtime),
            ttl: raw.ttl,
            hops: raw.hops,
            sequence: raw.sequence.get(),
            clock: Clock(raw.clock.get()),
        };
        Ok(Self { header, body })
    }

    pub fn size(&self) -> usize {
        HEADER_LEN + self.body.len()
    }

    pub fn emit(&self, frame: &mut Vec<u8>) {
        let Header { key, vtime, ttl, hops, sequence, clock } = self.header;
        let raw = Layout {
            kind: key.kind.0,
            vtime: vtime.0,
            size: (self.size() as u16).into(),
            part_and_originator: (u32::from(key.part) << 20 | key.originator.get()).into(),
            ttl,
            hops,
            sequence: sequence.into(),
            clock: clock.0.into(),
        };
        frame.extend(raw.as_bytes());
        frame.extend(self.body);
    }

    /// The hash of the key, clock, sequence number and body, for a [`Summary`].
    pub fn fingerprint(&self) -> u64 {
        let Header { key, clock, sequence, .. } = self.header;
        let identity = key.ordinal().to_be_bytes().into_iter().chain(clock.0.to_be_bytes());
        let hash = fnv1a(identity.chain(sequence.to_be_bytes()).chain(self.body.iter().copied()));
        // FNV-1a is nearly linear in its last bytes, and fingerprints are combined by XOR.
        (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}
