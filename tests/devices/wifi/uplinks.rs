//! Nodes that join an access point as stations, with three addresses in a frame and with four.

use lab::Signal;

use super::air::{Air, wait};
use super::{doctor_warns_of, neighbor, start_mesh};
use crate::rig::{check_terminals, exchange};
use crate::support::*;

#[test]
fn a_bus_with_a_lower_id_moves_between_stops_and_takes_over_neither() {
    let mut air = Air::new(4);
    let [a, b, uplink] = ["a", "b", "bus"].map(|name| air.host(name, 1));
    lab::cable((&a.host, "eth0"), (&b.host, "eth0")).unwrap();
    let terminals = [(1, &b), (2, &uplink)].map(|(id, at)| air.net.terminal(id, (&at.host, "lan")));
    let passenger = air.passenger(11, 1);
    let _hostapds = [(&a, 1), (&b, 6)].map(|(at, channel)| at.start_access_point(channel, ""));
    let stops = start_mesh(
        &air,
        [(&a.host, "--node-id 20 eth0 wlan0"), (&b.host, "--node-id 30 eth0 wlan0 lan")],
    );
    let _passenger = passenger.start_station(&a);
    let bus = air.net.daemon(&uplink.host, "--node-id 10 wlan0 lan");
    let _uplink = uplink.start_station(&a);
    check_terminals(&terminals);

    let check_at = |id: u32| {
        wait("the bus to be at one stop alone", || {
            let is_next = |node: &Daemon| node.port_to(10) == "wlan0";
            bus.row("nodes", "node_id", id)["hops"] == 1
                && stops.each_ref().map(is_next) == [id == 20, id == 30]
        });
        exchange((&terminals[1].host, "10.0.0.2"), (&passenger.host, "10.0.0.11"));
        assert!(stops.iter().all(|it| it.port("wlan0")["duty"] == "forwarding"));
        assert_eq!(bus.node_of(passenger.mac), Some(20));
    };
    check_at(20);
    for (stop, id) in [(&b, 30), (&a, 20)] {
        uplink.find(stop);
        uplink.roam(stop);
        check_at(id);
    }
    assert_eq!(bus.port("wlan0")["faces"], "rbridges");

    assert!(!doctor_warns_of(&bus, "power_save"));
    uplink.iw("set power_save on");
    wait("the warning", || doctor_warns_of(&bus, "power_save"));
}

#[test]
#[ignore = "make test-guests runs it, and the subset has no time for it"]
fn a_stop_that_starts_beside_a_bus_serves_its_passengers() {
    let mut air = Air::new(3);
    let [radio, uplink] = ["stop", "bus"].map(|name| air.host(name, 1));
    let seat = air.net.terminal(2, (&uplink.host, "lan"));
    let passenger = air.passenger(11, 1);
    let _hostapd = radio.start_access_point(1, "");
    let _supplicants = [&uplink, &passenger].map(|it| it.start_station(&radio));
    let _bus = air.net.daemon(&uplink.host, "--node-id 10 wlan0 lan");
    for _ in 0..2 {
        let mut stop = air.net.daemon(&radio.host, "--node-id 20 wlan0");
        // The passenger joined before the daemon started, and has sent nothing since.
        wait("the passenger to be announced", || stop.node_of(passenger.mac) == Some(20));
        exchange((&seat.host, "10.0.0.2"), (&passenger.host, "10.0.0.11"));
        assert_eq!(stop.port("wlan0")["duty"], "forwarding");
        assert!(stop.stop(Signal::SIGTERM));
    }
}

#[test]
fn the_role_access_is_refused_on_a_three_address_station() {
    let mut air = Air::new(2);
    let [stop, uplink] = ["stop", "bus"].map(|name| air.host(name, 1));
    let _hostapd = stop.start_access_point(1, "");
    let _uplink = uplink.start_station(&stop);
    let bus = air.net.daemon(&uplink.host, "--access wlan0");
    wait("the reason", || bus.logged("access is refused, because a three-address station"));
    assert_eq!(bus.port("wlan0")["faces"], "nothing");
    assert!(doctor_warns_of(&bus, "4addr on"));
}

#[test]
fn four_address_stations_are_like_cables_to_a_node_and_to_a_bridge() {
    let mut air = Air::new(3);
    let [stop, uplink, client] = ["stop", "bus", "client"].map(|name| air.host(name, 1));
    let terminals =
        [(1, &client), (2, &uplink)].map(|(id, at)| air.net.terminal(id, (&at.host, "lan")));
    let _hostapd = stop.start_access_point(1, "wds_sta=1");
    uplink.iw("set 4addr on");
    client.iw("set 4addr on");
    let _uplink = uplink.start_station(&stop);
    let nodes = start_mesh(
        &air,
        [(&stop.host, "--node-id 20 wlan0*"), (&uplink.host, "--node-id 10 wlan0 lan")],
    );
    wait("the link's signal", || neighbor(&nodes[0], 10, "wlan0.sta1")["signal_dbm"].is_i64());

    // The client runs no daemon. A Linux bridge joins its terminal to its radio.
    let _client = client.start_station(&stop);
    let bridge = "ip link add br0 up type bridge; ip link set lan master br0";
    shell(&client.host, &format!("{bridge}; ip link set wlan0 master br0")).unwrap();
    check_terminals(&terminals);
    let row = nodes[0].row("terminals", "mac", terminals[0].mac.to_string());
    assert_eq!(row["port"], "wlan0.sta2");
}
