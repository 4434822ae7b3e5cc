//! Ports that look healthy and are not, and ports that are stacked on each other.

use lab::{Signal, traffic};

use crate::support::*;

#[test]
fn a_device_that_drops_everything_is_reported_for_as_long_as_it_does() {
    let mut net = Net::new("xdp");
    let [host, far] = ["node", "far"].map(|name| net.quiet_host(name));
    lab::cable((&host, "under"), (&far, "under")).unwrap();
    far.ip("address add 192.0.2.2/24 dev under").unwrap();
    host.ip("link add tunnel up type vxlan id 7 dstport 4789 remote 192.0.2.2").unwrap();
    let a = net.station(1, (&host, "lan"));
    let node = net.daemon(&host, "--access lan --access tunnel");
    let is_reported = || {
        a.send_broadcast();
        node.port("tunnel")["notes"].to_string().contains("drops the frames")
    };
    until("the report", is_reported);
    assert!(node.warnings().contains(&"tunnel transmit".into()));
    host.ip("address add 192.0.2.1/24 dev under").unwrap();
    until("the report to end", || !is_reported());
    assert_eq!(node.process.log().matches("drops the frames").count(), 1);
}

#[test]
fn a_port_in_a_linux_bridge_is_reported_until_it_leaves() {
    let mut net = Net::new("xdp");
    let [node] = &net.line(&[]);
    let _station = net.station_at(1, node);
    node.host.ip("link add br0 up type bridge").unwrap();
    node.host.ip("link set lan master br0").unwrap();
    let is_noted = || node.port("lan")["notes"].to_string().contains("in the Linux bridge br0");
    until("the note", is_noted);
    let log = node.process.log();
    assert!(log.lines().any(|it| it.contains("WARN") && it.contains("bridge br0")), "{log}");
    assert_eq!(node.warnings().iter().filter(|it| *it == "lan master").count(), 1);
    node.host.ip("link set lan nomaster").unwrap();
    until("the note to go", || !is_noted());
}

#[test]
fn a_port_opens_beneath_another_port_at_a_start_a_reload_and_a_restart() {
    let mut net = Net::new("xdp");
    let host = net.host("router");
    let (a, b) = (net.static_lan(1, (&host, "lan")), net.static_lan(2, (&host, "trunk")));
    host.ip("link add upper up link trunk type macvlan mode bridge").unwrap();
    let config = |names: &[&str]| -> String {
        let ports: String = names.iter().map(|name| routed_port(name, "")).collect();
        format!("restart.grace = 60\n{ports}")
    };
    let (without, with) = (config(&["lan", "upper"]), config(&["lan", "upper", "trunk"]));
    let check = |router: &Daemon| {
        router.wait_for_new_tables();
        traffic::transfer(&a.host, &b.host, ip("fd00:2::2"), 100_000).unwrap();
        for name in ["upper", "trunk"] {
            assert_eq!(router.port(name)["state"], "up");
            assert!(host.ip(&format!("link show {name}")).unwrap().contains("prog/xdp"));
        }
    };
    net.config.clone_from(&with);
    let mut router = net.daemon(&host, "");
    check(&router);
    router.reload(&without);
    router.reload(&with);
    check(&router);
    router.reload(&without);
    assert!(router.stop(Signal::SIGUSR2));
    check(&net.daemon(&host, ""));
}

#[test]
fn a_reload_fails_and_changes_nothing_if_a_new_port_cannot_be_opened() {
    let mut net = Net::new("xdp");
    let [node] = &net.line(&[]);
    node.host.ip("link add wide up numrxqueues 300 type veth peer name peer").unwrap();
    node.host.run("ethtool -L wide rx 300 tx 1").unwrap();
    node.rewrite("[[port]]\nname = 'wide'\nrole = 'access'");
    let error = node.error("reload");
    assert!(error.contains("cannot use port wide: it has 300 queues"), "{error}");
    assert!(node.port("wide").is_null());
}

#[test]
fn a_node_whose_ports_came_late_keeps_its_id_at_a_restart() {
    let mut net = Net::with_config("xdp", LONG_GRACE);
    let host = net.quiet_host("node");
    let mut first = net.daemon(&host, "--access lan");
    let _station = net.station_at(1, &first);
    let id = first.status("node_id");
    assert!(first.stop(Signal::SIGUSR2));
    let second = net.daemon(&host, "--access lan");
    assert_eq!(second.status("node_id"), id);
    assert!(second.logged("adopted"));
}
