//! What `rbridge ping` and `rbridge traceroute` send along a label path, and get back.

use zerocopy::network_endian::U32;

use crate::{Malformed, split};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request = 1,
    /// The answer of the request's egress node.
    Reply = 2,
    /// The answer of the node at which the request's TTL ran out.
    Expired = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ping {
    pub kind: Kind,
    /// In an answer, the TTL with which the request arrived.
    pub ttl: u8,
    /// An ID that the sender chooses, and that the answer repeats.
    pub id: u32,
}

impl Ping {
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let ([kind, ttl, _, _], rest) = split::<[u8; 4]>(payload)?;
        let mut kinds = [Kind::Request, Kind::Reply, Kind::Expired].into_iter();
        let kind = kinds.find(|it| *it as u8 == kind).ok_or(Malformed)?;
        Ok(Self { kind, ttl, id: split::<U32>(rest)?.0.get() })
    }

    pub fn payload(&self) -> [u8; 8] {
        let [a, b, c, d] = self.id.to_be_bytes();
        [self.kind as u8, self.ttl, 0, 0, a, b, c, d]
    }
}
