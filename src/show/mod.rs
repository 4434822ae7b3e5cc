//! `rbridge show`.

mod graph;

use std::path::Path;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use crate::console::print;
use crate::socket::{self, Request, TableName};
pub use graph::Graph;

#[derive(Args)]
pub struct ShowFlags {
    #[arg(ignore_case = true)]
    table: TableName,
    /// After a protocol's name, which of its tables
    part: Option<String>,
    /// Print an array of objects
    #[arg(long)]
    json: bool,
    /// How to print it
    #[arg(long, ignore_case = true, default_value = "table", conflicts_with = "json")]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// Aligned columns
    Table,
    /// The same as --json
    Json,
    /// The topology, for Graphviz
    #[value(alias = "graphviz")]
    Dot,
    /// The topology as a NetJSON NetworkGraph, which `rbridge sim` reads
    Netjson,
}

pub fn run(socket: &Path, flags: ShowFlags) -> Result<()> {
    let table = || socket::ask(socket, &Request::Show(flags.table, flags.part.clone()));
    let graph = || {
        ensure!(
            matches!(flags.table, TableName::Topology),
            "only `show topology` has that format: use \"table\" or \"json\""
        );
        Graph::new(&socket::show(socket, TableName::Status)?.only_row()?, &table()?)
    };
    print(&match flags.format {
        Format::Table | Format::Json => table()?.render(flags.json || flags.format == Format::Json),
        Format::Dot => graph()?.to_dot(),
        Format::Netjson => graph()?.to_netjson(),
    })
}
