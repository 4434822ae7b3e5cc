//! Repair, link quality and equal paths.

use std::collections::BTreeSet;
use std::time::Duration;

use fib::{PortId, Update};
use rbridge_control::wmrp::{LinkState, PortSettings};
use wire::wmrp::Kind;

use crate::mesh::*;

fn cost(cost: u16) -> PortSettings {
    PortSettings { cost: Some(cost), ..PortSettings::DEFAULT }
}

/// Runs until frames take this path, and returns how long that took.
#[track_caller]
fn until_path(mesh: &mut Mesh, path: &[u32], limit: Duration) -> Duration {
    let start = mesh.now();
    while mesh.walk(path[0], path[path.len() - 1]).as_deref() != Some(path) {
        assert!(mesh.now() - start < limit, "no path {path:?} after {limit:?}");
        mesh.run(ms(5));
    }
    mesh.now() - start
}

#[test]
fn a_silent_break_under_traffic_is_repaired_in_under_300_ms_whichever_way_it_fails() {
    for (seed, mute) in (0..30).zip([None, Some(1), Some(9)].into_iter().cycle()) {
        let mut mesh = Mesh::new(seed, TRIANGLE);
        mesh.streams.push((1, 9));
        mesh.run(secs(1) + secs(seed) / 7);
        mesh.links[2].set_loss_from(mute, 1.0);
        until_path(&mut mesh, &[1, 5, 9], ms(300));
        until_path(&mut mesh, &[9, 5, 1], ms(20));

        mesh.run(secs(1));
        mesh.links[2].set_loss(0.0);
        until_path(&mut mesh, &[1, 9], ms(300));
    }
}

#[test]
fn probes_run_only_where_there_is_data() {
    let mut mesh = Mesh::settled(TRIANGLE);
    mesh.sent.clear();
    mesh.run(secs(60));
    assert_eq!(mesh.messages(Kind::PROBE).len(), 0);
    mesh.streams.push((1, 9));
    mesh.run(secs(1));
    let padded = mesh.sent.extract_if(.., |it| it.packet.len() == 1514).count();
    assert_eq!(padded, 2, "one probe and its echo check the MTU");
    let probes = mesh.messages(Kind::PROBE);
    assert!((19..=21).contains(&probes.len()) && probes.iter().all(|(from, _)| *from == 1));
    mesh.streams.clear();
    mesh.run(ms(100));
    mesh.sent.clear();
    mesh.run(secs(60));
    assert_eq!(mesh.messages(Kind::PROBE).len(), 0);
}

#[test]
fn a_probe_that_later_ones_overtake_is_lost_only_if_it_never_comes_back() {
    for comes_back in [true, false] {
        let mut mesh = Mesh::settled(&[&[1, 5]]);
        mesh.streams.push((1, 5));
        mesh.run(ms(120));
        let usual = mesh.links[0].delay;
        mesh.links[0].delay = ms(if comes_back { 500 } else { 60_000 });
        mesh.run(ms(40));
        mesh.links[0].delay = usual;
        let mut worst: f32 = 0.0;
        for _ in 0..400 {
            mesh.run(ms(10));
            worst = worst.max(mesh[1].wmrp.neighbors(mesh.now())[0].loss.unwrap());
        }
        assert_eq!(worst == 0.0, comes_back, "{worst}");
    }
}

#[test]
fn a_slow_link_is_not_a_dead_one() {
    let mut mesh = Mesh::new(1, &[&[1, 5]]);
    mesh.links[0].delay = ms(300);
    mesh.streams.push((1, 5));
    until_path(&mut mesh, &[1, 5], secs(5));
    for _ in 0..600 {
        mesh.run(ms(50));
        assert_eq!(mesh.path(1, 5), Some(vec![1, 5]));
    }
}

#[test]
fn a_clean_two_hop_path_beats_a_link_with_40_percent_loss_and_is_left_when_that_mends() {
    for seed in 0..36 {
        let mut mesh = Mesh::new(seed, TRIANGLE);
        let busy = seed % 2 == 0;
        mesh.streams.extend(busy.then_some((1, 9)));
        mesh.run(secs(seed));
        mesh.links[2].set_loss_from([None, Some(1), Some(9)][seed as usize % 3], 0.4);
        mesh.run(secs(if busy { 20 } else { 40 }));
        for _ in 0..60 {
            mesh.run(secs(1));
            assert_eq!(mesh.path(1, 9), Some(vec![1, 5, 9]), "seed {seed}");
            assert_eq!(mesh.path(9, 1), Some(vec![9, 5, 1]), "seed {seed}");
        }
        mesh.links[2].set_loss(0.0);
        until_path(&mut mesh, &[1, 9], secs(120));
    }
}

#[test]
fn a_lone_link_with_30_percent_loss_does_not_flap() {
    for seed in 0..10 {
        let mut mesh = Mesh::new(seed, &[&[1, 5]]);
        mesh.streams.extend([(1, 5), (5, 1)].into_iter().filter(|_| seed % 2 == 0));
        mesh.run(secs(1));
        mesh.links[0].set_loss(0.3);
        mesh.node(1).updates.clear();
        mesh.run(secs(60));
        mesh.sent.clear();
        mesh.run(secs(1200));
        assert_eq!(mesh[1].updates, [], "seed {seed}");
        let changes: BTreeSet<_> =
            mesh.messages(Kind::COST).iter().map(|(_, it)| it.header.clock.0).collect();
        let link = mesh[1].wmrp.neighbors(mesh.now())[0];
        assert!(
            changes.len() <= 6 && (0.43..0.59).contains(&link.loss.unwrap()),
            "{changes:?} {link:?}"
        );
    }
}

#[test]
fn the_probe_timeout_grows_with_loss() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.settings.insert((5, PortId::new(0)), cost(1000));
    mesh.boot(5);
    mesh.links[2].set_loss(0.3);
    mesh.streams.push((1, 9));
    mesh.run(secs(60));
    assert_eq!(mesh.path(1, 9), Some(vec![1, 9]));
    mesh.links[2].set_loss(1.0);
    assert!(until_path(&mut mesh, &[1, 5, 9], secs(2)) > ms(500));
}

#[test]
fn a_hopeless_link_is_left_alone_though_it_comes_and_goes() {
    let mut mesh = Mesh::new(1, &[&[1, 5]]);
    mesh.links[0].set_loss(0.8);
    mesh.run(secs(300));
    let mut states = Vec::new();
    for _ in 0..1200 {
        mesh.run(secs(1));
        assert_eq!(mesh.path(1, 5), None);
        states.extend(mesh[1].wmrp.neighbors(mesh.now()).iter().map(|it| it.state));
    }
    assert!(states.contains(&LinkState::Poor));
    mesh.links[0].set_loss(0.0);
    until_path(&mut mesh, &[1, 5], secs(20));
}

#[test]
fn a_cost_set_at_one_end_holds_both_ways() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.settings.insert((9, PortId::new(1)), cost(21));
    mesh.boot(9);
    mesh.run(secs(1));
    assert_eq!((mesh.path(1, 9), mesh.path(9, 1)), (Some(vec![1, 5, 9]), Some(vec![9, 5, 1])));
    mesh.set_port(5, PortId::new(1), false);
    mesh.run(ms(100));
    assert_eq!(mesh[1].wmrp.nodes()[1].metric, 21);
}

#[test]
fn equal_paths_and_parallel_links_are_all_used_and_the_tree_takes_one() {
    let mut mesh = Mesh::new(1, &[&[1, 2], &[1, 2], &[1, 2], &[1, 3], &[2, 4], &[3, 4]]);
    mesh.settings.insert((1, PortId::new(2)), cost(30));
    mesh.boot(1);
    mesh.run(secs(1));
    let ports = |mesh: &Mesh, to| {
        mesh.fib(1).paths_to(id(to)).map(|hop| hop.port.index()).collect::<BTreeSet<_>>()
    };
    assert_eq!((ports(&mesh, 2), ports(&mesh, 4)), ([0, 1].into(), [0, 1, 3].into()));
    assert_eq!(mesh.flood(4), [1, 2, 3]);

    mesh.sent.clear();
    mesh.set_port(1, PortId::new(0), false);
    mesh.run(ms(100));
    assert_eq!((ports(&mesh, 4), mesh.flood(1)), ([1, 3].into(), vec![2, 3, 4]));
    assert!(mesh.messages(Kind::TC).is_empty(), "the mesh need not hear of a parallel link");
}

#[test]
fn lost_carrier_moves_traffic_to_a_loop_free_alternate_before_any_path_is_computed() {
    let mut repairs = 0;
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut links: Vec<[u32; 2]> = (2..=12).map(|node| [node, random.u32(1..node)]).collect();
        links.extend((0..8).map(|_| [random.u32(1..=6), random.u32(7..=12)]));
        let mut mesh = Mesh::new(seed, &links.iter().map(|it| &it[..]).collect::<Vec<_>>());
        let mut distance = [[9999; 13]; 13];
        for (link, &[a, b]) in links.iter().enumerate() {
            let price = random.u16(1..5) * 10;
            let ends = mesh.links[link].ends().to_vec();
            mesh.settings.extend(ends.iter().map(|end| ((end.node, end.port), cost(price))));
            let known = distance[a as usize][b as usize].min(price);
            (distance[a as usize][b as usize], distance[b as usize][a as usize]) = (known, known);
        }
        (1..=12).for_each(|node| distance[node][node] = 0);
        for (via, a, b) in
            (1..=12).flat_map(|via| (1..=12).flat_map(move |a| (1..=12).map(move |b| (via, a, b))))
        {
            distance[a][b] = distance[a][b].min(distance[a][via] + distance[via][b]);
        }
        mesh.boot_all();
        mesh.run(secs(1));
        let nodes = mesh[1].wmrp.nodes();
        assert!(nodes.iter().all(|it| it.metric == distance[1][it.node.get() as usize].into()));

        let testnet::End { node: own, port, .. } =
            mesh.links[random.usize(..links.len())].ends()[0];
        let others: Vec<usize> = (mesh.links.iter())
            .filter(|link| link.port_of(own).is_some_and(|it| it != port))
            .flat_map(|link| {
                link.ends().iter().map(|end| end.node as usize).filter(|node| *node != own as usize)
            })
            .collect();
        mesh.set_port(own, port, false);
        mesh.node(own).updates.clear();
        mesh.node(own).drain(&mut Vec::new());
        let updates = &mesh[own].updates;
        assert!(!updates.iter().any(|it| matches!(it, Update::Label(..))));
        let is_repair = |it: &&Update| matches!(it, Update::PathSet(_, set) if !set.is_empty());
        repairs += updates.iter().filter(is_repair).count();
        for to in (1..=12).filter(|to| *to != own) {
            let (s, d) = (own as usize, to as usize);
            let exists = others.iter().any(|&n| distance[n][d] < distance[n][s] + distance[s][d]);
            let ways: Vec<_> = mesh.fib(own).paths_to(id(to)).collect();
            assert_eq!(
                (!ways.is_empty(), mesh.path(own, to).is_some()),
                (exists, exists),
                "seed {seed}, {own} to {to}"
            );
            assert!(ways.iter().all(|hop| hop.port != port));
        }
    }
    assert!(repairs > 20, "{repairs}");
}

#[test]
fn on_a_shared_segment_one_neighbour_fails_and_the_rest_stay() {
    let mut mesh = Mesh::settled(&[&[1, 2, 3, 4, 5], &[5, 2]]);
    mesh.streams.extend([(1, 5), (1, 3)]);
    mesh.run(secs(1));
    mesh.links[0].set_loss_from(Some(5), 1.0);
    // Nodes 3 and 4 may be tried first, and each must find out for itself.
    until_path(&mut mesh, &[1, 2, 5], secs(1));
    assert_eq!(mesh.path(1, 3), Some(vec![1, 3]));
}

#[test]
fn a_link_lost_just_after_other_news_leaves_no_node_without_a_path() {
    let mut mesh = Mesh::settled(TRIANGLE);
    mesh.attach(1, terminal(1));
    mesh.run(ms(1));
    mesh.set_port(1, PortId::new(1), false);
    for _ in 0..100 {
        mesh.run(ms(1));
        assert_eq!(mesh.path(1, 9), Some(vec![1, 5, 9]));
    }
}
