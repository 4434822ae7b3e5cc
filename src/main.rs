//! The `rbridge` command: configuration, start-up, the control socket and output.

mod bench;
mod cli;
mod config;
mod console;
mod daemon;
mod demo;
mod ping;
mod route;
mod sim;
mod socket;
mod table;
mod text;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use cli::{BenchCommand, Cli, Command};
use config::{Config, KeyFile};
use console::print;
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
        Command::Check { file } => check(&file),
        Command::Ping(flags) => ping::ping(&cli.socket, &flags),
        Command::Traceroute(target) => ping::traceroute(&cli.socket, &target),
        Command::Show { table, json } => {
            print(&socket::ask(&cli.socket, &Request::Show(table))?.render(json))
        }
        Command::Route(command) => route::run(&cli.socket, command),
        Command::Bench(flags) => match &flags.command {
            Some(BenchCommand::ZeroLoss(search)) => bench::zero_loss(search, flags.json),
            None => bench::run(&flags),
        },
        Command::Sim(flags) => sim::run(&flags),
        Command::Demo { keep } => demo::run(keep),
    }
}

fn check(file: &Path) -> Result<()> {
    let config = Config::read(file)?;
    let warnings = match config.mesh.key_file.as_deref().map(KeyFile::read) {
        None => Vec::new(),
        Some(Ok(key_file)) => key_file.warnings,
        // The check may be made on another box, or by a user who may not see the key.
        Some(Err(error)) if error.is::<io::Error>() => vec![format!("{error:#}")],
        Some(Err(error)) => return Err(error),
    };
    for warning in warnings {
        let _ = writeln!(io::stderr(), "rbridge: warning: {warning}");
    }
    print(&config.to_toml()?)
}
