//! `rbridge ping` and `rbridge traceroute`.

use std::path::Path;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};

use crate::config::{Id, Time};
use crate::console::{print, print_report};
use crate::rows::PingRow;
use crate::socket::{self, Request};

/// A trace ends after this many hops in a row that do not answer.
const SILENT_HOPS: usize = 3;

#[derive(Args)]
pub struct Target {
    /// The other Rbridge's ID
    node: Id,
    /// Different flows may take different ones of several equal paths
    #[arg(long, value_name = "0-255", default_value_t = 0)]
    flow: u8,
    /// Print an array of objects
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct PingFlags {
    #[command(flatten)]
    target: Target,
    /// How many to send
    #[arg(short, long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..))]
    count: u32,
    /// The time between them
    #[arg(short, long, value_name = "TIME", default_value = "250ms")]
    interval: Time<0, 3600>,
}

fn send(socket: &Path, target: &Target, ttl: u8) -> Result<PingRow> {
    let request = Request::Ping { node: target.node, ttl, flow: target.flow };
    Ok(socket::ask(socket, &request)?.parse()?.pop().unwrap_or_default())
}

fn finish(target: &Target, answers: &[PingRow], summary: &str) -> Result<()> {
    print_report(target.json, &answers, || summary.into())?;
    let node = target.node.0;
    ensure!(answers.iter().any(|it| it.node_id == Some(node.get())), "node {node} did not answer");
    Ok(())
}

pub fn ping(socket: &Path, PingFlags { target, count, interval }: &PingFlags) -> Result<()> {
    let mut answers: Vec<PingRow> = Vec::new();
    let mut next_at = Instant::now();
    for _ in 0..*count {
        thread::sleep(next_at - Instant::now());
        next_at = Instant::now() + interval.0;
        let answer = *answers.push_mut(send(socket, target, u8::MAX)?);
        if !target.json {
            print(&match (answer.node_id, answer.hops, answer.rtt_ms) {
                (Some(node), Some(hops), Some(time)) => {
                    format!("node {node}: hops={hops} time={time:.3} ms\n")
                }
                _ => "no answer\n".into(),
            })?;
        }
    }
    let arrived = answers.iter().filter(|it| it.node_id == Some(target.node.0.get()));
    let mut times: Vec<f64> = arrived.filter_map(|it| it.rtt_ms).collect();
    times.sort_by(f64::total_cmp);
    let spread = times.first().zip(times.last()).map_or_else(String::new, |(least, most)| {
        format!(", min/median/max {least:.3}/{:.3}/{most:.3} ms", times[times.len() / 2])
    });
    finish(target, &answers, &format!("{count} sent, {} answered{spread}\n", times.len()))
}

pub fn traceroute(socket: &Path, target: &Target) -> Result<()> {
    let mut answers: Vec<PingRow> = Vec::new();
    for ttl in 1..=u8::MAX {
        // A second try, so that one lost frame does not hide a hop.
        let answer = match send(socket, target, ttl)? {
            PingRow { node_id: None, .. } => send(socket, target, ttl)?,
            answer => answer,
        };
        answers.push(PingRow { hops: Some(ttl), ..answer });
        if !target.json {
            print(&match answer.node_id.zip(answer.rtt_ms) {
                Some((node, time)) => format!("{ttl:3}  node {node:<7}  {time:.3} ms\n"),
                None => format!("{ttl:3}  *\n"),
            })?;
        }
        let silent = answers.iter().rev().take_while(|it| it.node_id.is_none()).count();
        if answer.node_id == Some(target.node.0.get()) || silent == SILENT_HOPS {
            break;
        }
    }
    finish(target, &answers, "")
}
