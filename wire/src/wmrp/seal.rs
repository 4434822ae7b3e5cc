//! The message that ends an authenticated frame.

use zerocopy::network_endian::U64;

use super::HEADER_LEN;
use crate::{Malformed, require, split};

/// The body of a CHALLENGE, and of the RESPONSE to it.
pub type Nonce = [u8; 16];

/// The start of a SEAL's body. A tag for each key follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    /// A random number that the sender chooses each time it starts.
    pub run: u64,
    /// The frame counter, which rises with each frame of that run.
    pub counter: u64,
}

impl Seal {
    pub const TAG_LEN: usize = 16;
    pub const MAX_TAGS: usize = 2;
    /// The greatest length of a whole SEAL message.
    pub const MAX_LEN: usize = HEADER_LEN + 16 + Self::MAX_TAGS * Self::TAG_LEN;

    pub fn parse(body: &[u8]) -> Result<(Self, &[[u8; Self::TAG_LEN]]), Malformed> {
        let ([run, counter], rest) = split::<[U64; 2]>(body)?;
        let (tags, rest) = rest.as_chunks();
        require(rest.is_empty() && (1..=Self::MAX_TAGS).contains(&tags.len()))?;
        Ok((Self { run: run.get(), counter: counter.get() }, tags))
    }

    /// The body, with zeros in place of the tags. The tags cover all of the frame before them.
    pub fn body(&self, tags: usize) -> Vec<u8> {
        let mut body = [self.run.to_be_bytes(), self.counter.to_be_bytes()].concat();
        body.resize(body.len() + tags * Self::TAG_LEN, 0);
        body
    }
}
