//! Who has been heard on a port. It is for people to read: no route depends on it.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use tracing::warn;

use super::interface::Interface;
use crate::cooldown::Cooldown;

const MAX_NEIGHBORS: usize = 256;
const WARN_AGAIN: Duration = Duration::from_secs(10);

pub(super) struct Neighbor {
    pub heard_at: Instant,
    /// The last thing that was wrong, and when.
    pub complaint: Option<(Instant, &'static str)>,
}

#[derive(Default)]
pub(super) struct Neighbors {
    all: BTreeMap<Ipv6Addr, Neighbor>,
    warnings: Cooldown,
}

impl Neighbors {
    /// A new one may take the place of the one that has been silent longest.
    pub fn hear(&mut self, now: Instant, address: Ipv6Addr) -> &mut Neighbor {
        if self.all.len() == MAX_NEIGHBORS
            && !self.all.contains_key(&address)
            && let Some((&oldest, _)) = self.all.iter().min_by_key(|(_, it)| it.heard_at)
        {
            self.all.remove(&oldest);
        }
        let neighbor =
            self.all.entry(address).or_insert(Neighbor { heard_at: now, complaint: None });
        neighbor.heard_at = now;
        neighbor
    }

    pub fn heard_within(
        &self,
        now: Instant,
        timeout: Duration,
    ) -> impl Iterator<Item = (&Ipv6Addr, &Neighbor)> {
        self.all.iter().filter(move |(_, it)| now < it.heard_at + timeout)
    }
}

impl Interface {
    /// Brings a fault to the administrator's attention (2.4.2).
    pub fn complain(&mut self, now: Instant, sender: Ipv6Addr, reason: &'static str) {
        let last = self.neighbors.hear(now, sender).complaint.replace((now, reason));
        let is_news = last.is_none_or(|(_, last)| last != reason);
        if is_news && self.neighbors.warnings.admit(now, WARN_AGAIN) {
            warn!("{}: RIPng from {sender}: {reason}", self.settings.name);
        }
    }
}
