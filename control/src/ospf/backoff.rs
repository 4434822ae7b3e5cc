//! When to calculate routes: at once after a quiet spell, and ever less often while changes last.

use std::ops::Range;
use std::time::{Duration, Instant};

/// For the LSAs of one event to gather.
const DELAY: Duration = Duration::from_millis(10);
const HOLD: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Backoff {
    due: Option<Instant>,
    /// The last run, and how long the next must wait after it.
    last: Option<(Instant, Duration)>,
}

impl Backoff {
    pub fn request(&mut self, now: Instant) {
        let allowed = self.last.map_or(now, |(at, hold)| at + hold);
        self.due.get_or_insert(allowed.max(now + DELAY));
    }

    /// If so, it counts as run.
    pub fn is_due(&mut self, now: Instant) -> bool {
        let due = self.due.take_if(|at| *at <= now).is_some();
        if due {
            let recent = self.last.filter(|&(at, hold)| now < at + hold * 2);
            self.last = Some((now, recent.map_or(HOLD.start, |(_, hold)| HOLD.end.min(hold * 2))));
        }
        due
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }
}
