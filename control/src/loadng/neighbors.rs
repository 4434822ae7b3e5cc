//! Which links work both ways (10): the routes to previous hops, the Pending Acknowledgment Set
//! and the Blacklisted Neighbor Set.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use tracing::debug;
use wire::loadng::{Message, Routing};
use wire::rfc5444;

use super::routes::Tuple;
use super::{Counter, Hop, Loadng};

/// The most entries in each of the three sets.
const MAX_ENTRIES: usize = 1024;
const MAX_PENDING_PER_HOP: usize = 256;

/// A next hop in use that is silent for this long gets a liveness check, up to `MAX_CHECKS` times.
const MAX_SILENCE: Duration = Duration::from_secs(30);
const MAX_CHECKS: u8 = 3;

/// The route to a neighbour's link-local address, which has no sequence number.
#[derive(Clone, Copy)]
pub(super) struct Neighbor {
    pub bidirectional: bool,
    pub expires: Instant,
    heard: Instant,
    /// The liveness checks that were sent since `heard`.
    checks: u8,
}

pub(super) struct Pending {
    pub hop: Hop,
    pub reply: Routing,
    pub due: Instant,
    /// The route that the RREP took, which its acknowledgement verifies. `None` once it is
    /// superseded.
    route: Option<Tuple>,
}

#[derive(Default)]
pub(super) struct Neighbors {
    pub all: BTreeMap<Hop, Neighbor>,
    pub pending: Vec<Pending>,
    pub blacklist: BTreeMap<Hop, Instant>,
}

impl Neighbors {
    pub fn is_blacklisted(&self, now: Instant, hop: Hop) -> bool {
        self.blacklist.get(&hop).is_some_and(|until| now < *until)
    }

    /// Whether a route to `destination` waits for an acknowledgement.
    pub fn is_verifying(&self, destination: Ipv6Addr) -> bool {
        self.pending.iter().any(|it| it.reply.destination == destination && it.route.is_some())
    }

    /// Keeps pending acknowledgements from verifying the matching routes.
    pub fn supersede(&mut self, matches: impl Fn(Ipv6Addr, Hop) -> bool) {
        let affected = self.pending.iter_mut().filter(|it| matches(it.reply.destination, it.hop));
        affected.for_each(|it| it.route = None);
    }
}

impl Loadng {
    /// Notes an accepted message from a neighbour. An answer proves that the link is bidirectional.
    pub(super) fn hear(&mut self, now: Instant, hop: Hop, is_answer: bool) {
        let Neighbors { all, blacklist, .. } = &mut self.neighbors;
        if is_answer {
            blacklist.remove(&hop);
        }
        if all.len() < MAX_ENTRIES || all.contains_key(&hop) {
            let bidirectional = is_answer || all.get(&hop).is_some_and(|it| it.bidirectional);
            let expires = now + self.config.hold_time;
            all.insert(hop, Neighbor { bidirectional, expires, heard: now, checks: 0 });
        }
    }

    /// Notes that data for `destination` goes to this neighbour. If the neighbour's daemon has
    /// died, its kernel still answers solicitations. So a silent neighbour gets an RREP with hop
    /// limit 1, which it must acknowledge.
    pub(super) fn use_neighbor(&mut self, now: Instant, hop: Hop, destination: Ipv6Addr) {
        let Some(neighbor) = self.neighbors.all.get_mut(&hop) else { return };
        neighbor.expires = now + self.config.hold_time;
        if now < neighbor.heard + MAX_SILENCE
            || self.neighbors.pending.iter().any(|it| it.hop == hop)
        {
            return;
        } else if neighbor.checks == MAX_CHECKS {
            return self.lose_hops(now, |other| other == hop);
        }
        let own = self.address_for(destination).or_else(|| self.links.get(&hop.0)?.source);
        let Some(own) = own else { return };

        let reply = Routing { hop_limit: 1, ..self.originate(own, destination) };
        if self.await_ack(now, hop, reply, None) {
            self.neighbors.all.entry(hop).and_modify(|it| it.checks += 1);
            self.send(now, hop, Message::Reply { routing: reply, ack_required: true }, None);
        }
    }

    /// Adds an RREP to the Pending Acknowledgment Set. Returns whether there was room.
    fn await_ack(&mut self, now: Instant, hop: Hop, reply: Routing, route: Option<Tuple>) -> bool {
        let pending = &self.neighbors.pending;
        let has_room = pending.len() < MAX_ENTRIES
            && pending.iter().filter(|it| it.hop == hop).count() < MAX_PENDING_PER_HOP;
        let Some(settings) = self.active(hop.0).filter(|_| has_room) else {
            self.count(Some(hop.0), Counter::OverLimit);
            return false;
        };
        self.neighbors.pending.push(Pending { hop, reply, due: now + settings.ack_timeout, route });
        true
    }

    /// Sends an RREP towards its destination (13.4), and returns whether that was possible. `raw`
    /// is the received message, if the RREP is being forwarded.
    pub(super) fn send_reply(
        &mut self,
        now: Instant,
        reply: Routing,
        raw: Option<rfc5444::Message>,
    ) -> bool {
        let route = self.routes.latest(now, reply.destination);
        let Some((route, settings)) = route.and_then(|it| Some((it, self.active(it.hop.0)?)))
        else {
            self.count(None, Counter::NoWayBack);
            return false;
        };
        let hop = route.hop;
        let ack_required = settings.ack_required;
        if ack_required && !self.await_ack(now, hop, reply, Some(route)) {
            return false;
        }
        // The router that sent the RREP is about to send data back through this one. With an
        // older route that leads elsewhere, perhaps to that router, the data could loop.
        self.routes.unverify(reply.destination, |it| it.hop != hop);
        self.neighbors.supersede(|to, other| to == reply.destination && other != hop);

        self.send(now, hop, Message::Reply { routing: reply, ack_required }, raw);
        true
    }

    /// Stops data from taking an older route to `destination`, after an RREP for it was not
    /// forwarded. The previous router will send data here, and an older route could lead back to
    /// that router.
    pub(super) fn unverify_older(&mut self, now: Instant, destination: Ipv6Addr) {
        let latest = self.routes.latest(now, destination).map(|it| it.origin());
        let is_older = |it: &Tuple| Some(it.origin()) != latest;
        self.routes.unverify(destination, is_older);
        let pending =
            self.neighbors.pending.iter_mut().filter(|it| it.reply.destination == destination);
        pending.for_each(|it| _ = it.route.take_if(|route| is_older(route)));
    }

    /// Processes an RREP-ACK (15.2). It also verifies the route that the RREP took, so the
    /// destination needs no route discovery of its own to answer.
    pub(super) fn receive_ack(
        &mut self,
        now: Instant,
        hop: Hop,
        originator: Ipv6Addr,
        sequence: u16,
    ) {
        self.hear(now, hop, true);
        let key = |it: &Pending| (it.hop, it.reply.originator, it.reply.sequence);
        let pending = &mut self.neighbors.pending;
        let Some(at) = pending.iter().position(|it| key(it) == (hop, originator, sequence)) else {
            return;
        };
        let Pending { reply, route, .. } = pending.remove(at);
        if let Some(route) = route {
            let route = Tuple { expires: now + self.config.hold_time, ..route };
            self.verify(reply.destination, route, (reply.hop_count > 0).then_some(originator));
        }
    }

    /// Ignores a neighbour's RREQs for B_HOLD_TIME.
    pub(super) fn blacklist(&mut self, now: Instant, hop: Hop) {
        debug!("{} does not answer, and is blacklisted", hop.1);
        self.neighbors.all.entry(hop).and_modify(|it| it.bidirectional = false);
        if self.neighbors.blacklist.len() < MAX_ENTRIES {
            self.neighbors.blacklist.insert(hop, now + self.config.blacklist_time);
        } else {
            self.count(Some(hop.0), Counter::OverLimit);
        }
    }

    /// Forgets a port's neighbours, and takes them off the blacklist.
    pub(super) fn lose_port(&mut self, now: Instant, port: PortId) {
        self.neighbors.blacklist.retain(|hop, _| hop.0 != port);
        self.lose_hops(now, |hop| hop.0 == port);
    }

    pub(super) fn expire_neighbors(&mut self, now: Instant) -> Option<Instant> {
        let Neighbors { all, pending, blacklist } = &mut self.neighbors;
        // A neighbour is kept for as long as an expired route through it can be restored.
        all.retain(|_, it| now < it.expires + self.config.net_traversal_time);
        blacklist.retain(|_, until| now < *until);
        for late in pending.extract_if(.., |it| now >= it.due).collect::<Vec<Pending>>() {
            self.count(Some(late.hop.0), Counter::Unacknowledged);
            self.blacklist(now, late.hop);
            if late.route.is_some() {
                self.unverify_older(now, late.reply.destination);
            }
        }
        self.neighbors.pending.iter().map(|it| it.due).min()
    }
}
