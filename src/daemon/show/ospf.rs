//! The tables of `rbridge show ospf`.

use std::net::Ipv4Addr;

use anyhow::Result;
use clap::ValueEnum;
use control::ospf::{NeighborState, Ospf, RouteKind, Scope};
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use crate::daemon::Daemon;
use crate::rows::{NextHop, OspfNeighborRow};
use crate::table::Table;

#[derive(Clone, ValueEnum)]
pub enum Part {
    #[value(alias = "neighbours")]
    Neighbors,
    Interfaces,
    Database,
    Routes,
}

#[derive(Serialize, Deserialize)]
struct InterfaceRow {
    port: String,
    router_id: String,
    area: String,
    state: String,
    cost: u16,
    dr: Option<String>,
    bdr: Option<String>,
    neighbors: usize,
    malformed: u64,
    rejected: u64,
    over_limit: u64,
    note: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct LsaRow {
    scope: String,
    within: Option<String>,
    r#type: String,
    id: Ipv4Addr,
    router_id: String,
    sequence: String,
    age_s: u16,
    checksum: String,
}

#[derive(Serialize, Deserialize)]
struct RouteRow {
    prefix: Ipv6Net,
    r#type: String,
    area: Option<String>,
    cost: u32,
    type_2_cost: Option<u32>,
    tag: Option<u32>,
    next_hops: Vec<NextHop>,
}

pub fn show(daemon: &Daemon, part: Part) -> Result<Table> {
    let ospf = &daemon.protocols.ospf;
    Ok(match part {
        Part::Neighbors => {
            Table::of(ospf.view(Ospf::neighbors)?.into_iter().map(|it| OspfNeighborRow {
                router_id: it.router.to_string(),
                port: it.interface,
                address: it.address,
                state: it.state.map_or("rejected", NeighborState::name).into(),
                priority: it.priority,
                expires_s: it.expires_in.map(|left| left.as_secs()),
                unacked: it.unacknowledged,
                note: it.note,
            }))
        }
        Part::Interfaces => {
            let (own, interfaces) = ospf.view(|it, _| (it.router_id(), it.interfaces()))?;
            Table::of(interfaces.into_iter().map(|it| InterfaceRow {
                port: it.name,
                router_id: own.to_string(),
                area: it.area.to_string(),
                state: it.state.name().into(),
                cost: it.cost,
                dr: it.designated.map(|id| id.to_string()),
                bdr: it.backup.map(|id| id.to_string()),
                neighbors: it.neighbors,
                malformed: it.counters.malformed,
                rejected: it.counters.rejected,
                over_limit: it.counters.over_limit,
                note: it.note.map(String::from),
            }))
        }
        Part::Database => {
            let (interfaces, lsas) = ospf.view(|it, now| (it.interfaces(), it.database(now)))?;
            let name_of = |id: u32| Some(interfaces.iter().find(|it| it.id == id)?.name.clone());
            Table::of(lsas.into_iter().map(|it| {
                let (scope, within) = match it.scope {
                    Scope::Link(id) => ("link", name_of(id)),
                    Scope::Area(area) => ("area", Some(area.to_string())),
                    Scope::System => ("as", None),
                };
                LsaRow {
                    scope: scope.into(),
                    within,
                    r#type: it.header.key.kind.to_string(),
                    id: it.header.key.id.into(),
                    router_id: it.header.key.router.to_string(),
                    sequence: format!("{:08x}", it.header.sequence),
                    age_s: it.header.age,
                    checksum: format!("{:04x}", it.header.checksum),
                }
            }))
        }
        Part::Routes => {
            Table::of(ospf.view(|it, _| it.routes())?.into_iter().map(|(prefix, it)| RouteRow {
                prefix,
                r#type: it.kind.name().into(),
                area: (it.kind < RouteKind::External1).then(|| it.area.to_string()),
                cost: it.cost,
                type_2_cost: (it.kind == RouteKind::External2).then_some(it.type_2_cost),
                tag: (it.tag != 0).then_some(it.tag),
                next_hops: daemon.next_hops(&it.paths),
            }))
        }
    })
}
