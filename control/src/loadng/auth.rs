//! The integrity check (18.2): a timestamp, and an HMAC from the originator to every receiver.

use std::time::Instant;

use wire::loadng::integrity;
use wire::rfc5444;

use super::{Counter, Loadng};

/// The bytes of an HMAC that are sent, which is also the shortest ICV that is accepted.
const ICV_LEN: usize = 16;

impl Loadng {
    /// Signs a message with the first key. A received message may use either key.
    pub(super) fn seal(&self, now: Instant, message: &mut rfc5444::Message) {
        let keys = &self.config.keys;
        if !keys.is_empty() {
            integrity::seal(message, self.timestamp(now), |covered| {
                keys.sign(covered).next().expect("there is a key")[..ICV_LEN].into()
            });
        }
    }

    pub(super) fn check_seal(
        &self,
        now: Instant,
        message: &rfc5444::Message,
    ) -> Result<(), Counter> {
        let keys = &self.config.keys;
        if keys.is_empty() {
            return Ok(());
        }
        let (time, icv) = integrity::seal_of(message).ok_or(Counter::Unauthenticated)?;
        let covered = integrity::covered(message);
        if icv.len() < ICV_LEN || !keys.verify(&covered, &[icv]) {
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
