//! The database exchange (10.6 to 10.9).

use std::time::Instant;

use tracing::info;
use wire::ospf::{Body, Description, LsaHeader, LsaKey, RouterId};

use super::neighbor::Neighbor;
use super::{NeighborState, Ospf, Scope};

const OPENING: u8 = Description::INIT | Description::MORE | Description::MASTER;

impl Ospf {
    fn neighbor(&mut self, index: usize, router: RouterId) -> &mut Neighbor {
        self.interfaces[index].neighbors.get_mut(&router).expect("the caller has found it")
    }

    /// Enters ExStart.
    pub(super) fn start_exchange(&mut self, now: Instant, index: usize, router: RouterId) {
        let neighbor = self.neighbor(index, router);
        neighbor.reset(NeighborState::ExStart);
        neighbor.sequence = neighbor.sequence.wrapping_add(1);
        neighbor.exchange.we_lead = true;
        self.changed = true;
        self.send_description(now, index, router);
    }

    /// SeqNumberMismatch and BadLSReq.
    pub(super) fn start_over(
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
        let (own, interface) = (self.config.router_id, &self.interfaces[index]);
        let &Description { flags, options, sequence, mtu, .. } = description;
        let Some(neighbor) = interface.neighbors.get(&router) else { return Ok(()) };
        if interface.port().is_some() && mtu > interface.mtu() {
            return Err(format!("its MTU is {mtu}, and ours is {}", interface.mtu()));
        }
        if neighbor.state == NeighborState::Init {
            self.neighbor(index, router).state = NeighborState::TwoWay;
            self.neighbor_change(now, index);
        }
        let neighbor = self.neighbor(index, router);
        let (we_lead, last) = (neighbor.exchange.we_lead, neighbor.exchange.received);
        let it_leads = flags & Description::MASTER != 0;
        match neighbor.state {
            NeighborState::Init | NeighborState::TwoWay => return Ok(()),
            NeighborState::ExStart => {
                let opens = flags == OPENING && description.headers.is_empty();
                let follows = flags & !Description::MORE == 0 && sequence == neighbor.sequence;
                if (opens && router > own) || (follows && router < own) {
                    neighbor.exchange.we_lead = follows;
                    self.list_database(now, index, router);
                } else {
                    // It was not ready for our opening, and now it is.
                    if opens {
                        self.resend_description(now, index, router);
                    }
                    return Ok(());
                }
            }
            _ if last == Some((flags, options, sequence)) => {
                if !we_lead {
                    self.resend_description(now, index, router);
                }
                return Ok(());
            }
            NeighborState::Exchange
                if it_leads != we_lead
                    && flags & Description::INIT == 0
                    && last.is_some_and(|(_, before, _)| before == options)
                    && sequence == neighbor.sequence.wrapping_add((!we_lead).into()) => {}
            _ => return self.start_over(now, index, router, "its description was out of turn"),
        }
        self.accept_description(now, index, router, description)
    }

    /// NegotiationDone.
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
        // Enough to replace the whole database and then overflow it.
        let most = self.config.max_lsas * 2;
        for header in &description.headers {
            let Some(scope) = self.interfaces[index].scope_of(header.key.kind) else {
                return self.start_over(now, index, router, "it has an LSA that the area forbids");
            };
            let held = self.database.entries.get(&(scope, header.key));
            if held.is_none_or(|it| header.recency(&it.header(now)).is_gt()) {
                let to_request = &mut self.neighbor(index, router).exchange.to_request;
                if to_request.len() < most {
                    to_request.insert(header.key, *header);
                }
            }
        }
        let &Description { flags, options, sequence, .. } = description;
        let neighbor = self.neighbor(index, router);
        let we_lead = neighbor.exchange.we_lead;
        neighbor.exchange.received = Some((flags, options, sequence));
        neighbor.sequence = sequence.wrapping_add(we_lead.into());
        let is_done = |neighbor: &Neighbor| {
            let sent = neighbor.exchange.sent.as_ref();
            sent.is_some_and(|sent| (sent.flags | flags) & Description::MORE == 0)
        };
        // The slave has the last word.
        if !we_lead || !is_done(neighbor) {
            self.send_description(now, index, router);
            if we_lead {
                return Ok(());
            }
        }
        let neighbor = self.neighbor(index, router);
        if is_done(neighbor) {
            neighbor.state = NeighborState::Loading;
            neighbor.exchange.resend_at = None;
            neighbor.exchange.to_describe.shrink_to_fit();
        }
        Ok(())
    }

    /// The next one (10.8).
    fn send_description(&mut self, now: Instant, index: usize, router: RouterId) {
        let most = (self.interfaces[index].room() - Description::FIXED_LEN) / LsaHeader::LEN;
        let neighbor = self.neighbor(index, router);
        let (sequence, exchange) = (neighbor.sequence, &mut neighbor.exchange);
        let count = most.min(exchange.to_describe.len());
        let keys: Vec<LsaKey> = exchange.to_describe.drain(..count).collect();
        let more = if exchange.to_describe.is_empty() { 0 } else { Description::MORE };
        let flags = match neighbor.state {
            NeighborState::ExStart => OPENING,
            _ if exchange.we_lead => more | Description::MASTER,
            _ => more,
        };
        let interface = &self.interfaces[index];
        let header = |key: LsaKey| {
            Some(self.database.entries.get(&(interface.scope_of(key.kind)?, key))?.header(now))
        };
        let description = Description {
            options: interface.packet_options(),
            mtu: interface.port().map_or(0, |_| interface.mtu()),
            flags,
            sequence,
            headers: keys.into_iter().filter_map(header).collect(),
        };
        self.neighbor(index, router).exchange.sent = Some(description);
        self.resend_description(now, index, router);
    }

    fn resend_description(&mut self, now: Instant, index: usize, router: RouterId) {
        let again = now + self.interfaces[index].retransmit_interval();
        let Neighbor { exchange, address, .. } = self.neighbor(index, router);
        exchange.resend_at = exchange.we_lead.then_some(again);
        if let (Some(sent), address) = (exchange.sent.clone(), *address) {
            self.send(index, address, Body::Description(sent));
        }
    }

    pub(super) fn poll_exchanges(&mut self, now: Instant, index: usize) {
        let neighbors = self.interfaces[index].neighbors.iter();
        let busy = neighbors.filter(|(_, it)| it.state > NeighborState::TwoWay && !it.is_full());
        for router in busy.map(|(router, _)| *router).collect::<Vec<RouterId>>() {
            if self.neighbor(index, router).exchange.resend_at.is_some_and(|at| at <= now) {
                self.resend_description(now, index, router);
            }
            self.request_more(now, index, router);
        }
    }

    /// 10.9, and LoadingDone.
    fn request_more(&mut self, now: Instant, index: usize, router: RouterId) {
        let interface = &mut self.interfaces[index];
        let (most, again) = (interface.room() / LsaKey::LEN, now + interface.retransmit_interval());
        let Some(Neighbor { exchange, state, address, .. }) = interface.neighbors.get_mut(&router)
        else {
            return;
        };
        exchange.requested.retain(|key| exchange.to_request.contains_key(key));
        if exchange.to_request.is_empty() {
            exchange.request_at = None;
            if *state == NeighborState::Loading {
                (*state, self.changed) = (NeighborState::Full, true);
                interface.complaints.remove(&router);
                info!("{}: OSPF neighbour {router} is adjacent", interface.settings.name);
            }
        } else if exchange.requested.is_empty() || exchange.request_at.is_some_and(|at| at <= now) {
            exchange.requested = exchange.to_request.keys().take(most).copied().collect();
            exchange.request_at = Some(again);
            let (address, keys) = (*address, exchange.requested.clone());
            self.send(index, address, Body::Request(keys));
        }
    }

    /// 10.7.
    pub(super) fn receive_request(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        keys: &[LsaKey],
    ) -> Result<(), String> {
        let interface = &self.interfaces[index];
        let Some(address) = interface.flooding_neighbor(router) else { return Ok(()) };
        let copy = |key: &LsaKey| {
            Some(self.database.entries.get(&(interface.scope_of(key.kind)?, *key))?.copy(now))
        };
        let Some(lsas) = keys.iter().map(copy).collect() else {
            return self.start_over(now, index, router, "it asked for an LSA that is not here");
        };
        self.send_updates(index, address, lsas);
        Ok(())
    }
}
