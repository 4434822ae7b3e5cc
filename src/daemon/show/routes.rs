//! The tables of `rbridge show` that come from the IPv6 router.

use control::router::{RouteView, Target};
use serde_json::json;

use crate::daemon::Daemon;
use crate::rows::FibRow;
use crate::table::Table;

impl Daemon {
    pub(super) fn show_routes(&self) -> Table {
        self.route_table(self.on_router(|router, _| router.routes()))
    }

    pub(in crate::daemon) fn route_table(&self, routes: Vec<RouteView>) -> Table {
        let rows = routes.into_iter().map(|it| {
            let kind = match it.target {
                Target::Paths(_) | Target::Watched(..) => "unicast",
                Target::OnDemand => "on-demand",
                Target::Blackhole => "blackhole",
                Target::Unreachable => "unreachable",
                Target::Local => "local",
            };
            let next_hops = json!(self.next_hops(it.target.paths()));
            [
                json!(it.prefix),
                json!(it.source.name()),
                json!(kind),
                json!(it.preference),
                json!(it.metric),
                json!(it.active),
                next_hops,
            ]
        });
        Table::new(
            ["prefix", "protocol", "type", "preference", "metric", "active", "next_hops"],
            rows,
        )
    }

    pub(super) fn show_neighbor_cache(&self) -> Table {
        let rows = self.on_router(|router, _| router.neighbors()).into_iter().map(|it| {
            [
                json!(it.address),
                json!(self.port_name(it.port)),
                json!(it.mac.map(|mac| mac.to_string())),
                json!(it.state),
            ]
        });
        Table::new(["address", "port", "mac", "state"], rows)
    }

    pub(super) fn show_fib(&self) -> Table {
        let it = self.on_router(|router, _| router.usage());
        Table::of([FibRow {
            routes: it.routes,
            max_routes: it.max_routes,
            next_hop_groups: it.groups,
            lookup_bytes: it.trie.used_bytes,
            reserved_bytes: it.trie.total_bytes,
        }])
    }
}
