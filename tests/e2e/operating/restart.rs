//! One daemon taking over from another.

use std::fs::{self, OpenOptions};
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::ExitStatusExt;

use fib::layout::Fixed;
use lab::{Signal, traffic};

use wire::Mac;

use super::program;
use crate::support::*;

/// Overwrites a word of a daemon's tables.
fn corrupt(daemon: &Daemon, offset: usize, word: u32) {
    let process = format!("/proc/{}", daemon.process.id());
    let maps = fs::read_to_string(format!("{process}/maps")).unwrap();
    let start = maps.lines().filter(|line| line.contains("bpf-map")).find_map(|line| {
        let (start, end) = line.split_whitespace().next()?.split_once('-')?;
        let [start, end] = [start, end].map(|it| usize::from_str_radix(it, 16).unwrap());
        (end - start == size_of::<Fixed>().next_multiple_of(4096)).then_some(start)
    });
    let memory = OpenOptions::new().write(true).open(format!("{process}/mem")).unwrap();
    memory.write_all_at(&word.to_ne_bytes(), (start.unwrap() + offset) as u64).unwrap();
}

fn row_of_three(net: &mut Net) -> LineAndHosts<3> {
    let (nodes, a, b) = net.line_with_terminals(&[1600, 1600]);
    [&a, &b].into_iter().for_each(|it| it.set_gro(true));
    a.ping(b.v6());
    nodes[1].wait_for_xdp(&["west", "east"]);
    nodes[2].wait_for_xdp(&["west", "lan"]);
    (nodes, a, b)
}

fn a_stream_loses_nothing_while_a_node_restarts(index: usize, keyed: bool) {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new("xdp");
    net.write("key", "a key that is long enough");
    net.config = format!("{LONG_GRACE}{}", if keyed { "mesh.key_file = \"key\"" } else { "" });
    let (mut nodes, a, b) = row_of_three(&mut net);
    for signal in [Signal::SIGKILL, Signal::SIGUSR2] {
        let node = &mut nodes[index];
        let before = a.tap.mac();
        let old = program(&node.host, "west");
        let stream = traffic::stream(&a.host, &b.host, b.v6(), || {
            assert_eq!(node.stop(signal), signal == Signal::SIGUSR2);
            // These pings last long enough for unanswered probes to take a link down.
            a.host.run(&format!("ping -c 8 -i 0.1 -w 15 {}", b.v6()))?;
            *node = net.daemon(&node.host, &Net::line_flags(index + 1));
            node.wait_for_new_tables();
            Ok(())
        });
        assert_eq!(stream.unwrap().lost, 0, "{signal}");
        assert!(node.logged("adopted") && program(&node.host, "west") != old);
        assert_eq!(node.node_of(Mac(before)), Some(1));
        until("the new program to forward", || {
            a.ping(b.v6());
            node.count("switched", "xdp") + node.count("popped", "xdp") > 0
        });
        node.wait_for_xdp(&["west"]);
    }
    assert!(nodes.iter().all(|node| !node.logged("lost node")));
}

#[test]
fn a_transit_node_restarts_without_loss() {
    a_stream_loses_nothing_while_a_node_restarts(1, false);
}

#[test]
fn a_transit_node_with_a_key_restarts_without_loss() {
    a_stream_loses_nothing_while_a_node_restarts(1, true);
}

#[test]
fn a_silent_terminals_node_restarts_without_loss() {
    a_stream_loses_nothing_while_a_node_restarts(2, false);
}

#[test]
fn a_router_restarts_without_loss_and_sweeps_the_route_that_it_no_longer_has() {
    if !kernel_reports_xdp_features() {
        return;
    }
    let mut net = Net::new("xdp");
    let (router, a, b) = net.two_lans(LONG_GRACE);
    let route = |number: u8| {
        b.host.ip(&format!("address replace fd00:{number}::1/128 dev lo")).unwrap();
        format!("[[route]]\nprefix = \"fd00:{number}::/32\"\nvia = \"fd00:2::2\"\n")
    };
    let common = net.config.clone() + &route(7);
    net.config = common.clone() + &route(8);
    let mut daemon = net.daemon(&router, "");
    [&a, &b].into_iter().for_each(|it| it.set_gro(true));
    daemon.wait_for_xdp(&["lan1", "lan2"]);
    a.ping(ip("fd00:7::1"));

    net.config = common + &route(9);
    let stream = traffic::stream(&a.host, &b.host, ip("fd00:7::1"), || {
        daemon.stop(Signal::SIGKILL);
        a.ping(ip("fd00:8::1"));
        daemon = net.daemon(&router, "");
        daemon.wait_for_new_tables();
        Ok(())
    });
    assert_eq!(stream.unwrap().lost, 0);
    a.ping(ip("fd00:9::1"));
    assert!(a.host.run("ping -c 1 -W 10 fd00:8::1").unwrap_err().to_string().contains("No route"));

    // The second daemon knows what the first changed.
    let forwarding = || router.run("cat /proc/sys/net/ipv6/conf/lan1/forwarding").unwrap();
    assert_eq!(forwarding(), "1\n");
    assert!(daemon.stop(Signal::SIGTERM));
    assert_eq!((forwarding(), program(&router, "lan1")), ("0\n".into(), None));
}

#[test]
fn with_no_new_daemon_everything_is_undone_after_the_grace_time() {
    let mut net = Net::new("xdp");
    let router = net.host("router");
    let _host = net.static_lan(1, (&router, "lan1"));
    let state = || {
        [
            "ip -d link",
            "ip -6 route",
            "grep -r . /proc/sys/net/ipv6/conf/lan1/forwarding /proc/sys/net/ipv6/conf/lan1/accept_ra",
        ]
        .map(|command| router.run(command).unwrap())
    };
    let before = state();
    net.config = format!(
        "restart.grace = 1\nmesh.interface = \"m\"\n{}[[route]]\nprefix = \"fd00:7::/32\"\nport = \"lan1\"",
        routed_port("lan1", "")
    );
    let mut daemon = net.daemon(&router, "");
    until("the changes", || state().iter().zip(&before).all(|(now, before)| now != before));
    daemon.stop(Signal::SIGKILL);
    until("the keeper to give up", || !daemon.socket.with_added_extension("keep").exists());
    assert_eq!(state(), before);
}

#[test]
fn tables_of_an_unknown_layout_are_replaced() {
    let mut net = Net::with_config("xdp", LONG_GRACE);
    let ([_west, mut middle, _east], a, b) = row_of_three(&mut net);
    let old = program(&middle.host, "west");
    corrupt(&middle, offset_of!(Fixed, version), u32::MAX);
    middle.stop(Signal::SIGKILL);
    let middle = net.daemon(&middle.host, &Net::line_flags(2));
    assert!(middle.logged("have an unknown layout, and are replaced"));
    assert!(program(&middle.host, "west") != old && middle.status("restarting") == false);
    until("the mesh to heal", || can_ping(&a.host, b.v6()));
}

#[test]
fn a_start_that_fails_leaves_the_old_tables_forwarding() {
    let mut net = Net::with_config("xdp", LONG_GRACE);
    let ([_west, mut middle, _east], a, b) = row_of_three(&mut net);
    middle.stop(Signal::SIGKILL);
    assert!(
        net.failed_start(&middle.host, "--core west --core east --core lo").contains("port lo")
    );
    a.ping(b.v6());
    // The next start fails only after the daemon has opened the other ports.
    let queues = "numrxqueues 300 numtxqueues 300";
    lab::cable_with((&middle.host, "wide"), (&middle.host, "peer"), queues).unwrap();
    let flags = format!("{} --access wide", Net::line_flags(2));
    assert!(net.failed_start(&middle.host, &flags).contains("it has 300 queues"));
    a.ping(b.v6());

    // A daemon with fewer ports releases the port that it does not use.
    let middle = net.daemon(&middle.host, "--node-id 2 --core west");
    assert!(middle.logged("are for other ports") && program(&middle.host, "east").is_none());
}

#[test]
fn what_the_first_daemon_changed_is_the_seconds_to_undo() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    lab::cable_with((&node, "lan"), (&node, "peer"), "numrxqueues 2 numtxqueues 2").unwrap();
    node.ip("link set lan down").unwrap();
    node.run("ethtool -L lan rx 1").unwrap();
    net.config = format!("{LONG_GRACE}mesh.interface = \"old\"");
    net.daemon(&node, "--access lan").stop(Signal::SIGUSR2);
    net.config = format!("{LONG_GRACE}mesh.interface = \"new\"");
    let mut daemon = net.daemon(&node, "--access lan");
    assert!(node.ip("link show old").is_err() && node.ip("link show new").is_ok());

    // Both changes open the port again, and neither sets it down.
    node.run("ethtool -L lan rx 2").unwrap();
    until("the port to open again", || daemon.port("lan")["queues"] == 2);
    daemon.reload(&format!("{}\ndataplane.zero_copy = false", net.config));
    daemon.wait_for_port("lan");
    daemon.stop(Signal::SIGTERM);
    assert!(node.ip("link show lan up").unwrap().is_empty());
}

#[test]
fn a_change_in_the_mesh_ends_the_wait_for_routes() {
    let mut net = Net::new("xdp");
    net.config = LONG_GRACE.to_owned() + &routed_port("uplink", "");
    let [west, mut east] = net.line(&[1600]);
    east.ask("route add fd00:7::/32 blackhole").unwrap();
    east.wait_for_xdp(&["west"]);
    east.stop(Signal::SIGUSR2);
    let east = net.daemon(&east.host, &Net::line_flags(2));
    assert_eq!(east.status("restarting"), true);
    let station = net.station_at(1, &west);
    let mut number = 0;
    until("the new tables", || {
        number = u8::wrapping_add(number, 1);
        station.send(&frames::data(Mac::BROADCAST, Mac([2, 0, 0, 0, 0, number]), 60));
        east.status("restarting") == false
    });
}

#[test]
fn a_workers_panic_ends_the_process() {
    let mut net = Net::new("af-xdp");
    let ([mut west, east], a, b) = net.line_with_stations(&[1600]);
    [&a, &b].into_iter().for_each(|it| it.announce_to(&[&west, &east]));
    corrupt(&west, offset_of!(Fixed, node_id), 0);
    a.send(&frames::data(b.mac, a.mac, 60));
    assert_eq!(west.process.wait(TIMEOUT).unwrap().signal(), Some(Signal::SIGABRT as i32));
    assert!(west.logged("'worker0'"), "{}", west.process.log());
    // Only the workers forwarded, so the program is removed at once and neighbours need not wait.
    until("the program to go", || program(&west.host, "east").is_none());
}

#[test]
fn systemd_is_told_of_readiness_health_and_stopping() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    let systemd = UnixDatagram::bind(net.file("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let script = net.write("start", "WATCHDOG_PID=$$ exec \"$@\"");
    let socket = net.file("notify").display().to_string();
    let wrapper = format!("NOTIFY_SOCKET={socket} WATCHDOG_USEC=300000 sh {}", script.display());
    let daemon = net.launch(&node, &wrapper, "lan");
    let next = || {
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    assert_eq!([next(), next(), next()], ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
    daemon.process.signal(Signal::SIGTERM).unwrap();
    assert!((0..100).any(|_| next() == "STOPPING=1"));
}
