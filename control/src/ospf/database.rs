//! The link-state database, of all scopes, and its ageing (14).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use wire::ospf::{AreaId, Contents, External, Lsa, LsaHeader, LsaKey, LsaType, RouterId};

use super::Ospf;

/// LSRefreshTime.
pub(super) const REFRESH_AGE: u16 = 1800;
pub(super) const MIN_LS_ARRIVAL: Duration = Duration::from_secs(1);
/// LSA bodies may take this many bytes for each of `max_lsas`, and at least `MIN_BYTES` in all.
const BYTES_PER_LSA: usize = 256;
const MIN_BYTES: usize = 1 << 20;
/// How often MaxAge LSAs are looked at, while there are any.
const SWEEP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The link with this Interface ID.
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
    /// The LSA, with the age that it had when it was installed.
    pub lsa: Lsa,
    pub installed: Instant,
    pub arrival: Arrival,
    /// When the LSA may next be sent back, in milliseconds after `installed`, to save memory.
    next_send_back: u32,
}

impl Entry {
    pub fn header(&self, now: Instant) -> LsaHeader {
        let age = u64::from(self.lsa.header.age) + (now - self.installed).as_secs();
        LsaHeader { age: age.min(LsaHeader::MAX_AGE.into()) as u16, ..self.lsa.header }
    }

    /// A copy to send, which is older by InfTransDelay.
    pub fn copy(&self, now: Instant) -> Lsa {
        let header = self.header(now);
        let age = LsaHeader::MAX_AGE.min(header.age + 1);
        Lsa { header: LsaHeader { age, ..header }, body: self.lsa.body.clone() }
    }

    /// Whether to send the LSA to a neighbour that has an older instance (13, step 8). Returning
    /// `true` records the send.
    pub fn may_send_back(&mut self, now: Instant) -> bool {
        let millis = |at: Instant| (at - self.installed).as_millis().try_into().unwrap_or(u32::MAX);
        let may = millis(now) >= self.next_send_back;
        if may {
            self.next_send_back = millis(now + MIN_LS_ARRIVAL);
        }
        may
    }

    pub fn is_flushed(&self) -> bool {
        self.lsa.header.is_max_age()
    }

    /// The LSA's contents, if it is another router's external or NSSA LSA and is not flushed.
    fn external(&self) -> Option<External> {
        let is_external = matches!(self.lsa.header.key.kind, LsaType::EXTERNAL | LsaType::NSSA);
        let counts = is_external && !self.is_flushed() && self.arrival != Arrival::Originated;
        let Contents::External(lsa) = counts.then(|| self.lsa.contents())?.ok()? else {
            return None;
        };
        Some(lsa)
    }

    /// When the LSA is to be refreshed or flushed.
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
    /// The total length of the LSAs' bodies.
    bytes: usize,
    /// The entries that have an [`Entry::external`], by prefix.
    by_prefix: BTreeSet<(Ipv6Net, Id)>,
    /// The prefixes whose external or NSSA LSAs have changed.
    changed_prefixes: Vec<Ipv6Net>,
    flushed: BTreeSet<Id>,
    sweep_at: Option<Instant>,
    /// No entry expires before this.
    age_at: Option<Instant>,
}

impl Database {
    /// Installs an LSA. Returns whether its contents differ from the last instance's (13.2).
    pub fn install(&mut self, now: Instant, scope: Scope, lsa: Lsa, arrival: Arrival) -> bool {
        let id = (scope, lsa.header.key);
        let entry = Entry { lsa, installed: now, arrival, next_send_back: 0 };
        if entry.is_flushed() {
            self.sweep_at.get_or_insert(now + SWEEP);
        }
        self.age_at = self.age_at.into_iter().chain(entry.expiry()).min();
        let old = self.entries.get(&id).filter(|it| !it.is_flushed()).map(|it| &it.lsa.body);
        let is_changed = old != (!entry.is_flushed()).then_some(&entry.lsa.body);
        self.set(id, Some(entry));
        is_changed
    }

    fn set(&mut self, id: Id, new: Option<Entry>) {
        let prefix = new.as_ref().and_then(Entry::external).map(|it| it.prefix.net);
        match new.as_ref().is_some_and(Entry::is_flushed) {
            true => self.flushed.insert(id),
            false => self.flushed.remove(&id),
        };
        self.bytes += new.as_ref().map_or(0, |it| it.lsa.body.len());
        let old = match new {
            Some(new) => self.entries.insert(id, new),
            None => self.entries.remove(&id),
        };
        self.bytes -= old.as_ref().map_or(0, |it| it.lsa.body.len());
        if let Some(old) = old.and_then(|it| it.external()) {
            self.by_prefix.remove(&(old.prefix.net, id));
            self.changed_prefixes.push(old.prefix.net);
        }
        self.by_prefix.extend(prefix.map(|prefix| (prefix, id)));
        self.changed_prefixes.extend(prefix);
    }

    /// The external and NSSA LSAs for a prefix.
    pub fn externals_for(&self, prefix: Ipv6Net) -> impl Iterator<Item = (Id, External)> {
        let first = (Scope::Link(0), LsaKey { kind: LsaType(0), router: RouterId::NONE, id: 0 });
        let ids = self.by_prefix.range((prefix, first)..).take_while(move |it| it.0 == prefix);
        ids.filter_map(|(_, id)| Some((*id, self.entries.get(id)?.external()?)))
    }

    pub fn change_all_prefixes(&mut self) {
        self.changed_prefixes.extend(self.by_prefix.iter().map(|(prefix, _)| *prefix));
    }

    pub fn take_changed_prefixes(&mut self) -> Vec<Ipv6Net> {
        let mut prefixes = std::mem::take(&mut self.changed_prefixes);
        prefixes.dedup();
        prefixes
    }

    pub fn has_room(&self, max_lsas: usize) -> bool {
        self.entries.len() < max_lsas && self.has_bytes_left(max_lsas)
    }

    pub fn has_bytes_left(&self, max_lsas: usize) -> bool {
        self.bytes < MIN_BYTES.max(max_lsas.saturating_mul(BYTES_PER_LSA))
    }

    pub fn forget(&mut self, scope: Scope) {
        let ids: Vec<Id> = self.in_scope(scope).map(|it| (scope, it.lsa.header.key)).collect();
        ids.into_iter().for_each(|id| self.set(id, None));
    }

    pub fn in_scope(&self, scope: Scope) -> impl Iterator<Item = &Entry> {
        self.starting_at(scope, LsaType(0))
    }

    fn starting_at(&self, scope: Scope, kind: LsaType) -> impl Iterator<Item = &Entry> {
        let first = (scope, LsaKey { kind, router: RouterId::NONE, id: 0 });
        self.entries.range(first..).take_while(move |(id, _)| id.0 == scope).map(|(_, it)| it)
    }

    /// The contents of the LSAs of one type, except flushed ones.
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
    /// The database's instance of an LSA, in the scope that it has on an interface.
    pub(super) fn stored(&self, index: usize, key: LsaKey) -> Option<&Entry> {
        self.database.entries.get(&(self.interfaces[index].scope_of(key.kind)?, key))
    }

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

    /// Removes the flushed LSAs that every neighbour has acknowledged and none may still request.
    pub(super) fn remove_flushed(&mut self, now: Instant) {
        let Self { database, interfaces, origin, config, .. } = self;
        // A database exchange may be waiting for room, so a full database cannot wait for the
        // exchange.
        let can_wait = database.has_room(config.max_lsas);
        let is_needed = |(scope, key): &Id| {
            let concerned = interfaces.iter().filter(|it| it.carries(*scope));
            concerned
                .flat_map(|it| it.neighbors.values())
                .any(|it| (can_wait && it.is_synchronizing()) || it.unacknowledged.contains(key))
        };
        for id in Vec::from_iter(database.flushed.iter().copied().filter(|id| !is_needed(id))) {
            database.set(id, None);
            if id.1.router == config.router_id {
                origin.review(now, id);
            }
        }
        database.sweep_at = (!database.flushed.is_empty()).then(|| now + SWEEP);
    }

    /// Sets an LSA's age to MaxAge, so that every router drops it (14.1).
    pub(super) fn flush(&mut self, now: Instant, id: Id) {
        if let Some(entry) = self.database.entries.get(&id).filter(|it| !it.is_flushed()) {
            let mut lsa = entry.lsa.clone();
            lsa.header.age = LsaHeader::MAX_AGE;
            self.install_and_flood(now, id.0, lsa, entry.arrival, None);
        }
    }
}
