//! The tables of `rbridge show loadng`.

use std::time::Instant;

use anyhow::Result;
use clap::ValueEnum;
use control::loadng::{Loadng, RouteView};
use serde_json::{Value, json};
use wire::loadng::Metric;

use crate::daemon::Daemon;
use crate::table::Table;

#[derive(Clone, ValueEnum)]
enum LoadngTable {
    Routes,
    Blacklist,
    Pending,
    Destinations,
    Searches,
    Counters,
}

impl Daemon {
    pub(super) fn show_loadng(&self, part: Option<&str>) -> Result<Table> {
        match super::part(part)? {
            LoadngTable::Routes => self.show_loadng_routes(),
            LoadngTable::Blacklist => self.show_loadng_blacklist(),
            LoadngTable::Pending => self.show_loadng_pending(),
            LoadngTable::Destinations => self.show_loadng_destinations(),
            LoadngTable::Searches => self.show_loadng_searches(),
            LoadngTable::Counters => self.show_loadng_counters(),
        }
    }

    pub(in crate::daemon) fn view_loadng<T: Send + 'static>(
        &self,
        view: fn(&Loadng, Instant) -> T,
    ) -> Result<T> {
        self.protocols.loadng.call(move |service| view(service.loadng(), Instant::now()))
    }

    fn show_loadng_routes(&self) -> Result<Table> {
        Ok(self.loadng_route_table(self.view_loadng(Loadng::routes)?))
    }

    pub(in crate::daemon) fn loadng_route_table(&self, routes: Vec<RouteView>) -> Table {
        let rows = routes.into_iter().map(|it| {
            let (kind, metric) = match it.metric {
                Metric::HopCount => ("hop-count", json!(it.hop_count)),
                Metric::Additive(sum) => ("additive", json!(sum)),
                Metric::WeakLinks(count) => ("weak-links", json!(count)),
            };
            [
                json!(it.destination),
                json!(it.hop.1),
                json!(self.port_name(it.hop.0)),
                json!(it.hop_count),
                json!(kind),
                metric,
                json!(it.sequence),
                json!(it.bidirectional),
                json!(it.expires_in.as_secs()),
            ]
        });
        let columns = [
            "destination",
            "next_hop",
            "port",
            "hops",
            "metric_type",
            "metric",
            "sequence",
            "bidirectional",
            "expires_s",
        ];
        Table::new(columns, rows)
    }

    fn show_loadng_blacklist(&self) -> Result<Table> {
        let rows =
            self.view_loadng(Loadng::blacklisted)?.into_iter().map(|((port, address), left)| {
                [json!(address), json!(self.port_name(port)), json!(left.as_secs())]
            });
        Ok(Table::new(["neighbor", "port", "expires_s"], rows))
    }

    fn show_loadng_pending(&self) -> Result<Table> {
        let rows = self.view_loadng(Loadng::pending_acks)?.into_iter().map(|it| {
            [
                json!(it.hop.1),
                json!(self.port_name(it.hop.0)),
                json!(it.originator),
                json!(it.sequence),
                json!(it.expires_in.as_millis()),
            ]
        });
        Ok(Table::new(["next_hop", "port", "originator", "sequence", "expires_ms"], rows))
    }

    fn show_loadng_destinations(&self) -> Result<Table> {
        let rows = self.view_loadng(|loadng, _| loadng.destinations())?.into_iter().map(
            |(prefix, port)| {
                [json!(prefix), port.map_or(Value::Null, |port| json!(self.port_name(port)))]
            },
        );
        Ok(Table::new(["prefix", "port"], rows))
    }

    fn show_loadng_searches(&self) -> Result<Table> {
        let searches = self.view_loadng(|loadng, _| loadng.searches())?.into_iter();
        let rows =
            searches.map(|it| [json!(it.destination), json!(it.originator), json!(it.requests)]);
        Ok(Table::new(["destination", "originator", "rreqs"], rows))
    }

    fn show_loadng_counters(&self) -> Result<Table> {
        let counters = self.view_loadng(|loadng, _| loadng.counters())?.into_iter();
        let rows = counters.map(|(port, counter, count)| {
            let port = port.map_or(Value::Null, |port| json!(self.port_name(port)));
            [port, json!(counter.to_string()), json!(count)]
        });
        Ok(Table::new(["port", "counter", "count"], rows))
    }
}
