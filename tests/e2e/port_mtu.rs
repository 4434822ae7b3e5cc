//! The MTU that the daemon gives a port, and what becomes of it afterwards.

use lab::{Host, Process, Signal};

use crate::observing::doctor::Report;
use crate::support::*;

/// A network, its host with these ports at MTU 1500, and the host at their far ends.
fn node_with(ports: &[&str]) -> (Net, Host, Host) {
    let mut net = Net::new("xdp");
    let [node, peer] = ["node", "peer"].map(|name| net.host(name));
    ports.iter().for_each(|port| lab::cable((&node, port), (&peer, port)).unwrap());
    (net, node, peer)
}

fn mtu(host: &Host, port: &str) -> u64 {
    link_details(host, port)["mtu"].as_u64().unwrap()
}

fn ipv6_mtu(host: &Host, port: &str) -> u64 {
    host.run(&format!("cat /proc/sys/net/ipv6/conf/{port}/mtu")).unwrap().trim().parse().unwrap()
}

/// Reloads, which makes the daemon examine its ports again.
fn rescan_ports(daemon: &Daemon) {
    daemon.ask("reload").unwrap();
}

/// The status and the text of `doctor`'s finding on a port's MTU, for the host's configuration file.
fn finding(net: &Net, host: &Host, port: &str) -> String {
    let config = net.write("doctor.toml", &net.config);
    let findings = Report::of(net, host, "", &format!("--config {}", config.display())).findings;
    let found = findings.iter().find(|it| it["port"] == port && it["check"] == "mtu").unwrap();
    ["status", "finding"].map(|key| found[key].as_str().unwrap()).join(": ")
}

/// Records every change of the host's links.
struct LinkMonitor<'a>(&'a Host, Process);

impl<'a> LinkMonitor<'a> {
    fn start(net: &Net, host: &'a Host) -> Self {
        let monitor = Self(host, net.spawn(host.command("ip").args(["-o", "monitor", "link"])));
        monitor.catch_up();
        monitor
    }

    /// Changes the loopback's MTU, and waits until the monitor has printed that.
    fn catch_up(&self) {
        let first = mtu(self.0, "lo") - 1;
        let mut marks = (0..=first).rev();
        until("the link monitor", || {
            let mark = marks.next().unwrap();
            self.0.ip(&format!("link set lo mtu {mark}")).unwrap();
            let log = self.1.log();
            (mark..=first).any(|mark| log.contains(&format!("mtu {mark} ")))
        });
    }

    /// The kernel's messages about one port so far.
    fn messages(&self, port: &str) -> Vec<String> {
        self.catch_up();
        let log = self.1.log();
        log.lines().filter(|line| line.contains(&format!(" {port}@"))).map(String::from).collect()
    }
}

#[test]
fn ports_that_face_rbridges_get_room_until_the_daemon_stops() {
    let ports = ["core", "both", "lan", "wan", "jumbo"];
    let (mut net, node, _peer) = node_with(&ports);
    node.ip("link set jumbo mtu 9000").unwrap();
    let roles = ["core", "auto", "access", "routed", "core"];
    net.config = ports.iter().zip(roles).map(|(name, role)| port_table(name, role, "")).collect();
    let predicted = finding(&net, &node, "core");
    assert_eq!(predicted, "ok: it is 1500, and the daemon will raise it to 1530");

    let monitor = LinkMonitor::start(&net, &node);
    let mut daemon = net.daemon(&node, "");
    assert_eq!(ports.map(|port| mtu(&node, port)), [1530, 1530, 1500, 1500, 9000]);
    assert_eq!(daemon.port("core")["mtu"], 1530);
    assert_eq!(finding(&net, &node, "core"), "ok: 1530");
    let messages = monitor.messages("core");
    let raised = messages.iter().find(|it| it.contains("mtu 1530")).unwrap();
    assert!(!raised.contains("xdp") && messages.last().unwrap().contains("xdp"), "{messages:?}");

    assert!(daemon.stop(Signal::SIGTERM));
    assert_eq!(ports.map(|port| mtu(&node, port)), [1500, 1500, 1500, 1500, 9000]);
}

#[test]
fn a_full_size_tagged_frame_crosses_default_ports_whole() {
    let mut net = Net::new("xdp");
    let (nodes @ [west, _east], a, b) = &net.line_with_stations(&[1500]);
    let tagged = |to, from| frames::tagged(&frames::data(to, from, 1514), &[0x81, 0x00, 0, 10]);
    until("the terminal to be learned", || {
        b.send(&tagged(a.mac, b.mac)[..64]);
        west.node_of(b.mac).is_some()
    });
    until("the link's MTU", || nodes.iter().all(|it| it.show("neighbors")[0]["mtu"] == 1530));
    let frame = tagged(b.mac, a.mac);
    assert_eq!(frame.len(), 1518);
    until("the frame to cross in one piece", || {
        let before = west.total("fragmented");
        a.send(&frame);
        b.expect(&frame);
        west.total("fragmented") == before
    });
}

#[test]
fn an_operators_later_change_is_neither_fought_nor_undone() {
    let ports = ["lowered", "fixed", "returned"];
    let (mut net, node, _peer) = node_with(&ports);
    net.config = LONG_GRACE.to_owned()
        + &port_table("lowered", "core", "")
        + &port_table("returned", "core", "");
    let automatic = net.config.clone();
    net.config += &port_table("fixed", "core", "mtu = 1600");
    let daemon = net.daemon(&node, "");
    for (port, mtu) in [("lowered", 1500), ("fixed", 1700), ("returned", 1600), ("returned", 1530)]
    {
        node.ip(&format!("link set {port} mtu {mtu}")).unwrap();
        rescan_ports(&daemon);
    }
    // Changing `zero_copy` closes the ports and opens them again.
    daemon.reload(&format!("dataplane.zero_copy = false\n{}", net.config));
    assert_eq!(ports.map(|port| mtu(&node, port)), [1500, 1700, 1530]);
    assert!(finding(&net, &node, "lowered").contains("was changed after the port was opened"));

    let mut daemon = restart(&mut net, daemon, &automatic);
    assert_eq!(mtu(&node, "lowered"), 1500);
    assert!(daemon.stop(Signal::SIGTERM));
    assert_eq!(ports.map(|port| mtu(&node, port)), [1500, 1700, 1530]);
}

fn restart(net: &mut Net, mut daemon: Daemon, config: &str) -> Daemon {
    assert!(daemon.stop(Signal::SIGUSR2));
    net.config = config.into();
    let next = net.daemon(&daemon.host, "");
    rescan_ports(&next);
    next
}

#[test]
fn after_a_crash_the_keeper_restores_what_the_operator_has_not_changed() {
    let ports = ["core", "fixed", "changed"];
    let (mut net, node, _peer) = node_with(&ports);
    net.config = format!("restart.grace = 0\n{}", port_table("fixed", "access", "mtu = 9000"));
    let mut daemon = net.daemon(&node, "--core core --core changed");
    assert_eq!(ports.map(|port| mtu(&node, port)), [1530, 9000, 1530]);
    daemon.process.signal(Signal::SIGSTOP).unwrap();
    node.ip("link set changed mtu 1600").unwrap();
    daemon.stop(Signal::SIGKILL);
    until("the keeper to end", || !daemon.socket.with_added_extension("keep").exists());
    assert_eq!(ports.map(|port| mtu(&node, port)), [1500, 1500, 1600]);
}

#[test]
fn a_restart_does_not_touch_the_mtu_and_the_last_daemon_restores_it() {
    let ports = ["core", "fixed"];
    let (mut net, node, _peer) = node_with(&ports);
    let config = LONG_GRACE.to_owned()
        + &port_table("core", "core", "")
        + &port_table("fixed", "core", "mtu = 1600");
    net.config = config.clone();
    let mut daemon = net.daemon(&node, "");
    let monitor = LinkMonitor::start(&net, &node);
    for _ in 0..2 {
        daemon = restart(&mut net, daemon, &config);
        assert!(daemon.logged("adopted"));
    }
    for (port, mtu) in [("core", "mtu 1530"), ("fixed", "mtu 1600")] {
        let messages = monitor.messages(port);
        assert!(messages.iter().all(|it| it.contains(mtu)), "{messages:?}");
    }

    let mut daemon = restart(&mut net, daemon, &config.replace("1600", "1700"));
    assert_eq!(ports.map(|port| mtu(&node, port)), [1530, 1700]);
    assert!(daemon.stop(Signal::SIGTERM));
    assert_eq!(ports.map(|port| mtu(&node, port)), [1500, 1500]);
}

#[test]
fn a_port_that_is_taken_over_without_room_is_not_raised_while_it_forwards() {
    let (mut net, node, _peer) = node_with(&["core"]);
    net.config = LONG_GRACE.to_owned() + &port_table("core", "core", "mtu = 1500");
    let daemon = net.daemon(&node, "");
    let mut daemon =
        restart(&mut net, daemon, &(LONG_GRACE.to_owned() + &port_table("core", "core", "")));
    assert_eq!(mtu(&node, "core"), 1500);
    assert!(daemon.logged("a restart without loss leaves the MTU as it is"));
    assert!(daemon.stop(Signal::SIGTERM));

    let mut daemon = net.daemon(&node, "");
    assert_eq!(mtu(&node, "core"), 1530);
    daemon.stop(Signal::SIGTERM);
}

#[test]
fn a_reload_is_followed() {
    let (mut net, node, _peer) = node_with(&["lan", "eth0"]);
    net.config = port_table("eth0", "core", "");
    let daemon = net.daemon(&node, "--access lan");
    let monitor = LinkMonitor::start(&net, &node);
    daemon.reload(&port_table("eth0", "auto", ""));
    assert!(monitor.messages("eth0").iter().all(|it| it.contains("mtu 1530")));

    for (role, rest, expected) in [
        ("access", "", (1500, 1500)),
        ("core", "", (1530, 1500)),
        ("core", "mtu = 1530", (1530, 1530)),
        ("core", "mtu = 9000", (9000, 9000)),
        ("core", "mtu = 1400", (1400, 1400)),
        ("core", "", (1530, 1500)),
        ("access", "mtu = 1280", (1280, 1280)),
    ] {
        daemon.reload(&port_table("eth0", role, rest));
        assert_eq!((mtu(&node, "eth0"), ipv6_mtu(&node, "eth0")), expected, "{role} {rest}");
        assert_eq!(daemon.port("eth0")["mtu"], expected.0);
    }
    daemon.reload("");
    assert_eq!(mtu(&node, "eth0"), 1500);
}

#[test]
fn each_refusal_is_explained_in_the_log_and_by_doctor() {
    let cables = ["four", "six", "member", "under", "base", "small"];
    let (mut net, node, _peer) = node_with(&cables);
    for command in [
        "address add 10.0.0.1/24 dev four",
        "address add fd00::1/64 dev six nodad",
        "link add br0 type bridge",
        "link set member master br0",
        "link add upper link under type macvlan",
        "link add over link base type macvlan",
        "link set small mtu 1400",
        "link add tunnel type vxlan id 1 dstport 4789",
        "link add br1 type bridge",
    ] {
        node.ip(command).unwrap();
    }
    let refusals = [
        ("four", 1500, "the host has the address 10.0.0.1 on the port"),
        ("six", 1500, "the host has the address fd00::1 on the port"),
        ("member", 1500, "the port is a member of br0"),
        ("under", 1500, "the host's device upper is on top of the port"),
        ("over", 1500, "its lower device base has MTU 1500"),
        ("small", 1400, "an MTU under 1500 is taken as the link's limit"),
        ("tunnel", 1500, "the path beneath this vxlan device is unknown"),
        ("br1", 1500, "a bridge takes its MTU from its members"),
    ];
    net.config = refusals.map(|(port, ..)| port_table(port, "core", "")).concat();
    let predicted = refusals.map(|(port, ..)| finding(&net, &node, port));
    let daemon = net.daemon(&node, "");
    for ((port, kept, reason), predicted) in refusals.into_iter().zip(predicted) {
        let text = format!(
            "MTU {kept} has no room for the tunnel, because {reason}: \
             TCP's MSS is lowered, and other full-size frames are fragmented"
        );
        assert_eq!(mtu(&node, port), kept, "{port}");
        assert_eq!(daemon.process.log().matches(&format!("{port}: {text}")).count(), 1, "{port}");
        assert_eq!(predicted, format!("warning: {text}"));
        assert_eq!(finding(&net, &node, port), predicted);
    }
}

#[test]
fn a_port_on_a_lower_device_with_room_is_raised() {
    let (net, node, _peer) = node_with(&["base"]);
    node.ip("link set base mtu 1580").unwrap();
    node.ip("link add over link base mtu 1500 type macvlan").unwrap();
    node.ip("link add tunnel mtu 1500 type vxlan id 1 dstport 4789 dev base").unwrap();
    let _daemon = net.daemon(&node, "--core over --core tunnel");
    assert_eq!(["over", "tunnel"].map(|port| mtu(&node, port)), [1530; 2]);
}

#[test]
fn the_room_is_given_back_when_the_host_starts_to_use_the_port() {
    let ports = ["four", "six", "member", "under"];
    let (net, node, _peer) = node_with(&ports);
    node.ip("link add br0 type bridge").unwrap();
    let daemon = net.daemon(&node, &ports.join(" "));
    let uses = [
        "address add 10.0.0.1/24 dev four",
        "address add fd00::1/64 dev six",
        "link set member master br0",
        "link add upper link under type macvlan",
    ];
    for (port, command) in ports.into_iter().zip(uses) {
        assert_eq!(mtu(&node, port), 1530);
        node.ip(command).unwrap();
        until("the MTU to be restored", || daemon.port(port)["mtu"] == 1500);
        assert!(daemon.logged(&format!("{port}: MTU 1500 has no room")));
    }
    assert_eq!(["br0", "upper"].map(|device| mtu(&node, device)), [1500; 2]);
}

#[test]
fn the_host_sends_no_larger_packets_to_a_terminal_on_an_auto_port() {
    let mut net = Net::new("xdp");
    let node = net.host("node");
    let terminal = net.terminal(1, (&node, "lan"));
    node.sysctl("ipv6/conf/lan/accept_dad", "0").unwrap();
    let mut daemon = net.daemon(&node, "lan");
    for _ in 0..2 {
        // An address with a lifetime, as a Router Advertisement gives.
        node.ip("address replace fd00::9/64 dev lan valid_lft 600 preferred_lft 600").unwrap();
        rescan_ports(&daemon);
        daemon.wait_for_port("lan");
        assert_eq!((mtu(&node, "lan"), ipv6_mtu(&node, "lan")), (1530, 1500));
        node.run(&format!("ping -c 1 -w 15 -s 3000 {}", terminal.v6())).unwrap();
        // Linux resets the IPv6 MTU when a link comes up.
        node.ip("link set lan down").unwrap();
        node.ip("link set lan up").unwrap();
        until("carrier", || node.ip("link show lan").unwrap().contains("state UP"));
    }
    daemon.stop(Signal::SIGTERM);
    assert_eq!((mtu(&node, "lan"), ipv6_mtu(&node, "lan")), (1500, 1500));
}

#[test]
fn a_configured_mtu_overrides_the_rule_and_a_failure_is_reported() {
    let ports = ["used", "tiny", "plain", "tap"];
    let (mut net, node, _peer) = node_with(&["used", "tiny", "plain", "base"]);
    node.ip("address add 10.0.0.1/24 dev used").unwrap();
    node.ip("link set tiny mtu 500").unwrap();
    node.ip("tuntap add tap mode tap").unwrap();
    // The lower device of `hidden` is in another namespace, so only the kernel knows the limit.
    let far = net.host("far");
    far.ip("link add base type veth peer name other").unwrap();
    far.ip(&format!("link add hidden link base netns {} type macvlan", node.name())).unwrap();
    let wanted =
        [("used", 1600), ("tiny", 1600), ("plain", 1500), ("tap", 65535), ("hidden", 1600)];
    net.config = "mesh.clamp_mss = false\n".into();
    net.config.extend(wanted.map(|(port, mtu)| port_table(port, "core", &format!("mtu = {mtu}"))));
    assert_eq!(finding(&net, &node, "tiny"), "ok: it is 500, and the daemon will set 1600");
    assert!(finding(&net, &node, "tap").starts_with("warning: MTU 65535 is configured"));

    let mut daemon = net.daemon(&node, "");
    assert_eq!(ports.map(|port| mtu(&node, port)), [1600, 1600, 1500, 1500]);
    for (port, text) in [
        ("plain", "because the configuration sets that MTU: full-size frames are fragmented"),
        ("tap", "MTU 65535 is configured, but the port has 1500, because the device takes at most"),
        ("hidden", "MTU 1600 is configured, but the port has 1500, because the kernel refused"),
    ] {
        let finding = finding(&net, &node, port);
        assert!(finding.starts_with("warning") && finding.contains(text), "{finding}");
        assert!(daemon.logged(text));
    }
    assert!(daemon.stop(Signal::SIGTERM));
    assert_eq!(ports.map(|port| mtu(&node, port)), [1500, 500, 1500, 1500]);
}

#[test]
fn a_port_that_has_no_native_xdp_at_either_mtu_keeps_its_room() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    // A veth refuses an XDP program if it has fewer queues than its peer.
    node.ip("link add core numrxqueues 1 type veth peer name other numtxqueues 2").unwrap();
    node.run("ethtool -L other tx 2").unwrap();
    node.ip("link set other up").unwrap();
    let mut daemon = net.daemon(&node, "--core core");
    rescan_ports(&daemon);
    let port = daemon.port("core");
    assert_eq!((&port["xdp_mode"], &port["mtu"]), (&"generic".into(), &1530.into()));
    assert!(daemon.stop(Signal::SIGTERM));
    assert_eq!(mtu(&node, "core"), 1500);
}

#[test]
fn an_interface_has_room_only_while_it_is_an_open_port() {
    let (net, node, peer) = node_with(&["spare"]);
    let daemon = net.daemon(&node, "--core core --core wide");
    for _ in 0..2 {
        lab::cable((&node, "core"), (&peer, "core")).unwrap();
        until("the new interface to get room", || daemon.port("core")["mtu"] == 1530);
        node.ip("link set core down").unwrap();
        node.ip("link set core name renamed").unwrap();
        until("the renamed interface to be restored", || mtu(&node, "renamed") == 1500);
        node.ip("link delete renamed").unwrap();
    }
    node.ip("link add wide numrxqueues 300 type veth peer name other").unwrap();
    until("the port to fail", || daemon.port("wide")["state"] == "failed");
    until("its MTU to be restored", || mtu(&node, "wide") == 1500);

    // Further tries leave the MTU alone, until one succeeds.
    node.run("ethtool -L wide rx 1").unwrap();
    until("the port to get room", || daemon.port("wide")["mtu"] == 1530);
    assert_eq!(daemon.process.log().matches("wide: changed its MTU").count(), 2);
}
