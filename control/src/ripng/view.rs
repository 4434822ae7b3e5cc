//! What `rbridge show ripng` sees.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;

use super::database::Origin;
use super::{Counters, Ripng};
use crate::router::Source;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteView {
    pub prefix: Ipv6Net,
    /// The name of the route's source, or `default`.
    pub origin: &'static str,
    /// `advertised`, `withdrawn`, or `unused` for a learned route that the RIB does not use.
    pub state: &'static str,
    pub metric: u8,
    pub tag: u16,
    pub port: Option<PortId>,
    pub next_hop: Option<Ipv6Addr>,
    pub sender: Option<Ipv6Addr>,
    /// The time until the route times out, or until a withdrawn route is deleted.
    pub expires_in: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct NeighborView {
    pub port: PortId,
    pub address: Ipv6Addr,
    pub silent_for: Duration,
    pub routes: usize,
    pub note: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub struct InterfaceView {
    pub port: PortId,
    pub state: &'static str,
    pub source: Option<Ipv6Addr>,
    pub cost: u8,
    pub neighbors: usize,
    pub counters: Counters,
}

impl Ripng {
    /// All routes. A prefix has two if another source's route outranks a learned one.
    pub fn routes(&self, now: Instant) -> Vec<RouteView> {
        let timers = self.config.timers;
        let adverts = &self.database.adverts;
        let learned = self.routes.learned.iter().map(|(&prefix, it)| {
            let is_advertised = adverts.get(&prefix).is_some_and(|advert| {
                advert.origin == Origin::Learned(it.offer.port) && advert.withdrawn_at.is_none()
            });
            RouteView {
                prefix,
                origin: Source::Ripng.name(),
                state: if is_advertised { "advertised" } else { "unused" },
                metric: it.metric,
                tag: it.offer.tag,
                port: Some(it.offer.port),
                next_hop: Some(it.offer.next_hop),
                sender: Some(it.offer.sender),
                expires_in: Some(it.heard_at + timers.timeout - now),
            }
        });
        let others = adverts.iter().filter_map(|(&prefix, it)| {
            let (origin, port, next_hop) = match it.origin {
                Origin::Learned(_) if self.routes.learned.contains_key(&prefix) => return None,
                Origin::Learned(port) => (Source::Ripng.name(), Some(port), None),
                Origin::Connected(port) => (Source::Connected.name(), Some(port), None),
                Origin::Default => ("default", None, None),
                Origin::Redistributed { from, via, .. } => {
                    (from.name(), via.unzip().0, via.unzip().1)
                }
            };
            Some(RouteView {
                prefix,
                origin,
                state: if it.withdrawn_at.is_some() { "withdrawn" } else { "advertised" },
                metric: it.metric,
                tag: it.tag,
                port,
                next_hop,
                sender: None,
                expires_in: it.withdrawn_at.map(|at| at + timers.garbage - now),
            })
        });
        let mut views: Vec<RouteView> = others.chain(learned).collect();
        views.sort_by_key(|view| view.prefix);
        views
    }

    pub fn neighbors(&self, now: Instant) -> Vec<NeighborView> {
        let mut counts: BTreeMap<(PortId, Ipv6Addr), usize> = BTreeMap::new();
        for it in self.routes.learned.values() {
            *counts.entry((it.offer.port, it.offer.sender)).or_default() += 1;
        }
        let counts = &counts;
        let timeout = self.config.timers.timeout;
        let views = self.interfaces.iter().flat_map(|(&port, interface)| {
            interface.neighbors.heard_within(now, timeout).map(move |(&address, it)| NeighborView {
                port,
                address,
                silent_for: now - it.heard_at,
                routes: counts.get(&(port, address)).copied().unwrap_or(0),
                note: it.fault.filter(|(at, _)| now < *at + timeout).map(|(_, reason)| reason),
            })
        });
        views.collect()
    }

    pub fn interfaces(&self, now: Instant) -> Vec<InterfaceView> {
        let views = self.interfaces.values().filter(|it| !it.leaving).map(|it| InterfaceView {
            port: it.port,
            state: match (&it.link, it.source()) {
                (None, _) => "down",
                _ if it.settings.passive => "passive",
                (_, None) => "no-address",
                (_, Some(_)) => "up",
            },
            source: it.source(),
            cost: it.settings.cost,
            neighbors: it.neighbors.heard_within(now, self.config.timers.timeout).count(),
            counters: it.counters,
        });
        views.collect()
    }
}
