//! Equal paths, and pings along them.

use std::collections::{BTreeMap, BTreeSet};

use fib::*;
use wire::ip;
use wire::ping::{Kind, Ping};
use wire::tunnel::Tunnel;

use crate::frames::*;
use crate::node::*;

#[test]
fn flows_spread_over_equal_paths_and_each_keeps_to_one_even_in_fragments() {
    for v6 in [false, true] {
        let (mut ingress, mut transit) = (Node::new(), Node::new());
        let mut pairs: BTreeMap<_, usize> = BTreeMap::new();
        for port in 1000..3000 {
            let ways = [10, 1000, 4000].map(|len| {
                let frame = unfinished(
                    envelope(remote(20), local(ACCESS)),
                    v6,
                    ip::UDP,
                    port,
                    &vec![port as u8; len],
                );
                let pieces = ingress.receive(ACCESS, &frame).sent.into_iter().flat_map(
                    |(first, mut piece)| {
                        Tunnel::rewrite(&mut piece, port_mac(NARROW), peer_mac(NARROW), 9);
                        transit
                            .receive(NARROW, &piece)
                            .ports()
                            .into_iter()
                            .map(move |second| (first, second))
                    },
                );
                pieces.collect::<BTreeSet<_>>()
            });
            assert!(ways[0].len() == 1 && ways.iter().all(|it| *it == ways[0]), "{ways:?}");
            *pairs.entry(ways[0].first().copied()).or_default() += 1;
        }
        // The second node's choice is independent of the first's.
        assert!(
            pairs.len() == 9 && pairs.values().all(|count| (40..450).contains(count)),
            "{pairs:?}"
        );
    }
}

#[test]
fn a_frame_that_would_leave_by_its_own_port_takes_the_relay_hop_if_there_is_one() {
    let switch = |ingress, egress| {
        let header = Tunnel::new(egress, node(20)).header(port_mac(ingress), peer_mac(ingress));
        let inner = unfinished(envelope(remote(5), remote(20)), false, ip::UDP, 7, &[0; 20]);
        Node::new().receive(ingress, &[&header[..], &inner].concat()).ports()
    };
    assert_eq!(switch(WIDE, 5), [AUTO]);
    assert_eq!(switch(NARROW, 5), [WIDE]);
    assert_eq!(switch(NARROW, 9), [NARROW]);
}

#[test]
fn a_ping_is_answered_at_its_node_or_where_its_ttl_ends_and_an_answer_never_is() {
    let send = |egress, ttl, kind| {
        let tunnel = Tunnel { ttl, ping: true, ..Tunnel::new(egress, node(5)) };
        let frame = [
            &tunnel.header(port_mac(WIDE), peer_mac(WIDE))[..],
            &Ping { kind, ttl: 0, id: 7 }.payload(),
        ]
        .concat();
        Node::new().receive(WIDE, &frame)
    };
    for (egress, ttl, kind) in [(1, 64, Kind::Reply), (1, 1, Kind::Reply), (9, 1, Kind::Expired)] {
        let sent = send(egress, ttl, Kind::Request).sent;
        let (tunnel, payload) = Tunnel::parse(&sent[0].1).unwrap();
        assert_eq!(
            (sent[0].0, tunnel.egress, tunnel.ingress, Ping::parse(payload)),
            (WIDE, 5, node(1), Ok(Ping { kind, ttl, id: 7 }))
        );
    }
    assert_eq!(send(9, 2, Kind::Request).ports(), [NARROW]);
    assert_eq!(send(9, 1, Kind::Reply), Effects::only_drop(DropReason::TtlExpired));
    assert!(matches!(send(1, 9, Kind::Reply).events[..], [Event::Pong(_, Ping { id: 7, .. })]));
}
