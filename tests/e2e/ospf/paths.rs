//! Groups 2 to 4 of the UNH-IOL OSPFv3 suite on real links, with short timers.
//!
//! Each topology is rebuilt from the test's procedure and results. Traffic starts on link 4.

use super::config::{Config, External, passive, virtual_link_to, wire};
use super::peer::{Peer, Vendor, with_each_peer};
use super::site::*;
use crate::support::Daemon;

/// A site, the RUT's daemon, and the peers TR1 and TR2.
type Topology = (Site, Daemon, [Peer; 2]);

/// Waits until each peer has a route back to link 4, and the RUT has its LSA of this type.
#[track_caller]
fn expect_heard(daemon: &Daemon, peers: &[(u8, &Peer)], lsa_type: &str) {
    for (number, peer) in peers {
        eventually("its LSA", || {
            let lsas = daemon.rows("ospf database", "router_id", format!("0.0.0.{number}"));
            peer.has_route("fd00:4::/64") && lsas.iter().any(|it| it["type"] == lsa_type)
        });
    }
}

fn two_ways_to_link_5(vendor: Vendor) -> Topology {
    let mut site =
        Site::new(vendor, &[(1, &[RUT, TR1]), (2, &[RUT, TR2]), (4, &[RUT]), (5, &[TR1, TR2])]);
    let daemon = site.rbridge("", &[wire(1), wire(2), passive(4)]);
    let tr1 = site.peer(TR1, [wire(1), passive(5).cost(1)]);
    let tr2 = site.peer(TR2, [wire(2), passive(5).cost(2)]);
    expect_heard(&daemon, &[(TR1, &tr1), (TR2, &tr2)], "intra-area-prefix");
    site.expect_path(4, 5, &[RUT, TR1]);
    (site, daemon, [tr1, tr2])
}

#[test]
fn ospf_2_1_a_one_intermediate_hop() {
    with_each_peer(|vendor| two_ways_to_link_5(vendor).0.expect_exit(4, 5, 1));
}

#[test]
fn ospf_2_1_b_alternate_route() {
    with_each_peer(|vendor| {
        let (site, daemon, [mut tr1, mut tr2]) = two_ways_to_link_5(vendor);
        tr1.set_cost(5, 4);
        tr2.set_cost(5, 1);
        eventually("the new cost", || route(&daemon, "fd00:5::/64")["cost"] == 11);
        site.expect_path(4, 5, &[RUT, TR2]);
        site.expect_exit(4, 5, 2);
    });
}

#[test]
fn ospf_3_1_an_intra_area_route_beats_a_cheaper_inter_area_one() {
    with_each_peer(|vendor| {
        let mut site =
            Site::new(vendor, &[(1, &[RUT, TR1]), (2, &[RUT, TR2]), (4, &[RUT]), (5, &[TR2, TR1])]);
        let daemon = site.rbridge("", &[wire(1).cost(1), wire(2).area(1).cost(100), passive(4)]);
        let tr1 = site.peer(TR1, [wire(1), wire(5).area(1)]);
        let _tr2 = site.peer(TR2, [wire(2).area(1), wire(5).area(1)]);
        expect_heard(&daemon, &[(TR1, &tr1)], "inter-area-prefix");
        site.expect_path(4, 5, &[RUT, TR2]);
        site.expect_exit(4, 5, 2);
    });
}

/// The backbone's link 1 costs more than area 1's link 2. Link 6 is outside, behind TR2.
fn transit_area(vendor: Vendor, virtual_link: bool) -> Topology {
    let links: [(u8, &[u8]); 5] =
        [(1, &[RUT, TR1]), (2, &[RUT, TR1]), (4, &[RUT]), (5, &[TR1, TR2]), (6, &[TR2])];
    let mut site = Site::new(vendor, &links);
    let settings = if virtual_link { virtual_link_to(TR1) } else { String::new() };
    let daemon = site.rbridge(&settings, &[wire(1).cost(100), wire(2).area(1), passive(4)]);
    let ports = [wire(1), wire(2).area(1), wire(5).area(2)];
    let tr1 = site.peer(TR1, Config { virtual_link: virtual_link.then_some(RUT), ..ports.into() });
    let tr2 = site.peer(TR2, Config::with_external([wire(5).area(2)], 6));
    eventually("area 1's offers", || {
        let lsas = daemon.rows("ospf database", "router_id", "0.0.0.9");
        let has = |kind| lsas.iter().any(|it| it["within"] == "0.0.0.1" && it["type"] == kind);
        has("inter-area-prefix") && has("inter-area-router")
    });
    (site, daemon, [tr1, tr2])
}

#[test]
fn ospf_3_2_a_no_virtual_link() {
    with_each_peer(|vendor| {
        let (site, daemon, _peers) = transit_area(vendor, false);
        site.expect_path(4, 5, &[RUT, TR1]);
        site.expect_exit(4, 5, 1);
        assert_eq!(route(&daemon, "fd00:5::/64")["type"], "inter-area");
    });
}

#[test]
fn ospf_3_2_b_transit_area_path_to_a_network() {
    let (site, _daemon, _peers) = transit_area(Vendor::Bird, true);
    site.expect_exit(4, 5, 2);
    site.expect_path(4, 5, &[RUT, TR1]);
}

#[test]
fn ospf_3_2_c_transit_area_path_to_a_boundary_router() {
    let (site, _daemon, _peers) = transit_area(Vendor::Bird, true);
    site.expect_exit(4, 6, 2);
    site.expect_path(4, 6, &[RUT, TR1, TR2]);
}

fn without_backbone(to: u8, path: &[u8]) {
    with_each_peer(|vendor| {
        let (site, daemon, _peers) = transit_area(vendor, false);
        site.expect_path(4, to, path);
        site.router(RUT).ip("link set l1 down").unwrap();
        eventually("the routes to go", || daemon.show("fib")[0]["routes"] == 0);
        site.expect_no_path(4, to);
        assert_eq!(daemon.row("ospf neighbors", "port", "l2")["state"], "full");
    });
}

#[test]
fn ospf_3_2_d_no_backbone_path_to_a_network() {
    without_backbone(5, &[RUT, TR1]);
}

#[test]
fn ospf_3_2_e_no_backbone_path_to_a_boundary_router() {
    without_backbone(6, &[RUT, TR1, TR2]);
}

#[test]
fn ospf_3_3_the_highest_area_but_the_backbone_leads_to_a_boundary_router() {
    with_each_peer(|vendor| {
        let both = &[RUT, TR1];
        let mut site =
            Site::new(vendor, &[(1, both), (2, both), (3, both), (4, &[RUT]), (5, &[TR1])]);
        let ports = [wire(1).cost(1), wire(2).area(1), wire(3).area(2)];
        let daemon = site.rbridge("", &[&ports[..], &[passive(4)]].concat());
        let _tr1 = site.peer(TR1, Config::with_external(ports, 5));
        eventually("three adjacencies", || {
            daemon.rows("ospf neighbors", "state", "full").len() == 3
        });
        site.expect_exit(4, 5, 3);
        site.expect_path(4, 5, &[RUT, TR1]);
    });
}

/// `near` and `far` are each a router, with its metric type and metric for link 5.
/// The near router is used until the far one starts.
fn the_far_boundary_router_wins(near: (u8, u8, u32), far: (u8, u8, u32)) {
    with_each_peer(|vendor| {
        let links: [(u8, &[u8]); 4] =
            [(1, &[RUT, near.0]), (2, &[RUT, far.0]), (4, &[RUT]), (5, &[near.0, far.0])];
        let mut site = Site::new(vendor, &links);
        let _daemon = site.rbridge("", &[wire(1).cost(1), wire(2).cost(20), passive(4)]);
        let _peers = [(1, near), (2, far)].map(|(link, (router, metric_type, metric))| {
            let external = Some(External { link: 5, metric_type, metric });
            let peer = site.peer(router, Config { external, ..[wire(link)].into() });
            site.expect_path(4, 5, &[RUT, router]);
            site.expect_exit(4, 5, link);
            peer
        });
    });
}

#[test]
fn ospf_4_1_a_type_1_beats_type_2() {
    the_far_boundary_router_wins((TR2, 2, 1), (TR1, 1, 100));
}

#[test]
fn ospf_4_1_b_the_lowest_type_2_metric_wins_at_any_distance() {
    the_far_boundary_router_wins((TR1, 2, 2), (TR2, 2, 1));
}
