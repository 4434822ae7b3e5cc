//! The counters of an interface's transmit queue, which is its root qdisc.

use std::io;

use netlink_sys::protocols::NETLINK_ROUTE;

use super::channel::Channel;
use super::raw::{attribute, word};
use super::tc;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    /// The packets that are in the queue now.
    pub waiting: u32,
    /// The packets that have left the queue. The count wraps, as does `dropped`.
    pub sent: u32,
    pub dropped: u32,
}

pub(crate) struct BacklogReader {
    route: Channel,
    ifindex: u32,
}

impl BacklogReader {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        Ok(Self { route: Channel::open(NETLINK_ROUTE)?, ifindex })
    }

    /// All counts are 0 for an interface that has no queue.
    pub fn read(&mut self) -> io::Result<Backlog> {
        // The kernel would send the answer about one qdisc to all who listen for changes, so this is a dump.
        let qdiscs = tc::qdiscs(&mut self.route, self.ifindex)?;
        let backlog = qdiscs.iter().filter(|it| it.is_root).find_map(|root| {
            // The offsets are those of `packets`, `drops` and `qlen` in `struct tc_stats`.
            let stats = attribute(&root.attributes, libc::TCA_STATS)?;
            Some(Backlog {
                sent: word(stats, 8)?,
                dropped: word(stats, 12)?,
                waiting: word(stats, 28)?,
            })
        });
        Ok(backlog.unwrap_or_default())
    }
}
