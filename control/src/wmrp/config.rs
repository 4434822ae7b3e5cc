//! What the protocol is told of its node and its ports.

use std::time::Duration;

use fib::Role;
use wire::wmrp::DEFAULT_COST;
use wire::{Mac, NodeId};

use super::{Keys, Refresh};

#[derive(Clone, Debug)]
pub struct Config {
    pub node_id: NodeId,
    /// Nobody chose the ID, so the node may take another if it turns out to be in use.
    pub derived_id: bool,
    pub keys: Keys,
    /// How long a terminal that sends nothing and answers no probe is remembered.
    pub ageing: Duration,
    /// In the whole mesh.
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
    /// Of a link on it that loses nothing.
    pub cost: u16,
    pub max_terminals: usize,
    /// The addresses that its terminals hold, and the leases that its servers have granted.
    pub max_bindings: usize,
}

impl PortSettings {
    pub const DEFAULT: Self =
        Self { cost: DEFAULT_COST, max_terminals: 16_384, max_bindings: 49_152 };
}
