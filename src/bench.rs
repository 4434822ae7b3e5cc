//! `rbridge bench`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bench::zero_loss::{self, Trial};
use bench::{Options, Product, SCENARIOS, table};
use clap::{Args, Subcommand, value_parser};
use ipnet::Ipv6Net;
use wire::Mac;

use crate::config::{Address, PortName, Prefix};
use crate::console::{Interruption, Progress, print, print_report};
use crate::socket::{self, Request};
use crate::{route, text};

#[derive(Args)]
pub struct BenchFlags {
    #[command(subcommand)]
    command: Option<BenchCommand>,
    /// Run only this; may be repeated
    #[arg(long, value_name = "NAME", value_parser = SCENARIOS, value_delimiter = ',')]
    scenario: Vec<String>,
    /// The full table, as for "route load" [default: a generated one]
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// Another rbridge binary, which takes turns with this one in every timed scenario
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// Turns for each contender; a third as many for the scenarios sizes, latency and tcp
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a turn, in milliseconds
    #[arg(long, value_name = "N", default_value_t = 250, value_parser = value_parser!(u16).range(10..))]
    millis: u16,
    /// Print the results as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Also draw them as a chart
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(Subcommand)]
enum BenchCommand {
    /// Find the highest rate at which a device cabled between two of your ports loses nothing
    ZeroLoss(ZeroLossFlags),
}

#[derive(Args)]
struct ZeroLossFlags {
    /// The port to flood with test frames
    #[arg(long, value_name = "PORT")]
    tx: PortName,
    /// The port on which they come back
    #[arg(long, value_name = "PORT")]
    rx: PortName,
    /// The device's address, if it is a router [default: that of the --rx port, for a bridge]
    #[arg(long, value_name = "MAC")]
    next_hop: Option<Mac>,
    /// The packets' source
    #[arg(long, value_name = "ADDRESS", default_value = "fd00::1")]
    source: Address,
    /// Their destination, which a router must send towards --rx
    #[arg(long, value_name = "ADDRESS", default_value = "fd00::2")]
    destination: Address,
    /// The frame size, without the check sequence
    #[arg(long, value_name = "BYTES", default_value_t = 64, value_parser = value_parser!(u16).range(62..=1514))]
    size: u16,
    /// The length of a trial, in milliseconds; RFC 2544 asks for 60000
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(10..))]
    millis: u32,
    /// The highest rate to try, in frames a second [default: as fast as one core sends]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_rate: Option<u32>,
}

pub fn run(flags: &BenchFlags) -> Result<()> {
    match &flags.command {
        Some(BenchCommand::ZeroLoss(test)) => zero_loss(test, flags.json),
        None => compare(flags),
    }
}

fn compare(flags: &BenchFlags) -> Result<()> {
    let baseline = flags.baseline.as_deref().map(baseline).transpose()?;
    let routes = match &flags.routes {
        Some(path) => route::read(path, drop)?.into_iter().map(|prefix| prefix.0).collect(),
        None => table::generate(table::FULL),
    };
    flags.svg.as_deref().map(text::check_writable).transpose()?;
    let interruption = Interruption::catch()?;
    let progress = Progress::always();
    let (report, outcome) = bench::run(&Options {
        product: Product { binary: std::env::current_exe()?, change_routes },
        baseline,
        scenarios: if flags.scenario.is_empty() {
            SCENARIOS.map(String::from).into()
        } else {
            flags.scenario.clone()
        },
        routes,
        rounds: flags.rounds.into(),
        time: Duration::from_millis(flags.millis.into()),
        progress: &|text| interruption.check().map(|()| progress.show(text)),
    });
    drop(progress);
    if outcome.is_err() && report.comparisons.is_empty() {
        return outcome;
    }
    print_report(flags.json, &report, || report.to_text())?;
    outcome.and(flags.svg.as_deref().map_or(Ok(()), |path| text::write(path, &report.to_svg())))
}

/// Checks that the file is an rbridge binary, before anything is set up.
fn baseline(path: &Path) -> Result<Product> {
    let failure = || format!("cannot run the baseline {}", path.display());
    let binary = fs::canonicalize(path).with_context(failure)?;
    let version = lab::output(Command::new(&binary).arg("--version")).with_context(failure)?;
    ensure!(
        version.starts_with("rbridge "),
        "the baseline {} is not an rbridge binary",
        path.display()
    );
    Ok(Product { binary, change_routes })
}

fn change_routes(socket: &Path, prefixes: &[Ipv6Net], via: Option<(&str, &str)>) -> Result<()> {
    let prefixes: Vec<Prefix> = prefixes.iter().copied().map(Prefix).collect();
    let request = match via {
        None => Request::DeleteRoutes(prefixes),
        Some((gateway, port)) => {
            let route = route::parse(
                Prefix(Ipv6Net::default()),
                &["via", gateway, "port", port].map(String::from),
            )?;
            Request::LoadRoutes { prefixes, route, mirror: false }
        }
    };
    socket::ask(socket, &request).map(drop)
}

fn zero_loss(flags: &ZeroLossFlags, json: bool) -> Result<()> {
    let options = zero_loss::Options {
        transmit: flags.tx.to_string(),
        receive: flags.rx.to_string(),
        next_hop: flags.next_hop,
        source: flags.source.0,
        destination: flags.destination.0,
        size: flags.size.into(),
        trial: Duration::from_millis(flags.millis.into()),
        max_rate: flags.max_rate,
    };
    let outcome = zero_loss::search(&options, |Trial { rate, sent, received, wrong }| {
        let line =
            format!("{rate:10.0} frames/s: {sent} sent, {received} received, {wrong} damaged\n");
        if json { Ok(()) } else { print(&line) }
    })?;
    let zero_loss::Outcome { zero_loss_rate: rate, frame_size: size, .. } = outcome;
    let caveat = if outcome.limited_by_generator { ", which is all that was offered" } else { "" };
    let summary = format!(
        "No loss at {rate:.0} frames/s of {size} bytes ({:.1} Mbit/s){caveat}.\n",
        rate * size as f64 * 8e-6
    );
    ensure!(json || rate > 0.0, "frames were lost at every rate");
    print_report(json, &outcome, || summary)
}
