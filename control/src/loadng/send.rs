//! Sending: one message to a packet, and jitter for the RREQs that are passed on (RFC 5148, 5.3).

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::Instant;

use fib::PortId;
use wire::loadng::{Kind, Message, Routing};
use wire::rfc5444::{self, ALL_MANET_ROUTERS, UDP_PORT};

use super::{Counter, Hop, Loadng};
use crate::Datagram;

const MAX_DELAYED: usize = 4096;

#[derive(Default)]
pub(super) struct Outbox {
    pub ready: VecDeque<(Option<PortId>, Datagram)>,
    /// The RREQs that wait out their jitter, by originator, sequence number and port.
    delayed: BTreeMap<(Ipv6Addr, u16, PortId), (Instant, Vec<u8>)>,
}

impl Outbox {
    pub fn cancel_flood(&mut self, request: &Routing) {
        self.delayed.retain(|key, _| (key.0, key.1) != (request.originator, request.sequence));
    }
}

impl Loadng {
    /// The ports that can send, each with its address.
    pub(super) fn active_ports(&self) -> Vec<(PortId, Ipv6Addr)> {
        let active = self.links.iter().filter(|(port, _)| self.active(**port).is_some());
        active.filter_map(|(port, link)| Some((*port, link.source?))).collect()
    }

    /// Sends a message. `raw` is the received message, if this one is being forwarded.
    pub(super) fn send(
        &mut self,
        now: Instant,
        to: Hop,
        message: Message,
        raw: Option<rfc5444::Message>,
    ) {
        self.transmit(to, message.kind(), self.packet(now, message, raw));
    }

    /// Floods an RREQ that this router originates.
    pub(super) fn flood(&mut self, now: Instant, request: Routing) {
        let packet = self.packet(now, Message::Request(request), None);
        for (port, _) in self.active_ports() {
            self.transmit((port, ALL_MANET_ROUTERS), Kind::Request, packet.clone());
        }
    }

    /// Forwards an RREQ, no sooner than `from`. The RREQ replaces a worse copy that still waits.
    pub(super) fn flood_later(&mut self, from: Instant, request: Routing, raw: rfc5444::Message) {
        let packet = self.packet(from, Message::Request(request), Some(raw));
        for (port, _) in self.active_ports() {
            if self.outbox.delayed.len() == MAX_DELAYED {
                return self.count(Some(port), Counter::OverLimit);
            }
            let at = from + self.config.ports[&port].jitter.mul_f64(self.random.f64());
            let key = (request.originator, request.sequence, port);
            self.outbox.delayed.entry(key).or_insert((at, Vec::new())).1.clone_from(&packet);
        }
    }

    pub(super) fn send_floods(&mut self, now: Instant) -> Option<Instant> {
        let due = self.outbox.delayed.extract_if(.., |_, (at, _)| now >= *at);
        for ((.., port), (_, packet)) in due.collect::<Vec<_>>() {
            self.transmit((port, ALL_MANET_ROUTERS), Kind::Request, packet);
        }
        self.outbox.delayed.values().map(|(at, _)| *at).min()
    }

    fn packet(&self, now: Instant, message: Message, raw: Option<rfc5444::Message>) -> Vec<u8> {
        if let Some(mut received) = raw {
            message.rewrite(&mut received);
            return received.packet();
        }
        let mut new = message.build(self.config.types);
        self.seal(now, &mut new);
        new.packet()
    }

    fn transmit(&mut self, (port, destination): Hop, kind: Kind, payload: Vec<u8>) {
        if let Some(source) = self.active(port).and(self.links.get(&port)).and_then(|it| it.source)
        {
            self.count(Some(port), Counter::Sent(kind));
            let datagram = Datagram::on_link(source, destination, UDP_PORT, payload);
            self.outbox.ready.push_back((Some(port), datagram));
        }
    }
}
