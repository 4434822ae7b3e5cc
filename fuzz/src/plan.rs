//! Addresses. On link L, node N has port L, fd00:L::N, and fe80::N as on all its links.

use std::net::Ipv6Addr;

use control::router::Link;
use fib::PortId;
use ipnet::Ipv6Net;
use wire::Mac;

/// The least that IPv6 allows.
pub const MTU: u16 = 1280;

pub fn port(link: u8) -> PortId {
    PortId::new(link.into())
}

pub fn mac(link: u8, host: u8) -> Mac {
    Mac([2, 0, 0, 0, link, host])
}

pub fn address(link: u8, host: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, link.into(), 0, 0, 0, 0, 0, host.into())
}

pub fn link_local(host: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into())
}

pub fn prefix(link: u8) -> Ipv6Net {
    Ipv6Net::new_assert(address(link, 0), 64)
}

pub fn link(link: u8, host: u8) -> Link {
    let addresses = vec![Ipv6Net::new_assert(address(link, host), 64)];
    Link { mtu: MTU, source: Some(link_local(host)), addresses }
}

/// Whether a packet to this address reaches the host.
pub fn is_for(host: u8, destination: Ipv6Addr) -> bool {
    destination.is_multicast() || destination.octets()[15] == host
}
