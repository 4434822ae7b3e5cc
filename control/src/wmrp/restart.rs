//! Restarting while XDP goes on forwarding by the last run's tables.
//!
//! A new run knows nothing, and if it said so the mesh would route round it. So until it has
//! found its neighbours and measured their links again, it originates nothing, and marks its
//! LINKs as partial, so that no neighbour takes the link for one-way.

use std::time::{Duration, Instant};

use fib::{PortId, Terminal};
use wire::Mac;

use super::Wmrp;

/// The longest that a restart waits, since some neighbours may have gone in the meantime.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The database is taken to be whole once nothing new has come for this long.
const QUIET: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The other Rbridges that would be misled if the node went on forwarding with no daemon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MeshPeers {
    /// A bit for each port that has neighbours.
    pub ports: u64,
    /// Another Rbridge will take one of this node's LANs over as soon as the beacons stop.
    pub has_standby: bool,
}

pub(super) struct Restart {
    neighbors: Vec<(PortId, Mac)>,
    terminals: Vec<(PortId, Terminal)>,
    quiet_at: Instant,
    until: Instant,
}

impl Restart {
    /// Starts the quiet time again.
    pub fn postpone(&mut self, now: Instant) {
        self.quiet_at = now + QUIET;
    }
}

impl Wmrp {
    /// Carries on from a run that had these neighbours and terminals. Call it before any port is up.
    pub fn resume(
        &mut self,
        now: Instant,
        neighbors: Vec<(PortId, Mac)>,
        terminals: Vec<(PortId, Terminal)>,
    ) {
        self.restart =
            Some(Restart { neighbors, terminals, quiet_at: now + QUIET, until: now + TIMEOUT });
    }

    /// Whether the FIB has been told all that the node knows, and the mesh too.
    pub fn has_caught_up(&self, now: Instant) -> bool {
        self.restart.is_none()
            && !self.routes.stale
            && self.routes.unread.is_empty()
            && self.cx.origin.deadline(now).is_none()
    }

    pub fn mesh_peers(&self) -> MeshPeers {
        MeshPeers {
            ports: self.links.ids().fold(0, |ports, (port, _)| ports | 1 << port.index()),
            has_standby: self.lans.has_standby(),
        }
    }

    /// Returns when to call again, or `None` once the node may originate.
    pub(super) fn continue_restart(&mut self, now: Instant) -> Option<Instant> {
        let restart = self.restart.as_mut()?;
        let links_are_back = restart.neighbors.iter().all(|link| self.links.is_established(*link));
        // A peer that has taken a LAN over cannot be confirmed until this node originates, so its beacon is enough.
        if !links_are_back || !restart.terminals.iter().all(|it| self.lans.has_forwarder(it.0)) {
            restart.postpone(now);
        }
        if now < restart.quiet_at.min(restart.until) {
            return Some(now + POLL_INTERVAL);
        }
        for (port, terminal) in self.restart.take()?.terminals {
            // Any other location of the terminal is newer than the last run's.
            if self.terminals.location(terminal).is_none() {
                self.learn(now, port, terminal);
            }
        }
        None
    }
}
