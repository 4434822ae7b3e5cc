//! LSA origination (12.4): making the database hold exactly the LSAs that this router should
//! originate.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use tracing::warn;
use wire::ospf::{Lsa, LsaHeader, LsaType};

use super::database::{Arrival, Id, REFRESH_AGE};
use super::{Ospf, Scope};

/// The bodies of some of this router's LSAs.
pub(super) type Wanted = BTreeMap<Id, Box<[u8]>>;

#[derive(Default)]
pub(super) struct Origin {
    wanted: Wanted,
    /// The LSAs for which the database may differ from `wanted`, each with the time to check it.
    reviews: BTreeSet<(Instant, Id)>,
    /// For each LSA of which a foreign instance was recently superseded, when that may next be
    /// done.
    superseded: BTreeMap<Id, Instant>,
    pub link_state_ids: super::summarize::LinkStateIds,
}

impl Origin {
    /// Replaces all the wanted LSAs of some types.
    pub fn want(&mut self, now: Instant, types: fn(LsaType) -> bool, wanted: Wanted) {
        self.superseded.retain(|_, allowed| now < *allowed);
        let unwanted = |id: &Id, _: &mut _| types(id.1.kind) && !wanted.contains_key(id);
        self.reviews.extend(self.wanted.extract_if(.., unwanted).map(|(id, _)| (now, id)));
        for (id, body) in wanted {
            if self.wanted.get(&id) != Some(&body) {
                self.wanted.insert(id, body);
                self.review(now, id);
            }
        }
    }

    pub fn review(&mut self, at: Instant, id: Id) {
        self.reviews.insert((at, id));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reviews.first().map(|(at, _)| *at)
    }

    /// Flushes all of this router's LSAs, without waiting for MinLSInterval.
    pub fn withdraw_all(&mut self, now: Instant) {
        self.reviews = self.reviews.iter().map(|&(_, id)| (now, id)).collect();
        self.want(now, |_| true, Wanted::new());
    }
}

impl Ospf {
    /// Drops a scope's LSAs. This router's own start from the first sequence number if they are
    /// wanted again.
    pub(super) fn forget(&mut self, scope: Scope) {
        self.database.forget(scope);
        self.origin.wanted.retain(|id, _| id.0 != scope);
    }

    pub(super) fn originate(&mut self, now: Instant) {
        while self.origin.deadline().is_some_and(|at| at <= now)
            && let Some((_, id)) = self.origin.reviews.pop_first()
        {
            self.reconcile(now, id);
        }
    }

    fn reconcile(&mut self, now: Instant, id @ (scope, key): Id) {
        let Some(body) = self.origin.wanted.get(&id) else { return self.flush(now, id) };
        let stored = self.database.entries.get(&id);
        if let Some(stored) = stored.filter(|it| it.arrival == Arrival::Originated) {
            let allowed = stored.installed + self.config.lsa_interval;
            if stored.lsa.body == *body && stored.header(now).age < REFRESH_AGE {
                return;
            } else if now < allowed {
                return self.origin.review(allowed, id);
            }
        } else if stored.is_some() {
            // An instance from an earlier run is superseded at once (13.4). Further ones wait for
            // MinLSInterval.
            let allowed = self.origin.superseded.entry(id).or_insert(now);
            if now < *allowed {
                if self.origin.reviews.insert((*allowed, id)) && key.kind == LsaType::ROUTER {
                    warn!("OSPF: another router may have the ID {}: check router_id", key.router);
                }
                return;
            }
            *allowed = now + self.config.lsa_interval;
        }
        let next = |header: LsaHeader| header.sequence.checked_add(1);
        match stored.map_or(Some(LsaHeader::FIRST_SEQUENCE), |it| next(it.lsa.header)) {
            Some(sequence) => {
                let lsa = Lsa::new(key, sequence, body.clone());
                self.install_and_flood(now, scope, lsa, Arrival::Originated, None);
            }
            // The sequence numbers start again once this instance has left the database (12.1.6).
            None => self.flush(now, id),
        }
    }
}
