//! What waits to be sent on a port that faces Rbridges, and when it may go.

use std::collections::BTreeSet;
use std::time::Instant;

use wire::wmrp::Digest;

pub(super) struct Outbox {
    pub hello_at: Instant,
    pub next_hello_allowed: Instant,
    pub burst_at: Instant,
    /// The ordinals of the flooded messages to send. A message that changes again before it is sent goes only once.
    pub records: BTreeSet<u64>,
    pub digests: Vec<Digest>,
}

impl Outbox {
    pub fn new(now: Instant) -> Self {
        Self {
            hello_at: now,
            next_hello_allowed: now,
            burst_at: now,
            records: BTreeSet::new(),
            digests: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.digests.is_empty()
    }

    pub fn hello_soon(&mut self, now: Instant) {
        self.hello_at = self.hello_at.min(now.max(self.next_hello_allowed));
    }
}
