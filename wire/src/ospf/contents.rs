//! The bodies of LSAs (RFC 5340, A.4.3 to A.4.10).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use super::{LsaKey, LsaType, Reader, RouterId, halves, pack, put};
use crate::{Malformed, require};

/// An IPv6 prefix in an LSA (A.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    pub net: Ipv6Net,
    pub options: u8,
    /// A metric in an intra-area-prefix LSA, and zero elsewhere.
    pub metric: u16,
}

impl Prefix {
    pub const NO_UNICAST: u8 = 0x01;
    pub const LOCAL_ADDRESS: u8 = 0x02;
    /// The P bit: an NSSA's border router should translate the route.
    pub const PROPAGATE: u8 = 0x08;

    pub fn new(net: Ipv6Net) -> Self {
        Self { net, options: 0, metric: 0 }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (len, options, metric) = (reader.u8()?, reader.u8()?, reader.u16()?);
        require(len <= 128)?;
        let mut address = [0; 16];
        let given = usize::from(len).div_ceil(32) * 4;
        address[..given].copy_from_slice(reader.bytes(given)?);
        let net = Ipv6Net::new(address.into(), len).map_err(|_| Malformed)?.trunc();
        Ok(Self { net, options, metric })
    }

    fn read_many(reader: &mut Reader<'_>, count: u32) -> Result<Vec<Self>, Malformed> {
        (0..count).map(|_| Self::read(reader)).collect()
    }

    fn write(&self, out: &mut Vec<u8>) {
        let len = self.net.prefix_len();
        out.extend([len, self.options]);
        out.extend(self.metric.to_be_bytes());
        out.extend(&self.net.network().octets()[..usize::from(len).div_ceil(32) * 4]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkKind(pub u8);

impl LinkKind {
    pub const POINT_TO_POINT: Self = Self(1);
    pub const TRANSIT: Self = Self(2);
    pub const VIRTUAL: Self = Self(4);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouterLink {
    pub kind: LinkKind,
    pub metric: u16,
    pub interface: u32,
    /// On a transit link, this field and `neighbor` identify the designated router.
    pub neighbor_interface: u32,
    pub neighbor: RouterId,
}

impl RouterLink {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (kind, metric) = reader.packed()?;
        Ok(Self {
            kind: LinkKind(kind),
            metric: metric as u16,
            interface: reader.u32()?,
            neighbor_interface: reader.u32()?,
            neighbor: reader.router()?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouterLsa {
    pub flags: u8,
    pub options: u32,
    pub links: Vec<RouterLink>,
}

impl RouterLsa {
    pub const BORDER: u8 = 0x01;
    pub const BOUNDARY: u8 = 0x02;
    pub const VIRTUAL: u8 = 0x04;
    /// The Nt bit: the router always translates an NSSA's routes, whatever the election says.
    pub const TRANSLATOR: u8 = 0x10;
}

/// The body of an AS-external or NSSA LSA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct External {
    pub prefix: Prefix,
    pub type_2: bool,
    pub metric: u32,
    pub forwarding: Option<Ipv6Addr>,
    pub tag: Option<u32>,
    pub reference: Option<(LsaType, u32)>,
}

impl External {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (flags, metric) = reader.packed()?;
        let prefix = Prefix::read(reader)?;
        let referenced = LsaType(prefix.metric);
        Ok(Self {
            prefix: Prefix { metric: 0, ..prefix },
            type_2: flags & 4 != 0,
            metric,
            forwarding: (flags & 2 != 0).then(|| reader.ipv6()).transpose()?,
            tag: (flags & 1 != 0).then(|| reader.u32()).transpose()?,
            reference: (referenced.0 != 0).then(|| Ok((referenced, reader.u32()?))).transpose()?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let flags = u8::from(self.type_2) << 2
            | u8::from(self.forwarding.is_some()) << 1
            | u8::from(self.tag.is_some());
        put(out, &[pack(flags, self.metric)]);
        Prefix { metric: self.reference.map_or(0, |(kind, _)| kind.0), ..self.prefix }.write(out);
        out.extend(self.forwarding.iter().flat_map(Ipv6Addr::octets));
        put(out, self.tag.as_slice());
        put(out, self.reference.map(|(_, id)| id).as_slice());
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Router(RouterLsa),
    Network { options: u32, routers: Vec<RouterId> },
    InterAreaPrefix { metric: u32, prefix: Prefix },
    InterAreaRouter { options: u32, metric: u32, router: RouterId },
    External(External),
    Link { priority: u8, options: u32, address: Ipv6Addr, prefixes: Vec<Prefix> },
    IntraAreaPrefix { owner: LsaKey, prefixes: Vec<Prefix> },
    Unknown(Vec<u8>),
}

impl Contents {
    pub fn parse(kind: LsaType, body: &[u8]) -> Result<Self, Malformed> {
        let reader = &mut Reader(body);
        Ok(match kind {
            LsaType::ROUTER => {
                let (flags, options) = reader.packed()?;
                Self::Router(RouterLsa { flags, options, links: reader.all(RouterLink::read)? })
            }
            LsaType::NETWORK => {
                Self::Network { options: reader.packed()?.1, routers: reader.all(Reader::router)? }
            }
            LsaType::INTER_AREA_PREFIX => {
                Self::InterAreaPrefix { metric: reader.packed()?.1, prefix: Prefix::read(reader)? }
            }
            LsaType::INTER_AREA_ROUTER => Self::InterAreaRouter {
                options: reader.packed()?.1,
                metric: reader.packed()?.1,
                router: reader.router()?,
            },
            LsaType::EXTERNAL | LsaType::NSSA => Self::External(External::read(reader)?),
            LsaType::LINK => {
                let (priority, options) = reader.packed()?;
                let address = reader.ipv6()?;
                let count = reader.u32()?;
                let prefixes = Prefix::read_many(reader, count)?;
                Self::Link { priority, options, address, prefixes }
            }
            LsaType::INTRA_AREA_PREFIX => {
                let (count, owner) = LsaKey::read(reader)?;
                Self::IntraAreaPrefix { owner, prefixes: Prefix::read_many(reader, count.into())? }
            }
            _ => Self::Unknown(body.to_vec()),
        })
    }

    pub fn encode(&self) -> Box<[u8]> {
        let mut bytes = Vec::new();
        let out = &mut bytes;
        match self {
            Self::Router(RouterLsa { flags, options, links }) => {
                put(out, &[pack(*flags, *options)]);
                for link in links {
                    let first = halves(u16::from(link.kind.0) << 8, link.metric);
                    put(out, &[first, link.interface, link.neighbor_interface, link.neighbor.0]);
                }
            }
            Self::Network { options, routers } => {
                put(out, &[pack(0, *options)]);
                routers.iter().for_each(|router| put(out, &[router.0]));
            }
            Self::InterAreaPrefix { metric, prefix } => {
                put(out, &[pack(0, *metric)]);
                prefix.write(out);
            }
            Self::InterAreaRouter { options, metric, router } => {
                put(out, &[pack(0, *options), pack(0, *metric), router.0]);
            }
            Self::External(external) => external.write(out),
            Self::Link { priority, options, address, prefixes } => {
                put(out, &[pack(*priority, *options)]);
                out.extend(address.octets());
                put(out, &[prefixes.len() as u32]);
                prefixes.iter().for_each(|prefix| prefix.write(out));
            }
            Self::IntraAreaPrefix { owner, prefixes } => {
                owner.write(prefixes.len() as u16, out);
                prefixes.iter().for_each(|prefix| prefix.write(out));
            }
            Self::Unknown(body) => out.extend(body),
        }
        bytes.into()
    }
}
