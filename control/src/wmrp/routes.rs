//! Keeping the FIB's labels, path sets and tree in step with the topology.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use fib::layout::{MAX_NEXT_HOPS, MAX_PATH_SETS};
use fib::{Label, NextHopId, PathSet, PathSetId, Update};
use hashbrown::{HashMap, HashSet};
use wire::NodeId;

use super::paths::Route;
use super::pool::Pool;
use super::throttle::Throttle;
use crate::Output;

/// The first topology change starts SPF at once. Changes that follow within this time share a run.
const SPF_GAP: Duration = Duration::from_millis(10);
/// This many SPF runs may follow each other that closely, as when a link fails and returns.
const SPF_BURST: u32 = 3;

/// The next hops of some labels, and their alternate.
type Choice = (PathSet, Option<NextHopId>);

/// A path set in the FIB, which all labels with the same choice share.
struct SharedSet {
    id: PathSetId,
    /// The next hops in the FIB. After a repair they differ from the choice.
    installed: PathSet,
    in_use: bool,
}

/// The routes and the tree as the FIB has them, and whether they are out of date.
pub(super) struct Routes {
    pub nodes: HashMap<NodeId, (Route, Label)>,
    sets: BTreeMap<Choice, SharedSet>,
    ids: Pool<PathSetId>,
    branches: BTreeSet<NextHopId>,
    /// The root of the distribution tree.
    pub root: Option<NodeId>,
    /// The nodes whose TC, COST or MTU has changed since the topology last read it.
    pub unread: BTreeSet<NodeId>,
    /// SPF must run.
    pub stale: bool,
    pub throttle: Throttle,
}

impl Routes {
    pub fn new(now: Instant) -> Self {
        Self {
            nodes: HashMap::new(),
            sets: BTreeMap::new(),
            ids: Pool::new(PathSetId::nth),
            branches: BTreeSet::new(),
            root: None,
            unread: BTreeSet::new(),
            stale: false,
            throttle: Throttle::new(now, SPF_BURST, SPF_GAP),
        }
    }

    /// Whether `node` is this node, `own`, or has a route.
    pub fn reaches(&self, own: NodeId, node: NodeId) -> bool {
        node == own || self.nodes.contains_key(&node)
    }

    /// The branch of the tree that leads to a node.
    pub fn upstream(&self, node: NodeId) -> Option<NextHopId> {
        self.nodes.get(&node).map(|(_, label)| label.upstream)
    }

    /// Moves traffic off links that have gone, without waiting for new paths.
    pub fn repair(&mut self, gone: &[NextHopId], outputs: &mut VecDeque<Output>) {
        for ((_, alternate), shared) in &mut self.sets {
            let before = shared.installed.len();
            shared.installed.retain(|id| !gone.contains(id));
            if shared.installed.len() < before {
                if shared.installed.is_empty() {
                    shared.installed.extend(alternate.filter(|id| !gone.contains(id)));
                }
                outputs.push_back(Output::Update(Update::PathSet(
                    shared.id,
                    shared.installed.clone(),
                )));
            }
        }
        self.stale = true;
    }

    /// New path sets go in before the labels that use them, and old ones go out after.
    pub fn replace(
        &mut self,
        routes: Vec<(NodeId, Route)>,
        tree_links: &HashMap<NodeId, NextHopId>,
    ) -> Vec<Update> {
        let mut updates = Vec::new();
        let mut branches = BTreeSet::new();
        self.sets.values_mut().for_each(|shared| shared.in_use = false);
        let known_before = self.nodes.len();
        let reached: Vec<NodeId> = routes.iter().map(|(node, _)| *node).collect();
        let mut still_known = 0;
        for (node, route) in routes {
            let upstream = tree_links.get(&route.upstream).copied();
            branches.extend(upstream);
            let via = self.share(&route, &mut updates);
            let label = Label { via, upstream: upstream.unwrap_or(NextHopId::NONE) };
            let mtu = route.mtu;
            let old = self.nodes.insert(node, (route, label));
            if old.as_ref().is_none_or(|(old, _)| old.mtu != mtu) {
                updates.push(Update::PathMtu(node, mtu));
            }
            still_known += usize::from(old.is_some());
            if old.is_none_or(|(_, old)| old != label) {
                updates.push(Update::Label(node, Some(label)));
            }
        }
        if still_known < known_before {
            let reached: HashSet<NodeId> = reached.into_iter().collect();
            let lost: BTreeMap<NodeId, _> =
                self.nodes.extract_if(|node, _| !reached.contains(node)).collect();
            for node in lost.into_keys() {
                updates.extend([Update::Label(node, None), Update::PathMtu(node, 0)]);
            }
        }
        let changed = branches.symmetric_difference(&self.branches);
        updates.extend(changed.map(|id| Update::Branch(*id, branches.contains(id))));
        self.branches = branches;
        self.sets
            .extract_if(.., |_, shared| !shared.in_use)
            .for_each(|(_, shared)| self.ids.put(shared.id));
        updates
    }

    fn share(&mut self, route: &Route, updates: &mut Vec<Update>) -> PathSetId {
        let mut choice = (route.via.clone(), route.alternate);
        // There is always room for a set of each next hop alone.
        if self.sets.len() + MAX_NEXT_HOPS >= MAX_PATH_SETS && !self.sets.contains_key(&choice) {
            choice = (route.via.iter().copied().take(1).collect(), None);
        }
        let hops = choice.0.clone();
        let shared = self.sets.entry(choice).or_insert_with(|| SharedSet {
            id: self.ids.take().expect("room was kept"),
            installed: PathSet::new(),
            in_use: false,
        });
        if shared.installed != hops {
            shared.installed.clone_from(&hops);
            updates.push(Update::PathSet(shared.id, hops));
        }
        shared.in_use = true;
        shared.id
    }
}
