//! Traffic classes, priorities and flows, as a qdisc sees them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::UdpSocket;

use socket2::SockRef;
use wire::tunnel::Tunnel;

use crate::support::*;

on_both_engines!(
    voice_has_its_class_in_the_label_and_overtakes_bulk_in_the_queue,
    each_flow_in_a_tunnel_has_a_hash_of_its_own,
);

/// Two nodes that are joined by a hub, each with a terminal. The first one's core port has a shaper.
fn shaped_link(net: &mut Net, shaper: &str) -> ([Daemon; 2], [Station; 2], Hub) {
    let hosts @ [west, east] = &["n1", "n2"].map(|name| net.quiet_host(name));
    let hub = net.hub("hub", &[(west, "east"), (east, "west")]);
    west.run(&format!("tc qdisc add dev east root handle 1: {shaper}")).unwrap();
    let nodes = net.start_line(hosts.each_ref());
    let [a, b] = [net.terminal_at(1, &nodes[0]), net.terminal_at(2, &nodes[1])];
    a.announce_to(&nodes.each_ref());
    b.announce_to(&nodes.each_ref());
    a.ping(b.v4());
    (nodes, [a, b], hub)
}

fn socket(from: &Station, to: &UdpSocket, dscp: u32) -> UdpSocket {
    let socket = udp_socket(&from.host, (from.v4(), 0));
    socket.connect(to.local_addr().unwrap()).unwrap();
    SockRef::from(&socket).set_tos_v4(dscp << 2).unwrap();
    socket
}

fn voice_has_its_class_in_the_label_and_overtakes_bulk_in_the_queue(engine: &'static str) {
    const BULK: usize = 60;
    let mut net = Net::new(engine);
    let ([west, _east], [a, b], hub) =
        shaped_link(&mut net, "tbf rate 200kbit burst 1600 limit 1m");
    west.host.run("tc qdisc add dev east parent 1:1 pfifo_fast").unwrap();
    let receiver = udp_socket(&b.host, (b.v4(), 0));
    let bulk = socket(&a, &receiver, 0);
    let voice = socket(&a, &receiver, 46);
    let link = hub.tap(0);

    // The shaper needs 2.5 s for the bulk frames.
    for _ in 0..BULK {
        bulk.send(&[b'b'; 1000]).unwrap();
    }
    voice.send(&[b'v'; 1000]).unwrap();
    let classes: Vec<(u8, u8)> = (0..=BULK)
        .map(|_| link.receive(TIMEOUT, |frame| frame.len() == 1068).unwrap())
        .map(|frame| (frame[1000], Tunnel::parse(&frame).unwrap().0.class.get()))
        .collect();
    assert_eq!(BTreeSet::from_iter(&classes), BTreeSet::from([&(b'b', 0), &(b'v', 5)]));
    assert_eq!(classes.last(), Some(&(b'b', 0)), "the voice frame waited for all the others");
}

fn each_flow_in_a_tunnel_has_a_hash_of_its_own(engine: &'static str) {
    const FLOWS: u8 = 32;
    let mut net = Net::new(engine);
    let (_nodes, [a, b], hub) = shaped_link(&mut net, "tbf rate 1gbit burst 1m limit 1m");
    let receiver = udp_socket(&b.host, (b.v4(), 0));
    // A veth passes the flow hash on with the frame.
    let link = hub.tap(0).showing_flow_hashes().unwrap();

    let mut hashes: BTreeMap<u8, BTreeSet<usize>> = BTreeMap::new();
    for flow in 0..FLOWS {
        let sender = socket(&a, &receiver, 0);
        for _ in 0..3 {
            sender.send(&[0; 1200]).unwrap();
            let is_udp = |frame: &[u8]| Tunnel::parse(frame).is_ok() && frame.get(49) == Some(&17);
            hashes.entry(flow).or_default().insert(link.receive(TIMEOUT, is_udp).unwrap().len());
        }
    }
    let distinct: BTreeSet<&usize> = hashes.values().flatten().collect();
    assert!(hashes.values().all(|it| it.len() == 1) && distinct.len() > 20, "{hashes:?}");
}
