//! Real daemons at scale: fifty of them, and one that holds a city's state.

#[allow(dead_code, unused_imports)]
#[path = "e2e/support/mod.rs"]
mod support;

use std::fs;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use lab::{Host, Memory, Tap};
use sim::{Map, Network, Setup};
use socket2::{Domain, Protocol, Socket, Type};
use wire::wmrp::{self, Binding, Entry, Kind};
use wire::{Mac, Vlan};

use support::scripted::{self, ScriptedNeighbor};
use support::{Daemon, Net};

/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

fn mac(number: usize) -> Mac {
    Mac([2, 0, 0, 0, (number >> 8) as u8, number as u8])
}

fn address(number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + number as u32)
}

/// A Linux host on a node's `lan`, and a socket to ping from.
fn terminal(net: &mut Net, number: usize, node: &Host, count: usize) -> Socket {
    let host = net.quiet_host(&format!("t{number}"));
    lab::cable((&host, "eth0"), (node, "lan")).unwrap();
    let mut batch = format!("link set eth0 address {}\n", mac(number));
    batch += &format!("address add {}/24 dev eth0\n", address(number));
    // The kernel's limit on learned entries is for all namespaces together, and is too low.
    for other in (0..count).filter(|other| *other != number) {
        batch += &format!("neighbor add {} lladdr {} dev eth0\n", address(other), mac(other));
    }
    host.ip(&format!("-batch {}", net.write("batch", batch).display())).unwrap();
    host.sysctl("ipv4/ping_group_range", "0 2147483647").unwrap();
    let kind = Type::DGRAM.nonblocking();
    host.enter(|| Ok(Socket::new(Domain::IPV4, kind, Some(Protocol::ICMPV4))?)).unwrap()
}

/// Returns once each terminal has had an answer from every other.
fn ping_all_pairs(sockets: &mut [Socket]) {
    let all = 0..sockets.len();
    let others = |own| all.clone().filter(|other| *other != own).collect::<Vec<usize>>();
    let mut silent: Vec<Vec<usize>> = all.clone().map(others).collect();
    let round = || {
        for (socket, silent) in sockets.iter_mut().zip(&mut silent) {
            let mut reply = [0; 16];
            while socket.read(&mut reply).is_ok() {
                silent.retain(|other| *other != usize::from(reply[7]));
            }
            for &other in silent.iter() {
                let request = [8, 0, 0, 0, 0, 0, 0, other as u8];
                let _ = socket.send_to(&request, &SocketAddr::from((address(other), 0)).into());
            }
        }
        std::thread::sleep(Duration::from_millis(250));
        silent.iter().all(Vec::is_empty)
    };
    lab::wait_until("every pair to ping", TIMEOUT, round).unwrap();
}

/// The figures are printed: add `--nocapture`.
#[test]
fn fifty_daemons_in_a_grid_connect_and_idle_as_the_simulator_does() {
    // The measured period, in seconds after the mesh forms. Each TC is refreshed once in it.
    const WINDOW: (u64, u64) = (8, 48);
    let map = Map::grid(10, 5);
    let mut net = Net::new("xdp");
    let count = map.names.len();
    let hosts: Vec<Host> = (0..count).map(|it| net.quiet_host(&format!("n{it}"))).collect();
    let mut flags: Vec<String> =
        (0..count).map(|it| format!("--node-id {} --access lan", it + 16)).collect();
    let mut ends = Vec::new();
    for (index, link) in map.links.iter().enumerate() {
        let port = format!("link{index}");
        let [a, b] = link.ends;
        lab::cable_with((&hosts[a], &port), (&hosts[b], &port), "mtu 1600").unwrap();
        for node in link.ends {
            flags[node] += &format!(" --core {port}");
            ends.push((&hosts[node], port.clone()));
        }
    }
    let mut sockets: Vec<Socket> =
        (0..count).map(|it| terminal(&mut net, it, &hosts[it], count)).collect();

    let started = Instant::now();
    let daemons: Vec<Daemon> =
        hosts.iter().zip(&flags).map(|(host, flags)| net.launch(host, "", flags)).collect();
    let running = || daemons.iter().all(|it| it.logged("is running"));
    lab::wait_until("the daemons to start", TIMEOUT, running).unwrap();
    let all_running = started.elapsed();
    ping_all_pairs(&mut sockets);
    let all_pinged = started.elapsed();
    println!("all ran after {all_running:.1?}, and all pairs pinged after {all_pinged:.1?}");

    let taps: Vec<Tap> = ends.iter().map(|(host, port)| Tap::open(host, port).unwrap()).collect();
    let bytes_until = |seconds: u64, from: Instant| {
        std::thread::sleep(Duration::from_secs(seconds).saturating_sub(from.elapsed()));
        taps.iter().flat_map(Tap::drain).map(|frame| frame.len() as u64).sum::<u64>()
    };
    let formed = Instant::now();
    bytes_until(WINDOW.0, formed);
    let real = bytes_until(WINDOW.1, formed);

    let mut network = Network::new(&map, Setup { terminals: count, ..Setup::default() }).unwrap();
    let [_, simulated] = [WINDOW.0 + 1, WINDOW.1 - WINDOW.0].map(|seconds| {
        let before: u64 = network.control_bytes().into_iter().sum();
        network.run(seconds * 1000).unwrap();
        network.control_bytes().into_iter().sum::<u64>() - before
    });
    let [real, simulated] = [real, simulated]
        .map(|bytes| bytes as f64 / taps.len() as f64 / (WINDOW.1 - WINDOW.0) as f64);
    println!("idle B/s per link direction: {real:.1} real, {simulated:.1} simulated");
    assert!((real / simulated - 1.0).abs() <= 0.2, "{real} and {simulated}");
}

/// The city is Aachen, with scattered IDs and 10,000 terminals of two addresses each.
#[test]
fn a_daemon_holds_a_city_in_under_100_megabytes() {
    const TERMINALS: usize = 10_000;
    let Some(path) = lab::test_data("topologies/freifunk-aachen.json") else { return };
    let map = Map::parse(&fs::read_to_string(path).unwrap()).unwrap();
    let count = map.names.len();

    let mut net = Net::new("xdp");
    let host = net.quiet_host("node");
    let city = ScriptedNeighbor::new(&mut net, &host);
    let daemon = net.daemon(&host, "--node-id 1 --core core --access lan");
    let send_node = |node: usize| {
        city.flood(node, Kind::TC, 100, &scripted::neighbors(&map, node));
        // The worst case, in which each terminal and address came alone, and has a part to itself.
        let terminals = (node..TERMINALS).step_by(count);
        let vlan = Vlan::NONE;
        let station = |it| Entry::Terminal(wmrp::Terminal { vlan, mac: mac(it), idle_seconds: 0 });
        city.flood(node, Kind::MC, 1, &Vec::from_iter(terminals.clone().map(station)));
        let bindings = terminals.flat_map(|it| {
            let v6 = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 1, it as u16);
            [IpAddr::from(address(it)), v6.into()].map(|address| {
                Entry::Binding(Binding { vlan, address, mac: mac(it), router: false })
            })
        });
        city.flood(node, Kind::BINDING, 1, &Vec::from_iter(bindings));
    };
    let has_everything = || {
        city.send_hello();
        (0..count).for_each(send_node);
        let sizes = ["nodes", "terminals", "bindings"].map(|table| daemon.show(table).len());
        sizes == [count, TERMINALS, 2 * TERMINALS]
    };
    lab::wait_until("the daemon to hold it all", TIMEOUT, has_everything).unwrap();
    let Memory { peak_resident: resident, all_bpf: bpf, .. } = daemon.process.memory().unwrap();
    println!("{:.1} MB resident at most, {:.1} MB of BPF", resident as f64 / 1e6, bpf as f64 / 1e6);
    assert!(resident + bpf < 100_000_000, "{resident} and {bpf}");
}
