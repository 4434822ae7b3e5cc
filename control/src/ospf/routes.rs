//! The routing table, and the routes within and between areas (16.1 to 16.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Instant;

use fib::layout::MAX_PATHS;
use ipnet::Ipv6Net;
use tracing::debug;
use wire::ip::IPV6_MIN_MTU;
use wire::ospf::{AreaId, Contents, INFINITY, LsaType, Prefix, RouterId, RouterLsa};

use super::spf::Vertex;
use super::{Attachment, Ospf, Scope};
use crate::router::{self, Link, Path, Source, Target};

/// The types of route, the most preferred first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteKind {
    IntraArea,
    /// One of this router's address ranges. A packet that matches no longer prefix is discarded
    /// (11.1).
    Range,
    InterArea,
    External1,
    External2,
}

impl RouteKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::IntraArea => "intra-area",
            Self::Range => "range",
            Self::InterArea => "inter-area",
            Self::External1 => "external-1",
            Self::External2 => "external-2",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub kind: RouteKind,
    pub area: AreaId,
    /// The cost. For an external route of type 2, it covers only the internal part of the path.
    pub cost: u32,
    pub type_2_cost: u32,
    /// An external route's tag, or 0.
    pub tag: u32,
    /// The route leads to one of this router's own prefixes, so it is not given to the RIB.
    pub is_own: bool,
    pub paths: Arc<[Path]>,
}

impl Route {
    fn new(kind: RouteKind, area: AreaId, cost: u32, paths: Arc<[Path]>) -> Self {
        Self { kind, area, cost, type_2_cost: 0, tag: 0, is_own: false, paths }
    }

    /// Keeps the better of two routes, or the paths of both.
    fn offer(&mut self, other: Self) {
        let (own, others) = ((self.kind, self.cost), (other.kind, other.cost));
        if others < own {
            *self = other;
        } else if others == own && self.area == other.area {
            merge(&mut self.paths, &other.paths);
        }
    }
}

pub(super) fn merge(paths: &mut Arc<[Path]>, more: &[Path]) {
    let all: BTreeSet<Path> = paths.iter().chain(more).copied().collect();
    *paths = all.into_iter().take(MAX_PATHS).collect();
}

pub(super) fn is_routable(prefix: Ipv6Net) -> bool {
    !prefix.addr().is_multicast() && !prefix.addr().is_unicast_link_local()
}

pub(super) fn is_usable(prefix: &Prefix) -> bool {
    prefix.options & Prefix::NO_UNICAST == 0 && is_routable(prefix.net)
}

/// The route to an area border router or an AS boundary router.
pub(super) struct RouterRoute {
    pub route: Route,
    pub flags: u8,
    pub options: u32,
    /// An address that the router has advertised as its own.
    address: Option<Ipv6Addr>,
}

#[derive(Default)]
pub(super) struct Table {
    pub internal: BTreeMap<Ipv6Net, Route>,

    pub routers: BTreeMap<(RouterId, AreaId), RouterRoute>,
    /// The areas that carry a virtual link.
    pub transit: BTreeSet<AreaId>,
    /// The ranges that contain anything, and the greatest cost within each.
    pub ranges: BTreeMap<(AreaId, Ipv6Net), u32>,
}

impl Table {
    fn offer(&mut self, prefix: Ipv6Net, route: Route) {
        self.internal.entry(prefix).and_modify(|it| it.offer(route.clone())).or_insert(route);
    }

    pub fn routes_to(&self, router: RouterId) -> impl Iterator<Item = &RouterRoute> {
        self.routers.range((router, AreaId(0))..=(router, AreaId(u32::MAX))).map(|(_, it)| it)
    }

    /// The internal route to a prefix, if that route is given to the RIB.
    pub fn installed(&self, prefix: Ipv6Net) -> Option<&Route> {
        self.internal.get(&prefix).filter(|route| !route.is_own)
    }

    /// The route that a border router's inter-area LSA gives, if the LSA is usable.
    fn inter_area_route(&self, border: RouterId, area: AreaId, lsa: &Contents) -> Option<Route> {
        let metric = match *lsa {
            Contents::InterAreaPrefix { metric, prefix } if is_usable(&prefix) => metric,
            Contents::InterAreaRouter { metric, .. } => metric,
            _ => return None,
        };
        let border = self.routers.get(&(border, area))?;
        let (cost, paths) = (border.route.cost.saturating_add(metric), border.route.paths.clone());
        let is_border = border.flags & RouterLsa::BORDER != 0;
        (is_border && metric < INFINITY)
            .then(|| Route::new(RouteKind::InterArea, area, cost, paths))
    }
}

impl Ospf {
    pub(super) fn calculate(&mut self, now: Instant) {
        let mut table = Table::default();
        let areas = self.areas();
        // The backbone comes last, because its virtual links run through the other areas.
        for &area in areas.iter().rev() {
            self.add_intra_area(area, &mut table);
        }
        if self.is_border_router() {
            self.add_ranges(&mut table);
            self.add_inter_area(AreaId::BACKBONE, &mut table);
            for area in table.transit.clone() {
                self.examine_transit_area(area, &mut table);
            }
        } else {
            areas.iter().for_each(|&area| self.add_inter_area(area, &mut table));
        }
        for address in self.own_addresses() {
            table.internal.entry(address.trunc()).and_modify(|it| it.is_own = true);
            table.internal.entry(address.addr().into()).and_modify(|it| it.is_own = true);
        }

        let old = std::mem::replace(&mut self.table, table);
        self.database.change_all_prefixes();
        self.update_externals();
        for (&prefix, route) in &old.internal {
            if !route.is_own
                && self.table.installed(prefix).is_none()
                && !self.externals.routes.contains_key(&prefix)
            {
                self.route_changes.push((prefix, None));
            }
        }
        for (&prefix, route) in &self.table.internal {
            if !route.is_own && old.installed(prefix) != Some(route) {
                self.route_changes.push((prefix, Some(route.clone())));
            }
        }
        let (internal, external) = (self.table.internal.len(), self.externals.routes.len());
        debug!("calculated {internal} internal and {external} external routes");
        self.follow_virtual_links(now);
        self.summarize(now);
        // Whether this router is an AS boundary router may have changed.
        self.describe(now);
    }

    pub(super) fn own_addresses(&self) -> impl Iterator<Item = Ipv6Net> {
        self.interfaces.iter().flat_map(|it| &it.link).flat_map(|link| &link.addresses).copied()
    }

    /// Adds an area's intra-area routes (RFC 5340, 4.8.1).
    fn add_intra_area(&self, area: AreaId, table: &mut Table) {
        let tree = self.shortest_paths(area, table);
        let own = self.config.router_id;
        for (&router, &RouterLsa { flags, options, .. }) in &tree.routers {
            let Some((cost, paths)) = tree.reached.get(&Vertex::Router(router)) else { continue };
            if flags & RouterLsa::VIRTUAL != 0 && area != AreaId::BACKBONE {
                table.transit.insert(area);
            }
            if flags & (RouterLsa::BORDER | RouterLsa::BOUNDARY) != 0 && router != own {
                let route = Route::new(RouteKind::IntraArea, area, *cost, paths.clone());
                let entry = RouterRoute { route, flags, options, address: None };
                table.routers.insert((router, area), entry);
            }
        }
        for (key, contents) in self.database.read(Scope::Area(area), LsaType::INTRA_AREA_PREFIX) {
            let Contents::IntraAreaPrefix { owner, prefixes } = contents else { continue };
            let vertex = match owner.kind {
                _ if owner.router != key.router => continue,
                LsaType::ROUTER if owner.router != own => Vertex::Router(owner.router),
                LsaType::NETWORK => Vertex::Network(owner.router, owner.id),
                _ => continue,
            };
            let Some((cost, paths)) = tree.reached.get(&vertex) else { continue };
            for prefix in prefixes.into_iter().filter(is_usable) {
                let cost = cost.saturating_add(prefix.metric.into());
                table
                    .offer(prefix.net, Route::new(RouteKind::IntraArea, area, cost, paths.clone()));
                if prefix.options & Prefix::LOCAL_ADDRESS != 0
                    && prefix.net.prefix_len() == 128
                    && let Some(entry) = table.routers.get_mut(&(key.router, area))
                {
                    entry.address.get_or_insert(prefix.net.addr());
                }
            }
        }
        // This router's own prefixes come from its interfaces, because its LSAs may be out of date.
        for (interface, link) in self.links_in(area) {
            let paths: Arc<[Path]> = interface.port().map(Path::OnLink).into_iter().collect();
            for address in &link.addresses {
                let cost = if address.prefix_len() == 128 { 0 } else { interface.settings.cost };
                let route = Route::new(RouteKind::IntraArea, area, cost.into(), paths.clone());
                table.offer(address.trunc(), route);
            }
        }
    }

    /// The narrowest of an area's ranges that contains a prefix.
    pub(super) fn range_of(&self, area: AreaId, prefix: Ipv6Net) -> Option<Ipv6Net> {
        let ranges = self.config.area(area).ranges.iter().map(|it| it.prefix);
        ranges.filter(|range| range.contains(&prefix)).max_by_key(Ipv6Net::prefix_len)
    }

    fn add_ranges(&self, table: &mut Table) {
        for (&prefix, route) in &table.internal {
            if let Some(range) = self.range_of(route.area, prefix) {
                let cost = table.ranges.entry((route.area, range)).or_default();
                *cost = route.cost.max(*cost);
            }
        }
        for ((area, range), cost) in table.ranges.clone() {
            table.offer(range, Route::new(RouteKind::Range, area, cost, Arc::default()));
        }
    }

    fn summaries(&self, area: AreaId) -> impl Iterator<Item = (RouterId, Contents)> {
        [LsaType::INTER_AREA_PREFIX, LsaType::INTER_AREA_ROUTER]
            .into_iter()
            .flat_map(move |kind| self.database.read(Scope::Area(area), kind))
            .map(|(key, contents)| (key.router, contents))
    }

    /// Adds the inter-area routes that an area's LSAs give (16.2).
    fn add_inter_area(&self, area: AreaId, table: &mut Table) {
        for (border, contents) in self.summaries(area) {
            let Some(route) = table.inter_area_route(border, area, &contents) else { continue };
            match contents {
                Contents::InterAreaPrefix { prefix, .. } => table.offer(prefix.net, route),
                Contents::InterAreaRouter { options, router, .. }
                    if router != self.config.router_id =>
                {
                    let flags = RouterLsa::BOUNDARY;
                    let new = RouterRoute { route: route.clone(), flags, options, address: None };
                    let entry = table.routers.entry((router, area));
                    entry.and_modify(|it| it.route.offer(route)).or_insert(new);
                }
                _ => {}
            }
        }
    }

    /// 16.3: a transit area may improve a backbone route, but never supplies one.
    fn examine_transit_area(&self, area: AreaId, table: &mut Table) {
        for (border, contents) in self.summaries(area) {
            let Some(offered) = table.inter_area_route(border, area, &contents) else { continue };
            let known = match contents {
                Contents::InterAreaPrefix { prefix, .. } => table.internal.get_mut(&prefix.net),
                Contents::InterAreaRouter { router, .. } => {
                    table.routers.get_mut(&(router, AreaId::BACKBONE)).map(|it| &mut it.route)
                }
                _ => None,
            };
            if let Some(known) = known
                && known.area == AreaId::BACKBONE
                && known.kind != RouteKind::Range
            {
                known.offer(Route { kind: known.kind, area: known.area, ..offered });
            }
        }
    }

    /// A virtual link is up while both ends are border routers with a path and addresses (15).
    fn follow_virtual_links(&mut self, now: Instant) {
        for index in 0..self.interfaces.len() {
            let Attachment::Virtual { transit, peer } = self.interfaces[index].settings.attachment
            else {
                continue;
            };
            let source = self.address_in(transit).filter(|_| self.is_border_router());
            let peer = self.table.routers.get(&(peer, transit));
            let usable = peer
                .filter(|it| it.flags & RouterLsa::BORDER != 0 && source.is_some())
                .and_then(|it| Some((it.address?, u16::try_from(it.route.cost).ok()?)));
            let interface = &mut self.interfaces[index];
            interface.peer_address = usable.map(|(address, _)| address);
            interface.settings.cost = usable.map_or(0, |(_, cost)| cost);
            let link = usable.map(|_| Link { mtu: IPV6_MIN_MTU, source, addresses: Vec::new() });
            self.attach(now, index, link);
        }
    }
}

impl Route {
    pub(super) fn for_rib(&self) -> router::Route {
        let (metric, target) = match self.kind {
            RouteKind::Range => (self.cost, Target::Unreachable),
            RouteKind::External2 => (self.type_2_cost, Target::Paths(self.paths.to_vec())),
            _ => (self.cost, Target::Paths(self.paths.to_vec())),
        };
        router::Route { metric, tag: self.tag, ..router::Route::new(Source::Ospf, target) }
    }
}
