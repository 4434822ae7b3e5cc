//! What a link would cost if it lost nothing: the sum of its rate's, its delay's and its signal's parts.
//!
//! The rate's part has the form of the airtime metric of IEEE 802.11s: a fixed overhead for the
//! hop, and the time to send a frame. The delay's part is bounded, as in RFC 9616, 4.2.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use wire::wmrp::DEFAULT_COST;

use super::damping::{DampedCost, Damping};
use crate::wmrp::config::{Medium, Station};

/// The cost of a link that is fast, short and strong.
const PERFECT: f32 = DEFAULT_COST as f32;
/// A link of this rate or more has the least cost.
const FULL_RATE_KBPS: f32 = 1_000_000.0;
/// The rate of a radio link for which the driver gives none.
const ASSUMED_RADIO_KBPS: u32 = 20_000;
/// A relay on one channel sends and receives in turn, so it halves the throughput. Each of the
/// relay's two links bears half of that.
const SHARED_CHANNEL_FACTOR: f32 = 1.5;
/// Each millisecond of round trip in this range adds 1 to the cost.
const DELAY_RANGE_MS: (f32, f32) = (20.0, 220.0);
/// The delay is the least of this many round trips, so that a passing queue does not count.
const ROUND_TRIPS: usize = 8;
/// A signal of this many dBm adds this much to the cost.
const WEAK_SIGNAL: (f32, f32) = (-70.0, 50.0);
/// The signal's part doubles with each fall of this many dB.
const DB_PER_DOUBLING: f32 = 5.0;

/// Load can lower a radio's throughput and lengthen a round trip, so those costs may be held.
const HOLD: Duration = Duration::from_secs(15 * 60);
/// A radio's rate often dips for a few seconds, so one quick recovery proves nothing.
const RATE: Damping = Damping {
    hysteresis: 1.25,
    rises_after: Duration::from_secs(2),
    drains_within: Duration::ZERO,
    hold: HOLD,
};
const DELAY: Damping = Damping {
    hysteresis: 1.25,
    rises_after: Duration::from_secs(15),
    drains_within: Duration::from_secs(5),
    hold: HOLD,
};
/// Traffic must leave a fading link before the link breaks, so the signal's part rises quickly.
const SIGNAL: Damping = Damping {
    hysteresis: 2.0,
    rises_after: Duration::from_millis(400),
    drains_within: Duration::ZERO,
    hold: Duration::ZERO,
};

#[derive(Default)]
pub(super) struct Metric {
    /// The cost of the rate that the radio gives for this neighbour.
    rate: DampedCost,
    delay: DampedCost,
    signal: DampedCost,
    /// The latest round trips, oldest first.
    round_trips: ArrayVec<Duration, ROUND_TRIPS>,
    /// The link has carried data since the radio's last figures.
    pub carried: bool,
}

impl Metric {
    /// Returns true if the signal has become clearly better.
    pub fn record_station(&mut self, now: Instant, station: &Station) -> bool {
        let is_better: bool = station
            .signal_dbm
            .is_some_and(|dbm| self.signal.record(now, signal_cost(dbm), &SIGNAL));
        if is_better {
            self.rate.end_hold();
        }
        // Load cannot be the cause of a change on an idle link.
        let hold: Duration = if std::mem::take(&mut self.carried) { HOLD } else { Duration::ZERO };
        if let Some(kbps) = station.rate_kbps {
            self.rate.record(now, rate_cost(kbps), &Damping { hold, ..RATE });
        }
        is_better
    }

    pub fn record_round_trip(&mut self, now: Instant, time: Duration) {
        if self.round_trips.is_full() {
            self.round_trips.remove(0);
        }
        self.round_trips.push(time);
        let cost: f32 = delay_cost(self.round_trips.iter().copied().fold(time, Duration::min));
        // One quick answer proves a short link. A slow one may be the fault of a busy node.
        if cost == PERFECT || self.round_trips.is_full() {
            self.delay.record(now, cost, &DELAY);
        }
    }

    /// Whether the first answers were slow, and more are needed to judge the delay.
    pub fn is_measuring_delay(&self) -> bool {
        self.delay.get().is_none() && !self.round_trips.is_empty()
    }

    /// The part of the cost that has begun to be held since the last call, by its name in the log.
    pub fn take_new_hold(&mut self) -> Option<&'static str> {
        let parts = [("rate", &mut self.rate), ("delay", &mut self.delay)];
        parts
            .into_iter()
            .find_map(|(name, it)| std::mem::take(&mut it.is_newly_held).then_some(name))
    }

    pub fn is_delayed(&self) -> bool {
        self.delay.penalty() > 0.0
    }

    /// `shares_channel` says that this node has other neighbours on the link's channel.
    pub fn cost(&self, medium: Medium, shares_channel: bool) -> f32 {
        let unknown: f32 = medium.radio.map_or(PERFECT, |_| rate_cost(ASSUMED_RADIO_KBPS));
        let rate: f32 =
            self.rate.get().unwrap_or(unknown).max(medium.rate_kbps.map_or(PERFECT, rate_cost));
        let factor: f32 = if shares_channel { SHARED_CHANNEL_FACTOR } else { 1.0 };
        rate * factor + self.delay.penalty() + self.signal.penalty()
    }
}

pub(super) fn is_strong(station: &Station) -> bool {
    station.signal_dbm.is_some_and(|dbm| f32::from(dbm) > WEAK_SIGNAL.0)
}

fn rate_cost(kbps: u32) -> f32 {
    PERFECT - 1.0 + (FULL_RATE_KBPS / kbps.max(1) as f32).max(1.0)
}

fn delay_cost(round_trip: Duration) -> f32 {
    let (least, most) = DELAY_RANGE_MS;
    let cost: f32 = PERFECT + (round_trip.as_secs_f32() * 1000.0).clamp(least, most) - least;
    // From a cost within the hysteresis of a short link's, the link would never return to that cost.
    if cost > PERFECT * DELAY.hysteresis { cost } else { PERFECT }
}

fn signal_cost(dbm: i8) -> f32 {
    let (weak_dbm, weak_cost) = WEAK_SIGNAL;
    PERFECT + weak_cost * ((weak_dbm - f32::from(dbm)) / DB_PER_DOUBLING).exp2()
}
