//! One timer for each group, in order of expiry.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::Instant;

#[derive(Default)]
pub(super) struct Deadlines {
    by_group: BTreeMap<Ipv6Addr, Instant>,
    by_time: BTreeSet<(Instant, Ipv6Addr)>,
}

impl Deadlines {
    /// Starts or moves the group's timer, or with `None` stops it.
    pub fn set(&mut self, group: Ipv6Addr, time: Option<Instant>) {
        if let Some(old) = self.by_group.remove(&group) {
            self.by_time.remove(&(old, group));
        }
        if let Some(time) = time {
            self.by_group.insert(group, time);
            self.by_time.insert((time, group));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|&(time, _)| time)
    }

    /// Stops a timer that has run out, and returns its group.
    pub fn pop_due(&mut self, now: Instant) -> Option<Ipv6Addr> {
        let &(_, group) = self.by_time.first().filter(|(time, _)| *time <= now)?;
        self.set(group, None);
        Some(group)
    }
}
