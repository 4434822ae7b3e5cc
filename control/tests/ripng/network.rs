//! Several routers together.

use std::net::Ipv6Addr;

use rbridge_control::router::{Link, Source, Target};

use crate::net::*;

/// Routers 1 to 4 in a ring of links 1 to 4. Router 2 also has link 5.
const RING: [&[u16]; 4] = [&[1, 4], &[1, 2, 5], &[2, 3], &[3, 4]];

fn host(network: u16) -> Ipv6Addr {
    n(network).addr()
}

#[test]
fn loss_of_carrier_is_routed_around_without_waiting_for_an_update() {
    for seed in 0..20 {
        let mut net = Net::new(seed, &RING);
        // This cost makes router 4 use another path, which it can then offer.
        net.configure(4, |it| it.interfaces.get_mut(&port(4)).unwrap().cost = 3);
        net.run(secs(60));
        assert_eq!(net.next_hop_to(5), Some((1, 2)));
        net.set_link(1, 1, None);
        net.set_link(2, 1, None);
        assert_eq!(net.next_hop_to(5), None);
        net.run(ms(100));
        assert_eq!(net.next_hop_to(5), Some((4, 4)), "seed {seed}");
        net.run(secs(120));
        assert!((1..=4).all(|router| !net.learned(router).contains(&n(1))), "seed {seed}");
    }
}

#[test]
fn a_router_that_stops_is_left_at_once_and_forwards_to_the_end() {
    let mut net = Net::new(1, &[&[1], &[1, 2], &[2, 5]]);
    net.run(secs(60));
    assert_eq!(net.next_hop_to(5), Some((1, 2)));
    net.act(2, |it, now| it.protocol.stop(now));
    assert!(!net.node(2).protocol.has_stopped());
    net.run(ms(100));
    assert!(
        net[2].protocol.has_stopped() && net.learned(1).is_empty() && net.learned(3).is_empty()
    );
    assert_eq!(net.next_hop(2, host(5)), Some((2, 3)));
    assert!(net.run(secs(100)).iter().all(|it| it.router != 2));
}

#[test]
fn a_link_local_address_that_is_late_or_changes_costs_no_time() {
    let mut net = Net::new(1, &[&[1], &[1, 5]]);
    let set_source =
        |net: &mut Net, source| net.set_link(2, 1, Some(Link { source, ..link_state(1, 2) }));
    net.set_link(2, 1, None);
    set_source(&mut net, None);
    assert!(net.run(secs(50)).iter().all(|it| (it.router, it.link) != (2, 1)));
    for source in [Some(2), Some(0x22), None, Some(0x222)] {
        set_source(&mut net, source.map(link_local));
        net.run(ms(100));
        assert_eq!(net.next_hop_to(5), source.map(|it| (1, it)));
    }
}

#[test]
fn a_neighbour_that_changes_its_address_without_a_word_is_followed_before_the_timeout() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    for _ in 0..3 {
        net.run(secs(30));
        net.respond(TR2, &routes([3], 1));
    }
    assert_eq!(net.next_hop_to(3), Some(TR2));
}

#[test]
fn a_route_goes_fifteen_hops_and_no_further() {
    let links = Vec::from_iter((1..=17).map(|it| [it, it + 1]));
    let mut net = Net::new(1, &Vec::from_iter(links.iter().map(|it| &it[..])));
    net.run(secs(120));
    assert_eq!((net.next_hop_to(16), net.next_hop_to(17)), (Some((2, 2)), None));
}

#[test]
fn ten_thousand_routes_cross_a_lossy_link_and_stay() {
    let mut net = Net::new(1, &[&[1], &[1]]);
    net.configure(2, |it| it.redistribute = vec![redistribute(Source::Static, 1, None)]);
    (10..10_010).for_each(|it| net.set_route(2, Source::Static, it, Some(Target::Blackhole)));
    net.loss = 0.02;
    net.run(secs(600));
    assert_eq!((net.learned(1).len(), net.node(1).rib.changes), (10_000, 10_000));
}

/// After random failures and loss, each router has the metric of the shortest path, or nothing.
#[test]
fn random_networks_settle_on_shortest_paths() {
    const ROUTERS: u16 = 7;
    for seed in 0..25 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut pick = || random.choose_multiple(1..=10u16, 3);
        let mut links = Vec::from_iter((0..ROUTERS).map(|_| pick()));
        let mut net = Net::new(seed, &Vec::from_iter(links.iter().map(Vec::as_slice)));
        net.loss = 0.2;
        for _ in 0..6 {
            net.run(secs(40).mul_f64(random.f64()));
            let router = random.u16(1..=ROUTERS);
            if let Some(link) = links[usize::from(router) - 1].pop() {
                net.set_link(router, link, None);
            }
        }
        net.loss = 0.0;
        net.run(secs(900));
        for (router, own) in (1..).zip(&links) {
            let mut expected =
                std::collections::BTreeMap::from_iter(own.iter().map(|it| (n(*it), 1)));
            for metric in 2..=ROUTERS as u8 {
                let is_near = |it: &&Vec<u16>| it.iter().any(|it| expected.contains_key(&n(*it)));
                for link in Vec::from_iter(links.iter().filter(is_near).flatten()) {
                    expected.entry(n(*link)).or_insert(metric);
                }
            }
            let table = net.table(router).into_iter().map(|it| (it.prefix, it.metric));
            assert_eq!(Vec::from_iter(table), Vec::from_iter(expected), "seed {seed}");
        }
    }
}

#[test]
fn a_lan_that_loses_carrier_is_reached_at_once_through_its_other_router() {
    let mut net = Net::new(1, &[&[1, 5], &[1, 5]]);
    net.run(secs(60));
    net.set_link(1, 5, None);
    net.run(ms(100));
    assert_eq!(net.next_hop_to(5), Some((1, 2)));
}
