//! ICMPv6 messages (RFC 4443).

use std::net::Ipv6Addr;

use zerocopy::IntoBytes;

use crate::ethernet::{self, Envelope};
use crate::ip::{self, Ipv6Header};
use crate::nd::REDIRECT;

/// An error quotes as much of the packet as fits the minimum MTU (2.4 c).
pub const MAX_QUOTE: usize = ip::IPV6_MIN_MTU as usize - ip::IPV6_HEADER_LEN - 8;
const FIRST_INFORMATIONAL: u8 = 128;

/// Why a router could not forward a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    NoRoute,
    BeyondScope,
    AddressUnreachable,
    PacketTooBig { mtu: u16 },
    TimeExceeded,
}

impl Error {
    /// The message about `packet`, which starts at its IPv6 header.
    pub fn message(self, packet: &[u8]) -> Vec<u8> {
        let (kind, code, [high, low]) = match self {
            Self::NoRoute => (1, 0, [0; 2]),
            Self::BeyondScope => (1, 2, [0; 2]),
            Self::AddressUnreachable => (1, 3, [0; 2]),
            Self::PacketTooBig { mtu } => (2, 0, mtu.to_be_bytes()),
            Self::TimeExceeded => (3, 0, [0; 2]),
        };
        [&[kind, code, 0, 0, 0, 0, high, low], &packet[..packet.len().min(MAX_QUOTE)]].concat()
    }
}

/// Whether an error may be sent about a packet. It may not if the packet is itself an error or a
/// Redirect, even behind extension headers (2.4 e).
pub fn may_cause_error(mut next_header: u8, mut payload: &[u8]) -> bool {
    loop {
        let len = match (next_header, payload) {
            (ip::ICMPV6, _) => {
                return payload
                    .first()
                    .is_some_and(|&kind| kind >= FIRST_INFORMATIONAL && kind != REDIRECT);
            }
            (ip::HOP_BY_HOP | ip::ROUTING | ip::DESTINATION_OPTIONS, [_, units, ..]) => {
                (usize::from(*units) + 1) * 8
            }
            (ip::AUTHENTICATION, [_, units, ..]) => (usize::from(*units) + 2) * 4,
            // Only the first fragment shows what the packet is.
            (ip::FRAGMENT, [_, _, 0, 0..8, ..]) => 8,
            _ => return true,
        };
        let Some(rest) = payload.get(len..) else { return true };
        (next_header, payload) = (payload[0], rest);
    }
}

/// The IPv6 header of a message that this node makes.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub hop_limit: u8,
}

/// Builds the frame around `message`, whose checksum field must be zero.
pub fn frame(envelope: Envelope, path: Path, message: &[u8]) -> Vec<u8> {
    hop_by_hop_frame(envelope, path, &[], message)
}

/// Like [`frame`], with `options` as the Hop-by-Hop Options header unless it is empty.
pub(crate) fn hop_by_hop_frame(
    envelope: Envelope,
    path: Path,
    options: &[u8],
    message: &[u8],
) -> Vec<u8> {
    let next_header = if options.is_empty() { ip::ICMPV6 } else { ip::HOP_BY_HOP };
    let header = Ipv6Header::new(path, next_header, options.len() + message.len());
    let checksum = ip::v6_checksum(path.source, path.destination, ip::ICMPV6, message);
    let mut frame = envelope.begin(ethernet::IPV6);
    frame.extend(header.as_bytes());
    frame.extend(options);
    frame.extend(&message[..2]);
    frame.extend(checksum.to_be_bytes());
    frame.extend(&message[4..]);
    frame
}
