//! Watching the carrier of busy ports.
//!
//! Linux may delay a carrier notification for up to a second after that of any other link.
//! So the carrier of a port is polled while the port has traffic.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fib::{PortId, Queue};

const INTERVAL: Duration = Duration::from_millis(20);
/// How long a port counts as busy. WMRP reports a busy port again sooner than this.
const LINGER: Duration = Duration::from_millis(120);

pub struct CarrierWatch {
    busy_ports: Arc<Queue<PortId>>,
    busy_until: BTreeMap<PortId, Instant>,
    poll_at: Instant,
}

impl CarrierWatch {
    pub fn new(busy_ports: Arc<Queue<PortId>>) -> Self {
        Self { busy_ports, busy_until: BTreeMap::new(), poll_at: Instant::now() }
    }

    /// The ports to poll now.
    pub fn due(&mut self, now: Instant) -> Vec<PortId> {
        while let Some(port) = self.busy_ports.pop() {
            self.busy_until.insert(port, now + LINGER);
        }
        self.busy_until.retain(|_, until| now < *until);
        if now < self.poll_at || self.busy_until.is_empty() {
            return Vec::new();
        }
        self.poll_at = now + INTERVAL;
        self.busy_until.keys().copied().collect()
    }

    /// When to call `due` again. With `None`, the queue's descriptor becomes readable when a port gets busy.
    pub fn next_at(&self) -> Option<Instant> {
        (!self.busy_until.is_empty() || !self.busy_ports.may_sleep()).then_some(self.poll_at)
    }
}
