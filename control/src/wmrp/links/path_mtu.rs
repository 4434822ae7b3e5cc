//! Announcing the MTUs of this node's links, from which `paths` finds the MTU of each path.
//!
//! Most of a node's links have the same MTU. So the node announces that usual MTU once, and lists
//! only the neighbours whose links differ. A link with the usual MTU comes and goes with no message.

use std::collections::BTreeMap;

use wire::NodeId;

use super::Links;
use crate::wmrp::origin::{Fact, Origin};

#[derive(Default)]
pub(super) struct AnnouncedMtus {
    pub usual: Option<u16>,
    pub unusual: BTreeMap<NodeId, u16>,
    /// A link, its cost or its MTU has changed since the last announcement.
    pub stale: bool,
}

impl Links {
    pub(super) fn announce_mtus(&mut self, origin: &mut Origin) {
        if !std::mem::take(&mut self.announced_mtus.stale) {
            return;
        }
        let mut mtus = self.mtus_by_neighbor();
        let announced = &mut self.announced_mtus;
        let mut counts: BTreeMap<u16, usize> = BTreeMap::new();
        mtus.values().for_each(|mtu| *counts.entry(*mtu).or_default() += 1);
        let commonest =
            counts.into_iter().max_by_key(|&(mtu, count)| (count, Some(mtu) == announced.usual));
        if let Some((usual, _)) = commonest
            && announced.usual.replace(usual) != Some(usual)
        {
            origin.announce(Fact::UsualMtu);
        }
        mtus.retain(|_, mtu| Some(*mtu) != announced.usual);
        for node in announced.unusual.keys().filter(|node| !mtus.contains_key(node)) {
            origin.withdraw(Fact::Mtu(*node));
        }
        for (node, _) in mtus.iter().filter(|(node, mtu)| announced.unusual.get(node) != Some(mtu))
        {
            origin.announce(Fact::Mtu(*node));
        }
        announced.unusual = mtus;
    }

    /// Data is spread over the cheapest of parallel links, so the smallest MTU among those counts.
    /// A link is left out during its first measurement, which would cost the mesh a second message.
    fn mtus_by_neighbor(&self) -> BTreeMap<NodeId, u16> {
        let mut mtus: BTreeMap<NodeId, u16> = BTreeMap::new();
        for neighbor in self.neighbors.values() {
            let is_used =
                neighbor.cost.is_some_and(|it| self.costs.get(&neighbor.node) == Some(&it));
            if is_used && neighbor.link_mtu.is_settled() {
                let least = mtus.entry(neighbor.node).or_insert(u16::MAX);
                *least = neighbor.link_mtu.get().min(*least);
            }
        }
        mtus
    }
}
