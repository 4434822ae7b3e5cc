//! The router's state, as `rbridge show` and the subscribers to routes see it.

use std::net::Ipv6Addr;

use fib::{Counters, PortId, TrieUsage};
use ipnet::Ipv6Net;
use wire::Mac;

use super::neighbors::State;
use super::rib::Candidate;
use super::{Router, Source, Target};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteView {
    pub prefix: Ipv6Net,
    pub source: Source,
    pub preference: u8,
    pub metric: u32,
    pub tag: u32,
    /// The resolved target, or the configured one if the route is unusable.
    pub target: Target,
    /// The route is the one in use for its prefix.
    pub active: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborView {
    pub address: Ipv6Addr,
    pub port: PortId,
    pub mac: Option<Mac>,
    pub state: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub routes: usize,
    pub max_routes: usize,
    pub groups: usize,
    pub trie: TrieUsage,
}

impl Router {
    /// All routes, except those to the host's own addresses.
    pub fn routes(&self) -> Vec<RouteView> {
        let views = self.rib.prefixes.iter().flat_map(|(prefix, candidates)| {
            let best = self.best(candidates);
            candidates
                .iter()
                .filter(|it| it.source != Source::Local)
                .map(move |it| self.view(prefix, *it, best == Some(*it)))
        });
        let mut views: Vec<RouteView> = views.collect();
        views.sort_by_key(|view| view.prefix);
        views
    }

    pub fn route_to(&self, address: Ipv6Addr) -> Option<RouteView> {
        self.best_covering(address.into()).map(|(prefix, best)| self.view(prefix, best, true))
    }

    pub(super) fn view(&self, prefix: Ipv6Net, route: Candidate, active: bool) -> RouteView {
        let Candidate { source, preference, metric, tag, .. } = route;
        let group = self.groups.get(route.group);
        let target = group.resolved.as_ref().unwrap_or(&group.target).clone();
        RouteView { prefix, source, preference, metric, tag, target, active }
    }

    pub fn neighbors(&self) -> Vec<NeighborView> {
        let views = self.neighbors.all.iter().map(|(&(port, address), neighbor)| {
            let state = match neighbor.state {
                State::Soliciting { .. } if neighbor.mac.is_some() => "probe",
                State::Soliciting { .. } => "incomplete",
                State::Reachable => "reachable",
                State::Stale => "stale",
                State::Failed => "failed",
            };
            NeighborView { address, port, mac: neighbor.mac, state }
        });
        views.collect()
    }

    pub fn usage(&mut self) -> Usage {
        let trie = self.writer.trie().usage();
        Usage {
            routes: self.rib.limited,
            max_routes: self.config.max_routes,
            groups: self.groups.count(),
            trie,
        }
    }

    /// The counters of the packets that the router forwarded or dropped itself, by port index.
    pub fn counters(&self) -> &[Counters] {
        &self.counters
    }
}
