//! Flooding: storing what is new, passing it on once, and pacing what is sent.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fib::{DropReason, PortId};
use wire::ethernet::{self, Envelope};
use wire::wmrp::{Digest, Entry, Header, Kind, Message, Vtime};
use wire::{Mac, Vlan};

use super::Wmrp;
use super::neighbors::HOLD;
use super::origin::Contest;

/// The least time between two HELLOs on a link.
const HELLO_GAP: Duration = Duration::from_millis(10);
/// A whole database goes out in bursts of this many frames, this far apart.
const BURST_FRAMES: usize = 16;
const BURST_GAP: Duration = Duration::from_millis(2);

/// What waits to be sent on a core port.
pub(super) struct Link {
    hello_at: Instant,
    next_hello_allowed: Instant,
    burst_at: Instant,
    /// Key ordinals. A message that changes again before it is sent goes only once.
    pub records: BTreeSet<u64>,
    pub digests: Vec<Digest>,
}

impl Link {
    pub fn new(now: Instant) -> Self {
        Self {
            hello_at: now,
            next_hello_allowed: now,
            burst_at: now,
            records: BTreeSet::new(),
            digests: Vec::new(),
        }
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
        let is_idle = |link: &Link| {
            link.hello_at > now + HELLO_GAP && link.records.is_empty() && link.digests.is_empty()
        };
        !self.links.get(&port).is_some_and(is_idle)
            || self.routes.stale
            || self.origin.next_at(now).is_some()
            || !self.outputs.is_empty()
    }

    pub(super) fn receive_flooded(
        &mut self,
        now: Instant,
        port: PortId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let Header { key, clock, ttl, hops, .. } = message.header;
        // On a shared link, a radio above all, the sender may not reach all who hear us.
        let shared = self.two_way_on(port).nth(1).is_some();
        let link = self.links.get_mut(&port).ok_or(DropReason::PortDown)?;
        match self.database.compare(&message) {
            Ordering::Less => drop(link.records.insert(key.ordinal())),
            Ordering::Equal if shared => {}
            Ordering::Equal => drop(link.records.remove(&key.ordinal())),
            Ordering::Greater => {
                let entries =
                    Entry::parse_all(key.kind, message.body).map_err(|_| DropReason::Malformed)?;
                self.clock = self.clock.latest(clock);
                self.restart.iter_mut().for_each(|restart| restart.hear_news(now));
                if key.originator == self.config.node_id {
                    match self.origin.contest(key, message.body.is_empty()) {
                        Contest::Stands => {}
                        Contest::Pending => return Ok(()),
                        Contest::New => {
                            self.outbid(now, key);
                            return Ok(());
                        }
                    }
                }
                if !self.database.has_room_for(&message) {
                    return Err(DropReason::TableFull);
                }
                let header = Header {
                    ttl: ttl.saturating_sub(1).max(1),
                    hops: hops.saturating_add(1),
                    ..message.header
                };
                self.install(now, Message { header, ..message }, &entries);
                if ttl > 1 {
                    self.flood(key.ordinal(), Some(port).filter(|_| !shared));
                }
            }
        }
        Ok(())
    }

    pub(super) fn flood(&mut self, ordinal: u64, except: Option<PortId>) {
        for (_, link) in self.links.iter_mut().filter(|(port, _)| Some(**port) != except) {
            link.records.insert(ordinal);
        }
    }

    /// Stores a message, and brings the derived tables up to date.
    pub(super) fn install(&mut self, now: Instant, message: Message<'_>, entries: &[Entry]) {
        let old = self.database.insert(now, message);
        self.apply(now, message.header, &old.map_or_else(Vec::new, |old| old.entries()), entries);
    }

    pub(super) fn expire_records(&mut self, now: Instant) {
        for record in self.database.expire(now) {
            self.apply(now, record.message().header, &record.entries(), &[]);
        }
    }

    fn apply(&mut self, now: Instant, header: Header, old: &[Entry], new: &[Entry]) {
        match header.key.kind {
            Kind::TC | Kind::COST if old != new => {
                self.routes.unread.insert(header.key.originator);
            }
            Kind::INTEREST => self.apply_interests(header.key.originator, old, new),
            Kind::MC | Kind::VLAN_MC => self.apply_terminals(now, header, old, new),
            Kind::IC | Kind::VLAN_IC | Kind::BINDING => self.apply_bindings(now, header, old, new),
            _ => {}
        }
    }

    /// Sends what is due on each link. Returns when more will be.
    pub(super) fn transmit(&mut self, now: Instant) -> Option<Instant> {
        let mut links = std::mem::take(&mut self.links);
        let next = links.iter_mut().map(|(&port, link)| self.transmit_on(now, port, link)).min();
        self.links = links;
        next
    }

    fn transmit_on(&mut self, now: Instant, port: PortId, link: &mut Link) -> Instant {
        if link.hello_at <= now {
            link.hello_at = self.send_hello(now, port);
            link.next_hello_allowed = now + HELLO_GAP;
        }
        if link.records.is_empty() && link.digests.is_empty() {
            return link.hello_at;
        }
        if self.two_way_on(port).next().is_none() {
            link.records.clear();
            link.digests.clear();
        }
        // A new neighbour ignores all else until the HELLO that is about to go has reached it.
        if link.hello_at <= link.next_hello_allowed {
            return link.hello_at;
        }
        if link.burst_at <= now {
            let mut packer = self.packer(port);
            while packer.frames.len() < BURST_FRAMES
                && let Some(ordinal) = link.records.pop_first()
            {
                if let Some(message) =
                    self.database.get(ordinal).and_then(|record| record.message_at(now))
                {
                    packer.add(message);
                }
            }
            for digest in link.digests.drain(..) {
                packer.add(Message {
                    header: self.header(Kind::DIGEST, 0, HOLD, 1),
                    body: &digest.body(),
                });
            }
            if packer.frames.len() >= BURST_FRAMES {
                link.burst_at = now + BURST_GAP;
            } else {
                let copies = self.two_way_on(port).map(|it| it.prober.quality.copies()).max();
                let once = packer.frames.len();
                (1..copies.unwrap_or(1)).for_each(|_| packer.frames.extend_from_within(..once));
            }
            self.send_frames(port, packer);
        }
        if link.records.is_empty() && link.digests.is_empty() {
            link.hello_at
        } else {
            link.hello_at.min(link.burst_at)
        }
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
}
