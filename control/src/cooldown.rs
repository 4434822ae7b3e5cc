//! A rate limit for log messages, so that bad packets cannot fill the log.

use std::time::{Duration, Instant};

#[derive(Default)]
pub(crate) struct Cooldown {
    until: Option<Instant>,
}

impl Cooldown {
    /// Whether to log now. After returning `true`, it returns `false` for the time `gap`.
    pub fn admit(&mut self, now: Instant, gap: Duration) -> bool {
        let is_over = self.until.is_none_or(|until| now >= until);
        if is_over {
            self.until = Some(now + gap);
        }
        is_over
    }
}
