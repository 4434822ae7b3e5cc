//! Repairing a database from a neighbour's, by comparing ever smaller ranges of keys.
//!
//! Each HELLO carries one summary of the whole database. Where two summaries
//! differ, the range is split and summarised again, until it holds one
//! message or much of it is missing. Neither side keeps any state:
//! if a step is lost, the next HELLO starts over.

use std::ops::Range;
use std::time::Instant;

use fib::DropReason;
use wire::wmrp::{Digest, Key, Message, Summary};

use super::Wmrp;
use super::database::Database;
use super::links::LinkId;

/// A range is split this many ways.
const FANOUT: usize = 16;
/// A split costs as many bytes as this many messages. So where one
/// message in as many is missing, it is cheaper to send them all.
const MESSAGES_PER_SPLIT: u64 = 8;
/// At most this many digests wait on a link. Further ranges are left for the next HELLO.
const MAX_DIGESTS: usize = 1024;

impl Wmrp {
    pub(super) fn whole_digest(&self) -> Digest {
        Digest { to: None, last: false, start: 0, ranges: vec![self.database.summary(0..Key::END)] }
    }

    pub(super) fn receive_digest(
        &mut self,
        now: Instant,
        link @ (port, _): LinkId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let digest = Digest::parse(message.body).map_err(|_| DropReason::Malformed)?;
        let Some(peer) = self.links.two_way(link) else { return Ok(()) };
        let outbox = self.cx.outboxes.get_mut(&port).ok_or(DropReason::PortDown)?;
        let ours_to_answer = match digest.to {
            Some(to) => to == self.cx.config.node_id,
            // One side is enough to start, and not while it still has many messages to send.
            None => self.cx.config.node_id < peer && outbox.records.len() < FANOUT,
        };
        if !ours_to_answer || !self.links.is_new_digest(now, link, message.header.sequence) {
            return Ok(());
        }
        let mut start = digest.start;
        for theirs in &digest.ranges {
            let range = std::mem::replace(&mut start, theirs.end)..theirs.end;
            let ours = self.database.summary(range.clone());
            if ours == *theirs {
                continue;
            }
            let settled = digest.last || theirs.count == 0;
            let missing = u64::from(ours.count.abs_diff(theirs.count));
            let whole = ours.count <= 1 || missing * MESSAGES_PER_SPLIT >= ours.count.into();
            if settled || whole {
                outbox.records.extend(self.database.ordinals(range.clone()));
            }
            if !settled && outbox.digests.len() < MAX_DIGESTS {
                let ranges =
                    if whole { vec![ours] } else { split(&self.database, range.clone(), ours) };
                outbox.digests.push(Digest {
                    to: Some(peer),
                    last: whole,
                    start: range.start,
                    ranges,
                });
            }
        }
        Ok(())
    }
}

/// Summaries of parts of `range` that hold equally many messages.
fn split(database: &Database, range: Range<u64>, whole: Summary) -> Vec<Summary> {
    let step = (whole.count as usize).div_ceil(FANOUT);
    let ends = database.ordinals(range.clone()).step_by(step).skip(1).chain([range.end]);
    let mut start = range.start;
    ends.map(|end| database.summary(std::mem::replace(&mut start, end)..end)).collect()
}
