//! Packet formats, and nothing else: no I/O, no clock, no state.
//!
//! Formats on the forwarding path are borrowed views that check their bounds
//! once, in `parse`. Protocol messages are owned values. No parser panics,
//! whatever it is given.

#![forbid(unsafe_code)]

pub mod arp;
pub mod checksum;
pub mod dhcp;
pub mod ethernet;
pub mod icmpv6;
pub mod ip;
pub mod loadng;
mod mac;
pub mod mld;
pub mod nd;
mod node;
pub mod ospf;
pub mod ping;
pub mod qos;
pub mod ra;
mod reader;
pub mod rfc5444;
pub mod ripng;
pub mod tcp;
pub mod tunnel;
pub mod wmrp;

pub use ethernet::Vlan;
pub use mac::Mac;
pub use node::NodeId;

/// The bytes are cut short or break a rule of their format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("malformed packet")
    }
}

impl std::error::Error for Malformed {}

/// Splits a fixed-size header off the front of `bytes`.
#[inline]
fn split<T: zerocopy::FromBytes>(bytes: &[u8]) -> Result<(T, &[u8]), Malformed> {
    T::read_from_prefix(bytes).map_err(|_| Malformed)
}

/// Fails unless a rule of the format holds.
#[inline]
fn require(rule: bool) -> Result<(), Malformed> {
    if rule { Ok(()) } else { Err(Malformed) }
}
