//! Whatever has happened to a mesh, its nodes come to agree with what is there.

use control::wmrp::Refresh;
use rbridge_sim::*;

const NODES: usize = 14;
const TERMINALS: usize = 20;

/// Waits until no FIB has a fault and every link that works is in use.
#[track_caller]
fn assert_heals(network: &mut Network, what: &str) {
    let is_well = |network: &Network| Audit::is_clean(network) && Audit::unused_links(network) == 0;
    // Long enough for the links that a silent break left to time out.
    network.run(7000).unwrap();
    for _ in 0..120 {
        if is_well(network) {
            return;
        }
        network.run(1000).unwrap();
    }
    panic!("{what}: {:?}, {} links unused", Audit::of(network), Audit::unused_links(network));
}

/// Some of the cuts that are not mended partition the mesh.
fn random_actions(
    random: &mut fastrand::Rng,
    map: &Map,
    cuts: &mut Vec<(usize, Break)>,
) -> Vec<Action> {
    let node = random.usize(..NODES);
    let terminal = random.usize(..TERMINALS);
    let kind = [Break::Silent, Break::Carrier][random.usize(..2)];
    let broken: Vec<usize> = match random.u8(..10) {
        0 => return vec![Action::Fail(node)],
        1 | 2 => return vec![Action::Boot(node)],
        3 | 4 => return vec![Action::Roam { terminal, to: node }],
        5 => return vec![Action::Send { from: terminal, to: random.usize(..TERMINALS) }],
        6 => return cuts.drain(..).map(|(link, kind)| Action::Mend(link, kind)).collect(),
        7 => (0..map.links.len())
            .filter(|link| map.links[*link].ends.iter().filter(|end| **end < node).count() == 1)
            .collect(),
        _ => vec![random.usize(..map.links.len())],
    };
    cuts.extend(broken.iter().map(|link| (*link, kind)));
    broken.into_iter().map(|link| Action::Cut(link, kind)).collect()
}

#[test]
fn after_any_failures_reboots_partitions_and_moves_all_nodes_agree() {
    let seeds: u64 = std::env::var("RBRIDGE_SEEDS").map_or(60, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut map = Map::random(NODES, seed);
        // Sparse maps have leaves and bridges.
        map.links.retain(|link| seed % 2 == 0 || link.ends[0] == 0 || random.bool());
        let refresh = if seed % 10 == 9 { Refresh::Fixed } else { Refresh::BackOff };
        let setup = Setup { seed, terminals: TERMINALS, refresh, ..Setup::default() };
        let mut network = Network::new(&map, setup).unwrap();
        let mut cuts = Vec::new();
        for round in 0..3 {
            for _ in 0..15 {
                for action in random_actions(&mut random, &map, &mut cuts) {
                    network.schedule(0, action);
                }
                let longest = [5, 200, 8000][random.usize(..3)];
                network.run(random.u64(1..longest)).unwrap();
            }
            assert_heals(&mut network, &format!("seed {seed}, round {round}"));
        }
        cuts.into_iter().for_each(|(link, kind)| network.schedule(0, Action::Mend(link, kind)));
        assert_heals(&mut network, &format!("seed {seed}, mended"));
    }
}

#[test]
fn a_mesh_with_buses_and_traffic_recovers_from_everything_at_once() {
    for seed in 0..8 {
        let map = Map::random(NODES, seed);
        let setup = Setup { seed, terminals: TERMINALS, buses: 6, ..Setup::default() };
        let mut network = Network::new(&map, setup).unwrap();
        let activity = Activity {
            duration: 30_000,
            faults_per_minute: 20,
            roams_per_minute: 100,
            frames_per_second: 20,
            dwell: 4000,
            travel: seed % 3 * 400,
            handover: [Break::Silent, Break::Carrier][seed as usize % 2],
        };
        activity.schedule(&map, &mut network, seed);
        network.run(activity.duration).unwrap();
        assert_heals(&mut network, &format!("seed {seed}"));
    }
}
