//! The LSAs that follow from routes: inter-area (12.4.3), external (12.4.4) and NSSA (RFC 3101).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::Instant;

use ipnet::Ipv6Net;
use wire::ospf::{AreaId, Contents, External, INFINITY, LsaType, Prefix, RouterId};

use super::origin::Wanted;
use super::{AreaKind, Ospf, Redistributed, Route, RouteKind, Scope};
use crate::router::Path;

const LSA_TYPES: [LsaType; 4] =
    [LsaType::INTER_AREA_PREFIX, LsaType::INTER_AREA_ROUTER, LsaType::EXTERNAL, LsaType::NSSA];

/// Assigns Link State IDs. An ID has no meaning, but a prefix keeps its ID while it is advertised.
#[derive(Default)]
pub(super) struct LinkStateIds {
    current: BTreeMap<Ipv6Net, u32>,
    previous: BTreeMap<Ipv6Net, u32>,
    last: u32,
}

impl LinkStateIds {
    fn of(&mut self, prefix: Ipv6Net) -> u32 {
        *self.current.entry(prefix).or_insert_with(|| {
            self.previous.remove(&prefix).unwrap_or_else(|| {
                self.last = self.last.wrapping_add(1);
                self.last
            })
        })
    }
}

fn external(prefix: Ipv6Net, route: &Redistributed, forwarding: Option<Ipv6Addr>) -> External {
    let &Redistributed { type_2, metric, tag, .. } = route;
    External { prefix: Prefix::new(prefix), type_2, metric, forwarding, tag, reference: None }
}

impl Ospf {
    pub(super) fn summarize(&mut self, now: Instant) {
        let mut ids = std::mem::take(&mut self.origin.link_state_ids);
        let mut wanted = Wanted::new();
        let areas = self.areas();
        let is_border = self.is_border_router();
        let mut want = |scope, kind, id, contents: Contents| {
            wanted.insert((scope, self.own_key(kind, id)), contents.encode());
        };
        for &area in areas.iter().filter(|_| is_border) {
            for (net, metric) in self.prefixes_for(area) {
                let contents = Contents::InterAreaPrefix { metric, prefix: Prefix::new(net) };
                want(Scope::Area(area), LsaType::INTER_AREA_PREFIX, ids.of(net), contents);
            }
            for (router, contents) in self.boundary_routers_for(area) {
                want(Scope::Area(area), LsaType::INTER_AREA_ROUTER, router.0, contents);
            }
        }
        let config = &self.config;
        let of_kind = |kind| areas.iter().copied().filter(move |it| config.area(*it).kind == kind);
        let normal: Vec<AreaId> = of_kind(AreaKind::Normal).collect();
        if !normal.is_empty() {
            let translated = self.externals.translated.values().map(|&lsa| {
                let options = lsa.prefix.options & !Prefix::PROPAGATE;
                External { prefix: Prefix { options, ..lsa.prefix }, ..lsa }
            });
            let own = self.redistributed.iter();
            let own = own.map(|(net, it)| external(*net, it, self.on_link(&normal, it.via)));
            for lsa in translated.chain(own) {
                let id = ids.of(lsa.prefix.net);
                want(Scope::System, LsaType::EXTERNAL, id, Contents::External(lsa));
            }
        }
        for area in of_kind(AreaKind::Nssa) {
            for lsa in self.nssa_routes_for(area, normal.is_empty()) {
                let id = ids.of(lsa.prefix.net);
                want(Scope::Area(area), LsaType::NSSA, id, Contents::External(lsa));
            }
        }
        ids.previous = std::mem::take(&mut ids.current);
        self.origin.link_state_ids = ids;
        self.origin.want(now, |kind| LSA_TYPES.contains(&kind), wanted);
    }

    /// A route is not offered to the area that it comes from or leads into.
    fn may_offer(&self, route: &Route, area: AreaId) -> bool {
        let in_area = |port| self.links_in(area).any(|(it, _)| it.port() == Some(port));
        route.area != area
            && route.cost < INFINITY
            && !route.paths.iter().filter_map(Path::port).any(in_area)
    }

    fn prefixes_for(&self, area: AreaId) -> BTreeMap<Ipv6Net, u32> {
        let settings = self.config.area(area);
        let mut prefixes = BTreeMap::new();
        // The backbone's ranges are not applied towards a transit area.
        let applies_ranges = |from| from != AreaId::BACKBONE || !self.table.transit.contains(&area);
        if settings.summaries {
            for (&prefix, route) in &self.table.internal {
                let in_range = route.kind == RouteKind::IntraArea
                    && applies_ranges(route.area)
                    && self.range_of(route.area, prefix).is_some();
                if route.kind != RouteKind::Range && !in_range && self.may_offer(route, area) {
                    prefixes.insert(prefix, route.cost);
                }
            }
            for (&(from, prefix), &cost) in &self.table.ranges {
                let mut ranges = self.config.area(from).ranges.iter();
                let advertised = ranges.any(|it| it.prefix == prefix && it.advertise);
                if from != area && applies_ranges(from) && advertised {
                    prefixes.insert(prefix, cost.min(INFINITY - 1));
                }
            }
        }
        // The default route of a stub area or NSSA (12.4.3.1; RFC 3101, 2.7).
        if settings.kind == AreaKind::Stub || !settings.summaries {
            prefixes.insert(Ipv6Net::default(), settings.default_cost);
        }
        prefixes
    }

    fn boundary_routers_for(&self, area: AreaId) -> Vec<(RouterId, Contents)> {
        if self.config.area(area).kind != AreaKind::Normal {
            return Vec::new();
        }
        let routers: BTreeSet<RouterId> = self.table.routers.keys().map(|(it, _)| *it).collect();
        let offers = routers.into_iter().filter_map(|router| {
            let best = self.boundary_route(router)?;
            let (options, metric) = (best.options, best.route.cost);
            let contents = Contents::InterAreaRouter { options, metric, router };
            self.may_offer(&best.route, area).then_some((router, contents))
        });
        offers.collect()
    }

    /// A route that is to leave the NSSA needs a forwarding address inside it (RFC 3101, 2.3).
    fn nssa_routes_for(&self, area: AreaId, propagate: bool) -> Vec<External> {
        let settings = self.config.area(area);
        let own_address = self.address_in(area);
        let is_border = self.is_border_router();
        let own = self.redistributed.iter().map(|(&prefix, route)| {
            // A border router's default route is not propagated (RFC 3101, 2.4).
            let propagate = propagate && !(is_border && prefix.prefix_len() == 0);
            let forwarding = self.on_link(&[area], route.via).or(own_address.filter(|_| propagate));
            let mut lsa = external(prefix, route, forwarding);
            if propagate && forwarding.is_some() {
                lsa.prefix.options = Prefix::PROPAGATE;
            }
            lsa
        });
        let default = (is_border && settings.summaries).then(|| {
            let metric = settings.default_cost;
            let route = Redistributed { type_2: true, metric, tag: None, via: None };
            external(Ipv6Net::default(), &route, None)
        });
        default.into_iter().chain(own).collect()
    }

    /// The address, if it is on one of this router's links in these areas.
    fn on_link(&self, areas: &[AreaId], address: Option<Ipv6Addr>) -> Option<Ipv6Addr> {
        let links = areas.iter().flat_map(|area| self.links_in(*area));
        let mut prefixes = links.flat_map(|(_, link)| &link.addresses);
        address.filter(|address| prefixes.any(|prefix| prefix.contains(address)))
    }
}
