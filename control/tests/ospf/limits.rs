//! Neighbours that send too much, or what makes no sense.

use rbridge_control::ospf::NeighborState;
use wire::ospf::*;

use crate::net::*;

/// A type that is unknown, and flooded throughout its area.
const OPAQUE: LsaType = LsaType(0xa055);

fn opaque(number: u32, sequence: i32, len: usize) -> Lsa {
    lsa(OPAQUE, 77, number, sequence, &Contents::Unknown(vec![0; len]))
}

/// The LSAs that a router sends in the next seconds.
fn sent_by(net: &mut Net, router: u8, seconds: u64) -> Vec<Lsa> {
    let sent = net.listen(secs(seconds)).into_iter().filter(|it| it.0 == router);
    sent.flat_map(|it| if let Body::Update(lsas) = it.2 { lsas } else { Vec::new() }).collect()
}

/// Router 2 starts its exchange with 1 again, by packets made here. Returns 1's state for it.
fn describe(net: &mut Net, batches: &[Vec<LsaHeader>]) -> Option<NeighborState> {
    let mut send = |flags, sequence, headers| {
        let it = Description { options: 0x13, mtu: 1500, flags, sequence, headers };
        net.inject_packet(1, 2, 1, Body::Description(it));
    };
    // The first Description is out of turn, and ends the adjacency.
    (0..2).for_each(|_| send(7, 0, Vec::new()));
    for (sequence, headers) in (1..).zip(batches) {
        send(Description::MASTER | Description::MORE, sequence, headers.clone());
    }
    send(Description::MASTER, batches.len() as u32 + 1, Vec::new());
    net.kill(2);
    net.run(secs(0));
    net.neighbor(1, 2).unwrap().state
}

#[test]
fn a_full_database_refuses_more_and_takes_them_when_there_is_room() {
    for while_loading in [false, true] {
        let mut net = pair();
        net.config(1).max_lsas = 30;
        if !while_loading {
            net.start_all();
        }
        (100..150).for_each(|link| net.redistribute(2, prefix(link), Some(type_2(1))));
        if while_loading {
            net.start_all();
        }
        net.run(secs(20));
        assert_eq!(net.is_full(1, 2), !while_loading);
        assert_eq!(net.ospf(1).database(net.now()).len(), 30);
        assert!(net.interface(1, 1).counters.over_limit > 0 && net.note(1, 2).contains("max_lsas"));
        (100..145).for_each(|link| net.redistribute(2, prefix(link), None));
        net.run(secs(30));
        assert!(net.is_full(1, 2) && net.lsas(1, LsaType::EXTERNAL).len() == 5);
        net.assert_synchronized();
    }
}

#[test]
fn large_lsas_fill_the_database_sooner() {
    let mut net = pair();
    net.config(1).max_lsas = 1000;
    net.start_all();
    net.inject(1, 2, 1, (0..100).map(|number| opaque(number, 1, 4)).collect());
    net.run(secs(2));
    (0..200).for_each(|number| net.inject(1, 2, 1, vec![opaque(number, 2, 60_000)]));
    let bytes: usize = net.lsas(1, OPAQUE).iter().map(|it| usize::from(it.len)).sum();
    assert!((1_000_000..1_200_000).contains(&bytes), "{bytes}");
    assert!(net.interface(1, 1).counters.over_limit > 0);
}

#[test]
fn descriptions_of_lsas_that_never_come_are_refused_in_the_end() {
    let headers = Vec::from_iter((0..2000).map(|number| opaque(number, 1, 4).header));
    let batches = Vec::from_iter(headers.chunks(50).map(<[_]>::to_vec));
    for (max_lsas, state) in [(100, NeighborState::Exchange), (1100, NeighborState::Loading)] {
        let mut net = pair();
        net.config(1).max_lsas = max_lsas;
        net.start_all();
        // After a refused Description the later ones are out of turn, so none is sent.
        let taken = if max_lsas == 100 { &batches[..21] } else { &batches };
        assert_eq!(describe(&mut net, taken), Some(state));
    }
}

#[test]
fn small_packets_cannot_draw_endless_copies() {
    let mut net = pair();
    net.start_all();
    let large = opaque(0, 2, 60_000);
    net.inject(1, 2, 1, vec![large.clone()]);
    net.run(secs(2));
    let request = Body::Request(vec![large.header.key; 100]);
    net.inject_packet(1, 2, 1, request.clone());
    assert_eq!(sent_by(&mut net, 1, 0).len(), 1);
    (0..256).for_each(|_| net.inject_packet(1, 2, 1, request.clone()));
    assert!((1..40).contains(&sent_by(&mut net, 1, 2).len()));
    for _ in 0..2 {
        (0..10).for_each(|_| net.inject(1, 2, 1, vec![opaque(0, 1, 0); 10]));
        assert_eq!(sent_by(&mut net, 1, 1).len(), 1);
    }
}

#[test]
fn an_adjacency_does_without_an_lsa_that_is_malformed_or_too_long_to_pass_on() {
    let short = lsa(LsaType::EXTERNAL, 77, 0, 1, &Contents::Unknown(vec![0; 4]));
    for bad in [short, opaque(0, 1, 65_460)] {
        let mut net = pair();
        net.start_all();
        assert_eq!(describe(&mut net, &[vec![bad.header]]), Some(NeighborState::Loading));
        net.inject(1, 2, 1, vec![bad.clone()]);
        net.run(secs(0));
        assert!(net.is_full(1, 2) && net.lsas(1, bad.header.key.kind).is_empty());
        assert_eq!(net.interface(1, 1).counters.malformed, 1);
    }
}

/// A linear search through the far end's links for each link would take 10^10 steps.
#[test]
fn a_great_many_one_way_links_lead_nowhere() {
    let mut net = row();
    let mut claim = |from, number, to, count| {
        let kind = LinkKind::POINT_TO_POINT;
        let neighbor = id(to);
        let link = RouterLink { kind, metric: 1, interface: 9, neighbor_interface: 9, neighbor };
        let links = vec![link; count];
        let contents = Contents::Router(RouterLsa { flags: 0, options: 0x13, links });
        net.inject(1, 1, 2, vec![lsa(LsaType::ROUTER, from, number, 1, &contents)]);
    };
    claim(1, 5, 77, 1);
    claim(77, 0, 1, 1);
    for number in 1..=25 {
        claim(77, number, 78, 4000);
        claim(78, number, 79, 4000);
    }
    for router in [77, 78] {
        let owner = LsaKey { kind: LsaType::ROUTER, router: id(router), id: 0 };
        let own = Contents::IntraAreaPrefix { owner, prefixes: vec![Prefix::new(prefix(router))] };
        net.inject(1, 1, 2, vec![lsa(LsaType::INTRA_AREA_PREFIX, router, 0, 1, &own)]);
    }
    net.run(secs(1));
    assert_eq!([77, 78].map(|it| net.routes(2).contains_key(&prefix(it))), [true, false]);
}

#[test]
fn a_router_with_the_same_id_is_answered_no_faster_than_the_lsa_interval() {
    let mut net = pair();
    net.start_all();
    let empty = Contents::Router(RouterLsa { flags: 0, options: 0x13, links: Vec::new() });
    let mut answers = Vec::new();
    for round in 1..=10 {
        net.inject(1, 2, 1, vec![lsa(LsaType::ROUTER, 1, 0, round * 10, &empty)]);
        answers.extend(sent_by(&mut net, 1, 1).iter().map(|it| it.header.sequence));
    }
    assert_eq!(answers, [11, 51, 101]);
}
