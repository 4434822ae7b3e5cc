//! Streams across the mesh.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use fib::{Domain, DropReason, Event, NextHopId, PortId, Terminal};
use rbridge_control::mld::{AccessSettings, Mode, Settings};
use wire::Vlan;
use wire::mld::{Message, Mld, Query, Record, RecordKind, Version};
use wire::wmrp::Kind;

use crate::mesh::*;

const GROUP: Ipv6Addr = Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0, 0, 1);
const SOURCES: [Ipv6Addr; 3] = [source(1), source(2), source(3)];
/// Node 1 is the root, and 3 lies between it and 4 and 5.
const TREE: &[&[u32]] = &[&[1, 2], &[1, 3], &[3, 4], &[3, 5], &[4, 5]];

const fn source(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, number)
}

fn say(mesh: &mut Mesh, node: u32, terminal: Terminal, message: Message) {
    mesh.attach(node, terminal);
    let mld = Mld { source: terminal.mac.link_local(), message };
    mesh.observe(node, Event::Mld(ACCESS, terminal, mld));
}

fn record(kind: RecordKind, group: Ipv6Addr, sources: &[Ipv6Addr]) -> Message {
    Message::Report(vec![Record { kind, group, sources: sources.to_vec() }])
}

fn report(mesh: &mut Mesh, node: u32, kind: RecordKind, group: Ipv6Addr, sources: &[Ipv6Addr]) {
    say(mesh, node, terminal(node as u16), record(kind, group, sources));
    mesh.run(ms(50));
}

/// By the FIBs: the nodes whose access port gets a stream from `from`, and those that it passes through.
fn reach(
    mesh: &Mesh,
    from: u32,
    vlan: Vlan,
    group: Ipv6Addr,
    source: Ipv6Addr,
) -> (Vec<u32>, Vec<u32>) {
    let (mut served, mut visited) = (Vec::new(), Vec::new());
    let mut pending = vec![from];
    while let Some(node) = pending.pop() {
        assert!(!visited.contains(&node), "node {node} got two copies");
        visited.push(node);
        let fib = mesh.fib(node);
        let outlets = fib.outlets(Domain::Mesh(vlan), group.octets(), source.octets());
        served.extend(outlets.ports().any(|port| port == ACCESS).then_some(node));
        let upstream = if node == from { NextHopId::NONE } else { fib.label(id(from)).upstream };
        let branches =
            fib.branches().filter(|it| *it != upstream && fib.is_in_lanes(*it, outlets.lanes));
        pending.extend(branches.map(|it| fib.next_hop(it).unwrap().node.get()));
    }
    served.sort_unstable();
    visited.sort_unstable();
    (served, visited)
}

fn served(mesh: &Mesh, from: u32, source: Ipv6Addr) -> Vec<u32> {
    reach(mesh, from, Vlan::NONE, GROUP, source).0
}

#[test]
fn a_stream_follows_the_tree_to_its_listeners_only_and_stops_after_a_leave() {
    let mut mesh = Mesh::settled(TREE);
    assert_eq!(reach(&mesh, 2, Vlan::NONE, GROUP, SOURCES[0]), (vec![], vec![2]));
    report(&mut mesh, 4, RecordKind::ToExclude, GROUP, &[]);
    assert_eq!(reach(&mesh, 2, Vlan::NONE, GROUP, SOURCES[0]), (vec![4], vec![1, 2, 3, 4]));
    assert_eq!(reach(&mesh, 5, Vlan::NONE, GROUP, SOURCES[0]), (vec![4], vec![3, 4, 5]));
    assert_eq!(reach(&mesh, 2, Vlan::of_tag(7), GROUP, SOURCES[0]), (vec![], vec![2]));

    mesh.set_port(4, PortId::new(0), false);
    mesh.run(ms(100));
    assert_eq!(reach(&mesh, 2, Vlan::NONE, GROUP, SOURCES[0]), (vec![4], vec![1, 2, 3, 4, 5]));

    report(&mut mesh, 4, RecordKind::ToInclude, GROUP, &[]);
    mesh.run(ms(1900));
    assert_eq!(served(&mesh, 2, SOURCES[0]), [4]);
    mesh.run(ms(100));
    assert_eq!(reach(&mesh, 2, Vlan::NONE, GROUP, SOURCES[0]), (vec![], vec![2]));
}

#[test]
fn each_source_goes_exactly_where_some_filter_admits_it() {
    for seed in 0..20 {
        let mut mesh = Mesh::settled(TREE);
        let mut random = fastrand::Rng::with_seed(seed);
        let filters = [2, 4, 5].map(|node| {
            let exclude = random.bool();
            let listed = SOURCES.into_iter().filter(|_| random.bool()).collect::<Vec<_>>();
            let kind = if exclude { RecordKind::IsExclude } else { RecordKind::IsInclude };
            report(&mut mesh, node, kind, GROUP, &listed);
            (node, exclude, listed)
        });
        for source in SOURCES.into_iter().chain([source(9)]) {
            let admitting =
                filters.iter().filter(|(_, exclude, listed)| listed.contains(&source) != *exclude);
            let wanted: Vec<_> = admitting.map(|it| it.0).collect();
            let passed: BTreeSet<_> =
                wanted.iter().flat_map(|node| mesh.path(1, *node).unwrap()).chain([1]).collect();
            let reached = reach(&mesh, 1, Vlan::NONE, GROUP, source);
            assert_eq!(reached, (wanted, passed.into_iter().collect()), "seed {seed}");
        }
    }
}

#[test]
fn groups_of_link_scope_and_repeated_reports_cost_the_mesh_nothing() {
    let mut mesh = Mesh::settled(LINE);
    report(&mut mesh, 9, RecordKind::ToExclude, GROUP, &[]);
    mesh.sent.clear();
    for group in [GROUP, "ff02::fb".parse().unwrap(), "ff02::1:ff00:9".parse().unwrap()] {
        report(&mut mesh, 9, RecordKind::IsExclude, group, &[]);
    }
    assert_eq!(mesh.messages(Kind::INTEREST).len(), 0);
}

#[test]
fn a_listener_that_roams_is_asked_on_arrival_and_its_old_port_is_checked() {
    let mut mesh = Mesh::settled(LINE);
    report(&mut mesh, 9, RecordKind::ToExclude, GROUP, &[]);
    mesh.node(5).mld.clear();
    mesh.attach(5, terminal(9));
    mesh.run(secs(0));
    let [
        (
            ACCESS,
            to,
            Mld { message: Message::Query(Query { group: None, max_response_delay, .. }), .. },
        ),
    ] = mesh[5].mld[..]
    else {
        panic!("{:?}", mesh[5].mld)
    };
    assert_eq!((to, max_response_delay), (terminal(9).mac, ms(10)));
    mesh.run(ms(2100));
    assert_eq!(served(&mesh, 1, SOURCES[0]), []);
}

#[test]
fn a_router_gets_every_stream_and_is_asked_for_what_the_mesh_wants_until_it_goes() {
    let mut mesh = Mesh::settled(LINE);
    report(&mut mesh, 9, RecordKind::IsInclude, GROUP, &SOURCES[..1]);
    let query = Query {
        version: Version::V2,
        group: None,
        max_response_delay: secs(1),
        suppress: false,
        robustness: 2,
        interval: secs(20),
        sources: vec![],
    };
    say(&mut mesh, 1, terminal(1), Message::Query(query));
    mesh.run(ms(100));
    assert_eq!((served(&mesh, 5, SOURCES[0]), served(&mesh, 5, SOURCES[1])), (vec![1, 9], vec![1]));
    assert_eq!(reach(&mesh, 9, Vlan::NONE, "ff05::77".parse().unwrap(), SOURCES[0]).0, [1]);
    let asked = |mesh: &Mesh, kind| {
        let expected = record(kind, GROUP, &SOURCES[..1]);
        mesh[1].mld.iter().any(|(port, _, it)| *port == ACCESS && it.message == expected)
    };
    assert!(asked(&mesh, RecordKind::Allow) && !asked(&mesh, RecordKind::Block));
    report(&mut mesh, 9, RecordKind::Block, GROUP, &SOURCES[..1]);
    mesh.run(ms(2100));
    assert!(asked(&mesh, RecordKind::Block));
    mesh.run(secs(45));
    assert_eq!(served(&mesh, 5, SOURCES[1]), []);
}

#[test]
fn a_port_may_be_given_everything_or_be_limited() {
    let mut mesh = Mesh::settled(LINE);
    let limited = Settings { max_groups: 1, ..Settings::default() };
    for (node, settings, mode) in
        [(1, Settings::default(), Mode::Flood), (9, limited, Mode::Listeners)]
    {
        mesh.set_port(node, ACCESS, false);
        let now = mesh.now();
        mesh.node(node).wmrp.configure_multicast(now, ACCESS, AccessSettings { settings, mode });
        mesh.node(node).mld.clear();
        mesh.set_port(node, ACCESS, true);
    }
    mesh.run(secs(1));
    report(&mut mesh, 9, RecordKind::ToExclude, "ff05::1".parse().unwrap(), &[]);
    report(&mut mesh, 9, RecordKind::ToExclude, GROUP, &[]);
    assert_eq!(
        (served(&mesh, 5, SOURCES[0]), mesh.drops(9, DropReason::GroupRefused)),
        (vec![1], 1)
    );
    // The memberships of the port's listeners are still announced, because a router needs them.
    report(&mut mesh, 1, RecordKind::ToExclude, GROUP, &[]);
    report(&mut mesh, 1, RecordKind::ToInclude, GROUP, &[]);
    mesh.run(secs(5));
    let mut interests = mesh[5].wmrp.multicast().remote_filters();
    assert!(interests.any(|(node, (_, group), _)| (node, group) == (id(1), GROUP)));
    assert!(mesh[1].mld.iter().all(|(port, ..)| *port != ACCESS));
}

#[test]
fn ten_thousand_groups_come_and_go() {
    let mut mesh = Mesh::settled(LINE);
    let groups: Vec<_> =
        (0..10_000).map(|number| Ipv6Addr::from_bits(GROUP.to_bits() + number)).collect();
    let records =
        groups.iter().map(|&group| Record { kind: RecordKind::IsExclude, group, sources: vec![] });
    Message::reports(records, 1500).into_iter().for_each(|it| say(&mut mesh, 9, terminal(9), it));
    mesh.run(secs(1));
    assert!(groups.iter().all(|group| reach(&mesh, 1, Vlan::NONE, *group, SOURCES[0]).0 == [9]));
    mesh.run(secs(260));
    assert!(groups.iter().all(|group| reach(&mesh, 1, Vlan::NONE, *group, SOURCES[0]).1 == [1]));
}

#[test]
fn one_port_cannot_fill_the_table_and_a_group_that_found_it_full_gets_in_later() {
    let mut mesh = Mesh::settled(&[&[1, 2], &[1, 3], &[1, 4]]);
    let sources: Vec<_> = (1..=64).map(source).collect();
    let fill = |mesh: &mut Mesh, node: u32| {
        for number in 0..400 {
            let group = Ipv6Addr::new(0xff05, node as u16, 0, 0, 0, 0, 0, number);
            let sender = Terminal { vlan: Vlan::of_tag(number % 3), ..terminal(node as u16) };
            say(mesh, node, sender, record(RecordKind::Allow, group, &sources));
        }
        mesh.run(secs(1));
    };
    fill(&mut mesh, 2);
    assert_eq!(mesh.drops(2, DropReason::GroupRefused), 400 - 256);
    fill(&mut mesh, 3);
    report(&mut mesh, 4, RecordKind::ToExclude, GROUP, &[]);
    assert_eq!(served(&mesh, 1, SOURCES[0]), []);
    mesh.set_port(3, ACCESS, false);
    mesh.run(secs(1));
    assert_eq!(served(&mesh, 1, SOURCES[0]), [4]);
}

#[test]
fn a_vlan_is_queried_on_every_port_for_as_long_as_the_mesh_has_a_terminal_in_it() {
    let mut mesh = Mesh::settled(LINE);
    let vlans = |mesh: &Mesh| {
        let links = mesh[9].wmrp.multicast().links();
        links.filter(|it| it.0 == ACCESS).map(|it| it.1.get()).collect::<Vec<_>>()
    };
    mesh.attach(1, Terminal { vlan: Vlan::of_tag(7), ..terminal(1) });
    mesh.run(ms(1500));
    assert_eq!(vlans(&mesh), [0, 7]);
    mesh.run(secs(302));
    assert_eq!(vlans(&mesh), [0]);
}

#[test]
fn a_leave_just_before_the_port_goes_leaves_no_entry_behind() {
    let mut mesh = Mesh::settled(LINE);
    let settings = Settings { fast_leave: true, ..Settings::default() };
    let access = AccessSettings { settings, mode: Mode::Listeners };
    mesh.act(9, |it, now| it.wmrp.configure_multicast(now, ACCESS, access));
    [false, true].into_iter().for_each(|up| mesh.set_port(9, ACCESS, up));
    mesh.run(secs(1));
    report(&mut mesh, 9, RecordKind::ToExclude, GROUP, &[]);
    assert_eq!(served(&mesh, 1, SOURCES[0]), [9]);
    say(&mut mesh, 9, terminal(9), record(RecordKind::ToInclude, GROUP, &[]));
    mesh.set_port(9, ACCESS, false);
    mesh.run(ms(100));
    assert_eq!(served(&mesh, 1, SOURCES[0]), []);
}
