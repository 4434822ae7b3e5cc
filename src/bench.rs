//! `rbridge bench`.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bench::zero_loss::{self, Trial};
use bench::{Options, Product, SCENARIOS, table};
use ipnet::Ipv6Net;

use crate::cli::{BenchFlags, ZeroLossFlags};
use crate::config::Prefix;
use crate::console::{Interruption, Progress, print};
use crate::route;
use crate::socket::{self, Request};

pub fn run(flags: &BenchFlags) -> Result<()> {
    let routes = match &flags.routes {
        Some(path) => route::read(path, drop)?.into_iter().map(|prefix| prefix.0).collect(),
        None => table::generate(table::FULL),
    };
    // Found out now, and not after three minutes.
    let write_chart = |path: &Path, svg: &str| {
        fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
    };
    if let Some(path) = &flags.svg {
        fs::File::options()
            .create(true)
            .append(true)
            .open(path)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let (interruption, progress) = (Interruption::catch()?, Progress::always());
    let report = bench::run(&Options {
        product: Product { binary: std::env::current_exe()?, change_routes },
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
    let report = report?;
    print(&if flags.json {
        serde_json::to_string_pretty(&report)? + "\n"
    } else {
        report.to_text()
    })?;
    flags.svg.as_deref().map_or(Ok(()), |path| write_chart(path, &report.to_svg()))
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

pub fn zero_loss(flags: &ZeroLossFlags, json: bool) -> Result<()> {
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
        if json {
            Ok(())
        } else {
            print(&format!(
                "{rate:10.0} frames/s: {sent} sent, {received} received, {wrong} damaged\n"
            ))
        }
    })?;
    let (rate, size) = (outcome.zero_loss_rate, outcome.frame_size);
    let caveat = if outcome.limited_by_generator { ", which is all that was offered" } else { "" };
    let summary = format!(
        "No loss at {rate:.0} frames/s of {size} bytes ({:.1} Mbit/s){caveat}.\n",
        rate * size as f64 * 8e-6
    );
    ensure!(json || rate > 0.0, "frames were lost at every rate");
    print(&if json { serde_json::to_string_pretty(&outcome)? + "\n" } else { summary })
}
