//! The rows that come from the IPv6 router. A protocol's row that no client reads is beside its table.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct RouteRow {
    pub prefix: Ipv6Net,
    pub protocol: String,
    pub r#type: String,
    pub preference: u8,
    pub metric: u32,
    pub active: bool,
    pub next_hops: Vec<NextHop>,
}

#[derive(Serialize, Deserialize)]
pub struct NextHop {
    pub via: Option<Ipv6Addr>,
    pub port: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct FibRow {
    pub routes: usize,
    pub max_routes: usize,
    pub next_hop_groups: usize,
    pub lookup_bytes: usize,
    pub reserved_bytes: usize,
}

#[derive(Serialize, Deserialize)]
pub struct NeighborCacheRow {
    pub address: Ipv6Addr,
    pub port: Option<String>,
    pub mac: Option<String>,
    pub state: String,
}

/// The result of `route load`.
#[derive(Serialize, Deserialize)]
pub struct LoadedRow {
    /// How many of the loaded routes replaced older ones.
    pub replaced: usize,
}

#[derive(Serialize, Deserialize)]
pub struct OspfNeighborRow {
    pub router_id: String,
    pub port: String,
    pub address: Ipv6Addr,
    pub state: String,
    pub priority: Option<u8>,
    pub expires_s: Option<u64>,
    pub unacked: usize,
    pub note: Option<String>,
}
