//! A link's cost from its rate, its delay, its signal and its channel.

use std::time::Duration;

use fib::PortId;
use rbridge_control::wmrp::{Medium, PortSettings};
use wire::tunnel::Tunnel;
use wire::wmrp::Kind;

use crate::mesh::*;
use crate::radio::*;

/// The link of [`TRIANGLE`] that joins nodes 1 and 9.
const DIRECT: usize = 2;
const DIAMOND: &[&[u32]] = &[&[1, 5], &[5, 9], &[1, 7], &[7, 9]];

fn cable(mbps: u32) -> Medium {
    Medium { rate_kbps: Some(mbps * 1000), radio: None }
}

fn cost(mesh: &Mesh, node: u32, other: u32) -> u16 {
    mesh.neighbor(node, other).unwrap().cost.unwrap()
}

/// Runs a stream from node 1 to node 9. `step` is given the stream's path at each reading of the
/// radios. Returns the seconds at which the path changed.
fn path_changes(
    mesh: &mut Mesh,
    time: Duration,
    mut step: impl FnMut(&mut Mesh, &[u32]),
) -> Vec<u64> {
    mesh.streams = vec![(1, 9)];
    mesh.capture = false;
    let start = mesh.now();
    let mut path = mesh.path(1, 9).unwrap();
    let mut changes = Vec::new();
    while mesh.now() < start + time {
        step(mesh, &path);
        mesh.run(READ_INTERVAL);
        if let Some(new) = mesh.walk(1, 9).filter(|new| *new != path) {
            changes.push((mesh.now() - start).as_secs());
            path = new;
        }
    }
    changes
}

#[test]
fn a_cable_costs_more_the_slower_it_is_and_10_from_a_gigabit_up() {
    let mut mesh = Mesh::settled(TRIANGLE);
    for (mbps, expected) in [(100_000, 10), (1000, 10), (100, 19), (10, 109), (1, 1009)] {
        mesh.set_medium(DIRECT, cable(mbps));
        mesh.run(secs(1));
        assert_eq!(cost(&mesh, 1, 9), expected);
        assert_eq!(mesh.neighbor(1, 9).unwrap().rate_kbps, Some(mbps * 1000));
        assert_eq!(mesh.path(9, 1).unwrap().len(), if expected < 20 { 2 } else { 3 });
    }
}

#[test]
fn a_cost_that_is_configured_at_one_end_decides_whatever_the_rate_the_delay_and_the_signal() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    let port = mesh.links[DIRECT].port_of(9).unwrap();
    mesh.settings.insert((9, port), PortSettings { cost: Some(15), ..PortSettings::DEFAULT });
    mesh.set_medium(DIRECT, radio(2412));
    mesh.links[DIRECT].delay = ms(100);
    mesh.run(secs(2));
    assert_eq!(path_changes(&mut mesh, secs(60), |mesh, _| mesh.report(DIRECT, 1.0, -88)), []);
    assert_eq!((cost(&mesh, 1, 9), mesh.path(1, 9).unwrap()), (15, vec![1, 9]));

    mesh.settings.clear();
    mesh.set_port(9, port, true);
    mesh.run(secs(1));
    assert!(cost(&mesh, 1, 9) > 1000 && cost(&mesh, 9, 1) > 1000);
}

#[test]
fn a_slow_radio_link_is_avoided_from_its_first_moment_and_shows_its_rate_and_signal() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.set_medium(DIRECT, radio(2412));
    mesh.report(DIRECT, 1.0, -30);
    mesh.run(ms(100));
    assert_eq!(mesh.path(1, 9).unwrap(), [1, 5, 9]);
    let link = mesh.neighbor(1, 9).unwrap();
    assert_eq!((link.cost, link.rate_kbps, link.signal_dbm), (Some(1009), Some(1000), Some(-30)));

    mesh.set_medium(0, Medium { rate_kbps: Some(500), ..radio(5180) });
    mesh.report(0, 300.0, -30);
    mesh.run(secs(1));
    assert_eq!(mesh.path(1, 9).unwrap(), [1, 9], "a shaper limits a fast radio");
}

#[test]
fn an_idle_radio_link_is_probed_so_that_rate_control_has_frames_to_judge() {
    let mut mesh = Mesh::new(1, &[&[1, 5]]);
    mesh.set_medium(0, radio(2412));
    mesh.report(0, 50.0, -40);
    mesh.run(secs(10));
    mesh.sent.clear();
    mesh.run(secs(20));
    assert_eq!(mesh.messages(Kind::PROBE).len(), 2 * 20);
}

#[test]
fn a_delayed_link_is_avoided_whenever_the_delay_comes_and_is_used_again_when_it_goes() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.links[DIRECT].delay = ms(200);
    mesh.run(secs(3));
    assert_eq!((cost(&mesh, 1, 9), mesh.path(1, 9).unwrap()), (210, vec![1, 5, 9]));
    assert_eq!(path_changes(&mut mesh, secs(600), |_, _| {}), []);

    mesh.links[DIRECT].delay = ms(1);
    assert_eq!(path_changes(&mut mesh, secs(15), |_, _| {}).len(), 1);
    assert_eq!((cost(&mesh, 1, 9), mesh.path(1, 9).unwrap()), (10, vec![1, 9]));

    mesh.links[DIRECT].delay = ms(50);
    assert_eq!(path_changes(&mut mesh, secs(60), |_, _| {}).len(), 1);
    assert_eq!((cost(&mesh, 1, 9), mesh.path(1, 9).unwrap()), (90, vec![1, 5, 9]));
}

#[test]
fn a_queue_that_empties_now_and_then_adds_no_cost() {
    let mut mesh = Mesh::settled(TRIANGLE);
    let changes = path_changes(&mut mesh, secs(600), |mesh, _| {
        // The sawtooth of TCP, with a period of 10 s.
        mesh.links[DIRECT].delay = ms(1 + mesh.elapsed().as_millis() as u64 % 10_000 / 100);
    });
    assert_eq!((changes, cost(&mesh, 1, 9)), (vec![], 10));
}

#[test]
fn a_delay_that_the_traffic_itself_causes_does_not_keep_the_traffic_moving() {
    let mut mesh = Mesh::settled(TRIANGLE);
    let changes = path_changes(&mut mesh, secs(900), |mesh, path| {
        for (link, is_loaded) in [(0, path.len() == 3), (DIRECT, path.len() == 2)] {
            mesh.links[link].delay = ms(if is_loaded { 60 } else { 1 });
        }
    });
    // The traffic tries the other path, finds the same there, and returns for good.
    assert!(changes.len() == 2 && changes[1] < 60, "{changes:?}");
}

#[test]
fn a_throughput_that_falls_under_load_does_not_keep_the_traffic_moving() {
    let mut mesh = Mesh::new(1, DIAMOND);
    mesh.set_medium(0, radio(2412));
    mesh.set_medium(2, radio(5180));
    mesh.report(0, 40.0, -50);
    mesh.report(2, 35.0, -50);
    mesh.run(secs(1));
    let changes = path_changes(&mut mesh, secs(900), |mesh, path| {
        mesh.report(0, if path[1] == 5 { 15.0 } else { 40.0 }, -50);
        mesh.report(2, if path[1] == 7 { 14.0 } else { 35.0 }, -50);
    });
    assert!(!changes.is_empty() && changes.len() <= 6, "{changes:?}");
    assert!(changes.iter().all(|at| *at < 60), "{changes:?}");
}

#[test]
fn noise_in_the_rates_and_signals_of_two_equal_radio_links_soon_stops_moving_traffic() {
    for seed in 0..10 {
        let mut mesh = Mesh::new(seed, DIAMOND);
        mesh.set_medium(0, radio(2412));
        mesh.set_medium(2, radio(5180));
        mesh.run(secs(1));
        let mut noise = |mesh: &mut Mesh, _: &[u32]| {
            for link in [0, 2] {
                let mbps = 24.0 + 12.0 * mesh.random.f32();
                let dbm = mesh.random.i8(-72..=-66);
                mesh.report(link, mbps, dbm);
            }
        };
        path_changes(&mut mesh, secs(60), &mut noise);
        assert_eq!(path_changes(&mut mesh, secs(600), &mut noise), [], "seed {seed}");
    }
}

#[test]
fn a_fading_neighbor_loses_its_traffic_before_its_link_breaks_and_wins_it_back() {
    for db_per_second in [2, 10] {
        let mut mesh = Mesh::new(1, DIAMOND);
        mesh.set_medium(0, radio(2412));
        mesh.set_medium(2, radio(5180));
        let step = |mesh: &mut Mesh, dbm: i8| {
            mesh.report(0, 60.0, dbm);
            mesh.report(2, 30.0, -60);
            mesh.run(READ_INTERVAL);
            mesh.path(1, 9).unwrap()[1]
        };
        assert_eq!(step(&mut mesh, -50), 5);
        let mut signals = (0..).map(|reading| (-50 - reading * db_per_second / 4) as i8);
        let left_at = signals.find(|dbm| *dbm < -90 || step(&mut mesh, *dbm) == 7).unwrap();
        assert!((-82..=-62).contains(&left_at), "{db_per_second} dB/s: {left_at} dBm");
        assert!((0..24).any(|_| step(&mut mesh, -50) == 5));
    }
}

#[test]
fn a_relay_with_two_channels_is_preferred_to_one_with_a_single_radio() {
    for seed in 0..8 {
        // Node 5 relays on one channel. Node 7 receives on that channel and sends on another.
        let mut mesh = Mesh::new(seed, DIAMOND);
        for (link, channel) in [2412, 2412, 2412, 5180].into_iter().enumerate() {
            mesh.set_medium(link, radio(channel));
            mesh.report(link, if link < 2 { 42.0 } else { 40.0 }, -40);
        }
        mesh.run(secs(7));
        assert_eq!(mesh.path(1, 9).unwrap(), [1, 7, 9]);
        assert_eq!(mesh.path(9, 1).unwrap(), [9, 7, 1]);
    }
}

#[test]
fn buses_that_come_and_go_on_a_channel_change_the_cost_of_its_other_link_only_once() {
    let mut mesh = Mesh::new(1, &[&[1, 5], &[1, 9]]);
    (0..2).for_each(|link| mesh.set_medium(link, radio(2412)));
    mesh.set_carrier(1, false);
    mesh.run(secs(10));
    let mut costs = vec![cost(&mesh, 1, 5)];
    for is_there in [true, false].repeat(10) {
        mesh.set_carrier(1, is_there);
        mesh.run(secs(if is_there { 30 } else { 120 }));
        costs.push(cost(&mesh, 1, 5));
    }
    mesh.run(secs(600));
    costs.push(cost(&mesh, 1, 5));
    costs.dedup();
    assert_eq!(costs, [59, 89, 59]);
}

#[test]
fn the_cost_of_an_idle_link_follows_its_rate_however_often_that_dips() {
    let mut mesh = Mesh::new(1, &[&[1, 5]]);
    mesh.set_medium(0, radio(2412));
    for (mbps, expected) in [(100.0, 19), (10.0, 109)].repeat(5) {
        for _ in 0..24 {
            mesh.report(0, mbps, -30);
            mesh.run(READ_INTERVAL);
        }
        assert_eq!(cost(&mesh, 1, 5), expected);
    }
}

#[test]
fn a_relay_with_two_links_to_the_next_node_leaves_on_the_other_channel_if_that_is_good_enough() {
    let mut mesh = Mesh::new(1, &[&[1, 5, 9], &[1, 5, 9]]);
    let [low, high] = [0, 1].map(PortId::new);
    mesh.set_medium(0, radio(2412));
    mesh.set_medium(1, radio(5180));
    let leaves_by = |mesh: &mut Mesh, mbps: [f32; 2]| {
        for _ in 0..24 {
            (0..2).for_each(|link| mesh.report(link, mbps[link], -40));
            mesh.run(READ_INTERVAL);
        }
        let tunnel = Tunnel::new(9, id(1));
        [low, high].map(|ingress| mesh.fib(5).take_onward_path(&tunnel, ingress).unwrap().port)
    };
    assert_eq!(leaves_by(&mut mesh, [40.0, 40.0]), [high, low]);
    assert_eq!(leaves_by(&mut mesh, [25.0, 40.0]), [high, low]);
    assert_eq!(leaves_by(&mut mesh, [5.0, 40.0]), [high, high]);
    assert_eq!(leaves_by(&mut mesh, [40.0, 40.0]), [high, low]);

    let small = mesh.links[0].ends()[2];
    mesh.port_mtus[0] = 1400;
    mesh.set_port(small.node, small.port, true);
    assert_eq!(leaves_by(&mut mesh, [25.0, 40.0]), [high, high], "the frame would not fit");
    mesh.port_mtus[0] = 1500;
    mesh.set_port(small.node, small.port, true);
    assert_eq!(leaves_by(&mut mesh, [25.0, 40.0]), [high, low]);

    mesh.set_port(5, low, false);
    mesh.run(ms(1));
    assert_eq!(mesh.fib(5).take_onward_path(&Tunnel::new(9, id(1)), high).unwrap().port, high);
}

#[test]
fn no_path_loops_when_only_some_nodes_measure_their_links() {
    let links: &[&[u32]] =
        &[&[1, 2], &[2, 3], &[3, 4], &[4, 5], &[5, 6], &[6, 1], &[1, 4], &[2, 5], &[3, 6, 1]];
    for seed in 0..20 {
        let mut mesh = Mesh::new(seed, links);
        // A node of an earlier version gives each of its clean links the cost 10.
        let earlier = PortSettings { cost: Some(10), ..PortSettings::DEFAULT };
        for node in (1..=6).filter(|node| seed >> (node - 1) & 1 == 1) {
            mesh.settings.extend((0..4).map(|port| ((node, PortId::new(port)), earlier)));
            mesh.node(node).hides_mtus = true;
        }
        for link in 0..links.len() {
            mesh.links[link].delay = ms(mesh.random.u64(1..60));
            mesh.set_medium(link, radio([2412, 5180][link % 2]));
            let mbps = mesh.random.u8(1..100).into();
            let dbm = mesh.random.i8(-85..-40);
            mesh.report(link, mbps, dbm);
        }
        mesh.run(secs(10));
        for from in 1..=6 {
            assert!((1..=6).all(|to| mesh.path(from, to).is_some()), "seed {seed}");
            assert_eq!(mesh.flood(from).len(), 5, "seed {seed}");
        }
    }
}

#[test]
fn a_radio_with_many_neighbors_sends_few_probes_even_when_they_get_a_frame_now_and_then() {
    let nodes = Vec::from_iter(1..=16);
    let mut mesh = Mesh::new(1, &[&nodes]);
    mesh.set_medium(0, radio(2412));
    mesh.report(0, 50.0, -40);
    mesh.run(secs(10));
    mesh.sent.clear();
    mesh.act(1, |it, _| it.wmrp.note_traffic(|_| true));
    mesh.run(secs(3));
    let probes = mesh.messages(Kind::PROBE).iter().filter(|(from, _)| *from == 1).count();
    // Each link has one probe for its frame, one for its MTU, and perhaps one for rate control.
    assert!((15..=3 * 15).contains(&probes), "{probes}");
}
