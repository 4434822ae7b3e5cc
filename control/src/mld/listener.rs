//! The host's side of MLD on one link (6, 8.2; RFC 4604, 2).

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use wire::mld::{Message, Mld, Query, Version};

use super::config::{Timing, is_reportable};
use super::deadlines::Deadlines;
use super::membership::Membership;
use super::{Filter, Interface, Settings};

/// The longest delay before a State Change Report is repeated (9.11).
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// A group in the SSM range cannot be joined in EXCLUDE mode (RFC 4604, 2.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceRequired;

pub struct Listener {
    settings: Settings,
    interface: Interface,
    random: fastrand::Rng,
    /// The QRV and QQI of the last MLDv2 query.
    announced: (u8, Duration),
    /// The Older Version Querier Present timer.
    v1_until: Option<Instant>,
    /// The Interface Timer.
    general_answer_at: Option<Instant>,
    /// A group that is left stays until the leave has been reported.
    groups: BTreeMap<Ipv6Addr, Membership>,
    deadlines: Deadlines,
    messages: VecDeque<Message>,
}

impl Listener {
    /// Of the `settings`, the version, the SSM range, the robustness and the query
    /// intervals apply. `seed` drives the random delays.
    pub fn new(settings: Settings, interface: Interface, seed: u64) -> Self {
        Self {
            settings,
            interface,
            random: fastrand::Rng::with_seed(seed),
            announced: (0, Duration::ZERO),
            v1_until: None,
            general_answer_at: None,
            groups: BTreeMap::new(),
            deadlines: Deadlines::default(),
            messages: VecDeque::new(),
        }
    }

    /// Keeps the groups that are joined.
    pub fn reconfigure(&mut self, settings: Settings, interface: Interface) {
        self.switch(|this| (this.settings, this.interface) = (settings, interface));
    }

    pub(super) fn boundary(&self) -> u8 {
        self.settings.boundary
    }

    /// The Host Compatibility Mode (8.2.1).
    pub fn version(&self) -> Version {
        if self.v1_until.is_some() { Version::V1 } else { self.settings.version }
    }

    /// Replaces what is wanted of a group. [`Filter::NONE`] leaves it.
    pub fn listen(
        &mut self,
        now: Instant,
        group: Ipv6Addr,
        filter: Filter,
    ) -> Result<(), SourceRequired> {
        if filter.excludes() && self.settings.is_ssm(group) {
            return Err(SourceRequired);
        }
        if is_reportable(group) {
            self.forget_v1_querier(now);
            let version = self.version();
            let robustness = self.timing().robustness;
            self.groups.entry(group).or_insert_with(|| Membership::new(group, Filter::NONE));
            self.update(group, |membership| match version {
                Version::V1 => membership.change_v1(now, filter, robustness),
                Version::V2 => membership.change(now, filter, robustness),
            });
        }
        Ok(())
    }

    pub fn receive(&mut self, now: Instant, mld: &Mld) {
        self.forget_v1_querier(now);
        match mld.message {
            Message::Query(ref query) => self.receive_query(now, query),
            // RFC 2710, 4: another host's report makes ours needless. For SSM, see RFC 4604, 2.2.1.
            Message::ReportV1(group)
                if self.version() == Version::V1 && !self.settings.is_ssm(group) =>
            {
                self.update(group, Membership::cancel_answer);
            }
            _ => {}
        }
    }

    /// Does all that is due, and returns when to call again.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.forget_v1_querier(now);
        let (mut records, mut v1_messages) = (Vec::new(), Vec::new());
        if self.deadlines.next().is_some_and(|time| time <= now) {
            // Changes that share a report share its retransmissions too.
            let again = now + self.delay(UNSOLICITED_REPORT_INTERVAL);
            let version = self.version();
            while let Some(group) = self.deadlines.pop_due(now) {
                self.update(group, |membership| match version {
                    Version::V1 => v1_messages.push(membership.advance_v1(now, again)),
                    Version::V2 => membership.advance(now, again, &mut records),
                });
            }
        }
        if self.general_answer_at.take_if(|time| *time <= now).is_some() {
            records.extend(self.groups.values().filter_map(Membership::current));
        }
        self.messages.extend(v1_messages);
        self.messages.extend(Message::reports(records, self.interface.mtu));
        [self.deadlines.next(), self.general_answer_at, self.v1_until].into_iter().flatten().min()
    }

    pub fn next_message(&mut self) -> Option<Mld> {
        Some(Mld { source: self.interface.address, message: self.messages.pop_front()? })
    }

    /// Schedules the answer to a query (6.2).
    fn receive_query(&mut self, now: Instant, query: &Query) {
        match query.version {
            Version::V2 => self.announced = (query.robustness, query.interval),
            Version::V1 => {
                let until = now + self.timing().listening_interval();
                self.switch(|this| this.v1_until = Some(until));
            }
        }
        if self.version() == Version::V1 {
            let groups = match query.group {
                Some(group) => vec![group],
                None => self.groups.keys().copied().collect(),
            };
            for group in groups {
                let time = now + self.delay(query.max_response_delay);
                self.answer_by(group, time, &[]);
            }
            return;
        }
        let time = now + self.delay(query.max_response_delay);
        if self.general_answer_at.is_none_or(|pending| pending > time) {
            match query.group {
                Some(group) => self.answer_by(group, time, &query.sources),
                None => self.general_answer_at = Some(time),
            }
        }
    }

    fn answer_by(&mut self, group: Ipv6Addr, time: Instant, sources: &[Ipv6Addr]) {
        if self.groups.get(&group).is_some_and(Membership::is_joined) {
            self.update(group, |membership| membership.answer_by(time, sources));
        }
    }

    fn update(&mut self, group: Ipv6Addr, change: impl FnOnce(&mut Membership)) {
        let Some(membership) = self.groups.get_mut(&group) else { return };
        change(membership);
        self.deadlines.set(group, membership.deadline());
        if !membership.is_joined() && membership.deadline().is_none() {
            self.groups.remove(&group);
        }
    }

    fn forget_v1_querier(&mut self, now: Instant) {
        if self.v1_until.is_some_and(|until| until <= now) {
            self.switch(|this| this.v1_until = None);
        }
    }

    /// If `change` alters the compatibility mode, all that is pending is dropped (8.2.1).
    fn switch(&mut self, change: impl FnOnce(&mut Self)) {
        let before = self.version();
        change(self);
        if self.version() != before {
            (self.general_answer_at, self.deadlines) = (None, Deadlines::default());
            self.groups.retain(|&group, membership| {
                *membership = Membership::new(group, membership.filter.clone());
                membership.is_joined()
            });
        }
    }

    fn timing(&self) -> Timing {
        Timing::new(&self.settings, self.announced.0, self.announced.1)
    }

    /// A random time between zero and `limit`, both left out if there is room.
    fn delay(&mut self, limit: Duration) -> Duration {
        Duration::from_micros(self.random.u64(1..(limit.as_micros() as u64).max(2)))
    }
}
