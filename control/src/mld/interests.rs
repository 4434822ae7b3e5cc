//! What the mesh's other nodes want, and along which lane of the tree each of them lies.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use fib::NextHopId;
use fib::layout::LANES;
use wire::wmrp::Interest;
use wire::{NodeId, Vlan};

use super::Filter;

/// A VLAN and a group. The group `::` stands for all of them.
pub(super) type Subject = (Vlan, Ipv6Addr);
pub(super) const EVERYTHING: Ipv6Addr = Ipv6Addr::UNSPECIFIED;

/// The entries that say what a filter does.
pub(super) fn spell((vlan, group): Subject, filter: &Filter) -> BTreeSet<Interest> {
    let exclude = filter.excludes();
    let named = filter.sources().iter().copied().filter(|source| !source.is_unspecified());
    named
        .chain(exclude.then_some(Ipv6Addr::UNSPECIFIED))
        .map(|source| Interest { vlan, group, source, exclude })
        .collect()
}

#[derive(Default)]
pub(super) struct Interests {
    /// A node may list an entry in two parts for a moment, so these are bags.
    by_subject: BTreeMap<Subject, BTreeMap<NodeId, Vec<Interest>>>,
    by_node: BTreeMap<NodeId, Wisher>,
    lanes: BTreeMap<NextHopId, u8>,
}

#[derive(Default)]
struct Wisher {
    subjects: BTreeSet<Subject>,
    /// `None` while it is unreachable.
    lane: Option<u8>,
}

impl Interests {
    pub fn add(&mut self, node: NodeId, interest: Interest) {
        let subject = (interest.vlan, interest.group);
        self.by_subject.entry(subject).or_default().entry(node).or_default().push(interest);
        self.by_node.entry(node).or_default().subjects.insert(subject);
    }

    pub fn remove(&mut self, node: NodeId, interest: Interest) -> Option<()> {
        let subject = (interest.vlan, interest.group);
        let nodes = self.by_subject.get_mut(&subject)?;
        let entries = nodes.get_mut(&node)?;
        entries.swap_remove(entries.iter().position(|it| *it == interest)?);
        if entries.is_empty() {
            nodes.remove(&node);
            if nodes.is_empty() {
                self.by_subject.remove(&subject);
            }
            let subjects = &mut self.by_node.get_mut(&node)?.subjects;
            subjects.remove(&subject);
            if subjects.is_empty() {
                self.by_node.remove(&node);
            }
        }
        Some(())
    }

    pub fn subjects(&self) -> impl Iterator<Item = Subject> {
        self.by_subject.keys().copied()
    }

    /// Each reachable node that has a wish, with its lane.
    pub fn wishes(&self, subject: Subject) -> impl Iterator<Item = (NodeId, u8, Filter)> {
        self.by_subject.get(&subject).into_iter().flatten().filter_map(|(node, entries)| {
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

    /// Takes the branch that leads to each node. Adds the subjects whose lanes have changed
    /// to `stale`, and returns the lanes if they have. Only branches with a wish behind them have one.
    pub fn follow_tree(
        &mut self,
        branch_to: impl Fn(NodeId) -> Option<NextHopId>,
        stale: &mut BTreeSet<Subject>,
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
        for (node, wisher) in &mut self.by_node {
            let lane = branch_to(*node).map(|id| self.lanes[&id]);
            if std::mem::replace(&mut wisher.lane, lane) != lane {
                stale.extend(&wisher.subjects);
            }
        }
        changed.then(|| self.lanes.iter().map(|(id, lane)| (*id, *lane)).collect())
    }
}
