//! Keeping the FIB's labels, next hops and tree in step with the topology.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use fib::{Label, NextHop, NextHopId, Update};
use wire::NodeId;

use super::Wmrp;
use super::topology::Route;
use crate::Output;

/// The first change is acted on at once. Those that follow within this time share a run.
const GAP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Adjacency {
    id: NextHopId,
    pub hop: NextHop,
    branch: bool,
}

/// What the FIB has been told.
pub(super) struct Routes {
    pub nodes: BTreeMap<NodeId, (Route, Label)>,
    pub adjacencies: BTreeMap<NodeId, Adjacency>,
    /// The longest unused is first.
    free: VecDeque<NextHopId>,
    pub stale: bool,
    run_at: Instant,
}

impl Routes {
    pub fn new(now: Instant) -> Self {
        let free = NextHopId::all().collect();
        Self {
            nodes: BTreeMap::new(),
            adjacencies: BTreeMap::new(),
            free,
            stale: false,
            run_at: now,
        }
    }

    /// New next hops go in before the labels that use them, and old ones go out after.
    fn replace(
        &mut self,
        links: BTreeMap<NodeId, NextHop>,
        routes: &[(NodeId, Route)],
        mut send: impl FnMut(Update),
    ) {
        let branches: BTreeSet<NodeId> = routes.iter().map(|(_, route)| route.upstream).collect();
        let mut old_adjacencies = std::mem::take(&mut self.adjacencies);
        for (node, hop) in links {
            let old = old_adjacencies.remove(&node);
            let Some(id) = old.map(|old| old.id).or_else(|| self.free.pop_front()) else {
                continue;
            };
            let branch = branches.contains(&node);
            if old.is_none_or(|old| old.hop != hop) {
                send(Update::NextHop(id, Some(hop)));
            }
            if old.is_some_and(|old| old.branch) != branch {
                send(Update::Branch(id, branch));
            }
            self.adjacencies.insert(node, Adjacency { id, hop, branch });
        }

        let id_of = |node: NodeId| self.adjacencies.get(&node).map(|adjacency| adjacency.id);
        let labelled = routes.iter().filter_map(|&(node, route)| {
            let upstream = id_of(route.upstream).unwrap_or(NextHopId::NONE);
            Some((node, (route, Label { via: id_of(route.via)?, upstream })))
        });
        let old_nodes = std::mem::replace(&mut self.nodes, labelled.collect());
        for (&node, &(_, label)) in &self.nodes {
            if old_nodes.get(&node).is_none_or(|&(_, old)| old != label) {
                send(Update::Label(node, Some(label)));
            }
        }
        for node in old_nodes.into_keys().filter(|node| !self.nodes.contains_key(node)) {
            send(Update::Label(node, None));
        }

        for Adjacency { id, .. } in old_adjacencies.into_values() {
            send(Update::Branch(id, false));
            send(Update::NextHop(id, None));
            self.free.push_back(id);
        }
    }
}

impl Wmrp {
    /// Returns when to run again, if a change has to wait.
    pub(super) fn update_routes(&mut self, now: Instant) -> Option<Instant> {
        if !self.routes.stale || now < self.routes.run_at {
            return self.routes.stale.then_some(self.routes.run_at);
        }
        (self.routes.stale, self.routes.run_at) = (false, now + GAP);
        let (links, routes) = (self.best_links(), self.topology.routes(self.config.node_id));
        self.routes
            .replace(links, &routes, |update| self.outputs.push_back(Output::Update(update)));
        None
    }
}
