//! Links that lose much and are still usable. They must not flap, and must still fail in time.

use std::time::Duration;

use fib::PortId;
use rbridge_control::wmrp::{Medium, Radio};
use wire::wmrp::{Kind, Link, Message};

use crate::mesh::*;

/// Nodes 1 and 5, with the share of each one's frames that the other receives.
fn pair(seed: u64, delivery: [f32; 2]) -> Mesh {
    let mut mesh = Mesh::new(seed, &[&[1, 5]]);
    mesh.links[0].set_loss_from(Some(1), 1.0 - delivery[0]);
    mesh.links[0].set_loss_from(Some(5), 1.0 - delivery[1]);
    mesh
}

fn uses_link(mesh: &Mesh, node: u32) -> bool {
    mesh[node].wmrp.neighbors(mesh.now()).iter().any(|it| it.cost.is_some())
}

/// Runs in short steps until an end does not use the link, and returns how long that took.
fn until_lost(
    mesh: &mut Mesh,
    limit: Duration,
    mut run: impl FnMut(&mut Mesh, Duration),
) -> Option<Duration> {
    let start = mesh.now();
    while uses_link(mesh, 1) && uses_link(mesh, 5) {
        if mesh.now() - start >= limit {
            return None;
        }
        run(mesh, ms(50));
    }
    Some(mesh.now() - start)
}

fn sent(mesh: &Mesh, node: u32, kind: Kind) -> usize {
    mesh.messages(kind).iter().filter(|(from, _)| *from == node).count()
}

fn is_hello_request(frame: &[u8]) -> bool {
    let message = Message::parse_all(&frame[14..]).next().unwrap().unwrap();
    message.header.key.kind == Kind::LINK
        && Link::parse(message.body).is_ok_and(|it| it.partial && it.heard.is_empty())
}

#[test]
fn a_barely_usable_link_comes_up_and_stays_up() {
    for delivery in [[0.22, 1.0], [0.74, 0.3], [0.47, 0.47]] {
        for seed in 0..30 {
            let mut mesh = pair(seed, delivery);
            mesh.capture = false;
            mesh.run(secs(15));
            let watched = secs(if seed == 0 { 3600 } else { 30 });
            assert_eq!(
                until_lost(&mut mesh, watched, Mesh::run),
                None,
                "{delivery:?}, seed {seed}"
            );
        }
    }
}

#[test]
fn the_end_that_hears_every_hello_measures_the_loss_though_its_last_probes_were_lost() {
    for answered in 0..4 {
        let mut mesh = pair(1, [1.0; 2]);
        let mut probes = 0;
        mesh.run_with(secs(10), |net, sent| {
            let is_probe =
                sent.node == 1 && Kind(sent.packet[14]) == Kind::PROBE && sent.packet.len() < 100;
            probes += usize::from(is_probe);
            if !is_probe || !(answered + 1..=6).contains(&probes) {
                net.transmit(sent);
            }
        });
        assert!(mesh[1].wmrp.neighbors(mesh.now())[0].loss > Some(0.0), "{answered}");
    }
}

#[test]
fn a_new_neighbor_that_does_not_hear_us_is_greeted_often_but_not_for_ever() {
    let mut mesh = pair(1, [0.0, 1.0]);
    mesh.run(secs(5));
    assert!(sent(&mesh, 1, Kind::HELLO) >= 25);
    mesh.run(secs(2));
    // The neighbour now times out and returns again and again.
    mesh.links[0].set_loss_from(Some(5), 0.7);
    mesh.sent.clear();
    mesh.run(secs(300));
    assert!(sent(&mesh, 1, Kind::HELLO) < 300);
}

#[test]
fn only_a_weak_link_gets_more_hellos() {
    for (delivery, expected) in [(1.0, 50..60), (0.7, 50..60), (0.3, 150..200)] {
        let mut mesh = pair(1, [delivery, 1.0]);
        mesh.run(secs(300));
        mesh.sent.clear();
        mesh.run(secs(100));
        let hellos = sent(&mesh, 1, Kind::HELLO);
        assert!(expected.contains(&hellos), "{delivery}: {hellos}");
    }
}

#[test]
fn a_neighbor_whose_hellos_are_lost_is_asked_for_one_and_is_dropped_if_it_only_echoes() {
    for answers in [true, false] {
        let keys = |node| keyed(node, &["a key that both nodes have"]);
        let mut mesh = pair(1, [0.8, 1.0]);
        mesh.configs.extend([1, 5].map(|node| (node, keys(node))));
        mesh.boot_all();
        mesh.run(secs(60));
        let mut was_asked = false;
        let lost = until_lost(&mut mesh, secs(120), |mesh, time| {
            mesh.run_with(time, |net, sent| {
                was_asked |= answers && is_hello_request(&sent.packet);
                let is_hello = sent.node == 5 && Kind(sent.packet[14]) == Kind::HELLO;
                if !is_hello || std::mem::take(&mut was_asked) {
                    net.transmit(sent);
                }
            })
        });
        assert_eq!(lost.is_none(), answers);
        assert!(lost.is_none_or(|time| (secs(28)..=secs(30)).contains(&time)), "{lost:?}");
    }
}

#[test]
fn a_weak_link_that_breaks_gets_many_probes_and_times_out_as_soon_as_any() {
    let mut mesh = pair(1, [0.25, 1.0]);
    mesh.run(secs(60));
    mesh.links[0].cut();
    mesh.sent.clear();
    mesh.run(secs(6));
    assert!(!uses_link(&mesh, 1) && !uses_link(&mesh, 5));
    assert!(sent(&mesh, 1, Kind::PROBE) >= 75);
}

#[test]
fn a_busy_radio_keeps_its_link_through_scans_and_loss() {
    for (seed, (loss, scan)) in (0..12).zip([(0.0, 100), (0.0, 200), (0.2, 0)].into_iter().cycle())
    {
        let mut mesh = pair(seed, [1.0 - loss; 2]);
        let radio = Medium { radio: Some(Radio::default()), ..Medium::default() };
        mesh.media.extend([1, 5].map(|node| ((node, PortId::new(0)), radio)));
        mesh.boot_all();
        mesh.streams.extend([(1, 5), (5, 1)]);
        mesh.run(secs(10) + ms(seed * 7));
        for _ in 0..10 {
            mesh.links[0].cut();
            assert_eq!(until_lost(&mut mesh, ms(scan), Mesh::run), None, "seed {seed}");
            mesh.links[0].repair();
            assert_eq!(until_lost(&mut mesh, secs(3), Mesh::run), None, "seed {seed}");
        }
    }
}
