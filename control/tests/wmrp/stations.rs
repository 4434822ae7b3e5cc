//! Stations that join and leave radios: passengers of access points, and buses.

use std::time::Duration;

use fib::{AddressUse, Duty, Event, Location, PortId, Role, Terminal, Update};
use rbridge_control::wmrp::Station;
use wire::wmrp::Kind;
use wire::{Mac, Vlan};

use crate::mesh::*;
use crate::radio::*;

/// The port of each node on the first link.
const WLAN: PortId = PortId::new(0);

/// A line whose nodes have access points.
fn stops() -> Mesh {
    let mut mesh = Mesh::new(1, LINE);
    for node in [1, 5, 9] {
        mesh.set_port_medium(node, ACCESS, access_point());
    }
    mesh.run(secs(1));
    mesh
}

fn drops(mesh: &mut Mesh, node: u32) -> Vec<(PortId, Mac)> {
    mesh.act(node, |it, _| std::iter::from_fn(|| it.wmrp.next_station_to_drop()).collect())
}

#[test]
fn a_silent_station_is_announced_from_its_association_until_it_leaves() {
    let mut mesh = stops();
    let passenger = terminal(1);
    mesh.set_stations(1, ACCESS, &[station(passenger.mac)]);
    mesh.run(ms(20));
    assert_eq!(mesh.home(passenger), Some(1));
    mesh.node(9).updates.clear();
    mesh.run(secs(1000));
    assert!(!mesh[9].updates.iter().any(|it| matches!(it, Update::Terminal(..))));

    let tagged = Terminal { vlan: Vlan::of_tag(7), ..passenger };
    let other = terminal(2);
    mesh.attach(1, tagged);
    for (holder, address) in [(passenger, [10, 0, 0, 1]), (tagged, [10, 7, 0, 1])] {
        mesh.observe(1, Event::Address(holder, address.into(), AddressUse::Owns { router: false }));
    }
    mesh.set_stations(1, ACCESS, &[station(passenger.mac), station(other.mac)]);
    mesh.run(ms(20));
    mesh.set_stations(1, ACCESS, &[station(other.mac)]);
    mesh.run(ms(20));
    assert_eq!([passenger, tagged, other].map(|it| mesh.home(it)), [None, None, Some(1)]);
    assert_eq!(drops(&mut mesh, 1), []);
    assert_eq!(mesh[9].wmrp.bindings(mesh.now()).len(), 2);
    mesh.run(secs(5));
    assert_eq!(mesh[9].wmrp.bindings(mesh.now()), []);
}

#[test]
fn a_station_that_roams_is_dropped_from_its_old_radio_once() {
    let mut mesh = stops();
    let passenger = terminal(1);
    mesh.set_port_medium(9, OTHER_ACCESS, access_point());
    mesh.set_stations(1, ACCESS, &[station(passenger.mac)]);
    mesh.run(secs(1));
    for (old, new) in [((1, ACCESS), (9, ACCESS)), ((9, ACCESS), (9, OTHER_ACCESS))] {
        mesh.set_stations(new.0, new.1, &[station(passenger.mac)]);
        mesh.run(ms(20));
        assert_eq!(mesh.fib(new.0).locate(passenger), Some(Location::Local(new.1)));
        mesh.run(secs(10));
        assert_eq!(drops(&mut mesh, old.0), [(old.1, passenger.mac)]);
        assert_eq!((mesh.home(passenger), drops(&mut mesh, 9)), (Some(9), vec![]));
    }

    // The old radios still list the station, and must not announce it again.
    mesh.set_stations(9, OTHER_ACCESS, &[]);
    mesh.run(secs(10));
    assert_eq!(mesh.home(passenger), None);
}

#[test]
fn a_station_that_comes_straight_back_or_is_still_there_is_not_dropped() {
    let passenger = terminal(1);
    let reassociate = |mesh: &mut Mesh| {
        mesh.set_stations(1, ACCESS, &[Station { association: 2, ..station(passenger.mac) }]);
    };
    let send_a_frame = |mesh: &mut Mesh| mesh.observe(1, Event::Terminal(ACCESS, passenger));
    for show_presence in [&reassociate as &dyn Fn(&mut Mesh), &send_a_frame] {
        let mut mesh = stops();
        mesh.set_stations(1, ACCESS, &[station(passenger.mac)]);
        mesh.run(secs(3));
        mesh.set_stations(9, ACCESS, &[station(passenger.mac)]);
        mesh.run(ms(700));
        assert_eq!(mesh.home(passenger), Some(9));
        show_presence(&mut mesh);
        mesh.run(secs(5));
        assert_eq!(mesh.home(passenger), Some(1));
        assert_eq!([1, 9].map(|node| drops(&mut mesh, node).len()), [0, 1]);
    }
}

#[test]
fn a_host_with_one_address_on_a_radio_and_a_cable_is_dropped_less_and_less_often() {
    let mut mesh = stops();
    let host = terminal(1);
    let mut association = 0;
    for second in 0..1000 {
        if second == 0 || !drops(&mut mesh, 1).is_empty() {
            association += 1;
            mesh.set_stations(1, ACCESS, &[Station { association, ..station(host.mac) }]);
        }
        mesh.run(ms(500));
        mesh.observe(9, Event::Terminal(OTHER_ACCESS, host));
        mesh.run(ms(500));
    }
    assert!((2..=12).contains(&association), "{association}");
}

#[test]
fn a_node_that_starts_with_a_stale_station_does_not_take_it_from_its_present_node() {
    let mut mesh = stops();
    let passenger = terminal(1);
    mesh.set_stations(9, ACCESS, &[station(passenger.mac)]);
    mesh.node(9).active.insert(passenger);
    mesh.run(secs(60));
    mesh.boot(1);
    mesh.set_stations(1, ACCESS, &[Station { idle: secs(60), ..station(passenger.mac) }]);
    mesh.run(secs(5));
    assert_eq!(mesh.home(passenger), Some(9));
    assert_eq!([1, 9].map(|node| drops(&mut mesh, node).len()), [1, 0]);
}

#[test]
fn a_radio_that_stops_being_an_access_point_withdraws_its_stations() {
    let mut mesh = stops();
    mesh.set_stations(1, ACCESS, &[station(terminal(1).mac)]);
    mesh.run(secs(1));
    mesh.set_port_medium(1, ACCESS, radio(2412));
    mesh.set_stations(1, ACCESS, &[station(terminal(2).mac)]);
    mesh.run(secs(1));
    assert_eq!([1, 2].map(|number| mesh.home(terminal(number))), [None, None]);
}

/// Node 5 is an access point. The other node is a station that faces terminals too, as one of an
/// earlier version does, and has made itself forwarder during its WPA handshake.
fn stop_with_old_bus(bus: u32) -> Mesh {
    let mut mesh = Mesh::new(1, &[&[5, bus]]);
    mesh.roles[0] = Role::Auto;
    mesh.media.insert((5, WLAN), access_point());
    mesh.links[0].cut();
    mesh.boot_all();
    mesh.run(secs(2));
    assert_eq!([5, bus].map(|node| mesh.fib(node).duty(WLAN)), [Duty::Forwarding; 2]);
    mesh.links[0].repair();
    mesh.set_stations(5, WLAN, &[station(port_mac(bus, WLAN)), station(terminal(1).mac)]);
    mesh
}

#[test]
fn an_access_point_goes_on_forwarding_when_a_station_with_any_id_joins_it() {
    let mut mesh = stop_with_old_bus(9);
    let never_stands_by = |mesh: &mut Mesh, bus: u32| {
        for _ in 0..5000 {
            mesh.run(ms(1));
            assert_eq!(mesh.fib(5).duty(WLAN), Duty::Forwarding);
        }
        assert_eq!((mesh.fib(bus).duty(WLAN), drops(mesh, 5)), (Duty::Standby, vec![]));
    };
    never_stands_by(&mut mesh, 9);

    // An ordinary port would listen at its start, and give way to the lower ID.
    let mut mesh = Mesh::new(1, &[&[5, 1]]);
    mesh.roles[0] = Role::Auto;
    mesh.media.insert((5, WLAN), access_point());
    mesh.boot_all();
    never_stands_by(&mut mesh, 1);
}

#[test]
fn an_old_station_that_will_not_give_way_is_disconnected_and_then_stands_by() {
    let mut mesh = stop_with_old_bus(1);
    let dropped = (0..3000).find_map(|_| {
        mesh.run(ms(1));
        let both_forward = [1, 5].iter().all(|node| mesh.fib(*node).duty(WLAN) == Duty::Forwarding);
        assert!(!both_forward || mesh.walk(5, 1).is_none(), "frames would loop");
        drops(&mut mesh, 5).pop()
    });
    assert_eq!(dropped, Some((WLAN, port_mac(1, WLAN))));

    mesh.links[0].cut();
    mesh.set_port(1, WLAN, false);
    mesh.set_stations(5, WLAN, &[station(terminal(1).mac)]);
    mesh.run(ms(300));
    assert_eq!(mesh.fib(5).locate(terminal(1)), Some(Location::Local(WLAN)));
    mesh.set_port(1, WLAN, true);
    mesh.run(ms(150));
    mesh.links[0].repair();
    mesh.set_stations(5, WLAN, &[station(port_mac(1, WLAN)), station(terminal(1).mac)]);
    mesh.run(secs(10));
    assert_eq!([5, 1].map(|node| mesh.fib(node).duty(WLAN)), [Duty::Forwarding, Duty::Standby]);
    assert_eq!((mesh.home(terminal(1)), drops(&mut mesh, 5)), (Some(5), vec![]));
    assert_eq!(mesh.path(1, 5).unwrap(), [1, 5]);
}

/// Runs until frames pass both ways between two nodes, and returns how long that took.
fn until_joined(mesh: &mut Mesh, a: u32, b: u32) -> Duration {
    let steps = (1..=5000).find(|_| {
        mesh.run(ms(1));
        mesh.walk(a, b).is_some() && mesh.walk(b, a).is_some()
    });
    ms(steps.expect("the nodes are never joined"))
}

#[test]
fn an_uplink_repeats_its_greeting_until_frames_pass_and_then_returns_to_its_period() {
    for (seed, keys) in (0..20).zip([&[][..], &["secret"]].into_iter().cycle()) {
        let mut mesh = Mesh::new(seed, &[&[1, 5]]);
        mesh.configs = [1, 5].map(|node| (node, keyed(node, keys))).into();
        mesh.media = [((1, WLAN), radio(2412)), ((5, WLAN), access_point())].into();
        mesh.links[0].cut();
        mesh.boot_all();
        mesh.run(secs(5));
        // The keys of the radio are installed a moment after the station is authorised.
        mesh.set_stations(1, WLAN, &[station(port_mac(5, WLAN))]);
        let mute = ms(5 + 5 * seed);
        mesh.run(mute);
        mesh.links[0].repair();
        let wait = until_joined(&mut mesh, 1, 5);
        assert!(wait < mute + ms(100), "seed {seed}: {wait:?}");

        mesh.run(secs(3));
        mesh.sent.clear();
        mesh.run(secs(20));
        assert!(mesh.messages(Kind::HELLO).len() <= 2 * 13);
    }
}

#[test]
fn a_link_goes_at_once_with_its_station() {
    let mut mesh = Mesh::new(1, TRIANGLE);
    mesh.set_medium(2, radio(2412));
    mesh.report(2, 900.0, -30);
    mesh.run(secs(1));
    assert_eq!(mesh.path(9, 1).unwrap(), [9, 1]);
    mesh.links[2].cut();
    mesh.set_stations(1, PortId::new(1), &[]);
    mesh.run(ms(20));
    assert_eq!(mesh.path(9, 1).unwrap(), [9, 5, 1]);
    assert_eq!(mesh.neighbor(1, 9), None);
}

#[test]
fn a_lossy_peer_that_leaves_and_returns_is_still_lossy_unless_its_signal_is_strong() {
    for (dbm, is_remembered) in [(-85, true), (-50, false)] {
        let mut mesh = Mesh::new(1, &[&[1, 5]]);
        mesh.set_medium(0, radio(2412));
        mesh.report(0, 20.0, -85);
        mesh.links[0].set_loss(0.3);
        mesh.run(secs(60));
        mesh.set_stations(1, WLAN, &[]);
        mesh.links[0].set_loss(0.0);
        mesh.report(0, 20.0, dbm);
        mesh.run(ms(200));
        let loss = mesh.neighbor(1, 5).unwrap().loss.unwrap();
        assert_eq!(loss > 0.3, is_remembered, "{loss}");
    }
}

#[test]
fn a_link_that_was_lossy_at_the_edge_of_range_is_soon_clean_when_its_signal_grows() {
    let mut mesh = Mesh::new(1, &[&[1, 5]]);
    mesh.set_medium(0, radio(2412));
    mesh.report(0, 100.0, -88);
    mesh.links[0].set_loss(0.4);
    mesh.run(secs(60));
    assert!(mesh.neighbor(1, 5).unwrap().cost.unwrap() > 5000);
    mesh.links[0].set_loss(0.0);
    for _ in 0..48 {
        mesh.report(0, 100.0, -30);
        mesh.run(READ_INTERVAL);
    }
    assert_eq!(mesh.neighbor(1, 5).unwrap().cost, Some(19));
}
