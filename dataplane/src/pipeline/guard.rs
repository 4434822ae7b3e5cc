//! What only a trusted port may send: a DHCP server's answers (RFC 7610), and a
//! router's advertisements, redirects (RFC 6105) and MLD queries.
//!
//! As RFC 7113 asks, the check looks past every extension header, and refuses a first fragment that
//! lacks its upper-layer header. Lengths are not validated here, since a receiver may accept a
//! packet that a strict parser refuses.

use wire::ethernet::{self, Ethernet};
use wire::{dhcp, ip, mld, nd};

pub(super) fn needs_trust(frame: &Ethernet<'_>) -> bool {
    let verdict = match frame.ether_type {
        ethernet::IPV4 => ipv4(frame.payload),
        ethernet::IPV6 => ipv6(frame.payload),
        // A third VLAN tag. Hosts strip any number of tags with VLAN ID 0.
        ethernet::CUSTOMER_TAG | ethernet::SERVICE_TAG => None,
        // An IEEE 802.3 length. Some hosts take IP inside SNAP (RFC 1042).
        0..0x600 => Some(matches!(
            frame.payload,
            [0xaa, 0xaa, 3, _, _, _, 0x08, 0x00, ..] | [0xaa, 0xaa, 3, _, _, _, 0x86, 0xdd, ..]
        )),
        _ => Some(false),
    };
    verdict.unwrap_or(true)
}

/// Whether the packet goes to a DHCP client, or `None` if it is too short to tell.
fn ipv4(packet: &[u8]) -> Option<bool> {
    let header = packet.first_chunk::<{ ip::IPV4_HEADER_LEN }>()?;
    let is_first = header[6] & 0x1f == 0 && header[7] == 0;
    let payload = packet.get(usize::from(header[0] & 0xf) * 4..)?;
    Some(is_first && header[9] == ip::UDP && destination_port(payload)? == dhcp::CLIENT_PORT)
}

fn ipv6(packet: &[u8]) -> Option<bool> {
    let (header, mut rest) = ip::Ipv6Header::split(packet).ok()?;
    let mut next = header.next_header;
    // Padding after a short first fragment must not stand in for its missing header.
    let mut left = usize::from(header.payload_len.get());
    loop {
        let len = match next {
            ip::UDP => return Some(destination_port(rest)? == dhcp::V6_CLIENT_PORT),
            ip::ICMPV6 => {
                return Some(matches!(
                    *rest.first()?,
                    nd::ROUTER_ADVERTISEMENT | nd::REDIRECT | mld::QUERY
                ));
            }
            ip::FRAGMENT if u16::from_be_bytes(*rest.get(2..)?.first_chunk()?) >> 3 != 0 => {
                return Some(false);
            }
            ip::FRAGMENT => 8,
            ip::HOP_BY_HOP | ip::ROUTING | ip::DESTINATION_OPTIONS => {
                (usize::from(*rest.get(1)?) + 1) * 8
            }
            ip::AUTHENTICATION => (usize::from(*rest.get(1)?) + 2) * 4,
            _ => return Some(false),
        };
        left = left.checked_sub(len)?;
        (next, rest) = (*rest.first()?, rest.get(len..len + left)?);
    }
}

fn destination_port(datagram: &[u8]) -> Option<u16> {
    datagram.first_chunk().map(|&[_, _, high, low]| u16::from_be_bytes([high, low]))
}
