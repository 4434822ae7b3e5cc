//! The router's settings, and what it and the routing protocols are told of a port.

use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use wire::Mac;

use super::{Advertising, Multicast};

#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The most prefixes, not counting local and connected routes.
    pub max_routes: usize,
    /// BaseReachableTime.
    pub reachable_time: Duration,
    /// The most ICMPv6 errors a second, of each type, about packets that waited in the router.
    pub icmp_rate: u32,
}

/// A routed port that is up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub mac: Mac,
    pub mtu: u16,
    pub advertising: Option<Advertising>,
    pub multicast: Option<Multicast>,
}

/// A routed port that is up, as a routing protocol sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub mtu: u16,
    /// The link-local address that packets are sent from. Without that address, the port is
    /// passive.
    pub source: Option<Ipv6Addr>,
    /// The port's routable addresses, each with its prefix length.
    pub addresses: Vec<Ipv6Net>,
}
