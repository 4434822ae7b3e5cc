//! The graph of the mesh, kept up to date a node at a time.

use hashbrown::HashMap;
use wire::NodeId;
use wire::wmrp::{DEFAULT_COST, Entry};

/// A node's place in the graph. It is reused once the node announces nothing.
pub(super) type Index = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Edge {
    pub to: Index,
    /// The higher of the two ends' costs, so that it is the same both ways.
    pub cost: u16,
}

pub(super) struct Vertex {
    pub node: NodeId,
    /// The neighbours that it announces, sorted, each with its cost.
    claims: Box<[(NodeId, u16)]>,
    /// To those that announce it too.
    pub edges: Vec<Edge>,
}

impl Vertex {
    fn cost_to(&self, node: NodeId) -> Option<u16> {
        let at = self.claims.binary_search_by_key(&node, |(node, _)| *node).ok()?;
        Some(self.claims[at].1)
    }
}

/// How the edges have changed.
#[derive(Default)]
pub(super) struct Changes {
    /// Nodes that have lost their last edge, or gained their first.
    pub leaves: Vec<NodeId>,
    /// An edge has changed between two nodes that both have others.
    pub reshaped: bool,
}

#[derive(Default)]
pub(super) struct Topology {
    indices: HashMap<NodeId, Index>,
    pub vertices: Vec<Vertex>,
    free: Vec<Index>,
}

impl Topology {
    pub fn index(&self, node: NodeId) -> Option<Index> {
        self.indices.get(&node).copied()
    }

    pub fn vertex(&self, index: Index) -> &Vertex {
        &self.vertices[index as usize]
    }

    /// Takes all of a node's TC and COST entries.
    pub fn set(&mut self, node: NodeId, entries: &[Entry], changes: &mut Changes) {
        let claims = claims_in(node, entries);
        let index = self.index(node).unwrap_or_else(|| self.add(node));
        let edges = claims.iter().filter_map(|&(neighbor, cost)| {
            let to = self.index(neighbor)?;
            Some(Edge { to, cost: cost.max(self.vertex(to).cost_to(node)?) })
        });
        let mut edges: Vec<Edge> = edges.collect();
        edges.sort_unstable();
        let old = std::mem::take(&mut self.vertices[index as usize].edges);
        let mut degree: usize = old.len();
        for edge in old.iter().filter(|edge| edges.binary_search(edge).is_err()) {
            self.vertices[edge.to as usize].edges.retain(|back| back.to != index);
            degree -= 1;
            changes.note((node, degree), self.vertex(edge.to));
        }
        for edge in edges.iter().filter(|edge| old.binary_search(edge).is_err()) {
            changes.note((node, degree), self.vertex(edge.to));
            degree += 1;
            let (theirs, back) =
                (&mut self.vertices[edge.to as usize].edges, Edge { to: index, ..*edge });
            theirs.insert(theirs.partition_point(|other| *other < back), back);
        }
        if claims.is_empty() {
            self.indices.remove(&node);
            self.free.push(index);
        }
        self.vertices[index as usize] = Vertex { node, claims, edges };
    }

    fn add(&mut self, node: NodeId) -> Index {
        let index = self.free.pop().unwrap_or_else(|| {
            self.vertices.push(Vertex { node, claims: Box::default(), edges: Vec::new() });
            self.vertices.len() as Index - 1
        });
        self.indices.insert(node, index);
        index
    }
}

impl Changes {
    /// An edge has come or gone. Its ends are given as they are without it.
    fn note(&mut self, (node, degree): (NodeId, usize), other: &Vertex) {
        self.leaves.extend((degree == 0).then_some(node));
        self.leaves.extend(other.edges.is_empty().then_some(other.node));
        self.reshaped |= degree > 0 && !other.edges.is_empty();
    }
}

fn claims_in(own: NodeId, entries: &[Entry]) -> Box<[(NodeId, u16)]> {
    let neighbors = entries.iter().filter_map(|entry| match *entry {
        Entry::Neighbor(node) if node != own => Some((node, DEFAULT_COST)),
        _ => None,
    });
    let mut claims: Vec<(NodeId, u16)> = neighbors.collect();
    claims.sort_unstable();
    claims.dedup();
    for entry in entries {
        if let Entry::Cost(node, cost) = *entry
            && let Ok(at) = claims.binary_search_by_key(&node, |(node, _)| *node)
        {
            claims[at].1 = cost;
        }
    }
    claims.into()
}
