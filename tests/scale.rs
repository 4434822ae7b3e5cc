//! Real daemons at scale: fifty of them, and one that holds a city's state.

use std::fs;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::Command;
use std::time::{Duration, Instant};

use lab::{Host, Lab, Memory, Process, Tap};
use serde_json::Value;
use sim::{Map, Network, Setup};
use socket2::{Domain, Protocol, Socket, Type};
use wire::ethernet::{self, Envelope};
use wire::wmrp::{self, Binding, Clock, Entry, Header, Hello, Key, Kind, Link, Message, Vtime};
use wire::{Mac, NodeId, Vlan};

const BINARY: &str = env!("CARGO_BIN_EXE_rbridge");
/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// A host whose kernel sends nothing by itself.
fn quiet_host(lab: &mut Lab, name: &str) -> Host {
    let host = lab.host(name).unwrap();
    host.sysctl("ipv6/conf/default/disable_ipv6", "1").unwrap();
    host
}

fn daemon(lab: &Lab, host: &Host, flags: &str) -> Process {
    let file = |extension: &str| lab.folder().join(format!("{}.{extension}", host.name()));
    let mut command = host.command(BINARY);
    command.arg("run").args(flags.split_whitespace()).arg("--socket").arg(file("sock"));
    Process::spawn(&mut command, &file("log")).unwrap()
}

fn mac(number: usize) -> Mac {
    Mac([2, 0, 0, 0, (number >> 8) as u8, number as u8])
}

fn address(number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + number as u32)
}

/// A Linux host on a node's `lan`, and a socket to ping from.
fn terminal(lab: &mut Lab, number: usize, node: &Host, count: usize) -> Socket {
    let host = quiet_host(lab, &format!("t{number}"));
    lab::cable((&host, "eth0"), (node, "lan")).unwrap();
    let mut batch = format!("link set eth0 address {}\n", mac(number));
    batch += &format!("address add {}/24 dev eth0\n", address(number));
    // The kernel's limit on learned entries is for all namespaces together, and is too low.
    for other in (0..count).filter(|other| *other != number) {
        batch += &format!("neighbor add {} lladdr {} dev eth0\n", address(other), mac(other));
    }
    let path = lab.folder().join("batch");
    fs::write(&path, batch).unwrap();
    host.ip(&format!("-batch {}", path.display())).unwrap();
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
        silent.iter().all(Vec::is_empty).then_some(())
    };
    lab::wait_for("every pair to ping", PATIENCE, round).unwrap();
}

/// The figures are printed: add `--nocapture`.
#[test]
fn fifty_daemons_in_a_grid_connect_and_idle_as_the_simulator_does() {
    // In seconds after the mesh has formed. Each TC is refreshed once in between.
    const WINDOW: (u64, u64) = (8, 48);
    let (map, mut lab) = (Map::grid(10, 5), Lab::new("rbs").unwrap());
    let count = map.names.len();
    let hosts: Vec<Host> = (0..count).map(|it| quiet_host(&mut lab, &format!("n{it}"))).collect();
    let mut flags: Vec<String> =
        (0..count).map(|it| format!("--node-id {} --access lan", it + 16)).collect();
    let mut ends = Vec::new();
    for (index, link) in map.links.iter().enumerate() {
        let (port, [a, b]) = (format!("link{index}"), link.ends);
        lab::cable_with((&hosts[a], &port), (&hosts[b], &port), "mtu 1600").unwrap();
        for node in link.ends {
            flags[node] += &format!(" --core {port}");
            ends.push((&hosts[node], port.clone()));
        }
    }
    let mut sockets: Vec<Socket> =
        (0..count).map(|it| terminal(&mut lab, it, &hosts[it], count)).collect();

    let started = Instant::now();
    let daemons: Vec<Process> =
        hosts.iter().zip(&flags).map(|(host, flags)| daemon(&lab, host, flags)).collect();
    let running = || daemons.iter().all(|it| it.log().contains("is running")).then_some(());
    lab::wait_for("the daemons to start", PATIENCE, running).unwrap();
    let all_running = started.elapsed();
    ping_all_pairs(&mut sockets);
    println!(
        "all ran after {all_running:.1?}, and all pairs pinged after {:.1?}",
        started.elapsed()
    );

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

/// A neighbour tells it of Aachen: scattered IDs, and 10,000 terminals with two addresses each.
#[test]
fn a_daemon_holds_a_city_in_under_100_megabytes() {
    const TERMINALS: usize = 10_000;
    let Some(path) = lab::test_data("topologies/freifunk-aachen.json") else { return };
    let map = Map::parse(&fs::read_to_string(path).unwrap()).unwrap();
    let count = map.names.len();
    let id = |node: usize| NodeId::new(16 + (node as u32 + 1) * 523).unwrap();
    let own = NodeId::new(1).unwrap();

    let mut lab = Lab::new("rbs").unwrap();
    let [host, city] = ["node", "city"].map(|name| quiet_host(&mut lab, name));
    lab::cable_with((&host, "core"), (&city, "eth0"), "mtu 1600").unwrap();
    let process = daemon(&lab, &host, "--node-id 1 --core core --access lan");
    let (tap, theirs) =
        (Tap::open(&city, "eth0").unwrap(), Tap::open(&host, "core").unwrap().mac());
    let send = |node: usize, kind: Kind, part: usize, ttl: u8, body: &[u8]| {
        let envelope =
            Envelope { destination: Mac::BROADCAST, source: Mac(tap.mac()), vlan: Vlan::NONE };
        let key = Key { originator: id(node), kind, part: part as u16 };
        let header = Header { key, vtime: Vtime::MAX, ttl, hops: 0, sequence: 0, clock: Clock(1) };
        let mut frame = envelope.begin(ethernet::WMRP);
        Message { header, body }.emit(&mut frame);
        tap.send(&frame).unwrap();
    };
    let flood = |node: usize, kind: Kind, per_part: usize, entries: Vec<Entry>| {
        for (part, entries) in entries.chunks(per_part).enumerate() {
            let mut body = Vec::new();
            entries.iter().for_each(|entry| entry.emit(&mut body));
            send(node, kind, part, 255, &body);
        }
    };
    let tell = |node: usize| {
        let linked = map.links.iter().filter(|link| link.ends.contains(&node));
        let neighbors = linked.map(|link| id(link.ends[0] + link.ends[1] - node));
        let neighbors = neighbors.chain((node == 0).then_some(own));
        flood(node, Kind::TC, 100, neighbors.map(Entry::Neighbor).collect());
        // The worst case, in which each terminal and address came alone, and has a part to itself.
        let (terminals, vlan) = ((node..TERMINALS).step_by(count), Vlan::NONE);
        let station = |it| Entry::Terminal(wmrp::Terminal { vlan, mac: mac(it), idle_seconds: 0 });
        flood(node, Kind::MC, 1, terminals.clone().map(station).collect());
        let bindings = terminals.flat_map(|it| {
            let v6 = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 1, it as u16);
            [IpAddr::from(address(it)), v6.into()].map(|address| {
                Entry::Binding(Binding { vlan, address, mac: mac(it), router: false })
            })
        });
        flood(node, Kind::BINDING, 1, bindings.collect());
    };
    let socket = lab.folder().join(format!("{}.sock", host.name()));
    let rows = |table: &str| {
        let text = lab::output(
            Command::new(BINARY).args(["show", table, "--json", "--socket"]).arg(&socket),
        );
        text.map_or(0, |text| serde_json::from_str::<Vec<Value>>(&text).unwrap().len())
    };
    let link = Link { version: wmrp::VERSION, partial: false, mtu: 1600, heard: vec![Mac(theirs)] };
    let is_told = || {
        send(0, Kind::HELLO, 0, 1, &Hello { htime: Vtime::MAX }.body());
        send(0, Kind::LINK, 0, 1, &link.body());
        (0..count).for_each(tell);
        let sizes = ["nodes", "terminals", "bindings"].map(rows);
        (sizes == [count, TERMINALS, 2 * TERMINALS]).then_some(())
    };
    lab::wait_for("the daemon to hold it all", PATIENCE, is_told).unwrap();
    let Memory { peak_resident: resident, all_bpf: bpf, .. } = process.memory().unwrap();
    println!("{:.1} MB resident at most, {:.1} MB of BPF", resident as f64 / 1e6, bpf as f64 / 1e6);
    assert!(resident + bpf < 100_000_000, "{resident} and {bpf}");
}
