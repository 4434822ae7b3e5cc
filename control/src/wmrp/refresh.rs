//! When a message that has not changed is sent again, and how long it is valid.

use std::time::Duration;

use wire::wmrp::{Kind, Vtime};

/// A TC is first refreshed after this long.
const FIRST: Duration = Duration::from_secs(5);
/// The longest wait for a refresh: a third of the longest validity.
const LONGEST: Duration = Duration::from_secs(Vtime::MAX.duration().as_secs().div_ceil(3));
/// A rate in bytes a second. No refresh comes sooner than a link could carry the whole database at
/// this rate, so a large mesh skips the early refreshes, each of which every link would have to carry.
const BUDGET: u64 = 100;
/// The periods and validities of the thesis: 15 s for a TC, and 60 s for the rest.
const FIXED_TC: (Duration, Vtime) = (FIRST, Vtime(0xe7));
const FIXED_OTHER: (Duration, Vtime) = (Duration::from_secs(20), Vtime(0xe9));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Refresh {
    /// Each refresh waits twice as long as the last. A message is valid for the longest time
    /// from the start, or a lost refresh would cut a working node off.
    #[default]
    BackOff,
    /// Refreshes keep the thesis's fixed periods.
    Fixed,
}

impl Refresh {
    /// In this time a mesh at rest repeats all that it knows.
    pub fn cycle(self) -> Duration {
        match self {
            Self::BackOff => LONGEST,
            Self::Fixed => FIXED_OTHER.0,
        }
    }

    /// The wait until the next refresh, and the validity. `waited` is `None` after a change.
    pub(super) fn plan(self, kind: Kind, waited: Option<Duration>) -> (Duration, Vtime) {
        match (self, kind) {
            (Self::Fixed, Kind::TC) => FIXED_TC,
            (Self::Fixed, _) => FIXED_OTHER,
            (Self::BackOff, Kind::TC) => {
                (waited.map_or(FIRST, |waited| (waited * 2).min(LONGEST)), Vtime::MAX)
            }
            (Self::BackOff, _) => (LONGEST, Vtime::MAX),
        }
    }

    /// The least wait in a mesh whose messages come to this many bytes.
    pub(super) fn least_wait(self, database_bytes: usize) -> Duration {
        match self {
            Self::BackOff => Duration::from_secs(database_bytes as u64 / BUDGET).min(LONGEST),
            Self::Fixed => Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_period_is_a_third_of_its_validity() {
        for (period, validity) in [FIXED_TC, FIXED_OTHER] {
            assert_eq!(period * 3, validity.duration());
        }
    }
}
