//! The graph of the mesh: shortest paths, and the distribution tree.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use hashbrown::HashMap;
use wire::NodeId;
use wire::wmrp::{Entry, Key};

/// Every link costs the same.
const LINK_COST: u32 = 10;

/// How to reach a node. `via` and `upstream` are neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub via: NodeId,
    /// The way to it along the tree.
    pub upstream: NodeId,
    pub hops: u32,
    pub metric: u32,
}

/// The neighbours in each TC.
#[derive(Default)]
pub(super) struct Topology(BTreeMap<Key, Vec<NodeId>>);

impl Topology {
    pub fn set(&mut self, key: Key, entries: &[Entry]) {
        let neighbors = entries.iter().filter_map(|entry| match entry {
            Entry::Neighbor(node) => Some(*node),
            _ => None,
        });
        match neighbors.collect::<Vec<NodeId>>() {
            neighbors if neighbors.is_empty() => self.0.remove(&key),
            neighbors => self.0.insert(key, neighbors),
        };
    }

    /// A route to every other node that `own` can reach, in order of node ID.
    pub fn routes(&self, own: NodeId) -> Vec<(NodeId, Route)> {
        let graph = Graph::new(self);
        let Ok(own) = graph.nodes.binary_search(&own) else { return Vec::new() };
        let paths = graph.shortest_paths(own);
        // The tree's root is the lowest ID that is reachable, so all nodes pick the same.
        let tree = graph.shortest_paths(paths.order.iter().copied().fold(own, usize::min));
        let (via, upstream) = (paths.ways_from(own), tree.ways_from(own));

        let mut hops = vec![0; graph.nodes.len()];
        for &node in &paths.order[1..] {
            hops[node] = hops[paths.parent[node]] + 1;
        }
        let reached = (0..graph.nodes.len()).filter(|&node| hops[node] > 0);
        let route = |node: usize| Route {
            via: graph.nodes[via[node]],
            upstream: graph.nodes[upstream[node]],
            hops: hops[node],
            metric: paths.cost[node],
        };
        reached.map(|node| (graph.nodes[node], route(node))).collect()
    }
}

/// Nodes are indices into `nodes`, which is sorted.
struct Graph {
    nodes: Vec<NodeId>,
    /// The neighbours that each node announces, sorted.
    links: Vec<usize>,
    /// Where each node's links start.
    first_link: Vec<usize>,
}

struct Paths {
    /// The nodes that were reached, nearest first.
    order: Vec<usize>,
    parent: Vec<usize>,
    cost: Vec<u32>,
}

impl Graph {
    fn new(topology: &Topology) -> Self {
        let mut nodes: Vec<NodeId> = topology.0.keys().map(|key| key.originator).collect();
        nodes.dedup();
        let indices: HashMap<NodeId, usize> = nodes.iter().copied().zip(0..).collect();
        let (mut links, mut first_link) = (Vec::new(), vec![0; nodes.len() + 1]);
        for (key, neighbors) in &topology.0 {
            links.extend(neighbors.iter().filter_map(|node| indices.get(node)));
            first_link[indices[&key.originator] + 1] = links.len();
        }
        first_link.windows(2).for_each(|range| links[range[0]..range[1]].sort_unstable());
        Self { nodes, links, first_link }
    }

    fn claimed_by(&self, node: usize) -> &[usize] {
        &self.links[self.first_link[node]..self.first_link[node + 1]]
    }

    /// A link counts only if both ends announce it.
    fn neighbors(&self, node: usize) -> impl Iterator<Item = usize> {
        self.claimed_by(node)
            .iter()
            .copied()
            .filter(move |other| self.claimed_by(*other).binary_search(&node).is_ok())
    }

    /// Dijkstra's algorithm. Of equally good parents, a node takes the one with the lowest ID.
    fn shortest_paths(&self, root: usize) -> Paths {
        let count = self.nodes.len();
        let mut paths =
            Paths { order: Vec::new(), parent: vec![root; count], cost: vec![u32::MAX; count] };
        let mut frontier = BinaryHeap::from([Reverse((0, root))]);
        paths.cost[root] = 0;
        while let Some(Reverse((cost, node))) = frontier.pop() {
            if cost > paths.cost[node] {
                continue;
            }
            paths.order.push(node);
            for next in self.neighbors(node) {
                let through = cost + LINK_COST;
                if through < paths.cost[next] {
                    frontier.push(Reverse((through, next)));
                }
                if (through, node) < (paths.cost[next], paths.parent[next]) {
                    (paths.cost[next], paths.parent[next]) = (through, node);
                }
            }
        }
        paths
    }
}

impl Paths {
    /// For each node, the neighbour of `own` that leads to it along these paths.
    fn ways_from(&self, own: usize) -> Vec<usize> {
        // Up towards the root, unless it lies below `own`.
        let mut ways = vec![self.parent[own]; self.parent.len()];
        for &node in self.order[1..].iter().filter(|&&node| node != own) {
            ways[node] = if self.parent[node] == own { node } else { ways[self.parent[node]] };
        }
        ways
    }
}
