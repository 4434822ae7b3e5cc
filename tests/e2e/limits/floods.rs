//! The ways from a port or a client to the control plane.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use wire::wmrp::Kind;
use wire::{Mac, icmpv6, ospf, rfc5444, ripng};

use super::rig::*;
use crate::support::*;

/// Sends bursts until a neighbour that went unheard would be lost, and `is_refused` holds.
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
    let (stranger, bystander) = (&rig.on_access, Station::on(rig.terminals[0].clone(), 1));
    let counters = ["drop_control_full", "drop_flood_limit"];
    rig.withstands(|| {
        let send = |number: u32| {
            if number.is_multiple_of(500) {
                bystander.send(&frames::request(
                    bystander.mac,
                    Some(bystander.v4()),
                    [10, 0, 0, 2].into(),
                ));
            }
            let (from, address) = (nth_mac(number), nth_address([0xfd00, 0], number));
            let v4 = |number: u32| std::net::Ipv4Addr::from_bits(11 << 24 | number).into();
            stranger.send(&frames::request(from, Some(v4(number)), v4(number + 1)));
            stranger.send(&frames::request(from, Some(address.into()), ip("fd00::99")));
            stranger.send(&report(from, number % 500..number % 500 + 60, &[]));
        };
        flood(send, || counters.iter().all(|it| rig.near.total(it) > 0));
    });
    let refused = rig
        .near
        .show("counters")
        .into_iter()
        .filter(|row| row["counter"] == "drop_control_full" && row["af_xdp"] != 0);
    assert!(refused.map(|mut row| row["port"].take()).eq(["lan2"]));
}

#[test]
fn a_host_floods_the_routers_queue() {
    // So that the next hops of the other ports must answer during the flood.
    let rig = Rig::new("routing.reachable_time = 1", "");
    let stranger = &rig.on_routed;
    let envelope = frames::envelope(rig.mac_of("edge"), stranger.mac);
    let counters = ["drop_control_full", "drop_unresolved", "drop_no_route"];
    rig.withstands(|| {
        let send = |number: u32| {
            let source = nth_address([0xfd00, 3], number);
            // To a host that is not there, and to where no route leads.
            for prefix in [[0xfd00, 3], [0xfd09, 0]] {
                let path = icmpv6::Path {
                    source,
                    destination: nth_address(prefix, number),
                    hop_limit: 64,
                };
                stranger.send(&icmpv6::frame(envelope, path, &[128, 0, 0, 0, 0, 1, 0, 1]));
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
    let speakers = [
        rig.speaker(ospf::ALL_SPF_ROUTERS, 0),
        rig.speaker(ripng::ALL_RIP_ROUTERS, ripng::PORT),
        rig.speaker(rfc5444::ALL_MANET_ROUTERS, rfc5444::UDP_PORT),
    ];
    let news = wmrp_frame(Mac([2, 9, 9, 9, 9, 9]), (9, Kind::TC, 0), 2, &[]);
    rig.withstands(|| {
        let send = |_| {
            rig.on_core.send(&news);
            speakers.iter().for_each(|speak| speak(&[0xff; 101]));
        };
        flood(send, || {
            let counts = [
                rig.near.total("drop_not_neighbor"),
                rig.interface_count("ospf", "malformed"),
                rig.interface_count("ripng", "malformed"),
                rig.loadng_count("malformed"),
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
        let process =
            net.spawn(Command::new(BINARY).arg("monitor").arg("--socket").arg(&daemon.socket));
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
