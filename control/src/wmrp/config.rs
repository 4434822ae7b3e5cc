//! The settings of a node and its ports, and the constants that several parts of the protocol share.

use std::time::Duration;

use fib::Role;
use wire::wmrp::{DEFAULT_COST, Vtime};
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
    pub settings: PortSettings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortSettings {
    /// The cost of a link on this port that loses nothing.
    pub cost: u16,
    pub max_terminals: usize,
    /// The most addresses that the port's terminals hold and leases that its servers grant, together.
    pub max_bindings: usize,
}

impl PortSettings {
    pub const DEFAULT: Self =
        Self { cost: DEFAULT_COST, max_terminals: 16_384, max_bindings: 49_152 };
}
