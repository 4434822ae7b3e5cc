//! Making and reading raw frames.

use std::net::{IpAddr, Ipv6Addr};

use wire::arp::{self, Arp};
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ip::Ip;
use wire::nd::{self, Flags, Message, Nd};
use wire::{Mac, Vlan, icmpv6};

/// An EtherType for experiments (IEEE 802).
pub const DATA: u16 = 0x88b5;

pub fn envelope(destination: Mac, source: Mac) -> Envelope {
    Envelope { destination, source, vlan: Vlan::NONE }
}

/// A frame of `len` bytes in all, with a random payload that identifies it.
pub fn data(destination: Mac, source: Mac, len: usize) -> Vec<u8> {
    let mut frame = envelope(destination, source).begin(DATA);
    frame.resize_with(len, || fastrand::u8(..));
    frame
}

pub fn tagged(frame: &[u8], tags: &[u8]) -> Vec<u8> {
    [&frame[..12], tags, &frame[12..]].concat()
}

/// The frame with a tag for VLAN 7.
pub fn in_vlan(frame: &[u8]) -> Vec<u8> {
    tagged(frame, &[0x81, 0, 0, 7])
}

pub fn is_wmrp(frame: &[u8]) -> bool {
    frame[12..14] == [0x12, 0x34]
}

pub fn ip_packet(frame: &[u8]) -> Option<Ip<'_>> {
    let frame = Ethernet::parse(frame).ok()?;
    Ip::parse(frame.ether_type, frame.payload).ok()
}

pub fn echo_request(envelope: Envelope, source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
    let path = icmpv6::Path { source, destination, hop_limit: 64 };
    icmpv6::frame(envelope, path, &[128, 0, 0, 0, 0, 1, 0, 1])
}

/// An ARP request or a Neighbor Solicitation. With no sender it is a probe.
pub fn request(from: Mac, sender: Option<IpAddr>, target: IpAddr) -> Vec<u8> {
    match (sender, target) {
        (sender, IpAddr::V4(target)) => {
            let sender = if let Some(IpAddr::V4(sender)) = sender { sender } else { [0; 4].into() };
            let arp = Arp {
                operation: arp::REQUEST,
                sender_mac: from,
                sender,
                target_mac: Mac::ZERO,
                target,
            };
            arp.frame(envelope(Mac::BROADCAST, from))
        }
        (sender, IpAddr::V6(target)) => {
            let source =
                if let Some(IpAddr::V6(sender)) = sender { sender } else { [0; 16].into() };
            let destination = nd::solicited_node(target);
            let message = Message::NeighborSolicitation { target };
            Nd { source, destination, message, mac: sender.map(|_| from) }
                .frame(envelope(Mac::of_group(destination), from))
        }
    }
}

/// A gratuitous ARP or an unsolicited Neighbor Advertisement.
pub fn announcement(from: Mac, address: IpAddr) -> Vec<u8> {
    let IpAddr::V6(target) = address else { return request(from, Some(address), address) };
    let flags = Flags { router: false, solicited: false, overrides: true };
    to_all_nodes(from, target, Message::NeighborAdvertisement { target, flags })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resolution {
    Asks(IpAddr),
    Answers(IpAddr, Mac),
}

pub fn resolution(frame: &[u8]) -> Option<Resolution> {
    let frame = Ethernet::parse(frame).ok()?;
    if frame.ether_type == ethernet::ARP {
        return Some(match Arp::parse(frame.payload).ok()? {
            Arp { operation: arp::REQUEST, target, .. } => Resolution::Asks(target.into()),
            Arp { sender, sender_mac, .. } => Resolution::Answers(sender.into(), sender_mac),
        });
    }
    let nd = Nd::parse(&Ip::parse(frame.ether_type, frame.payload).ok()?).ok()??;
    match nd.message {
        Message::NeighborSolicitation { target } => Some(Resolution::Asks(target.into())),
        Message::NeighborAdvertisement { target, .. } => {
            Some(Resolution::Answers(target.into(), nd.mac.unwrap_or(frame.source)))
        }
        _ => None,
    }
}

pub fn source(frame: &[u8]) -> Mac {
    Ethernet::parse(frame).unwrap().source
}

pub fn advertisement(from: Mac) -> Vec<u8> {
    to_all_nodes(from, from.link_local(), Message::RouterAdvertisement)
}

fn to_all_nodes(from: Mac, source: Ipv6Addr, message: Message) -> Vec<u8> {
    let destination = "ff02::1".parse().unwrap();
    Nd { source, destination, message, mac: Some(from) }
        .frame(envelope(Mac::of_group(destination), from))
}
