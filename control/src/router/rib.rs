//! Every source's routes, and the choice among them.

use std::time::Instant;

use fib::{GroupId, RouteChange, TableFull};
use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;
use smallvec::SmallVec;
use tracing::warn;

use super::{Path, Refusal, Route, Router, Source, Target};

/// A stored route. A prefix has one for each source and preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Candidate {
    pub preference: u8,
    pub source: Source,
    pub metric: u32,
    pub tag: u32,
    pub group: GroupId,
    pub private: bool,
}

#[derive(Default)]
pub(super) struct Rib {
    /// Each prefix's routes, best first. No list is empty.
    pub prefixes: PrefixMap<Ipv6Net, SmallVec<[Candidate; 1]>>,
    /// How many prefixes count towards `max_routes`.
    pub limited: usize,
    /// The prefixes for which the trie may be out of date.
    pub dirty: Vec<Ipv6Net>,
    /// The dirty prefixes that have or had a route that is not private.
    dirty_public: Vec<Ipv6Net>,
    /// The last commit found no memory.
    out_of_memory: bool,
}

impl Rib {
    pub fn candidates(&self, prefix: Ipv6Net) -> &[Candidate] {
        self.prefixes.get(&prefix).map_or(&[], SmallVec::as_slice)
    }

    /// The prefixes that have a matching route.
    pub fn prefixes_with(
        &self,
        matches: impl Fn(Ipv6Net, Candidate) -> bool,
    ) -> impl Iterator<Item = Ipv6Net> {
        let all = self.prefixes.iter();
        all.filter(move |(prefix, routes)| routes.iter().any(|it| matches(*prefix, *it)))
            .map(|it| it.0)
    }

    /// The prefixes that contain this one, the longest first.
    pub fn covering(&self, prefix: Ipv6Net) -> impl Iterator<Item = (Ipv6Net, &[Candidate])> {
        let found: SmallVec<[_; 8]> = self.prefixes.cover(&prefix).collect();
        found.into_iter().rev().map(|(prefix, candidates)| (prefix, candidates.as_slice()))
    }
}

impl Router {
    /// Gives the route to all these prefixes, or to none. The route replaces any with the same
    /// source and preference. Returns how many routes were replaced.
    pub fn set_routes(
        &mut self,
        now: Instant,
        prefixes: &[Ipv6Net],
        route: &Route,
    ) -> Result<usize, Refusal> {
        let Route { source, preference, metric, tag, private, .. } = *route;
        let group = self.group_for(now, &route.target)?;
        let candidate = Candidate { preference, source, metric, tag, group, private };
        let rank = (preference, source);
        let replaced: Vec<Option<Candidate>> =
            prefixes.iter().map(|it| self.replace(it.trunc(), rank, Some(candidate))).collect();

        let (wanted, limit) = (self.rib.limited, self.config.max_routes);
        let result = if wanted > limit {
            Err(Refusal::TooManyRoutes { wanted, limit })
        } else {
            self.try_commit(now, source.is_limited()).map_err(|TableFull| Refusal::OutOfMemory)
        };
        if result.is_err() {
            for (prefix, old) in prefixes.iter().zip(&replaced).rev() {
                self.replace(prefix.trunc(), rank, *old);
            }
        }
        self.commit(now);
        result.map(|()| replaced.iter().flatten().count())
    }

    /// Adds a route's paths to those that its source already has for the prefix.
    pub fn add_paths(
        &mut self,
        now: Instant,
        prefix: Ipv6Net,
        route: &Route,
    ) -> Result<(), Refusal> {
        let mut candidates = self.rib.candidates(prefix.trunc()).iter();
        let old =
            candidates.find(|it| (it.preference, it.source) == (route.preference, route.source));
        let target = match (old.map(|old| &self.groups.get(old.group).target), &route.target) {
            (Some(Target::Paths(old)), Target::Paths(new)) => {
                Target::Paths([&old[..], new].concat())
            }
            (Some(old), new) if old != new => return Err(Refusal::Conflict),
            (_, new) => new.clone(),
        };
        self.set_routes(now, &[prefix], &Route { target, ..*route }).map(drop)
    }

    /// Removes a source's routes to these prefixes. Returns how many were removed.
    pub fn remove_routes(&mut self, now: Instant, prefixes: &[Ipv6Net], source: Source) -> usize {
        let mut removed = 0;
        for prefix in prefixes.iter().map(Ipv6Net::trunc) {
            while let Some(old) = self.rib.candidates(prefix).iter().find(|it| it.source == source)
            {
                self.replace(prefix, (old.preference, source), None);
                removed += 1;
            }
        }
        self.commit(now);
        removed
    }

    /// Removes all of a source's routes.
    pub fn remove_source(&mut self, now: Instant, source: Source) {
        let prefixes = Vec::from_iter(self.rib.prefixes_with(|_, route| route.source == source));
        self.remove_routes(now, &prefixes, source);
    }

    /// Sets or removes the route with this preference and source. Returns the old route.
    fn replace(
        &mut self,
        prefix: Ipv6Net,
        rank: (u8, Source),
        new: Option<Candidate>,
    ) -> Option<Candidate> {
        let candidates = self.rib.prefixes.entry(prefix).or_default();
        let is_limited = |candidates: &[Candidate]| {
            usize::from(candidates.iter().any(|it| it.source.is_limited()))
        };
        self.rib.limited -= is_limited(candidates);
        let found = candidates.binary_search_by_key(&rank, |it| (it.preference, it.source));
        let (Ok(at) | Err(at)) = found;
        let old = found.is_ok().then(|| candidates.remove(at));
        candidates.insert_many(at, new);
        self.rib.limited += is_limited(candidates);
        let public = candidates.iter().chain(&old).any(|it| !it.private);
        if candidates.is_empty() {
            self.rib.prefixes.remove(&prefix);
        }
        if old != new {
            self.groups.move_user(old.map(|it| it.group), new.map(|it| it.group));
            self.rib.dirty.push(prefix);
            self.rib.dirty_public.extend(public.then_some(prefix));
        }
        old
    }

    /// The best usable route among a prefix's candidates.
    pub(super) fn best(&self, candidates: &[Candidate]) -> Option<Candidate> {
        candidates.iter().copied().find(|it| self.groups.get(it.group).resolved.is_some())
    }

    /// The resolved next hops of a route in use.
    pub(super) fn resolved_paths(&self, route: Candidate) -> &[Path] {
        self.groups.get(route.group).resolved.as_ref().map_or(&[], Target::paths)
    }

    /// The longest route in use that covers all of `prefix`.
    pub(super) fn best_covering(&self, prefix: Ipv6Net) -> Option<(Ipv6Net, Candidate)> {
        let own = self.best(self.rib.candidates(prefix)).map(|best| (prefix, best));
        own.or_else(|| {
            self.rib
                .covering(prefix)
                .find_map(|(found, candidates)| Some((found, self.best(candidates)?)))
        })
    }

    /// Commits changes that cannot be refused. If memory runs out, the next call tries again.
    pub(super) fn commit(&mut self, now: Instant) {
        let out_of_memory = self.try_commit(now, false).is_err();
        if out_of_memory && !self.rib.out_of_memory {
            warn!("{}; until then some routes are out of date", Refusal::OutOfMemory);
        }
        self.rib.out_of_memory = out_of_memory;
    }

    /// Brings the FIB up to date.
    fn try_commit(&mut self, now: Instant, refusable: bool) -> Result<(), TableFull> {
        self.resolve_groups(now);
        self.drop_hosts_off_link();
        self.rib.dirty.sort_unstable();
        self.rib.dirty.dedup();

        let route = |prefix: Ipv6Net| match self.hosts.group_of(prefix) {
            Some(group) => fib::Route::new(128, group),
            None => self.best_covering(prefix).map_or(fib::Route::NONE, |(found, best)| {
                fib::Route::new(found.prefix_len(), best.group)
            }),
        };
        let change = |&prefix| RouteChange { prefix, route: route(prefix) };
        let changes: Vec<RouteChange> = self.rib.dirty.iter().map(change).collect();
        self.writer.trie().change(&changes, refusable)?;
        self.rib.dirty = Vec::new();
        let public = std::mem::take(&mut self.rib.dirty_public);
        self.note_for_export(&public);
        self.free_unused_groups();
        Ok(())
    }
}
