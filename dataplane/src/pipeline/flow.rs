//! The flow hash of a terminal's frame. The XDP program must compute the same value.

use fib::mix;
use wire::ethernet::{self, Ethernet};
use wire::{Mac, ip};

/// A hash of the MAC addresses, the IP addresses, and the ports of an unfragmented packet.
#[inline]
pub(super) fn of(seed: u64, frame: &[u8]) -> u8 {
    let Ok(frame) = Ethernet::parse(frame) else { return 0 };
    let mac = |Mac([a, b, c, d, e, f]): Mac| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
    let hash = seed ^ mac(frame.destination) ^ mac(frame.source) << 16;
    let has_ports = |protocol: u8| matches!(protocol, ip::TCP | ip::UDP);
    let (hash, ports) = match frame.ether_type {
        ethernet::IPV4 if let Some(packet) = frame.payload.first_chunk::<24>() => {
            let plain = packet[0] == 0x45 && packet[6] & 0x3f == 0 && packet[7] == 0;
            (
                mix(hash, word(packet, 12)),
                packet.last_chunk().filter(|_| plain && has_ports(packet[9])),
            )
        }
        ethernet::IPV6 if let Some(packet) = frame.payload.first_chunk::<44>() => {
            let address = |at: usize| word(packet, at) ^ word(packet, at + 8);
            (
                mix(mix(hash, address(8)), address(24)),
                packet.last_chunk().filter(|_| has_ports(packet[6])),
            )
        }
        _ => (hash, None),
    };
    (mix(hash, ports.map_or(0, |ports| u32::from_le_bytes(*ports).into())) >> 24) as u8
}

#[inline]
fn word(packet: &[u8], at: usize) -> u64 {
    packet[at..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}
