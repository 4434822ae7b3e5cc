//! Learning, ageing, and ARP and neighbour discovery at the edge.

use std::net::IpAddr;

use lab::Signal;
use wire::tunnel::Tunnel;
use wire::{Mac, NodeId};

use crate::support::frames::{Resolution, resolution};
use crate::support::*;

on_both_engines!(
    a_request_for_a_known_address_never_crosses_the_core,
    a_probe_is_never_answered_by_proxy_and_a_real_duplicate_is_found,
    an_address_that_moves_is_rebound_everywhere,
    a_silent_terminal_is_found_after_ageing_and_after_a_restart,
    a_terminal_that_only_sends_known_unicast_does_not_age,
    a_rebooted_nodes_messages_are_accepted_at_once,
);

/// Waits for the answer about `address`. Returns the frame's source and the MAC in the answer.
#[track_caller]
fn answer(station: &Station, address: IpAddr) -> (Mac, Mac) {
    let about = |frame: &[u8]| match resolution(frame) {
        Some(Resolution::Answers(about, mac)) if about == address => Some(mac),
        _ => None,
    };
    let frame = station.tap.receive(TIMEOUT, |frame| about(frame).is_some()).expect("no answer");
    (frames::source(&frame), about(&frame).unwrap())
}

fn agent(node: u32) -> Mac {
    NodeId::new(node).unwrap().agent_mac()
}

/// Makes `holder`'s two addresses known to `node`, as its first packets would.
fn bind(holder: &Station, node: &Daemon) {
    for address in [holder.v4(), holder.v6()] {
        holder.send(&frames::announcement(holder.mac, address));
        until("a binding", || node.mac_bound_to(address) == Some(holder.mac.to_string()));
    }
}

fn a_request_for_a_known_address_never_crosses_the_core(engine: &'static str) {
    let mut net = Net::new(engine);
    let (west, east) = (net.quiet_host("west"), net.quiet_host("east"));
    let hub = net.hub("hub", &[(&west, "core"), (&east, "core")]);
    let (a, b) = (net.terminal(1, (&west, "lan")), net.terminal(2, (&east, "lan")));
    let [west, east] = &[&west, &east].map(|host| net.daemon(host, "--core core --access lan"));
    converge(&[west, east]);

    // Both terminals have static addresses, so their first requests are flooded.
    for address in [b.v4(), b.v6()] {
        a.ping(address);
    }
    until("bindings", || {
        [a.v4(), a.v6(), b.v4(), b.v6()]
            .iter()
            .all(|it| west.mac_bound_to(it).and(east.mac_bound_to(it)).is_some())
    });
    let taps = [hub.tap(0), hub.tap(1)];
    a.host.ip("neighbour flush all").unwrap();
    b.host.ip("neighbour flush all").unwrap();
    a.send(&frames::data(Mac::BROADCAST, a.mac, 99));
    a.ping(b.v4());
    a.ping(b.v6());
    // After its first, arping asks by unicast, as a host does to confirm a neighbour.
    a.host.run(&format!("arping -c 2 -w 10 -I eth0 {}", b.v4())).unwrap();

    let crossed: Vec<_> = taps
        .iter()
        .flat_map(|tap| tap.drain())
        .filter_map(|it| Some(Tunnel::parse(&it).ok()?.1.to_vec()))
        .collect();
    assert!(crossed.len() >= 4 && crossed.iter().all(|frame| frame.len() != 99));
    let asked = [a.v4(), a.v6(), b.v4(), b.v6()].map(|address| Some(Resolution::Asks(address)));
    assert!(!crossed.iter().any(|frame| asked.contains(&resolution(frame))));
}

fn a_probe_is_never_answered_by_proxy_and_a_real_duplicate_is_found(engine: &'static str) {
    let mut net = Net::new(engine);
    let ([_west, east], holder, other) = &net.line_with_terminals(&[1500]);
    bind(holder, east);

    // The holder checks its own addresses again, as it does when its link comes back.
    holder.host.run(&format!("arping -D -c 2 -w 3 -I eth0 {}", holder.v4())).unwrap();
    let probe = |station: &Station| {
        let _absent = station.host.ip(&format!("address del {}/64 dev eth0", holder.v6()));
        station.host.ip(&format!("address add {}/64 dev eth0", holder.v6())).unwrap();
        let state = || station.host.ip(&format!("-6 address show to {}", holder.v6())).unwrap();
        until("detection to end", || {
            !state().contains("tentative") || state().contains("dadfailed")
        });
        !state().contains("dadfailed")
    };
    assert!(probe(holder));

    assert!(!probe(other));
    other.tap.drain();
    other.send(&frames::request(other.mac, None, holder.v4()));
    assert_eq!(answer(other, holder.v4()), (holder.mac, holder.mac));
}

fn an_address_that_moves_is_rebound_everywhere(engine: &'static str) {
    let mut net = Net::new(engine);
    let nodes @ [west, middle, east] = &net.line(&[1500, 1500]);
    let [old, requester, new] =
        [(1, west), (2, middle), (3, east)].map(|(number, node)| net.station_at(number, node));
    bind(&old, east);
    for (address, own) in [(old.v4(), requester.v4()), (old.v6(), requester.v6())] {
        let announcement = frames::announcement(new.mac, address);
        new.send(&announcement);
        requester.expect(&announcement);
        until("the move", || {
            nodes.iter().all(|node| node.mac_bound_to(address) == Some(new.mac.to_string()))
        });
        requester.send(&frames::request(requester.mac, Some(own), address));
        assert_eq!(answer(&requester, address), (agent(2), new.mac));
    }
}

#[test]
fn a_new_lease_rebinds_an_address_and_a_release_ends_it() {
    let mut net = Net::new("xdp");
    let nodes @ [west, middle, east] = &net.line(&[1500, 1500]);
    let server = net.terminal_at(1, west);
    let (old, new) = (net.station_at(2, middle), net.station_at(3, east));
    server.set_gro(true);
    bind(&old, west);
    let _dnsmasq = net.dhcp_server(&server.host);
    new.get_lease();
    until("the lease", || {
        nodes.iter().all(|node| node.mac_bound_to(old.v4()) == Some(new.mac.to_string()))
    });

    let mut release = vec![0; 236];
    release[..3].copy_from_slice(&[1, 1, 6]);
    release[12..16].copy_from_slice(&[10, 0, 0, 2]);
    release[28..34].copy_from_slice(&new.mac.0);
    release.extend([99, 130, 83, 99, 53, 1, 7, 255]);
    new.host.ip("address add 10.0.0.2/24 dev eth0").unwrap();
    udp_socket(&new.host, (old.v4(), 68)).send_to(&release, (server.v4(), 67)).unwrap();
    until("the release", || {
        nodes.iter().all(|node| node.row("bindings", "source", "dhcp").is_null())
    });
}

fn a_silent_terminal_is_found_after_ageing_and_after_a_restart(engine: &'static str) {
    let mut net = Net::with_config(engine, "mesh.ageing = 2");
    let ([west, mut east], a, b) = net.line_with_stations(&[1500]);

    b.announce_to(&[&west]);
    until("ageing", || west.node_of(b.mac).is_none());
    a.deliver(&b, b.mac, 60);

    b.announce_to(&[&west]);
    east.stop(Signal::SIGKILL);
    let east = net.daemon(&east.host, &Net::line_flags(2));
    converge(&[&east, &west]);
    until("the old node's announcement to be withdrawn", || west.node_of(b.mac).is_none());
    converge(&[&east, &west]);
    a.deliver(&b, b.mac, 60);
}

fn a_terminal_that_only_sends_known_unicast_does_not_age(engine: &'static str) {
    let mut net = Net::with_config(engine, "mesh.ageing = 5");
    let [west, east] = &net.line(&[1500]);
    let (talker, quiet) = (net.station_at(1, west), net.station_on(2, west, "lan2"));
    let listener = net.terminal_at(3, east);
    bind(&listener, west);
    talker.announce_to(&[east]);
    for _ in 0..2 {
        quiet.announce_to(&[east]);
        until("the quiet one to age", || {
            talker.send(&frames::data(listener.mac, talker.mac, 60));
            // The listener sends nothing by itself, but answers its node's probes.
            assert_eq!((east.node_of(talker.mac), west.node_of(listener.mac)), (Some(1), Some(2)));
            east.node_of(quiet.mac).is_none()
        });
    }
    assert!(west.mac_bound_to(listener.v4()).and(west.mac_bound_to(listener.v6())).is_some());
}

#[test]
fn flooding_for_unknown_targets_is_rate_limited() {
    let mut net = Net::with_config("xdp", "mesh.flood_rate = 5");
    let ([west, _east], a, b) = &net.line_with_stations(&[1500]);
    let started = std::time::Instant::now();
    for number in 10..110 {
        a.send(&frames::request(a.mac, Some(a.v4()), [10, 0, 0, number].into()));
        a.send(&frames::data(Mac([2, 9, 9, 9, 9, number]), a.mac, 60));
    }
    until("every frame to be counted", || {
        west.total("flooded") + west.total("drop_flood_limit") == 200
    });
    let crossed = west.total("flooded");
    // Addresses and MACs have a budget each, of which one terminal may use three quarters.
    assert!((8..=8 * (started.elapsed().as_secs() + 2)).contains(&crossed), "{crossed}");
    assert!((0..crossed).all(|_| b.tap.receive(TIMEOUT, |_| true).is_some()));
}

#[test]
fn the_proxy_is_silent_for_the_askers_own_lan_and_no_node_learns_from_its_replies() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1500]);
    let [requester, beside] = ["requester", "beside"].map(|name| net.quiet_host(name));
    let _lan = net.hub("lan", &[(&west.host, "lan"), (&requester, "eth0"), (&beside, "eth0")]);
    west.wait_for_port("lan");
    let (requester, beside, far) =
        (Station::on(requester, 1), Station::on(beside, 2), net.station_at(3, east));
    bind(&beside, west);
    bind(&far, west);

    for (own, near, distant) in
        [(requester.v4(), beside.v4(), far.v4()), (requester.v6(), beside.v6(), far.v6())]
    {
        requester.tap.drain();
        requester.send(&frames::request(requester.mac, Some(own), near));
        requester.send(&frames::request(requester.mac, Some(own), distant));
        // Requests are answered in order, so the first reply shows that the first request got none.
        let is_answer = |frame: &[u8]| matches!(resolution(frame), Some(Resolution::Answers(..)));
        let reply = requester.tap.receive(TIMEOUT, is_answer).unwrap();
        assert_eq!(
            (frames::source(&reply), resolution(&reply)),
            (agent(1), Some(Resolution::Answers(distant, far.mac)))
        );

        // Another Rbridge that overhears the reply learns nothing from it.
        let refused = east.total("drop_bad_source");
        far.send(&reply);
        until("the reply to be refused", || east.total("drop_bad_source") > refused);
    }
    assert_eq!((west.node_of(far.mac), east.node_of(agent(1))), (Some(2), None));
}

#[test]
fn neighbour_discovery_works_for_a_terminal_that_sends_no_mld() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[1500]);
    let (a, b) = (net.terminal_at(1, west), net.station_at(2, east));
    b.host.run("nft add table ip6 quiet ; add chain ip6 quiet out { type filter hook output priority 0 ; }").unwrap();
    b.host.run("nft add rule ip6 quiet out icmpv6 type { 131, 143, 133 } drop").unwrap();
    b.host.sysctl("ipv6/conf/eth0/accept_dad", "0").unwrap();
    b.host.sysctl("ipv6/conf/eth0/disable_ipv6", "0").unwrap();
    b.host.ip(&format!("address add {}/64 dev eth0", b.v6())).unwrap();
    assert_eq!(east.node_of(b.mac), None);
    a.ping(b.v6());
}

fn a_rebooted_nodes_messages_are_accepted_at_once(engine: &'static str) {
    // Nothing outlives a reboot.
    let mut net = Net::with_config(engine, "restart.grace = 0");
    let [west, middle, mut east] = net.line(&[1500, 1500]);
    let (a, gone) = (net.terminal_at(1, &west), net.station_on(2, &east, "lan2"));
    gone.announce_to(&[&west]);
    east.stop(Signal::SIGKILL);
    let b = net.terminal(3, (&east.host, "lan"));
    let east = net.daemon(&east.host, &Net::line_flags(3));
    // The node's old messages are valid for an hour, so only its new ones can remove the terminal.
    until("the old terminal to go", || {
        west.node_of(gone.mac).is_none() && west.show("nodes").len() == 2
    });
    converge(&[&west, &middle, &east]);
    b.ping(a.v4());
}
