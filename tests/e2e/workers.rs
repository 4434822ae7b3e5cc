//! Buffers, queues and cost of the AF_XDP workers.

use std::fs;
use std::time::{Duration, Instant};

use lab::Tap;
use wire::tunnel::{Fragment, TREE_LABEL, Tunnel};
use wire::{Mac, NodeId, ethernet};

use crate::support::*;

/// The number of buffers of a worker with up to four sockets.
const UMEM_FRAMES: usize = 8192;

on_both_engines!(a_single_frame_and_the_tail_of_a_burst_leave_at_once, every_queue_is_served);

fn a_single_frame_and_the_tail_of_a_burst_leave_at_once(engine: &'static str) {
    let mut net = Net::new(engine);
    let ([west, east], a, b) = &net.line_with_stations(&[1500]);
    a.announce_to(&[west]);
    b.announce_to(&[west]);
    // Nothing else is sent on these ports, so a frame left in a ring would stay there.
    for count in [1, 31, 32, 33, 65, 200, 1] {
        let burst: Vec<_> = (0..count).map(|_| frames::data(b.mac, a.mac, 60)).collect();
        // The frames pile up, so that the worker finds them all at once.
        east.process.signal(lab::Signal::SIGSTOP).unwrap();
        burst.iter().for_each(|frame| a.send(frame));
        east.process.signal(lab::Signal::SIGCONT).unwrap();
        assert_eq!(b.expect(&burst[count - 1]), burst[..count - 1]);
    }
}

fn every_queue_is_served(engine: &'static str) {
    let mut net = Net::new(engine);
    let [node, a, b] = ["node", "a", "b"].map(|name| net.quiet_host(name));
    for (host, port, number) in [(&a, "lan", 1), (&b, "lan2", 2)] {
        lab::cable_with((&node, port), (host, "eth0"), "numtxqueues 4 numrxqueues 4").unwrap();
        host.ip(&format!("address add 10.0.0.{number}/24 dev eth0")).unwrap();
    }
    let daemon = net.daemon(&node, "--access lan --access lan2");
    assert_eq!(daemon.port("lan")["queues"], 4);
    let (a, b) = (Station::on(a, 1), Station::on(b, 2));
    a.ping(b.v4());

    let receiver = udp_receiver(&b.host, (b.v4(), 7));
    for flow in 0..64 {
        udp_socket(&a.host, (a.v4(), 0)).send_to(&[flow], (b.v4(), 7)).unwrap();
    }
    assert!((0..64).all(|_| receiver.recv(&mut [0]).is_ok()));
    let statistics = node.run("ethtool -S lan").unwrap();
    let is_used = |queue| !statistics.contains(&format!("rx_queue_{queue}_xdp_packets: 0\n"));
    assert!((0..4).all(is_used), "{statistics}");
    // Only ARP requests came the other way.
    assert!(daemon.total("to_packet_socket") < 4);
}

#[test]
fn no_drop_path_leaks_a_buffer() {
    let mut net = Net::with_config("af-xdp", "mesh.flood_rate = 1");
    let [node, peer] = ["node", "peer"].map(|name| net.quiet_host(name));
    lab::cable((&node, "core"), (&peer, "eth0")).unwrap();
    let (a, b) = (net.station(1, (&node, "lan")), net.station(2, (&node, "lan2")));
    node.ip("link set lan2 mtu 1000").unwrap();
    let daemon = net.daemon(&node, "--node-id 1 --core core --access lan --access lan2");
    a.announce_to(&[&daemon]);
    b.announce_to(&[&daemon]);

    let core = Tap::open(&peer, "eth0").unwrap();
    let port = Mac(Tap::open(&node, "core").unwrap().mac());
    let stranger = Mac([2, 9, 9, 9, 9, 9]);
    let nine = NodeId::new(9).unwrap();
    let tunnel = |to, egress, ttl| {
        [&Tunnel { ttl, ..Tunnel::new(egress, nine) }.header(to, stranger)[..], &[0; 60]].concat()
    };
    let fragment = Fragment { splitter: nine, id: 1, offset: 0, total: 100 };
    let fragment = Tunnel::new(1, nine).fragment_header(port, stranger, fragment, 50);
    let arp_header = frames::envelope(b.mac, a.mac).begin(ethernet::ARP);
    let paths = [
        ("same_port", &a.tap, frames::data(a.mac, a.mac, 60)),
        ("bad_source", &a.tap, frames::data(b.mac, Mac::ZERO, 60)),
        ("too_big", &a.tap, frames::data(b.mac, a.mac, 1200)),
        ("malformed", &a.tap, [arp_header, vec![9; 46]].concat()),
        ("core_frame_on_access", &a.tap, tunnel(b.mac, 1, 9)),
        ("flood_limit", &a.tap, frames::data(stranger, a.mac, 1200)),
        ("not_flooded", &a.tap, frames::data(Mac::BROADCAST, a.mac, 1200)),
        ("not_for_us", &core, tunnel(stranger, 1, 9)),
        ("ttl_expired", &core, tunnel(port, 5, 1)),
        ("unknown_node", &core, tunnel(port, 5, 9)),
        ("reverse_path", &core, tunnel(port, TREE_LABEL, 9)),
        ("reassembly", &core, [&fragment[..], &[0; 50]].concat()),
    ];
    for (reason, tap, frame) in paths {
        let dropped = || daemon.count(&format!("drop_{reason}"), "af_xdp") as usize;
        // A leak would leave the kernel no buffer to receive into, and the count would stop.
        lab::wait_until(reason, TIMEOUT * 3, || {
            for _ in 0..40 {
                (0..500).for_each(|_| tap.send(&frame).unwrap());
                std::thread::yield_now();
            }
            dropped() >= 10 * UMEM_FRAMES
        })
        .unwrap();
    }
    let frame = frames::data(b.mac, a.mac, 60);
    until("forwarding to go on", || {
        a.send(&frame);
        b.tap.drain().contains(&frame)
    });
}

#[test]
fn an_egress_that_holds_its_frames_does_not_stall_the_other_ports() {
    let mut net = Net::new("af-xdp");
    let node = net.quiet_host("node");
    let (a, b) = (net.station(1, (&node, "lan")), net.station(2, (&node, "lan2")));
    let slow = net.station(3, (&node, "inner"));
    // Frames sent on the bridge wait in its member's queue, which keeps their buffers.
    node.ip("link add slow up type bridge mcast_snooping 0").unwrap();
    node.ip("link set inner master slow").unwrap();
    node.run("tc qdisc add dev inner root tbf rate 8bit burst 1600 limit 100000000").unwrap();
    // Without `redirect`, the workers would send by a packet socket, which holds none of their buffers.
    net.config = "[[port]]\nname = 'slow'\nrole = 'access'\nredirect = true".into();
    let daemon = net.daemon(&node, "--access lan --access lan2");
    daemon.wait_for_port("slow");
    [&a, &b, &slow].iter().for_each(|station| station.announce_to(&[&daemon]));

    let stuck = frames::data(slow.mac, a.mac, 1000);
    until("the slow port to fill", || {
        (0..2000).for_each(|_| a.send(&stuck));
        daemon.total("drop_tx_full") > 2 * UMEM_FRAMES as u64
    });
    for _ in 0..2 * UMEM_FRAMES {
        b.deliver(&a, a.mac, 60);
    }
}

#[test]
fn a_three_port_node_at_rest_is_small_and_asleep() {
    let mut net = Net::new("xdp");
    let [_west, node, _east] = &net.line(&[1500, 1500]);
    net.station_at(1, node).announce_to(&[node]);
    let process = |file: &str| format!("/proc/{}/{file}", node.process.id());
    let numbers = |path: std::path::PathBuf, label: &str| -> u64 {
        let text = fs::read_to_string(path).unwrap_or_default();
        let values =
            text.lines().filter_map(|it| it.strip_prefix(label)?.split_whitespace().next());
        values.filter_map(|value| value.parse::<u64>().ok()).sum()
    };
    let each =
        |folder: &str| fs::read_dir(process(folder)).unwrap().map(|entry| entry.unwrap().path());

    // A memory-mapped BPF map counts twice: as a map, and as resident memory.
    let maps: u64 = each("fdinfo").map(|path| numbers(path, "memlock:")).sum();
    let resident = numbers(process("status").into(), "VmRSS:") * 1024;
    println!("{resident} bytes resident, {maps} in kernel maps");
    assert!(maps > 8 << 20 && resident + maps < 64_000_000, "{resident} + {maps}");

    let busy =
        || Duration::from_nanos(each("task").map(|task| numbers(task.join("schedstat"), "")).sum());
    let hellos = node.count("tx_packets", "control");
    // A tap on the link costs the daemon no CPU time, but a `show` would.
    let tap = Tap::open(&node.host, "west").unwrap();
    // Spinning on a kernel lock that another test holds counts as the daemon's time.
    until("a quiet spell", || {
        let started = Instant::now();
        let before = busy();
        (0..3).for_each(|_| drop(tap.receive(TIMEOUT, |frame| frame[14] == 1).unwrap()));
        let share = (busy() - before).as_secs_f64() / started.elapsed().as_secs_f64();
        println!("{:.3}% of a core", share * 100.0);
        share < 0.01
    });
    assert!(node.count("tx_packets", "control") > hellos);
}

#[test]
fn the_first_ports_to_open_leave_buffers_for_the_rest() {
    let mut net = Net::new("af-xdp");
    let node = net.quiet_host("node");
    let stations: Vec<_> =
        (0..14).map(|number| net.station(number, (&node, &format!("lan{number}")))).collect();
    let _daemon = net
        .daemon(&node, &(0..14).map(|number| format!("--access lan{number} ")).collect::<String>());
    let flooded = frames::data(Mac([2, 9, 9, 9, 9, 9]), stations[13].mac, 60);
    stations[13].send(&flooded);
    stations[..13].iter().for_each(|station| drop(station.expect(&flooded)));
}

#[test]
fn a_busy_polling_worker_stays_awake_only_after_a_frame() {
    let mut net = Net::with_config("af-xdp", "dataplane.busy_poll = 2");
    let [node] = &net.line(&[]);
    let tasks = fs::read_dir(format!("/proc/{}/task", node.process.id())).unwrap();
    let mut tasks = tasks.map(|task| task.unwrap().path());
    let worker =
        tasks.find(|task| fs::read_to_string(task.join("comm")).unwrap() == "worker0\n").unwrap();
    let sleeps = || fs::read_to_string(worker.join("status")).unwrap().contains("State:\tS");
    let a = net.station_at(1, node);
    let sent = Instant::now();
    a.announce_to(&[node]);
    until("the worker to sleep", sleeps);
    assert!(sent.elapsed() >= Duration::from_secs(2));
}
