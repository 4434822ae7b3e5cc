//! The tables of `rbridge show ripng`.

use anyhow::Result;
use clap::ValueEnum;
use control::ripng::Ripng;
use serde_json::json;

use crate::daemon::Daemon;
use crate::table::Table;

#[derive(Clone, ValueEnum)]
enum RipngTable {
    Routes,
    #[value(alias = "neighbours")]
    Neighbors,
    Interfaces,
}

impl Daemon {
    pub(super) fn show_ripng(&self, part: Option<&str>) -> Result<Table> {
        match super::part(part)? {
            RipngTable::Routes => self.show_ripng_routes(),
            RipngTable::Neighbors => self.show_ripng_neighbors(),
            RipngTable::Interfaces => self.show_ripng_interfaces(),
        }
    }

    fn show_ripng_routes(&self) -> Result<Table> {
        let rows = self.protocols.ripng.view(Ripng::routes)?.into_iter().map(|it| {
            [
                json!(it.prefix),
                json!(it.origin),
                json!(it.state),
                json!(it.metric),
                json!(it.tag),
                json!(it.next_hop),
                json!(it.port.map(|port| self.port_name(port))),
                json!(it.sender),
                json!(it.expires_in.map(|left| left.as_secs())),
            ]
        });
        let columns =
            ["prefix", "source", "state", "metric", "tag", "via", "port", "from", "expires_s"];
        Ok(Table::new(columns, rows))
    }

    fn show_ripng_neighbors(&self) -> Result<Table> {
        let rows = self.protocols.ripng.view(Ripng::neighbors)?.into_iter().map(|it| {
            [
                json!(it.address),
                json!(self.port_name(it.port)),
                json!(it.routes),
                json!(it.silent_for.as_secs()),
                json!(it.note),
            ]
        });
        Ok(Table::new(["address", "port", "routes", "silent_s", "note"], rows))
    }

    fn show_ripng_interfaces(&self) -> Result<Table> {
        let rows = self.protocols.ripng.view(Ripng::interfaces)?.into_iter().map(|it| {
            [
                json!(self.port_name(it.port)),
                json!(it.state),
                json!(it.source),
                json!(it.cost),
                json!(it.neighbors),
                json!(it.counters.sent),
                json!(it.counters.received),
                json!(it.counters.malformed),
                json!(it.counters.rejected),
                json!(it.counters.bad_entries),
                json!(it.counters.over_limit),
            ]
        });
        let columns = [
            "port",
            "state",
            "address",
            "cost",
            "neighbors",
            "sent",
            "received",
            "malformed",
            "rejected",
            "bad_entries",
            "over_limit",
        ];
        Ok(Table::new(columns, rows))
    }
}
