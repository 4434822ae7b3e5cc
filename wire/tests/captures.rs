//! The parsers against captures of real routers and hosts, from packetlife.net
//! and the Wireshark wiki. The expected figures are tshark's.

mod support;

use std::net::Ipv4Addr;

use rbridge_wire::arp::Arp;
use rbridge_wire::ethernet::{self, Envelope, Ethernet};
use rbridge_wire::ip::Ip;
use rbridge_wire::nd::{Message, Nd};
use rbridge_wire::tunnel::Tunnel;
use rbridge_wire::{Mac, dhcp};

use support::capture;

fn envelope(frame: &Ethernet) -> Envelope {
    Envelope { destination: frame.destination, source: frame.source, vlan: frame.vlan }
}

#[test]
fn pseudowire_frames_parse_and_plain_mpls_does_not() {
    for (name, to_18, to_19, vlan) in [("eompls.pcap", 23, 7, 0), ("eompls-dot1q.pcap", 5, 5, 1)] {
        let Some(frames) = capture(name) else { return };
        let tunnels: Vec<_> = frames.iter().filter_map(|frame| Tunnel::parse(frame).ok()).collect();
        let count = |label| tunnels.iter().filter(|(tunnel, _)| tunnel.egress == label).count();
        assert_eq!((count(18), count(19), tunnels.len()), (to_18, to_19, to_18 + to_19));
        for (tunnel, inner) in tunnels {
            assert_eq!((tunnel.ingress.get(), tunnel.fragmented), (16, false));
            assert_eq!(Ethernet::parse(inner).unwrap().vlan.get(), vlan);
        }
    }
}

#[test]
fn dhcp_acks_give_leases() {
    let Some(frames) = capture("dhcp.pcap") else { return };
    let leases: Vec<_> = frames
        .iter()
        .filter_map(|frame| {
            let frame = Ethernet::parse(frame).unwrap();
            dhcp::Lease::parse(Ip::parse(frame.ether_type, frame.payload).unwrap().udp()?.1)
        })
        .collect();
    let client = Mac([0xcc, 0, 0x0a, 0xc4, 0, 0]);
    let lease = dhcp::Lease { client, address: Ipv4Addr::new(192, 168, 0, 3), seconds: 60 };
    assert_eq!(leases, [lease; 5]);
}

#[test]
fn arp_re_encodes_to_the_same_bytes() {
    let Some(frames) = capture("arp.pcapng") else { return };
    let mut seen = 0;
    for bytes in &frames {
        let frame = Ethernet::parse(bytes).unwrap();
        if frame.ether_type == ethernet::ARP {
            assert_eq!(Arp::parse(frame.payload).unwrap().frame(envelope(&frame)), bytes[..42]);
            seen += 1;
        }
    }
    assert_eq!(seen, 2);
}

#[test]
fn neighbour_discovery_parses_and_re_encodes_with_the_same_checksum() {
    let Some(frames) = capture("ndp-mldv1-mldv2.pcap") else { return };
    let mut seen = 0;
    for bytes in &frames {
        let frame = Ethernet::parse(bytes).unwrap();
        let packet = Ip::parse(frame.ether_type, frame.payload).unwrap();
        let Some(nd) = Nd::parse(&packet).unwrap() else { continue };
        seen += 1;
        if nd.message == Message::RouterAdvertisement {
            assert_eq!(nd.mac, Some(frame.source));
        } else {
            assert_eq!(nd.frame(envelope(&frame))[54..], bytes[54..]);
        }
    }
    assert_eq!(seen, 12);
}
