//! Probes: finding a silent failure quickly, and measuring loss.
//!
//! A probe is a short unicast frame that the neighbour sends straight back, from XDP
//! if it can. A clean link at rest has none. Failure is judged by the number of
//! probes unanswered and not by the time, so a pause of this thread harms no link.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fib::{Counter, DropReason, NextHopId, PortId};
use tracing::info;
use wire::ethernet::{self, Envelope};
use wire::wmrp::{Kind, MIN_MTU, Message};
use wire::{Mac, Vlan};

use super::Wmrp;
use super::neighbors::HOLD;
use super::quality::Quality;

/// How often the caller should say which links carry data. Each report costs one probe.
pub const TRAFFIC_INTERVAL: Duration = Duration::from_millis(50);
/// The gap between probes once data is at stake and one has gone unanswered.
const URGENT: Duration = Duration::from_millis(15);
/// The gap while loss is being measured, or a HELLO is overdue.
const MEASURING: Duration = Duration::from_millis(100);
/// The gap on a link that is known to be lossy, or has long failed.
const WATCHING: Duration = Duration::from_secs(2);
/// A clean link has failed after this many unanswered probes in a row, and any after the second.
const PATIENCE: (f32, usize) = (14.0, 200);
/// A failed link is taken back after this many answers.
const RECOVERY: u8 = 3;
/// Until one has come back (RFC 6298, 2.1).
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_PROBES: u8 = 4;
/// For a link that was thought clean and has lost a HELLO.
const DOUBT_PROBES: u8 = 16;
/// On a link that has shown no loss, this many probes may be overtaken by later ones, and still
/// come back within this time. That happens when a port's queue fills up behind them.
const OVERTAKEN: (usize, Duration) = (3, Duration::from_secs(3));

pub(super) struct Prober {
    pub quality: Quality,
    /// The token and time of each probe since the last one that came back.
    unanswered: VecDeque<(u64, Instant)>,
    /// The probes before that one which are not yet counted as lost.
    overtaken: VecDeque<(u64, Instant)>,
    sent_at: Option<Instant>,
    /// The mean and the deviation, as in RFC 6298.
    round_trip: Option<(Duration, Duration)>,
    /// Data has been sent since the last answer.
    at_stake: bool,
    /// And since the last probe.
    carried: bool,
    owed: u8,
    /// The answers still needed, while the link has failed.
    recovering: u8,
}

impl Prober {
    pub fn new(quality: Quality) -> Self {
        Self {
            quality,
            unanswered: VecDeque::new(),
            overtaken: VecDeque::new(),
            sent_at: None,
            round_trip: None,
            at_stake: false,
            carried: false,
            owed: FIRST_PROBES,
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
        (self.recovering, self.at_stake) = (0, false);
    }

    fn missed_hello(&mut self) {
        if self.quality.is_clean() {
            self.owed = DOUBT_PROBES;
        }
    }

    /// What to remember of a link that has fallen silent. A clean one has merely ended.
    pub fn into_record(mut self) -> Option<Quality> {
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

    /// When a probe is taken for lost.
    pub fn timeout(&self) -> Duration {
        self.round_trip.map_or(FIRST_TIMEOUT, |(mean, deviation)| mean + deviation * 4 + URGENT)
    }

    /// When the link will have failed, unless a probe comes back.
    fn fails_at(&self) -> Option<Instant> {
        let patience = ((PATIENCE.0 * self.quality.patience()) as usize).min(PATIENCE.1);
        let (_, last_chance) = self.unanswered.get(patience - 1)?;
        Some(*last_chance + self.timeout()).filter(|_| self.at_stake && !self.has_failed())
    }

    /// When the next probe is due. The neighbour's HELLO is late from `overdue_at`.
    fn due_at(&self, now: Instant, overdue_at: Instant) -> Instant {
        let Some(sent_at) = self.sent_at else { return now };
        let gap = if self.carried {
            Some(URGENT)
        } else if self.has_failed() {
            Some(if self.unanswered.len() < PATIENCE.1 { TRAFFIC_INTERVAL } else { WATCHING })
        } else if self.owed > 0 || self.quality.is_unsure() {
            Some(MEASURING)
        } else {
            self.quality.is_lossy().then_some(WATCHING)
        };
        let first_lost = self.unanswered.front().map(|(_, at)| *at + self.timeout());
        let urgent = first_lost.filter(|_| self.at_stake).map(|at| at.max(sent_at + URGENT));
        [gap.map(|gap| sent_at + gap), urgent]
            .into_iter()
            .flatten()
            .fold(overdue_at.max(sent_at + MEASURING), Instant::min)
    }

    fn sent(&mut self, now: Instant, token: u64) {
        if self.unanswered.len() > 2 * PATIENCE.1 {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back((token, now));
        (self.sent_at, self.carried, self.owed) = (Some(now), false, self.owed.saturating_sub(1));
    }

    fn count_overtaken_as_lost(&mut self) {
        self.overtaken.drain(..).for_each(|_| self.quality.record(false));
    }

    /// Returns false if the token is of no probe that is still out.
    fn answered(&mut self, now: Instant, token: u64) -> bool {
        if let Some(late) = self.overtaken.iter().position(|(sent, _)| *sent == token) {
            self.overtaken.remove(late);
            self.quality.record(true);
            return true;
        }
        let Some(lost) = self.unanswered.iter().position(|(sent, _)| *sent == token) else {
            return false;
        };
        let time = now - self.unanswered[lost].1;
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
        (self.at_stake, self.recovering) = (self.carried, self.recovering.saturating_sub(1));
        true
    }
}

impl Wmrp {
    /// Asks of each link whether it has carried data since the last call.
    pub fn note_traffic(&mut self, mut has_carried: impl FnMut(NextHopId) -> bool) {
        for neighbor in self.neighbors.values_mut() {
            if has_carried(neighbor.id) && !neighbor.prober.has_failed() {
                (neighbor.prober.carried, neighbor.prober.at_stake) = (true, true);
                neighbor.link_mtu.carried = true;
            }
        }
    }

    /// Sends the probes that are due, and gives up links that do not answer. Returns when to call again.
    pub(super) fn probe_links(&mut self, now: Instant) -> Option<Instant> {
        let (mut next, mut due, mut failed) = (None, Vec::new(), Vec::new());
        for (&key, neighbor) in &mut self.neighbors {
            let Some(hearing) = neighbor.hearing else { continue };
            let prober = &mut neighbor.prober;
            if prober.overtaken.front().is_some_and(|(_, at)| *at + OVERTAKEN.1 <= now) {
                prober.count_overtaken_as_lost();
            }
            if prober.fails_at().is_some_and(|at| at <= now) {
                (prober.recovering, prober.at_stake, prober.carried) = (RECOVERY, false, false);
                failed.push(key);
            }
            if prober.due_at(now, hearing.overdue_at) <= now {
                if hearing.overdue_at <= now {
                    prober.missed_hello();
                }
                let token = self.random.u64(..);
                prober.sent(now, token);
                due.push((key, token));
            }
            let times = [next, prober.fails_at(), Some(prober.due_at(now, hearing.overdue_at))];
            next = times.into_iter().flatten().min();
        }
        for key in failed {
            self.review_link(key, "it does not answer probes");
        }
        for (key, token) in due {
            self.send_probe(key, token, 0);
        }
        next
    }

    /// Zeros pad the probe to `size` bytes after its Ethernet header.
    pub(super) fn send_probe(&mut self, (port, destination): (PortId, Mac), token: u64, size: u16) {
        let envelope = Envelope { destination, source: self.ports[&port].mac, vlan: Vlan::NONE };
        let mut frame = envelope.begin(ethernet::WMRP);
        Message { header: self.header(Kind::PROBE, 0, HOLD, 1), body: &token.to_be_bytes() }
            .emit(&mut frame);
        frame.resize(frame.len().max(ethernet::HEADER_LEN + usize::from(size)), 0);
        self.transmit_frame(port, frame);
    }

    /// Does what the XDP program does, on a port where it cannot.
    pub(super) fn echo(&mut self, port: PortId, probe: &[u8]) {
        let mut frame = probe.to_vec();
        frame[..12].rotate_left(6);
        frame[ethernet::HEADER_LEN] = Kind::ECHO.0;
        self.counters[port.index()].count(Counter::Echoed, 1);
        self.transmit_frame(port, frame);
    }

    pub(super) fn receive_echo(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let message = Message::parse_all(payload).next().and_then(Result::ok);
        let token = message.and_then(|it| it.body.try_into().ok()).ok_or(DropReason::Malformed)?;
        let neighbor = self.neighbors.get_mut(&(port, source)).ok_or(DropReason::NotNeighbor)?;
        let token = u64::from_be_bytes(token);
        if payload.len() >= MIN_MTU.into() {
            self.receive_padded_echo(now, (port, source), token.into(), payload.len());
            return Ok(());
        }
        let (had_failed, node) = (neighbor.prober.has_failed(), neighbor.node);
        if !neighbor.prober.answered(now, token) {
            return Err(DropReason::Replayed);
        }
        neighbor.echoed(now);
        if had_failed && !neighbor.prober.has_failed() {
            info!("{}: node {node} answers probes again", self.port_name(port));
        }
        self.review_link((port, source), "the link loses too much");
        Ok(())
    }
}
