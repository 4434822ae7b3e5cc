//! The router's settings, and what it and the routing protocols are told of a port.

use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use wire::Mac;

use crate::mld;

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

/// The settings of a port's Router Advertisements. Lifetimes are in seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertising {
    /// MaxRtrAdvInterval.
    pub interval: Duration,
    pub lifetime: u16,
    /// `None` means the prefixes of the port's addresses.
    pub prefixes: Option<Vec<Ipv6Net>>,
    pub valid_lifetime: u32,
    pub preferred_lifetime: u32,
    /// `None` means the port's MTU.
    pub mtu: Option<u16>,
    pub dns_servers: Vec<Ipv6Addr>,
    pub managed: bool,
    pub other: bool,
}

/// What a routed port does about multicast.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Multicast {
    pub settings: mld::Settings,
    pub upstream: bool,
}
