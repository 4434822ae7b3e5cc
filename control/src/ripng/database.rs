//! What this router advertises, and the garbage collection of what it has withdrawn (2.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use wire::ripng::INFINITY;

use super::routes::is_routable;
use super::{Ripng, RouteAttributes};
use crate::router::{Exported, Path, RouteView, Source};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Connected(PortId),
    Default,
    Redistributed {
        from: Source,
        /// The route's next hop, if it has just one and that is link-local.
        via: Option<(PortId, Ipv6Addr)>,
        /// A bit for each port that has a next hop of the route.
        ports: u128,
    },
    Learned(PortId),
}

impl Origin {
    /// Whether the route has a next hop on this port, so that split horizon applies.
    pub fn leads_to(self, port: PortId) -> bool {
        match self {
            Self::Learned(on) => on == port,
            Self::Redistributed { ports, .. } => ports >> port.index() & 1 == 1,
            Self::Connected(_) | Self::Default => false,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Advert {
    pub origin: Origin,
    pub metric: u8,
    pub tag: u16,
    /// When the metric became infinity.
    pub withdrawn_at: Option<Instant>,
}

impl Advert {
    fn new(origin: Origin, metric: u8, tag: u16) -> Self {
        Self { origin, metric, tag, withdrawn_at: None }
    }

    fn is_lost_route(&self) -> bool {
        self.withdrawn_at.is_some() && matches!(self.origin, Origin::Learned(_))
    }
}

#[derive(Default)]
pub(super) struct Database {
    /// The advertised routes, chosen from the next three fields in their order.
    pub adverts: BTreeMap<Ipv6Net, Advert>,
    /// The ports' prefixes, and the default route.
    own: BTreeMap<Ipv6Net, Advert>,
    redistributed: BTreeMap<Ipv6Net, Advert>,
    /// The prefixes whose learned route the RIB uses.
    in_use: BTreeSet<Ipv6Net>,
    garbage: BTreeSet<(Instant, Ipv6Net)>,
    /// How many of the prefixes in `garbage` were learned routes.
    lost_routes: usize,
}

impl Database {
    /// Whether an offer may be learned. An offer above the metric of a redistributed route may be
    /// that route coming back, which would loop.
    pub fn may_learn(&self, prefix: Ipv6Net, offered: u8) -> bool {
        !self.own.contains_key(&prefix)
            && self.redistributed.get(&prefix).is_none_or(|it| offered <= it.metric)
    }

    pub fn lost_routes_besides(&self, prefix: Ipv6Net) -> usize {
        self.lost_routes - usize::from(self.adverts.get(&prefix).is_some_and(Advert::is_lost_route))
    }

    pub fn deadline(&self, garbage_time: Duration) -> Option<Instant> {
        self.garbage.first().map(|(withdrawn_at, _)| *withdrawn_at + garbage_time)
    }

    pub fn collect_garbage(&mut self, now: Instant, garbage_time: Duration) {
        while let Some(&(withdrawn_at, prefix)) = self.garbage.first()
            && now >= withdrawn_at + garbage_time
        {
            self.remove(prefix);
        }
    }

    fn remove(&mut self, prefix: Ipv6Net) {
        if let Some(old @ Advert { withdrawn_at: Some(at), .. }) = self.adverts.remove(&prefix) {
            self.garbage.remove(&(at, prefix));
            self.lost_routes -= usize::from(old.is_lost_route());
        }
    }

    fn replace(&mut self, prefix: Ipv6Net, new: Advert) {
        self.remove(prefix);
        self.adverts.insert(prefix, new);
        self.garbage.extend(new.withdrawn_at.map(|at| (at, prefix)));
        self.lost_routes += usize::from(new.is_lost_route());
    }
}

impl Ripng {
    /// Notes which routes the RIB uses. Only the last change to each prefix counts.
    pub(super) fn follow_rib(&mut self, now: Instant, changes: Exported) {
        for (prefix, route) in BTreeMap::from_iter(changes) {
            let Database { redistributed, in_use, .. } = &mut self.database;
            redistributed.remove(&prefix);
            in_use.remove(&prefix);
            match route.filter(|_| is_routable(prefix)) {
                Some(route) if route.source == Source::Ripng => drop(in_use.insert(prefix)),
                Some(route) => {
                    let mut all = self.config.redistribute.iter();
                    let entry = all.find(|it| it.export.sources.contains(&route.source));
                    redistributed
                        .extend(entry.map(|it| (prefix, for_other_source(&route, it.attributes))));
                }
                None => {}
            }
            self.review_route(now, prefix);
            self.advertise(now, prefix);
        }
    }

    /// Updates the routes for the ports' prefixes (2) and the default route (2.2).
    pub(super) fn originate(&mut self, now: Instant) {
        let mut own: BTreeMap<Ipv6Net, Advert> = BTreeMap::new();
        for it in self.interfaces.values().filter(|it| !it.leaving) {
            let advert = Advert::new(Origin::Connected(it.port), it.settings.cost, 0);
            let prefixes = it.link.iter().flat_map(|link| &link.addresses).map(Ipv6Net::trunc);
            for prefix in prefixes.filter(|prefix| is_routable(*prefix)) {
                if own.get(&prefix).is_none_or(|other| advert.metric < other.metric) {
                    own.insert(prefix, advert);
                }
            }
        }
        if let Some(attributes) = self.config.default_route {
            let advert =
                Advert::new(Origin::Default, attributes.metric, attributes.tag.unwrap_or(0));
            own.insert(Ipv6Net::default(), advert);
        }
        let old = std::mem::replace(&mut self.database.own, own.clone());
        self.request_tables_if(old.keys().any(|prefix| !own.contains_key(prefix)));
        for prefix in old.into_keys().chain(own.into_keys()) {
            self.review_route(now, prefix);
            self.advertise(now, prefix);
        }
    }

    /// Updates a prefix's advert, and sets its route change flag on the ports that it affects
    /// (2.5.1).
    pub(super) fn advertise(&mut self, now: Instant, prefix: Ipv6Net) {
        let Database { adverts, own, redistributed, in_use, .. } = &self.database;
        let learned = self.routes.learned.get(&prefix).filter(|_| in_use.contains(&prefix));
        let learned =
            learned.map(|it| Advert::new(Origin::Learned(it.offer.port), it.metric, it.offer.tag));
        let old = adverts.get(&prefix).copied();
        let withdrawn = old.map(|old| Advert {
            metric: INFINITY,
            withdrawn_at: old.withdrawn_at.or(Some(now)),
            ..old
        });
        let new =
            own.get(&prefix).or(redistributed.get(&prefix)).copied().or(learned).or(withdrawn);
        if let Some(new) = new.filter(|new| Some(*new) != old) {
            self.database.replace(prefix, new);
            self.interfaces.values_mut().for_each(|it| it.flag_change(prefix, old, new));
        }
    }
}

fn for_other_source(route: &RouteView, attributes: RouteAttributes) -> Advert {
    let via = match *route.target.paths() {
        [Path::Gateway(port, via)] if via.is_unicast_link_local() => Some((port, via)),
        _ => None,
    };
    let tag = attributes.tag.or(route.tag.try_into().ok()).unwrap_or(0);
    let ports = route.target.paths().iter().fold(0, |ports, path| match path {
        Path::Gateway(port, _) => ports | 1 << port.index(),
        _ => ports,
    });
    Advert::new(Origin::Redistributed { from: route.source, via, ports }, attributes.metric, tag)
}
