//! Measuring the MTU of links, and finding that of paths.

use fib::{PortId, Update};
use rbridge_control::wmrp::{MtuState, NeighborView};
use wire::wmrp::{Hello, Kind, Link, Message};

use crate::mesh::*;

const PAIR: &[&[u32]] = &[&[1, 5]];

/// A mesh, just booted, whose ports all have this MTU.
fn with_ports(seed: u64, links: &[&[u32]], mtu: u16) -> Mesh {
    let mut mesh = Mesh::new(seed, links);
    mesh.port_mtus.fill(mtu);
    mesh.boot_all();
    mesh
}

fn link(mesh: &Mesh, from: u32, to: u32) -> NeighborView {
    let neighbors = mesh[from].wmrp.neighbors(mesh.now());
    neighbors.into_iter().find(|it| it.node == id(to)).unwrap()
}

/// The MTU of the next hop, as the FIB has it.
fn used(mesh: &Mesh, from: u32, to: u32) -> u16 {
    mesh.fib(from).paths_to(id(to)).next().unwrap().mtu
}

/// Every MTU that a node has given a next hop.
fn installed(mesh: &Mesh, node: u32) -> Vec<u16> {
    let mtus = mesh[node].updates.iter().filter_map(|update| match update {
        Update::NextHop(_, Some(hop)) => Some(hop.mtu),
        _ => None,
    });
    mtus.collect()
}

/// The MTUs in a node's LINKs that list a neighbour, without repeats.
fn advertised(mesh: &Mesh, node: u32) -> Vec<u16> {
    let own = mesh.messages(Kind::LINK).into_iter().filter(|(from, _)| *from == node);
    let links = own.map(|(_, it)| Link::parse(it.body).unwrap());
    let mut mtus: Vec<u16> = links.filter(|it| !it.heard.is_empty()).map(|it| it.mtu).collect();
    mtus.dedup();
    mtus
}

fn padded_probes(mesh: &Mesh) -> usize {
    mesh.sent.iter().filter(|it| it.packet[14] == Kind::PROBE.0 && it.packet.len() > 64).count()
}

#[test]
fn a_clean_link_is_proven_by_one_probe_from_each_end() {
    let mut mesh = with_ports(1, PAIR, 1530);
    mesh.run(ms(50));
    assert_eq!((used(&mesh, 1, 5), used(&mesh, 5, 1)), (1530, 1530));
    assert_eq!(link(&mesh, 1, 5).mtu_state, MtuState::Proven);
    mesh.run(secs(500));
    assert_eq!(padded_probes(&mesh), 2);
    mesh.run(secs(200));
    assert_eq!(padded_probes(&mesh), 4);
}

#[test]
fn a_switchs_limit_is_found_to_the_byte_within_200_ms_whichever_way_it_applies() {
    for limit in [576, 577, 1280, 1499, 1500, 1504, 1529, 4000, 8999] {
        for from in [None, Some(1), Some(5)] {
            let mut mesh = with_ports(1, PAIR, 9000);
            mesh.set_limit(0, from, limit);
            mesh.run(ms(200));
            for (from, to) in [(1, 5), (5, 1)] {
                let view = link(&mesh, from, to);
                assert_eq!((used(&mesh, from, to), view.link_mtu, view.mtu), (limit, limit, 9000));
                assert_eq!((view.mtu_state, view.loss), (MtuState::Limited, Some(0.0)));
                assert!(installed(&mesh, from).iter().all(|mtu| *mtu <= limit.max(1500)));
            }
        }
    }
}

#[test]
fn a_limit_that_comes_and_goes_is_followed() {
    let mut mesh = with_ports(1, PAIR, 1600);
    mesh.run(secs(30));
    mesh.set_limit(0, None, 1400);
    mesh.streams.push((1, 5));
    mesh.run(ms(300));
    assert_eq!(used(&mesh, 1, 5), 1400, "the first data brings a check forward");
    mesh.set_limit(0, None, 1300);
    mesh.run(ms(2300));
    assert_eq!((used(&mesh, 1, 5), link(&mesh, 1, 5).loss), (1300, Some(0.0)));
    mesh.streams.clear();
    mesh.run(secs(3));
    mesh.set_limit(0, None, 9000);
    mesh.run(ms(10_100));
    assert_eq!((used(&mesh, 1, 5), link(&mesh, 1, 5).mtu_state), (1600, MtuState::Proven));
}

#[test]
fn a_change_of_a_ports_mtu_is_followed_at_both_ends() {
    let mut mesh = with_ports(1, PAIR, 1500);
    mesh.set_limit(0, None, 1550);
    mesh.run(secs(1));
    for (ports, expected) in [(1530, 1530), (1600, 1550), (1000, 1000), (1530, 1530)] {
        mesh.port_mtus[0] = ports;
        [1, 5].into_iter().for_each(|node| mesh.set_port(node, PortId::new(0), true));
        mesh.run(ms(200));
        assert_eq!((used(&mesh, 1, 5), used(&mesh, 5, 1)), (expected, expected));
    }
}

#[test]
fn loss_does_not_change_a_links_mtu() {
    for (seed, limit) in (0..8).zip([1600, 1504].into_iter().cycle()) {
        let mut mesh = with_ports(seed, PAIR, 1600);
        mesh.set_limit(0, None, limit);
        mesh.links[0].set_loss(0.3);
        mesh.streams.push((1, 5));
        mesh.run(secs(30));
        assert_eq!(used(&mesh, 1, 5), limit, "seed {seed}");
        mesh.node(1).updates.clear();
        mesh.run(secs(600));
        assert!(installed(&mesh, 1).iter().all(|mtu| *mtu == limit), "seed {seed}");
    }
}

#[test]
fn a_slow_link_is_measured_too() {
    let mut mesh = with_ports(1, PAIR, 1600);
    mesh.set_limit(0, None, 1540);
    mesh.links[0].delay = ms(300);
    mesh.run(secs(15));
    assert_eq!(used(&mesh, 1, 5), 1540);
}

#[test]
fn a_link_that_returns_no_padded_probe_stays_unproven() {
    let mut mesh = with_ports(1, PAIR, 1600);
    mesh.set_limit(0, None, 500);
    mesh.run(secs(60));
    assert_eq!((used(&mesh, 1, 5), link(&mesh, 1, 5).mtu_state), (1500, MtuState::Unproven));
    assert!(padded_probes(&mesh) < 200);
}

#[test]
fn a_database_crosses_a_link_that_passes_less_than_1500() {
    let mut mesh = with_ports(1, PAIR, 1500);
    mesh.set_limit(0, None, 700);
    mesh.run(secs(1));
    (0..1000).for_each(|number| mesh.attach(1, terminal(number)));
    mesh.run(secs(1));
    mesh.boot(5);
    mesh.run(secs(5));
    assert!((0..1000).all(|number| mesh.home(terminal(number)) == Some(1)));
}

#[test]
fn each_neighbour_on_a_segment_has_its_own_mtu() {
    let mut mesh = with_ports(1, &[&[1, 5, 9]], 1600);
    mesh.set_limit(0, Some(9), 1500);
    mesh.run(secs(1));
    assert_eq!([used(&mesh, 1, 5), used(&mesh, 1, 9), used(&mesh, 9, 5)], [1600, 1500, 1500]);
}

#[test]
fn a_neighbour_that_does_not_measure_is_told_only_what_is_proven() {
    for (limit, told) in [(9000, [1500, 1600]), (1510, [1500, 1510]), (1400, [1500, 1400])] {
        let mut mesh = with_ports(1, PAIR, 1600);
        mesh.set_limit(0, None, limit);
        mesh.node(5).hides_mtus = true;
        mesh.run(ms(300));
        assert_eq!(advertised(&mesh, 1), told);
        let hellos = mesh.messages(Kind::HELLO).into_iter().filter(|(from, _)| *from == 1);
        let mut port_mtus = hellos.map(|(_, Message { body, .. })| Hello::parse(body).unwrap());
        assert!(port_mtus.all(|hello| hello.port_mtu == Some(1600)));

        // That neighbour's data may be all that the link carries, so the link is checked at rest too.
        mesh.set_limit(0, None, 1300);
        mesh.run(ms(10_300));
        assert_eq!(advertised(&mesh, 1).last(), Some(&1300));
    }
}

#[test]
fn a_restart_keeps_the_mtu_that_the_mesh_and_the_neighbours_use() {
    let mut mesh = with_ports(1, LINE, 1600);
    mesh.set_limit(0, None, 1550);
    mesh.node(1).hides_mtus = true;
    mesh.run(secs(1));
    mesh.sent.clear();
    mesh.node(9).updates.clear();
    mesh.boot(5);
    let neighbors =
        [(0, 1), (1, 9)].map(|(port, node)| (PortId::new(port), port_mac(node, PortId::new(0))));
    mesh.act(5, |it, now| it.wmrp.resume(now, neighbors.into(), Vec::new()));
    for _ in 0..1000 {
        mesh.run(ms(1));
        if mesh[5].wmrp.has_caught_up(mesh.now()) {
            assert_eq!((used(&mesh, 5, 1), used(&mesh, 5, 9)), (1550, 1600));
        }
    }
    assert!(mesh[5].wmrp.has_caught_up(mesh.now()));
    assert!(advertised(&mesh, 5).iter().all(|mtu| [1550, 1600].contains(mtu)));
    assert_eq!(mesh[9].updates, []);
}

#[test]
fn a_paths_mtu_is_the_smallest_on_any_shortest_path() {
    // Two equal paths lead from 1 to 4. A longer path leads through 6 and 7, and 5 is a leaf.
    let links: &[&[u32]] =
        &[&[1, 2], &[2, 4], &[1, 3], &[3, 4], &[4, 5], &[1, 6], &[6, 7], &[7, 4]];
    let mut mesh = with_ports(1, links, 9000);
    for (link, limit) in [(1, 1600), (3, 1550), (4, 1580), (6, 1280)] {
        mesh.set_limit(link, None, limit);
    }
    let from_one = |mesh: &Mesh| [2, 3, 4, 5, 7].map(|node| mesh.fib(1).path_mtu(id(node)));
    mesh.run(secs(1));
    assert_eq!(from_one(&mesh), [9000, 9000, 1550, 1550, 1280]);
    assert_eq!(mesh.fib(5).path_mtu(id(1)), 1550);

    mesh.set_port(3, PortId::new(1), false);
    mesh.run(secs(1));
    assert_eq!(from_one(&mesh), [9000, 9000, 1600, 1580, 1280]);
    mesh.set_limit(4, None, 1000);
    mesh.run(secs(11));
    assert_eq!(from_one(&mesh), [9000, 9000, 1600, 1000, 1280]);
    mesh.set_port(4, PortId::new(2), false);
    mesh.run(secs(1));
    assert_eq!(from_one(&mesh), [9000, 9000, 1600, 0, 1280]);
}

#[test]
fn of_parallel_links_those_that_carry_data_count() {
    let mut mesh = with_ports(1, &[&[1, 5], &[5, 9], &[5, 9]], 1600);
    mesh.set_limit(1, None, 1500);
    mesh.run(secs(1));
    assert_eq!(mesh.fib(1).path_mtu(id(9)), 1500);
    [(5, 1), (9, 0)].into_iter().for_each(|(node, at)| mesh.set_port(node, PortId::new(at), false));
    mesh.run(ms(100));
    assert_eq!(mesh.fib(1).path_mtu(id(9)), 1600);
}

#[test]
fn a_link_takes_the_mtu_of_the_end_that_tells_or_else_1500() {
    let mut mesh = with_ports(1, &[&[1, 5], &[5, 9]], 1600);
    [5, 9].into_iter().for_each(|node| mesh.node(node).hides_mtus = true);
    mesh.run(secs(1));
    assert_eq!([5, 9].map(|node| mesh.fib(1).path_mtu(id(node))), [1600, 1500]);
}

#[test]
fn a_node_with_equal_links_announces_one_entry_and_no_more_as_links_come_and_go() {
    let mut mesh = with_ports(1, TRIANGLE, 1530);
    mesh.run(secs(1));
    let messages = mesh.messages(Kind::MTU);
    assert!(!messages.is_empty() && messages.iter().all(|(_, it)| it.body.len() == 6));
    mesh.sent.clear();
    for up in [false, true] {
        mesh.set_port(1, PortId::new(1), up);
        mesh.run(secs(10));
        assert_eq!(mesh.fib(9).path_mtu(id(1)), 1530);
    }
    assert_eq!(mesh.messages(Kind::MTU), []);
}
