//! A rate limit.

use std::time::{Duration, Instant};

/// A token bucket with one second of tokens, stored as the time at which it will be full.
#[derive(Clone, Copy)]
pub struct RateLimit {
    /// The time for one token. `None` admits nothing.
    interval: Option<Duration>,
    full_at: Instant,
}

impl RateLimit {
    const BURST: Duration = Duration::from_secs(1);

    pub fn new(per_second: u32, now: Instant) -> Self {
        Self { interval: Self::BURST.checked_div(per_second), full_at: now }
    }

    pub fn admit(&mut self, now: Instant) -> bool {
        let Some(interval) = self.interval else { return false };
        let full_at = self.full_at.max(now) + interval;
        let admitted = full_at <= now + Self::BURST;
        if admitted {
            self.full_at = full_at;
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn admits_a_burst_and_then_the_rate() {
        let start = Instant::now();
        let mut limit = RateLimit::new(100, start);
        let mut admitted = |at| (0..1000).filter(|_| limit.admit(start + at)).count();
        assert_eq!(admitted(Duration::ZERO), 100);
        assert_eq!(admitted(Duration::from_millis(250)), 25);
        assert_eq!(admitted(Duration::from_secs(60)), 100);
        assert!(!RateLimit::new(0, start).admit(start));
    }
}
