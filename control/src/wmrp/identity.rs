//! Detecting that another node has this node's ID, and picking a new ID if this one was derived.
//!
//! After a reboot the mesh may hold a newer version of one of our messages, and we
//! replace it, once. If that keeps happening to the same message, a duplicate is replacing ours.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{PortId, Update};
use tracing::{error, warn};
use wire::NodeId;
use wire::wmrp::{Key, Kind};

use super::Wmrp;

/// Conflicts, and the alarm, are forgotten after this long without another conflict.
const CONFLICT_LIFETIME: Duration = Duration::from_secs(10);
/// This many conflicts over one message prove a duplicate ID. They come a second apart.
const THRESHOLD: u8 = 3;
/// A node that has had its ID this long waits for twice as many conflicts, so that a newcomer moves first.
const SETTLED: Duration = Duration::from_secs(30);
const MAX_WATCHED: usize = 64;

pub(super) struct Identity {
    since: Instant,
    /// For each message's ordinal: the number of conflicts, and the time of the last.
    conflicts: BTreeMap<u64, (u8, Instant)>,
    pub conflict_until: Instant,
}

impl Identity {
    pub fn new(now: Instant) -> Self {
        Self { since: now, conflicts: BTreeMap::new(), conflict_until: now }
    }
}

impl Wmrp {
    /// A HELLO with our ID has come from an address that is not ours.
    pub(super) fn receive_duplicate_hello(&mut self, now: Instant, port: PortId, key: Key) {
        // Answer, so that the other node notices too. Answer only once, or the two would never stop.
        if self.identity.conflicts.is_empty() {
            self.cx.hello_soon(now, port);
        }
        self.count_conflict(now, key, THRESHOLD);
    }

    /// Counts `weight` conflicts over one of our messages, such as a newer version that this run did not send.
    pub(super) fn count_conflict(&mut self, now: Instant, key: Key, weight: u8) {
        let identity = &mut self.identity;
        identity.conflicts.retain(|_, (_, at)| now < *at + CONFLICT_LIFETIME);
        if identity.conflicts.len() >= MAX_WATCHED
            && !identity.conflicts.contains_key(&key.ordinal())
        {
            return;
        }
        let (count, at) = identity.conflicts.entry(key.ordinal()).or_insert((0, now));
        *count = count.saturating_add(weight);
        *at = now;
        let settled = self.cx.config.derived_id && now >= identity.since + SETTLED;
        if *count < if settled { 2 * THRESHOLD } else { THRESHOLD } {
            return;
        }
        if self.cx.config.derived_id {
            return self.pick_another_id(now);
        }
        if std::mem::replace(&mut identity.conflict_until, now + CONFLICT_LIFETIME) <= now {
            error!(
                "another node has this node's ID, {}, so neither can be reached reliably: \
                 give one of them another node_id",
                key.originator
            );
        }
    }

    fn pick_another_id(&mut self, now: Instant) {
        let mut candidates = (0..64)
            .filter_map(|_| NodeId::new(self.cx.random.u32(NodeId::FIRST_DERIVED..=NodeId::MAX)));
        let Some(id) = candidates.find(|id| !self.database.knows(*id)) else { return };
        let old = std::mem::replace(&mut self.cx.config.node_id, id);
        warn!("another node has ID {old}, so this one is now node {id}");
        // Our messages under the old ID now count as the other node's, until that node replaces them.
        let interests = self.database.entries(old, Kind::INTEREST);
        self.apply_interests(old, &[], &interests);
        self.identity = Identity::new(now);
        self.cx.update_fib(Update::NodeId(id));
        self.routes.stale = true;
        self.reoriginate();
        // The neighbours start afresh with the new ID, and so must we with them.
        self.links.remove(&mut self.cx, &mut self.routes, |_| true, "this node's ID changed");
        self.cx.outboxes.values_mut().for_each(|outbox| outbox.hello_soon(now));
    }
}
