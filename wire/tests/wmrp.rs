//! WMRP's bytes are pinned here: changing them splits a mesh.

use proptest::prelude::*;
use rbridge_wire::wmrp::*;
use rbridge_wire::{Mac, Malformed, NodeId, Vlan};

const MAC: Mac = Mac([2, 0, 0, 0, 0, 7]);
const HELLO: [u8; 20] = [1, 134, 0, 20, 0, 0, 0, 9, 1, 0, 0, 3, 0, 0, 0, 5, 134, 0, 0, 0];

#[test]
fn a_hello_is_20_bytes_and_padding_is_no_message() {
    let padded = [&HELLO[..], &[0; 26]].concat();
    let messages: Vec<_> = Message::parse_all(&padded).map(Result::unwrap).collect();
    let [message] = messages[..] else { panic!("{messages:?}") };
    let key = Key { originator: NodeId::new(9).unwrap(), kind: Kind::HELLO, part: 0 };
    let header = Header { key, vtime: Vtime(134), ttl: 1, hops: 0, sequence: 3, clock: Clock(5) };
    assert_eq!(
        message,
        Message { header, body: &Hello { htime: Vtime(134), port_mtu: None }.body() }
    );

    let mut again = Vec::new();
    message.emit(&mut again);
    assert_eq!(again, HELLO);
}

#[test]
fn a_wrong_size_ends_the_frame_with_one_error() {
    for size in [0, 15, 41] {
        let mut frame = [HELLO, HELLO].concat();
        frame[3] = size;
        assert_eq!(Message::parse_all(&frame).collect::<Vec<_>>(), [Err(Malformed)]);
    }
}

#[test]
fn entries_have_their_documented_layout() {
    let (none, tagged) = (Vlan::NONE, Vlan::of_tag(300));
    let terminal = |vlan| Entry::Terminal(Terminal { vlan, mac: MAC, idle_seconds: 4 });
    let address = [10, 0, 0, 1].into();
    let lease = |vlan| Entry::Lease(Lease { vlan, address, mac: MAC, seconds_left: 60 });
    let binding = Binding { vlan: tagged, address: address.into(), mac: MAC, router: true };
    let interest =
        Interest { vlan: tagged, group: [0xff; 16].into(), source: [7; 16].into(), exclude: true };
    let mapped = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 10, 0, 0, 1];
    let cases: [(_, _, &[&[u8]]); 10] = [
        (Kind::MTU, Entry::Mtu(NodeId::new(9).unwrap(), 1530), &[&[0, 0, 0, 9, 5, 250]]),
        (Kind::INTEREST, Entry::Interest(interest), &[&[0x81, 44], &[0xff; 16], &[7; 16]]),
        (Kind::COST, Entry::Cost(NodeId::new(9).unwrap(), 300), &[&[0, 0, 0, 9, 1, 44]]),
        (Kind::LAN, Entry::Lan(MAC, Mac([4; 6])), &[&MAC.0, &[4; 6]]),
        (Kind::TC, Entry::Neighbor(NodeId::new(0x12345).unwrap()), &[&[0, 1, 0x23, 0x45]]),
        (Kind::MC, terminal(none), &[&MAC.0, &[0, 4]]),
        (Kind::VLAN_MC, terminal(tagged), &[&[1, 44], &MAC.0, &[0, 4]]),
        (Kind::IC, lease(none), &[&[10, 0, 0, 1], &MAC.0, &[0, 0, 0, 60]]),
        (Kind::VLAN_IC, lease(tagged), &[&[1, 44, 10, 0, 0, 1], &MAC.0, &[0, 0, 0, 60]]),
        (Kind::BINDING, Entry::Binding(binding), &[&[0x81, 44], &MAC.0, &mapped]),
    ];
    for (kind, entry, bytes) in cases {
        let mut body = Vec::new();
        entry.emit(&mut body);
        assert_eq!(body, bytes.concat());
        assert_eq!(Entry::size(kind), Some(body.len()));
        assert_eq!(Entry::parse_all(kind, &body), Ok(vec![entry]));
        assert_eq!(Entry::parse_all(kind, &body[1..]), Err(Malformed));
    }
}

#[test]
fn link_messages_have_their_documented_layout() {
    let hello = Hello { htime: Vtime(134), port_mtu: Some(1530) };
    assert_eq!((hello.body(), Hello::parse(&[134, 0, 5, 250])), ([134, 0, 5, 250], Ok(hello)));
    assert_eq!(Hello::parse(&[134, 0, 2, 63]).unwrap().port_mtu, None);

    let link = Link { version: 1, partial: true, mtu: 1500, heard: vec![MAC] };
    assert_eq!(link.body(), [1, 1, 5, 220, 2, 0, 0, 0, 0, 7]);
    assert_eq!(Link::parse(&link.body()), Ok(link));

    let ranges = vec![Summary { end: 3, count: 4, fingerprint: 5 }];
    let digest = Digest { to: NodeId::new(9), last: true, start: 2, ranges };
    let long = |value: u64| value.to_be_bytes();
    let fields: [&[u8]; 5] = [&[0x80, 0, 0, 9], &long(2), &long(3), &[0, 0, 0, 4], &long(5)];
    assert_eq!(digest.body(), fields.concat());
    assert_eq!(Digest::parse(&digest.body()), Ok(digest));

    let beacon = Beacon { forwarding: true, listening: false, core: true };
    assert_eq!((beacon.body(), Beacon::parse(&[5, 0, 0, 0])), ([5, 0, 0, 0], Ok(beacon)));

    let seal = Seal { run: 2, counter: 3 };
    assert_eq!(seal.body(1), [&long(2)[..], &long(3), &[0; 16]].concat());
    assert_eq!(Seal::parse(&seal.body(2)), Ok((seal, &[[0; 16]; 2][..])));
    assert_eq!([0, 3].map(|tags| Seal::parse(&seal.body(tags)).is_err()), [true; 2]);
}

proptest! {
    #[test]
    fn whatever_parses_re_encodes_to_its_own_bytes(
        kind in 1u8..20,
        body in prop::collection::vec(any::<u8>(), 0..80),
        damage in any::<(prop::sample::Index, u8)>(),
    ) {
        let mut frame = [&HELLO[..16], &body].concat();
        (frame[0], frame[3]) = (kind, frame.len() as u8);
        *damage.0.get_mut(&mut frame) = damage.1;
        let mut again = Vec::new();
        for message in Message::parse_all(&frame).flatten() {
            let _ = Entry::parse_all(message.header.key.kind, message.body);
            let _ = (Link::parse(message.body), Digest::parse(message.body), Seal::parse(message.body));
            message.emit(&mut again);
        }
        prop_assert!(frame.starts_with(&again));
    }
}
