//! The router's settings, and what it and the routing protocols are told of a port.

use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use wire::Mac;

use super::{Advertising, Multicast};

#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// Prefixes, not counting the host's own addresses and links.
    pub max_routes: usize,
    /// BaseReachableTime.
    pub reachable_time: Duration,
    /// Errors a second, of each type, about packets that have waited here.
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
    /// The link-local address that packets are sent from. Until there is one, the port is passive.
    pub source: Option<Ipv6Addr>,
    /// The routable ones, each with the length of its prefix.
    pub addresses: Vec<Ipv6Net>,
}
