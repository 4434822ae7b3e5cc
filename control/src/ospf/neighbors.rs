//! A neighbour, and the lists that are kept for it (10).

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::Instant;

use wire::ospf::{Description, LsaHeader, LsaKey, RouterId};

/// A neighbour's state (10.1). There is no Down state, because such a neighbour is deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NeighborState {
    Init,
    TwoWay,
    ExStart,
    Exchange,
    Loading,
    Full,
}

impl NeighborState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Init => "init",
            Self::TwoWay => "two-way",
            Self::ExStart => "exstart",
            Self::Exchange => "exchange",
            Self::Loading => "loading",
            Self::Full => "full",
        }
    }
}

pub(super) struct Neighbor {
    pub state: NeighborState,
    pub address: Ipv6Addr,
    pub interface: u32,
    pub priority: u8,
    /// The designated router and the backup that the neighbour declares.
    pub designated: RouterId,
    pub backup: RouterId,
    pub dead_at: Instant,
    /// The last trailer's sequence number, for each type of packet.
    pub trailer_sequences: [Option<u64>; 5],
    /// The DD sequence number.
    pub sequence: u32,
    pub exchange: Exchange,
    pub unacknowledged: Unacknowledged,
}

#[derive(Default)]
pub(super) struct Exchange {
    pub is_master: bool,
    /// The flags, options and sequence number of the neighbour's last Database Description.
    pub received: Option<(u8, u32, u32)>,
    pub sent: Option<Description>,
    /// When a master retransmits `sent`, or a slave restarts the exchange.
    pub timer: Option<Instant>,
    pub to_describe: VecDeque<LsaKey>,
    pub to_request: BTreeMap<LsaKey, LsaHeader>,
    /// The keys of `to_request` that the last request asked for.
    pub requested: Vec<LsaKey>,
    pub request_at: Option<Instant>,
}

impl Neighbor {
    pub fn new(address: Ipv6Addr, sequence: u32, now: Instant) -> Self {
        Self {
            state: NeighborState::Init,
            address,
            interface: 0,
            priority: 0,
            designated: RouterId::NONE,
            backup: RouterId::NONE,
            dead_at: now,
            trailer_sequences: [None; 5],
            sequence,
            exchange: Exchange::default(),
            unacknowledged: Unacknowledged::default(),
        }
    }

    /// Enters a state that has no lists.
    pub fn reset(&mut self, state: NeighborState) {
        self.state = state;
        self.exchange = Exchange::default();
        self.unacknowledged = Unacknowledged::default();
    }

    pub fn is_synchronizing(&self) -> bool {
        matches!(self.state, NeighborState::Exchange | NeighborState::Loading)
    }

    pub fn is_full(&self) -> bool {
        self.state == NeighborState::Full
    }

    pub fn deadline(&self) -> Instant {
        [self.exchange.timer, self.exchange.request_at, self.unacknowledged.deadline()]
            .into_iter()
            .flatten()
            .fold(self.dead_at, Instant::min)
    }
}

/// The retransmission list. A key stands for the instance in the database.
#[derive(Default)]
pub(super) struct Unacknowledged {
    due: BTreeMap<LsaKey, Instant>,
    /// The keys in order of time. An item that does not match `due` is stale, and is skipped.
    queue: VecDeque<(Instant, LsaKey)>,
    pub paused_until: Option<Instant>,
}

impl Unacknowledged {
    pub fn insert(&mut self, key: LsaKey, due: Instant) {
        self.due.insert(key, due);
        self.queue.insert(self.queue.partition_point(|(at, _)| *at <= due), (due, key));
    }

    pub fn remove(&mut self, key: &LsaKey) -> bool {
        let found = self.due.remove(key).is_some();
        if found && self.due.is_empty() {
            self.queue = VecDeque::new();
        }
        found
    }

    pub fn contains(&self, key: &LsaKey) -> bool {
        self.due.contains_key(key)
    }

    pub fn is_empty(&self) -> bool {
        self.due.is_empty()
    }

    pub fn len(&self) -> usize {
        self.due.len()
    }

    /// Returns an LSA that is due for retransmission, and makes it due again at `next`.
    pub fn next_due(&mut self, now: Instant, next: Instant) -> Option<LsaKey> {
        while let Some((at, key)) = self.queue.pop_front_if(|(at, _)| *at <= now) {
            if self.due.get(&key) == Some(&at) {
                self.insert(key, next);
                return Some(key);
            }
        }
        None
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.queue.front().map(|&(at, _)| self.paused_until.map_or(at, |until| at.max(until)))
    }
}
