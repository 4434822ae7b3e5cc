//! Packet output.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::time::Instant;

use wire::ospf::{ALL_SPF_ROUTERS, Body, Lsa, LsaHeader, LsaKey, Packet};

use super::{InterfaceState, Ospf};
use crate::Datagram;

const VIRTUAL_LINK_HOP_LIMIT: u8 = 64;
/// The length of an update's count of LSAs.
const COUNT_LEN: usize = 4;
/// A small request can ask for many large LSAs, so answers stop while this many bytes wait to be
/// sent.
const MAX_BACKLOG: usize = 2 << 20;

impl Ospf {
    /// Queues a packet. A point-to-point or virtual link has one destination, and ignores
    /// `destination` (8.1).
    pub(super) fn send(&mut self, index: usize, destination: Ipv6Addr, body: Body) {
        let interface = &self.interfaces[index];
        let source = interface.link.as_ref().and_then(|link| link.source);
        let Some(source) = source.filter(|_| interface.is_active()) else { return };
        let destination = match interface.state {
            InterfaceState::PointToPoint => interface.peer_address.unwrap_or(ALL_SPF_ROUTERS),
            _ => destination,
        };
        let (area, instance) = (interface.settings.area, interface.settings.instance);
        let packet = Packet { router: self.config.router_id, area, instance, body };
        let payload = match &interface.settings.key {
            Some(key) => {
                let mut payload = packet.encode();
                self.config.trailer_sequence += 1;
                key.sign(source, self.config.trailer_sequence, &mut payload);
                payload
            }
            None => packet.encode_between(source, destination),
        };
        self.backlog += payload.len();
        let mut datagram = Datagram::on_link(source, destination, 0, payload);
        if interface.port().is_none() {
            datagram.hop_limit = VIRTUAL_LINK_HOP_LIMIT;
        }
        self.transmits.push_back((interface.port(), datagram));
    }

    /// An LSA too large for the link goes alone, and IPv6 fragments it.
    pub(super) fn send_updates(&mut self, index: usize, destination: Ipv6Addr, lsas: Vec<Lsa>) {
        let room = self.interfaces[index].room() - COUNT_LEN;
        let (mut batch, mut used) = (Vec::new(), 0);
        for lsa in lsas {
            let len = usize::from(lsa.header.len);
            if used > 0 && used + len > room {
                self.send(index, destination, Body::Update(std::mem::take(&mut batch)));
                used = 0;
            }
            used += len;
            batch.push(lsa);
        }
        if used > 0 {
            self.send(index, destination, Body::Update(batch));
        }
    }

    /// Sends LSAs from the database to a neighbour, which asks again for any that are left out.
    pub(super) fn send_copies(
        &mut self,
        now: Instant,
        index: usize,
        destination: Ipv6Addr,
        keys: BTreeSet<LsaKey>,
    ) {
        let mut backlog = self.backlog;
        let stored = keys.into_iter().filter_map(|key| self.stored(index, key));
        let copies = stored.map_while(|entry| {
            backlog += usize::from(entry.lsa.header.len);
            (backlog <= MAX_BACKLOG).then(|| entry.copy(now))
        });
        let copies = copies.collect();
        self.send_updates(index, destination, copies);
    }

    pub(super) fn send_acks(&mut self, index: usize, destination: Ipv6Addr, all: &[LsaHeader]) {
        for headers in all.chunks(self.interfaces[index].room() / LsaHeader::LEN) {
            self.send(index, destination, Body::Ack(headers.to_vec()));
        }
    }
}
