//! Flooding: storing each new message, ours or another node's, and passing it on once.

use std::cmp::Ordering;
use std::time::Instant;

use fib::{DropReason, PortId};
use wire::wmrp::{Entry, Header, Key, Kind, Message};

use super::Wmrp;
use super::origin::{Fact, NewerVersion, Slot};

const FLOOD_TTL: u8 = 255;

impl Wmrp {
    pub(super) fn receive_flooded(
        &mut self,
        now: Instant,
        port: PortId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let Header { key, clock, ttl, hops, .. } = message.header;
        // On a shared link, a radio above all, the sender may not reach all who hear us.
        let shared = self.links.is_shared(port);
        let outbox = self.cx.outboxes.get_mut(&port).ok_or(DropReason::PortDown)?;
        match self.database.compare(&message) {
            Ordering::Less => drop(outbox.records.insert(key.ordinal())),
            Ordering::Equal if shared => {}
            Ordering::Equal => drop(outbox.records.remove(&key.ordinal())),
            Ordering::Greater => {
                let entries =
                    Entry::parse_all(key.kind, message.body).map_err(|_| DropReason::Malformed)?;
                self.cx.clock = self.cx.clock.latest(clock);
                self.restart.iter_mut().for_each(|restart| restart.postpone(now));
                if key.originator == self.cx.config.node_id {
                    match self.cx.origin.receive_newer(key, message.body.is_empty()) {
                        NewerVersion::Accepted => {}
                        NewerVersion::Pending => return Ok(()),
                        NewerVersion::Conflict => {
                            self.count_conflict(now, key, 1);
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

    /// Whether some message's refreshes have yet to reach their final period.
    pub fn is_backing_off(&self) -> bool {
        self.cx.origin.is_backing_off(self.cx.config.refresh)
    }

    /// Floods those of this node's own messages that are due.
    pub(super) fn originate(&mut self, now: Instant) {
        for slot in self.cx.origin.take_due(now) {
            self.originate_part(now, slot);
        }
    }

    fn originate_part(&mut self, now: Instant, slot @ (kind, part): Slot) {
        let (facts, vtime) = self.cx.origin.take(now, slot, self.cx.config.refresh);
        let entries: Vec<Entry> =
            facts.into_iter().filter_map(|fact| self.entry(now, fact)).collect();
        let mut body = Vec::new();
        entries.iter().for_each(|entry| entry.emit(&mut body));

        let ordinal = Key { originator: self.cx.config.node_id, kind, part }.ordinal();
        let last = self
            .database
            .get(ordinal)
            .map_or(self.cx.clock, |record| record.message().header.clock);
        self.cx.clock = self.cx.clock.latest(last).next();
        let header = self.cx.header(kind, part, vtime, FLOOD_TTL);
        self.install(now, Message { header, body: &body }, &entries);
        self.flood(ordinal, None);
    }

    fn entry(&self, now: Instant, fact: Fact) -> Option<Entry> {
        match fact {
            Fact::Neighbor(node) => Some(Entry::Neighbor(node)),
            Fact::Cost(node) => self.links.cost_to(node).map(|cost| Entry::Cost(node, cost)),
            Fact::UsualMtu => self.links.usual_mtu_entry(self.cx.config.node_id),
            Fact::Mtu(node) => self.links.mtu_entry(node),
            Fact::Lan(own, heard) => Some(Entry::Lan(own, heard)),
            Fact::Terminal(terminal) => self.terminals.entry(now, terminal),
            Fact::Interest(interest) => Some(Entry::Interest(interest)),
            Fact::Lease(address) => self.terminals.lease_entry(now, address),
            Fact::Binding(address) => self.terminals.binding_entry(address),
        }
    }

    fn flood(&mut self, ordinal: u64, except: Option<PortId>) {
        for (_, outbox) in self.cx.outboxes.iter_mut().filter(|(port, _)| Some(**port) != except) {
            outbox.records.insert(ordinal);
        }
    }

    /// Stores a message, and brings the derived tables up to date.
    fn install(&mut self, now: Instant, message: Message<'_>, entries: &[Entry]) {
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
            Kind::TC | Kind::COST | Kind::MTU if old != new => {
                self.routes.unread.insert(header.key.originator);
            }
            Kind::INTEREST => self.apply_interests(header.key.originator, old, new),
            Kind::MC | Kind::VLAN_MC => self.terminals.apply_claims(
                now,
                &mut self.cx,
                &mut self.multicast,
                header,
                old,
                new,
            ),
            Kind::IC | Kind::VLAN_IC | Kind::BINDING => {
                self.terminals.apply_bindings(now, &mut self.cx, header, old, new)
            }
            _ => {}
        }
    }
}
