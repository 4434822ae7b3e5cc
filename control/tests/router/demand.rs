//! Packets that wait for a route, and what the protocol that finds it is told.

use std::net::Ipv6Addr;
use std::time::Duration;

use fib::{Adjacency, AdjacencyId, DropReason, RoutingEvent};
use rbridge_control::router::*;

use crate::rig::*;

fn rig() -> Rig {
    let mut rig = Rig::new();
    let [probe_interval, timeout] = [2, 20].map(Duration::from_secs);
    let demand = Demand { ports: vec![B], probe_interval, timeout };
    rig.act(|it, now| it.execute(now, DemandCommand::Serve(Some(demand))));
    rig.add(Source::Loadng, "fd00::/16", Target::OnDemand);
    rig
}

fn found(rig: &mut Rig, address: &str) {
    let target = Target::Watched(ip(address), Path::Gateway(B, ip("fe80::2")));
    let route = Route::new(Source::Loadng, target);
    rig.act(|it, now| it.set_routes(now, &[ip(address).into()], &route)).unwrap();
    rig.answer(B, "fe80::2", mac(2));
}

fn own_packet(destination: &str, len: usize) -> Vec<u8> {
    let mut message = vec![0; len];
    message[0] = 128;
    packet_from(ip("fd00:a::1"), ip(destination), &message).split_off(14)
}

#[test]
fn the_newest_packets_wait_and_leave_in_order_once_there_is_a_route() {
    let mut rig = rig();
    (0..100).for_each(|number| rig.forward(ip("fd00::7"), number));
    let (source, destination) = (ip("fd00:a::99"), ip("fd00::7"));
    let flow = Flow { source, destination, arrival: Some(A), neighbor: None };
    assert_eq!(rig.router().take_demand_events(), [DemandEvent::Miss(flow)]);
    assert_eq!(rig.take(), []);
    found(&mut rig, "fd00::7");
    let sent = rig.take().into_iter().filter(|(to, _)| *to == mac(2)).map(|(_, it)| it[4]);
    assert!(sent.eq(36..100));
    assert_eq!(rig.router().counters()[A.index()].dropped(DropReason::NoRoute), 36);
}

#[test]
fn a_packet_follows_its_route_if_that_moves_before_the_next_hop_has_answered() {
    let mut rig = rig();
    let first = Target::Watched(ip("fd00::7"), Path::Gateway(B, ip("fe80::3")));
    rig.add(Source::Loadng, "fd00::7/128", first);
    rig.forward(ip("fd00::7"), 5);
    rig.take();
    found(&mut rig, "fd00::7");
    assert_eq!(rig.take().pop().map(|(to, it)| (to, it[0], it[4])), Some((mac(2), 128, 5)));
}

#[test]
fn packets_get_an_error_when_the_protocol_gives_up_or_says_nothing() {
    let mut rig = rig();
    ["fd00::7", "fd00::8", "fd00::9"].into_iter().for_each(|it| rig.forward(ip(it), 0));
    let errors = |rig: &mut Rig| -> Vec<_> {
        rig.take().into_iter().map(|(to, it)| (to, it[0], it[1], it[8 + 39])).collect()
    };
    rig.act(|it, now| it.execute(now, DemandCommand::Refuse(ip("fd00::7"))));
    rig.act(|it, now| it.execute(now, DemandCommand::Discard(ip("fd00::8"), A)));
    rig.act(|it, now| it.execute(now, DemandCommand::Discard(ip("fd00::9"), B)));
    assert_eq!(errors(&mut rig), [(mac(0x99), 1, 0, 7)]);
    rig.run(secs(21));
    assert_eq!(errors(&mut rig), [(mac(0x99), 1, 0, 9)]);
}

#[test]
fn a_packet_that_is_too_big_for_the_route_that_is_found_gets_an_error() {
    let mut rig = rig();
    rig.act(|it, now| it.send_own(now, &own_packet("fd00::7", 1461)));
    rig.act(|it, now| it.send_own(now, &own_packet("fd00::7", 1460)));
    found(&mut rig, "fd00::7");
    rig.run(secs(0));
    assert_eq!(rig.router().next_for_host().unwrap()[40..48][..2], [2, 0]);
    // The host's own packet keeps its hop limit.
    assert_eq!(rig.sent.pop().unwrap().packet[14..], own_packet("fd00::7", 1460));
}

#[test]
fn what_the_host_sends_to_its_link_takes_no_default_route() {
    let mut rig = rig();
    rig.add(Source::Static, "::/0", via(B, "fe80::2"));
    rig.answer(B, "fe80::2", mac(2));
    rig.take();
    for destination in ["ff02::16", "fe80::9", "fc00::9"] {
        rig.act(|it, now| it.send_own(now, &own_packet(destination, 8)));
        assert_eq!(rig.take().len(), usize::from(destination == "fc00::9"), "{destination}");
    }
}

#[test]
fn a_sweep_waits_for_few_destinations_and_leaves_room_for_other_sources() {
    let mut rig = rig();
    for number in 0..100_000 {
        rig.forward(Ipv6Addr::from_bits(0xfd00_0099 << 96 | number), 0);
    }
    let events = rig.router().take_demand_events();
    let misses = events.iter().filter(|it| matches!(it, DemandEvent::Miss(_))).count();
    assert_eq!([misses, events.len() - misses, rig.take().len()], [32, 200, 100]);
    // Changing the source address does not raise the limit.
    for number in 0..200 {
        let mut frame =
            packet(Ipv6Addr::from_bits(0xfd00_0098 << 96 | u128::from(number)), &[128; 8]);
        frame[14 + 22] = number;
        rig.observe(RoutingEvent::Unresolved(A, AdjacencyId::ON_DEMAND, frame));
    }
    rig.router().take_demand_events();
    rig.act(|it, now| it.send_own(now, &own_packet("fd00::7", 8)));
    assert!(matches!(
        rig.router().take_demand_events()[..],
        [DemandEvent::Miss(Flow { arrival: None, .. })]
    ));
}

#[test]
fn routes_through_one_neighbor_report_their_use_apart_and_its_failure_together() {
    let mut rig = rig();
    ["fd00::7", "fd00::8"].into_iter().for_each(|it| found(&mut rig, it));
    rig.router().take_demand_events();
    rig.forward(ip("fd00::8"), 0);
    rig.run(ms(500));
    assert_eq!(rig.router().take_demand_events(), [DemandEvent::Used(vec![ip("fd00::8")])]);

    rig.answer(B, "fe80::2", mac(3));
    assert_eq!(rig.lookup("fd00::7"), [Adjacency::Neighbor(B, mac(3))]);
    // This covers the probe interval with its jitter, and three solicitations.
    rig.forward(ip("fd00::7"), 0);
    rig.run(ms(6500));
    assert!(rig.router().take_demand_events().contains(&DemandEvent::Lost(B, ip("fe80::2"))));
    assert_eq!(rig.lookup("fd00::8"), [Adjacency::Unresolved(B)]);
}

#[test]
fn a_watched_route_that_goes_reports_its_last_use_and_gives_its_adjacency_back() {
    let mut rig = rig();
    ["fd00::7", "fd00::8"].into_iter().for_each(|it| found(&mut rig, it));
    rig.forward(ip("fd00::7"), 0);
    rig.remove(Source::Loadng, "fd00::7/128");
    assert_eq!(
        rig.router().take_demand_events().pop(),
        Some(DemandEvent::Used(vec![ip("fd00::7")]))
    );
    for _ in 0..fib::layout::MAX_ADJACENCIES {
        found(&mut rig, "fd00::7");
        rig.remove(Source::Loadng, "fd00::7/128");
        rig.run(secs(0));
    }
}
