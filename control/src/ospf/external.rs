//! Routes to destinations outside the autonomous system (16.4; RFC 3101, 2.5).

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use wire::ospf::{AreaId, Contents, External, INFINITY, LsaType, Prefix, RouterId, RouterLsa};

use super::routes::{RouterRoute, Table, is_usable, merge};
use super::{AreaKind, Ospf, Route, RouteKind, Scope};
use crate::router::Path;

/// Step 6. The least is the best.
type Rank = (RouteKind, u32, bool, u32);

/// 16.4.1: a path within an area other than the backbone beats any other.
fn is_second_best(route: &Route) -> bool {
    route.kind != RouteKind::IntraArea || route.area == AreaId::BACKBONE
}

impl Ospf {
    /// Step 3: of the areas' paths to a boundary router, the one to use.
    pub(super) fn boundary_route<'a>(
        &self,
        table: &'a Table,
        router: RouterId,
    ) -> Option<&'a RouterRoute> {
        table
            .routes_to(router)
            .filter(|it| it.flags & RouterLsa::BOUNDARY != 0)
            .filter(|it| self.config.area(it.route.area).kind == AreaKind::Normal)
            .min_by_key(|it| (is_second_best(&it.route), it.route.cost, Reverse(it.route.area)))
    }

    /// Returns the NSSA routes in use that this router is to pass on (RFC 3101, 3.2).
    pub(super) fn add_external(&self, table: &mut Table) -> BTreeMap<Ipv6Net, External> {
        let nssas =
            self.areas().into_iter().filter(|it| self.config.area(*it).kind == AreaKind::Nssa);
        let is_border = self.is_border_router();
        let (mut found, mut translatable) = (Vec::new(), Vec::new());
        for nssa in nssas.map(Some).chain([None]) {
            let (scope, kind) = match nssa {
                Some(area) => (Scope::Area(area), LsaType::NSSA),
                None => (Scope::System, LsaType::EXTERNAL),
            };
            let translates = is_border && nssa.is_some_and(|area| self.is_translator(table, area));
            for (key, contents) in self.database.read(scope, kind) {
                let Contents::External(lsa) = contents else { continue };
                let (prefix, propagate) =
                    (lsa.prefix.net, lsa.prefix.options & Prefix::PROPAGATE != 0);
                // Two routers that each offer a default route must not point it at each other.
                let offers_default = || {
                    self.redistributed.contains_key(&prefix)
                        || (is_border && nssa.is_some() && !propagate)
                };
                if table.internal.contains_key(&prefix)
                    || (prefix.prefix_len() == 0 && offers_default())
                {
                    continue;
                }
                let Some((rank, route)) = self.external_route(table, nssa, key.router, &lsa) else {
                    continue;
                };
                found.push((prefix, rank, route));
                if translates && propagate && lsa.forwarding.is_some() {
                    translatable.push((rank, lsa));
                }
            }
        }
        found.sort_unstable_by_key(|(prefix, rank, route)| (*prefix, *rank, route.area));
        found.dedup_by(|(prefix, rank, route), (kept_prefix, kept_rank, kept)| {
            if (*prefix, *rank) == (*kept_prefix, *kept_rank) {
                merge(&mut kept.paths, &route.paths);
            }
            prefix == kept_prefix
        });
        translatable.retain(|(rank, lsa)| {
            found.binary_search_by_key(&(lsa.prefix.net, *rank), |it| (it.0, it.1)).is_ok()
        });
        table.external = found.into_iter().map(|(prefix, _, route)| (prefix, route)).collect();
        table.external.shrink_to_fit();
        translatable.into_iter().map(|(_, lsa)| (lsa.prefix.net, lsa)).collect()
    }

    /// Steps 1 to 4.
    fn external_route(
        &self,
        table: &Table,
        nssa: Option<AreaId>,
        router: RouterId,
        lsa: &External,
    ) -> Option<(Rank, Route)> {
        if lsa.metric == INFINITY || !is_usable(&lsa.prefix) {
            return None;
        }
        let boundary = match nssa {
            Some(area) => table
                .routers
                .get(&(router, area))
                .filter(|it| it.flags & RouterLsa::BOUNDARY != 0)?,
            None => self.boundary_route(table, router)?,
        };
        let way = match lsa.forwarding.filter(|address| !address.is_unspecified()) {
            Some(address) => self.forwarding_route(table, nssa, address)?,
            None => boundary.route.clone(),
        };
        let (kind, type_2_cost, cost) = match lsa.type_2 {
            true => (RouteKind::External2, lsa.metric, way.cost),
            false => (RouteKind::External1, 0, way.cost.saturating_add(lsa.metric)),
        };
        let rank = (kind, type_2_cost, is_second_best(&way), cost);
        Some((rank, Route { kind, cost, type_2_cost, is_own: false, ..way }))
    }

    fn forwarding_route(&self, table: &Table, nssa: Option<AreaId>, to: Ipv6Addr) -> Option<Route> {
        let mut covering = (0..=128).rev().filter_map(|len| Ipv6Net::new(to, len).ok());
        let route = covering.find_map(|prefix| table.internal.get(&prefix.trunc()))?;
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
        let onward = route.paths.iter().map(|&path| match path {
            Path::OnLink(port) => Path::Gateway(port, to),
            path => path,
        });
        Some(Route { paths: onward.collect(), ..route.clone() })
    }

    /// Of an NSSA's border routers, the one with the highest ID, unless another insists (RFC 3101, 3.1).
    fn is_translator(&self, table: &Table, nssa: AreaId) -> bool {
        !table.routers.iter().any(|(&(router, area), it)| {
            area == nssa
                && it.flags & RouterLsa::BORDER != 0
                && (router > self.config.router_id || it.flags & RouterLsa::TRANSLATOR != 0)
                && self.boundary_route(table, router).is_some()
        })
    }
}
