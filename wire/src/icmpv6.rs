//! ICMPv6 messages (RFC 4443).

use std::net::Ipv6Addr;

use zerocopy::IntoBytes;

use crate::checksum::Sum;
use crate::ethernet::{self, Envelope};
use crate::ip::{self, Ipv6Header};

/// The IPv6 header of a message that this node makes.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub hop_limit: u8,
}

/// Builds the frame around `message`, whose checksum field must be zero.
pub fn frame(envelope: Envelope, path: Path, message: &[u8]) -> Vec<u8> {
    let len = message.len() as u16;
    let header = Ipv6Header {
        version_and_flow: (6 << 28).into(),
        payload_len: len.into(),
        next_header: ip::ICMPV6,
        hop_limit: path.hop_limit,
        source: path.source.octets(),
        destination: path.destination.octets(),
    };
    let addresses = Sum::default().bytes(&header.source).bytes(&header.destination);
    let checksum = addresses.word(ip::ICMPV6.into()).word(len).bytes(message).checksum();
    let mut frame = envelope.begin(ethernet::IPV6);
    frame.extend(header.as_bytes());
    frame.extend(&message[..2]);
    frame.extend(checksum.to_be_bytes());
    frame.extend(&message[4..]);
    frame
}
