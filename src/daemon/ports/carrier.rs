//! Watching the carrier of busy ports.
//!
//! Linux holds back its news of carrier for up to a second after any other link's.
//! So while frames are at stake on a port, it is asked instead.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fib::{PortId, Queue};

const INTERVAL: Duration = Duration::from_millis(20);
/// Longer than WMRP takes to name a busy port again.
const LINGER: Duration = Duration::from_millis(120);

pub struct CarrierWatch {
    named: Arc<Queue<PortId>>,
    busy_until: BTreeMap<PortId, Instant>,
    look_at: Instant,
}

impl CarrierWatch {
    pub fn new(named: Arc<Queue<PortId>>) -> Self {
        Self { named, busy_until: BTreeMap::new(), look_at: Instant::now() }
    }

    /// The ports to ask now.
    pub fn due(&mut self, now: Instant) -> Vec<PortId> {
        while let Some(port) = self.named.pop() {
            self.busy_until.insert(port, now + LINGER);
        }
        self.busy_until.retain(|_, until| now < *until);
        if now < self.look_at || self.busy_until.is_empty() {
            return Vec::new();
        }
        self.look_at = now + INTERVAL;
        self.busy_until.keys().copied().collect()
    }

    /// When to call again. With `None`, the descriptor will become readable.
    pub fn next_at(&self) -> Option<Instant> {
        (!self.busy_until.is_empty() || !self.named.may_sleep()).then_some(self.look_at)
    }
}

impl AsFd for CarrierWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.named.as_fd()
    }
}
