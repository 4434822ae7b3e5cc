//! The settings of a node and its ports, and the constants that several parts of the protocol share.

use std::time::Duration;

use fib::Role;
use wire::wmrp::Vtime;
use wire::{Mac, NodeId};

use super::refresh::Refresh;
use crate::keys::Keys;

pub(super) const HELLO_INTERVAL: Duration = Duration::from_secs(2);
/// The validity of link-local messages: six seconds.
pub(super) const HOLD: Vtime = Vtime(134);
/// The shortest validity, which the last HELLO or beacon of a port has.
pub(super) const GOODBYE: Vtime = Vtime(0);
/// The MTU of a link that nobody has measured.
pub(super) const ASSUMED_MTU: u16 = 1500;
/// A fault is logged again after this long.
pub(super) const WARN_AGAIN: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Config {
    pub node_id: NodeId,
    /// Nobody chose the ID, so the node may take another if it turns out to be in use.
    pub derived_id: bool,
    pub keys: Keys,
    /// How long a terminal that sends nothing and answers no probe is remembered.
    pub ageing: Duration,
    /// The most terminals in the whole mesh.
    pub max_terminals: usize,
    pub refresh: Refresh,
}

impl Config {
    pub const DEFAULT_AGEING: Duration = Duration::from_secs(300);
    pub const DEFAULT_MAX_TERMINALS: usize = 65_536;

    pub fn new(node_id: NodeId) -> Self {
        Self {
            node_id,
            derived_id: false,
            keys: Keys::default(),
            ageing: Self::DEFAULT_AGEING,
            max_terminals: Self::DEFAULT_MAX_TERMINALS,
            refresh: Refresh::default(),
        }
    }
}

/// A port that is up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub name: String,
    pub role: Role,
    pub mac: Mac,
    pub mtu: u16,
    pub medium: Medium,
    pub settings: PortSettings,
}

/// What is known of the link that a port is on. The default is a fast cable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Medium {
    /// The lower of the cable's speed and a shaper's rate, if either is known.
    pub rate_kbps: Option<u32>,
    pub radio: Option<Radio>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Radio {
    pub channel_mhz: Option<u32>,
    /// The radio is an access point, and each of its stations is one terminal.
    pub is_access_point: bool,
}

/// What a radio says of a station: a client of an access point, the access point of a client, or a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub mac: Mac,
    /// A number that changes each time that the station associates.
    pub association: u64,
    /// The time since the radio last heard the station.
    pub idle: Duration,
    /// The throughput that the radio expects to the station.
    pub rate_kbps: Option<u32>,
    pub signal_dbm: Option<i8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortSettings {
    /// The cost of a link on this port that loses nothing. With `None`, each link is measured.
    pub cost: Option<u16>,
    pub max_terminals: usize,
    /// The most addresses that the port's terminals hold and leases that its servers grant, together.
    pub max_bindings: usize,
}

impl PortSettings {
    pub const DEFAULT: Self = Self { cost: None, max_terminals: 16_384, max_bindings: 49_152 };
}
