//! The `rbridge` command: configuration, start-up, the control socket and output.
//!
//! `cli` names the commands, and most have a module of their own. `rbridge run` is the `daemon`,
//! which turns a `config` into running threads and keeps them in step with the kernel's
//! interfaces. A command that talks to it sends a request over the control `socket`, and prints
//! the `table` or the stream that comes back. `rows` has the type of each table's rows.
//! `http` makes its page and metrics of the same tables.

mod bench;
mod cli;
mod config;
mod console;
mod daemon;
mod demo;
mod doctor;
#[doc(hidden)]
pub mod fuzzing;
mod generate;
mod http;
mod loadng;
mod ping;
mod route;
mod rows;
mod show;
mod sim;
mod socket;
mod table;
mod text;
mod watch;

use std::io;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use cli::{Cli, Command};
use config::Config;
use console::{note, print};
use socket::Request;

pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::Run(flags) => daemon::run(&flags, &cli.socket),
        Command::Keep => daemon::keep(),
        Command::Reload => socket::ask(&cli.socket, &Request::Reload).map(drop),
        Command::Trace(flags) => watch::trace(&cli.socket, flags),
        Command::Capture(flags) => watch::capture(&cli.socket, flags),
        Command::Monitor(flags) => watch::monitor(&cli.socket, flags),
        Command::Check { file } => check(&file),
        Command::Ping(flags) => ping::ping(&cli.socket, &flags),
        Command::Traceroute(target) => ping::traceroute(&cli.socket, &target),
        Command::Show(flags) => show::run(&cli.socket, flags),
        Command::Loadng(command) => loadng::run(&cli.socket, command),
        Command::Doctor(flags) => doctor::run(&cli.socket, &flags),
        Command::Generate(flags) => generate::run(&flags),
        Command::Route(command) => route::run(&cli.socket, command),
        Command::Bench(flags) => bench::run(&flags),
        Command::Sim(flags) => sim::run(&flags),
        Command::Demo { keep } => demo::run(keep),
    }
}

fn check(file: &Path) -> Result<()> {
    let config = Config::read(file)?;
    let (errors, mut warnings) = config.check_keys();
    for error in errors {
        // The check may be made on another box, or by a user who may not see the key.
        if !error.is::<io::Error>() {
            return Err(error);
        }
        warnings.insert(format!("{error:#}"));
    }
    warnings.iter().for_each(|warning| note(&format!("warning: {warning}")));
    print(&config.to_toml()?)
}
