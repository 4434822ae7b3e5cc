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

use anyhow::{Result, bail};
use clap::Parser;

use cli::{BenchCommand, Cli, Command};
use config::{Config, KeyFile};
use console::print;
use socket::{Request, TableName};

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
        Command::Show { table, part, json } => {
            let request = match (table, part) {
                (_, None) => Request::Show(table),
                (TableName::Ospf, Some(part)) => Request::ShowOspf(part),
                (_, Some(_)) => bail!("only `show ospf` takes a second word"),
            };
            print(&socket::ask(&cli.socket, &request)?.render(json))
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
    let mesh = config.mesh.key_file.as_deref().map(|path| Ok(KeyFile::read(path)?.warnings));
    let ospf = config.ospf_settings(|| 1).map(|(_, warnings)| Vec::from_iter(warnings));
    let mut warnings = Vec::new();
    for result in mesh.into_iter().chain([ospf]) {
        match result {
            Ok(more) => warnings.extend(more),
            // The check may be made on another box, or by a user who may not see the key.
            Err(error) if error.is::<io::Error>() => warnings.push(format!("{error:#}")),
            Err(error) => return Err(error),
        }
    }
    for warning in warnings {
        let _ = writeln!(io::stderr(), "rbridge: warning: {warning}");
    }
    print(&config.to_toml()?)
}
