//! The virtual clock.

use std::time::{Duration, Instant};

use crate::{Millis, SECOND};

#[derive(Clone, Copy)]
pub struct Clock {
    pub start: Instant,
    pub now: Millis,
}

impl Clock {
    pub fn instant(self) -> Instant {
        self.start + Duration::from_millis(self.now)
    }

    pub fn first_at_or_after(self, deadline: Instant) -> Millis {
        let time: Duration = deadline - self.start;
        time.as_secs() * SECOND + Millis::from(time.subsec_nanos().div_ceil(1_000_000))
    }
}
