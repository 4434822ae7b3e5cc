//! Keeping the FIB's labels, path sets and tree in step with the topology.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use fib::layout::{MAX_NEXT_HOPS, MAX_PATH_SETS};
use fib::{Label, NextHopId, PathSet, PathSetId, Update};
use hashbrown::{HashMap, HashSet};
use wire::NodeId;
use wire::wmrp::Kind;

use super::Wmrp;
use super::paths::{self, FirstHop, Route};
use super::pool::Pool;
use super::throttle::Throttle;
use super::topology::Changes;
use crate::Output;

/// The first change is acted on at once. Those that follow within this time share a run.
const GAP: Duration = Duration::from_millis(10);
/// While changes keep coming, runs are this far apart for each node of the
/// mesh, which holds them to the same small share of a CPU at any size...
const GAP_PER_NODE: Duration = Duration::from_micros(100);
/// ...but this many may come first, as when a link fails and returns.
const BURST: u32 = 3;

/// The next hops of some labels, and their alternate.
type Choice = (PathSet, Option<NextHopId>);

struct Shared {
    id: PathSetId,
    /// What the FIB has, which after a repair is not the choice.
    installed: PathSet,
    in_use: bool,
}

/// What the FIB has been told.
pub(super) struct Routes {
    pub nodes: HashMap<NodeId, (Route, Label)>,
    sets: BTreeMap<Choice, Shared>,
    ids: Pool<PathSetId>,
    branches: BTreeSet<NextHopId>,
    /// Of the tree.
    pub root: Option<NodeId>,
    /// The nodes whose TC, COST or MTU has changed since the topology last read it.
    pub unread: BTreeSet<NodeId>,
    /// A search is needed.
    pub stale: bool,
    throttle: Throttle,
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
            throttle: Throttle::new(now, BURST, GAP),
        }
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
    fn replace(
        &mut self,
        routes: Vec<(NodeId, Route)>,
        tree_links: &HashMap<NodeId, NextHopId>,
    ) -> Vec<Update> {
        let (mut updates, mut branches) = (Vec::new(), BTreeSet::new());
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
        let shared = self.sets.entry(choice).or_insert_with(|| Shared {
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

impl Wmrp {
    /// The changes that the FIB needs, and when to run again if some have to wait.
    pub(super) fn compute_routes(&mut self, now: Instant) -> (Vec<Update>, Option<Instant>) {
        if !self.routes.stale && !self.routes.unread.is_empty() {
            let Changes { leaves, reshaped } = self.read_topology();
            if !reshaped && let Some(updates) = self.move_leaves(leaves) {
                return (updates, None);
            }
            self.routes.stale = true;
        }
        let run_at: Instant = self.routes.throttle.ready_at;
        if !self.routes.stale || now < run_at {
            return (Vec::new(), self.routes.stale.then_some(run_at));
        }
        self.read_topology();
        self.routes.stale = false;
        self.routes.throttle.take_turn(now, GAP_PER_NODE * self.topology.vertices.len() as u32);
        (self.search(), None)
    }

    fn read_topology(&mut self) -> Changes {
        let mut changes = Changes::default();
        for node in std::mem::take(&mut self.routes.unread) {
            let entries =
                [Kind::TC, Kind::COST, Kind::MTU].map(|kind| self.database.entries(node, kind));
            self.topology.set(node, &entries.concat(), &mut changes);
        }
        changes
    }

    fn search(&mut self) -> Vec<Update> {
        let mut links: Vec<_> = (self.neighbors.iter())
            .filter_map(|(&(port, _), it)| {
                Some((it.node, it.cost?, Reverse(it.link_mtu.get()), it.id, port))
            })
            .collect();
        links.sort_unstable();
        let to_each_node = || links.chunk_by(|a, b| a.0 == b.0);
        let first_hops = to_each_node().flat_map(|parallel| {
            parallel.iter().map(|&(node, cost, _, id, port)| FirstHop {
                id,
                port,
                node,
                cheapest: cost == parallel[0].1,
            })
        });
        let routes = paths::routes(
            &self.topology,
            self.config.node_id,
            &first_hops.collect::<Vec<FirstHop>>(),
        );
        let tree_links = to_each_node().map(|parallel| (parallel[0].0, parallel[0].3)).collect();
        self.routes.root = routes.iter().map(|(node, _)| *node).chain([self.config.node_id]).min();
        self.routes.replace(routes, &tree_links)
    }
}
