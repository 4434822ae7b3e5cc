//! Route discovery (12.1): which packets start one, and its retries and rate limit.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use tracing::debug;
use wire::loadng::Routing;

use super::config::{MAX_DISCOVERIES, zero};
use super::{Counter, Loadng, is_routable};
use crate::Outcome;
use crate::router::{DemandCommand, Flow};

/// A silent local host starts a route discovery only while fewer than this many are running.
const MAX_HOST_DISCOVERIES: usize = 8;
/// After a route discovery fails, packets for its destination are refused at once for this long.
const HOLD_DOWN: Duration = Duration::from_millis(500);

/// Why a route discovery was not started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotRoutable,
    OwnAddress,
    NoAddress,
    Busy,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotRoutable => "no route can lead to a link-local, multicast or reserved address",
            Self::OwnAddress => "it is this host's own address",
            Self::NoAddress => "this host has no address to be answered at: give it a routable one",
            Self::Busy => "too many searches are under way: see `rbridge show loadng searches`",
        })
    }
}

impl std::error::Error for Refusal {}

pub(super) struct Discovery {
    pub originator: Ipv6Addr,
    pub requests: u16,
    /// When the next RREQ is due, or the route discovery fails.
    pub due: Instant,
}

pub(super) struct Discoveries {
    pub all: BTreeMap<Ipv6Addr, Discovery>,
    failed: BTreeMap<Ipv6Addr, Instant>,
    /// This router's RREQs that may still come back. An RREQ sent for a host has the host's address
    /// as its originator, so only this list identifies it.
    sent: VecDeque<(Ipv6Addr, u16, Instant)>,
    next_request_at: Instant,
}

impl Discoveries {
    pub fn new(now: Instant) -> Self {
        let (all, failed, sent) = Default::default();
        Self { all, failed, sent, next_request_at: now }
    }

    pub fn has_sent(&self, originator: Ipv6Addr, sequence: u16) -> bool {
        self.sent.iter().any(|it| (it.0, it.1) == (originator, sequence))
    }
}

impl Loadng {
    /// Starts a route discovery, even if there is a route. An [`Outcome`] follows.
    pub fn discover(&mut self, now: Instant, destination: Ipv6Addr) -> Result<(), Refusal> {
        self.start_discovery(now, self.address_for(destination), destination)
    }

    fn start_discovery(
        &mut self,
        now: Instant,
        originator: Option<Ipv6Addr>,
        destination: Ipv6Addr,
    ) -> Result<(), Refusal> {
        if !is_routable(destination) {
            return Err(Refusal::NotRoutable);
        } else if self.addresses.contains(&destination) {
            return Err(Refusal::OwnAddress);
        } else if self.discoveries.all.contains_key(&destination) {
            return Ok(());
        } else if self.discoveries.all.len() == MAX_DISCOVERIES {
            return Err(Refusal::Busy);
        }
        let originator = originator.ok_or(Refusal::NoAddress)?;
        self.discoveries.all.insert(destination, Discovery { originator, requests: 0, due: now });
        Ok(())
    }

    /// Handles a packet that waits for a route. Only its ingress router starts a route discovery
    /// (12).
    pub(super) fn miss(&mut self, now: Instant, flow: Flow) {
        let Flow { source, destination, .. } = flow;
        let transit = self.transit_port(flow);
        if transit.is_some() {
            self.refresh(now, destination);
        }
        if self.is_routed(destination) || self.discoveries.all.contains_key(&destination) {
            return;
        }
        if let Some(port) = transit {
            self.report_undelivered(now, flow);
            return self.commands.push(DemandCommand::Discard(destination, port));
        }
        let is_ours = self.addresses.contains(&source)
            || flow.arrival.is_some() && flow.arrival == self.passive_port_of(source);
        let originator = if is_ours { Some(source) } else { self.address_for(destination) };
        let held_down = self.discoveries.failed.get(&destination).is_some_and(|until| now < *until);
        if held_down || self.start_discovery(now, originator, destination).is_err() {
            self.commands.push(DemandCommand::Refuse(destination));
        }
    }

    /// Starts a route discovery for a silent host of a passive port, which may have moved to
    /// another router. Packets for the host match the port's prefix, so they never cause a miss.
    pub(super) fn discover_moved_host(&mut self, now: Instant, host: Ipv6Addr) {
        let has_room = self.discoveries.all.len() < MAX_HOST_DISCOVERIES;
        if self.config.prefixes.iter().any(|prefix| prefix.contains(&host))
            && has_room
            && self.passive_port_of(host).is_some()
            && !self.is_routed(host)
        {
            // No packet waits for the result, so a refusal does not matter.
            let _ = self.discover(now, host);
        }
    }

    pub(super) fn end_discovery(&mut self, destination: Ipv6Addr, outcome: Outcome) {
        if self.discoveries.all.remove(&destination).is_some() {
            let is_found = outcome == Outcome::Found;
            debug!("found {} route to {destination}", if is_found { "a" } else { "no" });
            self.count(None, if is_found { Counter::Found } else { Counter::NotFound });
            self.outcomes.push_back((destination, outcome));
        }
    }

    pub(super) fn poll_discoveries(&mut self, now: Instant) -> Option<Instant> {
        let retries = u16::from(self.config.rreq_retries);
        self.discoveries.failed.retain(|_, until| now < *until);
        while self.discoveries.sent.pop_front_if(|(.., until)| now >= *until).is_some() {}

        let exhausted =
            self.discoveries.all.iter().filter(|(_, it)| it.requests > retries && now >= it.due);
        for (destination, requests) in
            exhausted.map(|(to, it)| (*to, it.requests)).collect::<Vec<_>>()
        {
            self.end_discovery(destination, Outcome::Unanswered { requests });
            self.discoveries.failed.insert(destination, now + HOLD_DOWN);
            self.commands.push(DemandCommand::Refuse(destination));
        }
        let longest_due = self.discoveries.all.iter().map(|(to, it)| (it.due, *to)).min();
        if let Some((due, destination)) = longest_due
            && now >= due.max(self.discoveries.next_request_at)
        {
            self.send_request(now, destination);
        }
        let Discoveries { all, next_request_at, .. } = &self.discoveries;
        let next = |it: &Discovery| {
            if it.requests > retries { it.due } else { it.due.max(*next_request_at) }
        };
        all.values().map(next).min()
    }

    fn send_request(&mut self, now: Instant, destination: Ipv6Addr) {
        let Some(discovery) = self.discoveries.all.get_mut(&destination) else { return };
        let originator = discovery.originator;
        let due = now + self.config.net_traversal_time * 2;
        (discovery.requests, discovery.due) = (discovery.requests + 1, due);
        let request = self.originate(originator, destination);
        self.discoveries.sent.push_back((originator, request.sequence, due));
        self.discoveries.next_request_at = now + self.config.rreq_min_interval;
        self.flood(now, request);
    }

    /// Makes a new RREQ or RREP. The originator is local, so any old route to it is deleted.
    pub(super) fn originate(&mut self, originator: Ipv6Addr, destination: Ipv6Addr) -> Routing {
        self.routes.forget(originator);
        self.sequence = self.sequence.wrapping_add(1);
        Routing {
            originator,
            destination,
            sequence: self.sequence,
            metric: zero(self.config.metric),
            hop_count: 0,
            hop_limit: self.config.max_hop_limit,
        }
    }
}
