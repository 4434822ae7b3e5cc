//! What `rbridge show ospf` sees.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use wire::ospf::{AreaId, LsaHeader, RouterId};

use super::interface::Interface;
use super::{Attachment, Counters, InterfaceState, NeighborState, Network, Ospf, Route, Scope};

#[derive(Clone, Debug)]
pub struct InterfaceView {
    pub name: String,
    pub id: u32,
    pub area: AreaId,
    pub state: InterfaceState,
    pub cost: u16,
    pub designated: Option<RouterId>,
    pub backup: Option<RouterId>,
    pub neighbors: usize,
    pub counters: Counters,
    pub note: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub struct NeighborView {
    pub interface: String,
    pub router: RouterId,
    pub address: Ipv6Addr,
    /// `None` for a router whose Hellos are rejected.
    pub state: Option<NeighborState>,
    pub priority: Option<u8>,
    pub expires_in: Option<Duration>,
    pub unacknowledged: usize,
    /// What is wrong with the neighbour, or what the adjacency waits for.
    pub note: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub struct LsaView {
    pub scope: Scope,
    pub header: LsaHeader,
}

impl Ospf {
    pub fn router_id(&self) -> RouterId {
        self.config.router_id
    }

    pub fn interfaces(&self) -> Vec<InterfaceView> {
        let named = |router: RouterId| (router != RouterId::NONE).then_some(router);
        let views = self.interfaces.iter().map(|it| InterfaceView {
            name: it.settings.name.clone(),
            id: it.id,
            area: it.settings.area,
            state: it.state,
            cost: it.settings.cost,
            designated: named(it.designated),
            backup: named(it.backup),
            neighbors: it.neighbors.len(),
            counters: it.counters,
            note: self.why_idle(it),
        });
        views.collect()
    }

    fn why_idle(&self, interface: &Interface) -> Option<&'static str> {
        Some(match (interface.state, interface.settings.attachment) {
            (_, Attachment::Port(_, Network::Passive)) => return None,
            (InterfaceState::Passive, _) if interface.standby.is_some() => {
                "another port is on the same link, and speaks for both"
            }
            (InterfaceState::Passive, _) => "it has no usable link-local address yet",
            (InterfaceState::Down, Attachment::Virtual { transit, .. }) => {
                if !self.is_border_router() {
                    "this router is not an area border router"
                } else if self.address_in(transit).is_none() {
                    "this router has no routable address in the transit area"
                } else {
                    "the transit area has no such border router with a virtual link"
                }
            }
            _ => return None,
        })
    }

    pub fn neighbors(&self, now: Instant) -> Vec<NeighborView> {
        let mut views = Vec::new();
        for Interface { settings, neighbors, faults, .. } in &self.interfaces {
            let rejected = faults.keys().filter(|router| !neighbors.contains_key(router));
            views.extend(neighbors.keys().chain(rejected).filter_map(|router| {
                let neighbor = neighbors.get(router);
                let fault = faults.get(router).filter(|it| now < it.until);
                Some(NeighborView {
                    interface: settings.name.clone(),
                    router: *router,
                    address: neighbor.map(|it| it.address).or(fault.map(|it| it.address))?,
                    state: neighbor.map(|it| it.state),
                    priority: neighbor.map(|it| it.priority),
                    expires_in: neighbor.map(|it| it.dead_at - now),
                    unacknowledged: neighbor.map_or(0, |it| it.unacknowledged.len()),
                    note: fault.map(|it| it.reason.clone()).or_else(|| awaited(neighbor?.state)),
                })
            }));
        }
        views
    }

    pub fn database(&self, now: Instant) -> Vec<LsaView> {
        let entries = self.database.entries.iter();
        entries.map(|(&(scope, _), entry)| LsaView { scope, header: entry.header(now) }).collect()
    }

    pub fn routes(&self) -> Vec<(Ipv6Net, Route)> {
        let all = self.table.internal.iter().chain(&self.externals.routes);
        all.map(|(prefix, route)| (*prefix, route.clone())).collect()
    }
}

fn awaited(state: NeighborState) -> Option<String> {
    let text = match state {
        NeighborState::Init => "its Hellos do not name this router",
        NeighborState::ExStart | NeighborState::Exchange => {
            "waiting for its database description; if this lasts, its MTU may be smaller than ours"
        }
        NeighborState::Loading => "waiting for the LSAs that were requested",
        NeighborState::TwoWay | NeighborState::Full => return None,
    };
    Some(text.into())
}
