//! How memory and load time grow with ten times the routes, terminals and nodes.
//!
//! Each measurement runs in a new process, whose growth in resident memory is the figure.

use std::process::Command;
use std::time::{Duration, Instant};

use control::router::{self, Route, Router, Source, Target};
use control::{Output, wmrp};
use fib::{Capacity, Event, PortId, Role, Terminal, Writer};
use rbridge_bench::table;
use wire::ethernet::{self, Envelope};
use wire::wmrp::{Clock, Entry, Header, Hello, Key, Kind, Link, Message, Vtime};
use wire::{Mac, NodeId, Vlan};

const PORT: PortId = PortId::new(0);
const OWN: Mac = Mac([2, 0, 0, 0, 0, 1]);

fn id(number: usize) -> NodeId {
    NodeId::new(number as u32).unwrap()
}

fn resident() -> f64 {
    let pages = std::fs::read_to_string("/proc/self/statm").unwrap();
    pages.split(' ').nth(1).unwrap().parse::<f64>().unwrap() * 4096.0
}

/// Prints the bytes and seconds that `load` takes.
fn measure(load: impl FnOnce()) {
    let before = resident();
    let started = Instant::now();
    load();
    let seconds = started.elapsed().as_secs_f64();
    println!("{} {seconds}", resident() - before);
}

fn routes(count: usize) {
    let prefixes = table::generate(count);
    let now = Instant::now();
    let writer = Writer::on_heap(id(1), Capacity { terminals: 1, routes: 1_000_000 }).unwrap();
    let reachable_time = Duration::from_secs(30);
    let config = router::Config { max_routes: 1_000_000, reachable_time, icmp_rate: 1 };
    let mut router = Router::new(config, writer, 1, now);
    let route = Route::new(Source::Static, Target::Blackhole);
    measure(|| assert_eq!(router.set_routes(now, &prefixes, &route), Ok(0)));
}

/// Node 1 with one port, and a function that brings its FIB up to date.
fn mesh_node(role: Role) -> (wmrp::Wmrp, impl FnMut(&mut wmrp::Wmrp)) {
    let config = wmrp::Config::new(id(1));
    let settings =
        wmrp::PortSettings { max_terminals: config.max_terminals, ..wmrp::PortSettings::DEFAULT };
    let started = Instant::now() - Duration::from_secs(1);
    let mut node = wmrp::Wmrp::new(config.clone(), 1, started);
    let port = wmrp::Port {
        name: String::new(),
        role,
        mac: OWN,
        mtu: 1500,
        medium: wmrp::Medium::default(),
        settings,
    };
    node.set_port(started, PORT, Some(port));
    // An access port has now listened long enough to forward.
    node.poll(Instant::now(), |_| false);
    let mut writer =
        Writer::on_heap(id(1), Capacity { terminals: config.max_terminals, routes: 0 }).unwrap();
    let settle = move |node: &mut wmrp::Wmrp| {
        node.poll(Instant::now(), |_| false);
        while let Some(output) = node.next_output() {
            if let Output::Update(update) = output {
                writer.apply(update).unwrap();
            }
        }
    };
    (node, settle)
}

fn terminals(count: usize) {
    let (mut node, mut settle) = mesh_node(Role::Access);
    let now = Instant::now();
    measure(|| {
        for [.., high, low] in (0..count).map(usize::to_be_bytes) {
            let terminal = Terminal { vlan: Vlan::NONE, mac: Mac([2, 1, 0, 0, high, low]) };
            node.observe(now, Event::Terminal(PORT, terminal));
        }
        settle(&mut node);
    });
    assert_eq!(node.terminals(now).len(), count);
}

/// A mesh in which node n is linked to n/2, n - 1 and their converses, as told by node 2.
fn nodes(count: usize) {
    let frame = |node: usize, kind: Kind, ttl: u8, body: &[u8]| {
        let source = Mac([2, 0, 0, 0, 0, 2]);
        let envelope = Envelope { destination: Mac::BROADCAST, source, vlan: Vlan::NONE };
        let key = Key { originator: id(node), kind, part: 0 };
        let header = Header { key, vtime: Vtime::MAX, ttl, hops: 0, sequence: 0, clock: Clock(1) };
        let mut frame = envelope.begin(ethernet::WMRP);
        Message { header, body }.emit(&mut frame);
        frame
    };
    let link = Link { version: 1, partial: false, mtu: 1500, heard: vec![OWN] };
    let mut frames = vec![
        frame(2, Kind::HELLO, 1, &Hello { htime: Vtime::MAX, port_mtu: None }.body()),
        frame(2, Kind::LINK, 1, &link.body()),
    ];
    frames.extend((2..=count).map(|node| {
        let mut body = Vec::new();
        let linked = [node / 2, node - 1, node + 1, node * 2, node * 2 + 1];
        linked
            .into_iter()
            .filter(|other| *other <= count)
            .for_each(|other| Entry::Neighbor(id(other)).emit(&mut body));
        frame(node, Kind::TC, 255, &body)
    }));
    let (mut node, mut settle) = mesh_node(Role::Core);
    let now = Instant::now();
    measure(|| {
        frames.iter().for_each(|frame| node.receive(now, PORT, frame));
        settle(&mut node);
    });
    assert_eq!(node.nodes().len(), count - 1);
}

fn main() {
    let cases = [
        ("routes", routes as fn(usize), 100_000),
        ("terminals", terminals, 5_000),
        ("nodes", nodes, 2_000),
    ];
    if let [_, child, name, count] = &std::env::args().collect::<Vec<String>>()[..]
        && child == "child"
    {
        return cases.iter().find(|case| case.0 == name).unwrap().1(count.parse().unwrap());
    }
    for (name, _, small) in cases {
        let run = |count: usize| -> Vec<f64> {
            let mut child = Command::new(std::env::current_exe().unwrap());
            let printed = lab::output(child.args(["child", name, &count.to_string()]));
            printed.unwrap().split_whitespace().map(|word| word.parse().unwrap()).collect()
        };
        let rounds: Vec<[Vec<f64>; 2]> = (0..7).map(|_| [run(small), run(small * 10)]).collect();
        for (column, what, unit, scale) in [(0, "memory", "MB", 1e-6), (1, "load time", "ms", 1e3)]
        {
            let [few, many] = [0, 1].map(|size| {
                let mut values: Vec<f64> =
                    rounds.iter().map(|round| round[size][column] * scale).collect();
                values.sort_by(f64::total_cmp);
                values[values.len() / 2]
            });
            println!(
                "{small} to {} {name}: {what} {few:.1} to {many:.1} {unit}, {:.1}x",
                small * 10,
                many / few
            );
        }
    }
}
