//! Sending HELLOs and what waits in each port's outbox, packed into frames and paced.

use std::time::{Duration, Instant};

use fib::PortId;
use wire::Mac;
use wire::wmrp::{Kind, Message};

use super::Wmrp;
use super::config::{GOODBYE, HOLD};
use super::context::Context;
use super::links::Links;
use super::outbox::Outbox;

/// The least time between two HELLOs on a link.
const HELLO_GAP: Duration = Duration::from_millis(10);
/// A whole database goes out in bursts of this many frames, this far apart.
const BURST_FRAMES: usize = 16;
const BURST_GAP: Duration = Duration::from_millis(2);

/// Packs messages into broadcast frames for one port.
struct Packer {
    port: PortId,
    limit: usize,
    frames: Vec<Vec<u8>>,
}

impl Packer {
    fn new(cx: &Context, links: &Links, port: PortId) -> Self {
        Self { port, limit: links.frame_limit(cx, port), frames: Vec::new() }
    }

    fn add(&mut self, message: Message<'_>, cx: &Context) {
        match self.frames.last_mut() {
            Some(frame) if frame.len() + message.size() <= self.limit => message.emit(frame),
            _ => message.emit(self.frames.push_mut(cx.begin_frame(self.port, Mac::BROADCAST))),
        }
    }

    fn send(self, cx: &mut Context) {
        self.frames.into_iter().for_each(|frame| cx.send_sealed(self.port, frame));
    }
}

impl Wmrp {
    /// Whether the HELLOs that have come on a port since the last [`poll`](Self::poll) need another
    /// poll. In a mesh at rest they do not, which saves a poll's look at every neighbour.
    pub fn has_hellos_to_act_on(&self, now: Instant, port: PortId) -> bool {
        let is_idle = |outbox: &Outbox| outbox.hello_at > now + HELLO_GAP && outbox.is_empty();
        !self.cx.outboxes.get(&port).is_some_and(is_idle)
            || self.routes.stale
            || self.cx.origin.deadline(now).is_some()
            || !self.cx.outputs.is_empty()
    }

    /// Sends what is due on each link. Returns when more will be.
    pub(super) fn transmit(&mut self, now: Instant) -> Option<Instant> {
        let mut outboxes = std::mem::take(&mut self.cx.outboxes);
        let next =
            outboxes.iter_mut().map(|(&port, outbox)| self.transmit_on(now, port, outbox)).min();
        self.cx.outboxes = outboxes;
        next
    }

    fn transmit_on(&mut self, now: Instant, port: PortId, outbox: &mut Outbox) -> Instant {
        if outbox.hello_at <= now {
            self.send_hello(port);
            let round_at: Instant = self.cx.next_round(now);
            outbox.schedule_hello(now, self.links.next_hello_at(now, port, round_at));
            outbox.next_hello_allowed = now + HELLO_GAP;
        }
        if outbox.is_empty() {
            return outbox.hello_at;
        }
        if !self.links.has_two_way(port) {
            outbox.records.clear();
            outbox.digests.clear();
        }
        // A new neighbour ignores all else until the HELLO that is about to go has reached it.
        if outbox.hello_at <= outbox.next_hello_allowed {
            return outbox.hello_at;
        }
        if outbox.burst_at <= now {
            let mut packer = Packer::new(&self.cx, &self.links, port);
            while packer.frames.len() < BURST_FRAMES
                && let Some(ordinal) = outbox.records.pop_first()
            {
                if let Some(message) =
                    self.database.get(ordinal).and_then(|record| record.message_at(now))
                {
                    packer.add(message, &self.cx);
                }
            }
            for digest in outbox.digests.drain(..) {
                packer.add(self.cx.link_local(Kind::DIGEST, HOLD, &digest.body()), &self.cx);
            }
            if packer.frames.len() >= BURST_FRAMES {
                outbox.burst_at = now + BURST_GAP;
            } else {
                let once = packer.frames.len();
                (1..self.links.copies_needed(port))
                    .for_each(|_| packer.frames.extend_from_within(..once));
            }
            packer.send(&mut self.cx);
        }
        if outbox.is_empty() { outbox.hello_at } else { outbox.hello_at.min(outbox.burst_at) }
    }

    /// Sends HELLO, LINK and the digest of the database.
    fn send_hello(&mut self, port: PortId) {
        let mut messages = self.links.hello_messages(&self.cx, port, HOLD, self.restart.is_some());
        messages.push((Kind::DIGEST, self.whole_digest().body()));
        self.send_link_local(port, &messages);
    }

    /// Tells a port's neighbours that this node is leaving. The port then sends no more HELLOs.
    pub(super) fn send_last_hello(&mut self, port: PortId) {
        if self.cx.outboxes.remove(&port).is_some() {
            let messages =
                self.links.hello_messages(&self.cx, port, GOODBYE, self.restart.is_some());
            self.send_link_local(port, &messages);
        }
    }

    fn send_link_local(&mut self, port: PortId, messages: &[(Kind, Vec<u8>)]) {
        let mut packer = Packer::new(&self.cx, &self.links, port);
        for (kind, body) in messages {
            packer.add(self.cx.link_local(*kind, HOLD, body), &self.cx);
        }
        packer.send(&mut self.cx);
    }
}
