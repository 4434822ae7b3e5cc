//! Terminals that move.

use std::io::{Read, Write};

use wire::Mac;

use crate::support::*;

on_both_engines!(
    a_terminal_that_moves_on_and_on_is_reached_at_each_place_and_keeps_its_connection,
    the_old_node_passes_frames_on_for_a_sender_that_has_not_heard,
);

fn a_terminal_that_moves_on_and_on_is_reached_at_each_place_and_keeps_its_connection(
    engine: &'static str,
) {
    let mut net = Net::new(engine);
    let nodes @ [first, second, third] = &net.line(&[1600, 1600]);
    let host = net.host("t7");
    let ends = [(&first.host, "lan"), (&second.host, "lan"), (&third.host, "lan"), (&host, "eth0")];
    let air = net.hub("air", &ends);
    (1..3).for_each(|index| air.plug(index, false));
    let roamer = Station::on(host, 7);
    roamer.host.ip("address add 10.0.0.7/24 dev eth0").unwrap();
    // One terminal stays at the first node, and one at the far end.
    let others =
        [(1, first), (3, third)].map(|(number, node)| net.terminal(number, (&node.host, "lan2")));
    for node in nodes {
        until("the ports to forward", || node.port("lan")["duty"] == "forwarding");
    }

    let (mut client, mut server) = tcp_pair(&others[1].host, &roamer.host, "10.0.0.7:7");

    for (from, to) in [(0, 1), (1, 2), (2, 0), (0, 2), (2, 0)] {
        air.plug(from, false);
        air.plug(to, true);
        // The roamer sends one frame, which goes no further than the new node.
        roamer.send_broadcast();
        until("the move to be known", || {
            nodes.iter().all(|node| node.node_of(roamer.mac) == Some(to as u64 + 1))
        });
        for other in &others {
            other.deliver(&roamer, roamer.mac, 60);
        }
        client.write_all(&[to as u8; 5000]).unwrap();
        let mut received = [9; 5000];
        server.read_exact(&mut received).unwrap();
        assert_eq!(received, [to as u8; 5000]);
    }
}

fn the_old_node_passes_frames_on_for_a_sender_that_has_not_heard(engine: &'static str) {
    let mut net = Net::new(engine);
    let [sender, old, new] = ["sender", "old", "new"].map(|name| net.quiet_host(name));
    let hub = net.hub("hub", &[(&sender, "east"), (&old, "west")]);
    lab::cable((&old, "east"), (&new, "west")).unwrap();
    let [sender, old, new] = &net.start_line([&sender, &old, &new]);
    let [a, before, after] =
        [(1, sender), (2, old), (3, new)].map(|(number, node)| net.station_at(number, node));
    before.announce_to(&[sender]);

    // The sender's probes are still echoed, but it gets no WMRP broadcasts.
    hub.0.run("nft add table bridge t ; add chain bridge t c { type filter hook forward priority 0 ; }").unwrap();
    hub.0.run("nft add rule bridge t c iifname p1 ether type 0x1234 ether daddr ff:ff:ff:ff:ff:ff drop").unwrap();
    after.send(&frames::data(Mac::BROADCAST, before.mac, 60));
    until("the old node to hear", || old.node_of(before.mac) == Some(3));
    let frame = frames::data(before.mac, a.mac, 60);
    a.send(&frame);
    after.expect(&frame);
    assert_eq!((sender.node_of(before.mac), before.tap.drain().contains(&frame)), (Some(2), false));
}
