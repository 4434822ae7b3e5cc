//! OSPFv3 (RFC 5340, appendix A).
//!
//! A [`Packet`] is an owned value. An [`Lsa`] keeps its body as bytes, since a router
//! passes on what it received, understood or not; [`Contents`] is what the bytes say.

mod contents;
mod lsa;
mod packet;

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

pub use contents::{Contents, External, LinkKind, Prefix, RouterLink, RouterLsa};
pub use lsa::{Lsa, LsaHeader, LsaKey, LsaType};
pub use packet::{Body, Description, Hello, Packet, checksum};

use crate::Malformed;
use crate::reader::Reader;

/// OSPF's number in the IPv6 Next Header field.
pub const PROTOCOL: u8 = 89;
pub const ALL_SPF_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 5);
pub const ALL_D_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 6);
/// LSInfinity: the metric of a destination that cannot be reached.
pub const INFINITY: u32 = 0xff_ffff;

/// The bits of the Options field (A.2).
pub mod options {
    pub const V6: u32 = 0x001;
    pub const EXTERNAL: u32 = 0x002;
    pub const NSSA: u32 = 0x008;
    pub const ROUTER: u32 = 0x010;
    /// A link-local signalling block follows the packet (RFC 5613).
    pub const SIGNALLING: u32 = 0x200;
    /// An authentication trailer follows the packet (RFC 7166).
    pub const TRAILER: u32 = 0x400;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(pub u32);

impl RouterId {
    pub const NONE: Self = Self(0);
}

impl fmt::Display for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ipv4Addr::from(self.0).fmt(f)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AreaId(pub u32);

impl AreaId {
    pub const BACKBONE: Self = Self(0);
}

impl fmt::Display for AreaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ipv4Addr::from(self.0).fmt(f)
    }
}

impl Reader<'_> {
    fn router(&mut self) -> Result<RouterId, Malformed> {
        self.u32().map(RouterId)
    }

    /// Reads a word as its first byte and a 24-bit field.
    fn packed(&mut self) -> Result<(u8, u32), Malformed> {
        self.u32().map(|word| ((word >> 24) as u8, word & 0xff_ffff))
    }
}

fn put(out: &mut Vec<u8>, words: &[u32]) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

fn pack(byte: u8, rest: u32) -> u32 {
    u32::from(byte) << 24 | rest & 0xff_ffff
}

fn halves(high: u16, low: u16) -> u32 {
    u32::from(high) << 16 | u32::from(low)
}
