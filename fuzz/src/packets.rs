//! Every packet format. The input is a frame, and what parses must encode to the same meaning.

use std::net::Ipv6Addr;

use wire::arp::Arp;
use wire::ethernet::{self, Envelope, Ethernet};
use wire::ip::{self, Ip};
use wire::mld::Mld;
use wire::nd::Nd;
use wire::ping::Ping;
use wire::tunnel::{Fragment, Tunnel};
use wire::{Mac, Vlan, dhcp, icmpv6, loadng, ospf, rfc5444, ripng, wmrp};

use crate::network::Node;
use crate::{Input, frames, plan};

const ENVELOPE: Envelope =
    Envelope { destination: Mac::BROADCAST, source: Mac([2, 0, 0, 0, 0, 1]), vlan: Vlan::NONE };

pub fn run(bytes: &[u8]) {
    assert!(!rbridge::fuzzing::trace_line(bytes).contains('\n'));
    let mut frame = Tunnel::parse(bytes).map_or(bytes, tunnel).to_vec();
    frames::mend(&mut frame);
    let Ok(frame) = Ethernet::parse(&frame) else { return };
    match frame.ether_type {
        ethernet::WMRP => wmrp::Message::parse_all(frame.payload).flatten().for_each(mesh_message),
        ethernet::ARP => {
            if let Ok(arp) = Arp::parse(frame.payload) {
                assert!(frame.payload.starts_with(&arp.frame(ENVELOPE)[ethernet::HEADER_LEN..]));
            }
        }
        _ => {}
    }
    let Ok(packet) = Ip::parse(frame.ether_type, frame.payload) else { return };
    assert!(packet.addresses().is_some());
    icmpv6::may_cause_error(packet.protocol, packet.payload);
    if let Ok(Some(nd)) = Nd::parse(&packet) {
        let again = nd.frame(ENVELOPE);
        let again = Ip::parse(ethernet::IPV6, &again[ethernet::HEADER_LEN..]).unwrap();
        assert_eq!(Nd::parse(&again), Ok(Some(nd)));
    }
    if let Ok(Some(mld)) = Mld::parse(frame.payload) {
        let again = mld.frame(ENVELOPE.source, Vlan::NONE);
        assert_eq!(Mld::parse(&again[ethernet::HEADER_LEN..]), Ok(Some(mld)));
    }
    // The remaining formats are parsed to the end of the frame, so that a change of length need not be made twice.
    let rest = &frame.payload[packet.header_len..];
    match packet.udp().map(|(port, _)| (port, &rest[ip::UDP_HEADER_LEN..])) {
        Some((ripng::PORT, data)) => ripng_packet(data),
        Some((rfc5444::UDP_PORT, data)) => {
            rfc5444::parse(data).into_iter().flatten().flatten().for_each(manet_message);
        }
        Some((_, data)) => {
            assert!(dhcp::Lease::parse(data).is_none_or(|it| it.client.is_station()))
        }
        None if packet.protocol == ospf::PROTOCOL => ospf_packet(rest),
        None => {}
    }
}

/// Returns the payload.
fn tunnel((tunnel, payload): (Tunnel, &[u8])) -> &[u8] {
    let Envelope { destination, source, .. } = ENVELOPE;
    if let Some((fragment, data)) = Fragment::parse(payload).ok().filter(|_| tunnel.fragmented) {
        let header = tunnel.fragment_header(destination, source, fragment, data.len());
        assert_eq!(Tunnel::parse(&[&header, data].concat()), Ok((tunnel, payload)));
        return data;
    }
    let whole = Tunnel { fragmented: false, ..tunnel };
    assert_eq!(Tunnel::parse(&tunnel.header(destination, source)), Ok((whole, &[][..])));
    if let Ok(ping) = Ping::parse(payload) {
        assert_eq!(Ping::parse(&ping.payload()), Ok(ping));
    }
    payload
}

fn mesh_message(message @ wmrp::Message { header, body }: wmrp::Message) {
    use wmrp::{Beacon, Digest, Entry, Hello, Link, Message, Seal};
    let mut bytes = Vec::new();
    message.emit(&mut bytes);
    assert_eq!(Vec::from_iter(Message::parse_all(&bytes)), [Ok(message)]);
    if let Ok(entries) = Entry::parse_all(header.key.kind, body) {
        for entry in entries {
            let mut bytes = Vec::new();
            entry.emit(&mut bytes);
            assert_eq!(Entry::parse_all(crate::wmrp::kind_of(&entry), &bytes), Ok(vec![entry]));
        }
    }
    Hello::parse(body).into_iter().for_each(|it| assert_eq!(Hello::parse(&it.body()), Ok(it)));
    Beacon::parse(body).into_iter().for_each(|it| assert_eq!(Beacon::parse(&it.body()), Ok(it)));
    Link::parse(body).into_iter().for_each(|it| assert_eq!(Link::parse(&it.body()), Ok(it)));
    Digest::parse(body).into_iter().for_each(|it| assert_eq!(Digest::parse(&it.body()), Ok(it)));
    if let Ok((seal, tags)) = Seal::parse(body) {
        assert_eq!(Seal::parse(&seal.body(tags.len())).map(|(seal, _)| seal), Ok(seal));
    }
}

fn ospf_packet(bytes: &[u8]) {
    let Ok((packet, _)) = ospf::Packet::parse(bytes) else { return };
    let again = packet.encode_between(Ipv6Addr::LOCALHOST, ospf::ALL_SPF_ROUTERS);
    assert_eq!(ospf::checksum(Ipv6Addr::LOCALHOST, ospf::ALL_SPF_ROUTERS, &again), 0);
    assert_eq!(ospf::Packet::parse(&again), Ok((packet.clone(), &[][..])));
    let ospf::Body::Update(lsas) = packet.body else { return };
    for lsa in lsas {
        let Ok(contents) = lsa.contents() else { continue };
        let again = ospf::Lsa::new(lsa.header.key, 1, contents.encode());
        assert!(again.has_right_checksum());
        assert_eq!(again.contents(), Ok(contents));
    }
}

fn ripng_packet(bytes: &[u8]) {
    let Ok(packet) = ripng::Packet::parse(bytes) else { return };
    assert_eq!(packet.encode()[4..], bytes[4..]);
    assert!(packet.entries.iter().all(|it| it.prefix().is_ok() == (it.prefix_len <= 128)));
}

fn manet_message(raw: rfc5444::Message) {
    assert_eq!(rfc5444::Message::parse(&raw.encode()).as_ref(), Ok(&raw));
    for block in &raw.blocks {
        assert_eq!(block.address(block.count() - 1).0.len(), raw.address_len);
    }
    loadng::integrity::seal_of(&raw);
    let covered = loadng::integrity::covered(&raw);
    for kind in loadng::Kind::ALL {
        let Ok(message) = loadng::Message::<Ipv6Addr>::read(kind, &raw) else { continue };
        let mut onward = raw.clone();
        message.rewrite(&mut onward);
        if loadng::integrity::seal_of(&raw).is_some() {
            assert_eq!(loadng::integrity::covered(&onward), covered);
        }
        for raw in [onward, message.build(loadng::Types::DEFAULT)] {
            let again = rfc5444::Message::parse(&raw.encode()).unwrap();
            assert_eq!(loadng::Message::read(kind, &again), Ok(message));
        }
    }
}

/// The seeds are the packets that the other targets forge.
pub fn seeds() -> Vec<Vec<u8>> {
    let ends = (plan::link_local(1), plan::link_local(2));
    let ipv6 = |protocol: u8, payload: &[u8]| frames::ipv6(ENVELOPE, ends, protocol, payload);
    let udp = |port: u16, data: &[u8]| ipv6(ip::UDP, &frames::udp(port, data));
    let seeds = crate::scripts().into_iter().flat_map(|script| {
        let input = &mut Input(&script);
        [
            crate::wmrp::Rbridge::forge(0, input),
            frames::any(Mac::BROADCAST, input),
            ipv6(ospf::PROTOCOL, &crate::ospf::Router::forge(0, input).payload),
            udp(ripng::PORT, &crate::ripng::Router::forge(0, input).payload),
            udp(rfc5444::UDP_PORT, &crate::loadng::Router::forge(0, input).payload),
        ]
    });
    seeds.collect()
}
