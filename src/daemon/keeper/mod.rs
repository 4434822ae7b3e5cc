//! The keeper: a small process that outlives the daemon, so that XDP goes on forwarding.
//!
//! The kernel takes a program off an interface when the last descriptor of its link closes.
//! So the daemon gives its keeper a copy of each descriptor, with the tables and a list of what it has
//! changed in the host: the [`HandoverState`]. If the daemon dies, the keeper waits out the grace
//! time. A new daemon may claim the state as a [`Handover`]; otherwise the keeper undoes the changes.

mod handover;
mod launch;
mod process;
#[cfg(test)]
mod released;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::host::Change;
use crate::config::Role;
pub use handover::Handover;
pub use launch::Keeper;
pub use process::keep;

/// The new daemon's answers to the keeper. Every version must use these, and must refuse a state that it cannot read.
const TAKEN: u8 = b'T';
const REFUSED: u8 = b'R';

/// This message is sent with the descriptors of two tables, then of each port's XDP link and packet
/// socket, and then of the tc link of each port that has one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HandoverState {
    pub grace: Duration,
    /// The number of routes in the RIB. The next daemon waits until it has as many.
    pub routes: usize,
    pub ports: Vec<KeptPort>,
    /// The changes to the host that belong to no port.
    pub changes: Vec<Change>,
    /// The MAC address that the daemon's IDs were derived from. The next daemon's ports may give another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id_address: Option<[u8; 6]>,
}

impl HandoverState {
    /// How many descriptors come before the tc links.
    fn first_tc_link(&self) -> usize {
        2 + 2 * self.ports.len()
    }

    fn descriptors(&self) -> usize {
        self.first_tc_link() + self.ports.iter().filter(|port| port.has_tc_link).count()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeptPort {
    pub ifindex: u32,
    pub role: Role,
    pub is_generic: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_tc_link: bool,
    pub changes: Vec<Change>,
}

/// Where the keeper of the daemon with this control socket listens.
pub fn address(socket: &Path) -> PathBuf {
    socket.with_added_extension("keep")
}
