//! Whether neighbours stay up while every CPU is busy with more data than the mesh can carry.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lab::{Host, Lab, Process, Tap};
use serde::Serialize;
use wire::ethernet::Envelope;
use wire::{Mac, Vlan};

use crate::rig::{enable_gro, enable_threaded_napi};
use crate::{Product, frames};

const ENGINES: [&str; 2] = ["xdp", "af-xdp"];

#[derive(Debug, Serialize)]
pub struct Saturation {
    pub seconds: f64,
    /// The share of all the CPUs' time that was not idle.
    pub busy_percent: f64,
    pub offered: u64,
    pub delivered: u64,
    pub neighbors_lost: usize,
}

/// A row of three nodes, with a terminal at each end.
struct Row {
    daemons: Vec<Process>,
    nodes: Vec<Host>,
    terminals: [Host; 2],
    lab: Lab,
}

impl Row {
    fn new(product: &Product, engine: &str) -> Result<Self> {
        let mut lab = Lab::new("rbbench")?;
        let nodes = (1..=3).map(|id| lab.host(&format!("n{id}"))).collect::<Result<Vec<Host>>>()?;
        let terminals = [lab.host("a")?, lab.host("b")?];
        nodes.windows(2).try_for_each(|pair| {
            lab::cable_with((&pair[0], "east"), (&pair[1], "west"), "mtu 1600")
        })?;
        for (terminal, node) in terminals.iter().zip(nodes.iter().step_by(2)) {
            lab::cable((node, "lan"), (terminal, "eth0"))?;
            enable_gro(terminal, "eth0")?;
        }
        let start = |(node, id): (&Host, u8)| {
            let ports = "--core west --core east --access lan";
            product.run(&lab, node, &format!("--engine {engine} --node-id {id} {ports}"))
        };
        let daemons = nodes.iter().zip(1..).map(start).collect::<Result<Vec<Process>>>()?;
        // With threads of their own the receivers fall behind, and the core's rings overflow as a card's would.
        for (node, port) in [(0, "east"), (1, "west"), (1, "east"), (2, "west")] {
            enable_threaded_napi(&nodes[node], port)?;
        }
        product.wait_for_row(&lab, &nodes[0], Duration::from_secs(20))?;
        Ok(Self { daemons, nodes, terminals, lab })
    }

    fn delivered(&self, product: &Product) -> Result<u64> {
        let mut rows = product.show(&self.lab, &self.nodes[0], "counters")?;
        rows.extend(product.show(&self.lab, &self.nodes[2], "counters")?);
        let popped = rows.iter().filter(|row| row["counter"] == "popped");
        Ok(popped
            .flat_map(|row| [&row["xdp"], &row["af_xdp"]])
            .filter_map(|count| count.as_u64())
            .sum())
    }
}

/// Floods a mesh on each engine from both ends, with a sender for each CPU at each end.
pub fn run(
    product: &Product,
    time: Duration,
    mut tick: impl FnMut() -> Result<()>,
) -> Result<Saturation> {
    let rows =
        ENGINES.iter().map(|engine| Row::new(product, engine)).collect::<Result<Vec<Row>>>()?;
    let mut senders = Vec::new();
    for row in &rows {
        for (from, to) in [(0, 1), (1, 0)].repeat(thread::available_parallelism()?.get()) {
            let tap = Tap::open(&row.terminals[from], "eth0")?;
            let destination = Mac(Tap::open(&row.terminals[to], "eth0")?.mac());
            let envelope = Envelope { destination, source: Mac(tap.mac()), vlan: Vlan::NONE };
            let frame = [envelope.begin(frames::EXPERIMENTAL), vec![0; 50]].concat();
            senders.push((tap.send_only()?, frame));
        }
    }
    let started = Instant::now();
    let before = cpu_times()?;
    let stop = AtomicBool::new(false);
    let offered = thread::scope(|scope| -> Result<u64> {
        let flood = |(tap, frame): &(Tap, Vec<u8>)| {
            (0..).take_while(|_: &u64| !stop.load(Relaxed) && tap.send(frame).is_ok()).count()
                as u64
        };
        let threads: Vec<_> =
            senders.iter().map(|sender| scope.spawn(move || flood(sender))).collect();
        let mut result = Ok(());
        while result.is_ok() && started.elapsed() < time {
            thread::sleep((time.saturating_sub(started.elapsed())).min(Duration::from_millis(200)));
            result = tick();
        }
        stop.store(true, Relaxed);
        result.map(|()| threads.into_iter().filter_map(|thread| thread.join().ok()).sum())
    })?;
    let seconds = started.elapsed().as_secs_f64();
    let after = cpu_times()?;
    let logs = rows.iter().flat_map(|row| &row.daemons).map(Process::log);
    Ok(Saturation {
        seconds,
        busy_percent: 100.0
            * (1.0 - (after.idle - before.idle) as f64 / (after.all - before.all).max(1) as f64),
        offered,
        delivered: rows.iter().map(|row| row.delivered(product)).sum::<Result<u64>>()?,
        neighbors_lost: logs.map(|log| log.matches("lost node").count()).sum(),
    })
}

struct CpuTimes {
    all: u64,
    idle: u64,
}

fn cpu_times() -> Result<CpuTimes> {
    let stat = fs::read_to_string("/proc/stat")?;
    let ticks: Vec<u64> =
        stat.split_whitespace().skip(1).take(8).filter_map(|word| word.parse().ok()).collect();
    Ok(CpuTimes {
        all: ticks.iter().sum(),
        idle: ticks.get(3..5).context("cannot read /proc/stat")?.iter().sum(),
    })
}
