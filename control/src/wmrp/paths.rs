//! Shortest paths, loop-free alternates and the distribution tree, as functions of the graph.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fib::{NextHopId, PathSet, PortId};
use wire::NodeId;

use super::topology::{Index, Topology};

/// One of this node's links that can carry data.
#[derive(Clone, Copy, Debug)]
pub(super) struct FirstHop {
    pub id: NextHopId,
    pub port: PortId,
    pub node: NodeId,
    /// No other link to that node costs less.
    pub cheapest: bool,
}

/// How to reach a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub via: PathSet,
    /// The loop-free alternate for when `via`'s port loses carrier: a neighbour on another port.
    pub alternate: Option<NextHopId>,
    /// The neighbour that leads to the node along the tree.
    pub upstream: NodeId,
    pub hops: u32,
    pub metric: u32,
    /// The smallest link MTU on any of the shortest paths.
    pub mtu: u16,
}

/// A route to every other node that `own` can reach.
pub(super) fn routes(topology: &Topology, own: NodeId, links: &[FirstHop]) -> Vec<(NodeId, Route)> {
    let Some(own) = topology.index(own) else { return Vec::new() };
    // This node's own TC may lag behind the loss of a link.
    let mut live: Vec<Index> = links.iter().filter_map(|link| topology.index(link.node)).collect();
    live.sort_unstable();
    let paths = Paths::from(topology, own, |first| live.binary_search(&first).is_ok());
    // The tree's root is the lowest ID that is reachable, so all nodes pick the same.
    let root = paths.order.iter().copied().min_by_key(|index| topology.vertex(*index).node);
    let upstream = Paths::from(topology, root.unwrap_or(own), |_| true).next_hops_from(own);
    let mut via = paths.first_hops(topology, own, links);
    let mtus = paths.least_mtus(topology);
    let alternates = paths.alternates(topology, own, links);

    let mut ports = [None; fib::layout::MAX_NEXT_HOPS];
    links.iter().for_each(|link| ports[link.id.index()] = Some(link.port));
    let mut hops = vec![0; topology.vertices.len()];
    let routes = paths.order[1..].iter().filter_map(|&index| {
        let at = index as usize;
        hops[at] = hops[paths.parent[at] as usize] + 1;
        let via = std::mem::take(&mut via[at]);
        let port = ports[via.first()?.index()];
        let alternate = alternates
            .get(at)
            .and_then(|two| two.iter().flatten().find(|link| Some(link.1) != port));
        let route = Route {
            via,
            alternate: alternate.map(|link| link.0),
            upstream: topology.vertex(upstream[at]).node,
            hops: hops[at],
            metric: paths.cost[at],
            mtu: mtus[at],
        };
        Some((topology.vertex(index).node, route))
    });
    routes.collect()
}

/// The shortest paths from one node. `parent` and `cost` are indexed by vertex.
struct Paths {
    /// The nodes that were reached, nearest first.
    order: Vec<Index>,
    parent: Vec<Index>,
    cost: Vec<u32>,
}

impl Paths {
    /// Dijkstra's algorithm. Of equally good parents, a node takes the one with the lowest ID.
    /// Paths start only towards those of the root's neighbours that `may_start` accepts.
    fn from(topology: &Topology, root: Index, may_start: impl Fn(Index) -> bool) -> Self {
        let count = topology.vertices.len();
        let mut paths = Self {
            order: Vec::with_capacity(count),
            parent: vec![root; count],
            cost: vec![u32::MAX; count],
        };
        let mut frontier = BinaryHeap::from([Reverse(u64::from(root))]);
        paths.cost[root as usize] = 0;
        while let Some(Reverse(packed)) = frontier.pop() {
            let (cost, index) = ((packed >> 32) as u32, packed as Index);
            if cost > paths.cost[index as usize] {
                continue;
            }
            paths.order.push(index);
            let vertex = topology.vertex(index);
            for edge in vertex.edges.iter().filter(|edge| index != root || may_start(edge.to)) {
                let through = cost.saturating_add(edge.cost.into());
                let next = edge.to as usize;
                if through < paths.cost[next] {
                    (paths.cost[next], paths.parent[next]) = (through, index);
                    frontier.push(Reverse(u64::from(through) << 32 | u64::from(edge.to)));
                } else if through == paths.cost[next]
                    && vertex.node < topology.vertex(paths.parent[next]).node
                {
                    paths.parent[next] = index;
                }
            }
        }
        paths
    }

    /// For each node, the neighbour of `own` that leads to it along these paths.
    fn next_hops_from(&self, own: Index) -> Vec<Index> {
        // Up towards the root, unless it lies below `own`.
        let mut next_hops = vec![self.parent[own as usize]; self.parent.len()];
        for &node in self.order[1..].iter().filter(|&&node| node != own) {
            let parent = self.parent[node as usize];
            next_hops[node as usize] =
                if parent == own { node } else { next_hops[parent as usize] };
        }
        next_hops
    }

    /// For each node, the links of the root `own` on which a shortest path to it starts.
    fn first_hops(&self, topology: &Topology, own: Index, links: &[FirstHop]) -> Vec<PathSet> {
        let mut sets = vec![PathSet::new(); self.cost.len()];
        let direct = &topology.vertex(own).edges;
        for link in links.iter().filter(|link| link.cheapest) {
            if let Some(to) = topology.index(link.node)
                && let Ok(at) = direct.binary_search_by_key(&to, |edge| edge.to)
                && u32::from(direct[at].cost) == self.cost[to as usize]
            {
                insert(&mut sets[to as usize], link.id);
            }
        }
        for &index in &self.order[1..] {
            let own_set = sets[index as usize].clone();
            let cost = self.cost[index as usize];
            for edge in &topology.vertex(index).edges {
                if cost.saturating_add(edge.cost.into()) == self.cost[edge.to as usize] {
                    own_set.iter().for_each(|id| insert(&mut sets[edge.to as usize], *id));
                }
            }
        }
        sets
    }

    /// For each node, the smallest link MTU on any of the shortest paths to it.
    fn least_mtus(&self, topology: &Topology) -> Vec<u16> {
        let mut mtus = vec![u16::MAX; self.cost.len()];
        for &index in &self.order {
            let mtu = mtus[index as usize];
            let cost = self.cost[index as usize];
            for edge in &topology.vertex(index).edges {
                let to = edge.to as usize;
                if cost.saturating_add(edge.cost.into()) == self.cost[to] {
                    mtus[to] = mtus[to].min(mtu).min(edge.mtu);
                }
            }
        }
        mtus
    }

    /// For each node, up to two loop-free first hops on different ports. Empty if there is one port.
    ///
    /// Neighbour N is loop-free for D if d(N, D) < d(N, own) + d(own, D) (RFC 5286, 1.1).
    /// One SPF run finds them for all neighbours: each starts at -d(N, own), and goes
    /// on for as long as it is ahead of the shortest path from `own`.
    fn alternates(
        &self,
        topology: &Topology,
        own: Index,
        links: &[FirstHop],
    ) -> Vec<[Option<(NextHopId, PortId)>; 2]> {
        if links.iter().all(|link| link.port == links[0].port) {
            return Vec::new();
        }
        let mut found = vec![[None; 2]; self.cost.len()];
        let wants = |two: &[Option<(NextHopId, PortId)>; 2], port: PortId| {
            two[1].is_none() && two[0].is_none_or(|(_, taken)| taken != port)
        };
        let starts = links.iter().filter_map(|link| {
            let index =
                topology.index(link.node).filter(|index| self.cost[*index as usize] != u32::MAX)?;
            Some(Reverse((-i64::from(self.cost[index as usize]), index, link.id, link.port)))
        });
        let mut frontier: BinaryHeap<_> = starts.collect();
        while let Some(Reverse((lead, index, id, port))) = frontier.pop() {
            let two = &mut found[index as usize];
            if !wants(two, port) {
                continue;
            }
            two[usize::from(two[0].is_some())] = Some((id, port));
            for edge in topology.vertex(index).edges.iter().filter(|edge| edge.to != own) {
                let through = lead + i64::from(edge.cost);
                let next = edge.to as usize;
                if through < self.cost[next].into() && wants(&found[next], port) {
                    frontier.push(Reverse((through, edge.to, id, port)));
                }
            }
        }
        found
    }
}

/// A full set keeps its lowest members.
fn insert(set: &mut PathSet, id: NextHopId) {
    if let Err(at) = set.binary_search(&id)
        && at < set.capacity()
    {
        set.truncate(set.capacity() - 1);
        set.insert(at, id);
    }
}
