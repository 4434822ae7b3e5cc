//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::ethernet::{self, Envelope};
use crate::{Mac, Malformed, require, split};

/// Hardware type, protocol type and the lengths of their addresses.
const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 0x08, 0x00, 6, 4];

pub const REQUEST: u16 = 1;
pub const REPLY: u16 = 2;
/// A RARP request (RFC 903). Hosts ignore it, but switches learn from it where a station is.
pub const REVERSE_REQUEST: u16 = 3;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Layout {
    formats: [u8; 6],
    operation: U16,
    sender_mac: Mac,
    sender: [u8; 4],
    target_mac: Mac,
    target: [u8; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub operation: u16,
    pub sender_mac: Mac,
    pub sender: Ipv4Addr,
    pub target_mac: Mac,
    pub target: Ipv4Addr,
}

impl Arp {
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let (raw, _) = split::<Layout>(payload)?;
        require(raw.formats == ETHERNET_AND_IPV4)?;
        Ok(Self {
            operation: raw.operation.get(),
            sender_mac: raw.sender_mac,
            sender: raw.sender.into(),
            target_mac: raw.target_mac,
            target: raw.target.into(),
        })
    }

    pub fn frame(&self, envelope: Envelope) -> Vec<u8> {
        let raw = Layout {
            formats: ETHERNET_AND_IPV4,
            operation: self.operation.into(),
            sender_mac: self.sender_mac,
            sender: self.sender.octets(),
            target_mac: self.target_mac,
            target: self.target.octets(),
        };
        let reverse = self.operation == REVERSE_REQUEST;
        let mut frame = envelope.begin(if reverse { ethernet::RARP } else { ethernet::ARP });
        frame.extend(raw.as_bytes());
        frame
    }
}
