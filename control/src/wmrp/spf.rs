//! Deciding when to run SPF, and running it on the topology in the database.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use fib::Update;
use wire::wmrp::Kind;

use super::Wmrp;
use super::paths::{self, FirstHop};
use super::topology::Changes;

/// While changes keep coming, SPF runs are this far apart for each node of the
/// mesh, which holds them to the same small share of a CPU at any size.
const GAP_PER_NODE: Duration = Duration::from_micros(100);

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
        (self.run_spf(), None)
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

    fn run_spf(&mut self) -> Vec<Update> {
        let mut links: Vec<_> = self
            .links
            .usable()
            .map(|(id, hop, cost)| (hop.node, cost, Reverse(hop.mtu), id, hop.port))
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
            self.cx.config.node_id,
            &first_hops.collect::<Vec<FirstHop>>(),
        );
        let tree_links = to_each_node().map(|parallel| (parallel[0].0, parallel[0].3)).collect();
        self.routes.root =
            routes.iter().map(|(node, _)| *node).chain([self.cx.config.node_id]).min();
        self.routes.replace(routes, &tree_links)
    }
}
