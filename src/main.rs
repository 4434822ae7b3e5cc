//! The `rbridge` command: configuration, start-up, the control socket and output.

mod cli;
mod config;
mod daemon;
mod demo;
mod route;
mod socket;
mod table;
mod text;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use cli::{Cli, Command};
use config::Config;
use socket::Request;

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "rbridge: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::Run(flags) => daemon::run(&Config::from_flags(&flags)?, &cli.socket),
        Command::Check { file } => print(&Config::read(&file)?.to_toml()?),
        Command::Show { table, json } => {
            print(&socket::ask(&cli.socket, &Request::Show(table))?.render(json))
        }
        Command::Route(command) => route::run(&cli.socket, command),
        Command::Demo { keep } => demo::run(keep),
    }
}

/// Writes to standard output. A reader that has left, such as `head`, is no error.
fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
