//! Restarting while XDP goes on forwarding by the last run's tables.
//!
//! A new run knows nothing, and if it said so the mesh would route round it. So until it has
//! found its neighbours and measured their links again, it says nothing of itself, and its LINKs
//! disown nobody.

use std::time::{Duration, Instant};

use fib::{Duty, PortId, Terminal};
use wire::Mac;

use super::Wmrp;

/// For neighbours that have gone in the meantime.
const PATIENCE: Duration = Duration::from_secs(3);
/// The database is taken to be whole once nothing new has come for this long.
const QUIET: Duration = Duration::from_millis(100);
const LOOK_AGAIN: Duration = Duration::from_millis(10);

/// Who would be misled if the node went on forwarding with no daemon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MeshPeers {
    /// A bit for each that has neighbours.
    pub ports: u64,
    /// Another Rbridge will take one of its LANs over as soon as its beacons stop.
    pub has_standby: bool,
}

pub(super) struct Restart {
    neighbors: Vec<(PortId, Mac)>,
    terminals: Vec<(PortId, Terminal)>,
    quiet_at: Instant,
    until: Instant,
}

impl Restart {
    pub fn hear_news(&mut self, now: Instant) {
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
            Some(Restart { neighbors, terminals, quiet_at: now + QUIET, until: now + PATIENCE });
    }

    /// Whether the FIB has been told all that the node knows, and the mesh too.
    pub fn has_caught_up(&self, now: Instant) -> bool {
        self.restart.is_none()
            && !self.routes.stale
            && self.routes.unread.is_empty()
            && self.origin.deadline(now).is_none()
    }

    pub fn mesh_peers(&self) -> MeshPeers {
        MeshPeers {
            ports: self.neighbors.keys().fold(0, |ports, (port, _)| ports | 1 << port.index()),
            has_standby: self
                .lans
                .values()
                .any(|lan| lan.duty == Duty::Forwarding && lan.is_watched()),
        }
    }

    /// Returns when to call again, until the node may speak for itself.
    pub(super) fn continue_restart(&mut self, now: Instant) -> Option<Instant> {
        let restart = self.restart.as_mut()?;
        let is_back = |key: &(PortId, Mac)| {
            self.neighbors.get(key).is_some_and(|it| it.cost.is_some() && it.link_mtu.is_settled())
        };
        let is_decided = |(port, _): &(PortId, Terminal)| {
            // A rival that has taken over cannot be confirmed until this node speaks.
            self.lans.get(port).is_some_and(|lan| {
                lan.duty != Duty::Listening || lan.rivals.values().any(|it| it.beacon.forwarding)
            })
        };
        if !restart.neighbors.iter().all(is_back) || !restart.terminals.iter().all(is_decided) {
            restart.hear_news(now);
        }
        if now < restart.quiet_at.min(restart.until) {
            return Some(now + LOOK_AGAIN);
        }
        for (port, terminal) in self.restart.take()?.terminals {
            // Any other word of it is newer than the last run's.
            if !self.terminals.published.contains_key(&terminal) {
                self.learn(now, port, terminal);
            }
        }
        None
    }
}
