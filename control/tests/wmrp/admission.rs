//! Keys, and node IDs that are taken.

use fib::{DropReason, PortId};
use rbridge_control::wmrp::Config;

use crate::mesh::*;

fn with_keys(links: &[&[u32]], keys: &[(u32, &[&str])]) -> Mesh {
    let mut mesh = Mesh::new(1, links);
    mesh.configs = keys.iter().map(|(node, keys)| (*node, keyed(*node, keys))).collect();
    mesh.boot_all();
    mesh.run(0.2);
    mesh
}

#[test]
fn a_node_with_the_wrong_key_or_none_changes_nothing() {
    for stranger in [&["wrong"][..], &["wrong", "worse"], &[]] {
        let mut mesh = with_keys(&[&[1, 5, 9]], &[(1, &["right"]), (5, &["right"]), (9, stranger)]);
        assert_eq!(mesh.path(1, 5), Some(vec![1, 5]));
        mesh.run(1.0);
        mesh.node(1).updates.clear();
        mesh.attach(9, terminal(9));
        mesh.run(20.0);
        assert_eq!(
            (&mesh.nodes[&1].updates[..], mesh.nodes[&1].wmrp.neighbors(mesh.now).len()),
            (&[][..], 1)
        );
        assert!(mesh.drops(1, DropReason::Unauthenticated) >= 10);
        assert!(mesh.fib(1).neighbor(PortId::new(0), port_mac(9, PortId::new(0))).is_none());
    }
}

#[test]
fn a_node_with_two_keys_joins_those_with_either() {
    let mut mesh = with_keys(LINE, &[(1, &["old"]), (5, &["new", "old"]), (9, &["new"])]);
    (0..500).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.run(1.0);
    assert_eq!((mesh.path(1, 9), mesh.home(terminal(499))), (Some(vec![1, 5, 9]), Some(1)));
}

#[test]
fn replayed_or_altered_frames_change_nothing_whoever_has_rebooted() {
    for rebooted in [&[][..], &[1], &[5], &[1, 5]] {
        let mut mesh = with_keys(&[&[1, 5]], &[(1, &["key"]), (5, &["key"])]);
        // The recording has a handshake, a terminal that has since gone, and a goodbye.
        mesh.run(1.0);
        mesh.attach(1, terminal(1));
        mesh.run(3.0);
        mesh.set_port(1, ACCESS, false);
        mesh.run(1.0);
        mesh.node(1).wmrp.say_goodbye();
        mesh.run(0.1);
        mesh.set_port(1, PortId::new(0), true);
        let recorded: Vec<_> =
            mesh.sent.iter().filter(|(from, _)| *from == 1).map(|(_, it)| it.clone()).collect();
        rebooted.iter().for_each(|node| mesh.boot(*node));
        mesh.run(0.2);
        assert_eq!(mesh.path(5, 1), Some(vec![5, 1]), "{rebooted:?}");
        mesh.run(2.0);

        mesh.node(5).updates.clear();
        for frame in &recorded {
            mesh.hand(5, PortId::new(0), frame);
            let mut altered = frame.clone();
            altered[mesh.random.usize(6..frame.len())] ^= 2;
            mesh.hand(5, PortId::new(0), &altered);
            mesh.run(0.15);
        }
        assert_eq!(mesh.nodes[&5].updates, [], "{rebooted:?}");
        assert!(
            mesh.drops(5, DropReason::Replayed) >= 5
                && mesh.drops(5, DropReason::Unauthenticated) >= 5
        );

        // Nor do they bring back a node that has gone, or keep it from being missed.
        mesh.nodes.remove(&1);
        mesh.boot(5);
        recorded.iter().for_each(|frame| mesh.hand(5, PortId::new(0), frame));
        mesh.run(0.1);
        recorded.iter().for_each(|frame| mesh.hand(5, PortId::new(0), frame));
        assert_eq!(mesh.nodes[&5].wmrp.neighbors(mesh.now), []);
    }
}

#[test]
fn keyed_nodes_find_each_other_over_a_lossy_link() {
    for seed in 0..20 {
        let mut mesh = with_keys(&[&[1, 5]], &[(1, &["key"]), (5, &["key"])]);
        mesh.random.seed(seed);
        mesh.links[0].loss = 0.3;
        mesh.boot_all();
        mesh.run(40.0);
        assert_eq!(mesh.path(1, 5), Some(vec![1, 5]), "seed {seed}");
    }
}

/// Node 9 starts with node 1's ID, once the others have settled.
fn twins(links: &[&[u32]], derived: [bool; 2]) -> Mesh {
    let mut mesh = Mesh::new(1, links);
    for (node, derived_id) in [1, 9].into_iter().zip(derived) {
        mesh.configs.insert(node, Config { derived_id, ..Config::new(id(1)) });
    }
    mesh.boot_all();
    mesh.nodes.remove(&9);
    mesh.run(1.0);
    mesh.attach(1, terminal(1));
    mesh.run(60.0);
    mesh.boot(9);
    mesh.run(0.2);
    mesh.attach(9, terminal(9));
    mesh.run(4.0);
    mesh
}

#[test]
fn of_two_nodes_with_one_id_the_newcomer_or_the_derived_one_picks_another() {
    for links in [&[&[1, 5][..], &[5, 7], &[7, 9]][..], LINE, &[&[1, 5], &[1, 9]]] {
        for (derived, mover) in [([true, true], 9), ([false, true], 9), ([true, false], 1)] {
            let mut mesh = twins(links, derived);
            mesh.run(12.0);
            let ids = [1, 9].map(|node| mesh.fib(node).node_id());
            assert_eq!(
                ids.map(|it| it != id(1)),
                [mover == 1, mover == 9],
                "{links:?} {derived:?}"
            );
            assert!(
                mesh.path(1, 9).is_some() && mesh.path(9, 1).is_some(),
                "{links:?} {derived:?}"
            );
            assert_eq!(
                [1, 9].map(|number| mesh.home(terminal(number))),
                ids.map(|it| Some(it.get()))
            );
            mesh.run(5.0);
            assert!(mesh.nodes.values().all(|node| !node.wmrp.status(mesh.now).id_conflict));
        }
    }
}

#[test]
fn configured_twins_both_alarm_until_one_goes_and_a_reboot_is_no_twin() {
    for links in [LINE, &[&[1, 5], &[1, 9]]] {
        let mut mesh = twins(links, [false; 2]);
        let alarm = |mesh: &Mesh, node| mesh.nodes[&node].wmrp.status(mesh.now).id_conflict;
        assert!(alarm(&mesh, 1) && alarm(&mesh, 9) && !alarm(&mesh, 5));
        mesh.nodes.remove(&9);
        mesh.run(12.0);
        assert!(!alarm(&mesh, 1) && mesh.path(5, 1).is_some());
        for _ in 0..20 {
            mesh.boot(1);
            mesh.run(0.3);
            mesh.attach(1, terminal(1));
            mesh.run(1.5);
            assert!(!alarm(&mesh, 1));
        }
    }
}
