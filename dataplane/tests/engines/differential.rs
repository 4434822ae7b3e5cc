//! The same tables and frames go to the XDP program and to the pipeline. Every frame that XDP
//! handles by itself must get the same result as in the pipeline, byte for byte.

use std::collections::BTreeMap;

use bpf::{Action, Program};
use fastrand::Rng;
use fib::*;
use rbridge_dataplane::pipeline::Policy;
use wire::Vlan;
use wire::qos::TrafficClass;
use wire::wmrp::Kind;

use crate::frames;
use crate::generate::generate;
use crate::node::*;

const FRAMES_PER_PORT: usize = 15_000;

/// Takes off the tags that XDP leaves for the tc program. Returns the interface index and the class in them.
fn take_queue_tags(frame: &mut Vec<u8>) -> (u32, TrafficClass) {
    let tags: Vec<u8> = frame.drain(12..24).collect();
    let [0x88, 0xa8, c, d, 0x88, 0xa8, marker, 0xff, 0x88, 0xa8, a, b] = tags[..] else {
        panic!("these are not the tags: {tags:02x?}")
    };
    assert_eq!(marker & 0x1f, 0x0f);
    (u32::from_be_bytes([a, b, c, d]), TrafficClass::from_bits(marker >> 5))
}

/// What the XDP program did, in the pipeline's terms. `Err` has a frame that it handed over.
/// The class is known only for a frame that goes to a queue.
fn run_xdp(
    program: &mut Program,
    fib: &Fib,
    id: PortId,
    frame: &[u8],
) -> Result<(Effects, Option<TrafficClass>), Vec<u8>> {
    let before = program.counters().unwrap();
    let (action, mut out) = program.test_run(frame).unwrap();
    let after = program.counters().unwrap();
    let rise =
        |port: PortId, slot: usize| after[port.index()].0[slot] - before[port.index()].0[slot];
    assert_eq!(
        (rise(id, Counter::RxPackets.slot()), rise(id, Counter::RxBytes.slot())),
        (1, frame.len() as u64)
    );

    let outcomes = Counter::ALL[Counter::MssClamped.slot()..].iter().copied();
    let counted: Vec<_> = outcomes.filter(|it| rise(id, it.slot()) > 0).collect();
    let dropped: Vec<_> =
        DropReason::ALL.iter().copied().filter(|it| rise(id, it.slot()) > 0).collect();
    if counted.contains(&Counter::ToWorkers) {
        // There are no AF_XDP sockets here, so the frame went to the packet socket, perhaps with
        // its destination cleared.
        return Err([&frame[..6], &out[6..]].concat());
    }
    let ports = (0..after.len()).map(PortId::new);
    let queue = ports.clone().find(|&port| rise(port, Counter::TxQueued.slot()) > 0);
    let class = queue.map(|port| {
        let (ifindex, class) = take_queue_tags(&mut out);
        assert_eq!(ifindex, fib.port(port).unwrap().ifindex);
        class
    });
    let ports = ports.filter(|&port| rise(port, Counter::TxBytes.slot()) == out.len() as u64);
    let sent: Vec<_> = ports.map(|port| (port, out.clone())).collect();
    let expected = match (sent.len(), dropped.len()) {
        // A frame whose checksum XDP has finished goes up by way of a CPU's queue.
        (1, 0) if queue.is_some() && action == Action::Pass => Action::Pass,
        (1, 0) => Action::Redirect,
        (0, 1) => Action::Drop,
        _ => Action::Pass,
    };
    assert_eq!(action, expected);
    Ok((Effects { sent, counted, dropped, ..Effects::default() }, class))
}

#[test]
fn both_engines_treat_every_frame_alike() {
    compare_engines(port);
}

#[test]
fn both_engines_treat_every_frame_alike_on_ports_with_a_kernel_queue() {
    let queued = compare_engines(|id| {
        let flags = port(id).flags.with(PortFlags::REDIRECT, false).with(PortFlags::QUEUE, true);
        // An interface index that needs both of its tags.
        let ifindex = port(id).ifindex + (0x1234 << 16);
        Port { ifindex, flags: flags.with(PortFlags::TC_INGRESS, true), ..port(id) }
    });
    assert!(queued.len() == 8 && queued.values().all(|count| *count > 20), "{queued:?}");
}

/// Returns how many frames of each class XDP sent to a kernel queue.
fn compare_engines(port: fn(PortId) -> Port) -> BTreeMap<TrafficClass, usize> {
    let mut program = Program::load(CAPACITY).expect("loading XDP needs root");
    program.start_cpu_queues().unwrap();
    let flood =
        Policy { flood_rates: [1_000_000; _], flood_everything: true, icmp_rate: 1_000_000 };
    let mut engines = Node::with(Writer::new(node(1), program.memory().unwrap()), &flood);
    for id in (0..=ROUTED_THIRD.index()).map(PortId::new) {
        engines.writer.apply(Update::Port(id, Some(port(id)))).unwrap();
    }
    let mut random = Rng::with_seed(1);
    let mut queued = BTreeMap::new();
    let mut outcomes: BTreeMap<&str, usize> = BTreeMap::new();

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
                // No driver delivers a frame this short, and `BPF_PROG_TEST_RUN` refuses it.
                assert!(workers.sent.is_empty());
                continue;
            }
            let xdp = run_xdp(&mut program, engines.writer.fib(), id, &frame);
            // The workers cannot give a frame to the kernel.
            assert!(
                xdp.is_ok() || workers.counted != [Counter::ToKernel] || frame[0] & 1 == 1,
                "{frame:02x?}"
            );
            match xdp {
                Ok((xdp, class)) => {
                    class.inspect(|class| *queued.entry(*class).or_default() += 1);
                    let xdp = Effects { class: class.unwrap_or(workers.class), ..xdp };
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
                    names.for_each(|name| *outcomes.entry(name).or_default() += 1);
                }
                // All that XDP may have done is finish a checksum or clamp an MSS, as the pipeline would.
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
                Err(_) => *outcomes.entry("to_workers").or_default() += 1,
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
        "mss_clamped",
        "malformed",
    ];
    for outcome in forwarded.into_iter().chain([
        "same_port",
        "not_for_us",
        "ttl_expired",
        "unknown_node",
        "blackhole",
        "not_neighbor",
        "no_listener",
    ]) {
        assert!(outcomes.get(outcome) > Some(&100), "too few frames were {outcome}: {outcomes:?}");
    }
    queued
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
    let carried = || {
        NextHopId::all().take(3).map(|id| writer.fib().take_next_hop_used(id)).collect::<Vec<_>>()
    };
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

    let flags = port(WIDE).flags.with(PortFlags::TC_INGRESS, true);
    writer.apply(Update::Port(WIDE, Some(Port { ifindex: 1, flags, ..port(WIDE) }))).unwrap();
    let probe = message(port_mac(WIDE), peer_mac(WIDE), Kind::PROBE);
    let (action, mut echo) = program.test_run(&probe).unwrap();
    assert_eq!(
        (action, take_queue_tags(&mut echo)),
        (Action::Pass, (1, TrafficClass::NETWORK_CONTROL))
    );
    assert_eq!((&echo[..6], echo[14]), (&peer_mac(WIDE).0[..], Kind::ECHO.0));
}
