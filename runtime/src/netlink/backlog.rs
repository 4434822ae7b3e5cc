//! The counters of an interface's transmit queue, which is its root qdisc.

use std::io;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::channel::Channel;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    /// The packets that are in the queue now.
    pub waiting: u32,
    /// The packets that have left the queue, and those that it has dropped. Both counts wrap.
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
        let request = TcMessage::with_index(self.ifindex as i32);
        let answers = self.route.dump(&RouteNetlinkMessage::GetQueueDiscipline(request))?;
        let roots = answers.into_iter().filter_map(|answer| match answer {
            RouteNetlinkMessage::NewQueueDiscipline(qdisc)
                if qdisc.header.index as u32 == self.ifindex
                    && qdisc.header.parent == TcHandle::ROOT =>
            {
                Some(qdisc.attributes)
            }
            _ => None,
        });
        let backlog = roots.flatten().find_map(|attribute| match attribute {
            TcAttribute::Stats(it) => {
                Some(Backlog { waiting: it.qlen, sent: it.packets, dropped: it.drops })
            }
            _ => None,
        });
        Ok(backlog.unwrap_or_default())
    }
}
