//! The transmit queue of a link that has a limited rate.
//!
//! The queue holds no packets. It keeps the time at which it will be empty, which says how long a
//! new packet waits. A packet with priority waits only for other such packets.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Queue {
    rate_kbps: u32,
    /// When the packets with priority will have been sent, as a time since the network started.
    priority_sent_at: Duration,
    /// When all packets will have been sent.
    all_sent_at: Duration,
}

impl Queue {
    /// A packet is dropped if it would have to wait for more than this many bytes.
    pub const LIMIT: usize = 64 << 10;

    pub fn new(rate_kbps: u32) -> Self {
        let rate_kbps: u32 = rate_kbps.max(1);
        Self { rate_kbps, priority_sent_at: Duration::ZERO, all_sent_at: Duration::ZERO }
    }

    /// Returns how long it takes until the packet has been sent, or `None` if the queue is full.
    /// That time is rounded down to whole milliseconds, so that packets still arrive in common steps.
    pub(crate) fn add(&mut self, now: Duration, bytes: usize, priority: bool) -> Option<Duration> {
        let ahead_until: Duration = if priority { self.priority_sent_at } else { self.all_sent_at };
        let wait: Duration = ahead_until.saturating_sub(now);
        if wait > self.time_to_send(Self::LIMIT) {
            return None;
        }
        let own: Duration = self.time_to_send(bytes);
        self.all_sent_at = self.all_sent_at.max(now) + own;
        if priority {
            self.priority_sent_at = now + wait + own;
        }
        Some(Duration::from_millis((wait + own).as_millis() as u64))
    }

    fn time_to_send(&self, bytes: usize) -> Duration {
        Duration::from_nanos(bytes as u64 * 8_000_000 / u64::from(self.rate_kbps))
    }
}
