//! What waits to be sent on a port that faces Rbridges, and when it may go.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use wire::wmrp::Digest;

/// The first and the last gap between the repeats of a HELLO. Each gap is twice the one before.
const REPEAT_GAPS: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(640));

pub(super) struct Outbox {
    pub hello_at: Instant,
    pub next_hello_allowed: Instant,
    /// The gap after the next HELLO, while HELLOs are repeated.
    repeat_gap: Option<Duration>,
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
            repeat_gap: None,
            burst_at: now,
            records: BTreeSet::new(),
            digests: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.digests.is_empty()
    }

    pub fn start_repeats(&mut self) {
        self.repeat_gap = Some(REPEAT_GAPS.0);
    }

    /// A HELLO has been sent. The next goes with the periodic round, unless a repeat comes first.
    pub fn schedule_hello(&mut self, now: Instant, round_at: Instant) {
        self.hello_at = self.repeat_gap.map_or(round_at, |gap| round_at.min(now + gap));
        self.repeat_gap = self.repeat_gap.map(|gap| gap * 2).filter(|gap| *gap <= REPEAT_GAPS.1);
    }

    pub fn hello_soon(&mut self, now: Instant) {
        self.hello_at = self.hello_at.min(now.max(self.next_hello_allowed));
    }
}
