//! The database exchange (10.6 to 10.9).

use std::time::Instant;

use tracing::{debug, info};
use wire::ospf::{Body, Description, LsaHeader, LsaKey, RouterId};

use super::neighbors::{Exchange, Neighbor};
use super::{NeighborState, Ospf, Scope};

const INITIAL_FLAGS: u8 = Description::INIT | Description::MORE | Description::MASTER;
/// Each neighbour's request list may reach this length, however long the other lists are.
const GUARANTEED_REQUESTS: usize = 1024;
/// A slave restarts the exchange only after its master has had time for this many retransmissions.
const MASTER_RETRANSMITS: u32 = 4;

impl Ospf {
    fn neighbor(&mut self, index: usize, router: RouterId) -> &mut Neighbor {
        self.interfaces[index].neighbors.get_mut(&router).expect("the caller has found it")
    }

    /// Enters ExStart.
    pub(super) fn start_exchange(&mut self, now: Instant, index: usize, router: RouterId) {
        debug!("{}: exchanging databases with {router}", self.interfaces[index].settings.name);
        let neighbor = self.neighbor(index, router);
        neighbor.reset(NeighborState::ExStart);
        neighbor.sequence = neighbor.sequence.wrapping_add(1);
        neighbor.exchange.is_master = true;
        self.changed = true;
        self.send_description(now, index, router);
    }

    /// Restarts the exchange, for the events SeqNumberMismatch and BadLSReq.
    pub(super) fn restart_exchange(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        reason: &str,
    ) -> Result<(), String> {
        self.start_exchange(now, index, router);
        Err(format!("the exchange began again, as {reason}"))
    }

    pub(super) fn receive_description(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        description: &Description,
    ) -> Result<(), String> {
        let own = self.config.router_id;
        let awaited = self.awaited_lsas();
        let interface = &mut self.interfaces[index];
        let &Description { flags, options, sequence, mtu, .. } = description;
        let Some(neighbor) = interface.neighbors.get(&router) else { return Ok(()) };
        let (state, address) = (neighbor.state, neighbor.address);
        // The request lists could replace the whole database and then overflow it. The neighbour
        // will retransmit this packet.
        if awaited >= self.config.max_lsas * 2
            && neighbor.exchange.to_request.len() >= GUARANTEED_REQUESTS
            && flags != INITIAL_FLAGS
        {
            return Err("it describes more LSAs than there is room for: raise ospf.max_lsas".into());
        }
        if interface.port().is_some() && mtu != interface.mtu() {
            let reason = format!("its MTU is {mtu}, and ours is {}", interface.mtu());
            if mtu > interface.mtu() {
                return Err(reason);
            } else if flags == INITIAL_FLAGS {
                // The neighbour is the one to reject this mismatch, but both logs should give the
                // reason.
                interface.report_fault(now, router, address, reason);
            }
        }
        if state == NeighborState::Init {
            self.neighbor(index, router).state = NeighborState::TwoWay;
            self.neighbor_change(now, index);
        }
        let neighbor = self.neighbor(index, router);
        let Exchange { is_master, received: last, .. } = neighbor.exchange;
        let peer_is_master = flags & Description::MASTER != 0;
        match neighbor.state {
            NeighborState::Init | NeighborState::TwoWay => return Ok(()),
            NeighborState::ExStart => {
                let is_initial = flags == INITIAL_FLAGS && description.headers.is_empty();
                let follows = flags & !Description::MORE == 0 && sequence == neighbor.sequence;
                if (is_initial && router > own) || (follows && router < own) {
                    neighbor.exchange.is_master = follows;
                    self.list_database(now, index, router);
                } else {
                    // The neighbour missed this router's first packet, and is ready now.
                    if is_initial {
                        self.resend_description(now, index, router);
                    }
                    return Ok(());
                }
            }
            _ if last == Some((flags, options, sequence)) => {
                if !is_master {
                    self.resend_description(now, index, router);
                }
                return Ok(());
            }
            NeighborState::Exchange
                if peer_is_master != is_master
                    && flags & Description::INIT == 0
                    && last.is_some_and(|(_, before, _)| before == options)
                    && sequence == neighbor.sequence.wrapping_add((!is_master).into()) => {}
            _ => {
                let reason = "its description was out of turn";
                return self.restart_exchange(now, index, router, reason);
            }
        }
        self.accept_description(now, index, router, description)
    }

    fn awaited_lsas(&self) -> usize {
        let neighbors = self.interfaces.iter().flat_map(|it| it.neighbors.values());
        neighbors.map(|it| it.exchange.to_request.len()).sum()
    }

    /// Fills the database summary list, for the event NegotiationDone.
    fn list_database(&mut self, now: Instant, index: usize, router: RouterId) {
        let interface = &self.interfaces[index];
        let scopes =
            [Scope::Link(interface.id), Scope::Area(interface.settings.area), Scope::System];
        let scopes: Vec<Scope> = scopes.into_iter().filter(|it| interface.carries(*it)).collect();
        let Some(neighbor) = self.interfaces[index].neighbors.get_mut(&router) else { return };
        neighbor.state = NeighborState::Exchange;
        for entry in scopes.into_iter().flat_map(|scope| self.database.in_scope(scope)) {
            if entry.is_flushed() {
                neighbor.unacknowledged.insert(entry.lsa.header.key, now);
            } else {
                neighbor.exchange.to_describe.push_back(entry.lsa.header.key);
            }
        }
    }

    fn accept_description(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        description: &Description,
    ) -> Result<(), String> {
        for header in &description.headers {
            let Some(scope) = self.interfaces[index].scope_of(header.key.kind) else {
                let reason = "it has an LSA that the area forbids";
                return self.restart_exchange(now, index, router, reason);
            };
            let stored = self.database.entries.get(&(scope, header.key));
            if stored.is_none_or(|it| header.recency(&it.header(now)).is_gt()) {
                self.neighbor(index, router).exchange.to_request.insert(header.key, *header);
            }
        }
        let &Description { flags, options, sequence, .. } = description;
        let neighbor = self.neighbor(index, router);
        let is_master = neighbor.exchange.is_master;
        neighbor.exchange.received = Some((flags, options, sequence));
        neighbor.sequence = sequence.wrapping_add(is_master.into());
        let is_done = |neighbor: &Neighbor| {
            let sent = neighbor.exchange.sent.as_ref();
            sent.is_some_and(|sent| (sent.flags | flags) & Description::MORE == 0)
        };
        // The slave sends the last packet of the exchange.
        if !is_master || !is_done(neighbor) {
            self.send_description(now, index, router);
            if is_master {
                return Ok(());
            }
        }
        let neighbor = self.neighbor(index, router);
        if is_done(neighbor) {
            neighbor.state = NeighborState::Loading;
            neighbor.exchange.timer = None;
            neighbor.exchange.to_describe.shrink_to_fit();
        }
        Ok(())
    }

    /// Sends the next Database Description (10.8).
    fn send_description(&mut self, now: Instant, index: usize, router: RouterId) {
        let most = (self.interfaces[index].room() - Description::FIXED_LEN) / LsaHeader::LEN;
        let neighbor = self.neighbor(index, router);
        let sequence = neighbor.sequence;
        let exchange = &mut neighbor.exchange;
        let count = most.min(exchange.to_describe.len());
        let keys: Vec<LsaKey> = exchange.to_describe.drain(..count).collect();
        let more = if exchange.to_describe.is_empty() { 0 } else { Description::MORE };
        let flags = match neighbor.state {
            NeighborState::ExStart => INITIAL_FLAGS,
            _ if exchange.is_master => more | Description::MASTER,
            _ => more,
        };
        let interface = &self.interfaces[index];
        let header = |key: LsaKey| Some(self.stored(index, key)?.header(now));
        let description = Description {
            options: interface.packet_options(),
            mtu: 0,
            flags,
            sequence,
            headers: keys.into_iter().filter_map(header).collect(),
        };
        let timeout =
            interface.dead_interval().max(interface.retransmit_interval() * MASTER_RETRANSMITS);
        let exchange = &mut self.neighbor(index, router).exchange;
        (exchange.sent, exchange.timer) = (Some(description), Some(now + timeout));
        self.resend_description(now, index, router);
    }

    fn resend_description(&mut self, now: Instant, index: usize, router: RouterId) {
        let interface = &self.interfaces[index];
        let again = now + interface.retransmit_interval();
        // The MTU is read again, because the operator may just have corrected a mismatch.
        let mtu = interface.port().map_or(0, |_| interface.mtu());
        let Neighbor { exchange, address, .. } = self.neighbor(index, router);
        if exchange.is_master {
            exchange.timer = Some(again);
        }
        if let (Some(sent), address) = (exchange.sent.clone(), *address) {
            self.send(index, address, Body::Description(Description { mtu, ..sent }));
        }
    }

    pub(super) fn poll_exchanges(&mut self, now: Instant, index: usize) {
        let neighbors = self.interfaces[index].neighbors.iter();
        let busy = neighbors.filter(|(_, it)| it.state > NeighborState::TwoWay && !it.is_full());
        for router in busy.map(|(router, _)| *router).collect::<Vec<RouterId>>() {
            let exchange = &self.neighbor(index, router).exchange;
            match exchange.timer.filter(|at| *at <= now) {
                Some(_) if exchange.is_master => self.resend_description(now, index, router),
                // An exchange that never ends would keep every flushed LSA in the database.
                Some(_) => {
                    self.start_exchange(now, index, router);
                    self.remove_flushed(now);
                }
                None => {}
            }
            self.request_more(now, index, router);
        }
    }

    /// Sends Link State Requests (10.9), and raises LoadingDone when none is left.
    fn request_more(&mut self, now: Instant, index: usize, router: RouterId) {
        let interface = &mut self.interfaces[index];
        let most = interface.room() / LsaKey::LEN;
        let again = now + interface.retransmit_interval();
        let Some(Neighbor { exchange, state, address, .. }) = interface.neighbors.get_mut(&router)
        else {
            return;
        };
        exchange.requested.retain(|key| exchange.to_request.contains_key(key));
        if exchange.to_request.is_empty() {
            exchange.request_at = None;
            if *state == NeighborState::Loading {
                (*state, self.changed) = (NeighborState::Full, true);
                interface.faults.remove(&router);
                info!("{}: OSPF neighbour {router} is adjacent", interface.settings.name);
            }
        } else if exchange.requested.is_empty() || exchange.request_at.is_some_and(|at| at <= now) {
            exchange.requested = exchange.to_request.keys().take(most).copied().collect();
            exchange.request_at = Some(again);
            let address = *address;
            let keys = exchange.requested.clone();
            self.send(index, address, Body::Request(keys));
        }
    }

    /// Answers a Link State Request (10.7).
    pub(super) fn receive_request(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        keys: &[LsaKey],
    ) -> Result<(), String> {
        let interface = &self.interfaces[index];
        let Some(address) = interface.flooding_neighbor(router) else { return Ok(()) };
        if !keys.iter().all(|key| self.stored(index, *key).is_some()) {
            let reason = "it asked for an LSA that is not here";
            return self.restart_exchange(now, index, router, reason);
        }
        self.send_copies(now, index, address, keys.iter().copied().collect());
        Ok(())
    }
}
