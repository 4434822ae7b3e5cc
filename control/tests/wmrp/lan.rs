//! One forwarder for each access LAN.

use std::time::Duration;

use fib::{DropReason, Duty, Event, Injection, PortId, Role};
use wire::wmrp::{Beacon, Kind, Message};

use crate::mesh::*;

/// The last link is the LAN.
fn with_lan(seed: u64, links: &[&[u32]], role: Role) -> Mesh {
    let mut mesh = Mesh::new(seed, links);
    *mesh.roles.last_mut().unwrap() = role;
    mesh.boot_all();
    mesh
}

fn lan_port(mesh: &Mesh, node: u32) -> PortId {
    mesh.links.last().unwrap().port_of(node).unwrap()
}

fn forwarders(mesh: &Mesh) -> Vec<u32> {
    let ends = mesh.links.last().unwrap().ends().iter().filter(|end| mesh.get(end.node).is_some());
    ends.filter(|end| mesh.fib(end.node).duty(end.port) == Duty::Forwarding)
        .map(|end| end.node)
        .collect()
}

/// Runs, and checks each millisecond that no two forwarders can reach each other.
fn run_safely(mesh: &mut Mesh, time: Duration) -> Vec<u32> {
    for _ in 0..time.as_millis() {
        mesh.run(ms(1));
        let all = forwarders(mesh);
        for (index, &a) in all.iter().enumerate() {
            let joined =
                |&b: &u32| a == b || (mesh.walk(a, b).is_some() && mesh.walk(b, a).is_some());
            assert!(!all[..index].iter().any(joined), "{all:?} all forward");
        }
    }
    forwarders(mesh)
}

#[test]
fn there_is_never_a_second_forwarder_whatever_the_order_of_starting() {
    for seed in 0..60 {
        let role = [Role::Access, Role::Auto][seed as usize % 2];
        let mut mesh = with_lan(seed, &[&[1, 5], &[5, 9], &[5, 7], &[9, 1, 7]], role);
        if seed % 4 < 2 {
            mesh.configs = [1, 5, 7, 9].map(|node| (node, keyed(node, &["secret"]))).into();
        }
        mesh.ids().into_iter().for_each(|node| mesh.kill(node));
        let mut order = [1, 5, 7, 9, 1, 9];
        mesh.random.shuffle(&mut order);
        for node in order {
            mesh.boot(node);
            let pause = ms([0, 10, 90, 300, 3000][mesh.random.usize(..5)]);
            run_safely(&mut mesh, pause);
        }
        assert_eq!(run_safely(&mut mesh, secs(7)).len(), 1, "seed {seed}");
    }
}

#[test]
fn the_standby_takes_over_from_any_failure_and_is_not_displaced_afterwards() {
    type Failure = fn(&mut Mesh);
    let failures: [(Failure, f64); 4] = [
        (|mesh| mesh.set_port(1, lan_port(mesh, 1), false), 0.02),
        (|mesh| mesh.node(1).wmrp.say_goodbye(), 0.02),
        (|mesh| mesh.set_port(1, PortId::new(0), false), 0.02),
        (|mesh| mesh.kill(1), 1.5),
    ];
    for (index, (fail, within)) in failures.into_iter().enumerate() {
        let mut mesh = with_lan(1, &[&[1, 5], &[5, 9], &[1, 9]], Role::Access);
        assert_eq!(run_safely(&mut mesh, secs(3)), [1]);
        fail(&mut mesh);
        if index == 2 {
            mesh.set_port(5, PortId::new(0), false);
        }
        assert!(
            run_safely(&mut mesh, Duration::from_secs_f64(within)).contains(&9),
            "failure {index}"
        );
        mesh.boot(1);
        mesh.set_port(5, PortId::new(0), true);
        assert_eq!(run_safely(&mut mesh, secs(10)), [9], "failure {index}");
    }
}

#[test]
fn a_new_forwarder_sends_rarp_for_terminals_elsewhere_only() {
    let mut mesh = with_lan(1, &[&[1, 5], &[5, 9], &[1, 9]], Role::Access);
    mesh.run(secs(1));
    mesh.attach(5, terminal(5));
    mesh.attach(9, terminal(9));
    for node in [1, 9] {
        mesh.observe(node, Event::Terminal(lan_port(&mesh, node), terminal(1)));
    }
    mesh.run(ms(100));
    assert_eq!(mesh.home(terminal(1)), Some(1));
    mesh.links[2].set_loss(1.0);
    mesh.run(secs(4));
    let headers = mesh[9].injected.iter().map(|it| match it {
        Injection::Send(port, frame) => (*port, frame[..14].to_vec()),
        _ => panic!("{it:?}"),
    });
    let old_forwarder = port_mac(1, lan_port(&mesh, 1));
    let rarp = |number| [&old_forwarder.0[..], &terminal(number).mac.0, &[0x80, 0x35]].concat();
    assert_eq!(Vec::from_iter(headers), [5, 9].map(|it| (lan_port(&mesh, 9), rarp(it))));
}

#[test]
fn two_ports_of_one_node_and_two_lans_that_are_joined_later_elect_one() {
    for role in [Role::Access, Role::Auto] {
        let mut mesh = with_lan(1, &[&[1, 5], &[1, 1]], role);
        assert_eq!(run_safely(&mut mesh, secs(8)), [1]);
    }

    let mut mesh = with_lan(1, &[&[1, 5], &[1, 5]], Role::Access);
    mesh.links[1].set_loss(1.0);
    mesh.run(secs(5));
    mesh.observe(5, Event::Terminal(lan_port(&mesh, 5), terminal(1)));
    mesh.run(ms(200));
    assert_eq!(forwarders(&mesh), [1, 5]);
    mesh.links[1].set_loss(0.0);
    // The first frame that both nodes hear shows that they share a LAN.
    mesh.observe(1, Event::Terminal(lan_port(&mesh, 1), terminal(1)));
    mesh.run(ms(50));
    assert_eq!(forwarders(&mesh), [1]);
}

#[test]
fn two_nodes_with_no_core_between_them_do_not_bridge_two_lans_twice() {
    let mut mesh = Mesh::new(1, &[&[1, 5], &[1, 5]]);
    mesh.roles.fill(Role::Access);
    mesh.boot_all();
    mesh.run(secs(10));
    let duties = [1, 5].map(|node| [0, 1].map(|port| mesh.fib(node).duty(PortId::new(port))));
    assert_eq!(duties, [[Duty::Forwarding; 2], [Duty::Forwarding, Duty::Standby]]);
}

#[test]
fn a_terminal_that_speaks_wmrp_changes_nothing() {
    let mut mesh = Mesh::settled(LINE);
    mesh.attach(1, terminal(1));
    mesh.attach(9, terminal(9));
    mesh.run(secs(1));
    // The terminal sends every frame that node 1 has sent, on any port, and a beacon that would win.
    let mut frames: Vec<_> = mesh.sent_by(1);
    let header =
        mesh.messages(Kind::BEACON).into_iter().find(|(from, _)| *from == 1).unwrap().1.header;
    let mut forged = [&[0xff; 6][..], &terminal(9).mac.0, &[0x12, 0x34]].concat();
    Message { header, body: &Beacon { forwarding: true, listening: false, core: true }.body() }
        .emit(&mut forged);
    // The beacon is sent twice, first with the ID of a node that does not exist.
    frames.push([&forged[..21], &[2], &forged[22..]].concat());
    frames.push(forged);
    mesh.act_on_all(|node, _| node.updates.clear());
    for _ in 0..20 {
        for frame in &frames {
            mesh.deliver(9, ACCESS, frame[..].into());
            mesh.run(ms(1));
        }
        mesh.run(ms(500));
    }
    assert!(mesh.nodes().all(|(_, node)| node.updates.is_empty() && node.injected.is_empty()));
    assert_eq!(mesh[9].wmrp.neighbors(mesh.now()).len(), 1);
}

#[test]
fn frames_that_come_while_a_port_listens_are_kept_unless_it_stands_by() {
    let mut mesh = with_lan(1, &[&[1, 5], &[1, 5]], Role::Access);
    for node in [1, 5] {
        let port = lan_port(&mesh, node);
        mesh.observe(node, Event::Early(port, Injection::Resume(port, vec![7; 60])));
    }
    mesh.run(secs(1));
    assert_eq!(mesh[1].injected, [Injection::Resume(lan_port(&mesh, 1), vec![7; 60])]);
    assert_eq!((mesh[5].injected.len(), mesh.drops(5, DropReason::Standby)), (0, 1));
}

#[test]
fn an_auto_link_that_is_lossy_or_one_way_has_one_forwarder() {
    for (loss, lossy_from) in [(0.3, None), (0.75, None), (1.0, Some(1)), (1.0, Some(9))] {
        let mut mesh = with_lan(1, TRIANGLE, Role::Auto);
        mesh.run(secs(3));
        mesh.links[2].set_loss_from(lossy_from, loss);
        mesh.run(secs(if loss == 0.75 { 120 } else { 8 }));
        assert_eq!(run_safely(&mut mesh, secs(300)).len(), 1, "{loss} {lossy_from:?}");
    }
}

#[test]
fn a_node_with_the_wrong_key_or_none_closes_no_loop() {
    for (keys, links) in
        [&["wrong"][..], &[]].into_iter().flat_map(|keys| [[5, 5], [5, 7]].map(|ends| (keys, ends)))
    {
        let mut mesh = Mesh::new(1, &[&[5, 7], &[1, links[0]], &[1, links[1]]]);
        mesh.roles.fill(Role::Auto);
        mesh.configs =
            [(1, keyed(1, keys)), (5, keyed(5, &["right"])), (7, keyed(7, &["right"]))].into();
        mesh.boot_all();
        mesh.run(secs(3));
        let duties = [0, 1].map(|port| mesh.fib(1).duty(PortId::new(port)));
        assert_eq!(duties, [Duty::Forwarding, Duty::Standby], "{keys:?} {links:?}");
    }
}
