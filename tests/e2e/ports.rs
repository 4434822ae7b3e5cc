//! Opening interfaces as ports, following their changes, and restoring them.

use lab::{Host, Signal};

use crate::support::*;

const FLAGS: &str = "--core core --access lan";

/// A network, its node with a core port that is down, and a terminal.
fn lone_node() -> (Net, Host, Station) {
    let mut net = Net::new("xdp");
    let [node, peer] = ["node", "peer"].map(|name| net.quiet_host(name));
    lab::cable((&node, "core"), (&peer, "eth0")).unwrap();
    node.ip("link set core down").unwrap();
    let terminal = net.terminal(1, (&node, "lan"));
    (net, node, terminal)
}

/// All the interface settings that the daemon might change.
fn settings(node: &Host) -> String {
    let of = |port: &str| {
        let link = link_details(node, port);
        let fields = ["flags", "mtu", "promiscuity", "xdp"].map(|field| link[field].to_string());
        fields.concat() + &node.run(&format!("ethtool -k {port}")).unwrap()
    };
    of("core") + &of("lan")
}

#[test]
fn a_stop_signal_restores_every_interface() {
    let (net, node, _terminal) = lone_node();
    until("carrier", || node.ip("link show lan").unwrap().contains("state UP"));
    let before = settings(&node);
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut daemon = net.daemon(&node, FLAGS);
        daemon.wait_for_port("core");
        assert_eq!(node.ip("-d link").unwrap().matches("promiscuity 1").count(), 2);
        assert!(daemon.stop(signal) && !daemon.socket.exists());
        assert_eq!(settings(&node), before);
    }
}

#[test]
fn after_sigkill_no_port_is_promiscuous_or_has_the_program() {
    let (net, node, _terminal) = lone_node();
    let taken =
        || ["promiscuity 1", "prog/xdp"].map(|sign| node.ip("-d link").unwrap().contains(sign));
    let mut daemon = net.daemon(&node, FLAGS);
    assert_eq!(taken(), [true; 2]);
    daemon.stop(Signal::SIGKILL);
    until("the kernel to let go", || taken() == [false; 2]);
}

#[test]
fn fifty_kills_and_immediate_starts_succeed() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    let (a, b) = (net.terminal(1, (&node, "lan")), net.terminal(2, (&node, "lan2")));
    let mut daemon = net.daemon(&node, "--access lan --access lan2");
    for _ in 0..50 {
        daemon.process.signal(Signal::SIGKILL).unwrap();
        daemon = net.daemon(&node, "--access lan --access lan2");
    }
    a.ping(b.v4());
}

#[test]
fn another_tools_program_is_named_and_left_alone() {
    let (net, node, _terminal) = lone_node();
    attach_foreign_xdp(&net, &node, "lan");
    let before = settings(&node);

    let error = net.failed_start(&node, FLAGS);
    assert!(error.contains("port lan") && error.contains("\"firewall\""), "{error}");
    assert_eq!(settings(&node), before);
}

#[test]
fn missing_privileges_are_named() {
    let (net, node, _terminal) = lone_node();
    let without =
        |capabilities: &str| format!("setpriv --bounding-set {capabilities} --inh-caps -all");
    for (dropped, named) in [
        ("-net_admin", "CAP_NET_ADMIN"),
        ("-net_raw", "CAP_NET_RAW"),
        ("-bpf,-sys_admin", "CAP_BPF"),
    ] {
        let error = net.launch(&node, &without(dropped), FLAGS).failure();
        assert!(error.contains(&format!("lacks {named}:")), "{error}");
    }
    let wrapper = format!("prlimit --memlock=65536 {}", without("-ipc_lock"));
    let error = net.launch(&node, &wrapper, FLAGS).failure();
    assert!(error.contains("16777216 bytes of locked memory"), "{error}");

    // The list is complete: the daemon runs with only these capabilities.
    let enough = without("-all,+net_admin,+net_raw,+bpf,+perfmon,+ipc_lock");
    let daemon = net.launch(&node, &enough, FLAGS);
    daemon.wait_until_ready();
    daemon.wait_for_port("lan");
}

#[test]
fn a_port_sends_through_the_kernels_queue_while_it_takes_no_redirect() {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new("xdp");
    let ([west, east], a, b) = &net.line_with_stations(&[1500]);
    a.announce_to(&[west]);
    b.announce_to(&[west]);
    for (gro, way) in [(false, "kernel-queue"), (true, "redirect"), (false, "kernel-queue")] {
        b.set_gro(gro);
        until("the path to change", || east.port("lan")["tx_way"] == way);
        assert_eq!(east.port("lan")["tx_path"], "xdp");
        assert_eq!(east.ask("show ports").unwrap().contains("takes no XDP redirect"), !gro);
        let before = east.count("popped", "xdp");
        a.deliver(b, b.mac, 60);
        assert_eq!(east.count("popped", "xdp"), before + 1);
    }
}

#[test]
fn ports_are_picked_up_by_name_when_they_appear_and_reappear() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1500]);
    let a = net.terminal_at(1, west);
    assert_eq!(east.port("lan")["state"], "absent");
    // If a deleted port kept its buffers, they would run out within these rounds.
    for number in 2..12 {
        let b = net.terminal_at(number, east);
        b.ping(a.v4());
        east.host.ip("link delete lan").unwrap();
        until("the terminal to go", || west.node_of(b.mac).is_none());
    }
    west.host.ip("link delete east").unwrap();
    until("the neighbour to go", || west.show("nodes").is_empty() && east.show("nodes").is_empty());
    lab::cable((&west.host, "east"), (&east.host, "west")).unwrap();
    converge(&[west, east]);
    net.terminal_at(12, east).ping(a.v4());
}

#[test]
fn a_change_that_is_lost_in_a_netlink_overrun_is_still_found() {
    let mut net = Net::new("xdp");
    let [node] = &net.line(&[]);
    let a = net.terminal_at(1, node);
    node.process.signal(Signal::SIGSTOP).unwrap();
    lab::cable((&node.host, "x"), (&node.host, "y")).unwrap();
    let noise = net.write("noise", "link set x mtu 1400\nlink set x mtu 1500\n".repeat(2000));
    node.host.ip(&format!("-batch {}", noise.display())).unwrap();
    let b = net.terminal(2, (&node.host, "lan2"));
    let sockets = node.host.run("cat /proc/net/netlink").unwrap();
    let has_drops = |line: &str| line.split_whitespace().nth(8) != Some("0");
    assert!(sockets.lines().skip(1).any(has_drops), "no overrun: {sockets}");

    node.process.signal(Signal::SIGCONT).unwrap();
    node.wait_for_port("lan2");
    a.ping(b.v4());
}

#[test]
fn a_core_port_cabled_to_an_access_port_is_refused_with_a_warning() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1500]);
    let a = net.station_at(1, west);
    let b = net.station_on(2, east, "lan2");
    lab::cable((&west.host, "west"), (&east.host, "lan")).unwrap();
    until("the warning", || {
        east.logged("lan: an Rbridge's core port is cabled to this access port")
    });
    assert!(east.ask("show ports").unwrap().contains("cabled to this access port"));
    assert_eq!(west.show("neighbors").len(), 1);

    b.announce_to(&[west]);
    let stray = lab::Tap::open(&west.host, "west").unwrap();
    let header = wire::tunnel::Tunnel::new(2, wire::NodeId::new(1).unwrap())
        .header(a.mac, wire::Mac(stray.mac()));
    let (refused, pushed) = (east.total("drop_core_frame_on_access"), east.total("pushed"));
    (0..100).for_each(|_| stray.send(&[&header[..], &[0; 60]].concat()).unwrap());
    until("labelled frames to be refused", || {
        east.total("drop_core_frame_on_access") >= refused + 100
    });
    assert_eq!((east.total("pushed"), east.node_of(wire::Mac(stray.mac()))), (pushed, None));
}

#[test]
fn the_host_stays_reachable_on_its_ports() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1500]);
    let a = net.terminal_at(1, west);
    for (host, address) in [
        (west, "10.0.0.9/24 dev lan"),
        (west, "10.1.0.1/24 dev east"),
        (east, "10.1.0.2/24 dev west"),
    ] {
        host.host.ip(&format!("address add {address}")).unwrap();
    }
    lab::traffic::transfer(&a.host, &west.host, [10, 0, 0, 9].into(), 1 << 20).unwrap();
    lab::traffic::transfer(&east.host, &west.host, [10, 1, 0, 1].into(), 1 << 20).unwrap();
}
