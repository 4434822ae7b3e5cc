//! Sending: what waits on each core port, packed into frames and paced.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fib::{Counter, PortId};
use wire::ethernet::{self, Envelope};
use wire::wmrp::{Digest, Header, Key, Kind, Message, Vtime};
use wire::{Mac, Vlan};

use super::Wmrp;
use super::neighbors::HOLD;
use crate::Output;

/// The least time between two HELLOs on a link.
const HELLO_GAP: Duration = Duration::from_millis(10);
/// A whole database goes out in bursts of this many frames, this far apart.
const BURST_FRAMES: usize = 16;
const BURST_GAP: Duration = Duration::from_millis(2);

/// What waits to be sent on a core port.
pub(super) struct Outbox {
    hello_at: Instant,
    next_hello_allowed: Instant,
    burst_at: Instant,
    /// Key ordinals. A message that changes again before it is sent goes only once.
    pub records: BTreeSet<u64>,
    pub digests: Vec<Digest>,
}

impl Outbox {
    pub fn new(now: Instant) -> Self {
        Self {
            hello_at: now,
            next_hello_allowed: now,
            burst_at: now,
            records: BTreeSet::new(),
            digests: Vec::new(),
        }
    }

    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.digests.is_empty()
    }

    pub fn hello_soon(&mut self, now: Instant) {
        self.hello_at = self.hello_at.min(now.max(self.next_hello_allowed));
    }
}

/// Packs messages into frames.
struct Packer {
    envelope: Envelope,
    limit: usize,
    frames: Vec<Vec<u8>>,
}

impl Packer {
    fn add(&mut self, message: Message<'_>) {
        match self.frames.last_mut() {
            Some(frame) if frame.len() + message.size() <= self.limit => message.emit(frame),
            _ => message.emit(self.frames.push_mut(self.envelope.begin(ethernet::WMRP))),
        }
    }
}

impl Wmrp {
    /// Whether the HELLOs that have come on a port since the last [`poll`](Self::poll) have given
    /// it anything to do. At rest none does, and a poll looks at every neighbour.
    pub fn has_hellos_to_act_on(&self, now: Instant, port: PortId) -> bool {
        let is_idle = |outbox: &Outbox| outbox.hello_at > now + HELLO_GAP && outbox.is_empty();
        !self.outboxes.get(&port).is_some_and(is_idle)
            || self.routes.stale
            || self.origin.deadline(now).is_some()
            || !self.outputs.is_empty()
    }

    /// Sends what is due on each link. Returns when more will be.
    pub(super) fn transmit(&mut self, now: Instant) -> Option<Instant> {
        let mut outboxes = std::mem::take(&mut self.outboxes);
        let next =
            outboxes.iter_mut().map(|(&port, outbox)| self.transmit_on(now, port, outbox)).min();
        self.outboxes = outboxes;
        next
    }

    fn transmit_on(&mut self, now: Instant, port: PortId, outbox: &mut Outbox) -> Instant {
        if outbox.hello_at <= now {
            outbox.hello_at = self.send_hello(now, port);
            outbox.next_hello_allowed = now + HELLO_GAP;
        }
        if outbox.is_empty() {
            return outbox.hello_at;
        }
        if self.two_way_on(port).next().is_none() {
            outbox.records.clear();
            outbox.digests.clear();
        }
        // A new neighbour ignores all else until the HELLO that is about to go has reached it.
        if outbox.hello_at <= outbox.next_hello_allowed {
            return outbox.hello_at;
        }
        if outbox.burst_at <= now {
            let mut packer = self.packer(port);
            while packer.frames.len() < BURST_FRAMES
                && let Some(ordinal) = outbox.records.pop_first()
            {
                if let Some(message) =
                    self.database.get(ordinal).and_then(|record| record.message_at(now))
                {
                    packer.add(message);
                }
            }
            for digest in outbox.digests.drain(..) {
                packer.add(Message {
                    header: self.header(Kind::DIGEST, 0, HOLD, 1),
                    body: &digest.body(),
                });
            }
            if packer.frames.len() >= BURST_FRAMES {
                outbox.burst_at = now + BURST_GAP;
            } else {
                let copies = self.two_way_on(port).map(|it| it.prober.quality.copies()).max();
                let once = packer.frames.len();
                (1..copies.unwrap_or(1)).for_each(|_| packer.frames.extend_from_within(..once));
            }
            self.send_frames(port, packer);
        }
        if outbox.is_empty() { outbox.hello_at } else { outbox.hello_at.min(outbox.burst_at) }
    }

    pub(super) fn send_link_local(
        &mut self,
        port: PortId,
        vtime: Vtime,
        messages: &[(Kind, Vec<u8>)],
    ) {
        let mut packer = self.packer(port);
        for (kind, body) in messages {
            packer.add(Message { header: self.header(*kind, 0, vtime, 1), body });
        }
        self.send_frames(port, packer);
    }

    fn packer(&self, port: PortId) -> Packer {
        let envelope = Envelope {
            destination: Mac::BROADCAST,
            source: self.ports[&port].mac,
            vlan: Vlan::NONE,
        };
        Packer { envelope, limit: self.frame_limit(port), frames: Vec::new() }
    }

    fn send_frames(&mut self, port: PortId, packer: Packer) {
        for mut frame in packer.frames {
            self.seal(&mut frame);
            self.transmit_frame(port, frame);
        }
    }

    pub(super) fn transmit_frame(&mut self, port: PortId, frame: Vec<u8>) {
        self.counters[port.index()].count(Counter::TxPackets, 1);
        self.counters[port.index()].count(Counter::TxBytes, frame.len());
        self.outputs.push_back(Output::Transmit(port, frame));
    }

    /// The header of a new message from this node.
    pub(super) fn header(&mut self, kind: Kind, part: u16, vtime: Vtime, ttl: u8) -> Header {
        let sequence = self.sequence;
        self.sequence = sequence.wrapping_add(1);
        let key = Key { originator: self.config.node_id, kind, part };
        Header { key, vtime, ttl, hops: 0, sequence, clock: self.clock }
    }
}
