//! The tables of `rbridge show`. Each is made of one type of [row](crate::rows).

mod groups;
mod loadng;
mod mesh;
mod ospf;
mod ports;
mod ripng;
mod routes;

use std::time::Duration;

use anyhow::{Error, Result, bail};
use clap::ValueEnum;
use control::router::Path;
use fib::{Counter, DropReason, PortId};
use wire::Vlan;

use super::Daemon;
use crate::config::parse_keyword;
use crate::rows::NextHop;
use crate::socket::TableName;
use crate::table::Table;

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    impl Daemon {
        /// A routing protocol has several tables, of which `word` chooses one.
        pub(super) fn show(&self, table: TableName, word: Option<&str>) -> Result<Table> {
            Ok(match table {
                $(TableName::$name => $module::show(self, part(word)?)?,)*
                _ if word.is_some() => {
                    let [others @ .., last] = [$(concat!("`show ", stringify!($module), "`")),*];
                    bail!("only {} and {last} take a second word", others.join(", "))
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
    }
});

impl Daemon {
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

/// The protocol's table that the word names. Without a word, that is its first table.
fn part<T: ValueEnum>(word: Option<&str>) -> Result<T> {
    word.map_or_else(|| Ok(T::value_variants()[0].clone()), parse_keyword).map_err(Error::msg)
}

/// The slot and the name of every counter, with the drop reasons last.
pub(super) fn counter_names() -> impl Iterator<Item = (usize, String)> {
    let events = Counter::ALL.iter().map(|it| (it.slot(), it.name().to_owned()));
    events.chain(DropReason::ALL.iter().map(|it| (it.slot(), format!("drop_{}", it.name()))))
}

/// A time in milliseconds, to three decimal places.
pub(super) fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

fn vlan_id(vlan: Vlan) -> Option<u16> {
    (vlan != Vlan::NONE).then(|| vlan.get())
}
