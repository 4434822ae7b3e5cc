//! Attributes of a packet, a message or some addresses (5.4).

use std::ops::RangeInclusive;

use super::{flag, optional};
use crate::reader::Reader;
use crate::{Malformed, require};

const HAS_EXTENSION: u8 = 0x80;
const HAS_ONE_INDEX: u8 = 0x40;
const HAS_TWO_INDEXES: u8 = 0x20;
const HAS_VALUE: u8 = 0x10;
const HAS_LONG_LEN: u8 = 0x08;
const IS_MULTIVALUE: u8 = 0x04;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tlv {
    pub kind: u8,
    flags: u8,
    extension: u8,
    /// The indexes of the addresses in the block that this TLV applies to.
    indexes: RangeInclusive<u8>,
    value: Vec<u8>,
}

impl Tlv {
    /// A TLV in its shortest form. In an address block, it applies to every address.
    pub fn new(kind: u8, extension: u8, value: &[u8]) -> Self {
        let flags = flag(extension != 0, HAS_EXTENSION)
            | flag(!value.is_empty(), HAS_VALUE)
            | flag(value.len() > u8::MAX.into(), HAS_LONG_LEN);
        Self { kind, flags, extension, indexes: 0..=u8::MAX, value: value.into() }
    }

    /// Makes the TLV apply to only one address of its block.
    #[must_use]
    pub fn at(self, index: u8) -> Self {
        Self { flags: self.flags | HAS_ONE_INDEX, indexes: index..=index, ..self }
    }

    pub fn extension(&self) -> u8 {
        self.extension
    }

    pub fn value(&self) -> &[u8] {
        &self.value
    }

    pub fn value_mut(&mut self) -> &mut [u8] {
        &mut self.value
    }

    /// Sets the extension and the value to zeros, without changing the TLV's length.
    pub fn blank(&mut self) {
        self.extension = 0;
        self.value.fill(0);
    }

    /// The TLV's value for one address of its block, if it applies to that address.
    pub fn value_at(&self, index: u8) -> Option<&[u8]> {
        if !self.indexes.contains(&index) {
            None
        } else if self.flags & IS_MULTIVALUE == 0 {
            Some(&self.value)
        } else {
            let len = self.value.len() / self.indexes.len();
            self.value.get(usize::from(index - self.indexes.start()) * len..)?.get(..len)
        }
    }

    /// Reads a TLV block. `addresses` is the size of the address block before it, if there is one.
    pub(super) fn read_block(
        reader: &mut Reader<'_>,
        addresses: Option<u8>,
    ) -> Result<Vec<Self>, Malformed> {
        let len = reader.u16()?;
        Reader(reader.bytes(len.into())?).all(|block| Self::read(block, addresses))
    }

    fn read(reader: &mut Reader<'_>, addresses: Option<u8>) -> Result<Self, Malformed> {
        let (kind, flags) = (reader.u8()?, reader.u8()?);
        let extension = optional(flags & HAS_EXTENSION, || reader.u8())?.unwrap_or(0);
        let about_addresses = HAS_ONE_INDEX | HAS_TWO_INDEXES | IS_MULTIVALUE;
        require(addresses.is_some() || flags & about_addresses == 0)?;
        let last = addresses.map_or(0, |count| count - 1);
        let indexes = match flags & (HAS_ONE_INDEX | HAS_TWO_INDEXES) {
            0 => 0..=last,
            HAS_ONE_INDEX => reader.u8().map(|index| index..=index)?,
            HAS_TWO_INDEXES => reader.u8()?..=reader.u8()?,
            _ => return Err(Malformed),
        };
        require(!indexes.is_empty() && *indexes.end() <= last)?;
        let len: usize = match (flags & HAS_VALUE != 0, flags & HAS_LONG_LEN != 0) {
            (false, false) => 0,
            (true, false) => reader.u8()?.into(),
            (true, true) => reader.u16()?.into(),
            (false, true) => return Err(Malformed),
        };
        // 5.4.1 requires two indexes for a multivalue TLV, but appendix C.2 omits them.
        require(flags & IS_MULTIVALUE == 0 || len.is_multiple_of(indexes.len()))?;
        Ok(Self { kind, flags, extension, indexes, value: reader.bytes(len)?.into() })
    }

    pub(super) fn write_block(tlvs: &[Self], out: &mut Vec<u8>) {
        let mut block = Vec::new();
        for tlv in tlvs {
            let [high, low] = (tlv.value.len() as u16).to_be_bytes();
            let fields = [
                (HAS_EXTENSION, tlv.extension),
                (HAS_ONE_INDEX | HAS_TWO_INDEXES, *tlv.indexes.start()),
                (HAS_TWO_INDEXES, *tlv.indexes.end()),
                (HAS_LONG_LEN, high),
                (HAS_VALUE, low),
            ];
            block.extend([tlv.kind, tlv.flags]);
            block.extend(fields.iter().filter(|(flag, _)| tlv.flags & flag != 0).map(|it| it.1));
            block.extend(&tlv.value);
        }
        out.extend((block.len() as u16).to_be_bytes());
        out.extend(block);
    }
}
