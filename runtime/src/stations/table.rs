//! One radio's stations: from what the driver reports to what WMRP is told.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use control::wmrp::Station;
use wire::Mac;

use crate::netlink::StationReport;

/// Rate control starts at the lowest rate, so a rate means nothing until this many frames were
/// sent, and this time has passed after that.
const MIN_FRAMES_SENT: u32 = 16;
const RATE_SETTLING_TIME: Duration = Duration::from_secs(1);
/// The share of the bit rate that is left for data, after preambles, gaps and acknowledgements.
const THROUGHPUT_PERCENT: u64 = 60;
/// Each frame moves mac80211's average signal by an eighth. So the average follows within about a
/// second only if frames arrive at least this often.
const AVERAGE_FRAME_GAP: Duration = Duration::from_millis(125);

struct Entry {
    report: StationReport,
    association: u64,
    /// When this association, or this wait for authorisation, was first seen.
    since: Instant,
    /// From when the driver's rate can be believed. `None` until enough frames were sent.
    rate_settles_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct StationTable {
    entries: BTreeMap<Mac, Entry>,
    updated_at: Option<Instant>,
}

impl StationTable {
    /// Takes the driver's list, and returns the authorised stations. `associations` counts all
    /// associations, so that none has the number of an earlier one.
    pub fn update(
        &mut self,
        now: Instant,
        reports: &[StationReport],
        associations: &mut u64,
    ) -> Vec<Station> {
        let elapsed = now - self.updated_at.replace(now).unwrap_or(now);
        let earlier = std::mem::take(&mut self.entries);
        let mut stations = Vec::new();
        for &report in reports {
            let old =
                earlier.get(&report.mac).filter(|it| is_same_association(&it.report, &report));
            let (association, since) =
                old.map(|it| (it.association, it.since)).unwrap_or_else(|| {
                    *associations += 1;
                    (*associations, now)
                });
            let has_samples = report.frames_sent.is_none_or(|sent| sent >= MIN_FRAMES_SENT);
            let rate_settles_at = old
                .and_then(|it| it.rate_settles_at)
                .or(has_samples.then_some(now + RATE_SETTLING_TIME));
            let has_rate = rate_settles_at.is_some_and(|at| now >= at);
            self.entries.insert(report.mac, Entry { report, association, since, rate_settles_at });
            stations.extend((!report.is_pending).then(|| Station {
                mac: report.mac,
                association,
                idle: report.idle,
                rate_kbps: throughput_kbps(&report).filter(|_| has_rate),
                signal_dbm: signal_dbm(&report, old.map(|it| &it.report), elapsed),
            }));
        }
        stations
    }

    /// The kernel has said that a station came or went. Where the driver does not report the time of
    /// an association, that is the only sure sign of a new one.
    pub fn note_event(&mut self, mac: Mac) {
        if self.entries.get(&mac).is_some_and(|it| it.report.associated_at.is_none()) {
            self.entries.remove(&mac);
        }
    }

    /// The association of an authorised station.
    pub fn association(&self, mac: Mac) -> Option<u64> {
        self.entries.get(&mac).filter(|it| !it.report.is_pending).map(|it| it.association)
    }

    /// When the newest of the stations that are not yet authorised was first seen.
    pub fn pending_since(&self) -> Option<Instant> {
        self.entries.values().filter(|it| it.report.is_pending).map(|it| it.since).max()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

fn is_same_association(old: &StationReport, new: &StationReport) -> bool {
    let has_restarted =
        old.connected_seconds.zip(new.connected_seconds).is_some_and(|(a, b)| b < a);
    (old.associated_at, old.is_pending) == (new.associated_at, new.is_pending) && !has_restarted
}

fn throughput_kbps(report: &StationReport) -> Option<u32> {
    let share = |kbps: u32| (u64::from(kbps) * THROUGHPUT_PERCENT / 100) as u32;
    report.expected_kbps.or(report.bit_rate_kbps.map(share))
}

/// `old` is the report from `elapsed` ago.
fn signal_dbm(new: &StationReport, old: Option<&StationReport>, elapsed: Duration) -> Option<i8> {
    let counts = old.and_then(|it| it.frames_received).zip(new.frames_received);
    match counts.is_some_and(|(old, new)| AVERAGE_FRAME_GAP * new.wrapping_sub(old) >= elapsed) {
        true => new.average_signal_dbm.or(new.last_signal_dbm),
        false => new.last_signal_dbm.or(new.average_signal_dbm),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAC: Mac = Mac([2; 6]);

    struct Radio {
        table: StationTable,
        now: Instant,
        associations: u64,
    }

    impl Radio {
        fn new() -> Self {
            Self { table: StationTable::default(), now: Instant::now(), associations: 0 }
        }

        /// What WMRP is told of a report that comes a second after the last.
        fn report(&mut self, report: StationReport) -> Option<Station> {
            self.now += Duration::from_secs(1);
            let reports = [StationReport { mac: MAC, ..report }];
            self.table.update(self.now, &reports, &mut self.associations).pop()
        }
    }

    #[test]
    fn a_station_counts_once_it_is_authorised() {
        let mut radio = Radio::new();
        let pending = StationReport { is_pending: true, ..Default::default() };
        assert!(radio.report(pending).is_none());
        let first_seen = radio.now;
        assert!(radio.report(pending).is_none());
        assert_eq!(radio.table.pending_since(), Some(first_seen));
        assert_eq!(radio.table.association(MAC), None);
        assert!(radio.report(StationReport::default()).is_some());
        assert_eq!(radio.table.pending_since(), None);
    }

    #[test]
    fn the_time_of_association_shows_a_new_one_and_a_late_event_does_not() {
        let mut radio = Radio::new();
        let at = |time| StationReport { associated_at: Some(time), ..Default::default() };
        let first = radio.report(at(5)).unwrap().association;
        radio.table.note_event(MAC);
        assert_eq!(radio.report(at(5)).unwrap().association, first);
        assert_ne!(radio.report(at(6)).unwrap().association, first);
    }

    #[test]
    fn without_that_time_an_event_or_a_shorter_connection_shows_a_new_association() {
        let mut radio = Radio::new();
        let lasted = |time| StationReport { connected_seconds: Some(time), ..Default::default() };
        let numbers = [7, 8, 0].map(|time| radio.report(lasted(time)).unwrap().association);
        assert_eq!(numbers, [1, 1, 2]);
        radio.table.note_event(MAC);
        assert_eq!(radio.report(lasted(1)).unwrap().association, 3);
    }

    #[test]
    fn the_rate_is_the_expected_throughput_or_a_share_of_the_bit_rate() {
        let rate = |expected_kbps, bit_rate_kbps| {
            throughput_kbps(&StationReport { expected_kbps, bit_rate_kbps, ..Default::default() })
        };
        assert_eq!(rate(Some(30_000), Some(65_000)), Some(30_000));
        assert_eq!(rate(None, Some(65_000)), Some(39_000));
        assert_eq!(rate(None, None), None);
    }

    #[test]
    fn the_rate_is_unknown_until_rate_control_has_had_frames_and_time() {
        let mut radio = Radio::new();
        let rates = [0, 4, 40, 41].map(|count| {
            let frames_sent = Some(count);
            let report =
                StationReport { frames_sent, expected_kbps: Some(750), ..Default::default() };
            radio.report(report).unwrap().rate_kbps
        });
        assert_eq!(rates, [None, None, None, Some(750)]);
    }

    #[test]
    fn the_average_signal_is_used_only_while_frames_keep_it_fresh() {
        let mut radio = Radio::new();
        let signals = [0, 20, 22].map(|count| {
            let report = StationReport {
                frames_received: Some(count),
                last_signal_dbm: Some(-80),
                average_signal_dbm: Some(-60),
                ..Default::default()
            };
            radio.report(report).unwrap().signal_dbm.unwrap()
        });
        assert_eq!(signals, [-80, -60, -80]);
    }
}
