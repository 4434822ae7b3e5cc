//! ICMPv6 errors (RFC 4443).

use std::net::Ipv6Addr;
use std::time::Instant;

use fib::{DropReason, PortId};
use wire::Vlan;
use wire::ethernet::{self, Envelope, Header};
use wire::icmpv6::{self, Error};
use wire::ip::{IPV6_HEADER_LEN, Ipv6Header};

use super::Router;
use super::held::Held;

const HOP_LIMIT: u8 = 64;

impl Router {
    /// Drops a frame that has waited here, and tells its sender.
    pub(super) fn refuse(&mut self, now: Instant, held: &Held, error: Error, reason: DropReason) {
        self.drop_held(held, reason);
        // As in the workers, Packet Too Big has its own limit, so that a scan cannot break path MTU
        // discovery.
        let limit = match error {
            Error::PacketTooBig { .. } => &mut self.too_big_limit,
            _ => &mut self.unreachable_limit,
        };
        if limit.admit(now) {
            self.send_error(held.0, error, &held.1);
        }
    }

    pub(super) fn drop_held(&mut self, (arrival, _): &Held, reason: DropReason) {
        arrival.iter().for_each(|port| self.count_drop(*port, reason));
    }

    /// Sends an error to the frame's source MAC address, so the error needs no route.
    pub(super) fn send_error(&mut self, arrival: Option<PortId>, error: Error, frame: &[u8]) {
        let Ok((outer, packet)) = Header::parse(frame) else { return };
        let Ok((header, payload)) = Ipv6Header::split(packet) else { return };
        let payload = &payload[..payload.len().min(header.payload_len.get().into())];
        if !icmpv6::may_cause_error(header.next_header, payload) {
            return;
        }
        let destination = Ipv6Addr::from(header.source);
        let from = |source, mac| {
            icmpv6::frame(
                Envelope { destination: outer.source, source: mac, vlan: Vlan::NONE },
                icmpv6::Path { source, destination, hop_limit: HOP_LIMIT },
                &error.message(&packet[..IPV6_HEADER_LEN + payload.len()]),
            )
        };
        let Some(port) = arrival else {
            let packet = from(destination, outer.source).split_off(ethernet::HEADER_LEN);
            return self.for_host.push_back(packet);
        };
        if let Some(source) = self.addresses.error_source(port, destination)
            && let Some(own) = self.ports.get(&port)
            && outer.source.is_station()
        {
            self.send(port, from(source, own.mac));
        }
    }
}
