//! The `rbridge` command: configuration, start-up, the control socket and output.

mod bench;
mod cli;
mod config;
mod console;
mod daemon;
mod demo;
mod route;
mod socket;
mod table;
mod text;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use cli::{BenchCommand, Cli, Command};
use config::Config;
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
        Command::Check { file } => print(&Config::read(&file)?.to_toml()?),
        Command::Show { table, json } => {
            print(&socket::ask(&cli.socket, &Request::Show(table))?.render(json))
        }
        Command::Route(command) => route::run(&cli.socket, command),
        Command::Bench(flags) => match &flags.command {
            Some(BenchCommand::ZeroLoss(search)) => bench::zero_loss(search, flags.json),
            None => bench::run(&flags),
        },
        Command::Demo { keep } => demo::run(keep),
    }
}
