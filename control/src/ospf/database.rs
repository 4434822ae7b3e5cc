//! The link-state database, of all scopes, and its ageing (14).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use wire::ospf::{AreaId, Contents, Lsa, LsaHeader, LsaKey, LsaType, RouterId};

use super::Ospf;

/// LSRefreshTime.
pub(super) const REFRESH_AGE: u16 = 1800;
/// How often MaxAge LSAs are looked at, while there are any.
const SWEEP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// By Interface ID.
    Link(u32),
    Area(AreaId),
    System,
}

pub(super) type Id = (Scope, LsaKey);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    Originated,
    Flooded,
    Requested,
}

pub(super) struct Entry {
    /// With the age that it had when installed.
    pub lsa: Lsa,
    pub installed: Instant,
    pub arrival: Arrival,
}

impl Entry {
    pub fn header(&self, now: Instant) -> LsaHeader {
        let age = u64::from(self.lsa.header.age) + (now - self.installed).as_secs();
        LsaHeader { age: age.min(LsaHeader::MAX_AGE.into()) as u16, ..self.lsa.header }
    }

    /// As it is sent: older by InfTransDelay.
    pub fn copy(&self, now: Instant) -> Lsa {
        let header = self.header(now);
        let age = LsaHeader::MAX_AGE.min(header.age + 1);
        Lsa { header: LsaHeader { age, ..header }, body: self.lsa.body.clone() }
    }

    pub fn is_flushed(&self) -> bool {
        self.lsa.header.is_max_age()
    }

    /// When it is to be refreshed or flushed.
    fn expiry(&self) -> Option<Instant> {
        let own = self.arrival == Arrival::Originated;
        let limit = if own { REFRESH_AGE } else { LsaHeader::MAX_AGE };
        let left = || Duration::from_secs(limit.saturating_sub(self.lsa.header.age).into());
        (!self.is_flushed()).then(|| self.installed + left())
    }
}

#[derive(Default)]
pub(super) struct Database {
    pub entries: BTreeMap<Id, Entry>,
    flushed: BTreeSet<Id>,
    sweep_at: Option<Instant>,
    /// No entry expires before this.
    age_at: Option<Instant>,
}

impl Database {
    /// Returns whether it says anything new (13.2).
    pub fn install(&mut self, now: Instant, scope: Scope, lsa: Lsa, arrival: Arrival) -> bool {
        let (id, entry) = ((scope, lsa.header.key), Entry { lsa, installed: now, arrival });
        if entry.is_flushed() {
            self.flushed.insert(id);
            self.sweep_at.get_or_insert(now + SWEEP);
        } else {
            self.flushed.remove(&id);
        }
        self.age_at = self.age_at.into_iter().chain(entry.expiry()).min();
        let old = self.entries.get(&id).filter(|it| !it.is_flushed()).map(|it| &it.lsa.body);
        let news = old != (!entry.is_flushed()).then_some(&entry.lsa.body);
        self.entries.insert(id, entry);
        news
    }

    pub fn forget(&mut self, scope: Scope) {
        let ids: Vec<Id> = self.in_scope(scope).map(|it| (scope, it.lsa.header.key)).collect();
        for id in ids {
            self.entries.remove(&id);
            self.flushed.remove(&id);
        }
    }

    pub fn in_scope(&self, scope: Scope) -> impl Iterator<Item = &Entry> {
        self.starting_at(scope, LsaType(0))
    }

    fn starting_at(&self, scope: Scope, kind: LsaType) -> impl Iterator<Item = &Entry> {
        let first = (scope, LsaKey { kind, router: RouterId::NONE, id: 0 });
        self.entries.range(first..).take_while(move |(id, _)| id.0 == scope).map(|(_, it)| it)
    }

    /// What the LSAs of a type say, but for those that are flushed.
    pub fn read(&self, scope: Scope, kind: LsaType) -> impl Iterator<Item = (LsaKey, Contents)> {
        self.starting_at(scope, kind)
            .take_while(move |it| it.lsa.header.key.kind == kind)
            .filter(|it| !it.is_flushed())
            .filter_map(|it| Some((it.lsa.header.key, it.lsa.contents().ok()?)))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.sweep_at.into_iter().chain(self.age_at).min()
    }
}

impl Ospf {
    pub(super) fn age_database(&mut self, now: Instant) {
        if self.database.age_at.take_if(|at| *at <= now).is_some() {
            self.expire_lsas(now);
        }
        if self.database.sweep_at.take_if(|at| *at <= now).is_some() {
            self.remove_flushed(now);
        }
    }

    fn expire_lsas(&mut self, now: Instant) {
        let (mut expired, mut next) = (Vec::new(), None::<Instant>);
        for (id, entry) in &self.database.entries {
            match entry.expiry() {
                Some(at) if at <= now => expired.push((*id, entry.arrival)),
                expiry => next = next.into_iter().chain(expiry).min(),
            }
        }
        self.database.age_at = next.map(|at| at.max(now + Duration::from_secs(1)));
        for (id, arrival) in expired {
            match arrival {
                Arrival::Originated => self.origin.review(now, id),
                Arrival::Flooded | Arrival::Requested => self.flush(now, id),
            }
        }
    }

    /// Those that every neighbour has acknowledged, and none may yet ask for.
    fn remove_flushed(&mut self, now: Instant) {
        let Self { database, interfaces, origin, config, .. } = self;
        database.flushed.retain(|id @ (scope, key)| {
            let concerned = interfaces.iter().filter(|it| it.carries(*scope));
            let needed = concerned
                .flat_map(|it| it.neighbors.values())
                .any(|it| it.is_synchronizing() || it.unacknowledged.contains(key));
            if !needed {
                database.entries.remove(id);
                if key.router == config.router_id {
                    origin.review(now, *id);
                }
            }
            needed
        });
        database.sweep_at = (!database.flushed.is_empty()).then(|| now + SWEEP);
    }

    /// Gives an LSA the greatest age, so that every router drops it (14.1).
    pub(super) fn flush(&mut self, now: Instant, id: Id) {
        if let Some(entry) = self.database.entries.get(&id).filter(|it| !it.is_flushed()) {
            let (mut lsa, arrival) = (entry.lsa.clone(), entry.arrival);
            lsa.header.age = LsaHeader::MAX_AGE;
            self.install_and_flood(now, id.0, lsa, arrival, None);
        }
    }
}
