//! Input processing (2.4).

use std::net::Ipv6Addr;
use std::time::Instant;

use fib::PortId;
use ipnet::Ipv6Net;
use wire::ripng::{Command, Entry, INFINITY, PORT, Packet};

use super::interface::Interface;
use super::routes::{Offer, TableFull, is_routable};
use super::{Datagram, HOP_LIMIT, Ripng};

const TABLE_FULL: &str = "routes are left out: raise ripng.max_routes";

impl Ripng {
    pub(super) fn receive_packet(&mut self, now: Instant, port: PortId, datagram: &Datagram) {
        let is_own = self.is_own(now, port, datagram);
        let Some(interface) = self.interfaces.get_mut(&port).filter(|it| it.is_listening()) else {
            return;
        };
        let sender = *datagram.source.ip();
        interface.counters.received += 1;
        let Ok(packet) = Packet::parse(&datagram.payload) else {
            interface.counters.malformed += 1;
            return interface.report_fault(now, sender, "it sent a malformed packet");
        };
        if is_own {
            interface.counters.rejected += 1;
        } else if let Some(reason) = rejection_reason(interface, datagram, packet.command) {
            interface.counters.rejected += 1;
            interface.report_fault(now, sender, reason);
        } else if packet.command == Command::Request {
            self.receive_request(port, datagram, packet);
        } else {
            interface.neighbors.hear(now, sender);
            self.receive_response(now, port, sender, &packet.entries);
        }
    }

    /// Whether this router sent the packet. A neighbour may use the address that this router has on
    /// another link, so such a packet counts only if that other port has just sent it.
    fn is_own(&self, now: Instant, port: PortId, datagram: &Datagram) -> bool {
        let mut with_address =
            self.interfaces.values().filter(|it| it.source() == Some(*datagram.source.ip()));
        with_address.any(|it| it.port == port || it.outbox.has_just_sent(now, &datagram.payload))
    }

    /// Queues the answer to a request (2.4.1).
    fn receive_request(&mut self, port: PortId, datagram: &Datagram, request: Packet) {
        let is_query = datagram.source.port() != PORT && !datagram.destination.ip().is_multicast();
        let global = is_query.then(|| self.global_source(port, *datagram.destination.ip()));
        if let Some(interface) = self.interfaces.get_mut(&port)
            && let Some(source) = global.flatten().or(interface.source())
            && !request.entries.is_empty()
            && !interface.outbox.answer(source, datagram.source, request)
        {
            interface.counters.over_limit += 1;
        }
    }

    /// The global source address for an answer: the request's destination if that is global, or
    /// else an address of the same port, or else of any port.
    fn global_source(&self, port: PortId, asked: Ipv6Addr) -> Option<Ipv6Addr> {
        if !asked.is_unicast_link_local() {
            return Some(asked);
        }
        let links = self.interfaces.values().filter_map(|it| Some((it.port, it.link.as_ref()?)));
        let own = links.filter_map(|(on, link)| Some((on, link.addresses.first()?.addr())));
        own.min_by_key(|(on, _)| *on != port).map(|(_, address)| address)
    }

    /// Learns the routes in a response (2.4.2).
    fn receive_response(
        &mut self,
        now: Instant,
        port: PortId,
        sender: Ipv6Addr,
        entries: &[Entry],
    ) {
        let mut next_hop = sender;
        for entry in entries {
            if entry.is_next_hop() {
                // A next hop that is not link-local means the sender (2.1.1).
                next_hop =
                    Some(entry.address).filter(Ipv6Addr::is_unicast_link_local).unwrap_or(sender);
                continue;
            }
            let offer = Offer { port, sender, next_hop, metric: entry.metric, tag: entry.tag };
            let outcome = validate(entry).map(|prefix| self.receive_offer(now, prefix, offer));
            let Some(interface) = self.interfaces.get_mut(&port) else { return };
            let counters = &mut interface.counters;
            let (counter, reason) = match outcome {
                Ok(Ok(())) => continue,
                Ok(Err(TableFull)) => (&mut counters.over_limit, TABLE_FULL),
                Err(reason) => (&mut counters.bad_entries, reason),
            };
            *counter += 1;
            interface.report_fault(now, sender, reason);
        }
    }
}

/// Why a whole datagram is ignored.
fn rejection_reason(
    interface: &Interface,
    datagram: &Datagram,
    command: Command,
) -> Option<&'static str> {
    let (sender, sender_port) = (*datagram.source.ip(), datagram.source.port());
    let is_answerable = !sender.is_unspecified() && !sender.is_multicast() && sender_port != 0;
    Some(match command {
        _ if datagram.destination.port() != PORT => "it does not send to UDP port 521",
        _ if !interface.settings.listens_to(sender) => "it is not among this port's neighbors",
        Command::Request if is_answerable => return None,
        Command::Request => "its request has no address to answer to",
        _ if sender_port != PORT => "its response is not from UDP port 521",
        _ if !sender.is_unicast_link_local() => "its response is not from a link-local address",
        _ if datagram.destination.ip().is_multicast() && datagram.hop_limit != HOP_LIMIT => {
            "its update's hop limit is not 255"
        }
        _ => return None,
    })
}

fn validate(entry: &Entry) -> Result<Ipv6Net, &'static str> {
    let prefix = entry.prefix().map_err(|_| "it sent a prefix longer than 128 bits")?;
    if !is_routable(prefix) {
        Err("it sent a prefix that cannot be routed, such as a multicast or link-local one")
    } else if !(1..=INFINITY).contains(&entry.metric) {
        Err("it sent a metric that is not from 1 to 16")
    } else {
        Ok(prefix)
    }
}
