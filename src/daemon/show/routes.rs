//! The tables of `rbridge show` that come from the IPv6 router.

use control::router::{RouteView, Target};

use crate::daemon::Daemon;
use crate::rows::{FibRow, NeighborCacheRow, RouteRow};
use crate::table::Table;

impl Daemon {
    pub(super) fn show_routes(&self) -> Table {
        self.route_table(self.on_router(|router, _| router.routes()))
    }

    pub(in crate::daemon) fn route_table(&self, routes: Vec<RouteView>) -> Table {
        Table::of(routes.into_iter().map(|it| RouteRow {
            prefix: it.prefix,
            protocol: it.source.name().into(),
            r#type: String::from(match it.target {
                Target::Paths(_) | Target::Watched(..) => "unicast",
                Target::OnDemand => "on-demand",
                Target::Blackhole => "blackhole",
                Target::Unreachable => "unreachable",
                Target::Local => "local",
            }),
            preference: it.preference,
            metric: it.metric,
            active: it.active,
            next_hops: self.next_hops(it.target.paths()),
        }))
    }

    pub(super) fn show_neighbor_cache(&self) -> Table {
        let neighbors = self.on_router(|router, _| router.neighbors());
        Table::of(neighbors.into_iter().map(|it| NeighborCacheRow {
            address: it.address,
            port: self.port_name(it.port),
            mac: it.mac.map(|mac| mac.to_string()),
            state: it.state.into(),
        }))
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
