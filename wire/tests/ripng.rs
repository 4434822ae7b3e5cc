//! The RIPng format, against a real router's packets and against noise.

mod support;

use proptest::collection::vec;
use proptest::prelude::*;
use rbridge_wire::ethernet::Ethernet;
use rbridge_wire::ip::Ip;
use rbridge_wire::ripng::*;

use support::capture;

/// The expected figures are tshark's.
#[test]
fn real_packets_parse_and_encode_to_the_same_bytes() {
    let Some(frames) = capture("ripng-wireshark-sample.pcap") else { return };
    let mut packets = Vec::new();
    for bytes in frames {
        let frame = Ethernet::parse(&bytes).unwrap();
        let (_, payload) = Ip::parse(frame.ether_type, frame.payload).unwrap().udp().unwrap();
        let packet = Packet::parse(payload).unwrap();
        assert_eq!(packet.encode(), payload);
        assert_eq!(packet.asks_for_whole_table(), packet.command == Command::Request);
        packets.push(packet);
    }
    let requests = packets.iter().filter(|it| it.command == Command::Request).count();
    let entries = Vec::from_iter(packets.iter().flat_map(|it| &it.entries));
    let metrics: u32 = entries.iter().map(|it| u32::from(it.metric)).sum();
    let hosts = entries.iter().filter(|it| it.prefix().unwrap().prefix_len() == 128).count();
    assert_eq!((packets.len(), requests, entries.len(), metrics, hosts), (20, 5, 930, 4270, 135));
    assert_eq!(packets[0].entries.len(), Packet::capacity(1500));
}

#[test]
fn a_response_has_the_layout_of_the_rfc() {
    let next_hop = Entry::next_hop("fe80::9".parse().ok());
    let route = Entry::route("2001:db8::/32".parse().unwrap(), 3, 0x1234);
    let bytes = Packet { command: Command::Response, entries: vec![next_hop, route] }.encode();
    let expected: [&[u8]; 7] = [
        &[2, 1, 0, 0],
        &[0xfe, 0x80],
        &[0; 13],
        &[9, 0, 0, 0, 0xff],
        &[0x20, 1, 0xd, 0xb8],
        &[0; 12],
        &[0x12, 0x34, 32, 3],
    ];
    assert_eq!(bytes, expected.concat());
}

proptest! {
    #[test]
    fn whole_entries_after_a_known_header_parse_and_nothing_else(
        command in 0..4u8,
        version in 0..3u8,
        body in prop_oneof![vec(any::<u8>(), 0..70), vec(any::<u8>(), 40)],
    ) {
        let packet = Packet::parse(&[&[command, version, 7, 7][..], &body].concat());
        let is_valid = matches!(command, 1 | 2) && version > 0 && body.len() % 20 == 0;
        let expected = is_valid.then(|| [&[command, 1, 0, 0][..], &body].concat());
        prop_assert_eq!(packet.ok().map(|it| it.encode()), expected);
    }
}
