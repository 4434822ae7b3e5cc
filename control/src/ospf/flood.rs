//! Reliable flooding (13).

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use wire::ospf::{Lsa, LsaHeader, LsaKey, LsaType, RouterId};

use super::database::{Arrival, Database, MIN_LS_ARRIVAL};
use super::interface::Interface;
use super::{InterfaceState, NeighborState, Ospf, Scope};

/// The longest LSA that fits in an IPv6 packet together with the longest trailer.
const MAX_LSA_LEN: u16 = 65_435;
const ACK_DELAY: Duration = Duration::from_millis(100);
/// The bytes of LSAs in one burst, and the pause after a burst. More would overrun a peer's socket.
const BURST: (usize, Duration) = (24_000, Duration::from_millis(5));
/// The retransmission interval of a router that is stopping.
const STOP_RETRANSMIT: Duration = Duration::from_millis(300);

/// The interface index and neighbour that an LSA came from.
type Sender = (usize, RouterId);

/// The response to a received LSA.
enum Reply {
    Nothing,
    DelayedAck,
    DirectAck,
    Newer,
    Malformed,
    BadRequest,
    /// The LSA is dropped, with no acknowledgement, for this reason.
    Fault(&'static str),
}

impl Interface {
    /// The address of a neighbour that takes part in flooding.
    pub fn flooding_neighbor(&self, router: RouterId) -> Option<Ipv6Addr> {
        let neighbor = self.neighbors.get(&router)?;
        (neighbor.state >= NeighborState::Exchange).then_some(neighbor.address)
    }

    /// Stops asking a neighbour for an LSA that is not going to be kept.
    fn cancel_request(&mut self, router: RouterId, header: &LsaHeader) {
        if let Some(neighbor) = self.neighbors.get_mut(&router) {
            neighbor.exchange.to_request.remove(&header.key);
        }
    }
}

impl Ospf {
    pub(super) fn receive_update(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        lsas: Vec<Lsa>,
    ) -> Result<(), String> {
        let Some(address) = self.interfaces[index].flooding_neighbor(router) else { return Ok(()) };
        let (mut acks, mut newer) = (Vec::new(), BTreeSet::new());
        for mut lsa in lsas {
            lsa.header.age = lsa.header.age.min(LsaHeader::MAX_AGE);
            let header = lsa.header;
            let reply = self.receive_lsa(now, (index, router), lsa);
            let interface = &mut self.interfaces[index];
            match reply {
                Reply::Nothing => {}
                Reply::DelayedAck => {
                    interface.to_acknowledge.push(header);
                    interface.acknowledge_at.get_or_insert(now + ACK_DELAY);
                }
                Reply::DirectAck => acks.push(header),
                Reply::Malformed => {
                    interface.cancel_request(router, &header);
                    acks.push(header);
                    let reason = format!("it sent a malformed LSA of {}'s", header.key.router);
                    interface.report_fault(now, router, address, reason);
                }
                Reply::Newer => _ = newer.insert(header.key),
                Reply::BadRequest => {
                    let reason = "it sent an older LSA than it had described";
                    return self.restart_exchange(now, index, router, reason);
                }
                Reply::Fault(reason) => interface.report_fault(now, router, address, reason.into()),
            }
        }
        self.send_acks(index, address, &acks);
        self.send_copies(now, index, address, newer);
        Ok(())
    }

    /// The steps of 13, with the acknowledgements of 13.5.
    fn receive_lsa(&mut self, now: Instant, sender: Sender, lsa: Lsa) -> Reply {
        let (index, router) = sender;
        let header = lsa.header;
        // Steps 1 to 3: the checksum, the format and the flooding scope.
        if !lsa.has_right_checksum() {
            self.interfaces[index].counters.malformed += 1;
            return Reply::Fault("it sent an LSA with a wrong checksum");
        }
        // Another copy would be no better, so the adjacency must not wait for one.
        if !lsa.is_well_formed() || header.len > MAX_LSA_LEN {
            self.interfaces[index].counters.malformed += 1;
            return Reply::Malformed;
        }
        let Some(scope) = self.interfaces[index].scope_of(header.key.kind) else {
            return Reply::Nothing;
        };
        let has_room = self.database.has_room(self.config.max_lsas);
        let has_bytes = self.database.has_bytes_left(self.config.max_lsas);
        let stored = self.database.entries.get_mut(&(scope, header.key));
        // Step 4: a MaxAge LSA that is not in the database.
        if stored.is_none() && header.is_max_age() {
            let concerned = self.interfaces.iter().filter(|it| it.carries(scope));
            let mut neighbors = concerned.flat_map(|it| it.neighbors.values());
            if !has_room || !neighbors.any(|it| it.is_synchronizing()) {
                self.interfaces[index].cancel_request(router, &header);
                return Reply::DirectAck;
            }
        }
        let interface = &mut self.interfaces[index];
        // The LSA is not acknowledged, so the neighbour retransmits it. By then there may be room.
        if stored.as_ref().map_or(!has_room, |it| header.len > it.lsa.header.len && !has_bytes) {
            interface.counters.over_limit += 1;
            return Reply::Fault("the database has no room for its LSAs: raise ospf.max_lsas");
        }
        let (is_backup, from_designated) =
            (interface.state == InterfaceState::Backup, router == interface.designated);
        let Some(neighbor) = interface.neighbors.get_mut(&router) else {
            return Reply::Nothing;
        };
        let requested = neighbor.exchange.to_request.contains_key(&header.key);
        let delayed_ack = |wanted: bool| if wanted { Reply::DelayedAck } else { Reply::Nothing };
        match stored.map(|stored| (header.recency(&stored.header(now)), stored)) {
            // Step 5: the LSA is newer. It is ignored within MinLSArrival of the last instance.
            Some((Ordering::Greater, stored))
                if stored.arrival == Arrival::Flooded
                    && now < stored.installed + MIN_LS_ARRIVAL
                    && !requested =>
            {
                Reply::Nothing
            }
            None | Some((Ordering::Greater, _)) => {
                let arrival = if requested { Arrival::Requested } else { Arrival::Flooded };
                let flooded_back = self.install_and_flood(now, scope, lsa, arrival, Some(sender));
                // 13.4: the LSA is self-originated.
                if header.key.router == self.config.router_id {
                    self.origin.review(now, (scope, header.key));
                }
                delayed_ack(!flooded_back && (!is_backup || from_designated))
            }
            // Step 6: the neighbour had described a newer instance.
            Some(_) if requested => Reply::BadRequest,
            // Step 7: a duplicate, which may be an implied acknowledgement.
            Some((Ordering::Equal, _)) => match neighbor.unacknowledged.remove(&header.key) {
                true => delayed_ack(is_backup && from_designated),
                false => Reply::DirectAck,
            },
            // Step 8: the database's instance is newer.
            Some((_, stored)) if stored.is_flushed() && stored.lsa.header.sequence == i32::MAX => {
                Reply::Nothing
            }
            Some((_, stored)) => match stored.may_send_back(now) {
                true => Reply::Newer,
                false => Reply::Nothing,
            },
        }
    }

    /// Installs (13.2) and floods (13.3) an LSA. Returns whether it is flooded back on the
    /// receiving interface.
    pub(super) fn install_and_flood(
        &mut self,
        now: Instant,
        scope: Scope,
        lsa: Lsa,
        arrival: Arrival,
        sender: Option<Sender>,
    ) -> bool {
        let header @ LsaHeader { key, .. } = lsa.header;
        if self.database.install(now, scope, lsa, arrival) {
            self.note_change(now, key);
        }
        let mut flooded_back = false;
        let interfaces = self.interfaces.iter_mut().enumerate();
        for (index, interface) in interfaces.filter(|(_, it)| it.carries(scope)) {
            let due =
                now + if self.stopping { STOP_RETRANSMIT } else { interface.retransmit_interval() };
            let mut needed = false;
            for (&router, neighbor) in &mut interface.neighbors {
                neighbor.unacknowledged.remove(&key);
                let to_request = &mut neighbor.exchange.to_request;
                let vs_requested = to_request.get(&key).map(|its| header.recency(its));
                if vs_requested.is_some_and(Ordering::is_ge) {
                    to_request.remove(&key);
                }
                if neighbor.state >= NeighborState::Exchange
                    && vs_requested.is_none_or(Ordering::is_gt)
                    && sender != Some((index, router))
                {
                    neighbor.unacknowledged.insert(key, due);
                    needed = true;
                }
            }
            // Steps 3 and 4: on the link that the LSA came from, the designated router floods it.
            let from = sender.filter(|(on, _)| *on == index).map(|(_, router)| router);
            let dr_floods = from.is_some_and(|router| {
                [interface.designated, interface.backup].contains(&router)
                    || interface.state == InterfaceState::Backup
            });
            if needed && !dr_floods {
                interface.to_flood.insert(key);
                flooded_back |= from.is_some();
            }
        }
        flooded_back
    }

    fn note_change(&mut self, now: Instant, key: LsaKey) {
        let is_own = key.router == self.config.router_id;
        let affects_routes = match key.kind {
            LsaType::ROUTER | LsaType::NETWORK | LsaType::INTRA_AREA_PREFIX => true,
            LsaType::INTER_AREA_PREFIX | LsaType::INTER_AREA_ROUTER => !is_own,
            _ => false,
        };
        if affects_routes {
            self.calculation.request(now);
        }
        // A designated router advertises the prefixes in its neighbours' Link-LSAs.
        self.changed |= key.kind == LsaType::LINK && !is_own;
    }

    /// Processes a Link State Acknowledgment (13.7).
    pub(super) fn receive_ack(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        headers: &[LsaHeader],
    ) {
        for header in headers {
            if let Some(stored) = self.stored(index, header.key)
                && header.recency(&stored.header(now)).is_eq()
                && let Some(neighbor) = self.interfaces[index].neighbors.get_mut(&router)
            {
                neighbor.unacknowledged.remove(&header.key);
            }
        }
    }

    pub(super) fn poll_flooding(&mut self, now: Instant, index: usize) {
        let interface = &mut self.interfaces[index];
        let group = interface.flooding_address();
        if !interface.to_flood.is_empty() && interface.flood_at <= now {
            interface.flood_at = now + BURST.1;
            let lsas = burst(now, &self.database, interface, |it| it.to_flood.pop_first());
            self.send_updates(index, group, lsas);
        }
        let interface = &mut self.interfaces[index];
        if interface.acknowledge_at.is_some_and(|at| at <= now)
            || interface.to_acknowledge.len() * LsaHeader::LEN > BURST.0
        {
            interface.acknowledge_at = None;
            let headers = std::mem::take(&mut interface.to_acknowledge);
            self.send_acks(index, group, &headers);
        }
        self.retransmit(now, index);
    }

    /// Retransmits the unacknowledged LSAs that are due (13.6).
    fn retransmit(&mut self, now: Instant, index: usize) {
        let interface = &mut self.interfaces[index];
        let next =
            now + if self.stopping { STOP_RETRANSMIT } else { interface.retransmit_interval() };
        let mut waiting = Vec::new();
        for (&router, neighbor) in &mut interface.neighbors {
            if neighbor.unacknowledged.deadline().is_some_and(|at| at <= now) {
                neighbor.unacknowledged.paused_until = Some(now + BURST.1);
                waiting.push((router, neighbor.address));
            }
        }
        for (router, address) in waiting {
            let lsas = burst(now, &self.database, &mut self.interfaces[index], |it| {
                it.neighbors.get_mut(&router)?.unacknowledged.next_due(now, next)
            });
            self.send_updates(index, address, lsas);
        }
    }
}

/// Copies of the LSAs that `next` names, up to the size of one burst.
fn burst(
    now: Instant,
    database: &Database,
    interface: &mut Interface,
    mut next: impl FnMut(&mut Interface) -> Option<LsaKey>,
) -> Vec<Lsa> {
    let (mut lsas, mut len) = (Vec::new(), 0);
    while len < BURST.0
        && let Some(key) = next(interface)
    {
        let scope = interface.scope_of(key.kind);
        if let Some(entry) = scope.and_then(|scope| database.entries.get(&(scope, key))) {
            len += usize::from(entry.lsa.header.len);
            lsas.push(entry.copy(now));
        }
    }
    lsas
}
