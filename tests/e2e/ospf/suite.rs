//! Parts of the UNH-IOL OSPFv3 suite on real links, with short timers.
//!
//! Router 1 is under test, and has the first host on link 4. The others are BIRD.

use super::site::{BIRD_TIMERS, Bird, Site, bird_port, eventually, virtual_link_to};
use super::{PASSIVE, POINT_TO_POINT, neighbor};
use crate::support::Daemon;

const PTP: &str = "type ptp;";

fn area(id: u8, ports: &[(u8, &str)]) -> String {
    let ports = ports.iter().map(|(link, options)| bird_port(*link, options));
    format!("area {id} {{ {} }};", ports.collect::<String>())
}

fn wire(area: u8, cost: u16) -> String {
    format!("area = {area}, cost = {cost}, {POINT_TO_POINT}")
}

/// Waits until this is its only way to a link's host.
#[track_caller]
fn expect_port(daemon: &Daemon, to: u8, link: u8) {
    eventually("the route", || {
        let hops = daemon.row("routes", "prefix", format!("fd00:{to}::/64"))["next_hops"].take();
        hops[0]["port"] == format!("l{link}") && hops[1].is_null()
    });
}

fn mismatch(theirs: &str, reason: &str) {
    let mut site = Site::new(&[(1, &[1, 2])]);
    let bird = site.bird(2, theirs, "");
    let daemon = site.rbridge(1, "", &[(1, "priority = 1")]);
    eventually("the rejection", || neighbor(&daemon, 2)["note"] == reason);
    assert_eq!(neighbor(&daemon, 2)["state"], "rejected");
    assert!(daemon.row("ospf database", "router_id", "0.0.0.2").is_null());
    assert!(!bird.ask("show ospf neighbors").contains("0.0.0.1"));
}

#[test]
fn ospf_1_2_a_different_hello_interval() {
    mismatch(&area(0, &[(1, "hello 2;")]), "its hello_interval is 2, and ours is 1");
}

#[test]
fn ospf_1_2_b_different_dead_interval() {
    mismatch(&area(0, &[(1, "dead 9;")]), "its dead_interval is 9, and ours is 6");
}

#[test]
fn ospf_1_2_c_different_area() {
    mismatch(&area(1, &[(1, "")]), "its area is 0.0.0.1, and ours is 0.0.0.0");
}

#[test]
fn ospf_2_1_a_and_b_the_cheaper_router_is_the_first_hop() {
    let mut site = Site::new(&[(1, &[1, 2, 3]), (4, &[1]), (5, &[2, 3])]);
    let bird = |site: &Site, number, cost: u16| {
        site.bird(number, &area(0, &[(1, ""), (5, &format!("stub; cost {cost};"))]), "")
    };
    let (_two, three) = (bird(&site, 2, 2), bird(&site, 3, 1));
    let _daemon = site.rbridge(1, "", &[(1, "priority = 0"), (4, PASSIVE)]);
    site.expect_path(4, 5, &[1, 3]);
    drop(three);
    let three = bird(&site, 3, 4);
    eventually("its return", || three.route("fd00:4::/64").contains("OSPF"));
    site.expect_path(4, 5, &[1, 2]);
}

#[test]
fn ospf_3_1_an_intra_area_route_beats_a_cheaper_inter_area_one() {
    let mut site = Site::new(&[(1, &[1, 3]), (2, &[1, 2]), (4, &[1]), (5, &[2, 3])]);
    let _two = site.bird(2, &area(1, &[(2, PTP), (5, PTP)]), "");
    let _three = site.bird(3, &(area(0, &[(1, PTP)]) + &area(1, &[(5, PTP)])), "");
    let daemon = site.rbridge(1, "", &[(1, &wire(0, 1)), (2, &wire(1, 100)), (4, PASSIVE)]);
    eventually("the other way", || {
        let mut all = daemon.show("ospf database").into_iter();
        all.any(|it| it["type"] == "inter-area-prefix" && it["router_id"] == "0.0.0.3")
    });
    expect_port(&daemon, 5, 2);
    site.expect_path(4, 5, &[1, 2]);
}

/// The backbone's link 1 costs more than area 1's link 2. Link 6 is outside, behind router 3.
fn transit_area(virtual_link: bool) -> (Site, Daemon, [Bird; 2]) {
    let mut site = Site::new(&[(1, &[1, 2]), (2, &[1, 2]), (4, &[1]), (5, &[2, 3]), (6, &[3])]);
    let (mut transit, mut settings) = (bird_port(2, PTP), String::new());
    if virtual_link {
        transit += &format!("virtual link 0.0.0.1 {{ {BIRD_TIMERS} }};");
        settings = virtual_link_to(2);
    }
    let areas = area(0, &[(1, PTP)]) + &format!("area 1 {{ {transit} }};") + &area(2, &[(5, PTP)]);
    let border = site.bird(2, &areas, "");
    let boundary = site.bird(3, &area(2, &[(5, PTP)]), "route fd00:6::/64 via \"l6\";");
    let daemon = site.rbridge(1, &settings, &[(1, &wire(0, 100)), (2, &wire(1, 10)), (4, PASSIVE)]);
    (site, daemon, [border, boundary])
}

#[test]
fn ospf_3_2_a_d_and_e_only_the_backbone_leads_to_other_areas() {
    let (site, daemon, _birds) = transit_area(false);
    site.expect_path(4, 6, &[1, 2, 3]);
    expect_port(&daemon, 5, 1);
    site.expect_path(4, 5, &[1, 2]);
    eventually("area 1", || daemon.row("ospf neighbors", "port", "l2")["state"] == "full");
    site.router(1).ip("link set l1 down").unwrap();
    eventually("the routes to go", || daemon.show("fib")[0]["routes"] == 0);
}

#[test]
fn ospf_3_2_b_and_c_a_transit_area_shortens_the_way() {
    let (site, daemon, _birds) = transit_area(true);
    expect_port(&daemon, 5, 2);
    expect_port(&daemon, 6, 2);
    site.expect_path(4, 5, &[1, 2]);
    site.expect_path(4, 6, &[1, 2, 3]);
}

#[test]
fn ospf_3_3_the_highest_area_but_the_backbone_leads_to_a_boundary_router() {
    let mut site = Site::new(&[(1, &[1, 2]), (2, &[1, 2]), (3, &[1, 2]), (4, &[1]), (5, &[2])]);
    let areas = [0, 1, 2].map(|id| area(id, &[(id + 1, PTP)])).concat();
    let _bird = site.bird(2, &areas, "route fd00:5::/64 via \"l5\";");
    let ports = [(1, &*wire(0, 1)), (2, &wire(1, 10)), (3, &wire(2, 10)), (4, PASSIVE)];
    let daemon = site.rbridge(1, "", &ports);
    site.expect_path(4, 5, &[1, 2]);
    expect_port(&daemon, 5, 3);
}

/// Router 2 is near and router 3 far. Each advertises link 5 with one of BIRD's metrics.
fn the_far_boundary_router_wins(near: &str, far: &str) {
    let mut site = Site::new(&[(1, &[1, 2]), (2, &[1, 3]), (4, &[1]), (5, &[2, 3])]);
    let bird = |site: &Site, number: u8, metric: &str| {
        let route = format!("route fd00:5::/64 via \"l5\" {{ {metric}; }};");
        site.bird(number, &area(0, &[(number - 1, PTP)]), &route)
    };
    let _near = bird(&site, 2, near);
    let _daemon = site.rbridge(1, "", &[(1, &wire(0, 1)), (2, &wire(0, 20)), (4, PASSIVE)]);
    site.expect_path(4, 5, &[1, 2]);
    let _far = bird(&site, 3, far);
    site.expect_path(4, 5, &[1, 3]);
}

#[test]
fn ospf_4_1_a_type_1_beats_type_2() {
    the_far_boundary_router_wins("ospf_metric2 = 1", "ospf_metric1 = 100");
}

#[test]
fn ospf_4_1_b_the_lowest_type_2_metric_wins_at_any_distance() {
    the_far_boundary_router_wins("ospf_metric2 = 2", "ospf_metric2 = 1");
}
