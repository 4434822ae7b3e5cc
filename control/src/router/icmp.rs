//! ICMPv6 errors (RFC 4443).

use std::net::Ipv6Addr;

use fib::PortId;
use wire::Vlan;
use wire::ethernet::{Envelope, Header};
use wire::icmpv6::{self, Error};
use wire::ip::{IPV6_HEADER_LEN, Ipv6Header};

use super::Router;

const HOP_LIMIT: u8 = 64;

impl Router {
    /// The error goes back to the station that handed the frame over, so it needs no route.
    pub(super) fn send_error(&mut self, port: PortId, error: Error, frame: &[u8]) {
        let Ok((outer, packet)) = Header::parse(frame) else { return };
        let Ok((header, payload)) = Ipv6Header::split(packet) else { return };
        let destination = Ipv6Addr::from(header.source);
        let Some(source) = self.addresses.error_source(port, destination) else { return };
        let Some(own) = self.ports.get(&port) else { return };
        let payload = &payload[..payload.len().min(header.payload_len.get().into())];
        if outer.source.is_station() && icmpv6::may_cause_error(header.next_header, payload) {
            let envelope =
                Envelope { destination: outer.source, source: own.mac, vlan: Vlan::NONE };
            let message = error.message(&packet[..IPV6_HEADER_LEN + payload.len()]);
            self.send(
                port,
                icmpv6::frame(
                    envelope,
                    icmpv6::Path { source, destination, hop_limit: HOP_LIMIT },
                    &message,
                ),
            );
        }
    }
}
