//! The daemon's side of `rbridge route`, and the router's tables.

use std::time::Instant;

use anyhow::{Context, Result, bail};
use control::router::{self, Path, RouteView, Router, Source, Target};
use ipnet::Ipv6Net;
use serde_json::{Value, json};

use super::Daemon;
use crate::config::{Address, Prefix, Route};
use crate::table::Table;

impl Daemon {
    fn on_router<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Router, Instant) -> T + Send + 'static,
    ) -> T {
        self.rib.call(|rib| work(rib.router(), Instant::now()))
    }

    fn resolve(&self, route: &Route) -> Result<router::Route> {
        route.resolve(&self.configured_ports).map_err(anyhow::Error::msg)
    }

    pub(super) fn add_route(&self, route: &Route) -> Result<Table> {
        let (prefix, route) = (route.prefix.0, self.resolve(route)?);
        self.on_router(move |router, now| router.add_paths(now, prefix, &route))
            .with_context(|| format!("cannot add {prefix}"))?;
        Ok(Table::default())
    }

    pub(super) fn load_routes(
        &self,
        prefixes: Vec<Prefix>,
        route: &Route,
        mirror: bool,
    ) -> Result<Table> {
        let route = router::Route { private: !mirror, ..self.resolve(route)? };
        let prefixes: Vec<Ipv6Net> = prefixes.into_iter().map(|prefix| prefix.0).collect();
        let replaced =
            self.on_router(move |router, now| router.set_routes(now, &prefixes, &route))?;
        Ok(Table::new(["replaced"], [[json!(replaced)]]))
    }

    pub(super) fn delete_routes(&self, prefixes: &[Prefix]) -> Result<Table> {
        let all: Vec<Ipv6Net> = prefixes.iter().map(|prefix| prefix.0).collect();
        let removed =
            self.on_router(move |router, now| router.remove_routes(now, &all, Source::Static));
        if let (0, [Prefix(first), ..]) = (removed, prefixes) {
            bail!("there is no static route to {first}");
        }
        Ok(Table::default())
    }

    pub(super) fn get_route(&self, Address(address): Address) -> Result<Table> {
        let route = self.on_router(move |router, _| router.route_to(address));
        Ok(self
            .route_table(vec![route.with_context(|| format!("there is no route to {address}"))?]))
    }

    pub(super) fn show_routes(&self) -> Table {
        self.route_table(self.on_router(|router, _| router.routes()))
    }

    fn route_table(&self, routes: Vec<RouteView>) -> Table {
        let next_hop = |path: &Path| match *path {
            Path::OnLink(port) => json!({"via": null, "port": self.port_name(port)}),
            Path::Gateway(port, via) => json!({"via": via, "port": self.port_name(port)}),
            Path::Recursive(via) => json!({"via": via, "port": null}),
        };
        let rows = routes.into_iter().map(|it| {
            let kind = match it.target {
                Target::Paths(_) | Target::Watched(..) => "unicast",
                Target::OnDemand => "on-demand",
                Target::Blackhole => "blackhole",
                Target::Unreachable => "unreachable",
                Target::Local => "local",
            };
            let next_hops: Value = it.target.paths().iter().map(next_hop).collect();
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
                self.port_name(it.port),
                json!(it.mac.map(|mac| mac.to_string())),
                json!(it.state),
            ]
        });
        Table::new(["address", "port", "mac", "state"], rows)
    }

    pub(super) fn show_fib(&self) -> Table {
        let it = self.on_router(|router, _| router.usage());
        let row = [it.routes, it.max_routes, it.groups, it.trie.used_bytes, it.trie.total_bytes]
            .map(Value::from);
        Table::new(
            ["routes", "max_routes", "next_hop_groups", "lookup_bytes", "reserved_bytes"],
            [row],
        )
    }
}
