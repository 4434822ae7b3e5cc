//! MLD against pinned bytes, and against captures of real routers and hosts.
//! The figures expected of the captures are tshark's.

mod support;

use std::net::Ipv6Addr;
use std::time::Duration;

use proptest::prelude::*;
use rbridge_wire::ethernet::{self, Ethernet};
use rbridge_wire::ip::Ip;
use rbridge_wire::mld::RecordKind::*;
use rbridge_wire::mld::{Message, Mld, Query, Record, RecordKind, Version, is_mld};
use rbridge_wire::{Mac, Malformed, Vlan};

use support::{capture, hex};

const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const SENDER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const GROUP: Ipv6Addr = Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0, 0, 7);
const GROUP_HEX: &str = "ff0e0000000000000000000000000007";
const SOURCE_HEX: &str = "20010db8000000000000000000000001";
const ALERT: &str = "3a00 05020000 0100";

fn source(number: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number)
}

fn query() -> Query {
    Query {
        version: Version::V2,
        group: None,
        max_response_delay: Duration::from_secs(10),
        suppress: false,
        robustness: 2,
        interval: Duration::from_secs(125),
        sources: Vec::new(),
    }
}

fn record(kind: RecordKind, sources: u16) -> Record {
    Record { kind, group: GROUP, sources: (1..=sources).map(source).collect() }
}

fn frame(message: Message) -> Vec<u8> {
    Mld { source: SENDER, message }.frame(MAC, Vlan::NONE)
}

/// An IPv6 packet around the given Hop-by-Hop header and message, with a correct checksum.
fn packet(from: Ipv6Addr, options: &str, message: &[u8]) -> Vec<u8> {
    let options = hex(options);
    let [high, low] = ((options.len() + message.len()) as u16).to_be_bytes();
    let header = [0x60, 0, 0, 0, high, low, if options.is_empty() { 58 } else { 0 }, 1];
    let mut packet = [&header[..], &from.octets(), &GROUP.octets(), &options, message].concat();
    let ip = Ip::parse(ethernet::IPV6, &packet).unwrap();
    let at = ip.header_len + 2;
    let checksum = ip.pseudo_header().bytes(ip.payload).checksum();
    packet[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    packet
}

fn parse(message: &str) -> Result<Message, Malformed> {
    Ok(Mld::parse(&packet(SENDER, ALERT, &hex(message)))?.unwrap().message)
}

#[test]
fn a_general_query_is_byte_for_byte_a_real_routers() {
    let mac = Mac([0xb0, 0xa8, 0x6e, 0x0c, 0xd4, 0xe8]);
    let message = Message::Query(Query { interval: Duration::from_secs(60), ..query() });
    let expected = "333300000001 b0a86e0cd4e8 86dd 60000000 0024 00 01 \
        fe80000000000000b2a86efffe0cd4e8 ff020000000000000000000000000001 3a00 05020000 0100 \
        8200 623a 2710 0000 00000000000000000000000000000000 02 3c 0000";
    assert_eq!(Mld { source: mac.link_local(), message }.frame(mac, Vlan::NONE), hex(expected));
}

#[test]
fn each_message_has_its_layout_and_destination() {
    let specific = Query { group: Some(GROUP), ..query() };
    let v2 = Query { suppress: true, sources: vec![source(1)], ..specific.clone() };
    let v1 = Query {
        version: Version::V1,
        max_response_delay: Duration::from_secs(40),
        robustness: 0,
        interval: Duration::ZERO,
        ..specific
    };
    let report = Message::Report(vec![record(Block, 1), record(ToExclude, 0)]);
    let (g, s) = (GROUP_HEX, SOURCE_HEX);
    for (message, to, layout) in [
        (Message::Query(v2), "ff0e::7", format!("82000000 2710 0000 {g} 0a 7d 0001 {s}")),
        (Message::Query(v1), "ff0e::7", format!("82000000 9c40 0000 {g}")),
        (Message::ReportV1(GROUP), "ff0e::7", format!("83000000 0000 0000 {g}")),
        (Message::Done(GROUP), "ff02::2", format!("84000000 0000 0000 {g}")),
        (report, "ff02::16", format!("8f000000 0000 0002 06000001 {g} {s} 04000000 {g}")),
    ] {
        let mut bytes = frame(message.clone());
        let to: Ipv6Addr = to.parse().unwrap();
        assert_eq!((&bytes[..6], &bytes[38..54]), (&Mac::of_group(to).0[..], &to.octets()[..]));
        assert_eq!(Mld::parse(&bytes[14..]), Ok(Some(Mld { source: SENDER, message })));
        bytes[64..66].fill(0);
        assert_eq!(bytes[62..], hex(&layout));
    }
}

#[test]
fn response_delays_round_down_and_intervals_round_up() {
    for (millis, code) in
        [(32_767, 0x7fff), (32_768, 0x8000), (32_783, 0x8001), (65_536, 0x9000), (1 << 40, 0xffff)]
    {
        let max_response_delay = Duration::from_millis(millis);
        let bytes = frame(Message::Query(Query { max_response_delay, ..query() }));
        assert_eq!(bytes[66..68], u16::to_be_bytes(code), "{millis} ms");
    }
    for (seconds, code) in [
        (0.25, 1),
        (127., 127),
        (128., 0x80),
        (144., 0x82),
        (145., 0x83),
        (249., 0x90),
        (1e9, 0xff),
    ] {
        let interval = Duration::from_secs_f64(seconds);
        assert_eq!(frame(Message::Query(Query { interval, ..query() }))[87], code, "{seconds} s");
    }
}

#[test]
fn every_code_survives_decoding_and_encoding() {
    let mut last = query();
    for code in 0..=u16::MAX {
        let text = format!("82000000 {code:04x} 0000 {GROUP_HEX} 02 {:02x} 0000", code >> 8);
        let Ok(Message::Query(query)) = parse(&text) else { panic!("{text}") };
        assert_eq!(frame(Message::Query(query.clone()))[66..], hex(&text)[4..]);
        last = query;
    }
    assert_eq!((last.max_response_delay.as_millis(), last.interval.as_secs()), (8_387_584, 31_744));
}

#[test]
fn a_robustness_above_seven_is_sent_as_zero() {
    let qrv = |robustness| frame(Message::Query(Query { robustness, ..query() }))[86];
    assert_eq!([qrv(7), qrv(8), qrv(9)], [7, 0, 0]);
}

#[test]
fn hop_limit_checksum_and_router_alert_are_checked() {
    let done = hex(&format!("84000000 00000000 {GROUP_HEX}"));
    for (at, value) in [(7, 0), (7, 2), (60, 1)] {
        let mut bytes = packet(SENDER, ALERT, &done);
        bytes[at] = value;
        assert_eq!(Mld::parse(&bytes), Err(Malformed), "byte {at}");
    }
    for (options, valid) in [
        ("3a00 00 00 05020000", true),
        ("3a01 1e06000000000000 05020000 0100", true),
        ("", false),
        ("3a00 010400000000", false),
        ("3a00 05020001 0100", false),
        ("3a00 05020000 0105", false),
        ("3a00 05020000 5e00", false),
    ] {
        assert_eq!(Mld::parse(&packet(SENDER, options, &done)).is_ok(), valid, "{options}");
    }
}

#[test]
fn only_a_listener_may_lack_a_link_local_address() {
    for (kind, may_be_unspecified) in [(130, false), (131, true), (132, true), (143, true)] {
        let message = hex(&format!("{kind:02x}000000 00000000 {GROUP_HEX}"));
        let valid = |from| Mld::parse(&packet(from, ALERT, &message)).is_ok();
        let senders = [SENDER, Ipv6Addr::UNSPECIFIED, source(1)];
        assert_eq!(senders.map(valid), [true, may_be_unspecified, false], "type {kind}");
    }
}

#[test]
fn lengths_counts_and_groups_are_checked() {
    let (g, s) = (GROUP_HEX, SOURCE_HEX);
    let zero = "00".repeat(16);
    for text in [
        format!("82000000 00000000 {g} 027d"),
        format!("82000000 00000000 {g} 027d0002 {s}"),
        format!("82000000 00000000 {zero} 027d0001 {s}"),
        format!("82000000 00000000 {s}"),
        format!("83000000 00000000 {s}"),
        format!("8f000000 00000002 01000000 {g}"),
        format!("8f000000 00000001 0100ffff {g} {s}"),
        format!("8f000000 00000001 01010000 {g}"),
    ] {
        assert_eq!(parse(&text), Err(Malformed), "{text}");
    }
}

#[test]
fn unknown_records_and_extra_data_are_skipped() {
    let (g, s) = (GROUP_HEX, SOURCE_HEX);
    let text = format!(
        "8f000000 00000004 07010001 {g} {s} aaaaaaaa 05020001 {g} {s} bbbbbbbbbbbbbbbb \
         02000000 {s} 02000000 {g} cccccc"
    );
    assert_eq!(parse(&text), Ok(Message::Report(vec![record(Allow, 1), record(IsExclude, 0)])));
    assert_eq!(
        parse(&format!("82000000 27100000 {g} f27d0000 cccccc")),
        Ok(Message::Query(Query { group: Some(GROUP), ..query() }))
    );
}

#[test]
fn reports_are_packed_split_and_cut_to_the_mtu() {
    let shape = |records: Vec<Record>| -> Vec<Vec<usize>> {
        let lengths = |message: Message| {
            assert!(frame(message.clone()).len() <= 14 + 1500);
            let Message::Report(records) = message else { panic!("{message:?}") };
            records.iter().map(|record| record.sources.len()).collect()
        };
        Message::reports(records, 1500).into_iter().map(lengths).collect()
    };
    assert_eq!(shape(vec![record(IsExclude, 0); 73]), [vec![0; 72], vec![0]]);
    assert_eq!(shape(vec![record(Allow, 100), record(Block, 2)]), [vec![89], vec![11, 2]]);
    assert_eq!(shape(vec![record(ToExclude, 100)]), [[89]]);
    assert!(shape(Vec::new()).is_empty());
    assert_eq!([1500, 1280, 0].map(Query::max_sources), [89, 75, 75]);
}

/// The MLD messages of a capture, each checked to encode to the same IPv6 payload again.
fn captured(name: &str) -> Option<Vec<Mld>> {
    let mut messages = Vec::new();
    for bytes in capture(name)? {
        let frame = Ethernet::parse(&bytes).unwrap();
        let mld = Mld::parse(frame.payload).unwrap();
        assert_eq!(is_mld(&Ip::parse(frame.ether_type, frame.payload).unwrap()), mld.is_some());
        if let Some(mld) = mld {
            let again = mld.frame(frame.source, frame.vlan);
            // Senders differ in the traffic class.
            assert_eq!((&again[..14], &again[18..]), (&bytes[..14], &bytes[18..]));
            messages.push(mld);
        }
    }
    Some(messages)
}

#[test]
fn a_captured_join_query_answer_and_leave_parse() {
    let Some(messages) = captured("mldv2-query-reports.pcap") else { return };
    let report = |kind, groups: &[&str]| {
        let record = |group: &&str| Record { kind, group: group.parse().unwrap(), sources: vec![] };
        Message::Report(groups.iter().map(record).collect())
    };
    let groups =
        ["ff02::db8:1122:3344", "ff02::1:ffcc:e546", "ff02::1:ffa7:10ad", "ff02::1:ff00:2"];
    let expected = [
        report(ToExclude, &groups[..1]),
        Message::Query(Query { interval: Duration::from_secs(60), ..query() }),
        report(IsExclude, &groups),
        report(ToInclude, &groups[..1]),
    ];
    assert_eq!(messages.into_iter().map(|mld| mld.message).collect::<Vec<_>>(), expected);
}

#[test]
fn captured_reports_of_both_versions_parse_among_neighbour_discovery() {
    let Some(messages) = captured("ndp-mldv1-mldv2.pcap") else { return };
    let v1 = messages.iter().filter(|mld| matches!(mld.message, Message::ReportV1(_))).count();
    let unspecified = messages.iter().filter(|mld| mld.source.is_unspecified()).count();
    assert_eq!((messages.len(), v1, unspecified), (8, 4, 2));
}

proptest! {
    #[test]
    fn whatever_parses_encodes_to_the_same_message(
        kind in prop::sample::select(vec![130, 131, 132, 143]),
        body in prop::collection::vec(prop::sample::select(vec![0, 0, 0, 1, 2, 0xff]), 0..120),
    ) {
        let message = [&[kind, 0, 0, 0][..], &body].concat();
        if let Ok(Some(mld)) = Mld::parse(&packet(SENDER, ALERT, &message)) {
            prop_assert_eq!(Mld::parse(&mld.frame(MAC, Vlan::NONE)[14..]), Ok(Some(mld)));
        }
    }
}
