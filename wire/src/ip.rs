//! IPv4 and IPv6 packets, as far as is needed to find what they carry.

use std::net::{IpAddr, Ipv6Addr};

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::checksum::Sum;
use crate::icmpv6::Path;
use crate::qos::TrafficClass;
use crate::{Mac, Malformed, ethernet, require, split};

pub const HOP_BY_HOP: u8 = 0;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const AUTHENTICATION: u8 = 51;
pub const ICMPV6: u8 = 58;
pub const DESTINATION_OPTIONS: u8 = 60;

pub const IPV4_HEADER_LEN: usize = 20;
pub const IPV6_HEADER_LEN: usize = 40;
pub const UDP_HEADER_LEN: usize = 8;
pub const TCP_HEADER_LEN: usize = 20;
/// The MTU that every IPv6 link must support (RFC 8200, 5).
pub const IPV6_MIN_MTU: u16 = 1280;

#[derive(FromBytes)]
#[repr(C)]
struct Ipv4Header {
    version_and_len: u8,
    _service: u8,
    total_len: U16,
    _id: U16,
    fragment: U16,
    ttl: u8,
    protocol: u8,
}

/// The fixed header of IPv6 (RFC 8200, 3).
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Ipv6Header {
    pub version_and_flow: U32,
    pub payload_len: U16,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: [u8; 16],
    pub destination: [u8; 16],
}

impl Ipv6Header {
    /// The header of a packet that this node builds.
    pub(crate) fn new(path: Path, next_header: u8, payload_len: usize) -> Self {
        Self {
            version_and_flow: (6 << 28).into(),
            payload_len: (payload_len as u16).into(),
            next_header,
            hop_limit: path.hop_limit,
            source: path.source.octets(),
            destination: path.destination.octets(),
        }
    }

    /// Sets the MAC addresses of an untagged frame and lowers its hop limit, which must be above 1.
    #[inline]
    pub fn forward(frame: &mut [u8], destination: Mac, source: Mac) {
        frame[..6].copy_from_slice(&destination.0);
        frame[6..12].copy_from_slice(&source.0);
        frame[ethernet::HEADER_LEN + std::mem::offset_of!(Self, hop_limit)] -= 1;
    }

    /// The traffic class: the top three bits of the DSCP.
    #[inline]
    pub fn class(&self) -> TrafficClass {
        TrafficClass::from_bits((self.version_and_flow.get() >> 25) as u8)
    }

    /// Reads the header alone, and returns all that follows it.
    #[inline]
    pub fn split(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        split(packet)
    }

    /// Returns the header and its payload, without any Ethernet padding.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (header, rest) = split::<Self>(packet)?;
        require(header.version_and_flow.get() >> 28 == 6)?;
        Ok((header, rest.get(..header.payload_len.get().into()).ok_or(Malformed)?))
    }
}

/// The upper-layer checksum of IPv6 (RFC 8200, 8.1), or 0 if `payload` has a correct one.
pub(crate) fn v6_checksum(
    source: Ipv6Addr,
    destination: Ipv6Addr,
    protocol: u8,
    payload: &[u8],
) -> u16 {
    let addresses = Sum::default().bytes(&source.octets()).bytes(&destination.octets());
    addresses.word(protocol.into()).word(payload.len() as u16).bytes(payload).checksum()
}

/// An IPv4 or IPv6 packet.
#[derive(Clone, Copy, Debug)]
pub struct Ip<'a> {
    /// The source and then the destination: 8 bytes or 32.
    addresses: &'a [u8],
    pub hop_limit: u8,
    /// The protocol after any options headers, or [`FRAGMENT`] for a fragment of either version.
    pub protocol: u8,
    /// Where `payload` starts.
    pub header_len: usize,
    pub payload: &'a [u8],
}

impl<'a> Ip<'a> {
    #[inline]
    pub fn parse(ether_type: u16, packet: &'a [u8]) -> Result<Self, Malformed> {
        match ether_type {
            ethernet::IPV4 => Self::parse_v4(packet),
            ethernet::IPV6 => Self::parse_v6(packet),
            _ => Err(Malformed),
        }
    }

    #[inline]
    fn parse_v4(packet: &'a [u8]) -> Result<Self, Malformed> {
        let (header, _) = split::<Ipv4Header>(packet)?;
        let header_len = usize::from(header.version_and_len & 0xf) * 4;
        require(header.version_and_len >> 4 == 4 && header_len >= IPV4_HEADER_LEN)?;
        let payload = packet.get(header_len..header.total_len.get().into()).ok_or(Malformed)?;
        let whole = header.fragment.get() & 0x3fff == 0;
        Ok(Self {
            addresses: &packet[12..IPV4_HEADER_LEN],
            hop_limit: header.ttl,
            protocol: if whole { header.protocol } else { FRAGMENT },
            header_len,
            payload,
        })
    }

    #[inline]
    fn parse_v6(packet: &'a [u8]) -> Result<Self, Malformed> {
        let (header, payload) = Ipv6Header::parse(packet)?;
        let mut this = Self {
            addresses: &packet[8..IPV6_HEADER_LEN],
            hop_limit: header.hop_limit,
            protocol: header.next_header,
            header_len: IPV6_HEADER_LEN,
            payload,
        };
        while matches!(this.protocol, HOP_BY_HOP | DESTINATION_OPTIONS) {
            let ([next, units], _) = split::<[u8; 2]>(this.payload)?;
            let len = (usize::from(units) + 1) * 8;
            this.payload = this.payload.get(len..).ok_or(Malformed)?;
            this.header_len += len;
            this.protocol = next;
        }
        Ok(this)
    }

    /// The source and the destination.
    pub fn addresses(&self) -> Option<[IpAddr; 2]> {
        match self.addresses.as_chunks::<4>().0 {
            &[source, destination] => Some([source.into(), destination.into()]),
            _ => {
                self.v6_addresses().map(|(source, destination)| [source.into(), destination.into()])
            }
        }
    }

    /// The source and destination, if this is IPv6.
    pub fn v6_addresses(&self) -> Option<(Ipv6Addr, Ipv6Addr)> {
        let ([source, destination], _) = split::<[[u8; 16]; 2]>(self.addresses).ok()?;
        Some((source.into(), destination.into()))
    }

    /// The sum of the pseudo-header (RFC 768; RFC 8200, 8.1).
    #[inline]
    pub fn pseudo_header(&self) -> Sum {
        let len = self.payload.len() as u16;
        Sum::default().bytes(self.addresses).word(self.protocol.into()).word(len)
    }

    /// The destination port and the data, if this is UDP.
    #[inline]
    pub fn udp(&self) -> Option<(u16, &'a [u8])> {
        let ([_, port, _, _], data) = split::<[U16; 4]>(self.payload).ok()?;
        (self.protocol == UDP).then_some((port.get(), data))
    }

    /// The checksum's offset in `payload`, if `payload` starts with a whole TCP or UDP header.
    #[inline]
    pub fn checksum_offset(&self) -> Option<usize> {
        match self.protocol {
            TCP if self.payload.len() >= TCP_HEADER_LEN => Some(16),
            UDP if self.payload.len() >= UDP_HEADER_LEN => Some(6),
            _ => None,
        }
    }
}
