//! The address plan of the tests. On link L, node N has port L, `fd00:L::N/64`, and `fe80::N`
//! as on all its links. A number may have any integer type, and must fit in 16 bits.

use std::net::Ipv6Addr;

use control::router::Link;
use fib::PortId;
use ipnet::Ipv6Net;

fn number(value: impl TryInto<u16>) -> u16 {
    value.try_into().ok().expect("the number fits in 16 bits")
}

pub fn ip(text: &str) -> Ipv6Addr {
    text.parse().expect("an IPv6 address")
}

pub fn port(link: impl TryInto<u16>) -> PortId {
    PortId::new(number(link).into())
}

pub fn address(link: impl TryInto<u16>, node: impl TryInto<u16>) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, number(link), 0, 0, 0, 0, 0, number(node))
}

pub fn link_local(node: impl TryInto<u16>) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, number(node))
}

pub fn prefix(link: impl TryInto<u16>) -> Ipv6Net {
    Ipv6Net::new_assert(address(link, 0), 64)
}

/// The state of a node's port on a link, with an MTU of 1500.
pub fn link_state(link: impl TryInto<u16>, node: impl TryInto<u16> + Copy) -> Link {
    let addresses: Vec<Ipv6Net> = vec![Ipv6Net::new_assert(address(link, node), 64)];
    Link { mtu: 1500, source: Some(link_local(node)), addresses }
}
