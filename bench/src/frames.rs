//! The test frames.

use std::net::Ipv6Addr;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use wire::ethernet::{self, Envelope};
use wire::tunnel::Tunnel;
use wire::{Mac, Vlan};

use crate::programs::{HEAD_WORDS, State};

/// The smallest test frame, without the frame check sequence, which a veth does not have.
pub const SMALLEST: usize = 64;
/// The longest frame that a link with an MTU of 1500 carries.
pub const FULL_SIZE: usize = 1514;
/// The usual "simple IMIX": seven small frames, four of medium size and one of full size.
pub const IMIX: [usize; 12] = [64, 590, 64, 64, 590, 64, 1514, 64, 590, 64, 64, 590];

/// An EtherType for experiments (IEEE 802).
pub const EXPERIMENTAL: u16 = 0x88b5;
/// An IPv6 Next Header value for experiments (RFC 3692).
const NEXT_HEADER: u8 = 253;
/// The bytes of a frame before its IPv6 destination.
const HEAD_LEN: usize = 38;
const PAYLOAD_LEN_AT: usize = 18;
/// The last two bytes of each Ethernet address.
const TO_TERMINAL: Range<usize> = 4..6;
const FROM_TERMINAL: Range<usize> = 10..12;

/// A broadcast with no content, from which bridges learn where `source` is.
pub fn learning_frame(source: Mac) -> Vec<u8> {
    let envelope = Envelope { destination: Mac::BROADCAST, source, vlan: Vlan::NONE };
    [envelope.begin(EXPERIMENTAL), vec![0; 46]].concat()
}

/// The first bytes of a test frame. An address follows, which may differ from frame to frame, and
/// then a check word: the XOR of the address's halves.
#[derive(Clone, Debug)]
pub struct Head {
    bytes: Vec<u8>,
    many_terminals: bool,
}

impl Head {
    pub fn ipv6(destination: Mac, source: Mac, from: Ipv6Addr, hop_limit: u8) -> Self {
        let ethernet = Envelope { destination, source, vlan: Vlan::NONE }.begin(ethernet::IPV6);
        let ip = [0x60, 0, 0, 0, 0, 0, NEXT_HEADER, hop_limit];
        Self { bytes: [&ethernet[..], &ip, &from.octets()].concat(), many_terminals: false }
    }

    /// The last four bytes of each frame's IPv6 destination choose its terminals. Two become the end
    /// of the Ethernet destination, and two the end of the source, so the tester can check both.
    pub fn with_many_terminals(self) -> Self {
        Self { many_terminals: true, ..self }
    }

    /// The head of a tunnelled frame. A transit node does not read the address inside it.
    pub fn labelled(destination: Mac, source: Mac, tunnel: Tunnel) -> Self {
        let bytes = [&tunnel.header(destination, source)[..], &[2; 12]].concat();
        Self { bytes, many_terminals: false }
    }

    fn is_ipv6(&self) -> bool {
        self.bytes[12..14] == ethernet::IPV6.to_be_bytes()
    }

    pub fn frame(&self, address: Ipv6Addr, len: usize) -> Vec<u8> {
        let check = (address.to_bits() >> 64) as u64 ^ address.to_bits() as u64;
        let mut frame = [&self.bytes[..], &address.octets(), &check.to_be_bytes()].concat();
        frame.resize(len, 0);
        if self.many_terminals {
            frame[TO_TERMINAL].copy_from_slice(&address.octets()[12..14]);
            frame[FROM_TERMINAL].copy_from_slice(&address.octets()[14..]);
        }
        if self.is_ipv6() {
            frame[PAYLOAD_LEN_AT..][..2].copy_from_slice(&(len as u16 - 54).to_be_bytes());
        }
        frame
    }
}

/// Tells the tester what it sends and what must come back. With `any_path`, the
/// Ethernet addresses and the hop limit may come back changed in any way.
pub fn describe(state: &State, send: &Head, expect: &Head, any_path: bool) {
    let mut mask = [0xff; HEAD_LEN];
    if send.is_ipv6() {
        mask[PAYLOAD_LEN_AT..][..2].fill(0);
    }
    if send.many_terminals {
        mask[TO_TERMINAL].fill(0);
        mask[FROM_TERMINAL].fill(0);
    }
    state.many_terminals.store(send.many_terminals.into(), Relaxed);
    if any_path {
        mask[..12].fill(0);
        mask[21] = 0;
    }
    for (words, bytes) in
        [(&state.send, &send.bytes[..]), (&state.expect, &expect.bytes), (&state.mask, &mask)]
    {
        let mut padded = [0; HEAD_WORDS * 8];
        padded[..HEAD_LEN].copy_from_slice(bytes);
        words
            .iter()
            .zip(padded.as_chunks().0)
            .for_each(|(word, bytes)| word.store(u64::from_ne_bytes(*bytes), Relaxed));
    }
    state.marker.store(u16::from_ne_bytes([send.bytes[12], send.bytes[13]]).into(), Relaxed);
}
