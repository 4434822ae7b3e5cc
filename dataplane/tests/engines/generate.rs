//! Random frames for the differential test: mostly well formed, and often close to a limit.

use fastrand::Rng;
use fib::*;
use wire::ethernet::Envelope;
use wire::tunnel::{PING_CHANNEL, TREE_LABEL};
use wire::{Mac, Vlan, ip};

use crate::frames;
use crate::node::*;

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
    let mut frame = match random.u8(..20) {
        0 => frames::arp_request(envelope, [10, 0, 0, 1], [10, 0, 0, 2]),
        1 => frames::solicitation(envelope, "fd00::1".parse().unwrap(), "fd00::2".parse().unwrap()),
        2 => frames::dhcp(envelope, pick(random, &[67, 68]), pick(random, &[1, 5, 7]), local(port)),
        3 => [envelope.begin(pick(random, &[0x8847, 0x1234, 0x8100, 0x88a8])), payload].concat(),
        4..=6 => frames::data(envelope, len),
        7..=14 => frames::syn(envelope, random.bool(), &tcp_options(random)),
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
    };
    if envelope.vlan != Vlan::NONE && random.bool() {
        frame[14] |= random.u8(..8) << 5;
    }
    frames::set_dscp(&mut frame, pick(random, &[0, 0, 8, 34, 46, 48, 63]));
    frame
}

fn tcp_options(random: &mut Rng) -> Vec<u8> {
    let choices: [&[u8]; 10] = [
        &[2, 4, 5, 180],
        &[2, 4, 35, 0],
        &[2, 4, 2, 24],
        &[1],
        &[1],
        &[3, 3, 7],
        &[19, 4, 0, 0],
        &[29, 4, 0, 0],
        &[0],
        &[8, 1],
    ];
    let mut options: Vec<&[u8]> = (0..random.u8(..4)).map(|_| pick(random, &choices)).collect();
    if random.u8(..8) > 0 {
        options.insert(random.usize(..=options.len()), pick(random, &choices[..2]));
    }
    options.concat()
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
    frames::set_dscp(&mut frame, pick(random, &[0, 46, 56]));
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
    frames::set_dscp(&mut frame, pick(random, &[0, 34, 56]));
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

/// A frame that might arrive on a port.
pub fn generate(random: &mut Rng, id: PortId) -> Vec<u8> {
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
    if frame[12..14] == [0x88, 0x47] {
        frame[16] |= pick(random, &[0, 0, 1, 5, 7]) << 1;
    }
    if random.u8(..64) == 0 {
        let before = pick(random, &[&[][..], &[0x81, 0, 0, 7], &[0x88, 0xa8, 0, 1]]);
        frame.splice(12..12, [before, &[0x88, 0xa8, 0xef, 0xff]].concat());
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
