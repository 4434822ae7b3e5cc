//! The routes that were learned from neighbours: the choice among offers (2.4.2), and timeouts (2.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use tracing::debug;
use wire::ripng::INFINITY;

use super::Ripng;
use crate::router::{Path, Route, Source, Target};

/// A neighbour's advertisement of a prefix.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Offer {
    pub port: PortId,
    pub sender: Ipv6Addr,
    pub next_hop: Ipv6Addr,
    pub metric: u8,
    pub tag: u16,
}

#[derive(Clone, Copy)]
pub(super) struct Learned {
    pub offer: Offer,
    /// The offered metric plus the port's cost. It is less than infinity.
    pub metric: u8,
    preference: u8,
    pub heard_at: Instant,
}

impl Learned {
    fn for_rib(&self) -> Route {
        let target = Target::Paths(vec![Path::Gateway(self.offer.port, self.offer.next_hop)]);
        let (metric, tag) = (self.metric.into(), self.offer.tag.into());
        Route { metric, tag, preference: self.preference, ..Route::new(Source::Ripng, target) }
    }
}

#[derive(Default)]
pub(super) struct Routes {
    pub learned: BTreeMap<Ipv6Net, Learned>,
    by_age: BTreeSet<(Instant, Ipv6Net)>,
}

impl Routes {
    pub fn deadline(&self, timeout: Duration) -> Option<Instant> {
        self.by_age.first().map(|(heard_at, _)| *heard_at + timeout)
    }
}

pub(super) struct TableFull;

pub(super) fn is_routable(prefix: Ipv6Net) -> bool {
    let address = prefix.addr();
    let is_reserved =
        address.is_loopback() || address.is_unspecified() && prefix.prefix_len() == 128;
    !(is_reserved || address.is_multicast() || address.is_unicast_link_local())
}

impl Ripng {
    pub(super) fn receive_offer(
        &mut self,
        now: Instant,
        prefix: Ipv6Net,
        offer: Offer,
    ) -> Result<(), TableFull> {
        let new = self.evaluate(prefix, offer, now);
        let is_taken = match (self.routes.learned.get(&prefix), new) {
            (None, Some(_)) if !self.has_room_for(prefix) => return Err(TableFull),
            (None, Some(_)) => true,
            // A route belongs to its sender, and not to the next hop that the sender named.
            (Some(old), _) if (old.offer.port, old.offer.sender) == (offer.port, offer.sender) => {
                true
            }
            (Some(old), Some(Learned { metric, .. })) => {
                let is_half_expired = now >= old.heard_at + self.config.timers.timeout / 2;
                metric < old.metric || metric == old.metric && is_half_expired
            }
            (_, None) => false,
        };
        if is_taken {
            self.set_route(now, prefix, new);
        }
        Ok(())
    }

    /// The route that an offer gives, or `None` if the offer is unreachable or not accepted.
    fn evaluate(&self, prefix: Ipv6Net, offer: Offer, heard_at: Instant) -> Option<Learned> {
        let interface = self.interfaces.get(&offer.port).filter(|it| it.is_listening())?;
        let metric = offer.metric.saturating_add(interface.settings.cost);
        let is_usable = metric < INFINITY
            && interface.source() != Some(offer.next_hop)
            && interface.settings.listens_to(offer.sender)
            && interface.settings.filter_in.permits(prefix)
            && self.database.may_learn(prefix, offer.metric);
        let preference = self.config.preference_for(offer.tag);
        is_usable.then_some(Learned { offer, metric, preference, heard_at })
    }

    /// Lost routes count too, or a neighbour that kept changing its prefixes could fill the database.
    fn has_room_for(&self, prefix: Ipv6Net) -> bool {
        self.routes.learned.len() + self.database.lost_routes_besides(prefix)
            < self.config.max_routes
    }

    fn set_route(&mut self, now: Instant, prefix: Ipv6Net, new: Option<Learned>) {
        let Routes { learned, by_age } = &mut self.routes;
        let old = match new {
            Some(new) => learned.insert(prefix, new),
            None => learned.remove(&prefix),
        };
        if let Some(old) = old {
            by_age.remove(&(old.heard_at, prefix));
        }
        by_age.extend(new.map(|new| (new.heard_at, prefix)));
        if old.zip(new).is_some_and(|(old, new)| old.preference != new.preference) {
            // The RIB replaces only a route of the same preference.
            self.route_changes.push((prefix, None));
        }
        let contents = |it: Learned| (it.offer, it.metric, it.preference);
        if old.map(contents) != new.map(contents) {
            match new {
                Some(Learned { offer, metric, .. }) => {
                    debug!(%prefix, "RIPng reaches {prefix} via {}, at metric {metric}", offer.next_hop)
                }
                None => debug!(%prefix, "RIPng has lost {prefix}"),
            }
            self.route_changes.push((prefix, new.as_ref().map(Learned::for_rib)));
            self.advertise(now, prefix);
        }
    }

    /// Evaluates a route again, without restarting its timeout. Returns whether the route was lost.
    pub(super) fn review_route(&mut self, now: Instant, prefix: Ipv6Net) -> bool {
        let Some(old) = self.routes.learned.get(&prefix) else { return false };
        let new = self.evaluate(prefix, old.offer, old.heard_at);
        self.set_route(now, prefix, new);
        new.is_none()
    }

    /// Evaluates the routes of some ports again. Returns whether any route was lost.
    pub(super) fn review_routes(&mut self, now: Instant, on: impl Fn(PortId) -> bool) -> bool {
        let own = self.routes.learned.iter().filter(|(_, it)| on(it.offer.port));
        let own = Vec::from_iter(own.map(|(prefix, _)| *prefix));
        own.into_iter().filter(|prefix| self.review_route(now, *prefix)).count() > 0
    }

    pub(super) fn time_out_routes(&mut self, now: Instant) {
        while let Some(&(heard_at, prefix)) = self.routes.by_age.first()
            && now >= heard_at + self.config.timers.timeout
        {
            self.set_route(now, prefix, None);
        }
    }

    /// Drops the routes that exceed a lowered `max_routes`.
    pub(super) fn enforce_max_routes(&mut self, now: Instant) {
        while self.routes.learned.len() > self.config.max_routes
            && let Some((&prefix, _)) = self.routes.learned.last_key_value()
        {
            self.set_route(now, prefix, None);
        }
    }
}
