//! Neighbours, flooding, paths and the tree.

use std::collections::{BTreeMap, BTreeSet};

use fib::{DropReason, PortId};
use rbridge_control::wmrp::LinkState;
use wire::wmrp::{Clock, Header, Key, Kind, Message, Vtime};

use crate::mesh::*;

fn flooded(originator: u32, kind: Kind, clock: u32, body: &[u8]) -> Message<'_> {
    let key = Key { originator: id(originator), kind, part: 0 };
    let clock = Clock(clock);
    let header = Header { key, vtime: Vtime::MAX, ttl: 255, hops: 0, sequence: 0, clock };
    Message { header, body }
}

#[test]
fn a_mesh_forms_without_waiting_for_a_timer() {
    let mut mesh = Mesh::new(1, LINE);
    mesh.run(ms(100));
    assert_eq!((mesh.path(1, 9), mesh.path(9, 1)), (Some(vec![1, 5, 9]), Some(vec![9, 5, 1])));
}

#[test]
fn a_silent_break_is_noticed_after_four_to_six_seconds() {
    for seed in 0..20 {
        let mut mesh = Mesh::new(seed, TRIANGLE);
        mesh.run(secs(3) + secs(seed) / 7);
        mesh.links[2].set_loss(1.0);
        mesh.run(ms(3990));
        assert_eq!(mesh.path(1, 9), Some(vec![1, 9]));
        mesh.run(ms(2050));
        assert_eq!((mesh.path(1, 9), mesh.path(9, 1)), (Some(vec![1, 5, 9]), Some(vec![9, 5, 1])));
    }
}

#[test]
fn lost_carrier_at_one_end_and_a_goodbye_act_at_once() {
    let mut mesh = Mesh::settled(TRIANGLE);
    mesh.act(1, |it, now| it.wmrp.set_port(now, PortId::new(1), None));
    mesh.run(ms(20));
    assert_eq!(mesh.path(9, 1), Some(vec![9, 5, 1]));
    mesh.node(9).wmrp.say_goodbye();
    mesh.run(ms(20));
    assert_eq!(mesh.path(1, 9), None);
}

#[test]
fn a_one_way_link_carries_nothing() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.links[2].set_loss_from(Some(9), 1.0);
    mesh.run(secs(10));
    assert_eq!((mesh.path(1, 9), mesh.path(9, 1)), (Some(vec![1, 5, 9]), Some(vec![9, 5, 1])));
    let heard = mesh[9].wmrp.neighbors(mesh.now());
    assert_eq!(
        heard.iter().map(|it| (it.node.get(), it.state)).collect::<Vec<_>>(),
        [(5, LinkState::TwoWay), (1, LinkState::OneWay)]
    );
}

#[test]
fn each_node_forwards_a_message_once_on_each_link() {
    let mut mesh = Mesh::settled(TRIANGLE);
    mesh.sent.clear();
    mesh.attach(1, terminal(1));
    mesh.run(secs(10));
    let copies = mesh.messages(Kind::MC);
    let seen: Vec<_> =
        copies.iter().map(|(from, it)| (*from, it.header.ttl, it.header.hops, it.size())).collect();
    assert_eq!(seen, [(1, 255, 0, 24), (1, 255, 0, 24), (5, 254, 1, 24), (9, 254, 1, 24)]);
}

#[test]
fn at_rest_refreshes_back_off_and_nothing_expires() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(9, terminal(1));
    mesh.node(9).active.insert(terminal(1));
    for _ in 0..3000 {
        mesh.run(secs(3));
        assert_eq!((mesh.path(1, 9), mesh.home(terminal(1))), (Some(vec![1, 5, 9]), Some(9)));
    }
    let own =
        mesh.messages(Kind::TC).into_iter().filter(|(from, it)| *from == 1 && it.header.hops == 0);
    let versions: BTreeMap<_, _> =
        own.map(|(_, it)| (it.header.clock.0, it.header.vtime)).collect();
    assert!(
        (12..20).contains(&versions.len()) && versions.values().all(|it| *it == Vtime::MAX),
        "{versions:?}"
    );
}

#[test]
fn an_unknown_type_is_flooded_and_given_to_a_latecomer() {
    let mut mesh = Mesh::settled(&[&[1, 5], &[5, 9], &[9, 20]]);
    mesh.kill(20);
    mesh.forge(1, 5, flooded(77, Kind(200), 1, b"from the future"));
    mesh.run(secs(30));
    mesh.sent.clear();
    mesh.boot(20);
    mesh.run(secs(1));
    let messages = mesh.messages(Kind(200));
    assert!(messages.iter().any(|(from, it)| *from == 9 && it.body == b"from the future"));
}

#[test]
fn a_malformed_message_or_one_from_a_stranger_is_counted_and_goes_no_further() {
    let mut mesh = Mesh::new(1, LINE);
    let drops = |mesh: &Mesh, reason| mesh[5].wmrp.counters()[0].dropped(reason);
    mesh.forge(1, 5, flooded(77, Kind::MC, 1, &[2, 0, 0, 0, 0, 1, 0, 0]));
    assert_eq!(drops(&mesh, DropReason::NotNeighbor), 1);
    mesh.run(secs(1));
    mesh.forge(1, 5, flooded(77, Kind::MC, 1, &[2, 0, 0]));
    mesh.run(secs(5));
    assert_eq!((drops(&mesh, DropReason::Malformed), mesh.messages(Kind::MC).len()), (1, 0));
}

#[test]
fn damaged_frames_cause_no_panic_and_no_lasting_harm() {
    let mut mesh = Mesh::settled(TRIANGLE);
    mesh.attach(1, terminal(1));
    mesh.run(secs(1));
    let frames: Vec<_> = mesh.sent_by(1);
    for round in 0..3000 {
        let mut frame = frames[round % frames.len()].clone();
        let at = mesh.random.usize(..frame.len());
        frame[at] = mesh.random.u8(..);
        frame.truncate(mesh.random.usize(..frame.len() * 4));
        mesh.deliver(5, PortId::new(0), frame.into());
        mesh.run(ms(3));
    }
    mesh.run(secs(4000));
    assert_eq!((mesh.path(5, 1), mesh.flood(9)), (Some(vec![5, 1]), vec![1, 5]));
}

#[test]
fn a_rebooted_node_is_believed_at_once_whatever_the_clock() {
    for jumps in [
        &[][..],
        &[0x7000_0000],
        &[0x7000_0000, 0x8000_1000],
        &[0x7000_0000, 0xe000_0000, 0xffff_fffc],
    ] {
        let mut mesh = Mesh::settled(LINE);
        for &clock in jumps {
            mesh.forge(1, 5, flooded(77, Kind(200), clock, b"tick"));
            mesh.run(secs(200));
        }
        for number in 0..3 {
            mesh.attach(9, terminal(number));
            mesh.run(ms(100));
        }
        mesh.boot(9);
        mesh.run(ms(100));
        mesh.attach(9, terminal(7));
        mesh.run(ms(100));
        assert_eq!(
            (mesh.path(1, 9), mesh.home(terminal(7))),
            (Some(vec![1, 5, 9]), Some(9)),
            "{jumps:x?}"
        );
        mesh.run(ms(1200));
        assert_eq!([0, 1, 2].map(|number| mesh.home(terminal(number))), [None; 3], "{jumps:x?}");
    }
}

#[test]
fn sequence_numbers_wrap_harmlessly() {
    let mut mesh = Mesh::settled(&[&[1, 5]]);
    mesh.run(secs(45000));
    let hellos = mesh.messages(Kind::HELLO).into_iter().filter(|it| it.0 == 1);
    let sequences: Vec<_> = hellos.map(|it| it.1.header.sequence).collect();
    assert!(!sequences.is_sorted());
    mesh.attach(1, terminal(1));
    mesh.run(ms(100));
    assert_eq!(mesh.home(terminal(1)), Some(1));
}

#[test]
fn a_segment_with_more_nodes_than_fit_one_message_converges() {
    let all: Vec<u32> = (1..=130).collect();
    let mut mesh = Mesh::new(1, &[&all]);
    mesh.run(ms(200));
    let is_direct = |from, to| mesh.path(from, to) == Some(vec![from, to]);
    assert!(all[1..].iter().all(|&to| is_direct(to, 1) && is_direct(1, to)));
}

#[test]
fn random_meshes_agree_after_loss_breaks_and_reboots() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut links: Vec<Vec<u32>> =
            (2..=14).map(|node| vec![node, random.u32(1..node)]).collect();
        // Parallel links and shared segments too.
        links.extend((0..8).map(|_| {
            (0..3).map(|_| random.u32(1..=14)).collect::<BTreeSet<_>>().into_iter().collect()
        }));
        let mut mesh = Mesh::new(seed, &links.iter().map(Vec::as_slice).collect::<Vec<_>>());
        for _ in 0..20 {
            let loss = [0.0, 0.3, 1.0][random.usize(..3)];
            mesh.links[random.usize(..links.len())].set_loss(loss);
            mesh.boot(random.u32(1..=14));
            mesh.run(secs(3).mul_f64(random.f64()));
        }
        let is_live = |link: &testnet::Link<u32>| link.ends()[0].delivery > 0.0;
        mesh.links.iter_mut().filter(|link| is_live(link)).for_each(|link| link.set_loss(0.0));
        mesh.run(secs(12));
        let reached: Vec<_> = (1..=14).map(|from| mesh.flood(from)).collect();
        // The links that were lossy cost more until they have been measured again.
        mesh.run(secs(150));
        assert!((1..=14).map(|from| mesh.flood(from)).eq(reached), "seed {seed}");

        let live = links.iter().zip(&mesh.links).filter(|(_, link)| is_live(link));
        let live: Vec<_> = live.map(|(it, _)| it).collect();
        for from in 1..=14 {
            let mut hops = BTreeMap::from([(from, 0)]);
            for depth in 1..14 {
                let touched = live
                    .iter()
                    .filter(|link| link.iter().any(|it| hops.get(it) == Some(&(depth - 1))));
                for node in touched.flat_map(|link| link.iter().copied()).collect::<Vec<_>>() {
                    hops.entry(node).or_insert(depth);
                }
            }
            for to in 1..=14 {
                let length = mesh.path(from, to).map(|path| path.len() - 1);
                assert_eq!(length, hops.get(&to).copied(), "seed {seed}");
            }
            let others: Vec<_> = hops.into_keys().filter(|it| *it != from).collect();
            assert_eq!(mesh.flood(from), others, "seed {seed}");
        }
    }
}

#[test]
fn a_ring_of_one_way_links_causes_no_storm() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.links
        .iter_mut()
        .zip([1, 5, 9])
        .for_each(|(link, node)| link.set_loss_from(Some(node), 1.0));
    mesh.run(secs(60));
    let hellos = mesh.messages(Kind::HELLO).len();
    assert!(hellos < 6 * 80, "{hellos}");
}
