//! The authentication trailer (RFC 7166).

use std::fmt;
use std::net::Ipv6Addr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};

const HEADER_LEN: usize = 16;
const HMAC: u16 = 1;
const PROTOCOL_ID: u16 = 1;
const PADDING: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha256,
    Sha384,
    Sha512,
}

impl Algorithm {
    fn hash(self, bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(bytes).to_vec(),
            Self::Sha384 => Sha384::digest(bytes).to_vec(),
            Self::Sha512 => Sha512::digest(bytes).to_vec(),
        }
    }
}

/// A security association.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    id: u16,
    algorithm: Algorithm,
    /// Ko, which is as long as a digest.
    secret: Vec<u8>,
    /// Ko with the protocol ID's bytes swapped, to detect that mismatch and report it.
    swapped: Vec<u8>,
    /// The key has a length that the RFC hashes and plain HMAC does not. BIRD uses plain HMAC.
    has_ambiguous_len: bool,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Key {
    /// RFC 7166, 4.5, step 1.
    pub fn new(id: u16, algorithm: Algorithm, secret: &[u8]) -> Self {
        let digest_len = algorithm.hash(&[]).len();
        let block_len = if algorithm == Algorithm::Sha256 { 64 } else { 128 };
        let has_ambiguous_len =
            (digest_len + 1..=block_len).contains(&(secret.len() + size_of::<u16>()));
        let [secret, swapped] = [PROTOCOL_ID, PROTOCOL_ID.swap_bytes()].map(|protocol| {
            let mut secret = [secret, &protocol.to_be_bytes()].concat();
            if secret.len() > digest_len {
                secret = algorithm.hash(&secret);
            }
            secret.resize(digest_len, 0);
            secret
        });
        Self { id, algorithm, secret, swapped, has_ambiguous_len }
    }

    /// The key with the protocol ID's bytes swapped, as FRR 8.4 prepares it.
    #[must_use]
    pub fn swapped(self) -> Self {
        Self { secret: self.swapped, swapped: self.secret, ..self }
    }

    pub(super) fn trailer_len(&self) -> usize {
        HEADER_LEN + self.secret.len()
    }

    pub(super) fn sign(&self, source: Ipv6Addr, sequence: u64, packet: &mut Vec<u8>) {
        let fields = [HMAC, self.trailer_len() as u16, 0, self.id];
        packet.extend(fields.into_iter().flat_map(u16::to_be_bytes));
        packet.extend(sequence.to_be_bytes());
        let digest = self.digest(&self.secret, source, packet);
        packet.extend(digest);
    }

    /// Returns the sequence number. `trailer` is the end of `payload`.
    pub(super) fn verify(
        &self,
        source: Ipv6Addr,
        payload: &[u8],
        trailer: &[u8],
    ) -> Result<u64, String> {
        let Some((header, given)) = trailer.split_first_chunk::<HEADER_LEN>() else {
            return Err("it does not authenticate, and this router does".into());
        };
        let header = u128::from_be_bytes(*header);
        let (kind, id) = ((header >> 112) as u16, (header >> 64) as u16);
        if id != self.id {
            return Err(format!("its key ID is {id}, and ours is {}", self.id));
        } else if kind != HMAC || given.len() != self.secret.len() {
            return Err("it authenticates with another algorithm".into());
        }
        let is_made_with = |secret| {
            let right = self.digest(secret, source, &payload[..payload.len() - given.len()]);
            // The comparison takes constant time, so it does not reveal how much of a guess is
            // right.
            std::hint::black_box(right.iter().zip(given).fold(0, |sum, (a, b)| sum | (a ^ b))) == 0
        };
        if is_made_with(&self.secret) {
            Ok(header as u64)
        } else if is_made_with(&self.swapped) {
            Err("it has the same key, with the other byte order: change key_as_frr_8".into())
        } else if self.has_ambiguous_len {
            let most = self.secret.len() - size_of::<u16>();
            Err(format!(
                "it has another key, or prepares a long one otherwise: use at most {most} bytes"
            ))
        } else {
            Err("it authenticates with another key".into())
        }
    }

    /// RFC 7166, 4.5, steps 2 and 3: Apad stands in for the digest.
    fn digest(&self, secret: &[u8], source: Ipv6Addr, covered: &[u8]) -> Vec<u8> {
        fn run<M: Mac + KeyInit>(key: &[u8], covered: &[u8], pad: &[u8]) -> Vec<u8> {
            let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update(covered).chain_update(pad).finalize().into_bytes().to_vec()
        }
        let pad = source.octets().into_iter().chain(PADDING.into_iter().cycle());
        let pad: Vec<u8> = pad.take(self.secret.len()).collect();
        match self.algorithm {
            Algorithm::Sha256 => run::<Hmac<Sha256>>(secret, covered, &pad),
            Algorithm::Sha384 => run::<Hmac<Sha384>>(secret, covered, &pad),
            Algorithm::Sha512 => run::<Hmac<Sha512>>(secret, covered, &pad),
        }
    }
}
