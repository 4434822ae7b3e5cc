//! Frames to feed the engines.

use std::net::Ipv6Addr;

use fib::PortId;
use wire::arp::{self, Arp};
use wire::checksum::Sum;
use wire::ethernet::{self, Envelope};
use wire::nd::{self, Nd};
use wire::tunnel::Tunnel;
use wire::{Mac, Vlan, ip};

use crate::node::{node, peer_mac, port_mac};

pub fn envelope(destination: Mac, source: Mac) -> Envelope {
    Envelope { destination, source, vlan: Vlan::NONE }
}

/// A frame of `len` bytes, with the EtherType for experiments.
pub fn data(envelope: Envelope, len: usize) -> Vec<u8> {
    let mut frame = envelope.begin(0x88b5);
    frame.extend((frame.len()..len).map(|n| (n % 251) as u8));
    frame
}

/// A TCP or UDP packet whose checksum is as a host with offloads leaves it.
pub fn unfinished(envelope: Envelope, v6: bool, protocol: u8, port: u16, data: &[u8]) -> Vec<u8> {
    packet(envelope, (0..if v6 { 32 } else { 8 }).map(|n| 0xf0 - n).collect(), protocol, port, data)
}

/// A TCP SYN with these options, and a finished checksum.
pub fn syn(envelope: Envelope, v6: bool, options: &[u8]) -> Vec<u8> {
    let mut options = options.to_vec();
    options.resize(options.len().next_multiple_of(4), 0);
    let mut frame = unfinished(envelope, v6, ip::TCP, 80, &options);
    let start = frame.len() - 20 - options.len();
    let segment = &mut frame[start..];
    segment[12..14].copy_from_slice(&[(5 + options.len() as u8 / 4) << 4, 0x02]);
    let checksum = Sum::default().bytes(segment).checksum();
    segment[16..18].copy_from_slice(&checksum.to_be_bytes());
    frame
}

/// Sets the DSCP of an IP packet, with or without a tag.
pub fn set_dscp(frame: &mut [u8], dscp: u8) {
    let Ok(parsed) = ethernet::Ethernet::parse(frame) else { return };
    let (ether_type, start) = (parsed.ether_type, parsed.header_len);
    match (ether_type, &mut frame[start..]) {
        (ethernet::IPV4, [_, service, ..]) => *service = dscp << 2,
        (ethernet::IPV6, [first, second, ..]) => (*first, *second) = (0x60 | dscp >> 2, dscp << 6),
        _ => {}
    }
}

/// A UDP packet like that of [`unfinished`], for a routed port to forward.
pub fn to_route(
    arrival: PortId,
    source: Ipv6Addr,
    destination: Ipv6Addr,
    port: u16,
    data: &[u8],
) -> Vec<u8> {
    let addresses = [source.octets(), destination.octets()].concat();
    packet(envelope(port_mac(arrival), peer_mac(arrival)), addresses, ip::UDP, port, data)
}

/// A UDP packet like that of [`unfinished`], to a multicast group.
pub fn stream(from: Mac, vlan: Vlan, source: Ipv6Addr, group: Ipv6Addr, len: usize) -> Vec<u8> {
    let envelope = Envelope { destination: Mac::of_group(group), source: from, vlan };
    packet(envelope, [source.octets(), group.octets()].concat(), ip::UDP, 5000, &vec![7; len])
}

fn packet(envelope: Envelope, addresses: Vec<u8>, protocol: u8, port: u16, data: &[u8]) -> Vec<u8> {
    let (header_len, checksum_at) = if protocol == ip::TCP { (20, 16) } else { (8, 6) };
    let mut segment = [&[0; 20][..header_len], data].concat();
    let len = segment.len() as u16;
    segment[2..4].copy_from_slice(&port.to_be_bytes());
    segment[4..6].copy_from_slice(&len.to_be_bytes());
    let pseudo = Sum::default().bytes(&addresses).word(protocol.into()).word(len).folded();
    segment[checksum_at..][..2].copy_from_slice(&pseudo.to_be_bytes());

    let (ether_type, header) = if addresses.len() == 32 {
        (ethernet::IPV6, [&[0x60, 0, 0, 0][..], &len.to_be_bytes(), &[protocol, 64]].concat())
    } else {
        (
            ethernet::IPV4,
            [&[0x45, 0][..], &(len + 20).to_be_bytes(), &[0, 0, 0x40, 0, 64, protocol, 0, 0]]
                .concat(),
        )
    };
    [envelope.begin(ether_type), header, addresses, segment].concat()
}

pub fn arp_request(envelope: Envelope, sender: [u8; 4], target: [u8; 4]) -> Vec<u8> {
    let (sender, target) = (sender.into(), target.into());
    Arp {
        operation: arp::REQUEST,
        sender_mac: envelope.source,
        sender,
        target_mac: Mac::ZERO,
        target,
    }
    .frame(envelope)
}

pub fn solicitation(envelope: Envelope, source: Ipv6Addr, target: Ipv6Addr) -> Vec<u8> {
    let message = nd::Message::NeighborSolicitation { target };
    let mac = Some(envelope.source).filter(|_| !source.is_unspecified());
    Nd { source, destination: nd::solicited_node(target), message, mac }.frame(envelope)
}

/// A DHCP message about 10.0.0.7, with a lease time of 60 s.
pub fn dhcp(envelope: Envelope, port: u16, kind: u8, client: Mac) -> Vec<u8> {
    let mut message = vec![0; 236];
    message[1..3].copy_from_slice(&[1, 6]);
    message[12..20].copy_from_slice(&[10, 0, 0, 7, 10, 0, 0, 7]);
    message[28..34].copy_from_slice(&client.0);
    message.extend([99, 130, 83, 99, 53, 1, kind, 51, 4, 0, 0, 0, 60, 255]);
    unfinished(envelope, false, ip::UDP, port, &message)
}

/// `inner` as it arrives on a core port.
pub fn tunnelled(port: PortId, egress: u32, ingress: u32, ttl: u8, inner: &[u8]) -> Vec<u8> {
    let tunnel = Tunnel { ttl, ..Tunnel::new(egress, node(ingress)) };
    [&tunnel.header(port_mac(port), peer_mac(port)), inner].concat()
}
