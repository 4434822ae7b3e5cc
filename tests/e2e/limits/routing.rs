//! The tables of the router and of its protocols.

use ipnet::Ipv6Net;
use wire::loadng::{Message, Metric, Routing, Types};
use wire::ospf::{self, AreaId, Body, Hello, RouterId, options};
use wire::rfc5444;
use wire::ripng::{self, Command, Entry};

use super::rig::*;
use crate::support::frames::Resolution;
use crate::support::*;

#[test]
fn a_scan_keeps_no_host_out_and_a_full_neighbour_cache_takes_no_more() {
    const MAX_HOSTS: u32 = 16_384;
    /// A batch of this size fits in a worker's buffers.
    const BATCH: u32 = 200;
    let rig = Rig::new("", "");
    let near = &rig.near;
    let stranger = &rig.on_routed;
    let envelope = frames::envelope(rig.near.port_mac("edge"), stranger.mac);
    let send_to = |number| {
        let [source, destination] = [[0xfd00, 9], [0xfd00, 3]].map(|it| nth_address(it, number));
        stranger.send(&frames::echo_request(envelope, source, destination));
    };
    let cached = || near.show("neighbor-cache").len() as u32;
    rig.assert_no_loss_during(|| {
        let others = cached();
        let before = near.count("to_control", "af_xdp");
        for end in (BATCH..=2000).step_by(BATCH as usize) {
            (end - BATCH..end).for_each(|it| send_to(1 << 20 | it));
            until("the batch to be read", || {
                near.count("to_control", "af_xdp") >= before + u64::from(end)
            });
        }
        until("the oldest to be given up", || near.total("drop_unresolved") >= 2000 - 1024);
        assert!(cached() <= others + 1024);
        rig.hosts[0].run("ping -c 1 -w 15 fd00:3::2").unwrap();
        until("the rest to be given up", || near.total("drop_unresolved") == 2000);
        until("them to be forgotten", || cached() < 10);

        // Now every address answers.
        let mut next = 0..2 * MAX_HOSTS;
        while near.total("drop_unresolved") == 2000 {
            let mut asked = 0;
            next.by_ref().take(BATCH as usize).for_each(send_to);
            until("each to be asked for or refused", || {
                for frame in stranger.tap.drain() {
                    if let Some(Resolution::Asks(address)) = frames::resolution(&frame)
                        && address.to_string().starts_with("fd00:3::1:0:")
                    {
                        stranger.send(&frames::announcement(nth_mac(0), address));
                        asked += 1;
                    }
                }
                asked >= BATCH || near.total("drop_unresolved") > 2000
            });
        }
        // Next hops are in the cache too.
        assert!((MAX_HOSTS..MAX_HOSTS + others).contains(&cached()));
    });
}

#[test]
fn ospf_takes_no_more_neighbours_or_lsas_than_it_may() {
    let rig = Rig::new("ospf.max_lsas = 30", "");
    let near = &rig.near;
    let send = rig.protocol_sender(ospf::ALL_SPF_ROUTERS, 0);
    let hello = Hello {
        interface: 1,
        priority: 0,
        options: options::V6 | options::EXTERNAL | options::ROUTER,
        hello_interval: 1,
        dead_interval: DEAD_INTERVAL,
        designated: RouterId::NONE,
        backup: RouterId::NONE,
        neighbors: Vec::new(),
    };
    let routes: String = (1..=50).map(|it| format!("fd01:{it}::/32\n")).collect();
    let file = rig.net.write("routes", routes);
    rig.assert_no_loss_during(|| {
        for router in (100..400).map(RouterId) {
            let body = Body::Hello(hello.clone());
            let packet = ospf::Packet { router, area: AreaId::BACKBONE, instance: 0, body };
            send(&packet.encode_between(STRANGER, ospf::ALL_SPF_ROUTERS));
        }
        until("the refusals", || rig.interface_count("ospf", "rejected") == 300 - 256);
        assert!(near.logged("the link has 256 neighbours already"));

        rig.far.ask(&format!("route load {} blackhole --mirror", file.display())).unwrap();
        until("the refusals", || {
            near.row("ospf interfaces", "port", "wan")["over_limit"].as_u64() >= Some(20)
        });
        assert_eq!(near.show("ospf database").len(), 30);
    });
}

#[test]
fn ripng_takes_no_more_routes_or_requests_than_it_may() {
    let rig = Rig::new("ripng.max_routes = 20\nripng.timeout = 180\nripng.preference = 100", "");
    let send_packet = rig.protocol_sender(ripng::ALL_RIP_ROUTERS, ripng::PORT);
    let send = |command, entries| send_packet(&ripng::Packet { command, entries }.encode());
    let refused = || rig.interface_count("ripng", "over_limit");
    rig.assert_no_loss_during(|| {
        let route = |it| Entry::route(Ipv6Net::from(nth_address([0xfd01, 0], it)), 1, 0);
        send(Command::Response, (0..50).map(route).collect());
        // The far node's LAN takes one entry.
        until("the refusals", || refused() == 50 - 19);
        assert_eq!(rig.near.row("ripng neighbors", "port", "edge")["routes"], 19);

        // Equal requests would share an answer.
        (0..500).for_each(|it| send(Command::Request, vec![route(it)]));
        until("requests to be refused", || refused() > 50 - 19);
    });
}

#[test]
fn loadng_takes_no_more_originators_than_it_may() {
    let rig = Rig::new("loadng.max_routes = 20\nloadng.net_traversal_time = 10", "");
    let send = rig.protocol_sender(rfc5444::ALL_MANET_ROUTERS, rfc5444::UDP_PORT);
    rig.assert_no_loss_during(|| {
        for number in 0..100 {
            let request = Routing {
                originator: nth_address([0xfd01, 0], number),
                destination: nth_address([0xfd02, 0], 0),
                sequence: 1,
                metric: Metric::HopCount,
                hop_count: 0,
                hop_limit: 1,
            };
            send(&Message::Request(request).build(Types::DEFAULT).packet());
        }
        until("the refusals", || rig.near.loadng_count("over_limit") == 80);
        let routes = rig.near.show("loadng");
        assert_eq!(routes.iter().filter(|row| !row["sequence"].is_null()).count(), 20);
    });
}
