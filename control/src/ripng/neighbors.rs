//! The routers that were heard on a port, for `show` and the log. No route depends on this list.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use crate::cooldown::Cooldown;

const MAX_NEIGHBORS: usize = 256;

pub(super) struct Neighbor {
    pub heard_at: Instant,
    /// The time and the reason of the neighbour's last fault.
    pub fault: Option<(Instant, &'static str)>,
}

#[derive(Default)]
pub(super) struct Neighbors {
    all: BTreeMap<Ipv6Addr, Neighbor>,
    pub warnings: Cooldown,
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
        let neighbor = self.all.entry(address).or_insert(Neighbor { heard_at: now, fault: None });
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
