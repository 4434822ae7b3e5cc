//! LOADng's messages, against the layouts of the draft's appendix C.

mod support;

use rbridge_wire::loadng::{Kind, Message, Metric, RouteError, Routing, Types, integrity};
use rbridge_wire::{Malformed, rfc5444};

use support::hex;

type Short = Message<[u8; 4]>;

const ROUTING: Routing<[u8; 4]> = Routing {
    originator: [192, 0, 2, 1],
    destination: [192, 0, 2, 9],
    sequence: 0x1234,
    metric: Metric::HopCount,
    hop_count: 2,
    hop_limit: 30,
};

// The draft's examples have a 2-byte metric, which fits none of its types. Here it is type 7.
const RREQ: &str = "e0f3001e c0000201 1e021234 0006 80900702 0005 0100 c0000209 0002 8000";
const RREP: &str = "e1f30022 c0000201 1e021234 000a 80900702 0005 81100180 0100 c0000209 0002 8000";
const ACK: &str = "e2130012 1234 0000 0100 c0000209 0002 8000";
const RERR: &str = "e3c3001e c0000201 1e 0000 028003 c00002 09 05 0009 804000 80d0010101 00";

/// Parses a message in hexadecimal, after correcting its size field.
fn raw(text: &str) -> rfc5444::Message {
    let mut bytes = hex(text);
    bytes[3] = bytes.len() as u8;
    rfc5444::Message::parse(&bytes).unwrap()
}

fn read(raw: &rfc5444::Message) -> Result<Short, Malformed> {
    Message::read(Types::DEFAULT.kind_of(raw.kind).unwrap(), raw)
}

#[test]
fn the_drafts_examples_parse() {
    let Routing { originator, destination, sequence, hop_limit, .. } = ROUTING;
    let error =
        RouteError { originator, destination, unreachable: [192, 0, 2, 5], code: 0, hop_limit };
    let examples = [
        (RREQ, Message::Request(ROUTING)),
        (RREP, Message::Reply { routing: ROUTING, ack_required: true }),
        (ACK, Message::Ack { sequence, destination }),
        (RERR, Message::Error(error)),
    ];
    for (text, expected) in examples {
        let mut parsed = rfc5444::Message::parse(&hex(text)).unwrap();
        assert_eq!(read(&parsed), Ok(expected));
        // Forwarding drops the unknown metric, and the result is what `build` makes.
        expected.rewrite(&mut parsed);
        assert_eq!(parsed.encode(), expected.build(Types::DEFAULT).encode());
    }
}

#[test]
fn metrics_have_their_types_and_forms() {
    for (metric, tlv) in
        [(Metric::Additive(1.5), "80900104 3fc00000"), (Metric::WeakLinks(3), "8090fc01 03")]
    {
        let message = Message::Request(Routing { metric, ..ROUTING });
        let len = hex(tlv).len();
        let expected = raw(&RREQ.replace("0006 80900702 0005", &format!("{len:04x} {tlv}")));
        assert_eq!(message.build(Types::DEFAULT).encode(), expected.encode());
        assert_eq!(read(&expected), Ok(message));
    }
}

#[test]
fn another_valid_form_reads_the_same_and_is_passed_on_as_it_came() {
    // An unknown TLV, a long length, a block of no concern, and a tail with a prefix length.
    let text = "e0f30000 c0000201 1e021234 000c c81001aa 8098fc0001 01 c900 \
                0100 0a000001 0000 0250 020209 0a00 c000 20 0004 80c00001";
    let mut message = raw(text);
    assert_eq!(
        read(&message),
        Ok(Message::Request(Routing { metric: Metric::WeakLinks(1), ..ROUTING }))
    );
    let onward = Routing { metric: Metric::WeakLinks(2), hop_count: 3, hop_limit: 29, ..ROUTING };
    Message::Request(onward).rewrite(&mut message);
    let expected = text.replace("1e02", "1d03").replace("fc0001 01", "fc0001 02");
    assert_eq!(message.encode(), raw(&expected).encode());
}

#[test]
fn a_message_without_what_it_needs_is_malformed() {
    let cases = [
        RREQ.replace("0002 8000", "0000"),
        RREQ.replace("0100 c0000209", "0200 c0000209 c0000208"),
        RREQ.replace("0100 c0000209", "0110 c0000209 18"),
        RREQ.replace("e0f3001e c0000201", "e073001e"),
        RREQ.replace("0006 80900702 0005", "0004 8000 8000"),
        RREQ.replace("0006 80900702 0005", "0008 80900104 7fc00000"),
        RREQ.replace("0006 80900702 0005", "0008 80900104 bf800000"),
        RREQ.replace("e0f3", "e1f3"),
        RERR.replace("0009 804000 80d0010101 00", "0003 804000"),
    ];
    cases.iter().for_each(|text| assert_eq!(read(&raw(text)), Err(Malformed), "{text}"));
    assert_eq!(<Message>::read(Kind::Request, &raw(RREQ)), Err(Malformed));
}

#[test]
fn the_check_covers_all_but_what_changes_on_the_way() {
    let mut message = raw(RREP);
    let covered =
        hex("030300 e1f3002a c0000201 00001234 0012 80900002 0000 81100100 06900104 00000063 \
         0100 c0000209 0002 8000");
    integrity::seal(&mut message, 99, |bytes| {
        assert_eq!(bytes, covered);
        vec![0xaa; 16]
    });
    let routing = Routing { hop_count: 9, hop_limit: 1, ..ROUTING };
    Message::Reply { routing, ack_required: false }.rewrite(&mut message);
    assert_eq!(integrity::covered(&message), covered);
    assert_eq!(integrity::seal_of(&message), Some((99, &[0xaa; 16][..])));
    integrity::seal(&mut message, 99, |_| vec![0xaa; 16]);
    assert_eq!(integrity::seal_of(&message), None);
}
