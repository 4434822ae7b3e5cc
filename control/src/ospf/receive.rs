//! The checks that every packet must pass (8.2; RFC 5340, 4.2.2).

use std::net::Ipv6Addr;
use std::time::Instant;

use fib::PortId;
use wire::ospf::{self, ALL_D_ROUTERS, AreaId, Body, Packet, RouterId, options};

use super::interface::{Interface, Standby};
use super::{Attachment, Ospf};
use crate::Datagram;

impl Ospf {
    pub(super) fn receive_packet(&mut self, now: Instant, port: PortId, datagram: &Datagram) {
        let (source, destination) = datagram.addresses();
        let payload = &datagram.payload[..];
        let Some(arrival) = self.interface_on(port) else { return };
        let Ok((packet, rest)) = Packet::parse(payload) else {
            self.interfaces[arrival].counters.malformed += 1;
            return;
        };
        let routed = !destination.is_multicast() && !destination.is_unicast_link_local();
        let index = self.virtual_link_for(arrival, &packet).filter(|_| routed).unwrap_or(arrival);
        let sends_from =
            |it: &Interface| it.link.as_ref().is_some_and(|it| it.source == Some(source));
        if packet.router == self.config.router_id && self.interfaces.iter().any(sends_from) {
            if let Ok(sequence) = self.authenticate(index, source, &packet, payload, rest) {
                self.hear_own_packet(now, index, &packet, sequence);
            }
            return;
        }
        let interface = &mut self.interfaces[index];
        if !interface.is_active()
            || (destination == ALL_D_ROUTERS && !interface.is_designated_or_backup())
        {
            return;
        }
        let signed = packet.body.options().is_some_and(|bits| bits & options::TRAILER != 0);
        let bytes = &payload[..payload.len() - rest.len()];
        if interface.settings.key.is_none()
            && !signed
            && ospf::checksum(source, destination, bytes) != 0
        {
            interface.counters.malformed += 1;
            return;
        }
        // A neighbour may run other instances on the link too.
        let router = packet.router;
        if packet.instance != interface.settings.instance
            && interface.neighbors.contains_key(&router)
        {
            return;
        }
        let result = self
            .check_header(index, source, &packet)
            .and_then(|()| self.authenticate(index, source, &packet, payload, rest))
            .and_then(|sequence| self.dispatch(now, index, source, packet, sequence));
        if let Err(reason) = result {
            self.interfaces[index].counters.rejected += 1;
            self.interfaces[index].report_fault(now, router, source, reason);
        }
    }

    /// Of two ports on one link, the later in the configuration is on standby while it hears the
    /// earlier.
    fn hear_own_packet(
        &mut self,
        now: Instant,
        index: usize,
        packet: &Packet,
        trailer_sequence: Option<u64>,
    ) {
        let (Body::Hello(hello), interface) = (&packet.body, &self.interfaces[index]) else {
            return;
        };
        let last = interface.standby.as_ref().and_then(|it| it.trailer_sequence);
        if (packet.area, packet.instance) == (interface.settings.area, interface.settings.instance)
            && self.interfaces[..index].iter().any(|it| it.id == hello.interface && it.is_active())
            && last.zip(trailer_sequence).is_none_or(|(last, this)| last < this)
        {
            let standby = Standby { until: now + interface.dead_interval(), trailer_sequence };
            if self.interfaces[index].standby.replace(standby).is_none() {
                self.review_state(now, index);
            }
        }
    }

    fn virtual_link_for(&self, arrival: usize, packet: &Packet) -> Option<usize> {
        let transit = self.interfaces[arrival].settings.area;
        let wanted = Attachment::Virtual { transit, peer: packet.router };
        let found = self.interfaces.iter().position(|it| it.settings.attachment == wanted);
        found.filter(|_| packet.area == AreaId::BACKBONE)
    }

    fn check_header(&self, index: usize, source: Ipv6Addr, packet: &Packet) -> Result<(), String> {
        let interface = &self.interfaces[index];
        let (area, instance) = (interface.settings.area, interface.settings.instance);
        if packet.instance != instance {
            Err(format!("its instance ID is {}, and ours is {instance}", packet.instance))
        } else if packet.area != area {
            Err(format!("its area is {}, and ours is {area}", packet.area))
        } else if packet.router == self.config.router_id {
            Err("it has this router's ID: change router_id on one of them".into())
        } else if packet.router == RouterId::NONE {
            Err("it has no router ID".into())
        } else if interface.port().is_some() && !source.is_unicast_link_local() {
            Err("it does not send from a link-local address".into())
        } else {
            Ok(())
        }
    }

    /// Returns the trailer's sequence number (RFC 7166, 4.6).
    fn authenticate(
        &self,
        index: usize,
        source: Ipv6Addr,
        packet: &Packet,
        payload: &[u8],
        rest: &[u8],
    ) -> Result<Option<u64>, String> {
        let interface = &self.interfaces[index];
        let bits = packet.body.options().unwrap_or(0);
        let Some(key) = &interface.settings.key else {
            return match bits & options::TRAILER {
                0 => Ok(None),
                _ => Err("it authenticates, and this router has no key_file".into()),
            };
        };
        let signalling_len = match *rest {
            [_, _, high, low, ..] if bits & options::SIGNALLING != 0 => {
                usize::from(u16::from_be_bytes([high, low])) * 4
            }
            _ => 0,
        };
        let sequence =
            key.verify(source, payload, rest.get(signalling_len..).unwrap_or_default())?;
        let last = interface
            .neighbors
            .get(&packet.router)
            .and_then(|it| it.trailer_sequences[usize::from(packet.body.kind()) - 1]);
        if last >= Some(sequence) {
            return Err("its packet is a replay, or its sequence numbers went back".into());
        }
        Ok(Some(sequence))
    }

    fn dispatch(
        &mut self,
        now: Instant,
        index: usize,
        source: Ipv6Addr,
        Packet { router, body, .. }: Packet,
        sequence: Option<u64>,
    ) -> Result<(), String> {
        let kind = usize::from(body.kind());
        let result = match body {
            Body::Hello(hello) => self.receive_hello(now, index, router, source, &hello),
            Body::Description(it) => self.receive_description(now, index, router, &it),
            Body::Request(keys) => self.receive_request(now, index, router, &keys),
            Body::Update(lsas) => self.receive_update(now, index, router, lsas),
            Body::Ack(headers) => {
                self.receive_ack(now, index, router, &headers);
                Ok(())
            }
        };
        if let Some(neighbor) = self.interfaces[index].neighbors.get_mut(&router) {
            neighbor.trailer_sequences[kind - 1] = sequence;
        }
        result
    }
}
