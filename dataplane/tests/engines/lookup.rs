//! The XDP program's longest prefix match against prefix-trie.

use std::net::Ipv6Addr;

use bpf::{Action, Program};
use fib::*;
use ipnet::Ipv6Net;
use wire::Mac;

use crate::frames;
use crate::node::{ROUTED, ROUTED_NARROW, node, port, routed};

#[path = "../../../fib/tests/support/model.rs"]
mod model;
use model::{GROUPS, Model, edges, group};

/// Each group leads to a neighbour whose MAC address contains the group's index.
fn neighbor(group: GroupId) -> Mac {
    Mac([2, 0, 0, 0, (group.index() >> 8) as u8, group.index() as u8])
}

fn router() -> (Program, Model) {
    let program =
        Program::load(Capacity { terminals: 1, routes: 300_000 }).expect("loading XDP needs root");
    let mut writer = Writer::new(node(1), program.memory().unwrap());
    writer
        .apply(Update::Port(ROUTED_NARROW, Some(Port { ifindex: 1, ..port(ROUTED_NARROW) })))
        .unwrap();
    writer.apply(Update::Port(ROUTED, Some(port(ROUTED)))).unwrap();
    for (group, adjacency) in (0..GROUPS).map(group).zip(AdjacencyId::for_neighbors()) {
        writer.set_adjacency(adjacency, Adjacency::Neighbor(ROUTED, neighbor(group)));
        writer.set_group(group, &[adjacency]);
    }
    (program, Model::new(writer))
}

/// Checks XDP's lookup at the edges of each prefix. No frame is sent.
fn check(program: &mut Program, table: &Model, prefixes: impl Iterator<Item = Ipv6Net>) {
    let is_routed = |it: &Ipv6Addr| {
        !it.is_multicast() && !it.is_unicast_link_local() && it.to_bits() >> 64 != 0
    };
    for address in prefixes.flat_map(edges).filter(is_routed) {
        let (action, out) =
            program.test_run(&frames::to_route(ROUTED_NARROW, routed(1), address, 9, &[])).unwrap();
        let expected = Some(table.expected(address.into())).filter(|route| *route != Route::NONE);
        let sent_to = (action == Action::Redirect).then(|| Mac(out[..6].try_into().unwrap()));
        assert_eq!(sent_to, expected.map(|route| neighbor(route.group())), "{address}");
    }
}

#[test]
fn random_routes_of_every_length() {
    let (mut program, mut table) = router();
    let mut random = fastrand::Rng::with_seed(1);
    let mut prefix = || {
        let bits = (0..3).fold(0x2001_0db8_u128 << 96, |bits, _| bits ^ 1 << random.u8(..128));
        Ipv6Net::new(bits.into(), random.u8(..=128)).unwrap().trunc()
    };
    let pool: Vec<_> = (0..400).map(|_| prefix()).collect();
    for _ in 0..60 {
        table
            .change(
                (0..50).map(|_| {
                    (pool[random.usize(..400)], random.bool().then(|| group(random.u32(..))))
                }),
            )
            .unwrap();
        table.writer.trie().reclaim();
        check(&mut program, &table, pool.iter().copied());
    }
}

#[test]
fn a_table_that_outgrows_its_first_memory() {
    const FIRST: usize = 16 << 20;
    let (mut program, mut table) = router();
    let mut random = fastrand::Rng::with_seed(1);
    let mut routes = Vec::new();
    for batch in 0..6 {
        let usage = table.writer.trie().usage();
        assert!(batch > 1 || usage.total_bytes == FIRST);
        let scattered = |_| Ipv6Net::from(Ipv6Addr::from_bits(0xfd << 120 | random.u128(..) >> 8));
        let more = Vec::from_iter((0..50_000).map(scattered));
        table.add_all(&more);
        routes.extend(more);
        check(&mut program, &table, routes.iter().copied().step_by(97));
    }
    assert!(table.writer.trie().usage().used_bytes > FIRST + FIRST / 4);
}

#[test]
fn the_real_table_and_its_updates() {
    let Some((prefixes, updates)) = model::real_data() else { return };
    let (mut program, mut table) = router();
    table.add_all(&prefixes);
    check(&mut program, &table, prefixes.iter().copied());
    for (number, (prefix, announced)) in (0..).zip(&updates) {
        table.change([(*prefix, announced.then(|| group(number)))]).unwrap();
        if number % 100 == 0 {
            table.writer.trie().reclaim();
            check(&mut program, &table, [*prefix].into_iter());
        }
    }
    let updated: std::collections::BTreeSet<_> =
        updates.iter().map(|(prefix, _)| *prefix).collect();
    check(&mut program, &table, updated.into_iter());
}
