//! What a router knows of one group on one link (7.2 to 7.6).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::Instant;

use wire::mld::RecordKind;

use super::Filter;
use super::config::Timing;

/// How the "Send Q" actions in the tables of 7.4 are carried out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnLeave {
    Query,
    /// Fast leave: the timers expire at once.
    Expire,
    /// Another router is querier, and its query will lower our timers.
    Wait,
}

#[derive(Clone, Copy)]
pub(super) struct Context {
    pub now: Instant,
    pub timing: Timing,
    pub on_leave: OnLeave,
    pub max_sources: usize,
}

impl Context {
    /// When a timer that is lowered to LLQT now runs out.
    pub fn llqt_deadline(&self) -> Instant {
        self.now + self.timing.last_listener_time()
    }
}

/// A query about the group, or if there are `sources`, about those.
pub(super) struct SpecificQuery {
    pub suppress: bool,
    pub sources: Vec<Ipv6Addr>,
}

pub(super) struct Source {
    /// `None` on the Exclude List.
    pub expires: Option<Instant>,
    queries_left: u8,
}

/// The default is INCLUDE({}), the state of a group that nobody has reported.
#[derive(Default)]
pub(super) struct Group {
    /// The Filter Timer, which runs in EXCLUDE mode and only then.
    pub exclude_until: Option<Instant>,
    pub sources: BTreeMap<Ipv6Addr, Source>,
    /// The Older Version Host Present timer (8.3.2).
    pub v1_until: Option<Instant>,
    query_at: Option<Instant>,
    queries_left: u8,
    source_query_at: Option<Instant>,
}

impl Group {
    pub fn is_empty(&self) -> bool {
        self.exclude_until.is_none() && self.sources.is_empty()
    }

    pub fn has_v1_host(&self, now: Instant) -> bool {
        self.v1_until.is_some_and(|until| until > now)
    }

    /// The sources that are forwarded (7.3).
    pub fn filter(&self) -> Filter {
        match self.exclude_until {
            None => Filter::Include(self.sources.keys().copied().collect()),
            Some(_) => {
                let blocked = self.sources.iter().filter(|(_, source)| source.expires.is_none());
                Filter::Exclude(blocked.map(|(&address, _)| address).collect())
            }
        }
    }

    /// The tables of 7.4.1 and 7.4.2. Returns how many sources found no room.
    pub fn apply(&mut self, cx: &Context, kind: RecordKind, listed: &BTreeSet<Ipv6Addr>) -> usize {
        let fresh = Some(cx.now + cx.timing.listening_interval());
        let mut refused = 0;
        match kind {
            RecordKind::IsInclude | RecordKind::Allow | RecordKind::ToInclude => {
                refused = self.add(cx, listed, fresh);
                self.each_of(listed, |source| source.expires = fresh);
                if kind == RecordKind::ToInclude {
                    // In INCLUDE mode this may be the rest of a list that was split (5.2.15),
                    // so what it leaves out cannot be dropped without a query.
                    let on_leave = match (cx.on_leave, self.exclude_until) {
                        (OnLeave::Expire, None) => OnLeave::Query,
                        (on_leave, _) => on_leave,
                    };
                    self.query_sources(&Context { on_leave, ..*cx }, |it| !listed.contains(it));
                    self.query_group(cx);
                }
            }
            RecordKind::Block => {
                if self.exclude_until.is_some() {
                    refused = self.add(cx, listed, self.exclude_until);
                }
                self.query_sources(cx, |address| listed.contains(address));
            }
            RecordKind::IsExclude => {
                self.sources.retain(|address, _| listed.contains(address));
                refused = self.add(cx, listed, self.exclude_until.and(fresh));
                self.exclude_until = fresh;
            }
            RecordKind::ToExclude => {
                self.sources.retain(|address, _| listed.contains(address));
                refused = self.add(cx, listed, self.exclude_until);
                self.query_sources(cx, |_| true);
                self.exclude_until = fresh;
            }
        }
        refused
    }

    /// Another router has asked about the group, or about `sources` (7.6.1).
    pub fn lower_timers(&mut self, sources: &[Ipv6Addr], limit: Instant) {
        let lower = |timer: &mut Option<Instant>| *timer = timer.map(|time| time.min(limit));
        if sources.is_empty() {
            lower(&mut self.exclude_until);
        }
        self.each_of(sources, |source| lower(&mut source.expires));
    }

    /// Acts on the timers that have run out (7.2.3, 7.5), and returns the queries that are due.
    pub fn advance(&mut self, cx: &Context) -> Vec<SpecificQuery> {
        self.exclude_until.take_if(|time| *time <= cx.now);
        let excluding = self.exclude_until.is_some();
        self.sources.retain(|_, source| {
            if source.expires.take_if(|time| *time <= cx.now).is_some() {
                source.queries_left = 0;
            }
            excluding || source.expires.is_some()
        });

        let again = cx.now + cx.timing.last_listener_interval;
        let answered = |timer: Option<Instant>| timer > Some(cx.llqt_deadline());
        let mut queries = Vec::new();
        // 7.6.3.1.
        if self.query_at.take_if(|time| *time <= cx.now).is_some() && excluding {
            queries.push(SpecificQuery { suppress: answered(self.exclude_until), sources: vec![] });
            self.queries_left -= 1;
            self.query_at = (self.queries_left > 0).then_some(again);
        }
        // 7.6.3.2.
        if self.source_query_at.take_if(|time| *time <= cx.now).is_some() {
            let mut lists =
                [false, true].map(|suppress| SpecificQuery { suppress, sources: vec![] });
            for (&address, source) in self.sources.iter_mut().filter(|it| it.1.queries_left > 0) {
                lists[usize::from(answered(source.expires))].sources.push(address);
                source.queries_left -= 1;
                if source.queries_left > 0 {
                    self.source_query_at = Some(again);
                }
            }
            queries.extend(lists.into_iter().filter(|list| !list.sources.is_empty()));
        }
        queries
    }

    pub fn deadline(&self) -> Option<Instant> {
        let sources = self.sources.values().map(|source| source.expires);
        sources.chain([self.exclude_until, self.query_at, self.source_query_at]).flatten().min()
    }

    /// Adds those of `listed` that are new, and returns how many found no room.
    fn add(
        &mut self,
        cx: &Context,
        listed: &BTreeSet<Ipv6Addr>,
        expires: Option<Instant>,
    ) -> usize {
        let mut refused = 0;
        for &address in listed {
            if self.sources.len() < cx.max_sources {
                self.sources.entry(address).or_insert(Source { expires, queries_left: 0 });
            } else if !self.sources.contains_key(&address) {
                refused += 1;
            }
        }
        refused
    }

    fn each_of<'a>(
        &mut self,
        addresses: impl IntoIterator<Item = &'a Ipv6Addr>,
        change: impl Fn(&mut Source),
    ) {
        for address in addresses {
            if let Some(source) = self.sources.get_mut(address) {
                change(source);
            }
        }
    }

    /// "Send Q(MA)".
    fn query_group(&mut self, cx: &Context) {
        let Some(until) = self.exclude_until else { return };
        match cx.on_leave {
            OnLeave::Expire => self.exclude_until = Some(cx.now),
            // A repeated leave merges with a round of queries that nobody has answered (7.4.2).
            OnLeave::Query if until > cx.llqt_deadline() || self.query_at.is_none() => {
                self.exclude_until = Some(until.min(cx.llqt_deadline()));
                (self.query_at, self.queries_left) = (Some(cx.now), cx.timing.robustness);
            }
            OnLeave::Query | OnLeave::Wait => {}
        }
    }

    /// "Send Q(MA,X)", where X are the `chosen` sources that are not on the Exclude List.
    fn query_sources(&mut self, cx: &Context, chosen: impl Fn(&Ipv6Addr) -> bool) {
        for (_, source) in self.sources.iter_mut().filter(|(address, _)| chosen(address)) {
            match (cx.on_leave, source.expires) {
                (OnLeave::Expire, Some(_)) => source.expires = Some(cx.now),
                (OnLeave::Query, Some(expires)) if expires > cx.llqt_deadline() => {
                    source.expires = Some(cx.llqt_deadline());
                    source.queries_left = cx.timing.robustness;
                    self.source_query_at = Some(cx.now);
                }
                _ => {}
            }
        }
    }
}
