//! The routers that were heard on a port, for `show` and the log. No route depends on this list.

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
    /// The time and the reason of the neighbour's last fault.
    pub complaint: Option<(Instant, &'static str)>,
}

#[derive(Default)]
pub(super) struct Neighbors {
    all: BTreeMap<Ipv6Addr, Neighbor>,
    warnings: Cooldown,
}

impl Neighbors {
    /// Notes a packet from a neighbour. In a full list, a new neighbour replaces the one silent
    /// longest.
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
    /// Records a neighbour's fault for `show`, and logs it if it is new (2.4.2).
    pub fn complain(&mut self, now: Instant, sender: Ipv6Addr, reason: &'static str) {
        let last = self.neighbors.hear(now, sender).complaint.replace((now, reason));
        let is_news = last.is_none_or(|(_, last)| last != reason);
        if is_news && self.neighbors.warnings.admit(now, WARN_AGAIN) {
            warn!("{}: RIPng from {sender}: {reason}", self.settings.name);
        }
    }
}
