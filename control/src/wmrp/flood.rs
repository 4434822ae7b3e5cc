//! Flooding: storing what is new, and passing it on once.

use std::cmp::Ordering;
use std::time::Instant;

use fib::{DropReason, PortId};
use wire::wmrp::{Entry, Header, Kind, Message};

use super::Wmrp;
use super::origin::Contest;

impl Wmrp {
    pub(super) fn receive_flooded(
        &mut self,
        now: Instant,
        port: PortId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let Header { key, clock, ttl, hops, .. } = message.header;
        // On a shared link, a radio above all, the sender may not reach all who hear us.
        let shared = self.two_way_on(port).nth(1).is_some();
        let outbox = self.outboxes.get_mut(&port).ok_or(DropReason::PortDown)?;
        match self.database.compare(&message) {
            Ordering::Less => drop(outbox.records.insert(key.ordinal())),
            Ordering::Equal if shared => {}
            Ordering::Equal => drop(outbox.records.remove(&key.ordinal())),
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
        for (_, outbox) in self.outboxes.iter_mut().filter(|(port, _)| Some(**port) != except) {
            outbox.records.insert(ordinal);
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
            Kind::TC | Kind::COST | Kind::MTU if old != new => {
                self.routes.unread.insert(header.key.originator);
            }
            Kind::INTEREST => self.apply_interests(header.key.originator, old, new),
            Kind::MC | Kind::VLAN_MC => self.apply_terminals(now, header, old, new),
            Kind::IC | Kind::VLAN_IC | Kind::BINDING => self.apply_bindings(now, header, old, new),
            _ => {}
        }
    }
}
