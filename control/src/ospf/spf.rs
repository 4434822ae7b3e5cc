//! One area's shortest-path tree (16.1; RFC 5340, 4.8.1 and 4.8.2).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use wire::ospf::{AreaId, Contents, LinkKind, LsaType, RouterId, RouterLink, RouterLsa, options};

use super::routes::{Table, merge};
use super::{Attachment, NeighborState, Ospf, Scope};
use crate::router::Path;

/// Networks come first, so that a router has all its equal paths before it is expanded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Vertex {
    Network(RouterId, u32),
    Router(RouterId),
}

pub(super) struct Tree {
    pub routers: BTreeMap<RouterId, RouterLsa>,
    networks: BTreeMap<Vertex, Vec<RouterId>>,
    /// Every advertised link as a pair of vertices, sorted.
    arcs: Vec<(Vertex, Vertex)>,
    /// The cost and first hops to each vertex that can be reached.
    pub reached: BTreeMap<Vertex, (u32, Arc<[Path]>)>,
}

impl Tree {
    /// The neighbours of a vertex that also link back to it. For a router, each comes with the link
    /// to it.
    fn edges(&self, vertex: Vertex) -> Vec<(Vertex, Option<RouterLink>)> {
        let mut edges: Vec<(Vertex, Option<RouterLink>)> = match vertex {
            Vertex::Network(..) => self.networks[&vertex]
                .iter()
                .map(|router| (Vertex::Router(*router), None))
                .collect(),
            Vertex::Router(router) => {
                let links = self.routers[&router].links.iter();
                links.filter_map(|link| Some((far_end(link)?, Some(*link)))).collect()
            }
        };
        edges.retain(|(next, _)| self.arcs.binary_search(&(*next, vertex)).is_ok());
        edges
    }
}

fn far_end(link: &RouterLink) -> Option<Vertex> {
    match link.kind {
        LinkKind::POINT_TO_POINT | LinkKind::VIRTUAL => Some(Vertex::Router(link.neighbor)),
        LinkKind::TRANSIT => Some(Vertex::Network(link.neighbor, link.neighbor_interface)),
        _ => None,
    }
}

impl Ospf {
    /// Runs SPF for an area. For the backbone, `table` must already have the transit areas' routes.
    pub(super) fn shortest_paths(&self, area: AreaId, table: &Table) -> Tree {
        let mut tree = self.read_topology(area);
        let root = Vertex::Router(self.config.router_id);
        let mut candidates = BinaryHeap::new();
        if tree.routers.contains_key(&self.config.router_id) {
            tree.reached.insert(root, (0, Arc::default()));
            candidates.push(Reverse((0, root)));
        }
        while let Some(Reverse((cost, vertex))) = candidates.pop() {
            let (best, paths) = tree.reached[&vertex].clone();
            let is_host = |router| tree.routers[&router].options & options::ROUTER == 0;
            if cost > best || matches!(vertex, Vertex::Router(router) if is_host(router)) {
                continue;
            }
            for (next, link) in tree.edges(vertex) {
                let cost = cost.saturating_add(link.map_or(0, |it| it.metric.into()));
                let paths = match (link, next) {
                    _ if next == root => continue,
                    (Some(link), _) if vertex == root => self.first_hops(area, &link, table),
                    (None, Vertex::Router(router)) => self.across_network(&paths, router),
                    _ => paths.clone(),
                };
                match tree.reached.get_mut(&next) {
                    _ if paths.is_empty() => {}
                    Some((known, _)) if *known < cost => {}
                    Some((known, known_paths)) if *known == cost => merge(known_paths, &paths),
                    _ => {
                        tree.reached.insert(next, (cost, paths));
                        candidates.push(Reverse((cost, next)));
                    }
                }
            }
        }
        tree
    }

    fn read_topology(&self, area: AreaId) -> Tree {
        let mut routers: BTreeMap<RouterId, RouterLsa> = BTreeMap::new();
        // A router's Router-LSAs are merged, with the flags and options of the first.
        for (key, contents) in self.database.read(Scope::Area(area), LsaType::ROUTER) {
            if let Contents::Router(mut lsa) = contents {
                let links = std::mem::take(&mut lsa.links);
                routers.entry(key.router).or_insert(lsa).links.extend(links);
            }
        }
        routers.retain(|_, it| it.options & options::V6 != 0);
        let mut arcs = Vec::new();
        for (&router, lsa) in &routers {
            let far_ends = lsa.links.iter().filter_map(far_end);
            arcs.extend(far_ends.map(|to| (Vertex::Router(router), to)));
        }
        let mut networks = BTreeMap::new();
        for (key, contents) in self.database.read(Scope::Area(area), LsaType::NETWORK) {
            let Contents::Network { routers: attached, .. } = contents else { continue };
            let network = Vertex::Network(key.router, key.id);
            arcs.extend(attached.iter().map(|router| (network, Vertex::Router(*router))));
            networks.insert(network, attached);
        }
        arcs.sort_unstable();
        Tree { routers, networks, arcs, reached: BTreeMap::new() }
    }

    /// The next hops over one of this router's own links. There are none if the link has failed
    /// since the LSA was made.
    fn first_hops(&self, area: AreaId, link: &RouterLink, table: &Table) -> Arc<[Path]> {
        let found = self.links_in(area).find(|(it, _)| it.id == link.interface && it.is_active());
        let paths = found.and_then(|(interface, _)| {
            let neighbor = interface.neighbors.get(&link.neighbor).filter(|it| it.is_full());
            Some(match interface.settings.attachment {
                Attachment::Port(port, _) if link.kind == LinkKind::TRANSIT => {
                    [Path::OnLink(port)].into()
                }
                Attachment::Port(port, _) => [Path::Gateway(port, neighbor?.address)].into(),
                Attachment::Virtual { transit, peer } => {
                    neighbor.and(table.routers.get(&(peer, transit)))?.route.paths.clone()
                }
            })
        });
        paths.unwrap_or_default()
    }

    /// A router on an attached network is its own next hop, at the address of its Hellos.
    fn across_network(&self, paths: &[Path], router: RouterId) -> Arc<[Path]> {
        let onward = paths.iter().filter_map(|&path| {
            let Path::OnLink(port) = path else { return Some(path) };
            let neighbor = self.interfaces[self.interface_on(port)?].neighbors.get(&router)?;
            (neighbor.state >= NeighborState::TwoWay)
                .then_some(Path::Gateway(port, neighbor.address))
        });
        let mut paths = Arc::default();
        merge(&mut paths, &onward.collect::<Vec<Path>>());
        paths
    }
}
