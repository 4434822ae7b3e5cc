//! `rbridge show`.

use std::path::Path;

use anyhow::Result;
use clap::Args;

use crate::console::print;
use crate::socket::{self, Request, TableName};

#[derive(Args)]
pub struct ShowFlags {
    #[arg(ignore_case = true)]
    table: TableName,
    /// After a protocol's name, which of its tables
    part: Option<String>,
    /// Print an array of objects
    #[arg(long)]
    json: bool,
}

pub fn run(socket: &Path, flags: ShowFlags) -> Result<()> {
    print(&socket::ask(socket, &Request::Show(flags.table, flags.part))?.render(flags.json))
}
