//! Making and reading raw frames.

use std::net::IpAddr;

use wire::arp::{self, Arp};
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ip::Ip;
use wire::nd::{self, Flags, Message, Nd};
use wire::{Mac, Vlan};

/// An EtherType for experiments (IEEE 802).
pub const DATA: u16 = 0x88b5;

pub fn envelope(destination: Mac, source: Mac) -> Envelope {
    Envelope { destination, source, vlan: Vlan::NONE }
}

/// `len` bytes in all, unlike any other frame.
pub fn data(destination: Mac, source: Mac, len: usize) -> Vec<u8> {
    let mut frame = envelope(destination, source).begin(DATA);
    frame.resize_with(len, || fastrand::u8(..));
    frame
}

pub fn tagged(frame: &[u8], tags: &[u8]) -> Vec<u8> {
    [&frame[..12], tags, &frame[12..]].concat()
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
            let (destination, message) =
                (nd::solicited_node(target), Message::NeighborSolicitation { target });
            Nd { source, destination, message, mac: sender.map(|_| from) }
                .frame(envelope(Mac::of_group(destination), from))
        }
    }
}

/// A gratuitous ARP or an unsolicited Neighbor Advertisement.
pub fn announcement(from: Mac, address: IpAddr) -> Vec<u8> {
    let IpAddr::V6(target) = address else { return request(from, Some(address), address) };
    let flags = Flags { router: false, solicited: false, overrides: true };
    let (destination, message) =
        ("ff02::1".parse().unwrap(), Message::NeighborAdvertisement { target, flags });
    Nd { source: target, destination, message, mac: Some(from) }
        .frame(envelope(Mac::of_group(destination), from))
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
    let (destination, message) = ("ff02::1".parse().unwrap(), Message::RouterAdvertisement);
    Nd { source: from.link_local(), destination, message, mac: Some(from) }
        .frame(envelope(Mac::of_group(destination), from))
}
