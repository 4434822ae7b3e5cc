//! A rate limit that allows a short burst, and then a steady pace.

use std::time::{Duration, Instant};

pub(super) struct Throttle {
    /// How many turns may come close together.
    burst: u32,
    least_gap: Duration,
    pub ready_at: Instant,
    /// When the turns so far would have ended, had each waited its full gap.
    paid_at: Instant,
}

impl Throttle {
    pub fn new(now: Instant, burst: u32, least_gap: Duration) -> Self {
        Self { burst, least_gap, ready_at: now, paid_at: now }
    }

    /// In the long run, turns are `gap` apart.
    pub fn take_turn(&mut self, now: Instant, gap: Duration) {
        self.paid_at = self.paid_at.max(now) + gap;
        let owed: Duration = (self.paid_at - now).saturating_sub(gap * (self.burst - 1));
        self.ready_at = now + owed.max(self.least_gap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_followed_by_a_steady_pace_and_earned_back_by_rest() {
        let start = Instant::now();
        let ms = Duration::from_millis;
        let mut throttle = Throttle::new(start, 3, ms(10));
        for from in [start, start + ms(1000)] {
            let times = [(); 5].map(|()| {
                let now = throttle.ready_at.max(from);
                throttle.take_turn(now, ms(100));
                (now - from).as_millis()
            });
            assert_eq!(times, [0, 10, 20, 100, 200]);
        }
    }
}
