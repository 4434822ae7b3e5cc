//! The graph of the mesh, kept up to date a node at a time.

use std::num::NonZeroU16;

use hashbrown::HashMap;
use wire::NodeId;
use wire::wmrp::{DEFAULT_COST, Entry};

use super::config::ASSUMED_MTU;

/// A node's place in the graph. The index is reused once the node announces nothing.
pub(super) type Index = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Edge {
    pub to: Index,
    /// The higher of the two ends' costs, so that it is the same both ways.
    pub cost: u16,
    /// The smaller of the MTUs that the two ends announce, or 1,500 if neither does.
    pub mtu: u16,
}

/// What a node announces of its link to a neighbour.
#[derive(Clone, Copy)]
struct Claim {
    node: NodeId,
    cost: u16,
    mtu: Option<NonZeroU16>,
}

pub(super) struct Vertex {
    pub node: NodeId,
    /// The neighbours that the node announces, sorted.
    claims: Box<[Claim]>,
    /// The edges to those neighbours that announce this node too.
    pub edges: Vec<Edge>,
}

impl Vertex {
    fn claim_to(&self, node: NodeId) -> Option<Claim> {
        let at = self.claims.binary_search_by_key(&node, |claim| claim.node).ok()?;
        Some(self.claims[at])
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

    /// Takes all of a node's TC, COST and MTU entries.
    pub fn set(&mut self, node: NodeId, entries: &[Entry], changes: &mut Changes) {
        let claims = claims_in(node, entries);
        let index = self.index(node).unwrap_or_else(|| self.add(node));
        let edges = claims.iter().filter_map(|claim| {
            let to = self.index(claim.node)?;
            let back = self.vertex(to).claim_to(node)?;
            let mtu = claim.mtu.into_iter().chain(back.mtu).min().map_or(ASSUMED_MTU, u16::from);
            Some(Edge { to, cost: claim.cost.max(back.cost), mtu })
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
            let theirs = &mut self.vertices[edge.to as usize].edges;
            let back = Edge { to: index, ..*edge };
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

fn claims_in(own: NodeId, entries: &[Entry]) -> Box<[Claim]> {
    let usual_mtu = entries.iter().find_map(|entry| match *entry {
        Entry::Mtu(node, mtu) if node == own => NonZeroU16::new(mtu),
        _ => None,
    });
    let neighbors = entries.iter().filter_map(|entry| match *entry {
        Entry::Neighbor(node) if node != own => {
            Some(Claim { node, cost: DEFAULT_COST, mtu: usual_mtu })
        }
        _ => None,
    });
    let mut claims: Vec<Claim> = neighbors.collect();
    claims.sort_unstable_by_key(|claim| claim.node);
    claims.dedup_by_key(|claim| claim.node);
    for entry in entries {
        if let Entry::Cost(node, value) | Entry::Mtu(node, value) = *entry
            && let Ok(at) = claims.binary_search_by_key(&node, |claim| claim.node)
        {
            match entry {
                Entry::Cost(..) => claims[at].cost = value,
                _ => claims[at].mtu = NonZeroU16::new(value),
            }
        }
    }
    claims.into()
}
