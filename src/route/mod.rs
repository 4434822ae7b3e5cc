//! `rbridge route`: static routes in a running daemon.

mod file;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};
use clap::Subcommand;
use ipnet::Ipv6Net;

use crate::config::{Address, Number, Prefix, Route, RouteType};
use crate::console::{Progress, print};
use crate::rows::LoadedRow;
use crate::socket::{self, Request};
pub use file::read;

#[derive(Subcommand)]
pub enum RouteCommand {
    /// Add a static route, or another next hop to one
    Add {
        prefix: Prefix,
        /// "via ADDRESS", "port PORT" or both, or "blackhole" or "unreachable"; then perhaps "preference N" and "metric N"
        #[arg(required = true)]
        how: Vec<String>,
    },
    /// Remove a prefix's static routes
    Del { prefix: Prefix },
    /// Print the route that an address takes
    Get {
        address: Address,
        /// Print an array of one object
        #[arg(long)]
        json: bool,
    },
    /// Give every prefix in a file the same static route
    Load {
        /// A prefix on each line, plain or gzip
        file: PathBuf,
        /// As for "route add"
        #[arg(required = true)]
        how: Vec<String>,
        /// Copy these routes into the kernel too, which is slow
        #[arg(long)]
        mirror: bool,
    },
}

pub fn run(socket: &Path, command: RouteCommand) -> Result<()> {
    match command {
        RouteCommand::Add { prefix, how } => {
            socket::ask(socket, &Request::AddRoute(parse(prefix, &how)?)).map(drop)
        }
        RouteCommand::Del { prefix } => {
            socket::ask(socket, &Request::DeleteRoutes(vec![prefix])).map(drop)
        }
        RouteCommand::Get { address, json } => {
            print(&socket::ask(socket, &Request::GetRoute(address))?.render(json))
        }
        RouteCommand::Load { file, how, mirror } => {
            load(socket, &file, parse(Prefix(Ipv6Net::default()), &how)?, mirror)
        }
    }
}

fn load(socket: &Path, path: &Path, route: Route, mirror: bool) -> Result<()> {
    let started = Instant::now();
    let progress = Progress::on_terminal();
    let send = || {
        let prefixes = read(path, |percent| {
            progress.show(&format!("reading {}: {percent}%", path.display()))
        })?;
        let count = prefixes.len();
        progress.show(&format!("installing {count} routes"));
        let answer = socket::ask(socket, &Request::LoadRoutes { prefixes, route, mirror })?;
        anyhow::Ok((count, answer.parse()?.pop().map(|row: LoadedRow| row.replaced)))
    };
    let result = send();
    drop(progress);
    let (count, replaced) = result.map_err(|error| anyhow!("{error:#}; nothing was loaded"))?;
    let replaced = replaced
        .filter(|count| *count > 0)
        .map_or(String::new(), |count| format!(", of which {count} replaced older ones,"));
    print(&format!("loaded {count} routes{replaced} in {:.2} s\n", started.elapsed().as_secs_f64()))
}

/// Reads the words after the prefix, such as `via fe80::1 port eth0`.
pub fn parse(prefix: Prefix, words: &[String]) -> Result<Route> {
    let mut route = Route {
        prefix,
        kind: RouteType::Unicast,
        via: None,
        port: None,
        preference: None,
        metric: None,
    };
    let mut words = words.iter();
    while let Some(word) = words.next() {
        let mut value = || words.next().ok_or_else(|| anyhow!("{word} needs a value after it"));
        let repeated = match word.to_lowercase().as_str() {
            "via" => route.via.replace(value()?.parse().map_err(anyhow::Error::msg)?).is_some(),
            "port" | "dev" => {
                route.port.replace(value()?.parse().map_err(anyhow::Error::msg)?).is_some()
            }
            "preference" => route.preference.replace(number(value()?)?).is_some(),
            "metric" => route.metric.replace(number(value()?)?).is_some(),
            "blackhole" => {
                std::mem::replace(&mut route.kind, RouteType::Blackhole) != RouteType::Unicast
            }
            "unreachable" => {
                std::mem::replace(&mut route.kind, RouteType::Unreachable) != RouteType::Unicast
            }
            _ => bail!(
                "{word:?} is not one of via, port, preference, metric, blackhole, unreachable"
            ),
        };
        ensure!(
            !repeated,
            "{word} is one too many; for several next hops, add the route once for each"
        );
    }
    Ok(route)
}

fn number<const MIN: u32, const MAX: u32>(word: &str) -> Result<Number<MIN, MAX>> {
    let number: i64 = word.parse().map_err(|_| anyhow!("{word:?} is no number"))?;
    number.try_into().map_err(anyhow::Error::msg)
}
