//! The addresses of [`testnet::plan`], on links with the smallest MTU.

use std::net::Ipv6Addr;

use control::router::Link;
pub use testnet::plan::{address, link_local, port, prefix};
use wire::Mac;

/// The least that IPv6 allows.
pub const MTU: u16 = 1280;

pub fn mac(link: u8, host: u8) -> Mac {
    Mac([2, 0, 0, 0, link, host])
}

pub fn link(link: u8, host: u8) -> Link {
    Link { mtu: MTU, ..testnet::plan::link_state(link, host) }
}

/// Whether a packet to this address reaches the host.
pub fn is_for(host: u8, destination: Ipv6Addr) -> bool {
    destination.is_multicast() || destination.octets()[15] == host
}
