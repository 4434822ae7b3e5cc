//! Routes to destinations outside the autonomous system (16.4; RFC 3101, 2.5).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use wire::ospf::{AreaId, External, INFINITY, Prefix, RouterId, RouterLsa};

use super::routes::{RouterRoute, is_usable, merge};
use super::{AreaKind, Ospf, Route, RouteKind, Scope};

/// The order of preference of step 6. The lowest rank is the best.
type Rank = (RouteKind, u32, bool, u32);

/// 16.4.1: a path within an area other than the backbone beats any other.
fn is_less_preferred(route: &Route) -> bool {
    route.kind != RouteKind::IntraArea || route.area == AreaId::BACKBONE
}

#[derive(Default)]
pub(super) struct Externals {
    /// The external routes. A prefix that has an internal route is not here.
    pub routes: BTreeMap<Ipv6Net, Route>,
    /// The NSSA routes in use that this router translates to AS-external LSAs (RFC 3101, 3.2).
    pub translated: BTreeMap<Ipv6Net, External>,
}

impl Ospf {
    /// Step 3: chooses among the areas' paths to a boundary router.
    pub(super) fn boundary_route(&self, router: RouterId) -> Option<&RouterRoute> {
        self.table
            .routes_to(router)
            .filter(|it| it.flags & RouterLsa::BOUNDARY != 0)
            .filter(|it| self.config.area(it.route.area).kind == AreaKind::Normal)
            .min_by_key(|it| (is_less_preferred(&it.route), it.route.cost, Reverse(it.route.area)))
    }

    /// Works out the routes to the prefixes whose LSAs have changed, and to no others (16.6).
    /// Returns whether the translated routes have changed.
    pub(super) fn update_externals(&mut self) -> bool {
        let prefixes = self.database.take_changed_prefixes();
        let mut translation_changed = false;
        if prefixes.is_empty() {
            return false;
        }
        let is_border = self.is_border_router();
        let mut translating = self.areas();
        translating.retain(|area| is_border && self.is_translator(*area));
        for prefix in prefixes {
            let (route, translated) = self.best_external(prefix, is_border, &translating).unzip();
            translation_changed |=
                set(&mut self.externals.translated, prefix, translated.flatten());
            if set(&mut self.externals.routes, prefix, route.clone())
                && self.table.installed(prefix).is_none()
            {
                self.route_changes.push((prefix, route));
            }
        }
        translation_changed
    }

    /// Chooses a prefix's best external route (steps 5 and 6). Also returns the LSA to translate,
    /// if any.
    fn best_external(
        &self,
        prefix: Ipv6Net,
        is_border: bool,
        translating: &BTreeSet<AreaId>,
    ) -> Option<(Route, Option<External>)> {
        if self.table.internal.contains_key(&prefix) {
            return None;
        }
        let mut best: Option<(Rank, Route, Option<External>)> = None;
        for ((scope, key), lsa) in self.database.externals_for(prefix) {
            let nssa = if let Scope::Area(area) = scope { Some(area) } else { None };
            let propagate = lsa.prefix.options & Prefix::PROPAGATE != 0;
            // Two routers that each offer a default route must not point it at each other.
            let offers_default = || {
                self.redistributed.contains_key(&prefix)
                    || nssa.is_some_and(|area| {
                        is_border && !(propagate && self.config.area(area).summaries)
                    })
            };
            if prefix.prefix_len() == 0 && offers_default() {
                continue;
            }
            let Some((rank, route)) = self.external_route(nssa, key.router, &lsa) else {
                continue;
            };
            let translates = nssa.is_some_and(|area| translating.contains(&area));
            let translated = (translates && propagate && lsa.forwarding.is_some()).then_some(lsa);
            match &mut best {
                Some((known, ..)) if *known < rank => {}
                Some((known, kept, kept_translated)) if *known == rank => {
                    merge(&mut kept.paths, &route.paths);
                    *kept_translated = translated.or(*kept_translated);
                }
                _ => best = Some((rank, route, translated)),
            }
        }
        best.map(|(_, route, translated)| (route, translated))
    }

    /// The route that one external LSA gives (steps 1 to 4).
    fn external_route(
        &self,
        nssa: Option<AreaId>,
        router: RouterId,
        lsa: &External,
    ) -> Option<(Rank, Route)> {
        if lsa.metric == INFINITY || !is_usable(&lsa.prefix) {
            return None;
        }
        let boundary = match nssa {
            Some(area) => self
                .table
                .routers
                .get(&(router, area))
                .filter(|it| it.flags & RouterLsa::BOUNDARY != 0)?,
            None => self.boundary_route(router)?,
        };
        let internal = match lsa.forwarding.filter(|address| !address.is_unspecified()) {
            Some(address) => self.forwarding_route(nssa, address)?,
            None => boundary.route.clone(),
        };
        let (kind, type_2_cost, cost) = match lsa.type_2 {
            true => (RouteKind::External2, lsa.metric, internal.cost),
            false => (RouteKind::External1, 0, internal.cost.saturating_add(lsa.metric)),
        };
        let rank = (kind, type_2_cost, is_less_preferred(&internal), cost);
        let tag = lsa.tag.unwrap_or(0);
        Some((rank, Route { kind, cost, type_2_cost, tag, is_own: false, ..internal }))
    }

    fn forwarding_route(&self, nssa: Option<AreaId>, to: Ipv6Addr) -> Option<Route> {
        let mut covering = (0..=128).rev().filter_map(|len| Ipv6Net::new(to, len).ok());
        let route = covering.find_map(|prefix| self.table.internal.get(&prefix.trunc()))?;
        let allowed = match nssa {
            Some(area) => route.kind == RouteKind::IntraArea && route.area == area,
            None => {
                route.kind != RouteKind::Range
                    && self.config.area(route.area).kind == AreaKind::Normal
            }
        };
        if !allowed || self.own_addresses().any(|own| own.addr() == to) {
            return None;
        }
        let onward = route.paths.iter().map(|path| path.via(to));
        Some(Route { paths: onward.collect(), ..route.clone() })
    }

    /// Whether this router is an NSSA's translator: the border router with the highest ID, unless
    /// another sets the Nt bit (RFC 3101, 3.1).
    fn is_translator(&self, nssa: AreaId) -> bool {
        !self.table.routers.iter().any(|(&(router, area), it)| {
            area == nssa
                && it.flags & RouterLsa::BORDER != 0
                && (router > self.config.router_id || it.flags & RouterLsa::TRANSLATOR != 0)
                && self.boundary_route(router).is_some()
        })
    }
}

/// Sets or removes an entry. Returns whether the map changed.
fn set<T: Clone + PartialEq>(map: &mut BTreeMap<Ipv6Net, T>, key: Ipv6Net, new: Option<T>) -> bool {
    let old = match new.clone() {
        Some(new) => map.insert(key, new),
        None => map.remove(&key),
    };
    old != new
}
