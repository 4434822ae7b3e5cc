//! The TIMESTAMP and ICV TLVs of RFC 7182, as LOADng uses them (18.2).

use super::{METRIC, at_most_one, set_ack_required};
use crate::rfc5444::{Message, Tlv};

const ICV: u8 = 5;
const TIMESTAMP: u8 = 6;
/// The type extensions of the ICV (a hash and a cryptographic function) and of the TIMESTAMP (32
/// bits of POSIX time).
const HASHED: u8 = 1;
const POSIX: u8 = 1;
/// SHA-256, HMAC, and a key ID of no length.
const ALGORITHM: [u8; 3] = [3, 3, 0];

/// Adds a TIMESTAMP, and then an ICV whose value `sign` computes from the covered bytes.
pub fn seal(message: &mut Message, time: u32, sign: impl FnOnce(&[u8]) -> Vec<u8>) {
    message.tlvs.push(Tlv::new(TIMESTAMP, POSIX, &time.to_be_bytes()));
    let value = [&ALGORITHM[..], &sign(&covered(message))].concat();
    message.tlvs.push(Tlv::new(ICV, HASHED, &value));
}

/// The time and the check value, if there is exactly one of each.
pub fn seal_of(message: &Message) -> Option<(u32, &[u8])> {
    let values = |kind: u8, extension: u8| {
        let tlvs = message.tlvs.iter();
        tlvs.filter(move |it| (it.kind, it.extension()) == (kind, extension)).map(Tlv::value)
    };
    let time = at_most_one(values(TIMESTAMP, POSIX)).ok()??;
    let ours = values(ICV, HASHED).filter_map(|value| value.strip_prefix(&ALGORITHM));
    Some((u32::from_be_bytes(time.try_into().ok()?), at_most_one(ours).ok()??))
}

/// The input of the HMAC: the algorithm, and the message without its mutable fields (RFC 7182, 9.1
/// and 12.2.2).
pub fn covered(message: &Message) -> Vec<u8> {
    let mut message = message.clone();
    message.hop_limit = message.hop_limit.map(|_| 0);
    message.hop_count = message.hop_count.map(|_| 0);
    message.tlvs.retain(|tlv| tlv.kind != ICV);
    message.tlvs.iter_mut().filter(|tlv| tlv.kind == METRIC).for_each(Tlv::blank);
    set_ack_required(&mut message, false);
    [&ALGORITHM[..], &message.encode()].concat()
}

pub(super) fn is_sealed(message: &Message) -> bool {
    message.tlvs.iter().any(|tlv| tlv.kind == ICV)
}
