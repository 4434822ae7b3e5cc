//! The OSPFv3 formats, against real routers' packets and against noise.

mod support;

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use proptest::collection::vec;
use proptest::prelude::*;
use rbridge_wire::ospf::*;

use support::capture;

/// The source, destination and payload of an untagged IPv6 frame.
fn unwrap_frame(frame: &[u8]) -> (Ipv6Addr, Ipv6Addr, &[u8]) {
    let address = |at: usize| Ipv6Addr::from(*frame[at..].first_chunk::<16>().unwrap());
    let len = usize::from(u16::from_be_bytes([frame[18], frame[19]]));
    (address(22), address(38), &frame[54..54 + len])
}

#[test]
fn real_packets_and_lsas_encode_again_with_the_same_checksums() {
    let Some(frames) = capture("ospfv3-broadcast.pcap") else { return };
    let (mut kinds, mut types) = (BTreeSet::new(), BTreeSet::new());
    for frame in frames {
        let (source, destination, bytes) = unwrap_frame(&frame);
        let (packet, _) = Packet::parse(bytes).unwrap();
        assert_eq!(checksum(source, destination, bytes), 0);
        assert_eq!(packet.encode_between(source, destination), bytes);
        kinds.insert(packet.body.kind());
        let Body::Update(lsas) = packet.body else { continue };
        for lsa in lsas {
            let LsaHeader { key, sequence, checksum, .. } = lsa.header;
            let again = Lsa::new(key, sequence, lsa.contents().unwrap().encode());
            assert!(lsa.has_right_checksum() && lsa.is_well_formed());
            assert_eq!((again.header.checksum, again.body), (checksum, lsa.body));
            types.insert(key.kind);
        }
    }
    assert_eq!((kinds.len(), types.len()), (5, 5));
}

#[test]
fn a_real_packet_with_a_trailer_encodes_again_with_the_same_checksum() {
    let Some(frames) = capture("ospfv3-auth-trailer.pcapng") else { return };
    let mut seen = 0;
    for frame in frames {
        let (source, destination, bytes) = unwrap_frame(&frame);
        let (packet, trailer) = Packet::parse(bytes).unwrap();
        // RFC 7166, 4.2 asks for no checksum. This router sends one, over the trailer too.
        let mut again = [&packet.encode(), trailer].concat();
        let sum = checksum(source, destination, &again);
        again[12..14].copy_from_slice(&sum.to_be_bytes());
        assert_eq!(again, bytes);
        assert_ne!(packet.body.options().unwrap() & options::TRAILER, 0);
        assert_eq!(trailer[..4], [0, 1, 0, trailer.len() as u8]);
        seen += 1;
    }
    assert_eq!(seen, 1);
}

proptest! {
    #[test]
    fn any_packet_that_parses_encodes_to_the_same(kind in 1..6u8, body in vec(0..3u8, 0..80)) {
        let bytes = [&[3, kind, 0, 16 + body.len() as u8][..], &[0; 12], &body].concat();
        if let Ok((packet, _)) = Packet::parse(&bytes) {
            prop_assert_eq!(&Packet::parse(&packet.encode()).unwrap().0, &packet);
        }
        prop_assert!(Packet::parse(&bytes[..bytes.len() - 1]).is_err());
    }

    #[test]
    fn any_lsa_that_parses_encodes_to_the_same(
        kind in prop::sample::select(&[0x2001, 0x2002, 0x2003, 0x2004, 0x4005, 0x2007, 8, 0x2009][..]),
        body in vec(prop_oneof![Just(0), any::<u8>()], 0..64),
    ) {
        let kind = LsaType(kind);
        if let Ok(contents) = Contents::parse(kind, &body) {
            let mut lsa = Lsa::new(LsaKey { kind, router: RouterId(1), id: 2 }, 3, contents.encode());
            prop_assert!(lsa.has_right_checksum() && lsa.is_well_formed());
            prop_assert_eq!(lsa.contents(), Ok(contents));
            lsa.body[0] ^= 1;
            prop_assert!(!lsa.has_right_checksum());
        }
    }
}
