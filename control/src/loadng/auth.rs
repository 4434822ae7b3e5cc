//! The integrity check (18.2): a timestamp, and an HMAC from the originator to every receiver.

use std::fmt;
use std::time::Instant;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use wire::loadng::integrity;
use wire::rfc5444;

use super::{Counter, Loadng};

/// What is sent of an HMAC, and the least that is believed.
const ICV_LEN: usize = 16;

/// The shared secrets. The first signs, and any is believed.
#[derive(Clone, Default)]
pub struct Keys(Vec<Hmac<Sha256>>);

impl Keys {
    /// Two allow for a change of key.
    pub const MAX: usize = 2;

    pub fn new(secrets: &[Vec<u8>]) -> Self {
        let keyed =
            |it: &Vec<u8>| Hmac::new_from_slice(it).expect("HMAC takes a key of any length");
        Self(secrets.iter().map(keyed).collect())
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Keys({})", self.0.len())
    }
}

impl Loadng {
    pub(super) fn seal(&self, now: Instant, message: &mut rfc5444::Message) {
        if let Some(key) = self.config.keys.0.first() {
            integrity::seal(message, self.timestamp(now), |covered| {
                key.clone().chain_update(covered).finalize().into_bytes()[..ICV_LEN].into()
            });
        }
    }

    pub(super) fn check_seal(
        &self,
        now: Instant,
        message: &rfc5444::Message,
    ) -> Result<(), Counter> {
        let keys = &self.config.keys.0;
        if keys.is_empty() {
            return Ok(());
        }
        let (time, icv) = integrity::seal_of(message).ok_or(Counter::Unauthenticated)?;
        let covered = integrity::covered(message);
        let fits = |key: &Hmac<Sha256>| {
            key.clone().chain_update(&covered).verify_truncated_left(icv).is_ok()
        };
        if icv.len() < ICV_LEN || !keys.iter().any(fits) {
            return Err(Counter::Unauthenticated);
        }
        let age = f64::from(self.timestamp(now).wrapping_sub(time).cast_signed());
        let [tolerance, transit] = [self.config.clock_tolerance, self.config.net_traversal_time]
            .map(|time| time.as_secs_f64().ceil());
        (-tolerance..=transit + tolerance).contains(&age).then_some(()).ok_or(Counter::WrongTime)
    }

    fn timestamp(&self, now: Instant) -> u32 {
        (self.epoch.1 + (now - self.epoch.0)).as_secs() as u32
    }
}
