//! The Routing Set (7.1), and the rules that change it (11.2).
//!
//! The draft has one tuple for each destination. With that, every RREQ from the destination would
//! move its route to the quickest link, unverified, and so stop the data. An entry here has two
//! tuples: RREPs follow the latest, and data follows the verified one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use wire::loadng::Metric;

use super::{Counter, Hop, Loadng};
use crate::Outcome;
use crate::router::{Path, Route, Source, Target};

#[derive(Clone, Copy, Debug)]
pub(super) struct Tuple {
    pub hop: Hop,
    pub metric: Metric,
    pub hop_count: u8,
    pub sequence: u16,
    pub learned: Instant,
    pub expires: Instant,
}

impl Tuple {
    /// Identifies the message that the tuple was learned from.
    pub fn origin(&self) -> (Hop, u16) {
        (self.hop, self.sequence)
    }

    /// Whether this tuple replaces `old` (11.2, step 4). Every copy of a message is gone after
    /// `traversal`, so a lower sequence number after that time is from a restarted router, or from
    /// a host's new router.
    fn improves(&self, old: &Self, traversal: Duration) -> bool {
        if self.sequence != old.sequence {
            let is_newer = self.sequence.wrapping_sub(old.sequence).cast_signed() > 0;
            return is_newer || self.learned >= old.learned + traversal;
        }
        let (new_hops, old_hops) = (self.hop_count, old.hop_count);
        match (self.metric, old.metric) {
            (Metric::HopCount, Metric::HopCount) => new_hops < old_hops,
            (Metric::Additive(new), Metric::Additive(old)) => (new, new_hops) < (old, old_hops),
            (Metric::WeakLinks(new), Metric::WeakLinks(old)) => (new, new_hops) < (old, old_hops),
            (_, old) => old == Metric::HopCount,
        }
    }
}

/// A route that data may take.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verified {
    pub tuple: Tuple,
    /// The other end of the last route discovery that set this route up. It gets the RERR.
    pub endpoint: Option<Ipv6Addr>,
    /// The route has expired. The routers on a path expire it at slightly different times, so for a
    /// short time a packet in transit restores it.
    pub expired: bool,
}

pub(super) struct Entry {
    pub latest: Tuple,
    pub verified: Option<Verified>,
    /// A bit for each sequence number that was received, counting back from the latest.
    seen: u64,
}

#[derive(Default)]
pub(super) struct Routes {
    pub all: BTreeMap<Ipv6Addr, Entry>,
    /// The prefixes whose routes the RIB has yet to be told.
    pub changed: BTreeSet<Ipv6Net>,
    /// When to look for expired routes. It is no later than the next expiry.
    sweep_at: Option<Instant>,
    /// Before this time, a full set has no entry that can be evicted.
    evict_at: Option<Instant>,
}

impl Routes {
    pub fn latest(&self, now: Instant, destination: Ipv6Addr) -> Option<Tuple> {
        self.all.get(&destination).map(|it| it.latest).filter(|it| now < it.expires)
    }

    pub fn verified(&self, destination: Ipv6Addr) -> Option<Tuple> {
        self.all.get(&destination)?.verified.filter(|it| !it.expired).map(|it| it.tuple)
    }

    /// Records a sequence number a little below the latest. Returns whether it is new.
    pub fn is_overtaken(&mut self, originator: Ipv6Addr, sequence: u16) -> bool {
        self.all.get_mut(&originator).is_some_and(|Entry { latest, seen, .. }| {
            let bit = 1_u64.unbounded_shl(latest.sequence.wrapping_sub(sequence).into());
            bit & !std::mem::replace(seen, *seen | bit) != 0
        })
    }

    pub fn for_rib(&self, prefix: Ipv6Net) -> Option<Route> {
        let Tuple { hop: (port, via), hop_count, .. } =
            self.verified(prefix.addr()).filter(|_| prefix.prefix_len() == 128)?;
        let target = Target::Watched(prefix.addr(), Path::Gateway(port, via));
        Some(Route { metric: hop_count.into(), ..Route::new(Source::Loadng, target) })
    }

    pub fn forget(&mut self, destination: Ipv6Addr) {
        if self.all.remove(&destination).is_some_and(|it| it.verified.is_some()) {
            self.changed.insert(destination.into());
        }
    }

    /// Stops data from taking the verified route if it matches, and then returns that route.
    pub fn unverify(
        &mut self,
        destination: Ipv6Addr,
        matches: impl Fn(&Tuple) -> bool,
    ) -> Option<Verified> {
        let old = self.all.get_mut(&destination)?.verified.take_if(|it| matches(&it.tuple))?;
        self.changed.insert(destination.into());
        Some(old)
    }

    /// Like `unverify`, but matches by next hop and also expires the latest tuple. The sequence
    /// number is remembered a little longer.
    pub fn invalidate(
        &mut self,
        now: Instant,
        destination: Ipv6Addr,
        matches: impl Fn(Hop) -> bool,
    ) -> Option<Verified> {
        let latest = &mut self.all.get_mut(&destination)?.latest;
        if matches(latest.hop) {
            latest.expires = latest.expires.min(now);
            self.sweep_by(now);
        }
        self.unverify(destination, |it| matches(it.hop))
    }

    fn sweep_by(&mut self, time: Instant) {
        self.sweep_at = Some(self.sweep_at.map_or(time, |it| it.min(time)));
    }

    /// Expires routes, and deletes them after `grace`. Returns when to call again.
    pub fn expire(&mut self, now: Instant, grace: Duration) -> Option<Instant> {
        if self.sweep_at.is_some_and(|at| now >= at) {
            let mut ends = Vec::new();
            self.all.retain(|destination, Entry { latest, verified, .. }| {
                if let Some(it) =
                    verified.as_mut().filter(|it| !it.expired && now >= it.tuple.expires)
                {
                    it.expired = true;
                    self.changed.insert((*destination).into());
                }
                verified.take_if(|it| now >= it.tuple.expires + grace);
                let of_verified =
                    verified.iter().flat_map(|it| [it.tuple.expires, it.tuple.expires + grace]);
                let next =
                    of_verified.chain([latest.expires + grace]).filter(|end| now < *end).min();
                ends.extend(next);
                next.is_some()
            });
            self.sweep_at = ends.into_iter().min();
        }
        self.sweep_at
    }

    /// Deletes the oldest entry that has no verified route, if no copy of its RREQ can still
    /// arrive.
    fn evict(&mut self, now: Instant, traversal: Duration) -> bool {
        if self.evict_at.is_some_and(|at| now < at) {
            return false;
        }
        let idle = self.all.iter().filter(|(_, it)| it.verified.is_none());
        let oldest = idle.map(|(destination, it)| (it.latest.learned, *destination)).min();
        self.evict_at = Some(oldest.map_or(now, |(learned, _)| learned) + traversal * 2);
        let over = oldest.filter(|(learned, _)| now >= *learned + traversal * 2);
        over.is_some_and(|(_, destination)| self.all.remove(&destination).is_some())
    }
}

impl Loadng {
    /// Updates the latest route to a message's originator.
    pub(super) fn learn(&mut self, originator: Ipv6Addr, tuple: Tuple) -> Result<(), Counter> {
        let routes = &mut self.routes;
        let traversal = self.config.net_traversal_time;
        if let Some(entry) = routes.all.get_mut(&originator) {
            if !tuple.improves(&entry.latest, traversal) {
                let is_copy = tuple.sequence == entry.latest.sequence;
                return Err(if is_copy { Counter::Duplicate } else { Counter::Stale });
            }
            let ahead = tuple.sequence.wrapping_sub(entry.latest.sequence);
            (entry.latest, entry.seen) = (tuple, entry.seen.unbounded_shl(ahead.into()) | 1);
        } else if routes.all.len() < self.config.max_routes
            || routes.evict(tuple.learned, traversal)
        {
            routes.all.insert(originator, Entry { latest: tuple, verified: None, seen: 1 });
        } else {
            return Err(Counter::OverLimit);
        }
        routes.sweep_by(tuple.expires);
        Ok(())
    }

    /// Lets data take the tuple's route, whose link is now known to be bidirectional.
    pub(super) fn verify(
        &mut self,
        destination: Ipv6Addr,
        tuple: Tuple,
        endpoint: Option<Ipv6Addr>,
    ) {
        let path = |it: Tuple| (it.hop, it.hop_count);
        let is_new = self.routes.verified(destination).map(path) != Some(path(tuple));
        let Some(entry) = self.routes.all.get_mut(&destination) else { return };
        let endpoint = endpoint.or(entry.verified.and_then(|it| it.endpoint));
        entry.verified = Some(Verified { tuple, endpoint, expired: false });
        self.routes.changed.extend(is_new.then(|| Ipv6Net::from(destination)));
        self.routes.sweep_by(tuple.expires);
        self.end_discovery(destination, Outcome::Found);
    }

    /// Extends the lifetime of a route that data uses (9).
    pub(super) fn refresh(&mut self, now: Instant, destination: Ipv6Addr) {
        let expires = now + self.config.hold_time;
        let Some(Entry { latest, verified: Some(verified), .. }) =
            self.routes.all.get_mut(&destination)
        else {
            return;
        };
        verified.tuple.expires = expires;
        if latest.hop == verified.tuple.hop {
            latest.expires = expires;
        }
        let hop = verified.tuple.hop;
        if std::mem::take(&mut verified.expired) {
            self.routes.changed.insert(destination.into());
        }
        self.routes.sweep_by(expires);
        self.use_neighbor(now, hop, destination);
    }
}
