//! What a listener wants of one group, and the reports that it has yet to send (6.1 to 6.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::Instant;

use wire::mld::{Message, Record, RecordKind};

use super::Filter;

/// Queries about more sources than this are answered with the whole state instead (10.1).
const MAX_QUERIED_SOURCES: usize = 1024;

pub(super) struct Membership {
    group: Ipv6Addr,
    pub filter: Filter,
    /// The Retransmission Timer.
    report_at: Option<Instant>,
    mode_reports_left: u8,
    source_reports_left: BTreeMap<Ipv6Addr, u8>,
    /// The Multicast Address Timer.
    answer_at: Option<Instant>,
    /// The queried sources. Empty if the query was about the whole group.
    queried: BTreeSet<Ipv6Addr>,
}

impl Membership {
    pub fn new(group: Ipv6Addr, filter: Filter) -> Self {
        Self {
            group,
            filter,
            report_at: None,
            mode_reports_left: 0,
            source_reports_left: BTreeMap::new(),
            answer_at: None,
            queried: BTreeSet::new(),
        }
    }

    pub fn is_joined(&self) -> bool {
        self.filter != Filter::NONE
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.report_at.into_iter().chain(self.answer_at).min()
    }

    /// Takes a new filter, and schedules the State Change Reports (6.1).
    pub fn change(&mut self, now: Instant, filter: Filter, robustness: u8) {
        if filter == self.filter {
            return;
        }
        if filter.excludes() == self.filter.excludes() {
            let changed = filter.sources().symmetric_difference(self.filter.sources());
            self.source_reports_left.extend(changed.map(|&source| (source, robustness)));
        } else {
            self.mode_reports_left = robustness;
            self.source_reports_left.clear();
        }
        self.filter = filter;
        self.report_at = Some(now);
    }

    /// MLDv1 tells only of joining, repeatedly, and of leaving, once (RFC 2710, 4).
    pub fn change_v1(&mut self, now: Instant, filter: Filter, robustness: u8) {
        let was_joined = self.is_joined();
        self.filter = filter;
        if was_joined != self.is_joined() {
            self.mode_reports_left = if was_joined { 1 } else { robustness };
            (self.report_at, self.answer_at) = (Some(now), None);
        }
    }

    /// Plans the answer to a query about the group, or about `sources` (6.2, rules 3 to 5).
    pub fn answer_by(&mut self, time: Instant, sources: &[Ipv6Addr]) {
        let whole = sources.is_empty() || (self.answer_at.is_some() && self.queried.is_empty());
        self.queried.extend(sources);
        if whole || self.queried.len() > MAX_QUERIED_SOURCES {
            self.queried.clear();
        }
        self.answer_at = Some(self.answer_at.map_or(time, |pending| pending.min(time)));
    }

    pub fn cancel_answer(&mut self) {
        self.answer_at = None;
        self.queried.clear();
    }

    /// The Current State Record, if there is any state.
    pub fn current(&self) -> Option<Record> {
        self.is_joined().then(|| self.whole(RecordKind::IsInclude, RecordKind::IsExclude))
    }

    /// Adds the records that are due (6.3). A State Change Report is repeated at `again`.
    pub fn advance(&mut self, now: Instant, again: Instant, records: &mut Vec<Record>) {
        if self.report_at.take_if(|time| *time <= now).is_some() {
            if self.mode_reports_left > 0 {
                records.push(self.whole(RecordKind::ToInclude, RecordKind::ToExclude));
            } else {
                records.extend(self.part(RecordKind::Allow, self.source_reports_left.keys()));
                records.extend(self.part(RecordKind::Block, self.source_reports_left.keys()));
            }
            self.count_report(again);
        }
        if self.answer_at.is_some_and(|time| time <= now) {
            records.extend(if self.queried.is_empty() {
                self.current()
            } else {
                self.part(RecordKind::IsInclude, self.queried.iter())
            });
            self.cancel_answer();
        }
    }

    /// The MLDv1 message that is due.
    pub fn advance_v1(&mut self, now: Instant, again: Instant) -> Message {
        if self.report_at.take_if(|time| *time <= now).is_some() {
            self.count_report(again);
        }
        self.cancel_answer();
        if self.is_joined() { Message::ReportV1(self.group) } else { Message::Done(self.group) }
    }

    fn count_report(&mut self, again: Instant) {
        self.mode_reports_left = self.mode_reports_left.saturating_sub(1);
        self.source_reports_left.retain(|_, left| {
            *left = left.saturating_sub(1);
            *left > 0
        });
        let more = self.mode_reports_left > 0 || !self.source_reports_left.is_empty();
        self.report_at = more.then_some(again);
    }

    fn whole(&self, including: RecordKind, excluding: RecordKind) -> Record {
        let kind = if self.filter.excludes() { excluding } else { including };
        Record { kind, group: self.group, sources: self.filter.sources().iter().copied().collect() }
    }

    /// A record of those `candidates` that are wanted, or for BLOCK unwanted, if any are.
    fn part<'a>(
        &self,
        kind: RecordKind,
        candidates: impl Iterator<Item = &'a Ipv6Addr>,
    ) -> Option<Record> {
        let wanted = kind != RecordKind::Block;
        let sources: Vec<_> =
            candidates.copied().filter(|&source| self.filter.admits(source) == wanted).collect();
        (!sources.is_empty()).then_some(Record { kind, group: self.group, sources })
    }
}
