//! Packet input, and the processing of an RREQ (12.2) and an RREP (13.2).

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use wire::loadng::{Message, Routing};
use wire::rfc5444;

use super::config::zero;
use super::routes::Tuple;
use super::{Counter, Hop, Loadng, Settings, is_routable};
use crate::Datagram;
use crate::router::DemandCommand;

/// How long an RREQ waits for a local host to answer before it is forwarded.
const HOST_TIMEOUT: Duration = Duration::from_millis(20);
const MAX_HOST_REQUESTS: usize = 256;

/// The RREQs for hosts that have been solicited, by host and originator.
pub(super) type HostRequests = BTreeMap<(Ipv6Addr, Ipv6Addr), HostRequest>;

pub(super) struct HostRequest {
    request: Routing,
    pub until: Instant,
}

impl Loadng {
    pub(super) fn receive_packet(&mut self, now: Instant, port: PortId, datagram: &Datagram) {
        let (source, destination) = datagram.addresses();
        let packet = &datagram.payload[..];
        let Some((settings, link)) = self.active(port).zip(self.links.get(&port)) else { return };
        // No router forwards a packet with such a source, so it is a neighbour's.
        let is_valid = source.is_unicast_link_local() && packet.len() <= link.mtu.into();
        let Some(messages) = rfc5444::parse(packet).ok().filter(|_| is_valid) else {
            return self.count(Some(port), Counter::Malformed);
        };
        let from = ((port, source), settings);
        for raw in messages {
            let result = raw
                .map_err(|_| Counter::Malformed)
                .and_then(|raw| self.receive_message(now, from, destination.is_multicast(), raw));
            if let Err(reason) = result {
                self.count(Some(port), reason);
            }
        }
    }

    fn receive_message(
        &mut self,
        now: Instant,
        from @ (hop, _): (Hop, Settings),
        multicast: bool,
        raw: rfc5444::Message,
    ) -> Result<(), Counter> {
        let kind = self.config.types.kind_of(raw.kind).ok_or(Counter::UnknownType)?;
        let message = Message::read(kind, &raw).map_err(|_| Counter::Malformed)?;
        self.check_seal(now, &raw)?;
        self.count(Some(hop.0), Counter::Received(kind));
        match message {
            Message::Request(request) => self.receive_request(now, from, request, raw)?,
            Message::Reply { routing, ack_required } => {
                // The acknowledgement is about the link, so it is sent even if the RREP is dropped.
                if ack_required {
                    let Routing { sequence, originator: destination, .. } = routing;
                    self.send(now, hop, Message::Ack { sequence, destination }, None);
                }
                // A neighbour's liveness check answers no route discovery, and changes no route.
                if (routing.hop_count, routing.hop_limit) == (0, 1)
                    && !self.discoveries.all.contains_key(&routing.originator)
                {
                    return Ok(());
                }
                let forwarded = self.receive_reply(now, from, routing, raw);
                if forwarded != Ok(true) {
                    self.unverify_older(now, routing.destination);
                }
                forwarded?;
            }
            Message::Ack { sequence, destination } => {
                self.receive_ack(now, hop, destination, sequence)
            }
            Message::Error(error) => self.receive_error(now, hop, multicast, error, raw),
        }
        Ok(())
    }

    /// Validates a message (11.1) and updates its metric (11.2). Returns the route to its
    /// originator, and the message to forward unless the hop limit is reached.
    fn validate(
        &self,
        now: Instant,
        (hop, settings): (Hop, Settings),
        message: Routing,
    ) -> Result<(Tuple, Option<Routing>), Counter> {
        let Routing { originator, sequence, .. } = message;
        if !is_routable(originator) || !is_routable(message.destination) {
            return Err(Counter::Malformed);
        } else if self.addresses.contains(&originator)
            || self.discoveries.has_sent(originator, sequence)
        {
            return Err(Counter::Duplicate);
        }
        let metric = settings.extend(message.metric);
        let hop_count = message.hop_count.saturating_add(1);
        let expires = now + self.config.hold_time;
        let tuple = Tuple { hop, metric, hop_count, sequence, learned: now, expires };

        let hop_limit = message.hop_limit.saturating_sub(1);
        let onward = Routing { metric, hop_count, hop_limit, ..message };
        Ok((tuple, (hop_limit > 0 && hop_count < u8::MAX).then_some(onward)))
    }

    fn receive_request(
        &mut self,
        now: Instant,
        from @ (hop, settings): (Hop, Settings),
        request: Routing,
        raw: rfc5444::Message,
    ) -> Result<(), Counter> {
        if self.neighbors.is_blacklisted(now, hop) {
            return Err(Counter::Blacklisted);
        }
        let (tuple, onward) = self.validate(now, from, request)?;
        let learned = self.learn(request.originator, tuple);
        // An RREQ that arrives after its originator's next message changes no route, but is still
        // answered or forwarded.
        if learned != Err(Counter::Stale)
            || !self.routes.is_overtaken(request.originator, request.sequence)
        {
            learned?;
        }
        self.hear(now, hop, false);
        if learned.is_ok() && !settings.bidirectional_only {
            self.verify(request.originator, tuple, None);
        }
        if self.addresses.contains(&request.destination) {
            self.answer(now, request);
            return Ok(());
        }
        // Another router may have the same prefix, so only a host that is here is answered for.
        let host_port = self.passive_port_of(request.destination);
        if let Some(port) = host_port {
            self.solicit_host(now, port, request);
        }
        if let Some(onward) = onward {
            self.flood_later(now + host_port.map_or(Duration::ZERO, |_| HOST_TIMEOUT), onward, raw);
        }
        Ok(())
    }

    fn solicit_host(&mut self, now: Instant, port: PortId, request: Routing) {
        if self.host_requests.len() == MAX_HOST_REQUESTS {
            return self.count(Some(port), Counter::OverLimit);
        }
        let pending = self
            .host_requests
            .entry((request.destination, request.originator))
            .or_insert_with(|| {
                self.commands.push(DemandCommand::Solicit(port, request.destination));
                HostRequest { request, until: now + self.config.net_traversal_time }
            });
        pending.request = request;
    }

    pub(super) fn hear_host(&mut self, now: Instant, port: PortId, host: Ipv6Addr) {
        if self.passive_port_of(host) != Some(port) {
            return;
        }
        self.routes.forget(host);
        let for_host = (host, Ipv6Addr::UNSPECIFIED)..=(host, Ipv6Addr::from_bits(u128::MAX));
        for (_, it) in self.host_requests.extract_if(for_host, |_, _| true).collect::<Vec<_>>() {
            self.outbox.cancel_flood(&it.request);
            self.answer(now, it.request);
        }
    }

    /// Answers an RREQ (13.1). Each better copy is answered at once, and the later RREP wins.
    fn answer(&mut self, now: Instant, request: Routing) {
        let reply = self.originate(request.destination, request.originator);
        self.send_reply(now, Routing { metric: zero(request.metric), ..reply }, None);
    }

    /// Returns whether the RREP was forwarded.
    fn receive_reply(
        &mut self,
        now: Instant,
        from @ (hop, _): (Hop, Settings),
        reply: Routing,
        raw: rfc5444::Message,
    ) -> Result<bool, Counter> {
        let (tuple, onward) = self.validate(now, from, reply)?;
        self.learn(reply.originator, tuple)?;
        self.hear(now, hop, true);
        self.neighbors.supersede(|destination, _| destination == reply.originator);
        let onward = onward.filter(|_| !self.is_local(now, reply.destination));
        self.verify(reply.originator, tuple, onward.map(|it| it.destination));
        Ok(onward.is_some_and(|onward| self.send_reply(now, onward, Some(raw))))
    }

    /// Whether the address is this router's, or that of a local host that is not known to have
    /// moved.
    pub(super) fn is_local(&self, now: Instant, address: Ipv6Addr) -> bool {
        self.addresses.contains(&address)
            || self.passive_port_of(address).is_some() && self.routes.latest(now, address).is_none()
    }
}
