//! From a frame on a port to the part of the protocol that acts on each of its messages.

use std::time::Instant;

use fib::{Counter, DropReason, PortId};
use wire::ethernet;
use wire::wmrp::{Clock, Header, Kind, Message};

use super::Wmrp;
use super::lan::MeshState;
use super::links::{self, LinkId};

impl Wmrp {
    /// A WMRP frame arrived.
    pub fn receive(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        self.cx.counters[port.index()].count(Counter::RxPackets, 1);
        self.cx.counters[port.index()].count(Counter::RxBytes, frame.len());
        if let Err(reason) = self.receive_frame(now, port, frame) {
            self.cx.count_drop(port, reason);
        }
    }

    fn receive_frame(
        &mut self,
        now: Instant,
        port: PortId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        let own = self.cx.ports.get(&port).ok_or(DropReason::PortDown)?;
        let core = own.role.faces_rbridges();
        let (header, payload) =
            ethernet::Header::parse(frame).map_err(|_| DropReason::Malformed)?;
        if !header.source.is_station() || header.source == own.mac {
            return Err(DropReason::BadSource);
        } else if !header.destination.is_group() && header.destination != own.mac {
            return Err(DropReason::NotForUs);
        }
        let link = (port, header.source);
        match payload.first().map(|kind| Kind(*kind)) {
            Some(Kind::PROBE) if core && header.destination == own.mac => {
                links::send_echo(&mut self.cx, port, frame);
                return Ok(());
            }
            Some(Kind::ECHO) if core => {
                return self.links.receive_echo(now, &mut self.cx, &mut self.routes, link, payload);
            }
            _ => {}
        }
        let admitted = self.admit(now, port, header, frame);
        if admitted == Err(DropReason::Unauthenticated) {
            self.lans.receive_foreign(now, link, payload);
        }
        for message in Message::parse_all(admitted?) {
            let result = match message {
                Ok(message)
                    if message.header.key.kind == Kind::BEACON
                        && message.header.is_link_local() =>
                {
                    let Self { cx, links, routes, database, terminals, .. } = self;
                    let mesh = MeshState { links, routes, database };
                    self.lans.receive_beacon(now, cx, &mesh, terminals, link, message)
                }
                Ok(message) if core => self.dispatch(now, link, message),
                Ok(message) => {
                    // An access port takes no routing message. The workers count the drop.
                    if message.header.key.kind == Kind::HELLO {
                        self.lans.check_cabling(now, &self.cx, link);
                    }
                    Ok(())
                }
                Err(_) => Err(DropReason::Malformed),
            };
            if let Err(reason) = result {
                self.cx.count_drop(port, reason);
            }
        }
        Ok(())
    }

    fn dispatch(
        &mut self,
        now: Instant,
        link @ (port, source): LinkId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let Header { key, clock, .. } = message.header;
        if !message.header.is_link_local() {
            self.links.two_way(link).ok_or(DropReason::NotNeighbor)?;
            return self.receive_flooded(now, port, message);
        }
        let is_own_port = self.cx.ports.values().any(|own| own.mac == source);
        if key.originator == self.cx.config.node_id {
            if key.kind == Kind::HELLO && !is_own_port {
                self.receive_duplicate_hello(now, port, key);
            }
            return Ok(());
        }
        let Self { cx, routes, .. } = self;
        match key.kind {
            // Another of our ports sent this message before the node's ID changed.
            _ if is_own_port => return Ok(()),
            Kind::HELLO => self.links.receive_hello(now, cx, routes, link, message)?,
            Kind::PORT_COST => self.links.receive_port_cost(link, message)?,
            Kind::LINK => self.links.receive_link(now, cx, routes, link, message)?,
            Kind::DIGEST => self.receive_digest(now, link, message)?,
            _ => {}
        }
        if !self.clock_is_set {
            // A mesh's clock may be over half a turn ahead of 0, where it would seem behind.
            self.clock_is_set = true;
            self.cx.clock = Clock(self.cx.clock.0.max(clock.0));
            self.reoriginate();
        } else if self.links.two_way(link).is_some() {
            self.cx.clock = self.cx.clock.latest(clock);
        }
        Ok(())
    }
}
