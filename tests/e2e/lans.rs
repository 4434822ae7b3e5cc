//! The `auto` role, and LANs with more than one Rbridge.

use lab::{Host, Signal};
use wire::Mac;

use crate::support::*;

on_both_engines!(
    bare_ports_are_a_whole_set_up,
    two_rbridges_on_one_lan_deliver_each_frame_once_and_take_over_from_each_other,
    rbridges_and_terminals_can_share_one_segment,
);

fn bare_ports_are_a_whole_set_up(engine: &'static str) {
    let mut net = Net::new(engine);
    let hosts = ["n1", "n2", "n3"].map(|name| net.host(name));
    for index in 0..3 {
        lab::cable((&hosts[index], "eth0"), (&hosts[(index + 1) % 3], "eth1")).unwrap();
    }
    let server = net.terminal(1, (&hosts[0], "eth2"));
    let client = net.terminal(2, (&hosts[2], "eth2"));
    let nodes = hosts.each_ref().map(|host| net.launch(host, "", "eth0 eth1 eth2"));
    let _dnsmasq = net.dhcp_server(&server.host);
    converge(&nodes.each_ref());
    client.get_lease();
    client.exchange_bulk(&server);
    assert_eq!(nodes[1].port("eth0")["role"], "auto");
    assert!([&server, &client].iter().all(|it| nodes[1].node_of(it.mac).is_some()));
}

/// Sends unicast and broadcast frames each way until they arrive, and checks that none came twice.
#[track_caller]
fn exchange_once(a: &Station, b: &Station) {
    for (from, to) in [(a, b), (b, a)] {
        for destination in [to.mac, Mac::BROADCAST] {
            let mut seen = Vec::new();
            until("a frame to get through", || {
                from.send(&frames::data(destination, from.mac, 60));
                let is_data = |frame: &Vec<u8>| frame[12..14] == frames::DATA.to_be_bytes();
                seen.extend(to.tap.drain().into_iter().filter(is_data));
                seen.iter().filter(|it| it[..12] == [destination.0, from.mac.0].concat()).count()
                    >= 10
            });
            let count = seen.len();
            seen.sort();
            seen.dedup();
            assert_eq!(seen.len(), count, "a frame came twice");
            assert!(seen.iter().all(|it| frames::source(it) != to.mac), "a frame came back");
        }
    }
}

fn forwarders(nodes: &[&Daemon], port: &str) -> Vec<usize> {
    (0..nodes.len()).filter(|index| nodes[*index].port(port)["duty"] == "forwarding").collect()
}

fn two_rbridges_on_one_lan_deliver_each_frame_once_and_take_over_from_each_other(
    engine: &'static str,
) {
    let mut net = Net::with_config(engine, "mesh.flood = \"all\"");
    let hosts: [Host; 3] = net.cable_line(&[1500, 1500]);
    let near = net.quiet_host("near");
    // In this order no veth has the same index at both ends. If one did, Linux would keep the
    // switch's port blocked for up to a second after carrier, and its node would miss beacons.
    let lan = net.hub("lan", &[(&near, "eth0"), (&hosts[0], "lan"), (&hosts[2], "lan")]);
    lan.learn();
    let (near, far) = (Station::on(near, 1), net.station(2, (&hosts[1], "lan")));

    // The terminals send frames while the nodes start.
    let mut nodes =
        [0, 1, 2].map(|index| net.launch(&hosts[index], "", &Net::line_flags(index + 1)));
    exchange_once(&near, &far);
    converge(&nodes.each_ref());
    let on_lan = |nodes: &[Daemon; 3]| forwarders(&[&nodes[0], &nodes[2]], "lan");
    let [first] = on_lan(&nodes)[..] else { panic!("{:?}", on_lan(&nodes)) };
    let second = 1 - first;
    let id = |index: usize| 2 * index + 1;
    until("the other to stand by", || nodes[2 * second].port("lan")["forwarder"] == id(first));

    // The switch sees no loss of carrier, and the far terminal announces nothing.
    nodes[2 * first].stop(Signal::SIGKILL);
    exchange_once(&near, &far);
    nodes[2 * first] = net.launch(&hosts[2 * first], "", &Net::line_flags(id(first)));
    exchange_once(&near, &far);
    converge(&nodes.each_ref());
    until("the restarted node to stand by", || {
        nodes[2 * first].port("lan")["forwarder"] == id(second)
    });

    let set_port = |state| lan.0.ip(&format!("link set p{} {state}", second + 1)).unwrap();
    set_port("down");
    exchange_once(&near, &far);
    set_port("up");
    exchange_once(&near, &far);
    until("it to stand by", || nodes[2 * second].port("lan")["duty"] == "standby");
    assert_eq!(on_lan(&nodes), [first]);
    assert!(nodes.iter().all(|node| !node.logged("is cabled")));
}

fn rbridges_and_terminals_can_share_one_segment(engine: &'static str) {
    let mut net = Net::with_config(engine, "mesh.flood = \"all\"");
    let hosts = ["n1", "n2", "n3", "near"].map(|name| net.quiet_host(name));
    let _segment = net.hub("segment", &hosts.each_ref().map(|host| (host, "eth0")));
    let behind = [0, 1, 2].map(|index| net.station(index as u8 + 1, (&hosts[index], "eth1")));
    let nodes = [0, 1, 2].map(|index| net.launch(&hosts[index], "", "eth0 eth1"));
    let near = Station::on(hosts[3].clone(), 4);
    converge(&nodes.each_ref());
    until("the election", || nodes.iter().all(|node| node.port("eth0")["forwarder"].is_u64()));
    for (a, b) in
        [(&near, &behind[0]), (&near, &behind[1]), (&near, &behind[2]), (&behind[0], &behind[2])]
    {
        a.tap.drain();
        b.tap.drain();
        exchange_once(a, b);
    }
    assert_eq!(forwarders(&nodes.each_ref(), "eth0").len(), 1);
}
