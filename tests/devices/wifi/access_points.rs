//! Stock stations that join, leave and roam between the access points of two stops.

use super::air::{Air, Radio, wait};
use super::{doctor_warns_of, start_mesh};
use crate::rig::exchange;
use crate::support::*;

/// Waits until both nodes place the station at this node, or nowhere.
#[track_caller]
fn wait_until_at(nodes: &[Daemon; 2], station: &Radio, node: Option<u64>) {
    let what = format!("the station to be at {node:?}");
    wait(&what, || nodes.iter().all(|it| it.node_of(station.mac) == node));
}

/// `role` is empty or a flag, such as `--access`.
fn follow_a_station(role: &str) {
    let mut air = Air::new(4);
    let [a, b] = ["a", "b"].map(|name| air.host(name, 1));
    lab::cable((&a.host, "eth0"), (&b.host, "eth0")).unwrap();
    let server = air.net.terminal(1, (&b.host, "lan"));
    let silent = air.host("silent", 1);
    let staying = air.passenger(12, 1);

    // Until hostapd starts, a radio is a station. At stop a, the daemon starts first.
    let _hostapd_b = b.start_access_point(6, "ap_isolate=1");
    let flags = [1, 2].map(|id| format!("--node-id {id} eth0 lan {role} wlan0"));
    let nodes = start_mesh(&air, [(&a.host, &flags[0]), (&b.host, &flags[1])]);
    let hostapd_a = a.start_access_point(1, "");

    // This station has no address, so it sends nothing after its handshake.
    let _supplicants = [&silent, &staying].map(|it| it.start_station(&a));
    wait_until_at(&nodes, &silent, Some(1));
    assert!(doctor_warns_of(&nodes[0], "ap_isolate"));
    assert!(!doctor_warns_of(&nodes[1], "ap_isolate"));

    for (from, to, node) in [(&a, &b, 2), (&b, &a, 1), (&a, &b, 2)] {
        silent.find(to);
        silent.roam(to);
        wait_until_at(&nodes, &silent, Some(node));
        wait("the old radio to drop the station", || !from.lists(&silent));
        assert!(to.lists(&silent));
    }
    // While the old radio lists a station, it keeps its other stations' frames for that one to itself.
    silent.host.ip("address add 10.0.0.11/24 dev wlan0").unwrap();
    exchange((&staying.host, "10.0.0.12"), (&silent.host, "10.0.0.11"));

    assert_eq!(nodes[0].mac_bound_to("10.0.0.11"), Some(silent.mac.to_string()));
    silent.order("DISCONNECT");
    wait_until_at(&nodes, &silent, None);
    wait("the address to be withdrawn", || nodes[0].mac_bound_to("10.0.0.11").is_none());

    hostapd_a.stop();
    wait_until_at(&nodes, &staying, None);
    let _hostapd_a = a.start_access_point(1, "");
    staying.order("REASSOCIATE");
    staying.wait_until_joined(&a);
    wait_until_at(&nodes, &staying, Some(1));
    exchange((&server.host, "10.0.0.1"), (&staying.host, "10.0.0.12"));
}

#[test]
fn a_silent_station_is_announced_followed_and_withdrawn() {
    follow_a_station("");
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn a_silent_station_is_announced_followed_and_withdrawn_on_access_ports() {
    follow_a_station("--access");
}
