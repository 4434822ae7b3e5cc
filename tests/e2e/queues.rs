//! Ports whose frames leave through the kernel's transmit queue.

use bpf::Attachment;
use bpf::tc::{Hook, Programs};
use lab::{Host, Signal, Tap, traffic};
use wire::Mac;

use crate::support::*;

on_both_engines!(a_shaper_gets_every_frame_from_when_it_is_added_until_it_is_removed);

/// Nodes 1, 2 and 3 in a row, with a terminal at each end. No port takes a redirect.
fn row_without_redirects(
    net: &mut Net,
    hosts: &[Host; 3],
    grace: u8,
) -> ([Daemon; 3], [Station; 2]) {
    let port = |(name, role)| port_table(name, role, "redirect = false");
    let ports = [("west", "core"), ("east", "core"), ("lan", "access")].map(port).concat();
    net.config = format!("restart.grace = {grace}\n{ports}");
    let nodes = [0, 1, 2].map(|at| net.launch(&hosts[at], "", &format!("--node-id {}", at + 1)));
    converge(&nodes.each_ref());
    let terminals = [net.terminal_at(1, &nodes[0]), net.terminal_at(2, &nodes[2])];
    terminals[0].ping(terminals[1].v6());
    (nodes, terminals)
}

#[track_caller]
fn assert_xdp_carried(nodes: &[Daemon]) {
    for node in nodes {
        let [xdp, workers] = ["xdp", "af_xdp"].map(|engine| node.count("tx_queued", engine));
        assert!(xdp > 5_000 && workers < 100, "XDP queued {xdp}, and the workers {workers}");
    }
}

#[test]
fn xdp_forwards_through_the_queues_and_checksums_stay_right_on_devices_without_offloads() {
    let mut net = Net::new("xdp");
    let hosts = net.cable_line::<3>(&[1600, 1600]);
    let (nodes, [a, b]) = row_without_redirects(&mut net, &hosts, 0);
    // The terminals leave their checksums unfinished. These ports would finish them a second time.
    for (node, port) in [(0, "east"), (0, "lan"), (2, "west"), (2, "lan")] {
        hosts[node].run(&format!("ethtool -K {port} tx off")).unwrap();
    }
    let port = nodes[1].port("east");
    assert_eq!(
        [&port["tx_path"], &port["tx_way"], &port["tx_reason"]],
        ["xdp", "kernel-queue", "configured"]
    );
    a.exchange_bulk(&b);
    assert_xdp_carried(&nodes);

    let tagged = |to: &Station, from: &Station| {
        frames::tagged(&frames::data(to.mac, from.mac, 1514), &[0x81, 0, 0xa0, 7])
    };
    until("XDP to deliver a tagged frame", || {
        let before = nodes[2].count("popped", "xdp");
        b.send(&tagged(&a, &b));
        let frame = tagged(&b, &a);
        a.send(&frame);
        b.expect(&frame);
        nodes[2].count("popped", "xdp") > before
    });
}

fn a_shaper_gets_every_frame_from_when_it_is_added_until_it_is_removed(engine: &'static str) {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::with_config(engine, "mesh.flood = 'all'");
    let ([west, east], a, b) = &net.line_with_stations(&[1600]);
    a.announce_to(&[west, east]);
    b.announce_to(&[west, east]);
    let direct = direct_tx_way(engine);
    until("the direct way", || west.port("east")["tx_way"] == direct);

    for _ in 0..2 {
        west.host.run("tc qdisc add dev east root tbf rate 1gbit burst 64k latency 50ms").unwrap();
        until("the shaper to be found", || west.port("east")["tx_reason"] == "shaper");
        assert!(west.logged("kernel's queue, as it has a shaper (tbf)"));
        assert_eq!(west.doctor("").contains("as it has the shaper tbf"), engine == "xdp");
        // The workers send the broadcasts, whatever the engine.
        for destination in [b.mac, Mac::BROADCAST] {
            let before = qdisc_count(&west.host, "east", "packets");
            for _ in 0..50 {
                a.deliver(b, destination, 1514);
            }
            assert!(qdisc_count(&west.host, "east", "packets") >= before + 50);
        }
        west.host.run("tc qdisc delete dev east root").unwrap();
        until("the direct way", || west.port("east")["tx_way"] == direct);
        let before = west.total("tx_queued");
        a.deliver(b, b.mac, 60);
        assert_eq!(west.total("tx_queued"), before);
    }
    assert_eq!(west.count("pushed", "xdp") >= 100, engine == "xdp");
}

#[test]
fn the_workers_use_the_queue_of_a_veth_without_redirects_only_if_it_has_a_qdisc() {
    let mut net = Net::new("xdp");
    let [node] = &net.line(&[]);
    let (a, b) = (net.station_at(1, node), net.station_on(2, node, "lan2"));

    a.deliver(&b, Mac::BROADCAST, 60);
    assert_eq!(node.count("tx_queued", "af_xdp"), 0);

    node.host.run("tc qdisc add dev lan2 root pfifo").unwrap();
    until("the workers to use the queue", || {
        a.deliver(&b, Mac::BROADCAST, 60);
        node.count("tx_queued", "af_xdp") > 0
    });
}

#[test]
fn a_frame_from_a_link_cannot_pose_as_one_that_xdp_has_tagged() {
    let mut net = Net::new("xdp");
    let hosts = net.cable_line::<3>(&[1600, 1600]);
    let (nodes, [a, b]) = row_without_redirects(&mut net, &hosts, 0);
    let outsider = net.station(3, (&hosts[0], "other"));
    let index = (hosts[0].ifindex("other").unwrap() as u16).to_be_bytes();
    let tags = [&[0x88, 0xa8], &index, &[0x88, 0xa8], &[0x0f, 0xff], &[0x88, 0xa8], &[0, 0]];
    let port = Mac(Tap::open(&hosts[0], "lan").unwrap().mac());
    for destination in [Mac::BROADCAST, port, b.mac] {
        let frame = frames::data(destination, a.mac, 60);
        a.send(&frames::tagged(&frame, &tags.map(|it| *it).concat()));
    }
    until("the frames to be dropped", || nodes[0].count("drop_malformed", "xdp") == 3);
    assert_eq!(outsider.tap.drain(), [[0u8; 0]; 0]);
}

#[test]
fn core_ports_on_vxlan_and_on_a_bridge_stay_in_xdp() {
    let mut net = Net::new("xdp");
    let hosts @ [one, two, three] = &["n1", "n2", "n3"].map(|name| net.quiet_host(name));
    lab::cable_with((one, "under"), (two, "under"), "mtu 1700").unwrap();
    for (host, port, own, other) in [(one, "east", 1, 2), (two, "west", 2, 1)] {
        host.ip(&format!("address add 192.0.2.{own}/24 dev under")).unwrap();
        let tunnel = format!("id 1 remote 192.0.2.{other} dstport 4789 dev under");
        host.ip(&format!("link add {port} up type vxlan {tunnel}")).unwrap();
    }
    lab::cable_with((two, "member"), (three, "west"), "mtu 1600").unwrap();
    two.ip("link add east up type bridge mcast_snooping 0").unwrap();
    two.ip("link set member master east").unwrap();

    let (mut nodes, [a, b]) = row_without_redirects(&mut net, hosts, 60);
    a.exchange_bulk(&b);
    assert_xdp_carried(&nodes);
    restart_loses_nothing(&net, &mut nodes, 1, [&a, &b]);
}

fn restart_loses_nothing(net: &Net, nodes: &mut [Daemon], index: usize, [a, b]: [&Station; 2]) {
    let node = &mut nodes[index];
    for signal in [Signal::SIGKILL, Signal::SIGUSR2] {
        // A reload brings the keeper up to date.
        node.ask("reload").unwrap();
        let stream = traffic::stream(&a.host, &b.host, b.v6(), || {
            node.stop(signal);
            // These pings last long enough for unanswered probes to take a link down.
            a.host.run(&format!("ping -c 8 -i 0.1 -w 15 {}", b.v6()))?;
            *node = net.daemon(&node.host, &format!("--node-id {}", index + 1));
            node.wait_for_new_tables();
            Ok(())
        });
        assert_eq!(stream.unwrap().lost, 0, "{signal}");
        assert!(node.logged("adopted") && node.count("tx_queued", "xdp") > 0);
    }
    assert!(nodes.iter().all(|node| !node.logged("lost node")));
}

#[test]
fn nodes_whose_ports_use_the_queues_restart_without_loss() {
    let mut net = Net::new("xdp");
    let hosts = net.cable_line::<3>(&[1600, 1600]);
    let (mut nodes, [a, b]) = row_without_redirects(&mut net, &hosts, 60);
    for index in [0, 1] {
        restart_loses_nothing(&net, &mut nodes, index, [&a, &b]);
    }
}

#[test]
fn a_node_with_a_shaper_restarts_without_loss_although_its_veth_peer_takes_no_xdp_frames() {
    let mut net = Net::new("xdp");
    let hosts = ["n1", "n2", "n3"].map(|name| net.quiet_host(name));
    lab::cable((&hosts[0], "east"), (&hosts[1], "west")).unwrap();
    net.hub("hub", &[(&hosts[1], "east"), (&hosts[2], "west")]);
    hosts[1].run("tc qdisc add dev east root tbf rate 100mbit burst 64k latency 50ms").unwrap();
    let (mut nodes, [a, b]) = row_without_redirects(&mut net, &hosts, 60);
    restart_loses_nothing(&net, &mut nodes, 1, [&a, &b]);
}

/// Fills a port's tcx hooks, so that the daemon falls back to clsact, as before Linux 6.6.
fn fill_tcx(host: &Host, port: &str) -> Vec<Attachment> {
    let ifindex = host.ifindex(port).unwrap();
    let links = (0..100).map_while(|_| {
        let programs = Programs::load().unwrap();
        // This program changes nothing that matters, on either hook.
        let harmless = programs.descriptor(Hook::Egress).unwrap();
        let attach =
            |hook| host.enter(|| Ok(Attachment::create_tcx(harmless, ifindex, hook)?)).ok();
        Some([attach(Hook::Ingress)?, attach(Hook::Egress)?])
    });
    links.flatten().collect()
}

#[test]
fn without_tcx_the_programs_are_clsact_filters_that_leave_other_filters_alone() {
    let mut net = Net::new("xdp");
    let hosts = net.cable_line::<3>(&[1600, 1600]);
    let middle = &hosts[1];
    let _links = ["west", "east"].map(|port| fill_tcx(middle, port));
    middle.run("tc qdisc add dev west clsact").unwrap();
    let filter = "prio 5 protocol ip u32 match u8 1 0xff at 9 flowid 1:1";
    middle.run(&format!("tc filter add dev west ingress {filter}")).unwrap();
    let state = || {
        let filters = ["west ingress", "west egress", "east ingress", "east egress"];
        let filters =
            filters.map(|list| middle.run(&format!("tc filter show dev {list}")).unwrap());
        filters.concat() + &middle.run("tc qdisc show").unwrap()
    };
    let before = state();

    let (mut nodes, [a, b]) = row_without_redirects(&mut net, &hosts, 60);
    assert!(state().contains("rbridge_queue") && state().contains("rbridge_flow"));
    a.exchange_bulk(&b);
    assert_xdp_carried(&nodes);
    restart_loses_nothing(&net, &mut nodes, 1, [&a, &b]);

    middle.run("tc qdisc delete dev east clsact").unwrap();
    until("the filters to be put back", || state().matches("name rbridge_").count() == 4);
    b.ping(a.v6());

    assert!(nodes[1].stop(Signal::SIGTERM));
    assert_eq!(state(), before);

    // After a crash, the keeper removes the filters.
    net.config = net.config.replace("grace = 60", "grace = 1");
    nodes[1] = net.daemon(middle, "--node-id 2");
    assert_ne!(state(), before);
    nodes[1].stop(Signal::SIGKILL);
    until("the keeper to clean up", || state() == before);
}

#[test]
fn a_shaper_is_found_at_the_root_and_beneath_it() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    node.ip("link add eth0 up numtxqueues 2 type veth peer name other").unwrap();
    let mut netlink = node.enter(|| Ok(runtime::netlink::Netlink::open()?)).unwrap();
    let tbf = "tbf rate 20mbit burst 32kb latency 50ms";
    for (command, expected) in [
        ("add dev eth0 clsact", None),
        ("add dev eth0 root pfifo", None),
        ("replace dev eth0 root htb", Some("htb")),
        ("replace dev eth0 root handle 1: mq", None),
        (&format!("add dev eth0 parent 1:2 {tbf}"), Some("tbf")),
        ("delete dev eth0 root", None),
    ] {
        netlink.take_changes();
        node.run(&format!("tc qdisc {command}")).unwrap();
        assert!(netlink.take_changes(), "{command}");
        let shapers =
            ["eth0", "other"].map(|name| netlink.interface(name).unwrap().unwrap().shaper);
        assert_eq!(shapers, [expected.map(String::from), None], "{command}");
    }
}
