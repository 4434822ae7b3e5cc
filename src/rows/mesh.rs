//! The rows that come from WMRP and MLD.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use control::wmrp;
use serde::{Deserialize, Serialize};

words!(LinkState from wmrp::LinkState { OneWay, TwoWay, Failed, Poor });
words!(MtuState from wmrp::MtuState { Unproven, Proven, Limited });

#[derive(Serialize, Deserialize)]
pub struct StatusRow {
    pub node_id: u32,
    pub id_source: String,
    pub id_conflict: bool,
    pub keys: usize,
    pub restarting: bool,
}

#[derive(Serialize, Deserialize)]
pub struct NeighborRow {
    pub node_id: u32,
    pub port: Option<String>,
    pub mac: String,
    pub state: LinkState,
    /// The MTU of the neighbour's port.
    pub mtu: u16,
    /// The MTU that the link was measured to pass.
    pub link_mtu: Option<u16>,
    pub mtu_state: Option<MtuState>,
    pub cost: Option<u16>,
    pub loss_percent: Option<u8>,
    pub rtt_ms: Option<f64>,
    pub rate_mbps: Option<f64>,
    pub signal_dbm: Option<i8>,
    pub expires_s: u64,
}

#[derive(Serialize, Deserialize)]
pub struct NodeRow {
    pub node_id: u32,
    pub port: Option<String>,
    pub next_hop_mac: String,
    pub hops: u32,
    pub metric: u32,
    pub path_mtu: Option<u16>,
    pub equal_paths: Vec<MeshNextHop>,
    pub alternate: Option<MeshNextHop>,
}

#[derive(Serialize, Deserialize)]
pub struct MeshNextHop {
    pub port: Option<String>,
    pub next_hop_mac: String,
}

/// A row of `show topology`.
#[derive(Serialize, Deserialize)]
pub struct LinkRow {
    pub source: u32,
    pub target: u32,
    pub cost: u16,
}

#[derive(Serialize, Deserialize)]
pub struct TerminalRow {
    pub mac: String,
    pub vlan: Option<u16>,
    pub node_id: u32,
    pub port: Option<String>,
    pub idle_s: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct BindingRow {
    pub address: IpAddr,
    pub vlan: Option<u16>,
    pub mac: String,
    pub source: String,
    pub router: bool,
    pub node_id: u32,
    pub lease_s: Option<u64>,
}

/// A group that a local port has joined, or with `node_id`, that another Rbridge has.
#[derive(Default, Serialize, Deserialize)]
pub struct GroupRow {
    /// An address, or `*` for every group.
    pub group: String,
    pub vlan: Option<u16>,
    pub port: Option<String>,
    pub node_id: Option<u32>,
    pub mode: String,
    pub sources: BTreeSet<Ipv6Addr>,
    pub version: Option<u8>,
    pub r#static: Option<bool>,
    pub expires_s: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct QuerierRow {
    pub port: Option<String>,
    pub vlan: Option<u16>,
    pub querier: Ipv6Addr,
    pub is_self: bool,
    pub router: Option<bool>,
    pub version: u8,
    pub robustness: u8,
    pub query_interval_s: f64,
    pub next_query_s: u64,
}

/// The result of one ping. Every field is `None` if no reply came.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct PingRow {
    pub node_id: Option<u32>,
    pub hops: Option<u8>,
    pub rtt_ms: Option<f64>,
}
