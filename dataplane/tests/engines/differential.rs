//! The same tables and frames go to the XDP program and to the pipeline. Whatever
//! XDP settles by itself, it must settle as the pipeline does, byte for byte.

use std::collections::BTreeMap;

use bpf::{Action, Program};
use fastrand::Rng;
use fib::*;
use rbridge_dataplane::pipeline::Policy;
use wire::ethernet::Envelope;
use wire::tunnel::{PING_CHANNEL, TREE_LABEL};
use wire::wmrp::Kind;
use wire::{Mac, Vlan, ip};

use crate::frames;
use crate::node::*;

const FRAMES_PER_PORT: usize = 15_000;

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn terminal_frame(random: &mut Rng, port: PortId) -> Vec<u8> {
    let locals = [ACCESS, OTHER_ACCESS, DOWN, NO_REDIRECT, AUTO].map(local);
    let odd = [Mac::BROADCAST, Mac::ZERO, port_mac(port), node(1).agent_mac(), remote(200)];
    let all = [&locals[..], &[5, 9, 20, 20, 30, 77].map(remote), &odd].concat();
    let envelope = Envelope {
        destination: pick(random, &all),
        source: if random.u8(..8) == 0 { pick(random, &all) } else { local(port) },
        vlan: pick(random, &[Vlan::NONE, Vlan::NONE, Vlan::NONE, TAGGED, Vlan::of_tag(8)]),
    };
    // Often within a few bytes of an MTU.
    let len = pick(random, &[20, 20, 60, 250, 500, 1200, 1260, 1440, 1508, 1580, 5000])
        + random.usize(..48);
    let payload: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
    match random.u8(..12) {
        0 => frames::arp_request(envelope, [10, 0, 0, 1], [10, 0, 0, 2]),
        1 => frames::solicitation(envelope, "fd00::1".parse().unwrap(), "fd00::2".parse().unwrap()),
        2 => frames::dhcp(envelope, pick(random, &[67, 68]), pick(random, &[1, 5, 7]), local(port)),
        3 => [envelope.begin(pick(random, &[0x8847, 0x1234, 0x8100, 0x88a8])), payload].concat(),
        4..=6 => frames::data(envelope, len),
        _ => {
            let protocol = pick(
                random,
                &[ip::TCP, ip::UDP, ip::TCP, ip::UDP, ip::ICMPV6, ip::HOP_BY_HOP, ip::FRAGMENT],
            );
            frames::unfinished(
                envelope,
                random.bool(),
                protocol,
                pick(random, &[80, 80, 546, 547]),
                &payload,
            )
        }
    }
}

fn routed_frame(random: &mut Rng, id: PortId) -> Vec<u8> {
    let odd =
        ["::", "::1", "fe80::1", "febf::1", "ff02::1", "ff0e::1"].map(|it| it.parse().unwrap());
    let mut address =
        || if random.u8(..8) == 0 { pick(random, &odd) } else { routed(random.u16(1..10)) };
    let (source, destination) = (address(), address());
    let payload =
        vec![random.u8(..); pick(random, &[0, 20, 1220, 1440, 5000]) + random.usize(..24)];
    let mut frame = frames::to_route(id, source, destination, random.u16(..), &payload);
    frame[17] = pick(random, &[0, 0, 1, 2]);
    frame[20] = pick(
        random,
        &[ip::UDP, ip::UDP, ip::UDP, ip::TCP, ip::ICMPV6, ip::HOP_BY_HOP, ip::FRAGMENT],
    );
    frame[21] = pick(random, &[64, 64, 255, 2, 1, 0]);
    frame
}

fn stream_frame(random: &mut Rng, id: PortId) -> Vec<u8> {
    let group = if random.u8(..8) == 0 {
        pick(random, &["ff02::1", "ff05::1"]).parse().unwrap()
    } else {
        group(random.u16(1..6))
    };
    let vlan = if port(id).flags.has(PortFlags::ROUTED) {
        Vlan::NONE
    } else {
        pick(random, &[Vlan::NONE, Vlan::NONE, TAGGED])
    };
    let len = pick(random, &[0, 20, 1190, 1220, 1440]) + random.usize(..24);
    let mut frame = frames::stream(local(id), vlan, routed(random.u16(1..10)), group, len);
    if vlan == Vlan::NONE {
        frame[21] = pick(random, &[64, 64, 2, 1]);
    }
    if port(id).flags.has(PortFlags::CORE) {
        frame = frames::tunnelled(
            id,
            TREE_LABEL,
            pick(random, &[5, 5, 9, 30]),
            pick(random, &[64, 64, 2, 1]),
            &frame,
        );
    }
    frame
}

fn generate(random: &mut Rng, id: PortId) -> Vec<u8> {
    let routed = port(id).flags.has(PortFlags::ROUTED) && random.u8(..8) > 0;
    let mut frame = if routed { routed_frame(random, id) } else { terminal_frame(random, id) };
    if port(id).flags.has(PortFlags::CORE) && random.u8(..16) > if id == AUTO { 8 } else { 0 } {
        let egress = pick(random, &[1, 1, 1, 5, 9, 20, 30, 77, 0, 0xffff0, TREE_LABEL]);
        let ttl = pick(random, &[255, 255, 64, 2, 1, 0]);
        frame = frames::tunnelled(id, egress, pick(random, &[5, 9, 1]), ttl, &frame);
        frame[21] = random.u8(..);
        if random.u8(..12) == 0 {
            frame[22..26].copy_from_slice(&PING_CHANNEL.to_be_bytes());
            frame[26] = random.u8(1..4);
        }
    }
    if random.u8(..4) == 0 {
        frame = stream_frame(random, id);
    }
    if random.u8(..3) == 0 {
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..frame.len().min(70));
            frame[at] = if random.bool() { frame[at] ^ 1 << random.u8(..8) } else { random.u8(..) };
        }
    }
    match random.u8(..12) {
        0 => frame.truncate(random.usize(..80)),
        1 => frame.truncate(random.usize(..frame.len())),
        2 => frame.extend([0; 6]),
        _ => {}
    }
    frame
}

/// What the XDP program did, in the pipeline's terms. `Err` has a frame that it handed over.
fn run_xdp(program: &mut Program, id: PortId, frame: &[u8]) -> Result<Effects, Vec<u8>> {
    let before = program.counters().unwrap();
    let (action, out) = program.test_run(frame).unwrap();
    let after = program.counters().unwrap();
    let rise =
        |port: PortId, slot: usize| after[port.index()].0[slot] - before[port.index()].0[slot];
    assert_eq!(
        (rise(id, Counter::RxPackets.slot()), rise(id, Counter::RxBytes.slot())),
        (1, frame.len() as u64)
    );

    let fates = Counter::ALL[Counter::Pushed.slot()..].iter().copied();
    let counted: Vec<_> = fates.filter(|it| rise(id, it.slot()) > 0).collect();
    let dropped: Vec<_> =
        DropReason::ALL.iter().copied().filter(|it| rise(id, it.slot()) > 0).collect();
    if counted.contains(&Counter::ToWorkers) {
        // There are no AF_XDP sockets here, so it went by the packet socket, perhaps without its destination.
        return Err([&frame[..6], &out[6..]].concat());
    }
    let ports = (0..after.len())
        .map(PortId::new)
        .filter(|&port| rise(port, Counter::TxBytes.slot()) == out.len() as u64);
    let sent: Vec<_> = ports.map(|port| (port, out.clone())).collect();
    let expected = match (sent.len(), dropped.len()) {
        (1, 0) => Action::Redirect,
        (0, 1) => Action::Drop,
        _ => Action::Pass,
    };
    assert_eq!(action, expected);
    Ok(Effects { sent, counted, dropped, ..Effects::default() })
}

#[test]
fn both_engines_treat_every_frame_alike() {
    let mut program = Program::load(CAPACITY).expect("loading XDP needs root");

    let flood =
        Policy { flood_rates: [1_000_000; _], flood_everything: true, icmp_rate: 1_000_000 };
    let mut engines = Node::with(Writer::new(node(1), program.memory().unwrap()), &flood);
    let mut random = Rng::with_seed(1);
    let mut fates: BTreeMap<&str, usize> = BTreeMap::new();

    let with_shortcuts =
        [ACCESS, OTHER_ACCESS, WIDE, JUMBO, AUTO, ROUTED, ROUTED_NARROW].map(|id| (id, true));
    for (id, shortcuts) in with_shortcuts.into_iter().chain([(ROUTED, false)]) {
        let flags = port(id).flags.with(PortFlags::SHORTCUTS, shortcuts);
        engines
            .writer
            .apply(Update::Port(id, Some(Port { ifindex: 1, flags, ..port(id) })))
            .unwrap();
        for _ in 0..FRAMES_PER_PORT {
            let frame = generate(&mut random, id);
            let workers = engines.receive(id, &frame);
            if frame.len() < 14 {
                // No driver delivers one, and the kernel will not test with one.
                assert!(workers.sent.is_empty());
                continue;
            }
            let xdp = run_xdp(&mut program, id, &frame);
            // The workers cannot give a frame to the kernel.
            assert!(
                xdp.is_ok() || workers.counted != [Counter::ToKernel] || frame[0] & 1 == 1,
                "{frame:02x?}"
            );
            match xdp {
                Ok(xdp) => {
                    // Multicast for the host reaches the workers too, as a copy, and so does neighbour discovery.
                    let is_copied = port(id).flags.has(PortFlags::ROUTED)
                        && frame[0] & 1 == 1
                        && matches!(frame.get(20), Some(0 | 58 | 60));
                    let workers = if xdp.counted == [Counter::ToKernel] && is_copied {
                        continue;
                    } else if xdp.counted == [Counter::ToKernel] {
                        Effects { routing_events: Vec::new(), ..workers }
                    } else {
                        workers
                    };
                    assert_eq!(xdp, workers, "on {id:?}: {frame:02x?}");
                    let names = xdp
                        .counted
                        .iter()
                        .map(|it| it.name())
                        .chain(xdp.dropped.iter().map(|it| it.name()));
                    names.for_each(|name| *fates.entry(name).or_default() += 1);
                }
                // All that XDP may have done is finish a checksum, as the pipeline would.
                Err(handed) if handed != frame => {
                    let start = |effects: &Effects| {
                        effects
                            .sent
                            .first()
                            .map(|(port, bytes)| (*port, bytes.get(38..).map(<[u8]>::to_vec)))
                    };
                    assert_eq!(
                        start(&engines.receive(id, &handed)),
                        start(&workers),
                        "{frame:02x?}"
                    );
                }
                Err(_) => *fates.entry("to_workers").or_default() += 1,
            }
        }
        engines.writer.apply(Update::Port(id, Some(port(id)))).unwrap();
    }
    let forwarded = [
        "pushed",
        "switched",
        "popped",
        "bridged",
        "routed",
        "multicast",
        "to_kernel",
        "to_workers",
    ];
    for fate in forwarded.into_iter().chain([
        "same_port",
        "not_for_us",
        "ttl_expired",
        "unknown_node",
        "blackhole",
        "not_neighbor",
        "no_listener",
    ]) {
        assert!(fates.get(fate) > Some(&100), "too few frames were {fate}: {fates:?}");
    }
}

#[test]
fn xdp_marks_the_terminals_that_send_and_the_links_that_carry() {
    let mut program = Program::load(CAPACITY).expect("loading XDP needs root");

    let mut writer = Writer::new(node(1), program.memory().unwrap());
    fill(&mut writer);
    writer.apply(Update::Port(ACCESS, Some(Port { ifindex: 1, ..port(ACCESS) }))).unwrap();

    program
        .test_run(&frames::data(frames::envelope(local(OTHER_ACCESS), local(ACCESS)), 60))
        .unwrap();
    let seen = |port| writer.fib().take_seen(Terminal { vlan: Vlan::NONE, mac: local(port) });
    assert_eq!((seen(ACCESS), seen(OTHER_ACCESS)), (true, false));

    program.test_run(&frames::data(frames::envelope(remote(9), local(ACCESS)), 60)).unwrap();
    let carried =
        || NextHopId::all().take(3).map(|id| writer.fib().take_carried(id)).collect::<Vec<_>>();
    assert_eq!((carried(), carried()), (vec![false, true, false], vec![false; 3]));
}

#[test]
fn xdp_echoes_a_probe_where_it_can_and_else_leaves_it_to_control() {
    let mut program = Program::load(CAPACITY).expect("loading XDP needs root");
    let mut writer = Writer::new(node(1), program.memory().unwrap());
    let message = |to, from, kind: Kind| {
        [frames::envelope(to, from).begin(0x1234), vec![kind.0; 24]].concat()
    };
    for (id, can, echoes) in
        [(WIDE, true, true), (AUTO, true, true), (WIDE, false, false), (ACCESS, true, false)]
    {
        let flags = port(id).flags.with(PortFlags::ECHO, can);
        writer.apply(Update::Port(id, Some(Port { ifindex: 1, flags, ..port(id) }))).unwrap();
        let probe = message(port_mac(id), peer_mac(id), Kind::PROBE);
        let mut echo = message(peer_mac(id), port_mac(id), Kind::PROBE);
        echo[14] = Kind::ECHO.0;
        let expected = if echoes { (Action::Tx, echo) } else { (Action::Pass, probe.clone()) };
        assert_eq!(program.test_run(&probe).unwrap(), expected);
        for other in [
            message(remote(5), peer_mac(id), Kind::PROBE),
            message(port_mac(id), peer_mac(id), Kind::ECHO),
        ] {
            assert_eq!(program.test_run(&other).unwrap().0, Action::Pass);
        }
        writer.apply(Update::Port(id, None)).unwrap();
    }
}
