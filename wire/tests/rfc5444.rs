//! RFC 5444's packets, in the forms that its appendices show and in any other.

use proptest::prelude::*;
use rbridge_wire::Malformed;
use rbridge_wire::rfc5444::{self, AddressBlock, Message, Tlv};

/// A message with 4-byte addresses, no header fields or TLVs, and these address blocks.
fn with_blocks(blocks: &[u8]) -> Result<Message, Malformed> {
    let bytes = [&[1, 3, 0, 6 + blocks.len() as u8, 0, 0], blocks].concat();
    Message::parse(&bytes).inspect(|message| assert_eq!(message.encode(), bytes))
}

fn addresses(block: &[u8]) -> Result<Vec<(Vec<u8>, u8)>, Malformed> {
    let block = with_blocks(&[block, &[0, 0]].concat())?.blocks.remove(0);
    Ok((0..block.count()).map(|index| block.address(index)).collect())
}

/// What one TLV says of each of four addresses.
fn values(tlv: &[u8]) -> Result<Vec<Option<Vec<u8>>>, Malformed> {
    let block = [&[4, 0x80, 3, 10, 0, 0, 1, 2, 3, 4, 0, tlv.len() as u8], tlv].concat();
    let tlv = with_blocks(&block)?.blocks.remove(0).tlvs.remove(0);
    Ok((0..4).map(|index| tlv.value_at(index).map(Vec::from)).collect())
}

#[test]
fn every_form_of_address_block_is_read() {
    let cases: [(&[u8], _); 7] = [
        (&[2, 0, 1, 2, 3, 4, 5, 6, 7, 8], [([1, 2, 3, 4], 32), ([5, 6, 7, 8], 32)]),
        (&[2, 0x80, 2, 1, 2, 3, 4, 5, 6], [([1, 2, 3, 4], 32), ([1, 2, 5, 6], 32)]),
        (&[2, 0xc0, 1, 1, 2, 6, 7, 2, 3], [([1, 2, 6, 7], 32), ([1, 3, 6, 7], 32)]),
        (&[2, 0xb0, 1, 1, 2, 2, 3, 16], [([1, 2, 0, 0], 16), ([1, 3, 0, 0], 16)]),
        (&[2, 0x28, 2, 1, 2, 3, 4, 16, 24], [([1, 2, 0, 0], 16), ([3, 4, 0, 0], 24)]),
        (&[2, 0x88, 4, 1, 2, 3, 4, 8, 9], [([1, 2, 3, 4], 8), ([1, 2, 3, 4], 9)]),
        // An empty head and tail, and the reserved flags.
        (&[2, 0xc7, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8], [([1, 2, 3, 4], 32), ([5, 6, 7, 8], 32)]),
    ];
    for (block, expected) in cases {
        assert_eq!(addresses(block).unwrap(), expected.map(|(it, len)| (it.to_vec(), len)));
    }
}

#[test]
fn every_form_of_tlv_is_read() {
    let some = |value: &[u8]| Some(value.to_vec());
    assert_eq!(values(&[9, 0]).unwrap(), vec![some(&[]); 4]);
    assert_eq!(values(&[9, 0x9b, 7, 0, 1, 5]).unwrap(), vec![some(&[5]); 4]);
    assert_eq!(values(&[9, 0x50, 2, 1, 5]).unwrap(), [None, None, some(&[5]), None]);
    assert_eq!(values(&[9, 0x20, 1, 2]).unwrap(), [None, some(&[]), some(&[]), None]);
    assert_eq!(values(&[9, 0x34, 2, 3, 2, 5, 6]).unwrap(), [None, None, some(&[5]), some(&[6])]);
    assert_eq!(values(&[9, 0x14, 4, 5, 6, 7, 8]).unwrap(), [5, 6, 7, 8].map(|it| some(&[it])));
}

#[test]
fn what_breaks_a_rule_is_malformed() {
    let blocks: [&[u8]; 6] = [
        &[0, 0],
        &[1, 0x60, 1, 1, 2, 3, 4],
        &[1, 0xa0, 3, 1, 2, 3, 2],
        &[1, 0x18, 1, 2, 3, 4, 8],
        &[1, 0x10, 1, 2, 3, 4, 33],
        &[2, 0, 1, 2, 3, 4],
    ];
    blocks.into_iter().for_each(|block| assert_eq!(addresses(block), Err(Malformed), "{block:?}"));
    let tlvs: [&[u8]; 6] = [
        &[9, 0x60, 1, 2],
        &[9, 0x40, 4],
        &[9, 0x20, 2, 1],
        &[9, 0x08],
        &[9, 0x34, 0, 1, 3, 1, 2, 3],
        &[9, 0x10, 2, 1],
    ];
    tlvs.into_iter().for_each(|tlv| assert_eq!(values(tlv), Err(Malformed), "{tlv:?}"));
    // An index in a message's TLV.
    assert_eq!(Message::parse(&[1, 3, 0, 9, 0, 3, 9, 0x40, 0]), Err(Malformed));
}

#[test]
fn a_bad_message_spoils_only_itself_and_a_bad_header_the_packet() {
    let (good, bad) = ([7, 3, 0, 6, 0, 0], [8, 3, 0, 6, 0, 9]);
    let kinds = |parts: &[&[u8]]| {
        let packet = parts.concat();
        rfc5444::parse(&packet).map(|all| all.map(|it| Some(it.ok()?.kind)).collect::<Vec<_>>())
    };
    let header = [0x0f, 0, 1, 0, 2, 9, 0];
    assert_eq!(kinds(&[&header, &good, &bad, &good]), Ok(vec![Some(7), None, Some(7)]));
    assert_eq!(kinds(&[&[0], &good, &[8, 3, 0, 0], &good]), Ok(vec![Some(7), None]));
    assert_eq!(kinds(&[&[0]]), Ok(vec![]));
    for header in [&[0x10][..], &[0x04, 0, 99]] {
        assert_eq!(kinds(&[header, &good]), Err(Malformed));
    }
}

fn sample(address_len: usize) -> Message {
    let [a, mut b] = [vec![7; address_len], vec![7; address_len]];
    b[address_len - 1] = 8;
    Message {
        kind: 1,
        address_len,
        originator: Some(a.clone()),
        hop_limit: Some(2),
        hop_count: Some(3),
        sequence: Some(4),
        tlvs: vec![Tlv::new(1, 0, &[]), Tlv::new(2, 3, &[4; 3])],
        blocks: vec![AddressBlock::new(&[&a, &b], vec![Tlv::new(5, 0, &[6]).at(1)])],
    }
}

#[test]
fn addresses_of_every_length_and_long_values_survive() {
    for len in 1..=16 {
        let mut message = sample(len);
        message.tlvs.push(Tlv::new(3, 0, &[5; 300]));
        let parsed = Message::parse(&message.encode()).unwrap();
        assert_eq!((&parsed.originator, &parsed.blocks), (&message.originator, &message.blocks));
        assert_eq!(parsed.blocks[0].address(1).0, [&vec![7; len - 1][..], &[8]].concat());
        assert_eq!(parsed.tlvs[2].value(), [5; 300]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    #[test]
    fn whatever_parses_is_encoded_to_the_same_bytes(
        len in 1..=16usize,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
    ) {
        let mut bytes = sample(len).encode();
        damage.iter().for_each(|(at, value)| *at.get_mut(&mut bytes) = *value);
        if let Ok(message) = Message::parse(&bytes) {
            prop_assert_eq!(message.encode(), bytes);
            for block in &message.blocks {
                for index in 0..block.count() {
                    prop_assert_eq!(block.address(index).0.len(), message.address_len);
                }
            }
        }
    }
}
