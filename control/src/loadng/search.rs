//! Route discovery (12.1): which packets start one, and its retries and rate limit.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use tracing::debug;
use wire::loadng::Routing;

use super::config::zero;
use super::{Counter, Loadng, is_routable};
use crate::Outcome;
use crate::router::{DemandCommand, Flow};

pub(super) const MAX_SEARCHES: usize = 256;
/// A silent local host starts a route discovery only while fewer than this many are running.
const FEW_SEARCHES: usize = 8;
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

pub(super) struct Search {
    pub originator: Ipv6Addr,
    pub requests: u16,
    /// When the next RREQ is due, or the route discovery fails.
    pub due: Instant,
}

pub(super) struct Searches {
    pub all: BTreeMap<Ipv6Addr, Search>,
    failed: BTreeMap<Ipv6Addr, Instant>,
    /// This router's RREQs that may still come back. An RREQ sent for a host has the host's address
    /// as its originator, so only this list identifies it.
    sent: VecDeque<(Ipv6Addr, u16, Instant)>,
    next_request_at: Instant,
}

impl Searches {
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
        self.start_search(now, self.address_for(destination), destination)
    }

    fn start_search(
        &mut self,
        now: Instant,
        originator: Option<Ipv6Addr>,
        destination: Ipv6Addr,
    ) -> Result<(), Refusal> {
        if !is_routable(destination) {
            return Err(Refusal::NotRoutable);
        } else if self.addresses.contains(&destination) {
            return Err(Refusal::OwnAddress);
        } else if self.searches.all.contains_key(&destination) {
            return Ok(());
        } else if self.searches.all.len() == MAX_SEARCHES {
            return Err(Refusal::Busy);
        }
        let originator = originator.ok_or(Refusal::NoAddress)?;
        self.searches.all.insert(destination, Search { originator, requests: 0, due: now });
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
        if self.is_routed(destination) || self.searches.all.contains_key(&destination) {
            return;
        }
        if let Some(port) = transit {
            self.report_undelivered(now, flow);
            return self.commands.push(DemandCommand::Discard(destination, port));
        }
        let is_ours = self.addresses.contains(&source)
            || flow.arrival.is_some() && flow.arrival == self.home_of(source);
        let originator = if is_ours { Some(source) } else { self.address_for(destination) };
        let held_down = self.searches.failed.get(&destination).is_some_and(|until| now < *until);
        if held_down || self.start_search(now, originator, destination).is_err() {
            self.commands.push(DemandCommand::Refuse(destination));
        }
    }

    /// Starts a route discovery for a silent host of a passive port, which may have moved to
    /// another router. Packets for the host match the port's prefix, so they never cause a miss.
    pub(super) fn look_elsewhere(&mut self, now: Instant, host: Ipv6Addr) {
        let is_sought = self.config.prefixes.iter().any(|prefix| prefix.contains(&host));
        let is_free = self.searches.all.len() < FEW_SEARCHES;
        if is_sought && is_free && self.home_of(host).is_some() && !self.is_routed(host) {
            // No packet waits for the result, so a refusal does not matter.
            let _ = self.discover(now, host);
        }
    }

    pub(super) fn end_search(&mut self, destination: Ipv6Addr, outcome: Outcome) {
        if self.searches.all.remove(&destination).is_some() {
            let is_found = outcome == Outcome::Found;
            debug!("found {} route to {destination}", if is_found { "a" } else { "no" });
            self.count(None, if is_found { Counter::Found } else { Counter::NotFound });
            self.outcomes.push_back((destination, outcome));
        }
    }

    pub(super) fn poll_searches(&mut self, now: Instant) -> Option<Instant> {
        let retries = u16::from(self.config.rreq_retries);
        self.searches.failed.retain(|_, until| now < *until);
        while self.searches.sent.pop_front_if(|(.., until)| now >= *until).is_some() {}

        let spent =
            self.searches.all.iter().filter(|(_, it)| it.requests > retries && now >= it.due);
        for (destination, requests) in spent.map(|(to, it)| (*to, it.requests)).collect::<Vec<_>>()
        {
            self.end_search(destination, Outcome::Unanswered { requests });
            self.searches.failed.insert(destination, now + HOLD_DOWN);
            self.commands.push(DemandCommand::Refuse(destination));
        }
        let longest_due = self.searches.all.iter().map(|(to, it)| (it.due, *to)).min();
        if let Some((due, destination)) = longest_due
            && now >= due.max(self.searches.next_request_at)
        {
            self.send_request(now, destination);
        }
        let Searches { all, next_request_at, .. } = &self.searches;
        let next =
            |it: &Search| if it.requests > retries { it.due } else { it.due.max(*next_request_at) };
        all.values().map(next).min()
    }

    fn send_request(&mut self, now: Instant, destination: Ipv6Addr) {
        let Some(search) = self.searches.all.get_mut(&destination) else { return };
        let (originator, due) = (search.originator, now + self.config.net_traversal_time * 2);
        (search.requests, search.due) = (search.requests + 1, due);
        let request = self.originate(originator, destination);
        self.searches.sent.push_back((originator, request.sequence, due));
        self.searches.next_request_at = now + self.config.rreq_min_interval;
        self.flood(now, request);
    }

    /// Makes a new RREQ or RREP. The originator is local, so any old route to it is deleted.
    pub(super) fn originate(&mut self, originator: Ipv6Addr, destination: Ipv6Addr) -> Routing {
        self.routes.forget(originator);
        Routing {
            originator,
            destination,
            sequence: self.next_sequence(),
            metric: zero(self.config.metric),
            hop_count: 0,
            hop_limit: self.config.max_hop_limit,
        }
    }
}
