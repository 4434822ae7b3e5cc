//! Multicast across the mesh, with Linux hosts as listeners.

use lab::Sources;

use crate::support::*;

on_both_engines!(
    a_stream_crosses_only_the_links_that_lead_to_its_listeners,
    a_listener_that_roams_gets_its_stream_at_the_new_place,
    the_gateway_carries_streams_into_the_mesh_and_out_of_it,
);

const GROUP: &str = "ff05::1234";

fn a_stream_crosses_only_the_links_that_lead_to_its_listeners(engine: &'static str) {
    let mut net = Net::new(engine);
    let hosts @ [first, second, third] = &["n1", "n2", "n3"].map(|name| net.quiet_host(name));
    let hubs = [("west", first, second), ("east", second, third)]
        .map(|(name, a, b)| net.hub(name, &[(a, "east"), (b, "west")]));
    let nodes =
        [0, 1, 2].map(|index| net.launch_with_fixed_mtus(&hosts[index], index + 1, [1500; 2]));
    converge(&nodes.each_ref());
    let [source, middle, far] =
        &[0, 1, 2].map(|index| net.terminal_at(index as u8 + 1, &nodes[index]));
    let beside = net.terminal(4, (third, "lan2"));
    source.host.ip("address add fd00::77/64 dev eth0 nodad").unwrap();
    beside.host.sysctl("ipv6/conf/eth0/force_mld_version", "1").unwrap();
    let [sender, other] =
        [source.v6(), ip("fd00::77")].map(|address| source.sender(address, GROUP));
    let cores = hubs.each_ref().map(|hub| hub.tap(0));
    let on = |wanted: [u8; 5]| {
        let links = [&cores[0], &middle.tap, &cores[1], &far.tap, &beside.tap];
        links.into_iter().zip(wanted.map(|it| it == 1)).collect::<Vec<_>>()
    };

    sender.reaches(&on([0, 0, 0, 0, 0]));
    let near = middle.join(GROUP, ANY);
    sender.reaches(&on([1, 1, 0, 0, 0]));
    let filtered = far.join(GROUP, Sources::Only(&[sender.address]));
    sender.reaches(&on([1, 1, 1, 1, 0]));
    other.reaches(&on([1, 1, 0, 0, 0]));
    // These datagrams are full-size, so the core carries them in fragments.
    sender.is_received_by(&filtered);
    assert!(nodes[1].total("reassembled") > 0);
    let old = beside.join(GROUP, ANY);
    drop(near);
    sender.reaches(&on([1, 0, 1, 1, 1]));
    assert_eq!(nodes[2].group_on("lan2", GROUP)["version"], 1);
    assert_eq!(nodes[0].row("groups", "group", GROUP)["node_id"], 3);
    drop((filtered, old));
    sender.reaches(&on([0, 0, 0, 0, 0]));

    // No report leaves its port, and groups of link scope stay off the core.
    let tap = hubs[1].tap(1);
    let _member = far.join("ff02::fb", ANY);
    source.sender(source.v6(), "ff02::fb").reaches(&on([0, 0, 0, 0, 0]));
    assert!(tap.drain().iter().all(|frame| !frame.get(26..).is_some_and(is_mld)));
}

#[test]
fn a_stream_with_one_listener_stays_in_xdp_all_the_way() {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new("xdp");
    let (nodes @ [west, _, _east], source, listener) = &net.line_with_terminals(&[1600, 1600]);
    listener.set_gro(true);
    until("XDP to serve every port", || {
        let mut ports = nodes.iter().flat_map(|node| node.show("ports"));
        ports.all(|port| port["tx_path"] != "af-xdp" || port["mac"] == west.port("lan")["mac"])
    });
    let sender = source.sender(source.v6(), GROUP);
    let member = listener.join(GROUP, ANY);
    sender.is_received_by(&member);
    let before = nodes.each_ref().map(|node| node.count("multicast", "af_xdp"));
    sender.reaches(&[(&listener.tap, true)]);
    assert_eq!(nodes.each_ref().map(|node| node.count("multicast", "af_xdp")), before);
    assert!(nodes.iter().all(|node| node.count("multicast", "xdp") >= 30));
}

fn a_listener_that_roams_gets_its_stream_at_the_new_place(engine: &'static str) {
    // Queries are so rare that only the query on arrival can bring the stream back.
    let mut net = Net::with_config(engine, "mesh.mld.query_interval = \"1h\"");
    let [first, second, third] = &net.line(&[1600, 1600]);
    let host = net.host("t7");
    let air = net.hub("air", &[(&second.host, "lan"), (&third.host, "lan"), (&host, "eth0")]);
    air.plug(1, false);
    let (roamer, source) = (Station::on(host, 7), net.terminal_at(1, first));
    let sender = source.sender(source.v6(), GROUP);
    let member = roamer.join(GROUP, ANY);
    let ports = [air.tap(0), air.tap(1)];
    sender.reaches(&[(&ports[0], true), (&ports[1], false)]);

    air.plug(0, false);
    air.plug(1, true);
    roamer.send_broadcast();
    sender.is_received_by(&member);
    sender.reaches(&[(&ports[0], false), (&ports[1], true)]);
}

fn the_gateway_carries_streams_into_the_mesh_and_out_of_it(engine: &'static str) {
    let mut net = Net::new(engine);
    let (gateway, edge) = (net.host("gateway"), net.quiet_host("edge"));
    lab::cable_with((&gateway, "core"), (&edge, "core"), "mtu 1600").unwrap();
    let outside = net.static_lan(1, (&gateway, "wan"));
    let edge = net.daemon(&edge, "--core core --access lan --access lan2");
    let ports = routed_port("mesh0", "mld = {}") + &routed_port("wan", "mld = {}");
    net.config = format!("mesh.interface = \"mesh0\"\n{ports}");
    let gateway = net.daemon(&gateway, "--core core");
    gateway.host.ip("address add fd00::100/64 dev mesh0 nodad").unwrap();
    converge(&[&gateway, &edge]);
    let (inside, beside) = (net.terminal_at(2, &edge), net.terminal(3, (&edge.host, "lan2")));
    until("the gateway to be known as a router", || edge.row("groups", "group", "*").is_object());
    assert_eq!(gateway.row("queriers", "port", "mesh0")["is_self"], true);

    let sender = outside.sender(ip("fd00:1::2"), GROUP);
    let member = inside.join(GROUP, ANY);
    sender.reaches(&[(&inside.tap, true), (&beside.tap, false)]);
    sender.is_received_by(&member);
    drop(member);
    until("the gateway to hear of the leave", || gateway.group_on("mesh0", GROUP).is_null());

    let sender = inside.sender(inside.v6(), "ff0e::5");
    let member = outside.join("ff0e::5", ANY);
    sender.reaches(&[(&outside.tap, true), (&beside.tap, false)]);
    sender.is_received_by(&member);
}

#[test]
fn a_snooping_switch_with_its_own_querier_hides_neither_streams_nor_neighbour_discovery() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1600]);
    let host = net.host("t1");
    let switch = net.hub("switch", &[(&west.host, "lan"), (&host, "eth0")]);
    switch.0.sysctl("ipv6/conf/hub/disable_ipv6", "0").unwrap();
    switch.0.ip("address add fe80::1/64 dev hub nodad").unwrap();
    for setting in [
        "mcast_mld_version 2 mcast_query_response_interval 10",
        "mcast_snooping 1",
        "mcast_querier 1",
    ] {
        switch.0.ip(&format!("link set hub type bridge {setting}")).unwrap();
    }
    switch.0.ip("link set p0 type bridge_slave mcast_flood off").unwrap();
    let (near, far) = (Station::on(host, 1), net.terminal_at(2, east));
    near.host.ip("address add fd00::1/64 dev eth0 nodad").unwrap();
    until("the switch to win", || west.row("queriers", "port", "lan")["is_self"] == false);
    until("the switch to know of the Rbridge", || {
        switch.0.run("bridge -d mdb show").unwrap().contains("router ports on hub: p0")
    });

    near.ping(far.v6());
    let _members = [&near, &far].map(|it| it.join(GROUP, ANY));
    near.sender(near.v6(), GROUP).reaches(&[(&far.tap, true)]);
    far.sender(far.v6(), GROUP).reaches(&[(&near.tap, true)]);
}
