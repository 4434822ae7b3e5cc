//! Keys, and node IDs that are taken.

use fib::{DropReason, PortId};
use rbridge_control::wmrp::Config;

use crate::mesh::*;

fn with_keys(links: &[&[u32]], keys: &[(u32, &[&str])]) -> Mesh {
    let mut mesh = Mesh::new(1, links);
    mesh.configs = keys.iter().map(|(node, keys)| (*node, keyed(*node, keys))).collect();
    mesh.boot_all();
    mesh.run(ms(200));
    mesh
}

#[test]
fn a_node_with_the_wrong_key_or_none_changes_nothing() {
    for stranger in [&["wrong"][..], &["wrong", "worse"], &[]] {
        let mut mesh = with_keys(&[&[1, 5, 9]], &[(1, &["right"]), (5, &["right"]), (9, stranger)]);
        assert_eq!(mesh.path(1, 5), Some(vec![1, 5]));
        mesh.run(secs(1));
        mesh.node(1).updates.clear();
        mesh.attach(9, terminal(9));
        mesh.run(secs(20));
        assert_eq!((&mesh[1].updates[..], mesh[1].wmrp.neighbors(mesh.now()).len()), (&[][..], 1));
        assert!(mesh.drops(1, DropReason::Unauthenticated) >= 10);
        assert!(mesh.fib(1).neighbor(PortId::new(0), port_mac(9, PortId::new(0))).is_none());
    }
}

#[test]
fn a_node_with_two_keys_joins_those_with_either() {
    let mut mesh = with_keys(LINE, &[(1, &["old"]), (5, &["new", "old"]), (9, &["new"])]);
    (0..500).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.run(secs(1));
    assert_eq!((mesh.path(1, 9), mesh.home(terminal(499))), (Some(vec![1, 5, 9]), Some(1)));
}

#[test]
fn replayed_or_altered_frames_change_nothing_whoever_has_rebooted() {
    for rebooted in [&[][..], &[1], &[5], &[1, 5]] {
        let mut mesh = with_keys(&[&[1, 5]], &[(1, &["key"]), (5, &["key"])]);
        // The recording has a handshake, a terminal that has since gone, and a goodbye.
        mesh.run(secs(1));
        mesh.attach(1, terminal(1));
        mesh.run(secs(3));
        mesh.set_port(1, ACCESS, false);
        mesh.run(secs(1));
        mesh.node(1).wmrp.say_goodbye();
        mesh.run(ms(100));
        mesh.set_port(1, PortId::new(0), true);
        let recorded: Vec<_> = mesh.sent_by(1);
        rebooted.iter().for_each(|node| mesh.boot(*node));
        mesh.run(ms(200));
        assert_eq!(mesh.path(5, 1), Some(vec![5, 1]), "{rebooted:?}");
        mesh.run(secs(2));

        mesh.node(5).updates.clear();
        for frame in &recorded {
            mesh.deliver(5, PortId::new(0), frame[..].into());
            let mut altered = frame.clone();
            altered[mesh.random.usize(6..frame.len())] ^= 2;
            mesh.deliver(5, PortId::new(0), altered.into());
            mesh.run(ms(150));
        }
        assert_eq!(mesh[5].updates, [], "{rebooted:?}");
        assert!(
            mesh.drops(5, DropReason::Replayed) >= 5
                && mesh.drops(5, DropReason::Unauthenticated) >= 5
        );

        // The recorded frames do not bring back a node that has gone, or keep it from being missed.
        mesh.kill(1);
        mesh.boot(5);
        recorded.iter().for_each(|frame| mesh.deliver(5, PortId::new(0), frame[..].into()));
        mesh.run(ms(100));
        recorded.iter().for_each(|frame| mesh.deliver(5, PortId::new(0), frame[..].into()));
        assert_eq!(mesh[5].wmrp.neighbors(mesh.now()), []);
    }
}

#[test]
fn keyed_nodes_find_each_other_over_a_lossy_link() {
    for seed in 0..20 {
        let mut mesh = with_keys(&[&[1, 5]], &[(1, &["key"]), (5, &["key"])]);
        mesh.random.seed(seed);
        mesh.links[0].set_loss(0.3);
        mesh.boot_all();
        mesh.run(secs(40));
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
    mesh.kill(9);
    mesh.run(secs(1));
    mesh.attach(1, terminal(1));
    mesh.run(secs(60));
    mesh.boot(9);
    mesh.run(ms(200));
    mesh.attach(9, terminal(9));
    mesh.run(secs(4));
    mesh
}

#[test]
fn of_two_nodes_with_one_id_the_newcomer_or_the_derived_one_picks_another() {
    for links in [&[&[1, 5][..], &[5, 7], &[7, 9]][..], LINE, &[&[1, 5], &[1, 9]]] {
        for (derived, mover) in [([true, true], 9), ([false, true], 9), ([true, false], 1)] {
            let mut mesh = twins(links, derived);
            mesh.run(secs(12));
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
            mesh.run(secs(5));
            assert!(mesh.nodes().all(|(_, node)| !node.wmrp.status(mesh.now()).id_conflict));
        }
    }
}

#[test]
fn configured_twins_both_alarm_until_one_goes_and_a_reboot_is_no_twin() {
    for links in [LINE, &[&[1, 5], &[1, 9]]] {
        let mut mesh = twins(links, [false; 2]);
        let alarm = |mesh: &Mesh, node| mesh[node].wmrp.status(mesh.now()).id_conflict;
        assert!(alarm(&mesh, 1) && alarm(&mesh, 9) && !alarm(&mesh, 5));
        mesh.kill(9);
        mesh.run(secs(12));
        assert!(!alarm(&mesh, 1) && mesh.path(5, 1).is_some());
        for _ in 0..20 {
            mesh.boot(1);
            mesh.run(ms(300));
            mesh.attach(1, terminal(1));
            mesh.run(ms(1500));
            assert!(!alarm(&mesh, 1));
        }
    }
}
