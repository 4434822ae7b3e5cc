//! The host's own addresses, and the local and connected routes that follow from them.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Instant;

use fib::PortId;
use ipnet::Ipv6Net;
use tracing::warn;

use super::{Path, Route, Router, Source, Target};

/// An address on any of the host's interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub address: Ipv6Addr,
    /// The address's interface, if that is a routed port.
    pub port: Option<PortId>,
    /// The address's on-link prefix, if any.
    pub prefix: Option<Ipv6Net>,
    /// Duplicate address detection has not finished, so no packet may use the address as its
    /// source.
    pub tentative: bool,
}

impl Address {
    fn is_routable(&self) -> bool {
        !self.address.is_unicast_link_local() && !self.address.is_loopback()
    }
}

#[derive(Default)]
pub(super) struct Addresses {
    all: Vec<Address>,
    /// The multicast groups that the host has joined, with a scope wider than the link.
    groups: Vec<Ipv6Addr>,
    routes: BTreeMap<(Source, Ipv6Net), Target>,
}

impl Addresses {
    fn usable(&self) -> impl Iterator<Item = &Address> {
        self.all.iter().filter(|it| !it.tentative)
    }

    pub fn link_locals(&self, port: PortId) -> impl Iterator<Item = Ipv6Addr> {
        self.usable()
            .filter(move |it| it.port == Some(port) && it.address.is_unicast_link_local())
            .map(|it| it.address)
    }

    pub fn solicitation_source(&self, port: PortId) -> Option<Ipv6Addr> {
        self.link_locals(port)
            .next()
            .or_else(|| self.usable().find(|it| it.port == Some(port)).map(|it| it.address))
    }

    /// The source address for an ICMPv6 error to `to`, about a packet that arrived on `port` (RFC
    /// 4443, 2.2).
    pub fn error_source(&self, port: PortId, to: Ipv6Addr) -> Option<Ipv6Addr> {
        // Prefer the same port, and then the longest match (RFC 6724, 5, rules 5 and 8).
        let rank = |it: &&Address| (it.port != Some(port), it.address.to_bits() ^ to.to_bits());
        let routable = self
            .usable()
            .filter(|it| it.is_routable() && !to.is_unicast_link_local())
            .min_by_key(rank);
        routable.map(|it| it.address).or_else(|| self.solicitation_source(port))
    }

    /// A port's on-link prefixes, sorted and without duplicates.
    pub fn prefixes(&self, port: PortId) -> Vec<Ipv6Net> {
        let own = self.all.iter().filter(|it| it.port == Some(port) && it.is_routable());
        let mut prefixes: Vec<Ipv6Net> =
            own.filter_map(|it| it.prefix).filter(|it| it.prefix_len() < 128).collect();
        prefixes.sort_unstable();
        prefixes.dedup();
        prefixes
    }
}

impl Router {
    pub fn set_addresses(&mut self, now: Instant, addresses: Vec<Address>) {
        self.addresses.all = addresses;
        self.follow_addresses(now);
    }

    pub fn set_groups(&mut self, now: Instant, groups: Vec<Ipv6Addr>) {
        self.addresses.groups = groups;
        self.follow_addresses(now);
    }

    pub(super) fn follow_addresses(&mut self, now: Instant) {
        let mut routes = BTreeMap::new();
        for own in self.addresses.all.iter().filter(|it| it.is_routable()) {
            routes.insert((Source::Local, own.address.into()), Target::Local);
            let Some((port, prefix)) = own.port.zip(own.prefix) else { continue };
            // The Subnet-Router anycast address (RFC 4291, 2.6.1; RFC 6164, 5).
            if prefix.prefix_len() < 127 {
                routes.insert((Source::Local, prefix.network().into()), Target::Local);
            }
            if self.ports.contains_key(&port) && prefix != own.address.into() {
                routes
                    .entry((Source::Connected, prefix))
                    .or_insert(Target::Paths(vec![Path::OnLink(port)]));
            }
        }
        let own =
            routes.keys().filter(|(source, _)| *source == Source::Local).map(|(_, it)| it.addr());
        self.writer.set_local_addresses(own.chain(self.addresses.groups.iter().copied()));

        let old = std::mem::take(&mut self.addresses.routes);
        for (key @ &(source, prefix), target) in &routes {
            // All routers of a link share the anycast address, so it is not exported.
            let private = source == Source::Local
                && self.addresses.all.iter().all(|it| it.address != prefix.addr());
            let route = Route { private, ..Route::new(source, target.clone()) };
            if old.get(key) != Some(target)
                && let Err(refusal) = self.set_routes(now, &[prefix], &route)
            {
                warn!("cannot add the {} route {prefix}: {refusal}", source.name());
            }
        }
        for (source, prefix) in old.into_keys().filter(|key| !routes.contains_key(key)) {
            self.remove_routes(now, &[prefix], source);
        }
        self.addresses.routes = routes;
        self.commit(now);
        self.follow_advertising(now);
        self.follow_multicast(now);
    }
}
