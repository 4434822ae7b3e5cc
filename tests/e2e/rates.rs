//! A link's cost follows the rate of its port.

use lab::Host;

use crate::support::*;

const TBF: &str = "tbf burst 20k limit 100k rate";

fn tc(host: &Host, command: &str) {
    host.run(&format!("tc {command}")).unwrap();
}

/// Waits until a node's link to node 2 has this rate and this cost.
#[track_caller]
fn expect_link(node: &Daemon, rate_mbps: Option<f64>, cost: u64) {
    until(&format!("a rate of {rate_mbps:?} Mbit/s and a cost of {cost}"), || {
        let links = node.rows("neighbors", "node_id", 2);
        links.iter().any(|it| it["rate_mbps"].as_f64() == rate_mbps && it["cost"] == cost)
    });
}

#[test]
fn the_cost_follows_a_shaper_from_when_it_is_added_until_it_is_removed() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1600]);
    expect_link(west, None, 10);
    let port = west.port("east");
    assert!(port["faces"] == "rbridges" && port["radio_mode"].is_null(), "{port}");
    assert!(west.row("neighbors", "node_id", 2)["signal_dbm"].is_null());

    tc(&west.host, &format!("qdisc add dev east root {TBF} 10mbit"));
    expect_link(west, Some(10.0), 109);
    until("the far end to use that cost", || east.row("nodes", "node_id", 1)["metric"] == 109);
    // This rate does not fit the kernel's field of 32 bits.
    tc(&west.host, "qdisc change dev east root tbf burst 10m limit 20m rate 40gbit");
    expect_link(west, Some(40_000.0), 10);
    tc(&west.host, &format!("qdisc change dev east root {TBF} 2mbit"));
    expect_link(west, Some(2.0), 509);
    tc(&west.host, "qdisc del dev east root");
    expect_link(west, None, 10);
}

#[test]
fn htb_has_the_lowest_rate_on_the_way_to_its_default_class() {
    let mut net = Net::new("xdp");
    let [west, _east] = &net.line(&[1600]);
    let tc = |command: &str| tc(&west.host, command);
    tc("qdisc add dev east root handle 1: htb default 20");
    tc("class add dev east parent 1: classid 1:1 htb rate 100mbit");
    tc("class add dev east parent 1:1 classid 1:10 htb rate 1mbit");
    expect_link(west, Some(100.0), 19);
    tc("class add dev east parent 1:1 classid 1:20 htb rate 5mbit ceil 50mbit");
    expect_link(west, Some(50.0), 29);
    tc("class change dev east parent 1: classid 1:1 htb rate 20mbit");
    expect_link(west, Some(20.0), 59);
    tc(&format!("qdisc add dev east parent 1:20 {TBF} 4mbit"));
    expect_link(west, Some(4.0), 259);
}

#[test]
fn a_configured_cost_decides_until_a_reload_removes_it() {
    let mut net = Net::new("xdp");
    let hosts = net.cable_line::<2>(&[1600]);
    tc(&hosts[0], &format!("qdisc add dev east root {TBF} 10mbit"));
    let _east = net.launch(&hosts[1], "", "--node-id 2 --core west");
    net.config = port_table("east", "core", "cost = 10");
    let west = net.launch(&hosts[0], "", "--node-id 1");
    west.wait_until_ready();
    expect_link(&west, Some(10.0), 10);
    west.reload(&port_table("east", "core", ""));
    expect_link(&west, Some(10.0), 109);
}

#[test]
fn a_port_on_top_of_a_shaped_device_has_that_rate() {
    let mut net = Net::new("xdp");
    let hosts = net.cable_line::<2>(&[1600]);
    hosts[0].ip("link add link east name upper up type macvlan").unwrap();
    tc(&hosts[0], &format!("qdisc add dev east root {TBF} 10mbit"));
    let _east = net.daemon(&hosts[1], "--node-id 2 --core west");
    expect_link(&net.daemon(&hosts[0], "--node-id 1 --core upper"), Some(10.0), 109);
}
