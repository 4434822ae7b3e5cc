//! The tables of `rbridge show ripng`.

use std::net::Ipv6Addr;

use anyhow::Result;
use clap::ValueEnum;
use control::ripng::Ripng;
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use crate::daemon::Daemon;
use crate::table::Table;

#[derive(Clone, ValueEnum)]
pub enum Part {
    Routes,
    #[value(alias = "neighbours")]
    Neighbors,
    Interfaces,
}

#[derive(Serialize, Deserialize)]
struct RouteRow {
    prefix: Ipv6Net,
    source: String,
    state: String,
    metric: u8,
    tag: u16,
    via: Option<Ipv6Addr>,
    port: Option<String>,
    from: Option<Ipv6Addr>,
    expires_s: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct NeighborRow {
    address: Ipv6Addr,
    port: Option<String>,
    routes: usize,
    silent_s: u64,
    note: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct InterfaceRow {
    port: Option<String>,
    state: String,
    address: Option<Ipv6Addr>,
    cost: u8,
    neighbors: usize,
    sent: u64,
    received: u64,
    malformed: u64,
    rejected: u64,
    bad_entries: u64,
    over_limit: u64,
}

pub fn show(daemon: &Daemon, part: Part) -> Result<Table> {
    let ripng = &daemon.protocols.ripng;
    Ok(match part {
        Part::Routes => Table::of(ripng.view(Ripng::routes)?.into_iter().map(|it| RouteRow {
            prefix: it.prefix,
            source: it.origin.into(),
            state: it.state.into(),
            metric: it.metric,
            tag: it.tag,
            via: it.next_hop,
            port: it.port.and_then(|port| daemon.port_name(port)),
            from: it.sender,
            expires_s: it.expires_in.map(|left| left.as_secs()),
        })),
        Part::Neighbors => Table::of(ripng.view(Ripng::neighbors)?.iter().map(|it| NeighborRow {
            address: it.address,
            port: daemon.port_name(it.port),
            routes: it.routes,
            silent_s: it.silent_for.as_secs(),
            note: it.note.map(String::from),
        })),
        Part::Interfaces => {
            Table::of(ripng.view(Ripng::interfaces)?.iter().map(|it| InterfaceRow {
                port: daemon.port_name(it.port),
                state: it.state.into(),
                address: it.source,
                cost: it.cost,
                neighbors: it.neighbors,
                sent: it.counters.sent,
                received: it.counters.received,
                malformed: it.counters.malformed,
                rejected: it.counters.rejected,
                bad_entries: it.counters.bad_entries,
                over_limit: it.counters.over_limit,
            }))
        }
    })
}
