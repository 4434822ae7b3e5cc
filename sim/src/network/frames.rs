//! What terminals send.

use fib::Terminal;
use wire::ethernet::{self, Envelope, Header};
use wire::wmrp::{Kind, MIN_MTU};
use wire::{Mac, Vlan};

/// IEEE 802's EtherType for experiments.
const TEST: u16 = 0x88b5;
/// Ethernet pads a shorter frame to this length.
pub const MIN_LEN: usize = 60;

pub fn terminal(number: usize) -> Terminal {
    let [.., a, b, c] = number.to_be_bytes();
    Terminal { vlan: Vlan::NONE, mac: Mac([2, 2, 0, a, b, c]) }
}

/// A frame from a terminal, whose payload is a serial number.
pub fn numbered(from: usize, destination: Mac, serial: usize) -> Vec<u8> {
    let Terminal { vlan, mac: source } = terminal(from);
    let mut frame: Vec<u8> = Envelope { destination, source, vlan }.begin(TEST);
    frame.extend(serial.to_be_bytes());
    frame
}

pub fn serial(frame: &[u8]) -> Option<usize> {
    let (header, payload) = Header::parse(frame).ok()?;
    (header.ether_type == TEST).then_some(usize::from_be_bytes(*payload.first_chunk()?))
}

pub fn is_control(frame: &[u8]) -> bool {
    Header::parse(frame).is_ok_and(|(header, _)| header.ether_type == ethernet::WMRP)
}

/// Whether a control frame starts with a HELLO. Such a frame concerns only its link.
pub fn is_hello(frame: &[u8]) -> bool {
    frame.get(ethernet::HEADER_LEN) == Some(&Kind::HELLO.0)
}

/// Whether a control frame is a probe of a link's MTU, or the echo of one.
pub fn is_padded_probe(frame: &[u8]) -> bool {
    frame.len() >= ethernet::HEADER_LEN + usize::from(MIN_MTU)
        && matches!(Kind(frame[ethernet::HEADER_LEN]), Kind::PROBE | Kind::ECHO)
}
