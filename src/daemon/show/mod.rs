//! The tables of `rbridge show`. Their column names are the JSON fields, which never change.

mod groups;
mod loadng;
mod mesh;
mod ospf;
mod ports;
mod ripng;
mod routes;

use anyhow::{Error, Result, bail};
use clap::ValueEnum;
use control::router::Path;
use dataplane::Engine;
use fib::{DropReason, PortId};
use serde_json::{Value, json};
use wire::Vlan;

use super::Daemon;
use crate::config::parse_keyword;
use crate::rows::NextHop;
use crate::socket::TableName;
use crate::table::Table;

impl Daemon {
    pub(super) fn show(&self, table: TableName, part: Option<&str>) -> Result<Table> {
        Ok(match table {
            TableName::Ospf => self.show_ospf(part)?,
            TableName::Ripng => self.show_ripng(part)?,
            TableName::Loadng => self.show_loadng(part)?,
            _ if part.is_some() => {
                bail!("only `show ospf`, `show ripng` and `show loadng` take a second word")
            }
            TableName::Topology => self.show_topology(),
            TableName::Status => self.show_status(),
            TableName::Ports => self.show_ports(),
            TableName::Neighbors => self.show_neighbors(),
            TableName::Nodes => self.show_nodes(),
            TableName::Terminals => self.show_terminals(),
            TableName::Bindings => self.show_bindings(),
            TableName::Routes => self.show_routes(),
            TableName::NeighborCache => self.show_neighbor_cache(),
            TableName::Fib => self.show_fib(),
            TableName::Groups => self.show_groups(),
            TableName::Queriers => self.show_queriers(),
            TableName::Counters => self.show_counters()?,
        })
    }

    pub(super) fn port_name(&self, id: PortId) -> Option<String> {
        self.configured_ports.iter().find(|port| port.id() == id).map(|port| port.name().into())
    }

    fn next_hops(&self, paths: &[Path]) -> Vec<NextHop> {
        let hop = |path: &Path| match *path {
            Path::OnLink(port) => NextHop { via: None, port: self.port_name(port) },
            Path::Gateway(port, via) => NextHop { via: Some(via), port: self.port_name(port) },
            Path::Recursive(via) => NextHop { via: Some(via), port: None },
        };
        paths.iter().map(hop).collect()
    }
}

/// Which of a protocol's tables the word names. With none, it is the first.
fn part<T: ValueEnum>(word: Option<&str>) -> Result<T> {
    word.map_or_else(|| Ok(T::value_variants()[0].clone()), parse_keyword).map_err(Error::msg)
}

pub(super) fn drop_name(reason: DropReason) -> String {
    format!("drop_{}", reason.name())
}

pub(super) fn engine(engine: Engine) -> &'static str {
    match engine {
        Engine::Xdp => "xdp",
        Engine::AfXdp => "af-xdp",
    }
}

fn vlan(vlan: Vlan) -> Value {
    json!((vlan != Vlan::NONE).then(|| vlan.get()))
}
