//! The five packets (RFC 5340, A.3).

use std::net::Ipv6Addr;

use super::{AreaId, Lsa, LsaHeader, LsaKey, PROTOCOL, Reader, RouterId, halves, pack, put};
use crate::{Malformed, ip, require};

const VERSION: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub interface: u32,
    pub priority: u8,
    pub options: u32,
    pub hello_interval: u16,
    pub dead_interval: u16,
    pub designated: RouterId,
    pub backup: RouterId,
    pub neighbors: Vec<RouterId>,
}

/// A Database Description.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub options: u32,
    pub mtu: u16,
    pub flags: u8,
    pub sequence: u32,
    pub headers: Vec<LsaHeader>,
}

impl Description {
    pub const FIXED_LEN: usize = 12;
    pub const MASTER: u8 = 1;
    pub const MORE: u8 = 2;
    pub const INIT: u8 = 4;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Hello(Hello),
    Description(Description),
    Request(Vec<LsaKey>),
    /// The LSAs are not validated yet: one bad LSA does not invalidate the others.
    Update(Vec<Lsa>),
    Ack(Vec<LsaHeader>),
}

impl Body {
    /// The packet type, from 1 to 5.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Hello(_) => 1,
            Self::Description(_) => 2,
            Self::Request(_) => 3,
            Self::Update(_) => 4,
            Self::Ack(_) => 5,
        }
    }

    pub fn options(&self) -> Option<u32> {
        match self {
            Self::Hello(Hello { options, .. }) | Self::Description(Description { options, .. }) => {
                Some(*options)
            }
            _ => None,
        }
    }

    fn read(kind: u8, reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(match kind {
            1 => {
                let interface = reader.u32()?;
                let (priority, options) = reader.packed()?;
                Self::Hello(Hello {
                    interface,
                    priority,
                    options,
                    hello_interval: reader.u16()?,
                    dead_interval: reader.u16()?,
                    designated: reader.router()?,
                    backup: reader.router()?,
                    neighbors: reader.all(Reader::router)?,
                })
            }
            2 => Self::Description(Description {
                options: reader.packed()?.1,
                mtu: reader.u16()?,
                flags: reader.u16()? as u8 & 7,
                sequence: reader.u32()?,
                headers: reader.all(LsaHeader::read)?,
            }),
            3 => Self::Request(reader.all(|reader| Ok(LsaKey::read(reader)?.1))?),
            4 => {
                let count = reader.u32()?;
                Self::Update((0..count).map(|_| Lsa::read(reader)).collect::<Result<_, _>>()?)
            }
            5 => Self::Ack(reader.all(LsaHeader::read)?),
            _ => return Err(Malformed),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hello(it) => {
                let intervals = halves(it.hello_interval, it.dead_interval);
                put(out, &[it.interface, pack(it.priority, it.options), intervals]);
                put(out, &[it.designated.0, it.backup.0]);
                it.neighbors.iter().for_each(|router| put(out, &[router.0]));
            }
            Self::Description(it) => {
                put(out, &[pack(0, it.options), halves(it.mtu, it.flags.into()), it.sequence]);
                it.headers.iter().for_each(|header| header.write(out));
            }
            Self::Request(keys) => keys.iter().for_each(|key| key.write(0, out)),
            Self::Update(lsas) => {
                put(out, &[lsas.len() as u32]);
                for lsa in lsas {
                    lsa.header.write(out);
                    out.extend(&lsa.body);
                }
            }
            Self::Ack(headers) => headers.iter().for_each(|header| header.write(out)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub router: RouterId,
    pub area: AreaId,
    pub instance: u8,
    pub body: Body,
}

impl Packet {
    pub const HEADER_LEN: usize = 16;

    /// Returns the packet and the bytes that follow it. The caller must verify the [`checksum`],
    /// because a packet with an authentication trailer may have none.
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let mut reader = Reader(bytes);
        let (version, kind, len) = (reader.u8()?, reader.u8()?, usize::from(reader.u16()?));
        require(version == VERSION && len >= Self::HEADER_LEN)?;
        let (router, area) = (reader.router()?, AreaId(reader.u32()?));
        let [_, _, instance, _] = reader.array()?;
        let body = Body::read(kind, &mut Reader(reader.bytes(len - Self::HEADER_LEN)?))?;
        Ok((Self { router, area, instance, body }, reader.0))
    }

    /// Encodes the packet with a checksum of zero.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![VERSION, self.body.kind(), 0, 0];
        put(&mut out, &[self.router.0, self.area.0, u32::from(self.instance) << 8]);
        self.body.write(&mut out);
        let len = out.len() as u16;
        out[2..4].copy_from_slice(&len.to_be_bytes());
        out
    }

    /// Encodes the packet with its checksum for these addresses.
    pub fn encode_between(&self, source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
        let mut out = self.encode();
        let checksum = checksum(source, destination, &out);
        out[12..14].copy_from_slice(&checksum.to_be_bytes());
        out
    }
}

/// The packet checksum (A.3.1). The result is 0 if `packet` already has a correct checksum.
pub fn checksum(source: Ipv6Addr, destination: Ipv6Addr, packet: &[u8]) -> u16 {
    ip::v6_checksum(source, destination, PROTOCOL, packet)
}
