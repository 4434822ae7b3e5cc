//! The tables of `rbridge show ospf`.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::Result;
use clap::ValueEnum;
use control::ospf::{NeighborState, Ospf, RouteKind, Scope};
use serde_json::{Value, json};

use crate::daemon::Daemon;
use crate::table::Table;

#[derive(Clone, ValueEnum)]
enum OspfTable {
    #[value(alias = "neighbours")]
    Neighbors,
    Interfaces,
    Database,
    Routes,
}

fn text(value: impl ToString) -> Value {
    json!(value.to_string())
}

impl Daemon {
    pub(super) fn show_ospf(&self, part: Option<&str>) -> Result<Table> {
        match super::part(part)? {
            OspfTable::Neighbors => self.show_ospf_neighbors(),
            OspfTable::Interfaces => self.show_ospf_interfaces(),
            OspfTable::Database => self.show_ospf_database(),
            OspfTable::Routes => self.show_ospf_routes(),
        }
    }

    fn view_ospf<T: Send + 'static>(&self, view: fn(&Ospf, Instant) -> T) -> Result<T> {
        self.protocols.ospf.call(move |service| view(service.ospf(), Instant::now()))
    }

    fn show_ospf_neighbors(&self) -> Result<Table> {
        let rows = self.view_ospf(Ospf::neighbors)?.into_iter().map(|it| {
            [
                text(it.router),
                json!(it.interface),
                json!(it.address),
                json!(it.state.map_or("rejected", NeighborState::name)),
                json!(it.priority),
                json!(it.expires_in.map(|left| left.as_secs())),
                json!(it.unacknowledged),
                json!(it.note),
            ]
        });
        let columns =
            ["router_id", "port", "address", "state", "priority", "expires_s", "unacked", "note"];
        Ok(Table::new(columns, rows))
    }

    fn show_ospf_interfaces(&self) -> Result<Table> {
        let (own, interfaces) = self.view_ospf(|ospf, _| (ospf.router_id(), ospf.interfaces()))?;
        let rows = interfaces.into_iter().map(|it| {
            [
                json!(it.name),
                text(own),
                text(it.area),
                json!(it.state.name()),
                json!(it.cost),
                json!(it.designated.map(text)),
                json!(it.backup.map(text)),
                json!(it.neighbors),
                json!(it.counters.malformed),
                json!(it.counters.rejected),
                json!(it.counters.over_limit),
                json!(it.note),
            ]
        });
        let columns = [
            "port",
            "router_id",
            "area",
            "state",
            "cost",
            "dr",
            "bdr",
            "neighbors",
            "malformed",
            "rejected",
            "over_limit",
            "note",
        ];
        Ok(Table::new(columns, rows))
    }

    fn show_ospf_database(&self) -> Result<Table> {
        let (interfaces, lsas) =
            self.view_ospf(|ospf, now| (ospf.interfaces(), ospf.database(now)))?;
        let rows = lsas.into_iter().map(|it| {
            let (scope, within) = match it.scope {
                Scope::Link(id) => {
                    ("link", json!(interfaces.iter().find(|it| it.id == id).map(|it| &it.name)))
                }
                Scope::Area(area) => ("area", text(area)),
                Scope::System => ("as", Value::Null),
            };
            [
                json!(scope),
                within,
                text(it.header.key.kind),
                text(Ipv4Addr::from(it.header.key.id)),
                text(it.header.key.router),
                json!(format!("{:08x}", it.header.sequence)),
                json!(it.header.age),
                json!(format!("{:04x}", it.header.checksum)),
            ]
        });
        let columns =
            ["scope", "within", "type", "id", "router_id", "sequence", "age_s", "checksum"];
        Ok(Table::new(columns, rows))
    }

    fn show_ospf_routes(&self) -> Result<Table> {
        let rows = self.view_ospf(|ospf, _| ospf.routes())?.into_iter().map(|(prefix, it)| {
            [
                text(prefix),
                json!(it.kind.name()),
                json!((it.kind < RouteKind::External1).then(|| text(it.area))),
                json!(it.cost),
                json!((it.kind == RouteKind::External2).then_some(it.type_2_cost)),
                json!((it.tag != 0).then_some(it.tag)),
                json!(self.next_hops(&it.paths)),
            ]
        });
        Ok(Table::new(["prefix", "type", "area", "cost", "type_2_cost", "tag", "next_hops"], rows))
    }
}
