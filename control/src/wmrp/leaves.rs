//! Following a node with one link, such as a vehicle, without SPF.
//!
//! No path and no branch of the tree passes through a leaf. So when a leaf comes,
//! goes or moves, only its own route changes, and that is its parent's, one hop longer.

use fib::{Label, Update};
use wire::NodeId;

use super::Wmrp;
use super::paths::Route;
use super::topology::Edge;

impl Wmrp {
    /// Returns `None`, and changes nothing, if SPF is needed after all.
    pub(super) fn move_leaves(&mut self, mut leaves: Vec<NodeId>) -> Option<Vec<Update>> {
        leaves.sort_unstable();
        leaves.dedup();
        let links: Vec<Option<Edge>> =
            leaves.iter().map(|leaf| self.only_link(*leaf, &leaves)).collect::<Option<_>>()?;
        let mut updates: Vec<Update> = Vec::new();
        for (leaf, link) in leaves.into_iter().zip(links) {
            let new: Option<(Route, Label)> = link.and_then(|link| self.route_beyond(link));
            let label: Option<Label> = new.as_ref().map(|(_, label)| *label);
            let mtu: u16 = new.as_ref().map_or(0, |(route, _)| route.mtu);
            let old: Option<(Route, Label)> = match new {
                Some(new) => self.routes.nodes.insert(leaf, new),
                None => self.routes.nodes.remove(&leaf),
            };
            if old.as_ref().map_or(0, |(route, _)| route.mtu) != mtu {
                updates.push(Update::PathMtu(leaf, mtu));
            }
            if old.map(|(_, label)| label) != label {
                updates.push(Update::Label(leaf, label));
            }
        }
        Some(updates)
    }

    /// A leaf's link, if it has one. The outer `None` is for a node that matters to other routes:
    /// this one, a neighbour, the root of the tree, or one that has another of `leaves` behind it.
    fn only_link(&self, leaf: NodeId, leaves: &[NodeId]) -> Option<Option<Edge>> {
        let own: NodeId = self.cx.config.node_id;
        let is_neighbor: bool = self.links.cost_to(leaf).is_some()
            || self.routes.nodes.get(&leaf).is_some_and(|(route, _)| route.hops == 1);
        if leaf == own || is_neighbor || self.routes.root.is_none_or(|root| leaf <= root) {
            return None;
        }
        match self.topology.index(leaf).map_or(&[][..], |at| &self.topology.vertex(at).edges) {
            [] => Some(None),
            [link] => {
                let parent: NodeId = self.topology.vertex(link.to).node;
                (parent != own && leaves.binary_search(&parent).is_err()).then_some(Some(*link))
            }
            _ => None,
        }
    }

    fn route_beyond(&self, link: Edge) -> Option<(Route, Label)> {
        let (parent, label) = self.routes.nodes.get(&self.topology.vertex(link.to).node)?;
        let metric: u32 = parent.metric.saturating_add(link.cost.into());
        let mtu: u16 = parent.mtu.min(link.mtu);
        Some((Route { hops: parent.hops + 1, metric, mtu, ..parent.clone() }, *label))
    }
}
