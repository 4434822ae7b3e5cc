//! Every protocol at once, beside BIRD and FRR, under traffic and one fault after another.
//!
//! It fails if a process crashes, if a flow does not recover from a fault, if a datagram arrives
//! twice, if a daemon grows, or if a process is left over. The seed fixes the faults and their
//! order. In a debug build the workers also account for every buffer, and end if one is lost.

mod faults;
mod gauges;
mod network;
mod peers;
#[allow(dead_code, unused_imports)]
#[path = "../e2e/support/mod.rs"]
mod support;
mod traffic;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::Parser;
use signal_hook::consts::{SIGINT, SIGTERM};

use faults::Fault;
use gauges::Gauges;
use network::Network;
use traffic::Traffic;

#[derive(Parser)]
struct Options {
    /// How long the faults go on
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(2..=1440))]
    minutes: u64,
    /// Picks the faults; random by default
    #[arg(long)]
    seed: Option<u64>,
}

fn main() {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    println!("{} minutes with the seed {seed}", options.minutes);
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone()).unwrap();
    }

    let mut network = Network::new();
    let traffic = Traffic::start(network.flows());
    traffic.recover();

    let mut random = fastrand::Rng::with_seed(seed);
    let mut remaining = Vec::new();
    let mut gauges = Gauges::default();
    let mut outages: BTreeMap<Fault, Vec<Duration>> = BTreeMap::new();
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(60 * options.minutes) {
        assert!(!interrupted.load(Ordering::Relaxed), "interrupted");
        // Faults come from a shuffled list, so that a short run has every kind too.
        if remaining.is_empty() {
            remaining = Fault::ALL.to_vec();
            random.shuffle(&mut remaining);
        }
        let fault = remaining.pop().unwrap();
        let since = traffic.mark();
        print!("{:5} s  ", started.elapsed().as_secs());
        fault.inject(&mut network, &traffic, &mut random);
        let repaired = traffic.mark();
        let outage = traffic.between(repaired, traffic.recover());
        println!("         {}; flowing {outage:.1?} after it", traffic.losses(since));
        outages.entry(fault).or_default().push(outage);
        network.inspect();
        gauges.read(&network);
    }

    for (fault, outages) in &outages {
        let worst = outages.iter().max().unwrap();
        println!("{fault:?}: {} times, flowing after {worst:.1?} at worst", outages.len());
    }
    network.expect_adjacencies();
    let total = traffic.losses(0);
    let grown = gauges.report();
    println!("{total}");
    network.stop();
    assert_eq!(total.duplicates, 0, "datagrams arrived twice");
    assert!(grown.is_empty(), "not flat: {}", grown.join(", "));
    println!("passed");
}
