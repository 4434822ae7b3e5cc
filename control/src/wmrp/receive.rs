//! From a frame on a port to the part of the protocol that acts on each of its messages.

use std::time::Instant;

use fib::{Counter, DropReason, PortId};
use tracing::warn;
use wire::wmrp::{Clock, Header, Kind, Message};
use wire::{Mac, ethernet};

use super::{WARN_AGAIN, Wmrp};

impl Wmrp {
    /// A WMRP frame arrived.
    pub fn receive(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        self.counters[port.index()].count(Counter::RxPackets, 1);
        self.counters[port.index()].count(Counter::RxBytes, frame.len());
        if let Err(reason) = self.receive_frame(now, port, frame) {
            self.count_drop(port, reason);
        }
    }

    fn receive_frame(
        &mut self,
        now: Instant,
        port: PortId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        let own = self.ports.get(&port).ok_or(DropReason::PortDown)?;
        let core = own.role.faces_rbridges();
        let (header, payload) =
            ethernet::Header::parse(frame).map_err(|_| DropReason::Malformed)?;
        if !header.source.is_station() || header.source == own.mac {
            return Err(DropReason::BadSource);
        } else if !header.destination.is_group() && header.destination != own.mac {
            return Err(DropReason::NotForUs);
        }
        match payload.first().map(|kind| Kind(*kind)) {
            Some(Kind::PROBE) if core && header.destination == own.mac => {
                self.echo(port, frame);
                return Ok(());
            }
            Some(Kind::ECHO) if core => {
                return self.receive_echo(now, port, header.source, payload);
            }
            _ => {}
        }
        let admitted = self.admit(now, port, header, frame);
        if admitted == Err(DropReason::Unauthenticated) {
            self.hear_stranger(now, port, header.source, payload);
        }
        for message in Message::parse_all(admitted?) {
            let result = match message {
                Ok(message)
                    if message.header.key.kind == Kind::BEACON
                        && message.header.is_link_local() =>
                {
                    self.receive_beacon(now, port, header.source, message)
                }
                Ok(message) if core => self.dispatch(now, port, header.source, message),
                Ok(message) => {
                    // The workers count the frame.
                    self.refuse(now, port, header.source, message.header.key.kind);
                    Ok(())
                }
                Err(_) => Err(DropReason::Malformed),
            };
            if let Err(reason) = result {
                self.count_drop(port, reason);
            }
        }
        Ok(())
    }

    fn dispatch(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let Header { key, clock, .. } = message.header;
        if !message.header.is_link_local() {
            self.two_way(port, source).ok_or(DropReason::NotNeighbor)?;
            return self.receive_flooded(now, port, message);
        }
        if key.originator == self.config.node_id {
            if key.kind == Kind::HELLO && !self.ports.values().any(|own| own.mac == source) {
                self.hear_twin(now, port, key);
            }
            return Ok(());
        }
        match key.kind {
            // Another of our ports, from before the ID changed.
            _ if self.ports.values().any(|own| own.mac == source) => return Ok(()),
            Kind::HELLO => self.receive_hello(now, port, source, message)?,
            Kind::LINK => self.receive_link(now, port, source, message)?,
            Kind::DIGEST => self.receive_digest(now, port, source, message)?,
            _ => {}
        }
        if self.fresh {
            // A mesh's clock may be over half a turn ahead of 0, where it would seem behind.
            self.fresh = false;
            self.clock = Clock(self.clock.0.max(clock.0));
            self.reassert();
        } else if self.two_way(port, source).is_some() {
            self.clock = self.clock.latest(clock);
        }
        Ok(())
    }

    /// An access port takes no routing message. A HELLO there is a mistake in the cabling,
    /// unless it is from a port that serves this LAN too.
    fn refuse(&mut self, now: Instant, port: PortId, source: Mac, kind: Kind) {
        if kind != Kind::HELLO || self.lans.get(&port).is_some_and(|lan| lan.has_rival(source)) {
            return;
        }
        if self.miscabled.insert(port, now).is_none_or(|at| now >= at + WARN_AGAIN) {
            warn!(
                "{}: an Rbridge's core port is cabled to this access port, and its frames \
                 are dropped: give both ends the core role",
                self.port_name(port)
            );
        }
    }
}
