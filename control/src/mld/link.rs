//! The router's side of MLD on one link (7, 8.3; RFC 4604, 3).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use wire::mld::{Message, Mld, Query, RecordKind, Version};

use super::config::is_reportable;
use super::deadlines::Deadlines;
use super::election::Election;
use super::group::{Context, Group, OnLeave, SpecificQuery};
use super::{Filter, Interface, Settings};
use crate::cooldown::Cooldown;

/// 8.3.1 wants these warnings rate-limited.
const WARN_AGAIN: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Send(Mld),
    /// What the link now wants of a group, static joins included. [`Filter::NONE`] means that the group was left.
    Filter(Ipv6Addr, Filter),
    /// We became the querier, or ceased to be. A new link starts as querier with no event.
    Querier(bool),
    Warning(Warning),
}

/// A refusal comes once for each record refused, so count them and log sparingly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warning {
    /// The group was not joined.
    TooManyGroups { group: Ipv6Addr },
    /// Some sources were left off the list: not forwarded if included, not blocked if excluded.
    TooManySources { group: Ipv6Addr, refused: usize },
    /// A group in the SSM range was asked for without naming sources.
    SourceRequired { group: Ipv6Addr },
    /// A router queries with another MLD version than ours. This warning comes at most once in ten minutes.
    OtherVersion { router: Ipv6Addr },
}

impl Warning {
    pub fn is_refusal(&self) -> bool {
        !matches!(self, Self::OtherVersion { .. })
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyGroups { group } => {
                write!(out, "refused {group}: too many groups; raise max_groups")
            }
            Self::TooManySources { group, refused } => {
                write!(
                    out,
                    "refused {refused} sources of {group}: too many; raise max_sources or max_groups"
                )
            }
            Self::SourceRequired { group } => {
                write!(out, "refused {group}: it is in the SSM range; join it with a source")
            }
            Self::OtherVersion { router } => {
                write!(out, "{router} uses another MLD version; set the link's routers alike")
            }
        }
    }
}

pub struct Link {
    pub(super) settings: Settings,
    pub(super) interface: Interface,
    pub(super) election: Election,
    pub(super) groups: BTreeMap<Ipv6Addr, Group>,
    /// What counts towards `max_groups`: each named source, and each group that names none.
    pub(super) size: usize,
    /// What counts towards `max_groups` on other links, which share the limit.
    pub(super) size_elsewhere: usize,
    deadlines: Deadlines,
    /// The state in the last [`Event::Querier`].
    was_querier: bool,
    version_warnings: Cooldown,
    events: VecDeque<Event>,
}

impl Link {
    /// `settings` must have passed [`Settings::check`].
    pub fn new(settings: Settings, interface: Interface, now: Instant) -> Self {
        let joins = settings.static_joins.iter().filter(|(_, filter)| **filter != Filter::NONE);
        Self {
            events: joins.map(|(&group, filter)| Event::Filter(group, filter.clone())).collect(),
            election: Election::start(&settings, now),
            settings,
            interface,
            groups: BTreeMap::new(),
            size: 0,
            size_elsewhere: 0,
            deadlines: Deadlines::default(),
            was_querier: true,
            version_warnings: Cooldown::default(),
        }
    }

    /// Keeps the listeners, even beyond a lowered limit. A new address or version restarts
    /// the election. `settings` must have passed [`Settings::check`].
    pub fn reconfigure(&mut self, now: Instant, settings: Settings, interface: Interface) {
        if (settings.version, interface.address) != (self.settings.version, self.interface.address)
        {
            self.election = Election::start(&settings, now);
        }
        self.election.follow_settings(&settings, now);
        let joins = self.settings.static_joins.keys().chain(settings.static_joins.keys());
        let before: BTreeMap<_, _> = joins.map(|&group| (group, self.filter(group))).collect();
        (self.settings, self.interface) = (settings, interface);
        for (group, filter) in before {
            self.announce(group, &filter);
        }

        // The SSM range may have grown over groups in EXCLUDE mode.
        let excluding = self.groups.iter().filter(|(_, state)| state.exclude_until.is_some());
        let barred: Vec<_> =
            excluding.map(|it| *it.0).filter(|&group| self.settings.is_ssm(group)).collect();
        for group in barred {
            self.update(now, group, |state, _| {
                (state.exclude_until, state.v1_until) = (None, None)
            });
        }
    }

    pub fn receive(&mut self, now: Instant, mld: &Mld) {
        // 5.2.13: a router ignores reports from `::`.
        if mld.source.is_unspecified() {
            return;
        }
        self.poll(now);
        match &mld.message {
            Message::Query(_) if mld.source == self.interface.address => {}
            Message::Query(query) => self.receive_query(now, mld.source, query),
            Message::Report(records) => {
                for record in records {
                    self.receive_record(now, record.kind, record.group, &record.sources);
                }
            }
            &Message::ReportV1(group) => {
                self.receive_record(now, RecordKind::IsExclude, group, &[]);
                let until = now + self.election.timing(&self.settings).listening_interval();
                if let Some(state) = self.groups.get_mut(&group)
                    && !self.settings.is_ssm(group)
                {
                    state.v1_until = Some(until);
                }
            }
            &Message::Done(group) => {
                if self.version_of(now, group) == Version::V1 && !self.settings.is_ssm(group) {
                    self.receive_record(now, RecordKind::ToInclude, group, &[]);
                }
            }
        }
    }

    /// Has `poll` send a General Query that is to be answered within the last listener query
    /// interval, as for a listener that has roamed in. Calls in quick succession share a
    /// query, half a second after the last one. Does nothing unless we are the querier.
    pub fn query_now(&mut self) {
        self.election.query_soon(self.settings.last_listener_query_interval);
    }

    /// Does all that is due, and returns when to call again.
    pub fn poll(&mut self, now: Instant) -> Instant {
        let general = self.election.advance(&self.settings, now);
        if self.was_querier != self.is_querier() {
            self.was_querier = self.is_querier();
            self.events.push_back(Event::Querier(self.was_querier));
        }
        if let Some(delay) = general {
            self.send_query(None, delay, false, &[]);
        }
        while let Some(group) = self.deadlines.pop_due(now) {
            self.update(now, group, |_, _| {});
        }
        let election = self.election.deadline();
        self.deadlines.next().map_or(election, |group| group.min(election))
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn is_querier(&self) -> bool {
        self.election.is_won()
    }

    /// What the link wants of a group, static joins included.
    pub fn filter(&self, group: Ipv6Addr) -> Filter {
        let learned = self.groups.get(&group).map_or(Filter::NONE, Group::filter);
        match self.settings.static_joins.get(&group) {
            Some(configured) => learned.merge(configured),
            None => learned,
        }
    }

    /// Every group that is reported or configured.
    pub(super) fn known_groups(&self) -> BTreeSet<Ipv6Addr> {
        self.groups.keys().chain(self.settings.static_joins.keys()).copied().collect()
    }

    /// The group's compatibility mode (8.3.2).
    pub(super) fn version_of(&self, now: Instant, group: Ipv6Addr) -> Version {
        let v1_host = self.groups.get(&group).is_some_and(|state| state.has_v1_host(now));
        if v1_host { Version::V1 } else { self.settings.version }
    }

    fn room(&self) -> usize {
        self.settings.max_groups.saturating_sub(self.size + self.size_elsewhere)
    }

    fn receive_query(&mut self, now: Instant, sender: Ipv6Addr, query: &Query) {
        if query.version != self.settings.version && self.version_warnings.admit(now, WARN_AGAIN) {
            self.warn(Warning::OtherVersion { router: sender });
        }
        self.election.receive_query(&self.settings, now, self.interface.address, sender, query);
        let Some(group) = query.group.filter(|_| !query.suppress) else { return };
        self.update(now, group, |state, cx| {
            let limit = match query.version {
                // RFC 2710, 4.
                Version::V1 => now + query.max_response_delay * cx.timing.robustness.into(),
                Version::V2 => cx.llqt_deadline(),
            };
            state.lower_timers(&query.sources, limit);
        });
    }

    fn receive_record(
        &mut self,
        now: Instant,
        kind: RecordKind,
        group: Ipv6Addr,
        listed: &[Ipv6Addr],
    ) {
        if !is_reportable(group) {
            return;
        }
        let (kind, listed) = match (kind, self.version_of(now, group)) {
            (RecordKind::Block, Version::V1) => return,
            (RecordKind::ToExclude, Version::V1) => (kind, &[][..]),
            // In MLDv1 mode we cannot ask about sources, so we keep none. The host will
            // itself fall back to a plain join when it hears our next query.
            _ if self.settings.version == Version::V1 && !listed.is_empty() => {
                (RecordKind::IsExclude, &[][..])
            }
            _ => (kind, listed),
        };
        if kind.excludes() && self.settings.is_ssm(group) {
            return self.warn(Warning::SourceRequired { group });
        }
        if self.room() == 0 && !self.groups.contains_key(&group) {
            if kind.excludes() || (kind != RecordKind::Block && !listed.is_empty()) {
                self.warn(Warning::TooManyGroups { group });
            }
            return;
        }
        let listed = listed.iter().copied().collect();
        let mut refused = 0;
        self.update(now, group, |state, cx| refused = state.apply(cx, kind, &listed));
        if refused > 0 {
            self.warn(Warning::TooManySources { group, refused });
        }
    }

    /// Changes a group, and then updates its timers, sends its queries and reports its new filter.
    fn update(&mut self, now: Instant, group: Ipv6Addr, change: impl FnOnce(&mut Group, &Context)) {
        let size_of = |state: Option<&Group>| state.map_or(0, |state| state.sources.len().max(1));
        let size_before = size_of(self.groups.get(&group));
        let cx = Context {
            now,
            timing: self.election.timing(&self.settings),
            on_leave: match (self.is_querier(), self.settings.fast_leave) {
                (true, true) => OnLeave::Expire,
                (true, false) => OnLeave::Query,
                (false, _) => OnLeave::Wait,
            },
            max_sources: self.settings.max_sources.min(size_before + self.room()),
        };
        let before = self.filter(group);
        let state = self.groups.entry(group).or_default();
        change(state, &cx);
        let queries = state.advance(&cx);
        if state.is_empty() {
            self.groups.remove(&group);
        }
        self.size = self.size - size_before + size_of(self.groups.get(&group));
        self.deadlines.set(group, self.groups.get(&group).and_then(Group::deadline));
        if self.is_querier() {
            queries.iter().for_each(|query| self.send_specific_query(group, query));
        }
        self.announce(group, &before);
    }

    fn send_specific_query(&mut self, group: Ipv6Addr, query: &SpecificQuery) {
        let delay = self.settings.last_listener_query_interval;
        // MLDv1 has no S flag, so its queries stop at the first answer (RFC 2710, 4).
        if query.suppress && self.settings.version == Version::V1 {
            return;
        }
        if query.sources.is_empty() {
            self.send_query(Some(group), delay, query.suppress, &[]);
        }
        for sources in query.sources.chunks(Query::max_sources(self.interface.mtu)) {
            self.send_query(Some(group), delay, query.suppress, sources);
        }
    }

    fn send_query(
        &mut self,
        group: Option<Ipv6Addr>,
        max_response_delay: Duration,
        suppress: bool,
        sources: &[Ipv6Addr],
    ) {
        let message = Message::Query(Query {
            version: self.settings.version,
            group,
            max_response_delay,
            suppress,
            robustness: self.settings.robustness,
            interval: self.settings.query_interval,
            sources: sources.to_vec(),
        });
        self.events.push_back(Event::Send(Mld { source: self.interface.address, message }));
    }

    fn announce(&mut self, group: Ipv6Addr, before: &Filter) {
        let filter = self.filter(group);
        if filter != *before {
            self.events.push_back(Event::Filter(group, filter));
        }
    }

    fn warn(&mut self, warning: Warning) {
        self.events.push_back(Event::Warning(warning));
    }
}
