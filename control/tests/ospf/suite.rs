//! The UNH-IOL OSPFv3 interoperability suite, with its timers and every router ours.
//!
//! Each topology is rebuilt from the test's procedure and results. RUT is the router under test.

use rbridge_control::ospf::*;
use wire::ospf::{Body, Packet, options};

use crate::net::*;

const RUT: u8 = 4;
const TR1: u8 = 9;
const TR2: u8 = 2;
/// TR3 with an ID below the RUT's, and TR3 with an ID above it.
const TR3: u8 = 3;
const HIGH_TR3: u8 = 5;

/// The routers share link 1, and each has a link of its own, 10 above its number.
fn lan(routers: &[u8]) -> Net {
    let own = routers.iter().map(|router| (router + 10, 0, std::slice::from_ref(router)));
    Net::new(&Vec::from_iter(own.chain([(1, 0, routers)])))
}

fn start_in_turn(net: &mut Net, routers: &[u8]) {
    for &router in routers {
        net.start(router);
        net.run(secs(60));
    }
}

#[track_caller]
fn assert_roles(net: &Net, designated: u8, backup: u8) {
    for router in net.ids() {
        let it = net.interface(router, 1);
        assert_eq!((it.designated, it.backup), (Some(id(designated)), Some(id(backup))));
        for other in net.ids().into_iter().filter(|other| *other != router) {
            let adjacent = [router, other].iter().any(|it| [designated, backup].contains(it));
            assert_eq!(net.is_full(router, other), adjacent);
            assert_eq!(net.path(router, other + 10), Some(vec![(1, other)]));
        }
    }
    net.assert_synchronized();
}

fn election(order: [u8; 3]) {
    let mut net = lan(&order);
    net.capture = true;
    start_in_turn(&mut net, &order);
    assert_roles(&net, order[0], order[1]);
    for sent in &net.sent {
        if let Body::Hello(hello) = Packet::parse(&sent.packet.payload).unwrap().0.body {
            assert_ne!(hello.options & options::EXTERNAL, 0);
        }
    }
}

#[test]
fn ospf_1_1_a_synchronizes_as_dr() {
    election([RUT, TR1, TR2]);
}

#[test]
fn ospf_1_1_b_synchronizes_as_bdr() {
    election([TR1, RUT, TR2]);
}

#[test]
fn ospf_1_1_c_synchronizes_as_dr_other() {
    election([TR1, TR2, RUT]);
}

fn mismatch(change: fn(&mut Settings), reason: &str) {
    let mut net = lan(&[RUT, TR1, TR2]);
    change(net.settings(RUT, 1));
    net.start_all();
    for other in [TR1, TR2] {
        let heard = net.neighbor(RUT, other).unwrap();
        assert_eq!((heard.state, heard.note.as_deref()), (None, Some(reason)));
        assert_eq!((net.path(RUT, other + 10), net.path(other, RUT + 10)), (None, None));
    }
    assert!(net.ospf(RUT).database(net.now()).iter().all(|it| it.header.key.router == id(RUT)));
    assert!(net.is_full(TR1, TR2) && net.interface(RUT, 1).counters.rejected > 0);
}

#[test]
fn ospf_1_2_a_different_hello_interval() {
    mismatch(|it| it.hello_interval = 5, "its hello_interval is 10, and ours is 5");
}

#[test]
fn ospf_1_2_b_different_dead_interval() {
    mismatch(|it| it.dead_interval = 50, "its dead_interval is 40, and ours is 50");
}

#[test]
fn ospf_1_2_c_different_area() {
    mismatch(|it| it.area.0 = 1, "its area is 0.0.0.0, and ours is 0.0.0.1");
}

/// The dead interval runs from the failed router's last Hello, so it fails just after one.
fn failure(order: &[u8], favoured: Option<u8>, failing: u8, (designated, backup): (u8, u8)) {
    let mut net = lan(order);
    favoured.into_iter().for_each(|router| net.settings(router, 1).priority = 2);
    start_in_turn(&mut net, order);
    assert_roles(&net, order[0], order[1]);
    while net.neighbor(RUT, failing).unwrap().expires_in.unwrap().as_secs() < 39 {
        net.run(secs(1));
    }
    net.kill(failing);
    net.run(secs(38));
    let before = net.interface(RUT, 1);
    assert_eq!((before.designated, before.backup), (Some(id(order[0])), Some(id(order[1]))));
    net.run(secs(22));
    start_in_turn(&mut net, &[failing]);
    assert_roles(&net, designated, backup);
}

#[test]
fn ospf_1_3_a_dr_fails_with_rut_as_bdr() {
    failure(&[TR1, RUT, TR2], None, TR1, (RUT, TR2));
}

#[test]
fn ospf_1_3_b_dr_fails_with_rut_as_dr_other() {
    failure(&[TR1, TR2, RUT], None, TR1, (TR2, RUT));
}

#[test]
fn ospf_1_3_c_bdr_fails_with_rut_as_dr() {
    failure(&[RUT, TR1, TR2], None, TR1, (RUT, TR2));
}

#[test]
fn ospf_1_3_d_bdr_fails_and_rut_has_the_higher_priority() {
    failure(&[TR1, TR2, RUT, HIGH_TR3], Some(RUT), TR2, (TR1, RUT));
}

#[test]
fn ospf_1_3_e_bdr_fails_and_rut_has_the_lower_priority() {
    failure(&[TR1, TR2, RUT, TR3], Some(TR3), TR2, (TR1, TR3));
}

#[test]
fn ospf_1_3_f_bdr_fails_and_rut_has_the_higher_id() {
    failure(&[TR1, TR2, RUT, TR3], None, TR2, (TR1, RUT));
}

#[test]
fn ospf_1_3_g_bdr_fails_and_rut_has_the_lower_id() {
    failure(&[TR1, TR2, RUT, HIGH_TR3], None, TR2, (TR1, HIGH_TR3));
}

fn two_ways_to_link_1(net: &mut Net, by_tr1: u16, by_tr2: u16) -> Option<Vec<(u8, u8)>> {
    net.settings(TR1, 1).cost = by_tr1;
    net.settings(TR2, 1).cost = by_tr2;
    net.start_all();
    net.path(RUT, 1)
}

const ONE_HOP: &[(u8, u32, &[u8])] = &[(0, 0, &[RUT, TR1, TR2]), (1, 0, &[TR1, TR2])];

#[test]
fn ospf_2_1_a_one_intermediate_hop() {
    assert_eq!(two_ways_to_link_1(&mut Net::new(ONE_HOP), 1, 2), Some(vec![(0, TR1)]));
}

#[test]
fn ospf_2_1_b_alternate_route() {
    let mut net = Net::new(ONE_HOP);
    two_ways_to_link_1(&mut net, 1, 2);
    assert_eq!(two_ways_to_link_1(&mut net, 4, 1), Some(vec![(0, TR2)]));
}

#[test]
fn ospf_3_1_an_intra_area_route_beats_a_cheaper_inter_area_one() {
    let mut net = Net::new(&[(0, 0, &[RUT, TR1]), (1, 1, &[TR1, TR2]), (2, 1, &[RUT, TR2])]);
    net.settings(RUT, 2).cost = 100;
    net.start_all();
    assert_eq!(net.path(RUT, 1), Some(vec![(2, TR2)]));
}

/// The backbone's link 0 costs more than area 1's link 1. Link 20 is outside, behind TR2.
fn transit_area() -> Net {
    let mut net = Net::new(&[
        (0, 0, &[RUT, TR1]),
        (1, 1, &[RUT, TR1, TR3]),
        (2, 2, &[TR1, TR2]),
        (3, 0, &[RUT]),
        (4, 0, &[TR3]),
    ]);
    net.settings(RUT, 0).cost = 100;
    net.redistribute(TR2, prefix(20), Some(type_2(1)));
    net
}

#[test]
fn ospf_3_2_a_no_virtual_link() {
    let mut net = transit_area();
    net.start_all();
    assert_eq!(net.path(RUT, 2), Some(vec![(0, TR1)]));
}

#[test]
fn ospf_3_2_b_transit_area_path_to_a_network() {
    // A virtual link between two other routers is enough (RFC 2328, 16.3).
    for end in [RUT, TR3] {
        let mut net = transit_area();
        net.virtual_link(1, end, TR1);
        net.start_all();
        assert_eq!(net.path(RUT, 2), Some(vec![(1, TR1)]));
    }
}

#[test]
fn ospf_3_2_c_transit_area_path_to_a_boundary_router() {
    for end in [RUT, TR3] {
        let mut net = transit_area();
        net.virtual_link(1, end, TR1);
        net.start_all();
        assert_eq!(net.path(RUT, 20), Some(vec![(1, TR1), (2, TR2)]));
    }
}

/// Area 1 stays a transit area, so that its summaries are read and yet supply no route.
fn without_backbone() -> Net {
    let mut net = transit_area();
    net.virtual_link(1, TR3, TR1);
    net.start_all();
    net.unplug(RUT, 0);
    net.run(secs(60));
    net
}

#[test]
fn ospf_3_2_d_no_backbone_path_to_a_network() {
    let mut net = without_backbone();
    assert_eq!(net.path(RUT, 2), None);
    net.kill(TR3);
    net.run(secs(60));
    assert_eq!(net.path(RUT, 2), None);
}

#[test]
fn ospf_3_2_e_no_backbone_path_to_a_boundary_router() {
    let mut net = without_backbone();
    assert_eq!(net.path(RUT, 20), None);
    net.kill(TR3);
    net.run(secs(60));
    assert_eq!(net.path(RUT, 20), None);
}

#[test]
fn ospf_3_3_the_highest_area_but_the_backbone_leads_to_a_boundary_router() {
    let mut net = Net::new(&[(0, 0, &[RUT, TR1]), (1, 1, &[RUT, TR1]), (2, 2, &[RUT, TR1])]);
    net.settings(RUT, 0).cost = 1;
    net.redistribute(TR1, prefix(3), Some(type_2(1)));
    net.start_all();
    assert_eq!(net.path(RUT, 3), Some(vec![(2, TR1)]));
}

fn two_boundary_routers(by_tr1: Redistributed, costs: [u16; 2]) -> Option<Vec<(u8, u8)>> {
    let mut net = Net::new(&[(0, 0, &[RUT, TR1]), (1, 0, &[RUT, TR2])]);
    net.settings(RUT, 0).cost = costs[0];
    net.settings(RUT, 1).cost = costs[1];
    net.redistribute(TR1, prefix(2), Some(by_tr1));
    net.redistribute(TR2, prefix(2), Some(type_2(1)));
    net.start_all();
    net.path(RUT, 2)
}

#[test]
fn ospf_4_1_a_type_1_beats_type_2() {
    assert_eq!(two_boundary_routers(type_1(100), [20, 1]), Some(vec![(0, TR1)]));
}

#[test]
fn ospf_4_1_b_the_lowest_type_2_metric_wins_at_any_distance() {
    assert_eq!(two_boundary_routers(type_2(2), [1, 20]), Some(vec![(1, TR2)]));
}
