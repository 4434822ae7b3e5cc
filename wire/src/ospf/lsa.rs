//! The LSA header and checksum (RFC 5340, A.4.2).

use std::cmp::Ordering;
use std::fmt;

use super::{Contents, Reader, RouterId, halves, put};
use crate::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LsaType(pub u16);

impl LsaType {
    pub const ROUTER: Self = Self(0x2001);
    pub const NETWORK: Self = Self(0x2002);
    pub const INTER_AREA_PREFIX: Self = Self(0x2003);
    pub const INTER_AREA_ROUTER: Self = Self(0x2004);
    pub const EXTERNAL: Self = Self(0x4005);
    pub const NSSA: Self = Self(0x2007);
    pub const LINK: Self = Self(0x0008);
    pub const INTRA_AREA_PREFIX: Self = Self(0x2009);

    fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::ROUTER => "router",
            Self::NETWORK => "network",
            Self::INTER_AREA_PREFIX => "inter-area-prefix",
            Self::INTER_AREA_ROUTER => "inter-area-router",
            Self::EXTERNAL => "external",
            Self::NSSA => "nssa",
            Self::LINK => "link",
            Self::INTRA_AREA_PREFIX => "intra-area-prefix",
            _ => return None,
        })
    }

    /// The flooding scope: 0 for a link, 1 for an area, 2 for the AS, and 3 is reserved. An unknown
    /// type stays on its link unless it has the U bit (A.4.2.1).
    pub fn flooding_scope(self) -> u16 {
        if self.name().is_some() || self.0 & 0x8000 != 0 { self.0 >> 13 & 3 } else { 0 }
    }
}

impl fmt::Display for LsaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "{:#06x}", self.0),
        }
    }
}

/// What all instances of an LSA share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LsaKey {
    pub kind: LsaType,
    pub router: RouterId,
    pub id: u32,
}

impl LsaKey {
    pub const LEN: usize = 12;

    /// Reads a key, and the two bytes before its type, which in an LSA header are the age.
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<(u16, Self), Malformed> {
        let (first, kind) = (reader.u16()?, LsaType(reader.u16()?));
        Ok((first, Self { kind, id: reader.u32()?, router: reader.router()? }))
    }

    pub(super) fn write(&self, first: u16, out: &mut Vec<u8>) {
        put(out, &[halves(first, self.kind.0), self.id, self.router.0]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LsaHeader {
    pub age: u16,
    pub key: LsaKey,
    pub sequence: i32,
    pub checksum: u16,
    /// The LSA's length, including the header.
    pub len: u16,
}

impl LsaHeader {
    pub const LEN: usize = 20;
    pub const MAX_AGE: u16 = 3600;
    pub const FIRST_SEQUENCE: i32 = i32::MIN + 1;
    const MAX_AGE_DIFF: u16 = 900;

    pub fn is_max_age(&self) -> bool {
        self.age >= Self::MAX_AGE
    }

    /// The more recent of two instances is the greater (RFC 2328, 13.1).
    pub fn recency(&self, other: &Self) -> Ordering {
        let rank = |it: &Self| (it.sequence, it.checksum, it.is_max_age());
        let far_apart = !self.is_max_age() && self.age.abs_diff(other.age) > Self::MAX_AGE_DIFF;
        let by_age = if far_apart { other.age.cmp(&self.age) } else { Ordering::Equal };
        rank(self).cmp(&rank(other)).then(by_age)
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (age, key) = LsaKey::read(reader)?;
        let sequence = reader.u32()?.cast_signed();
        Ok(Self { age, key, sequence, checksum: reader.u16()?, len: reader.u16()? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.key.write(self.age, out);
        put(out, &[self.sequence.cast_unsigned(), halves(self.checksum, self.len)]);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lsa {
    pub header: LsaHeader,
    pub body: Box<[u8]>,
}

impl Lsa {
    /// A new instance. The body must fit the 16-bit length.
    pub fn new(key: LsaKey, sequence: i32, body: Box<[u8]>) -> Self {
        let len = (LsaHeader::LEN + body.len()) as u16;
        let mut lsa = Self { header: LsaHeader { age: 0, key, sequence, checksum: 0, len }, body };
        // Find the two bytes that bring both sums to zero. `after` bytes follow the first of them.
        let (sum, weighted) = lsa.fletcher();
        let after = i64::from(len) - 17;
        let byte = |value: i64| (value - 1).rem_euclid(255) as u8 + 1;
        let first = byte(after * sum - weighted);
        lsa.header.checksum = u16::from_be_bytes([first, byte(-sum - i64::from(first))]);
        lsa
    }

    pub fn contents(&self) -> Result<Contents, Malformed> {
        Contents::parse(self.header.key.kind, &self.body)
    }

    pub fn has_right_checksum(&self) -> bool {
        self.fletcher() == (0, 0)
    }

    /// Whether the LSA's sequence number and body are valid.
    pub fn is_well_formed(&self) -> bool {
        self.header.sequence != i32::MIN && self.contents().is_ok()
    }

    /// The two Fletcher sums of the whole LSA except its age (RFC 2328, 12.1.7).
    fn fletcher(&self) -> (i64, i64) {
        let mut header = Vec::with_capacity(LsaHeader::LEN);
        self.header.write(&mut header);
        let (mut sum, mut weighted) = (0, 0);
        for &byte in header[2..].iter().chain(&self.body) {
            sum += i64::from(byte);
            weighted += sum;
        }
        (sum % 255, weighted % 255)
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let header = LsaHeader::read(reader)?;
        let len = usize::from(header.len).checked_sub(LsaHeader::LEN).ok_or(Malformed)?;
        Ok(Self { header, body: reader.bytes(len)?.into() })
    }
}
