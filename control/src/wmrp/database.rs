//! The newest version of every flooded message, of known type or not.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use wire::NodeId;
use wire::wmrp::{Entry, Header, Key, Kind, Message, PARTS, Summary, Vtime};

/// The limit on the size of all messages, as they are on the wire. It bounds the memory that a mesh can make a node use.
const MAX_BYTES: usize = 16 << 20;

pub(super) struct Record {
    /// The header as it leaves this node: with the TTL and hop count for the next hop.
    header: Header,
    body: Box<[u8]>,
    received: Instant,
    fingerprint: u64,
}

impl Record {
    pub fn message(&self) -> Message<'_> {
        Message { header: self.header, body: &self.body }
    }

    /// The message with the validity that it has left. Rounding that down at each
    /// hop of a flood would wear it away, so a recent message goes on unchanged.
    pub fn message_at(&self, now: Instant) -> Option<Message<'_>> {
        let mut message = self.message();
        let validity = self.header.vtime.duration();
        let held = now - self.received;
        if held > validity / 32 {
            message.header.vtime = Vtime::at_most(validity.checked_sub(held)?)?;
        }
        Some(message)
    }

    /// The body was checked before it was stored, so parsing cannot fail.
    pub fn entries(&self) -> Vec<Entry> {
        Entry::parse_all(self.header.key.kind, &self.body).unwrap_or_default()
    }

    fn expires(&self) -> Instant {
        self.received + self.header.vtime.duration()
    }
}

#[derive(Default)]
pub(super) struct Database {
    /// The records, by the ordinal of their key.
    records: BTreeMap<u64, Record>,
    fingerprint: u64,
    bytes: usize,
    /// No record expires before this.
    next_expiry: Option<Instant>,
}

impl Database {
    pub fn get(&self, ordinal: u64) -> Option<&Record> {
        self.records.get(&ordinal)
    }

    /// All that a node lists in the parts of one type.
    pub fn entries(&self, originator: NodeId, kind: Kind) -> Vec<Entry> {
        let first = Key { originator, kind, part: 0 }.ordinal();
        self.records
            .range(first..first + u64::from(PARTS))
            .flat_map(|(_, it)| it.entries())
            .collect()
    }

    pub fn knows(&self, originator: NodeId) -> bool {
        let first = Key { originator, kind: Kind(0), part: 0 }.ordinal();
        self.records
            .range(first..)
            .next()
            .is_some_and(|(_, it)| it.header.key.originator == originator)
    }

    /// The size of all messages, as they are on the wire.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_room_for(&self, message: &Message<'_>) -> bool {
        let replaced = self.get(message.header.key.ordinal()).map_or(0, |old| old.message().size());
        message.size() <= replaced || self.bytes - replaced + message.size() <= MAX_BYTES
    }

    /// `Greater` if the message is newer than the stored version. Equal clocks are possible after a reboot.
    pub fn compare(&self, message: &Message<'_>) -> Ordering {
        let Some(stored) = self.get(message.header.key.ordinal()) else { return Ordering::Greater };
        let (theirs, ours) = (message.header, stored.header);
        if theirs.clock == ours.clock {
            (theirs.sequence, message.body).cmp(&(ours.sequence, &stored.body))
        } else if theirs.clock.is_after(ours.clock) {
            Ordering::Greater
        } else {
            Ordering::Less
        }
    }

    /// Returns the record that this replaces.
    pub fn insert(&mut self, now: Instant, message: Message<'_>) -> Option<Record> {
        let fingerprint = message.fingerprint();
        let record = Record {
            header: message.header,
            body: message.body.into(),
            received: now,
            fingerprint,
        };
        self.next_expiry =
            Some(self.next_expiry.map_or(record.expires(), |at| at.min(record.expires())));
        let old = self.records.insert(message.header.key.ordinal(), record);
        self.fingerprint ^= fingerprint ^ old.as_ref().map_or(0, |old| old.fingerprint);
        self.bytes =
            self.bytes + message.size() - old.as_ref().map_or(0, |old| old.message().size());
        old
    }

    pub fn expire(&mut self, now: Instant) -> Vec<Record> {
        if self.next_expiry.is_none_or(|at| now < at) {
            return Vec::new();
        }
        let expired: Vec<Record> =
            self.records.extract_if(.., |_, it| it.expires() <= now).map(|(_, it)| it).collect();
        self.fingerprint = expired.iter().fold(self.fingerprint, |all, it| all ^ it.fingerprint);
        self.bytes -= expired.iter().map(|it| it.message().size()).sum::<usize>();
        self.next_expiry = self.records.values().map(Record::expires).min();
        expired
    }

    pub fn ordinals(&self, range: Range<u64>) -> impl Iterator<Item = u64> {
        self.records.range(range).map(|(ordinal, _)| *ordinal)
    }

    pub fn summary(&self, range: Range<u64>) -> Summary {
        let end = range.end;
        if range == (0..Key::END) {
            return Summary {
                end,
                count: self.records.len() as u32,
                fingerprint: self.fingerprint,
            };
        }
        let (count, fingerprint) = self
            .records
            .range(range)
            .fold((0, 0), |(count, all), (_, it)| (count + 1, all ^ it.fingerprint));
        Summary { end, count, fingerprint }
    }
}
