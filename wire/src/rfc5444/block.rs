//! Addresses that share a head and a tail (5.3), with their TLVs.

use super::{Tlv, flag, optional};
use crate::reader::Reader;
use crate::{Malformed, require};

const HAS_HEAD: u8 = 0x80;
const HAS_FULL_TAIL: u8 = 0x40;
const HAS_ZERO_TAIL: u8 = 0x20;
const HAS_ONE_PREFIX_LEN: u8 = 0x10;
const HAS_PREFIX_LENS: u8 = 0x08;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressBlock {
    count: u8,
    flags: u8,
    head: Vec<u8>,
    tail: Vec<u8>,
    mids: Vec<u8>,
    prefix_lens: Vec<u8>,
    pub tlvs: Vec<Tlv>,
}

impl AddressBlock {
    /// A block of 1 to 255 addresses of one length. They share a head if that saves bytes.
    pub fn new(addresses: &[&[u8]], tlvs: Vec<Tlv>) -> Self {
        let first = addresses[0];
        // Each address keeps at least one byte of its own, because some parsers require that.
        let shared = (0..first.len() - 1)
            .take_while(|&at| addresses.iter().all(|other| other[at] == first[at]))
            .count();
        let shared = if shared * (addresses.len() - 1) > 1 { shared } else { 0 };
        Self {
            count: addresses.len() as u8,
            flags: flag(shared > 0, HAS_HEAD),
            head: first[..shared].into(),
            tail: Vec::new(),
            mids: addresses.iter().flat_map(|address| &address[shared..]).copied().collect(),
            prefix_lens: Vec::new(),
            tlvs,
        }
    }

    pub fn count(&self) -> u8 {
        self.count
    }

    /// The address at `index`, which must be below the count, and its prefix length.
    pub fn address(&self, index: u8) -> (Vec<u8>, u8) {
        let index = usize::from(index);
        let len = self.mids.len() / usize::from(self.count);
        let address = [&self.head, &self.mids[index * len..][..len], &self.tail].concat();
        let given = self.prefix_lens.get(index).or(self.prefix_lens.first());
        let prefix_len = given.copied().unwrap_or(address.len() as u8 * 8);
        (address, prefix_len)
    }

    pub(super) fn read(reader: &mut Reader<'_>, address_len: usize) -> Result<Self, Malformed> {
        let (count, flags) = (reader.u8()?, reader.u8()?);
        require(count > 0)?;
        let head_len = optional(flags & HAS_HEAD, || reader.u8())?.unwrap_or(0);
        let head: Vec<u8> = reader.bytes(head_len.into())?.into();
        let tail: Vec<u8> = match flags & (HAS_FULL_TAIL | HAS_ZERO_TAIL) {
            0 => Vec::new(),
            HAS_FULL_TAIL => reader.u8().and_then(|len| reader.bytes(len.into()))?.into(),
            HAS_ZERO_TAIL => vec![0; reader.u8()?.into()],
            _ => return Err(Malformed),
        };
        let mid_len = address_len.checked_sub(head.len() + tail.len()).ok_or(Malformed)?;
        let mids = reader.bytes(mid_len * usize::from(count))?.into();
        let prefix_lens = match flags & (HAS_ONE_PREFIX_LEN | HAS_PREFIX_LENS) {
            0 => &[],
            HAS_ONE_PREFIX_LEN => reader.bytes(1)?,
            HAS_PREFIX_LENS => reader.bytes(count.into())?,
            _ => return Err(Malformed),
        };
        require(prefix_lens.iter().all(|&len| usize::from(len) <= address_len * 8))?;
        let tlvs = Tlv::read_block(reader, Some(count))?;
        Ok(Self { count, flags, head, tail, mids, prefix_lens: prefix_lens.into(), tlvs })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let has = |flag: u8| self.flags & flag != 0;
        out.extend([self.count, self.flags]);
        out.extend(has(HAS_HEAD).then_some(self.head.len() as u8));
        out.extend(&self.head);
        out.extend(has(HAS_FULL_TAIL | HAS_ZERO_TAIL).then_some(self.tail.len() as u8));
        out.extend(self.tail.iter().filter(|_| has(HAS_FULL_TAIL)));
        out.extend(self.mids.iter().chain(&self.prefix_lens));
        Tlv::write_block(&self.tlvs, out);
    }
}
