//! The rows that come from the IPv6 router.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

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
