//! Floods on each path from a port or a client to the control plane.

use std::thread;
use std::time::{Duration, Instant};

use wire::wmrp::Kind;
use wire::{Mac, ospf, rfc5444, ripng};

use super::rig::*;
use crate::support::*;

/// Sends bursts for longer than the dead interval, and until `is_refused` holds.
#[track_caller]
fn flood(mut send: impl FnMut(u32), mut is_refused: impl FnMut() -> bool) {
    const BURST: u32 = 1000;
    let end = Instant::now() + Duration::from_secs(u64::from(DEAD_INTERVAL) + 1);
    let mut numbers = 0..1000 * BURST;
    until("the flood to be refused", || {
        numbers.by_ref().take(BURST as usize).for_each(&mut send);
        thread::sleep(Duration::from_millis(20));
        Instant::now() >= end && is_refused()
    });
}

#[test]
fn a_terminal_floods_the_meshs_queue() {
    let rig = Rig::new("", "");
    let stranger = &rig.on_access;
    let bystander = Station::on(rig.terminals[0].clone(), 1);
    let counters = ["drop_control_full", "drop_flood_limit"];
    rig.assert_no_loss_during(|| {
        let send = |number: u32| {
            if number.is_multiple_of(500) {
                let target = [10, 0, 0, 2].into();
                bystander.send(&frames::request(bystander.mac, Some(bystander.v4()), target));
            }
            let from = nth_mac(number);
            let address = nth_address([0xfd00, 0], number);
            let v4 = |number: u32| std::net::Ipv4Addr::from_bits(11 << 24 | number).into();
            stranger.send(&frames::request(from, Some(v4(number)), v4(number + 1)));
            stranger.send(&frames::request(from, Some(address.into()), ip("fd00::99")));
            stranger.send(&report(from, number % 500..number % 500 + 60, &[]));
        };
        flood(send, || counters.iter().all(|it| rig.near.total(it) > 0));
    });
    let rows = rig.near.rows("counters", "counter", "drop_control_full");
    let refused = rows.into_iter().filter(|row| row["af_xdp"] != 0);
    assert!(refused.map(|mut row| row["port"].take()).eq(["lan2"]));
}

#[test]
fn a_host_floods_the_routers_queue() {
    // A short reachable time makes the router probe the other ports' next hops during the flood.
    let rig = Rig::new("routing.reachable_time = 1", "");
    let stranger = &rig.on_routed;
    let envelope = frames::envelope(rig.near.port_mac("edge"), stranger.mac);
    let counters = ["drop_control_full", "drop_unresolved", "drop_no_route"];
    rig.assert_no_loss_during(|| {
        let send = |number: u32| {
            let source = nth_address([0xfd00, 3], number);
            // One packet goes to an absent host, and one to a prefix with no route.
            for prefix in [[0xfd00, 3], [0xfd09, 0]] {
                stranger.send(&frames::echo_request(envelope, source, nth_address(prefix, number)));
            }
            stranger.send(&frames::announcement(nth_mac(number), source.into()));
            stranger.send(&report(stranger.mac, number % 500..number % 500 + 60, &[]));
        };
        flood(send, || counters.iter().all(|it| rig.near.total(it) > 0));
    });
    rig.hosts[0].run("ping -c 1 -w 15 fd00:3::2").unwrap();
}

#[test]
fn a_stranger_floods_each_protocols_socket() {
    let rig = Rig::new("", "");
    let senders = [
        rig.protocol_sender(ospf::ALL_SPF_ROUTERS, 0),
        rig.protocol_sender(ripng::ALL_RIP_ROUTERS, ripng::PORT),
        rig.protocol_sender(rfc5444::ALL_MANET_ROUTERS, rfc5444::UDP_PORT),
    ];
    let tc = wmrp_frame(Mac([2, 9, 9, 9, 9, 9]), (9, Kind::TC, 0), 2, &[]);
    rig.assert_no_loss_during(|| {
        let send = |_| {
            rig.on_core.send(&tc);
            senders.iter().for_each(|send_packet| send_packet(&[0xff; 101]));
        };
        flood(send, || {
            let counts = [
                rig.near.total("drop_not_neighbor"),
                rig.interface_count("ospf", "malformed"),
                rig.interface_count("ripng", "malformed"),
                rig.near.loadng_count("malformed"),
            ];
            counts.iter().all(|count| *count >= 1000)
        });
    });
}

#[test]
fn a_seventeenth_stream_is_refused_until_one_ends() {
    let mut net = Net::new("xdp");
    let host = net.quiet_host("node");
    let daemon = net.daemon(&host, "--core eth9");
    let monitor = || {
        let process = net.spawn(&mut daemon.command("monitor"));
        until("an answer", || process.log().ends_with('\n'));
        process
    };
    let is_refused = |process: &lab::Process| process.log().contains("are running already");
    let mut running = Vec::from_iter((0..16).map(|_| monitor()));
    assert!(!running.iter().any(is_refused) && is_refused(&monitor()));
    assert_eq!(daemon.show("ports").len(), 1);
    running.pop();
    until("its place to come free", || !is_refused(&monitor()));
}
