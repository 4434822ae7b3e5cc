//! The group memberships of the mesh's other nodes, and the lane that leads to each node.
//!
//! A lane is a bit in a multicast entry, and stands for one or more branches of the tree.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use fib::NextHopId;
use fib::layout::LANES;
use wire::wmrp::Interest;
use wire::{NodeId, Vlan};

use super::Filter;

/// A VLAN and a group. The group `::` stands for all groups.
pub(super) type VlanGroup = (Vlan, Ipv6Addr);
pub(super) const ALL_GROUPS: Ipv6Addr = Ipv6Addr::UNSPECIFIED;

/// The INTEREST entries that encode a filter.
pub(super) fn encode((vlan, group): VlanGroup, filter: &Filter) -> BTreeSet<Interest> {
    let exclude = filter.excludes();
    let named = filter.sources().iter().copied().filter(|source| !source.is_unspecified());
    named
        .chain(exclude.then_some(Ipv6Addr::UNSPECIFIED))
        .map(|source| Interest { vlan, group, source, exclude })
        .collect()
}

#[derive(Default)]
pub(super) struct Interests {
    /// A node may list an entry in two parts for a moment, so these lists may hold duplicates.
    by_group: BTreeMap<VlanGroup, BTreeMap<NodeId, Vec<Interest>>>,
    by_node: BTreeMap<NodeId, Member>,
    lanes: BTreeMap<NextHopId, u8>,
}

#[derive(Default)]
struct Member {
    groups: BTreeSet<VlanGroup>,
    /// `None` while the node is unreachable.
    lane: Option<u8>,
}

impl Interests {
    pub fn add(&mut self, node: NodeId, interest: Interest) {
        let key = (interest.vlan, interest.group);
        self.by_group.entry(key).or_default().entry(node).or_default().push(interest);
        self.by_node.entry(node).or_default().groups.insert(key);
    }

    pub fn remove(&mut self, node: NodeId, interest: Interest) -> Option<()> {
        let key = (interest.vlan, interest.group);
        let nodes = self.by_group.get_mut(&key)?;
        let entries = nodes.get_mut(&node)?;
        entries.swap_remove(entries.iter().position(|it| *it == interest)?);
        if entries.is_empty() {
            nodes.remove(&node);
            if nodes.is_empty() {
                self.by_group.remove(&key);
            }
            let groups = &mut self.by_node.get_mut(&node)?.groups;
            groups.remove(&key);
            if groups.is_empty() {
                self.by_node.remove(&node);
            }
        }
        Some(())
    }

    pub fn groups(&self) -> impl Iterator<Item = VlanGroup> {
        self.by_group.keys().copied()
    }

    /// Each reachable node that has joined a group, with its lane and its filter.
    pub fn filters(&self, key: VlanGroup) -> impl Iterator<Item = (NodeId, u8, Filter)> {
        self.by_group.get(&key).into_iter().flatten().filter_map(|(node, entries)| {
            let exclude = entries.iter().any(|it| it.exclude && it.source.is_unspecified());
            let named =
                entries.iter().filter(|it| it.exclude == exclude && !it.source.is_unspecified());
            let sources = named.map(|it| it.source).collect();
            Some((
                *node,
                self.by_node.get(node)?.lane?,
                if exclude { Filter::Exclude(sources) } else { Filter::Include(sources) },
            ))
        })
    }

    /// Takes the branch that leads to each node. Adds the groups whose lanes have changed
    /// to `stale`, and returns every branch's lane if the set of branches has changed.
    /// Only a branch that leads to a member has a lane.
    pub fn follow_tree(
        &mut self,
        branch_to: impl Fn(NodeId) -> Option<NextHopId>,
        stale: &mut BTreeSet<VlanGroup>,
    ) -> Option<Vec<(NextHopId, u8)>> {
        let branches: BTreeSet<NextHopId> =
            self.by_node.keys().filter_map(|node| branch_to(*node)).collect();
        let changed = !self.lanes.keys().eq(&branches);
        self.lanes.retain(|id, _| branches.contains(id));
        for id in branches {
            if !self.lanes.contains_key(&id) {
                let users = |lane: &u8| self.lanes.values().filter(|its| *its == lane).count();
                self.lanes.insert(id, (0..LANES as u8).min_by_key(users).unwrap_or_default());
            }
        }
        for (node, member) in &mut self.by_node {
            let lane = branch_to(*node).map(|id| self.lanes[&id]);
            if std::mem::replace(&mut member.lane, lane) != lane {
                stale.extend(&member.groups);
            }
        }
        changed.then(|| self.lanes.iter().map(|(id, lane)| (*id, *lane)).collect())
    }
}
