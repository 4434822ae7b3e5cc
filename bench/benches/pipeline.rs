//! The workers' pipeline, without the sockets.

mod support;

use std::time::Instant;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use dataplane::pipeline::{BATCH, Frame, Output, Pipeline, Policy, Verdict};
use fib::*;
use rbridge_bench::table;
use wire::ethernet::{self, Envelope};
use wire::tunnel::Tunnel;
use wire::{Mac, NodeId, Vlan};

const FRAMES: usize = 65_536;
const PORTS: [PortId; 3] = [PortId::new(0), PortId::new(1), PortId::new(2)];
const OWN: Mac = Mac([2, 0, 0, 0, 0, 1]);
const LOCAL: Mac = Mac([2, 0, 0, 0, 0, 2]);
const REMOTE: Mac = Mac([2, 0, 0, 0, 0, 3]);

/// An output that only counts. Known unicast must cause no other output.
struct Counts(u64);

impl Output for Counts {
    fn send(&mut self, _: PortId, _: &[u8], _: &[u8]) {
        panic!("a frame was copied");
    }

    fn report(&mut self, event: Event) -> bool {
        panic!("{event:?}")
    }

    fn report_routing(&mut self, event: RoutingEvent) -> bool {
        panic!("{event:?}")
    }

    fn count(&mut self, _: PortId, _: Counter) {
        self.0 += 1;
    }

    fn dropped(&mut self, _: PortId, reason: DropReason) {
        panic!("{reason:?}")
    }
}

fn pipeline(criterion: &mut Criterion) {
    let prefixes = support::full_table();
    let mut writer = support::loaded(&prefixes);
    let [access, core, routed] = PORTS;
    let far = NodeId::new(9).unwrap();
    let via = NextHopId::all().next().unwrap();
    let paths = PathSetId::nth(0).unwrap();
    let port = |role: Role| {
        Some(Port {
            ifindex: 1 + role as u32,
            mac: OWN,
            mtu: 1600,
            flags: PortFlags::from(role).with(PortFlags::UP, true),
        })
    };
    let updates = [
        Update::Port(access, port(Role::Access)),
        Update::Port(core, port(Role::Core)),
        Update::Port(routed, port(Role::Routed)),
        Update::NextHop(via, Some(NextHop { node: far, port: core, mac: REMOTE, mtu: 1600 })),
        Update::Duty(access, Duty::Forwarding),
        Update::PathSet(paths, [via].into_iter().collect()),
        Update::Label(far, Some(Label { via: paths, upstream: via })),
        Update::Terminal(Terminal { vlan: Vlan::NONE, mac: LOCAL }, Some(Location::Local(access))),
        Update::Terminal(Terminal { vlan: Vlan::NONE, mac: REMOTE }, Some(Location::Remote(far))),
    ];
    updates.into_iter().for_each(|update| writer.apply(update).unwrap());
    let neighbor = AdjacencyId::for_neighbors().next().unwrap();
    writer.set_adjacency(neighbor, Adjacency::Neighbor(routed, REMOTE));
    GroupId::all().take(255).for_each(|group| writer.set_group(group, &[neighbor]));

    let addresses = table::addresses_in(&prefixes, FRAMES);
    let packet = |destination: Mac, index: usize| {
        let header =
            Envelope { destination, source: LOCAL, vlan: Vlan::NONE }.begin(ethernet::IPV6);
        let ip = [0x60, 0, 0, 0, 0, 10, 253, 64];
        [&header[..], &ip, &[0xfd; 16], &addresses[index].octets(), &[0; 10]].concat()
    };
    let labelled = |egress: u32, index: usize| {
        [&Tunnel::new(egress, far).header(OWN, REMOTE)[..], &packet(LOCAL, index)].concat()
    };
    let cases: [(&str, PortId, Vec<Vec<u8>>); 4] = [
        ("push", access, (0..FRAMES).map(|index| packet(REMOTE, index)).collect()),
        ("switch", core, (0..FRAMES).map(|index| labelled(9, index)).collect()),
        ("pop", core, (0..FRAMES).map(|index| labelled(1, index)).collect()),
        ("route, full table", routed, (0..FRAMES).map(|index| packet(OWN, index)).collect()),
    ];

    let now = Instant::now();
    let policy = Policy { flood_rates: [1; _], flood_everything: false, icmp_rate: 1 };
    let mut pipeline = Pipeline::new(writer.fib().clone(), &policy, now);
    let mut buffer = Vec::new();
    let mut counts = Counts(0);
    let mut group = criterion.benchmark_group("pipeline");
    group.throughput(Throughput::Elements(FRAMES as u64));
    for (name, port, frames) in cases {
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                for batch in frames.chunks(BATCH) {
                    let routes = pipeline.lookup_routes(port, batch.iter().map(Vec::as_slice));
                    for (index, bytes) in batch.iter().enumerate() {
                        let mut frame = Frame::copy_of(bytes, &mut buffer);
                        let outcome = pipeline.receive(
                            now,
                            port,
                            routes.as_ref().map(|all| all[index]),
                            &mut frame,
                            &mut counts,
                        );
                        assert!(matches!(outcome, Ok(Verdict::Send(_))));
                    }
                }
            });
        });
    }
}

criterion_group!(benches, pipeline);
criterion_main!(benches);
