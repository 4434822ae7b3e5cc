//! SPF back-off: run almost at once after a quiet period, and less often while changes continue.

use std::ops::Range;
use std::time::{Duration, Instant};

/// The initial delay, which lets all the LSAs of one event arrive.
const DELAY: Duration = Duration::from_millis(10);
const HOLD: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Backoff {
    due: Option<Instant>,
    /// The time of the last SPF run, and the hold time after it.
    last: Option<(Instant, Duration)>,
}

impl Backoff {
    pub fn request(&mut self, now: Instant) {
        let allowed = self.last.map_or(now, |(at, hold)| at + hold);
        self.due.get_or_insert(allowed.max(now + DELAY));
    }

    /// Whether SPF is due. Returning `true` records a run.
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
