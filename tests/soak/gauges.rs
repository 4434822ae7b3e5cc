//! Each daemon's use of memory, descriptors and threads over time.

use std::collections::BTreeMap;
use std::fs;

use crate::network::{KILLABLE, Network};

/// Each gauge, with how far it may rise. The allocator keeps some of what is freed.
const GAUGES: [(&str, u64); 6] = [
    ("heap kB", 512),
    ("mapped BPF maps", 0),
    ("descriptors", 0),
    ("threads", 0),
    ("keeper's heap kB", 64),
    ("keeper's descriptors", 0),
];

/// The readings of each node.
#[derive(Default)]
pub struct Gauges(BTreeMap<u8, Vec<[u64; GAUGES.len()]>>);

impl Gauges {
    pub fn read(&mut self, network: &Network) {
        // The alternate configuration has one more port, so its readings are not comparable.
        for (number, node) in network.nodes.iter().filter(|(_, node)| !node.is_alternate) {
            let (daemon, keeper) = (node.daemon.process.id(), node.keeper());
            self.0.entry(*number).or_default().push([
                heap(daemon),
                mapped_maps(daemon),
                entries(daemon, "fd"),
                entries(daemon, "task"),
                heap(keeper),
                entries(keeper, "fd"),
            ]);
        }
    }

    /// Prints the lowest reading in each quarter of the run, which a leak raises and a peak does not.
    /// Returns the gauges that rose from the second quarter to the last. The first is for warming up.
    pub fn report(&self) -> Vec<String> {
        let mut grown = Vec::new();
        for (number, readings) in &self.0 {
            assert!(readings.len() >= 4, "the run was too short to judge");
            for (index, (name, allowance)) in GAUGES.into_iter().enumerate() {
                let quarter = |quarter: usize| {
                    let [from, to] = [quarter, quarter + 1].map(|it| it * readings.len() / 4);
                    readings[from..to].iter().map(|it| it[index])
                };
                let lowest = [0, 1, 2, 3].map(|it| quarter(it).min().unwrap());
                println!("node {number}, {name}: {lowest:?}");
                // A daemon that has just started is not warm.
                let restarts = KILLABLE.as_flattened().contains(number);
                let before = if restarts { quarter(1).max().unwrap() } else { lowest[1] };
                if lowest[3] > before + allowance {
                    grown.push(format!("{name} of node {number}"));
                }
            }
        }
        grown
    }
}

fn heap(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

fn entries(process: u32, folder: &str) -> u64 {
    fs::read_dir(format!("/proc/{process}/{folder}")).unwrap().count() as u64
}

fn mapped_maps(process: u32) -> u64 {
    fs::read_to_string(format!("/proc/{process}/maps")).unwrap().matches("bpf-map").count() as u64
}
