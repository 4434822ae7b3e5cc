//! The CPU time that one link change costs a node, from the frame to the FIB.
//!
//! Every node of a simulated mesh is timed over the 500 ms after a link breaks or
//! returns. They take turns on the CPU, so each starts with cold caches.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use rbridge_sim::{Action, Audit, Break, Map, Network, Setup};

const LINKS: usize = 5;

fn thread_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap().into()
}

fn main() -> anyhow::Result<()> {
    let mut map: Map = match lab::test_data("topologies/freifunk-aachen.json") {
        Some(path) => Map::parse(&std::fs::read_to_string(path)?)?,
        None => Map::random(2000, 1),
    };
    map.set_loss(0.0);
    let mut network =
        Network::new(&map, Setup { terminals: 10_000, stagger: 0, ..Setup::default() })?;
    network.run(5000)?;
    network.start_stopwatch(thread_time);

    // A leaf's link would need no SPF. A port that is shared would keep its carrier.
    let degree = |node: usize| map.links.iter().filter(|it| it.ends.contains(&node)).count();
    let mut links: Vec<usize> = (0..map.links.len())
        .filter(|link| map.links[*link].ends.iter().all(|end| (2..60).contains(&degree(*end))))
        .collect();
    fastrand::Rng::with_seed(1).shuffle(&mut links);
    let mut times: Vec<Duration> = Vec::new();
    for &link in &links[..LINKS] {
        for action in [Action::Cut(link, Break::Carrier), Action::Mend(link, Break::Carrier)] {
            network.take_busy_times();
            network.schedule(0, action);
            network.run(500)?;
            times.extend(network.take_busy_times());
        }
    }
    anyhow::ensure!(Audit::is_clean(&network), "the mesh did not keep up with the changes");
    times.sort_unstable();
    println!("{} changes, at each of {} nodes", 2 * LINKS, map.names.len());
    for (name, share) in [("median", 0.5), ("99%", 0.99), ("99.9%", 0.999), ("most", 1.0)] {
        println!("{name:>7}: {:.2?}", times[((times.len() - 1) as f64 * share) as usize]);
    }
    Ok(())
}
