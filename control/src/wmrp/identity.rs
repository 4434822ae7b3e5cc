//! Noticing that another node has this node's ID, and moving out of its way.
//!
//! After a reboot the mesh may hold a newer version of one of our messages, and we
//! replace it, once. If that keeps happening to the same message, a twin is doing the same.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{PortId, Update};
use tracing::{error, warn};
use wire::NodeId;
use wire::wmrp::{Key, Kind};

use super::Wmrp;
use crate::Output;

/// Strikes, and an alarm, are forgotten after this long without another.
const MEMORY: Duration = Duration::from_secs(10);
/// The strikes against one message that prove a twin. They come a second apart.
const PROOF: u8 = 3;
/// A node that has had its ID this long waits for twice the proof, so that a newcomer moves first.
const SETTLED: Duration = Duration::from_secs(30);
const MAX_WATCHED: usize = 64;

pub(super) struct Identity {
    since: Instant,
    /// By key ordinal: how often, and when last.
    strikes: BTreeMap<u64, (u8, Instant)>,
    pub conflict_until: Instant,
}

impl Identity {
    pub fn new(now: Instant) -> Self {
        Self { since: now, strikes: BTreeMap::new(), conflict_until: now }
    }
}

impl Wmrp {
    /// A version of our message has come that beats the one that this run sent.
    pub(super) fn outbid(&mut self, now: Instant, key: Key) {
        self.strike(now, key, 1);
    }

    /// A HELLO with our ID has come from an address that is not ours.
    pub(super) fn hear_twin(&mut self, now: Instant, port: PortId, key: Key) {
        // So that the twin notices too, but not so often that two answer each other for ever.
        if self.identity.strikes.is_empty() {
            self.hello_soon(now, port);
        }
        self.strike(now, key, PROOF);
    }

    fn strike(&mut self, now: Instant, key: Key, weight: u8) {
        let identity = &mut self.identity;
        identity.strikes.retain(|_, (_, at)| now < *at + MEMORY);
        if identity.strikes.len() >= MAX_WATCHED && !identity.strikes.contains_key(&key.ordinal()) {
            return;
        }
        let (count, at) = identity.strikes.entry(key.ordinal()).or_insert((0, now));
        (*count, *at) = (count.saturating_add(weight), now);
        let settled = self.config.derived_id && now >= identity.since + SETTLED;
        if *count < if settled { 2 * PROOF } else { PROOF } {
            return;
        }
        if self.config.derived_id {
            return self.pick_another_id(now);
        }
        if std::mem::replace(&mut identity.conflict_until, now + MEMORY) <= now {
            error!(
                "another node has this node's ID, {}, so neither can be reached reliably: \
                 give one of them another node_id",
                key.originator
            );
        }
    }

    fn pick_another_id(&mut self, now: Instant) {
        let mut candidates = (0..64)
            .filter_map(|_| NodeId::new(self.random.u32(NodeId::FIRST_DERIVED..=NodeId::MAX)));
        let Some(id) = candidates.find(|id| !self.database.knows(*id)) else { return };
        let old = std::mem::replace(&mut self.config.node_id, id);
        warn!("another node has ID {old}, so this one is now node {id}");
        // What was said under the old ID now counts as the twin's, until the twin replaces it.
        let said = self.database.entries(old, Kind::INTEREST);
        self.apply_interests(old, &[], &said);
        self.identity = Identity::new(now);
        self.outputs.push_back(Output::Update(Update::NodeId(id)));
        self.routes.stale = true;
        self.reassert();
        // The neighbours start afresh with the new ID, and so must we with them.
        self.drop_neighbors(|_, _| true, "this node's ID changed");
        for port in self.ports.keys().copied().collect::<Vec<_>>() {
            self.hello_soon(now, port);
        }
    }
}
