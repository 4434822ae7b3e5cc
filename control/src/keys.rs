//! The shared secrets with which WMRP and LOADng authenticate, by HMAC-SHA-256.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// No key, one key, or two while the key is being changed.
#[derive(Clone, Default)]
pub struct Keys(Vec<Hmac<Sha256>>);

impl Keys {
    pub const MAX: usize = wire::wmrp::Seal::MAX_TAGS;

    /// Uses the first [`MAX`](Self::MAX) secrets.
    pub fn new<'a, S: AsRef<[u8]> + ?Sized + 'a>(secrets: impl IntoIterator<Item = &'a S>) -> Self {
        let keys = secrets.into_iter().take(Self::MAX).map(|secret| {
            Hmac::new_from_slice(secret.as_ref()).expect("HMAC takes a key of any length")
        });
        Self(keys.collect())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the HMAC of `covered` under each key.
    pub(crate) fn sign(&self, covered: &[u8]) -> impl Iterator<Item = [u8; 32]> {
        self.0
            .iter()
            .map(move |key| key.clone().chain_update(covered).finalize().into_bytes().into())
    }

    /// Whether any tag is a prefix of the HMAC under any key. The caller checks the tags' length.
    pub(crate) fn verify(&self, covered: &[u8], tags: &[impl AsRef<[u8]>]) -> bool {
        self.0.iter().any(|key| {
            let sum = key.clone().chain_update(covered);
            tags.iter().any(|tag| sum.clone().verify_truncated_left(tag.as_ref()).is_ok())
        })
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Keys({})", self.len())
    }
}
