//! Clamping TCP's MSS. The differential test shows that XDP does the same.

use fib::*;
use wire::Vlan;
use wire::ethernet::{Envelope, Ethernet};
use wire::ip::Ip;
use wire::tunnel::OVERHEAD;

use crate::frames::*;
use crate::node::*;

const MSS_8960: [u8; 4] = [2, 4, 35, 0];

/// The options of a SYN whose checksum must be right.
fn options(frame: &[u8]) -> &[u8] {
    let frame = Ethernet::parse(frame).unwrap();
    let packet = Ip::parse(frame.ether_type, frame.payload).unwrap();
    assert_eq!(packet.pseudo_header().bytes(packet.payload).checksum(), 0);
    &packet.payload[20..]
}

fn pushed(from: PortId, to: u8, vlan: Vlan, v6: bool, sent: &[u8]) -> Vec<u8> {
    let frame = syn(Envelope { vlan, ..envelope(remote(to), local(from)) }, v6, sent);
    options(&Node::new().receive(from, &frame).sent[0].1[OVERHEAD..]).to_vec()
}

fn mss(value: u16) -> Vec<u8> {
    [[2, 4], value.to_be_bytes()].concat()
}

#[test]
fn the_mss_is_lowered_to_what_the_path_carries_in_one_frame() {
    // The path to node 5 has the MTU 1500, although its first link has 1600.
    for (vlan, v6, expected) in
        [(Vlan::NONE, false, 1434), (Vlan::NONE, true, 1414), (TAGGED, false, 1430)]
    {
        assert_eq!(pushed(ACCESS, 5, vlan, v6, &MSS_8960), mss(expected));
    }
    assert_eq!(pushed(ACCESS, 9, Vlan::NONE, false, &mss(1460)), mss(1214));
    let at_odd_offset = pushed(ACCESS, 5, Vlan::NONE, false, &[1, 2, 4, 35, 0, 3, 3, 7]);
    assert_eq!(at_odd_offset, [&[1][..], &mss(1434), &[3, 3, 7]].concat());
}

#[test]
fn the_egress_node_lowers_the_mss_too() {
    let inner = syn(envelope(local(ACCESS), remote(9)), false, &MSS_8960);
    let effects = Node::new().receive(WIDE, &tunnelled(WIDE, 1, 9, 64, &inner));
    assert_eq!(options(&effects.sent[0].1), mss(1214));
    assert_eq!(effects.counted, [Counter::MssClamped, Counter::Popped]);
}

#[test]
fn a_syn_that_fits_or_is_signed_or_malformed_is_left_alone() {
    let md5 = [&MSS_8960[..], &[1, 1, 19, 18], &[9; 16]].concat();
    let authenticated = [&[29, 16, 1, 1][..], &[9; 12], &MSS_8960].concat();
    for (from, to, sent) in [
        (ACCESS, 5, mss(1200)),
        (ACCESS, 30, mss(8960)),
        (ACCESS, 5, md5),
        (ACCESS, 5, authenticated),
        (ACCESS, 5, [MSS_8960, [8, 10, 0, 0]].concat()),
        // The path's MTU is unknown.
        (ACCESS, 20, mss(8960)),
        // Clamping is turned off.
        (OTHER_ACCESS, 5, mss(8960)),
    ] {
        assert_eq!(pushed(from, to, Vlan::NONE, false, &sent), sent);
    }
}
