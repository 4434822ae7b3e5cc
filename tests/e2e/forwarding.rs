//! Bridging: many nodes act as one Ethernet switch.

use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use wire::Mac;

use crate::support::*;

on_both_engines!(
    stock_hosts_get_leases_ping_and_move_bulk_data,
    the_chosen_engine_carries_known_unicast,
    ports_of_one_node_are_bridged,
    full_size_packets_cross_three_smaller_links,
    jumbo_frames_cross_where_every_link_allows,
    vlan_tags_cross_intact_and_keep_terminals_apart,
    a_port_without_native_xdp_carries_bulk_tcp_in_generic_mode,
    a_broadcast_reaches_each_terminal_once_round_a_ring,
);

fn stock_hosts_get_leases_ping_and_move_bulk_data(engine: &'static str) {
    let mut net = Net::new(engine);
    let [west, _middle, east] = &net.line_with_fixed_mtus(&[1500, 1500]);
    let server = net.terminal_at(1, west);
    let client = net.terminal_at(2, east);
    client.host.ip("-4 address flush dev eth0").unwrap();

    let dnsmasq = net.dhcp_server(&server.host);
    // The DISCOVER comes from a terminal that nobody has heard of.
    client.host.ip("link set eth0 address 02:00:00:00:00:42").unwrap();
    client.get_lease();
    assert_eq!(dnsmasq.log().matches("DHCPDISCOVER").count(), 1);
    until("the lease to spread", || {
        east.row("bindings", "address", "10.0.0.2")["source"] == "dhcp"
    });
    assert_eq!(east.mac_bound_to("10.0.0.2").unwrap(), "02:00:00:00:00:42");

    client.host.ip("address add 10.0.0.2/24 dev eth0").unwrap();
    for address in [server.v4(), server.v6()] {
        client.ping(address);
        let receiver = udp_receiver(&server.host, (address, 7));
        let own: IpAddr = if address.is_ipv4() { client.v4() } else { client.v6() };
        udp_socket(&client.host, (own, 0)).send_to(b"checksummed", (address, 7)).unwrap();
        assert_eq!(receiver.recv(&mut [0; 20]).unwrap(), 11);
    }
    client.exchange_bulk(&server);
    assert!(east.logged("MTU 1500 has no room"));
}

fn the_chosen_engine_carries_known_unicast(engine: &'static str) {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new(engine);
    let [west, middle, east] = &net.line_with_fixed_mtus(&[1526, 1526]);
    let [a, b] = [(1, west), (2, east)].map(|(number, node)| {
        let terminal = net.terminal_at(number, node);
        terminal.set_gro(true);
        until("the path to change", || node.port("lan")["tx_way"] == direct_tx_way(engine));
        terminal
    });
    a.exchange_bulk(&b);

    let (chosen, other) = if engine == "xdp" { ("xdp", "af_xdp") } else { ("af_xdp", "xdp") };
    for (node, action) in [(west, "pushed"), (middle, "switched"), (east, "popped")] {
        let (carried, strays) = (node.count(action, chosen), node.count(action, other));
        assert!(carried > 10_000 && strays < 50, "{action}: {carried} against {strays}");
        assert_eq!(node.total("fragmented"), 0);
    }
    assert!(!west.logged("no room"));
}

fn ports_of_one_node_are_bridged(engine: &'static str) {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new(engine);
    let [node] = &net.line(&[]);
    let (a, b) = (net.terminal_at(1, node), net.terminal(2, (&node.host, "lan2")));
    b.set_gro(true);
    until("the path to change", || {
        node.port("lan2")["tx_way"] == direct_tx_way(engine) && node.port("lan2")["state"] == "up"
    });
    a.exchange_bulk(&b);
    assert!(node.count("bridged", &engine.replace('-', "_")) > 10_000);
}

fn full_size_packets_cross_three_smaller_links(engine: &'static str) {
    let mut net = Net::new(engine);
    let nodes: [Daemon; 4] = net.line_with_fixed_mtus(&[1500, 1400, 1280]);
    let (a, b) = (net.terminal_at(1, &nodes[0]), net.terminal_at(2, &nodes[3]));
    for size in [1226, 1227, 1346, 1347, 1446, 1447, 1472] {
        a.ping_with_size(b.v4(), size);
    }
    a.exchange_bulk(&b);
    assert!(nodes.iter().all(|node| node.total("fragmented") > 0));
}

fn jumbo_frames_cross_where_every_link_allows(engine: &'static str) {
    let mut net = Net::new(engine);
    let [west, _middle, east] = &net.line(&[9026, 9000]);
    let [a, b] = [(1, west), (2, east)].map(|(number, node)| {
        let terminal = net.terminal_at(number, node);
        terminal.host.ip("link set eth0 mtu 9000").unwrap();
        node.host.ip("link set lan mtu 9000").unwrap();
        until("the new MTU", || node.port("lan")["mtu"] == 9000);
        terminal
    });
    a.ping_with_size(b.v4(), 8972);
    a.exchange_bulk(&b);
}

fn vlan_tags_cross_intact_and_keep_terminals_apart(engine: &'static str) {
    let mut net = Net::new(engine);
    let nodes @ [west, middle, east] = &net.line_with_fixed_mtus(&[1500, 1600]);
    let [a, b, c] =
        [(1, west), (2, middle), (3, east)].map(|(number, node)| net.station_at(number, node));
    let shared = Mac([2, 0, 0, 0, 0, 9]);
    let tag = |vlan: u8| [0x81, 0x00, 0xa0, vlan];
    for (station, vlan) in [(&b, 10), (&c, 20)] {
        station.send(&frames::tagged(&frames::data(Mac::BROADCAST, shared, 60), &tag(vlan)));
    }
    let homes = |node: &Daemon| {
        let rows = node.show("terminals");
        Vec::from_iter(rows.iter().map(|it| format!("{} {}", it["vlan"], it["node_id"])))
    };
    until("both to be learned", || nodes.iter().all(|node| homes(node) == ["10 2", "20 3"]));

    // A packet socket sends no service tag beyond the MTU.
    a.host.ip("link set eth0 mtu 1504").unwrap();
    let double = [0x88, 0xa8, 0, 20, 0x81, 0, 0, 5];
    for (station, tags, len) in [
        (&b, &tag(10)[..], 60),
        (&c, &tag(20), 60),
        (&b, &tag(10), 1514),
        (&c, &double, 200),
        (&c, &double[..4], 1514),
    ] {
        let frame = frames::tagged(&frames::data(shared, a.mac, len), tags);
        a.send(&frame);
        assert_eq!(station.expect(&frame), [[0u8; 0]; 0]);
    }
    let announcement = frames::tagged(&frames::announcement(shared, c.v4()), &tag(20));
    c.send(&announcement);
    a.expect(&announcement);
}

fn a_port_without_native_xdp_carries_bulk_tcp_in_generic_mode(engine: &'static str) {
    let mut net = Net::new(engine);
    let [west, east] = &net.line(&[1500]);
    // A Linux bridge has no native XDP, and passes on its terminal's 64 KB packets whole.
    let a = net.terminal(1, (&west.host, "inner"));
    west.host.ip("link add lan up type bridge mcast_snooping 0").unwrap();
    west.host.ip("link set inner master lan").unwrap();
    west.wait_for_port("lan");
    let b = net.terminal_at(2, east);

    assert_eq!(west.port("lan")["xdp_mode"], "generic");
    assert_eq!(west.port("lan")["rx_path"], "af-xdp");
    assert!(west.logged("lan: native XDP was refused"));
    a.exchange_bulk(&b);
    let (whole, segments) = (west.count("to_workers", "xdp"), west.count("rx_packets", "af_xdp"));
    assert!(segments > whole, "nothing was segmented: {whole} frames became {segments}");
    assert_eq!(west.total("drop_too_big"), 0);
}

fn a_broadcast_reaches_each_terminal_once_round_a_ring(engine: &'static str) {
    let mut net = Net::with_config(engine, "mesh.flood = \"all\"");
    let nodes: [Daemon; 4] = net.line_with_fixed_mtus(&[1500; 3]);
    lab::cable((&nodes[3].host, "east"), (&nodes[0].host, "west")).unwrap();
    let near = |node: &Daemon| {
        node.show("nodes").iter().map(|it| it["hops"].as_u64().unwrap()).sum::<u64>() == 4
    };
    until("the ring to close", || nodes.iter().all(near));
    let stations: Vec<_> =
        (1..).zip(&nodes).map(|(number, node)| net.station_at(number, node)).collect();

    for (len, sender) in [60, 1514, 60, 1514].into_iter().zip(&stations) {
        let frame = frames::data(Mac::BROADCAST, sender.mac, len);
        sender.send(&frame);
        for station in stations.iter().filter(|it| it.mac != sender.mac) {
            assert_eq!(station.expect(&frame).len(), 0);
        }
    }
    assert!(
        stations.iter().all(|it| it.tap.receive(Duration::from_millis(50), |_| true).is_none())
    );
}

#[test]
fn tshark_reads_data_frames_as_an_ethernet_pseudowire() {
    let mut net = Net::new("xdp");
    let (west, east) = (net.quiet_host("west"), net.quiet_host("east"));
    let hub = net.hub("hub", &[(&west, "core"), (&east, "core")]);
    let (a, b) = (net.terminal(1, (&west, "lan")), net.terminal(2, (&east, "lan")));
    // tshark guesses that there is no control word if the destination's bytes 2 to 4 spell a vendor.
    b.host.ip("link set eth0 address 02:00:02:00:00:02").unwrap();
    let b = Station::on(b.host, 2);
    let daemons = [(&west, 1), (&east, 9)]
        .map(|(host, id)| net.daemon(host, &format!("--core core --access lan --node-id {id}")));
    converge(&daemons.each_ref());
    let tap = hub.tap(0);
    a.ping(b.v4());
    b.announce_to(&[&daemons[0]]);
    a.ping(b.v4());
    a.ping(b.v6());

    let mut tshark = Command::new("tshark");
    tshark.args(["-r", "-", "-Y", "icmp || icmpv6.type == 128 || arp"]);
    tshark.args(["-T", "fields", "-e", "frame.protocols", "-e", "mpls.label"]);
    let decoded = lab::output(tshark.stdin(net.pcap(&tap.drain()))).unwrap();
    for (inner, labels) in
        [("arp", "1048575,1"), ("ip:icmp:data", "9,1"), ("ipv6:icmpv6:data", "9,1")]
    {
        let line =
            format!("eth:ethertype:mpls:pwethheuristic:pwethcw:eth:ethertype:{inner}\t{labels}");
        assert!(decoded.lines().any(|it| it == line), "{decoded}");
    }
}
