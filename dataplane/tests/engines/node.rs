//! Node 1 with filled tables, and a pipeline whose output is recorded.

use std::net::Ipv6Addr;
use std::time::Instant;

use fib::*;
use rbridge_dataplane::pipeline::{Frame, Outcome, Output, Pipeline, Policy, Verdict};
use wire::qos::TrafficClass;
use wire::{Mac, NodeId, Vlan};

pub const ACCESS: PortId = PortId::new(0);
pub const OTHER_ACCESS: PortId = PortId::new(1);
/// The core port to node 5, with MTU 1600.
pub const WIDE: PortId = PortId::new(2);
/// The core port to node 9, with MTU 1280.
pub const NARROW: PortId = PortId::new(3);
pub const DOWN: PortId = PortId::new(4);
pub const NO_REDIRECT: PortId = PortId::new(5);
/// The core port to node 30, with MTU 9100.
pub const JUMBO: PortId = PortId::new(6);

pub const ROUTED: PortId = PortId::new(7);
/// A routed port with MTU 1280.
pub const ROUTED_NARROW: PortId = PortId::new(8);

/// A guarded and untrusted port, with a terminal, and a second link to node 5.
pub const AUTO: PortId = PortId::new(9);

pub const ROUTED_THIRD: PortId = PortId::new(10);

pub const CAPACITY: Capacity = Capacity { terminals: 64, routes: 1000 };
pub const TAGGED: Vlan = Vlan::of_tag(7);

pub fn node(id: u32) -> NodeId {
    NodeId::new(id).unwrap()
}

pub fn port_mac(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 1, port.index() as u8])
}

/// The neighbour on a core port.
pub fn peer_mac(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 2, port.index() as u8])
}

/// The terminal on an access port.
pub fn local(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 3, port.index() as u8])
}

/// The terminal behind a node. There are three paths to node 20, and none to node 77.
pub fn remote(node: u8) -> Mac {
    Mac([2, 0, 0, 0, 4, node])
}

pub fn port(id: PortId) -> Port {
    let (role, mtu) = match id {
        WIDE => (Role::Core, 1600),
        NARROW => (Role::Core, 1280),
        JUMBO => (Role::Core, 9100),
        AUTO => (Role::Auto, 1600),
        ROUTED | ROUTED_THIRD => (Role::Routed, 1500),
        ROUTED_NARROW => (Role::Routed, 1280),
        _ => (Role::Access, 1500),
    };
    let flags = PortFlags::from(role)
        .with(PortFlags::UP, id != DOWN)
        .with(PortFlags::SHORTCUTS, true)
        .with(PortFlags::GUARDED, id == AUTO)
        .with(PortFlags::UNTRUSTED, id == AUTO)
        .with(PortFlags::VIRTUAL, id != OTHER_ACCESS && id != ROUTED_NARROW)
        .with(PortFlags::REDIRECT, id != NO_REDIRECT)
        .with(PortFlags::QUEUE, id == NO_REDIRECT)
        .with(PortFlags::CLAMP_MSS, id != OTHER_ACCESS)
        .with(PortFlags::REDIRECT_LARGE, id == JUMBO);
    // All ports share one bucket of the ifindex table with the loopback interface.
    Port { ifindex: 257 + 256 * id.index() as u32, mac: port_mac(id), mtu, flags }
}

/// An address under `fd00:number::/32`, which takes route `number` of [`fill_routes`].
pub fn routed(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, number, 0, 0, 0, 0, 0, 1)
}

/// Adds routes to 1: a neighbour, 2: a neighbour on a narrow link, 3: both, 4: an unresolved
/// neighbour, 5: the link, 6: a blackhole, 7: this host, 8: a neighbour on a port that is down.
fn fill_routes(writer: &mut Writer) {
    let ids: Vec<_> = AdjacencyId::for_neighbors().take(4).collect();
    let neighbor = |port| Adjacency::Neighbor(port, peer_mac(port));
    let adjacencies =
        [neighbor(ROUTED), neighbor(ROUTED_NARROW), Adjacency::Unresolved(ROUTED), neighbor(DOWN)];
    ids.iter().zip(adjacencies).for_each(|(id, adjacency)| writer.set_adjacency(*id, adjacency));
    let fixed = [AdjacencyId::on_link(ROUTED), AdjacencyId::BLACKHOLE, AdjacencyId::LOCAL];
    let groups = [
        &ids[..1],
        &ids[1..2],
        &ids[..2],
        &ids[2..3],
        &fixed[..1],
        &fixed[1..2],
        &fixed[2..],
        &ids[3..],
    ];
    for ((number, group), members) in (1..).zip(GroupId::all()).zip(groups) {
        let len = if number == 7 { 128 } else { 32 };
        let prefix = ipnet::Ipv6Net::new(routed(number), len).unwrap().trunc();
        writer.set_group(group, members);
        writer
            .trie()
            .change(&[RouteChange { prefix, route: Route::new(len, group) }], true)
            .unwrap();
    }
    writer.set_local_addresses([routed(7)].into_iter());
}

/// A group of global scope, which takes entry `number` of [`fill_streams`].
pub fn group(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0, 0, number)
}

/// On the mesh, group 1 goes to a port, 2 to node 5, 3 to nodes 5 and 9, and 4 to all of those but
/// nowhere from `routed(1)`. Routed, 1 goes to `ROUTED_NARROW` and 2 to all three ports.
/// `ROUTED` is upstream, and VLAN 7 has a router behind node 9. Scope 5 does not pass `ROUTED_NARROW`.
fn fill_streams(writer: &mut Writer) {
    let bits = |ports: &[PortId]| ports.iter().map(|it| 1 << it.index()).sum();
    let mesh = Domain::Mesh(Vlan::NONE);
    let both_lanes = 1 << 3 | 1 << 40;
    let entries: [(Stream, &[PortId], u64); _] = [
        (Stream::Group(mesh, group(1)), &[OTHER_ACCESS], 0),
        (Stream::Group(mesh, group(2)), &[], 1 << 3),
        (Stream::Group(mesh, group(3)), &[], both_lanes),
        (Stream::Group(mesh, group(4)), &[ACCESS, OTHER_ACCESS, DOWN], both_lanes),
        (Stream::Channel { domain: mesh, group: group(4), source: routed(1) }, &[], 0),
        (Stream::Default(Domain::Mesh(TAGGED)), &[], 1 << 40),
        (Stream::Default(Domain::Routed), &[ROUTED], 0),
        (Stream::Group(Domain::Routed, group(1)), &[ROUTED, ROUTED_NARROW], 0),
        (Stream::Group(Domain::Routed, group(2)), &[ROUTED, ROUTED_NARROW, ROUTED_THIRD], 0),
    ];
    writer.apply(Update::Lanes(NextHopId::all().zip([3, 40]).collect())).unwrap();
    for (stream, ports, lanes) in entries {
        writer
            .apply(Update::Stream(stream, Some(OutputSet { ports: bits(ports), lanes })))
            .unwrap();
    }
    writer.set_zone(0xe, bits(&[ROUTED, ROUTED_NARROW, ROUTED_THIRD]));
    writer.set_zone(5, bits(&[ROUTED, ROUTED_THIRD]));
}

pub fn fill(writer: &mut Writer) {
    fill_routes(writer);
    fill_streams(writer);
    let mut apply = |update| writer.apply(update).unwrap();
    for id in (0..=ROUTED_THIRD.index()).map(PortId::new) {
        apply(Update::Port(id, Some(port(id))));
        if port(id).flags.has(PortFlags::ACCESS) {
            apply(Update::Duty(id, Duty::Forwarding));
        }
    }
    let hops: Vec<_> = NextHopId::all().take(4).collect();
    for (&hop, (id, to)) in hops.iter().zip([(WIDE, 5), (NARROW, 9), (JUMBO, 30), (AUTO, 5)]) {
        apply(Update::NextHop(
            hop,
            Some(NextHop { node: node(to), port: id, mac: peer_mac(id), mtu: port(id).mtu }),
        ));
        apply(Update::Branch(hop, id == WIDE || id == NARROW));
    }
    apply(Update::RelayHop(hops[0], Some(hops[3])));
    for (via, (to, members)) in
        PathSetId::all().zip([(5, &[0][..]), (9, &[1]), (30, &[2]), (20, &[0, 2, 3])])
    {
        apply(Update::PathSet(via, members.iter().map(|at| hops[*at]).collect()));
        apply(Update::Label(node(to), Some(Label { via, upstream: hops[members[0]] })));
    }
    for (to, mtu) in [(5, 1500), (9, 1280), (30, 9100)] {
        apply(Update::PathMtu(node(to), mtu));
    }
    for vlan in [Vlan::NONE, TAGGED] {
        let locals = [ACCESS, OTHER_ACCESS, DOWN, NO_REDIRECT, AUTO]
            .map(|id| (local(id), Location::Local(id)));
        let remotes = [5, 9, 20, 30, 77].map(|id| (remote(id), Location::Remote(node(id.into()))));
        for (mac, location) in locals.into_iter().chain(remotes) {
            apply(Update::Terminal(Terminal { vlan, mac }, Some(location)));
        }
    }
}

/// Everything that the pipeline did with one frame.
#[derive(Debug, Default, PartialEq)]
pub struct Effects {
    pub sent: Vec<(PortId, Vec<u8>)>,
    pub events: Vec<Event>,
    pub routing_events: Vec<RoutingEvent>,
    pub counted: Vec<Counter>,
    pub dropped: Vec<DropReason>,
    pub class: TrafficClass,
}

impl Output for Effects {
    fn send(&mut self, port: PortId, header: &[u8], payload: &[u8]) {
        self.sent.push((port, [header, payload].concat()));
    }

    fn set_class(&mut self, class: TrafficClass) {
        self.class = class;
    }

    fn report(&mut self, event: Event) -> bool {
        self.events.push(event);
        true
    }

    fn report_routing(&mut self, event: RoutingEvent) -> bool {
        self.routing_events.push(event);
        true
    }

    fn count(&mut self, _: PortId, counter: Counter) {
        self.counted.push(counter);
    }

    fn dropped(&mut self, _: PortId, reason: DropReason) {
        self.dropped.push(reason);
    }
}

impl Effects {
    /// The effects of a frame that was dropped, and caused nothing else.
    pub fn only_drop(reason: DropReason) -> Self {
        Self { dropped: vec![reason], ..Self::default() }
    }

    fn finish(mut self, outcome: Outcome, frame: &[u8]) -> Self {
        match outcome {
            Ok(Verdict::Send(port)) => self.sent.push((port, frame.to_vec())),
            Ok(Verdict::Host) => self.counted.push(Counter::ToKernel),
            Ok(Verdict::Done) => {}
            Err(reason) => self.dropped.push(reason),
        }
        self
    }

    pub fn ports(&self) -> Vec<PortId> {
        self.sent.iter().map(|(port, _)| *port).collect()
    }
}

pub struct Node {
    pub writer: Writer,
    pub now: Instant,
    pipeline: Pipeline,
}

impl Node {
    pub fn new() -> Self {
        Self::with(
            Writer::on_heap(node(1), CAPACITY).unwrap(),
            &Policy { flood_rates: [12; _], flood_everything: false, icmp_rate: 10 },
        )
    }

    pub fn with(mut writer: Writer, policy: &Policy) -> Self {
        fill(&mut writer);
        let now = Instant::now();
        Self { pipeline: Pipeline::new(writer.fib().clone(), policy, now), writer, now }
    }

    pub fn receive(&mut self, port: PortId, bytes: &[u8]) -> Effects {
        let mut buffer = Vec::new();
        let mut effects = Effects::default();
        let mut frame = Frame::copy_of(bytes, &mut buffer);
        let outcome = self.pipeline.receive(self.now, port, None, &mut frame, &mut effects);
        effects.finish(outcome, &frame)
    }
}
