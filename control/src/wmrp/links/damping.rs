//! Turning noisy measurements into a cost that holds still.
//!
//! A cost that follows a link's own load makes traffic oscillate (RFC 9616, 4): the traffic raises
//! the cost and leaves, the cost falls, and the traffic returns. So a cost moves only when every
//! sample for some time has been clearly different. And a cost is held at its higher value when
//! load seems to be the cause: if the samples fall just after it rose, or it rises just after it fell.

use std::time::{Duration, Instant};

use wire::wmrp::DEFAULT_COST;

/// How long the samples must be lower before the cost falls.
const FALLS_AFTER: Duration = Duration::from_secs(4);
/// A cost that rises within this time after it has recovered is oscillating.
const RELAPSE_WITHIN: Duration = Duration::from_secs(60);

/// How readily one kind of cost follows its samples.
pub(super) struct Damping {
    /// A sample is different if it is more than this factor from the cost.
    pub hysteresis: f32,
    /// How long the samples must be higher before the cost rises.
    pub rises_after: Duration,
    /// Samples that fall within this time after a rise have fallen because the traffic left.
    pub drains_within: Duration,
    /// How long an oscillating cost is kept from falling.
    pub hold: Duration,
}

/// A run of samples that all differ from the cost in one direction.
#[derive(Clone, Copy)]
struct Trend {
    since: Instant,
    /// The sample of the run that is nearest to the cost.
    nearest: f32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct DampedCost {
    /// `None` until the first sample.
    cost: Option<f32>,
    trend: Option<Trend>,
    rose_at: Option<Instant>,
    /// When the cost last fell, if it had risen before.
    recovered_at: Option<Instant>,
    held_until: Option<Instant>,
    /// A hold has begun, and has not been logged yet.
    pub is_newly_held: bool,
}

impl DampedCost {
    pub fn get(&self) -> Option<f32> {
        self.cost
    }

    /// What the cost is above that of a perfect link.
    pub fn penalty(&self) -> f32 {
        self.cost.map_or(0.0, |cost| cost - f32::from(DEFAULT_COST))
    }

    /// Takes a sample. Returns true if the cost has fallen.
    pub fn record(&mut self, now: Instant, sample: f32, damping: &Damping) -> bool {
        let cost: f32 = *self.cost.get_or_insert(sample);
        let is_higher: bool = sample > cost;
        if sample.max(cost) <= sample.min(cost) * damping.hysteresis {
            self.trend = None;
            return false;
        }
        let trend: Trend = match self.trend.filter(|trend| (trend.nearest > cost) == is_higher) {
            Some(trend) if is_higher => Trend { nearest: trend.nearest.min(sample), ..trend },
            Some(trend) => Trend { nearest: trend.nearest.max(sample), ..trend },
            None => Trend { since: now, nearest: sample },
        };
        self.trend = Some(trend);
        if !is_higher && self.rose_at.is_some_and(|at| now < at + damping.drains_within) {
            self.hold(now, damping);
        }
        if is_higher && now >= trend.since + damping.rises_after {
            if self.recovered_at.is_some_and(|at| now < at + RELAPSE_WITHIN) {
                self.hold(now, damping);
            }
            self.rose_at = Some(now);
        } else if !is_higher && now >= trend.since + FALLS_AFTER {
            if self.is_held(now) {
                // Old samples must not decide the cost when the hold ends.
                self.trend = None;
                return false;
            }
            self.recovered_at = self.rose_at.and(Some(now));
        } else {
            return false;
        }
        self.cost = Some(trend.nearest);
        self.trend = None;
        !is_higher
    }

    fn is_held(&self, now: Instant) -> bool {
        self.held_until.is_some_and(|until| now < until)
    }

    fn hold(&mut self, now: Instant, damping: &Damping) {
        if !self.is_held(now) && !damping.hold.is_zero() {
            self.held_until = Some(now + damping.hold);
            self.is_newly_held = true;
        }
    }

    /// Ends a hold, because something other than load explains the cost's changes.
    pub fn end_hold(&mut self) {
        *self = Self { cost: self.cost, trend: self.trend, ..Self::default() };
    }
}
