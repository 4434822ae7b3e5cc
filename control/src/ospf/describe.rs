//! The LSAs in which this router describes its own links (RFC 5340, 4.4.3).

use std::collections::BTreeMap;
use std::time::Instant;

use ipnet::Ipv6Net;
use tracing::warn;
use wire::ospf::{
    AreaId, Contents, LinkKind, LsaKey, LsaType, Prefix, RouterId, RouterLink, RouterLsa,
};

use super::interface::Interface;
use super::origin::Wanted;
use super::routes::is_routable;
use super::{AreaKind, Attachment, InterfaceState, Ospf, Scope};
use crate::router::Link;

/// The most links or prefixes in one LSA, so that its length fits the length field.
const MAX_ITEMS: usize = 3000;
const LSA_TYPES: [LsaType; 4] =
    [LsaType::ROUTER, LsaType::NETWORK, LsaType::LINK, LsaType::INTRA_AREA_PREFIX];

impl Ospf {
    pub(super) fn describe(&mut self, now: Instant) {
        let mut wanted = Wanted::new();
        for area in self.areas() {
            self.describe_router(area, &mut wanted);
            for (interface, link) in self.links_in(area) {
                self.describe_link(interface, link, &mut wanted);
            }
        }
        self.origin.want(now, |kind| LSA_TYPES.contains(&kind), wanted);
    }

    pub(super) fn own_key(&self, kind: LsaType, id: u32) -> LsaKey {
        LsaKey { kind, router: self.config.router_id, id }
    }

    /// The Router-LSA (4.4.3.2), and the prefixes of links that have no designated router
    /// (4.4.3.9).
    fn describe_router(&self, area: AreaId, wanted: &mut Wanted) {
        let (mut links, mut prefixes) = (Vec::new(), Vec::new());
        for (interface, link) in self.links_in(area) {
            let own = router_links(interface);
            let is_transit = own.iter().any(|it| it.kind == LinkKind::TRANSIT);
            links.extend(own);
            for prefix in prefixes_of(link) {
                if prefix.options & Prefix::LOCAL_ADDRESS != 0 {
                    prefixes.push(prefix);
                } else if !is_transit {
                    prefixes.push(Prefix { metric: interface.settings.cost, ..prefix });
                }
            }
        }
        let crosses = |it: &&Interface| matches!(it.settings.attachment, Attachment::Virtual { transit, .. } if transit == area);
        let mut virtual_links = self.interfaces.iter().filter(crosses).peekable();
        let kind = self.config.area(area).kind;
        let is_border = self.is_border_router();
        // A host route gives a virtual link's far end its destination, or an NSSA its forwarding
        // address. Without that route, an FRR 8.4 on the same link treats the external destinations
        // as on-link.
        let forwards = kind == AreaKind::Nssa && !self.redistributed.is_empty() && !is_border;
        if virtual_links.peek().is_some() || forwards {
            prefixes.extend(self.address_in(area).map(|address| prefix_of(address.into())));
        }
        let borders_nssa = is_border
            && self.areas().into_iter().any(|it| self.config.area(it).kind == AreaKind::Nssa);
        let is_boundary =
            kind != AreaKind::Stub && (borders_nssa || !self.redistributed.is_empty());
        let is_endpoint = virtual_links.any(|it| it.neighbors.values().any(|peer| peer.is_full()));
        let flags = (u8::from(is_border) * RouterLsa::BORDER)
            | (u8::from(is_boundary) * RouterLsa::BOUNDARY)
            | (u8::from(is_endpoint) * RouterLsa::VIRTUAL);
        links.truncate(MAX_ITEMS);
        let owner = self.own_key(LsaType::ROUTER, 0);
        let router = Contents::Router(RouterLsa { flags, options: kind.options(), links });
        wanted.insert((Scope::Area(area), owner), router.encode());
        self.describe_prefixes(area, owner, prefixes, wanted);
    }

    /// The Link-LSA (4.4.3.8). A designated router adds the Network-LSA (4.4.3.3) and the link's
    /// prefixes (4.4.3.9).
    fn describe_link(&self, interface: &Interface, link: &Link, wanted: &mut Wanted) {
        let sends_hellos = interface.is_active() && interface.port().is_some();
        let Some(address) = link.source.filter(|_| sends_hellos) else { return };
        let scope = Scope::Link(interface.id);
        let mut options = interface.area_kind.options();
        let mut prefixes: Vec<Prefix> = prefixes_of(link).take(MAX_ITEMS).collect();
        let priority = interface.settings.priority;
        let own = Contents::Link { priority, options, address, prefixes: prefixes.clone() };
        wanted.insert((scope, self.own_key(LsaType::LINK, interface.id)), own.encode());

        let full = || interface.neighbors.iter().filter(|(_, it)| it.is_full());
        if interface.state != InterfaceState::Designated || full().next().is_none() {
            return;
        }
        for (key, contents) in self.database.read(scope, LsaType::LINK) {
            let neighbor = interface.neighbors.get(&key.router);
            if let Contents::Link { options: its_options, prefixes: its, .. } = contents
                && neighbor.is_some_and(|it| it.is_full() && it.interface == key.id)
            {
                options |= its_options;
                prefixes.extend(its.into_iter().map(|it| Prefix { metric: 0, ..it }));
            }
        }
        let unshared = Prefix::NO_UNICAST | Prefix::LOCAL_ADDRESS;
        prefixes.retain(|it| it.options & unshared == 0 && is_routable(it.net));
        let routers: Vec<RouterId> =
            [self.config.router_id].into_iter().chain(full().map(|(router, _)| *router)).collect();
        let area = interface.settings.area;
        let owner = self.own_key(LsaType::NETWORK, interface.id);
        wanted.insert((Scope::Area(area), owner), Contents::Network { options, routers }.encode());
        self.describe_prefixes(area, owner, prefixes, wanted);
    }

    fn describe_prefixes(
        &self,
        area: AreaId,
        owner: LsaKey,
        all: Vec<Prefix>,
        wanted: &mut Wanted,
    ) {
        let mut merged: BTreeMap<Ipv6Net, Prefix> = BTreeMap::new();
        for prefix in all {
            let known = merged.entry(prefix.net).or_insert(prefix);
            known.options |= prefix.options;
            known.metric = known.metric.min(prefix.metric);
        }
        if merged.len() > MAX_ITEMS {
            warn!("area {area}: of {} prefixes, OSPF advertises only {MAX_ITEMS}", merged.len());
        }
        if !merged.is_empty() {
            let prefixes = merged.into_values().take(MAX_ITEMS).collect();
            let id = (Scope::Area(area), self.own_key(LsaType::INTRA_AREA_PREFIX, owner.id));
            wanted.insert(id, Contents::IntraAreaPrefix { owner, prefixes }.encode());
        }
    }
}

fn prefix_of(address: Ipv6Net) -> Prefix {
    let options = if address.prefix_len() == 128 { Prefix::LOCAL_ADDRESS } else { 0 };
    Prefix { net: address.trunc(), options, metric: 0 }
}

fn prefixes_of(link: &Link) -> impl Iterator<Item = Prefix> {
    link.addresses.iter().copied().map(prefix_of)
}

fn router_links(interface: &Interface) -> Vec<RouterLink> {
    let link = |kind, neighbor, neighbor_interface| RouterLink {
        kind,
        metric: interface.settings.cost,
        interface: interface.id,
        neighbor_interface,
        neighbor,
    };
    let mut full = interface.neighbors.iter().filter(|(_, it)| it.is_full());
    let designated_interface = match interface.state {
        InterfaceState::PointToPoint => {
            let kind = interface.port().map_or(LinkKind::VIRTUAL, |_| LinkKind::POINT_TO_POINT);
            return full.map(|(router, it)| link(kind, *router, it.interface)).collect();
        }
        InterfaceState::Designated => full.next().map(|_| interface.id),
        _ => full.find(|(router, _)| **router == interface.designated).map(|(_, it)| it.interface),
    };
    Vec::from_iter(designated_interface.map(|id| link(LinkKind::TRANSIT, interface.designated, id)))
}
