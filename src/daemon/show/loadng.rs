//! The tables of `rbridge show loadng`, and the answer to `rbridge loadng discover`.

use std::net::Ipv6Addr;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use control::Outcome;
use control::loadng::{Loadng, RouteView};
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use wire::loadng::Metric;

use crate::config::Address;
use crate::daemon::Daemon;
use crate::table::Table;

#[derive(Clone, ValueEnum)]
pub enum Part {
    Routes,
    Blacklist,
    Pending,
    Destinations,
    Searches,
    Counters,
}

#[derive(Serialize, Deserialize)]
struct RouteRow {
    destination: Ipv6Addr,
    next_hop: Ipv6Addr,
    port: Option<String>,
    hops: u8,
    metric_type: String,
    /// A whole number, unless the metric is additive.
    metric: Value,
    sequence: Option<u16>,
    bidirectional: bool,
    expires_s: u64,
}

#[derive(Serialize, Deserialize)]
struct BlacklistRow {
    neighbor: Ipv6Addr,
    port: Option<String>,
    expires_s: u64,
}

#[derive(Serialize, Deserialize)]
struct PendingRow {
    next_hop: Ipv6Addr,
    port: Option<String>,
    originator: Ipv6Addr,
    sequence: u16,
    expires_ms: u64,
}

#[derive(Serialize, Deserialize)]
struct DestinationRow {
    prefix: Ipv6Net,
    port: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct DiscoveryRow {
    destination: Ipv6Addr,
    originator: Ipv6Addr,
    rreqs: u16,
}

#[derive(Serialize, Deserialize)]
struct CounterRow {
    port: Option<String>,
    counter: String,
    count: u64,
}

pub fn show(daemon: &Daemon, part: Part) -> Result<Table> {
    let loadng = &daemon.protocols.loadng;
    let name = |port: fib::PortId| daemon.port_name(port);
    Ok(match part {
        Part::Routes => route_table(daemon, loadng.view(Loadng::routes)?),
        Part::Blacklist => {
            Table::of(loadng.view(Loadng::blacklisted)?.into_iter().map(|(hop, left)| {
                BlacklistRow { neighbor: hop.1, port: name(hop.0), expires_s: left.as_secs() }
            }))
        }
        Part::Pending => {
            Table::of(loadng.view(Loadng::pending_acks)?.iter().map(|it| PendingRow {
                next_hop: it.hop.1,
                port: name(it.hop.0),
                originator: it.originator,
                sequence: it.sequence,
                expires_ms: it.expires_in.as_millis() as u64,
            }))
        }
        Part::Destinations => {
            let all = loadng.view(|it, _| it.destinations())?.into_iter();
            Table::of(
                all.map(|(prefix, port)| DestinationRow { prefix, port: port.and_then(name) }),
            )
        }
        Part::Searches => {
            Table::of(loadng.view(|it, _| it.discoveries())?.iter().map(|it| DiscoveryRow {
                destination: it.destination,
                originator: it.originator,
                rreqs: it.requests,
            }))
        }
        Part::Counters => Table::of(loadng.view(|it, _| it.counters())?.into_iter().map(
            |(port, counter, count)| CounterRow {
                port: port.and_then(name),
                counter: counter.to_string(),
                count,
            },
        )),
    })
}

fn route_table(daemon: &Daemon, routes: Vec<RouteView>) -> Table {
    Table::of(routes.into_iter().map(|it| {
        let (metric_type, metric): (&str, Value) = match it.metric {
            Metric::HopCount => ("hop-count", it.hop_count.into()),
            Metric::Additive(sum) => ("additive", sum.into()),
            Metric::WeakLinks(count) => ("weak-links", count.into()),
        };
        RouteRow {
            destination: it.destination,
            next_hop: it.hop.1,
            port: daemon.port_name(it.hop.0),
            hops: it.hop_count,
            metric_type: metric_type.into(),
            metric,
            sequence: it.sequence,
            bidirectional: it.bidirectional,
            expires_s: it.expires_in.as_secs(),
        }
    }))
}

impl Daemon {
    /// Runs a route discovery, and returns the route that it found.
    pub(in crate::daemon) fn discover(&self, Address(address): Address) -> Result<Table> {
        let started = self.protocols.loadng.call(move |driver| {
            let result = driver.protocol.discover(Instant::now(), address);
            result.map(|()| driver.await_discovery(address))
        })?;
        let outcome = started.with_context(|| format!("cannot look for {address}"))?;
        let outcome = outcome.and_then(|it| it.recv().ok()).context("LOADng has stopped")?;
        if let Outcome::Unanswered { requests } = outcome {
            bail!(
                "found no route to {address}: nobody answered {requests} RREQs; \
                 see `rbridge show loadng counters` here and at the neighbours"
            );
        }
        let mut routes = self.protocols.loadng.view(Loadng::routes)?;
        routes.retain(|it| it.destination == address && it.bidirectional);
        Ok(route_table(self, routes))
    }
}
