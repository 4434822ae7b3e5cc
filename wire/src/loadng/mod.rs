//! LOADng's messages in RFC 5444 form (draft-clausen-lln-loadng-15, appendix B).
//!
//! A router reads a [`Message`] out of what it received, but passes on the original with only
//! its mutable fields changed, so that TLVs which it does not know survive.

pub mod integrity;
mod metric;

use std::net::Ipv6Addr;

pub use metric::Metric;

use crate::rfc5444::{self, AddressBlock, Tlv};
use crate::{Malformed, require};

/// Message TLVs.
const METRIC: u8 = 128;
const FLAGS: u8 = 129;
const ACK_REQUIRED: u8 = 0x80;

/// The address block TLV, and its extensions.
const ADDRESS_TYPE: u8 = 128;
const DESTINATION: u8 = 0;
const ERROR_CODE: u8 = 1;

/// The one error code that is assigned.
pub const NO_ROUTE: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Request,
    Reply,
    Ack,
    Error,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Request, Self::Reply, Self::Ack, Self::Error];

    pub fn name(self) -> &'static str {
        ["rreq", "rrep", "rrep_ack", "rerr"][self as usize]
    }
}

/// The message type of each [`Kind`], which the draft leaves unassigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Types(pub [u8; 4]);

impl Types {
    /// The first of RFC 5444's experimental range.
    pub const DEFAULT: Self = Self([224, 225, 226, 227]);

    pub fn kind_of(self, number: u8) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| self.0[*kind as usize] == number)
    }
}

/// An address of 1 to 16 bytes.
pub trait Address: Copy {
    fn read(bytes: &[u8]) -> Result<Self, Malformed>;
    fn bytes(self) -> Vec<u8>;
}

impl<const N: usize> Address for [u8; N] {
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        bytes.try_into().map_err(|_| Malformed)
    }

    fn bytes(self) -> Vec<u8> {
        self.into()
    }
}

impl Address for Ipv6Addr {
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        <[u8; 16]>::read(bytes).map(Self::from)
    }

    fn bytes(self) -> Vec<u8> {
        self.octets().into()
    }
}

/// An RREQ or an RREP. Each installs a route to its originator in the routers that it passes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Routing<A = Ipv6Addr> {
    pub originator: A,
    pub destination: A,
    pub sequence: u16,
    pub metric: Metric,
    pub hop_count: u8,
    pub hop_limit: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteError<A = Ipv6Addr> {
    pub originator: A,
    /// The source of the data that could not be delivered.
    pub destination: A,
    pub unreachable: A,
    pub code: u8,
    pub hop_limit: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message<A = Ipv6Addr> {
    Request(Routing<A>),
    Reply {
        routing: Routing<A>,
        ack_required: bool,
    },
    /// An RREP_ACK, with the sequence number and the originator of the RREP.
    Ack {
        sequence: u16,
        destination: A,
    },
    Error(RouteError<A>),
}

impl<A: Address> Message<A> {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Request(_) => Kind::Request,
            Self::Reply { .. } => Kind::Reply,
            Self::Ack { .. } => Kind::Ack,
            Self::Error(_) => Kind::Error,
        }
    }

    /// Reads a message. It is malformed if its addresses do not have the length of `A`.
    pub fn read(kind: Kind, raw: &rfc5444::Message) -> Result<Self, Malformed> {
        let (destination, _) = address(raw, DESTINATION)?;
        let originator = || A::read(raw.originator.as_ref().ok_or(Malformed)?);
        let sequence = raw.sequence.ok_or(Malformed);
        let hop_limit = raw.hop_limit.ok_or(Malformed);
        let routing = || {
            let metric = at_most_one(raw.tlvs.iter().filter(|tlv| tlv.kind == METRIC))?;
            Ok(Routing {
                originator: originator()?,
                destination,
                sequence: sequence?,
                metric: metric.map_or(Ok(Metric::HopCount), Metric::read)?,
                hop_count: raw.hop_count.ok_or(Malformed)?,
                hop_limit: hop_limit?,
            })
        };
        Ok(match kind {
            Kind::Request => Self::Request(routing()?),
            Kind::Reply => {
                let flags = at_most_one(raw.tlvs.iter().filter(|tlv| is_flags(tlv)))?;
                let flags = flags.and_then(|tlv| tlv.value().first()).ok_or(Malformed)?;
                Self::Reply { routing: routing()?, ack_required: flags & ACK_REQUIRED != 0 }
            }
            Kind::Ack => Self::Ack { sequence: sequence?, destination },
            Kind::Error => {
                let (unreachable, &[code]) = address(raw, ERROR_CODE)? else {
                    return Err(Malformed);
                };
                Self::Error(RouteError {
                    originator: originator()?,
                    destination,
                    unreachable,
                    code,
                    hop_limit: hop_limit?,
                })
            }
        })
    }

    pub fn build(&self, types: Types) -> rfc5444::Message {
        let (originator, destination, sequence) = match *self {
            Self::Request(it) | Self::Reply { routing: it, .. } => {
                (Some(it.originator), it.destination, Some(it.sequence))
            }
            Self::Ack { sequence, destination } => (None, destination, Some(sequence)),
            Self::Error(it) => (Some(it.originator), it.destination, None),
        };
        let destination = destination.bytes();
        let tag = Tlv::new(ADDRESS_TYPE, DESTINATION, &[]);
        let block = match self {
            Self::Error(it) => AddressBlock::new(
                &[&destination, &it.unreachable.bytes()],
                vec![tag.at(0), Tlv::new(ADDRESS_TYPE, ERROR_CODE, &[it.code]).at(1)],
            ),
            _ => AddressBlock::new(&[&destination], vec![tag]),
        };
        let tlvs = match self {
            Self::Request(it) => it.metric.tlv().into_iter().collect(),
            Self::Reply { routing: it, .. } => {
                it.metric.tlv().into_iter().chain([Tlv::new(FLAGS, 0, &[0])]).collect()
            }
            _ => Vec::new(),
        };
        let mut raw = rfc5444::Message {
            kind: types.0[self.kind() as usize],
            address_len: destination.len(),
            originator: originator.map(A::bytes),
            hop_limit: None,
            hop_count: None,
            sequence,
            tlvs,
            blocks: vec![block],
        };
        self.rewrite(&mut raw);
        raw
    }

    /// Copies the mutable fields into `raw`, the message that this one was read from.
    pub fn rewrite(&self, raw: &mut rfc5444::Message) {
        match *self {
            Self::Request(it) | Self::Reply { routing: it, .. } => {
                (raw.hop_limit, raw.hop_count) = (Some(it.hop_limit), Some(it.hop_count));
                it.metric.rewrite(raw);
            }
            Self::Ack { .. } => {}
            Self::Error(it) => raw.hop_limit = Some(it.hop_limit),
        }
        if let Self::Reply { ack_required, .. } = *self {
            set_ack_required(raw, ack_required);
        }
    }
}

fn is_flags(tlv: &Tlv) -> bool {
    (tlv.kind, tlv.extension()) == (FLAGS, 0)
}

fn set_ack_required(raw: &mut rfc5444::Message, required: bool) {
    let flags = raw.tlvs.iter_mut().filter(|tlv| is_flags(tlv));
    for flags in flags.filter_map(|tlv| tlv.value_mut().first_mut()) {
        *flags = *flags & !ACK_REQUIRED | if required { ACK_REQUIRED } else { 0 };
    }
}

/// The one address with this ADDR-TYPE extension, and the value of its TLV.
fn address<A: Address>(raw: &rfc5444::Message, extension: u8) -> Result<(A, &[u8]), Malformed> {
    let tagged = raw.blocks.iter().flat_map(|block| {
        let tags =
            block.tlvs.iter().filter(|it| (it.kind, it.extension()) == (ADDRESS_TYPE, extension));
        tags.flat_map(move |tlv| {
            (0..block.count())
                .filter_map(move |at| tlv.value_at(at).map(|it| (block.address(at), it)))
        })
    });
    let ((address, prefix_len), value) = at_most_one(tagged)?.ok_or(Malformed)?;
    require(usize::from(prefix_len) == address.len() * 8)?;
    Ok((A::read(&address)?, value))
}

fn at_most_one<T>(mut items: impl Iterator<Item = T>) -> Result<Option<T>, Malformed> {
    let first = items.next();
    require(items.next().is_none()).map(|()| first)
}
