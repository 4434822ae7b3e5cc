//! The tables of WMRP and of the workers.

use control::wmrp::MAX_NEIGHBORS;
use wire::tunnel::{Fragment, Tunnel};
use wire::wmrp::{self, Hello, Kind, Link, Vtime};
use wire::{Mac, NodeId};

use super::rig::*;
use crate::support::*;

const HELLO: Hello = Hello { htime: Vtime::MAX, port_mtu: None };

#[test]
fn a_full_terminal_table_learns_no_more_and_the_rest_are_reached_by_flooding() {
    let rig = Rig::new("mesh.max_terminals = 20", "");
    let near = &rig.near;
    let stranger = &rig.on_access;
    rig.assert_no_loss_during(|| {
        let room = 20 - near.show("terminals").len() as u64;
        (0..100).for_each(|it| stranger.send(&frames::data(Mac::BROADCAST, nth_mac(it), 60)));
        until("the refusals", || near.total("drop_table_full") == 100 - room);
        assert_eq!((near.show("terminals").len(), near.node_of(nth_mac(99))), (20, None));

        let far = Station::on(rig.terminals[1].clone(), 2);
        far.deliver(stranger, nth_mac(99), 60);
    });
    assert!(near.logged("raise mesh.max_terminals"));
}

#[test]
fn a_full_neighbour_table_takes_no_more() {
    let rig = Rig::new("", "");
    rig.assert_no_loss_during(|| {
        for number in 0..MAX_NEIGHBORS as u32 + 99 {
            let key = (100 + number, Kind::HELLO, 0);
            rig.on_core.send(&wmrp_frame(nth_mac(number), key, 1, &HELLO.body()));
        }
        // The far node takes one entry.
        until("the refusals", || rig.near.total("drop_table_full") == 100);
        assert_eq!(rig.near.show("neighbors").len(), MAX_NEIGHBORS);
    });
}

#[test]
fn a_full_database_takes_no_more_messages() {
    const FIT: u32 = (16 << 20) / wmrp::MAX_MESSAGE_LEN as u32;
    let rig = Rig::new("", "");
    let near = &rig.near;
    let stranger = &rig.on_core;
    let send = |key, ttl, body: &[u8]| stranger.send(&wmrp_frame(stranger.mac, key, ttl, body));
    let heard = vec![rig.near.port_mac("east")];
    let link = Link { version: wmrp::VERSION, partial: false, mtu: 1500, heard };
    let received = || near.port_counter("east", "rx_packets")["control"].as_u64().unwrap();
    rig.assert_no_loss_during(|| {
        // Each batch fits the daemon's socket buffer. Messages of an unknown kind are stored and flooded.
        for batch in 0..FIT / 2048 + 1 {
            assert!(batch == FIT / 2048 || near.total("drop_table_full") == 0);
            let before = received();
            send((9, Kind::HELLO, 0), 1, &HELLO.body());
            send((9, Kind::LINK, 0), 1, &link.body());
            // The real nodes' messages take the space of a few of these messages.
            let parts = if batch == 0 { 32..2048 } else { 0..2048 };
            let count = parts.len() as u64;
            parts.for_each(|it| send((100 + batch, Kind(200), it), 2, &[0; wmrp::MAX_BODY_LEN]));
            until("the batch to be read", || received() >= before + count + 2);
        }
        assert!((2016..2048).contains(&near.total("drop_table_full")));
    });
}

#[test]
fn frames_that_are_never_finished_give_way_to_one_that_is() {
    let rig = Rig::new("", "");
    let near = &rig.near;
    let port = rig.near.port_mac("east");
    let nine = NodeId::new(9).unwrap();
    rig.on_access.announce_to(&[near]);
    let frame = frames::data(rig.on_access.mac, nth_mac(0), 200);
    let send_half = |id, offset: u16| {
        let fragment = Fragment { splitter: nine, id, offset, total: 200 };
        let header = Tunnel::new(1, nine).fragment_header(port, rig.on_core.mac, fragment, 100);
        rig.on_core.send(&[&header[..], &frame[offset.into()..][..100]].concat());
    };
    rig.assert_no_loss_during(|| {
        (0..200).for_each(|id| send_half(id, 0));
        until("all but 64 to be given up", || near.total("drop_reassembly") >= 200 - 64);
        [0, 100].into_iter().for_each(|offset| send_half(200, offset));
        rig.on_access.expect(&frame);
    });
}

#[test]
fn groups_and_sources_beyond_a_ports_limits_are_refused() {
    let limits = "max_groups = 20, max_sources = 4";
    let rig = Rig::new(&format!("mesh.mld = {{ {limits} }}"), limits);
    let sources = Vec::from_iter((0..10).map(|it| nth_address([0xfd00, 9], it)));
    rig.assert_no_loss_during(|| {
        for (stranger, port) in [(&rig.on_access, "lan2"), (&rig.on_routed, "edge")] {
            let before = rig.near.total("drop_group_refused");
            stranger.send(&report(stranger.mac, 0..1, &sources));
            stranger.send(&report(stranger.mac, 1..50, &[]));
            until("the refusals", || rig.near.total("drop_group_refused") > before + 30);
            let groups = rig.near.rows("groups", "port", port);
            let sizes = groups.iter().map(|row| row["sources"].as_array().unwrap().len());
            assert_eq!(sizes.clone().max(), Some(4));
            assert_eq!(sizes.map(|it| it.max(1)).sum::<usize>(), 20);
        }
    });
}
