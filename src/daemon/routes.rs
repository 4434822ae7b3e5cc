//! The daemon's side of `rbridge route`.

use std::time::Instant;

use anyhow::{Context, Result, bail};
use control::router::{self, Router, Source};
use ipnet::Ipv6Net;

use super::Daemon;
use crate::config::{Address, Prefix, Route};
use crate::rows::LoadedRow;
use crate::table::Table;

impl Daemon {
    pub(super) fn on_router<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Router, Instant) -> T + Send + 'static,
    ) -> T {
        self.rib.call(|rib| work(rib.router(), Instant::now()))
    }

    fn resolve(&self, route: &Route) -> Result<router::Route> {
        route.resolve(&self.configured_ports).map_err(anyhow::Error::msg)
    }

    pub(super) fn add_route(&self, route: &Route) -> Result<Table> {
        let prefix = route.prefix.0;
        let route = self.resolve(route)?;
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
        Ok(Table::of([LoadedRow { replaced }]))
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
        let route = route.with_context(|| format!("there is no route to {address}"))?;
        Ok(self.route_table(vec![route]))
    }
}
