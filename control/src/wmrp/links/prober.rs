//! One link's probes: when the next is due, which are unanswered, and whether the link has failed.
//!
//! A clean cable at rest has no probes. Failure is judged by the number of probes unanswered and
//! not by the time, so a pause of this thread harms no link.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::metric::Metric;
use super::quality::Quality;

/// How often the caller should say which links carry data. Each report costs one probe.
pub const TRAFFIC_INTERVAL: Duration = Duration::from_millis(50);
/// The gap between probes once data has been sent and a probe has gone unanswered.
const FAST_GAP: Duration = Duration::from_millis(15);
/// The gap while loss is being measured, or a HELLO is overdue.
pub(super) const MEASURING_GAP: Duration = Duration::from_millis(100);
/// Once a weak link's HELLO has been overdue for this long, its probes have this gap. The link
/// times out when any other would, but has had enough probes to show that it is alive.
const LAST_PROBES: (Duration, Duration) = (Duration::from_secs(2), Duration::from_millis(25));
/// The gap on a link that is known to be lossy or delayed, or has long failed.
pub(super) const SLOW_GAP: Duration = Duration::from_secs(2);
/// A radio's only link is probed as if it carried data for this long after it last did.
const RADIO_LINGER: Duration = Duration::from_secs(3);
/// A clean link has failed after this many unanswered probes in a row.
const MAX_UNANSWERED_CLEAN: f32 = 14.0;
/// A lossy link is allowed more unanswered probes, up to this many.
const MAX_UNANSWERED: usize = 200;
/// An idle link that has shown no loss is probed until it answers, up to this many times.
const MAX_IDLE_RETRIES: usize = 64;
/// A failed link is taken back after this many answers.
const RECOVERY: u8 = 3;
/// The timeout until the first echo has come back (RFC 6298, 2.1).
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// How many probes a new link gets.
const FIRST_PROBES: u8 = 4;
/// How many probes a new link to a radio's station gets, so that rate control finds the link's rate.
const FIRST_RATE_PROBES: u8 = 32;
/// How many probes a clean link gets when it loses a HELLO.
const LOST_HELLO_PROBES: u8 = 16;
/// On a link that has shown no loss, this many probes may be overtaken by later ones, and still
/// come back within this time. That happens when a port's queue fills up behind them.
const OVERTAKEN: (usize, Duration) = (3, Duration::from_secs(3));

pub(super) struct Prober {
    pub quality: Quality,
    /// The token and time of each probe since the last one that came back.
    unanswered: VecDeque<(u64, Instant)>,
    /// Probes that a later probe has overtaken, and that are not yet counted as lost.
    overtaken: VecDeque<(u64, Instant)>,
    sent_at: Option<Instant>,
    /// The round trip's mean and deviation, as in RFC 6298.
    round_trip: Option<(Duration, Duration)>,
    /// Data has been sent since the last answer.
    data_since_echo: bool,
    /// Data has been sent since the last probe.
    data_since_probe: bool,
    /// Until this time, a radio link is probed as if it carried data.
    watched_until: Option<Instant>,
    /// How many extra probes are still to be sent.
    extra_probes: u8,
    /// The answers still needed, while the link has failed.
    recovering: u8,
}

impl Prober {
    pub fn new(quality: Quality, has_station: bool) -> Self {
        Self {
            quality,
            unanswered: VecDeque::new(),
            overtaken: VecDeque::new(),
            sent_at: None,
            round_trip: None,
            data_since_echo: false,
            data_since_probe: false,
            watched_until: None,
            extra_probes: if has_station { FIRST_RATE_PROBES } else { FIRST_PROBES },
            recovering: 0,
        }
    }

    pub fn has_failed(&self) -> bool {
        self.recovering > 0
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.map(|(mean, _)| mean)
    }

    /// The link is no longer two-way, and starts afresh if it becomes so again.
    pub fn forget_failure(&mut self) {
        if self.has_failed() {
            self.unanswered.clear();
        }
        self.recovering = 0;
        self.data_since_echo = false;
    }

    /// The link's signal has improved, so its rate and its loss may have too.
    pub fn measure_again(&mut self) {
        self.extra_probes = FIRST_RATE_PROBES;
    }

    pub fn note_data(&mut self) {
        (self.data_since_probe, self.data_since_echo) = (true, true);
    }

    /// If the link has just carried data, it is probed for some time as if it went on doing so.
    pub fn linger(&mut self, now: Instant) {
        if self.data_since_probe {
            self.watched_until = Some(now + RADIO_LINGER);
        }
    }

    /// Counts the overtaken probes as lost, once they have had their time to come back.
    pub fn expire_overtaken(&mut self, now: Instant) {
        if self.overtaken.front().is_some_and(|(_, at)| *at + OVERTAKEN.1 <= now) {
            self.count_overtaken_as_lost();
        }
    }

    /// Whether the link is overdue with 1, 2, 4 and so on probes unanswered.
    pub fn should_look_elsewhere(&self, now: Instant) -> bool {
        self.is_overdue(now) && self.unanswered.len().is_power_of_two()
    }

    pub fn missed_hello(&mut self) {
        if self.quality.is_clean() {
            self.extra_probes = LOST_HELLO_PROBES;
        }
    }

    /// Ends the measurement of a link that has timed out. Returns its quality, unless the link was clean.
    pub fn finish(&mut self) -> Option<Quality> {
        self.count_overtaken_as_lost();
        if self.quality.is_clean() {
            return None;
        }
        // Unless the link is known well, its silence is the best evidence that there is.
        if self.quality.is_unsure() || self.quality.loss().is_none() {
            self.unanswered.iter().for_each(|_| self.quality.record(false));
        }
        Some(self.quality)
    }

    /// How long a probe may go unanswered before it counts as lost.
    pub fn timeout(&self) -> Duration {
        self.round_trip.map_or(FIRST_TIMEOUT, |(mean, deviation)| mean + deviation * 4 + FAST_GAP)
    }

    /// When the link will have failed, unless a probe comes back.
    pub fn fails_at(&self) -> Option<Instant> {
        let limit = (MAX_UNANSWERED_CLEAN * self.quality.timeout_factor()) as usize;
        let (_, last_chance) = self.unanswered.get(limit.min(MAX_UNANSWERED) - 1)?;
        Some(*last_chance + self.timeout()).filter(|_| self.data_since_echo && !self.has_failed())
    }

    pub fn fail(&mut self) {
        self.recovering = RECOVERY;
        (self.data_since_echo, self.data_since_probe) = (false, false);
        self.watched_until = None;
    }

    /// Whether a clean link that is in use has left a probe unanswered for too long.
    pub fn is_overdue(&self, now: Instant) -> bool {
        let is_late = |(_, at): &(u64, Instant)| *at + self.timeout() <= now;
        self.data_since_echo
            && self.quality.is_clean()
            && self.unanswered.front().is_some_and(is_late)
    }

    fn is_watched(&self, now: Instant) -> bool {
        self.watched_until.is_some_and(|until| now < until)
    }

    /// The gap between the probes of an idle link, if it needs any. A loss is counted only when a
    /// later probe comes back, so the probes must not end with one that is unanswered.
    fn idle_gap(&self) -> Option<Duration> {
        if self.quality.is_lossy() {
            return Some(SLOW_GAP);
        }
        (1..MAX_IDLE_RETRIES)
            .contains(&self.unanswered.len())
            .then(|| self.timeout().max(MEASURING_GAP))
    }

    /// When the next probe is due. The neighbour's HELLO is late from `overdue_at`, and the
    /// link's metric needs a probe after `metric_gap`.
    pub fn due_at(
        &self,
        now: Instant,
        overdue_at: Instant,
        metric_gap: Option<Duration>,
    ) -> Instant {
        let Some(sent_at) = self.sent_at else { return now };
        let gap = if self.data_since_probe {
            Some(FAST_GAP)
        } else if self.has_failed() {
            Some(if self.unanswered.len() < MAX_UNANSWERED { TRAFFIC_INTERVAL } else { SLOW_GAP })
        } else if self.is_watched(now) {
            Some(TRAFFIC_INTERVAL)
        } else if self.extra_probes > 0 || self.quality.is_unsure() {
            Some(MEASURING_GAP)
        } else {
            self.idle_gap().into_iter().chain(metric_gap).min()
        };
        let first_lost = self.unanswered.front().map(|(_, at)| *at + self.timeout());
        let fast = first_lost.filter(|_| self.data_since_echo).map(|at| at.max(sent_at + FAST_GAP));
        let is_last_chance: bool = self.quality.is_weak() && sent_at >= overdue_at + LAST_PROBES.0;
        let overdue_gap: Duration = if is_last_chance { LAST_PROBES.1 } else { MEASURING_GAP };
        [gap.map(|gap| sent_at + gap), fast]
            .into_iter()
            .flatten()
            .fold(overdue_at.max(sent_at + overdue_gap), Instant::min)
    }

    pub fn sent(&mut self, now: Instant, token: u64) {
        if self.unanswered.len() > 2 * MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back((token, now));
        self.sent_at = Some(now);
        self.data_since_probe = false;
        self.data_since_echo |= self.is_watched(now);
        self.extra_probes = self.extra_probes.saturating_sub(1);
    }

    fn count_overtaken_as_lost(&mut self) {
        self.overtaken.drain(..).for_each(|_| self.quality.record(false));
    }

    /// Returns false if no outstanding probe has this token.
    pub fn answered(&mut self, now: Instant, token: u64, metric: &mut Metric) -> bool {
        if let Some(late) = self.overtaken.iter().position(|(sent, _)| *sent == token) {
            self.overtaken.remove(late);
            self.quality.record(true);
            return true;
        }
        let Some(lost) = self.unanswered.iter().position(|(sent, _)| *sent == token) else {
            return false;
        };
        let time = now - self.unanswered[lost].1;
        metric.record_round_trip(now, time);
        self.round_trip = Some(self.round_trip.map_or((time, time / 2), |(mean, deviation)| {
            ((mean * 7 + time) / 8, (deviation * 3 + mean.abs_diff(time)) / 4)
        }));
        // An outage says nothing of how good the link is when it works.
        if self.recovering != RECOVERY {
            self.overtaken.extend(self.unanswered.range(..lost));
        }
        self.unanswered.drain(..=lost);
        if self.overtaken.len() > OVERTAKEN.0 || self.quality.is_lossy() || self.quality.is_unsure()
        {
            self.count_overtaken_as_lost();
        }
        self.quality.record(true);
        self.data_since_echo = self.data_since_probe;
        self.recovering = self.recovering.saturating_sub(1);
        true
    }
}
