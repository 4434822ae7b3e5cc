//! The traffic class of frames. The differential test shows that XDP does the same.

use wire::ethernet::Envelope;
use wire::ip;
use wire::tunnel::Tunnel;

use crate::frames::*;
use crate::node::*;

fn label_classes(effects: &Effects) -> Vec<u8> {
    effects.sent.iter().map(|(_, frame)| Tunnel::parse(frame).unwrap().0.class.get()).collect()
}

#[test]
fn dscp_sets_the_class_unless_the_tag_has_a_priority_and_an_untrusted_port_is_limited() {
    for (from, priority, dscp, expected) in [
        (ACCESS, 0, 0, 0),
        (ACCESS, 0, 46, 5),
        (ACCESS, 0, 56, 7),
        (ACCESS, 1, 46, 1),
        (ACCESS, 6, 0, 6),
        (AUTO, 0, 26, 3),
        (AUTO, 0, 48, 4),
        (AUTO, 7, 0, 4),
    ] {
        for v6 in [false, true] {
            let envelope = Envelope { vlan: TAGGED, ..envelope(remote(5), local(from)) };
            let mut frame = unfinished(envelope, v6, ip::UDP, 9, &[0; 40]);
            frame[14] |= priority << 5;
            set_dscp(&mut frame, dscp);
            let effects = Node::new().receive(from, &frame);
            assert_eq!((label_classes(&effects), effects.class.get()), (vec![expected], expected));
        }
    }
}

#[test]
fn the_class_stays_with_fragments_and_decides_the_priority_at_the_egress() {
    let mut frame = unfinished(envelope(remote(9), local(ACCESS)), false, ip::UDP, 9, &[0; 1400]);
    set_dscp(&mut frame, 46);
    assert_eq!(label_classes(&Node::new().receive(ACCESS, &frame)), [5, 5]);

    let mut transit = tunnelled(WIDE, 9, 5, 64, &frame);
    transit[16] |= 3 << 1;
    assert_eq!(label_classes(&Node::new().receive(WIDE, &transit)), [3, 3]);

    // The label counts, and not the DSCP, which the ingress node may have distrusted.
    transit = tunnelled(WIDE, 1, 5, 64, &[&local(ACCESS).0, &frame[6..]].concat());
    transit[16] |= 4 << 1;
    let effects = Node::new().receive(WIDE, &transit);
    assert_eq!((effects.ports(), effects.class.get()), (vec![ACCESS], 4));
}
