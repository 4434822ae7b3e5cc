//! `rbridge loadng`.

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;

use crate::config::Address;
use crate::console::print;
use crate::socket::{self, Request};

#[derive(Subcommand)]
pub enum LoadngCommand {
    /// Look for a route, even if there is one already, and print it
    Discover {
        address: Address,
        /// Print an array of one object
        #[arg(long)]
        json: bool,
    },
}

pub fn run(socket: &Path, LoadngCommand::Discover { address, json }: LoadngCommand) -> Result<()> {
    print(&socket::ask(socket, &Request::Discover(address))?.render(json))
}
