//! This node's own messages.
//!
//! What the node knows first hand is a set of facts, and each fact lives in one
//! part of its message type. Facts that arrive together share a part, and one
//! that arrives alone gets its own. So a change costs a message about the facts
//! near it, and never the node's whole list.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib::Terminal;
use hashbrown::HashMap;
use wire::wmrp::{Entry, Interest, Key, Kind, MAX_BODY_LEN, PARTS, Vtime};
use wire::{Mac, NodeId, Vlan};

use super::refresh::Refresh;
use super::throttle::Throttle;

/// Changes that come closer together than this are sent together.
const GAP: Duration = Duration::from_millis(5);
/// Every node runs SPF for a changed TC or COST. After this many changes in quick succession,
/// as when a hub's neighbours start one by one, further changes are sent only this often.
const LINK_CHANGES: (u32, Duration) = (4, Duration::from_millis(200));
/// The delay for a part that became due after this poll's messages had gone.
const SOON: Duration = Duration::from_micros(100);
/// Sixty seconds, for the empty message that withdraws a part.
const WITHDRAWAL: Vtime = Vtime(0xe9);
/// The least time between two answers to newer versions of our own messages. Two nodes with one ID
/// would otherwise replace each other's messages without pause.
const RECLAIM_GAP: Duration = Duration::from_secs(1);
/// With more parts than this, facts fill the gaps in old ones.
const SPARSE_PARTS: usize = 1024;

/// An IP address in a VLAN.
pub(super) type Address = (Vlan, IpAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Fact {
    Neighbor(NodeId),
    Cost(NodeId),
    /// The MTU of most of our links.
    UsualMtu,
    /// The link to this neighbour does not have the usual MTU.
    Mtu(NodeId),
    /// Our port with the first address hears the second on its LAN.
    Lan(Mac, Mac),
    Terminal(Terminal),
    Lease(Address),
    Binding(Address),
    Interest(Interest),
}

impl Fact {
    fn kind(self) -> Kind {
        match self {
            Self::Neighbor(_) => Kind::TC,
            Self::Cost(_) => Kind::COST,
            Self::UsualMtu | Self::Mtu(_) => Kind::MTU,
            Self::Lan(..) => Kind::LAN,
            Self::Terminal(Terminal { vlan: Vlan::NONE, .. }) => Kind::MC,
            Self::Terminal(_) => Kind::VLAN_MC,
            Self::Lease((Vlan::NONE, _)) => Kind::IC,
            Self::Lease(_) => Kind::VLAN_IC,
            Self::Binding(_) => Kind::BINDING,
            Self::Interest(_) => Kind::INTEREST,
        }
    }
}

/// What happens when one of our own messages arrives in a newer version than ours.
pub(super) enum NewerVersion {
    /// The version withdraws a part that we do not use, so it may be stored.
    Accepted,
    /// We will originate that part again.
    Conflict,
    /// That part was already waiting to be originated.
    Pending,
}

/// The type and the part number of one of our messages.
pub(super) type Slot = (Kind, u16);

fn is_link_change((kind, _): &Slot) -> bool {
    matches!(*kind, Kind::TC | Kind::COST)
}

#[derive(Default)]
struct Part {
    facts: Vec<Fact>,
    /// When the part was last sent, and how long until the refresh. `None` after a change.
    sent: Option<(Instant, Duration)>,
}

pub(super) struct Origin {
    parts: BTreeMap<Slot, Part>,
    slot_of: HashMap<Fact, Slot>,
    due: BTreeSet<Slot>,
    send_at: Instant,
    link_changes: Throttle,
    /// Parts of which the mesh holds a version that this run did not send.
    superseded: BTreeSet<Slot>,
    reclaim_at: Instant,
}

impl Origin {
    pub fn new(now: Instant) -> Self {
        Self {
            parts: BTreeMap::new(),
            slot_of: HashMap::new(),
            due: BTreeSet::new(),
            send_at: now,
            link_changes: Throttle::new(now, LINK_CHANGES.0, GAP),
            superseded: BTreeSet::new(),
            reclaim_at: now,
        }
    }

    /// A fact is new or has changed. Returns false if every part is full.
    pub fn announce(&mut self, fact: Fact) -> bool {
        let Some(slot) = self.slot_of.get(&fact).copied().or_else(|| self.room_for(fact.kind()))
        else {
            return false;
        };
        let part = self.parts.entry(slot).or_default();
        if self.slot_of.insert(fact, slot).is_none() {
            part.facts.push(fact);
        }
        part.sent = None;
        self.due.insert(slot);
        true
    }

    pub fn withdraw(&mut self, fact: Fact) {
        if let Some(slot) = self.slot_of.remove(&fact)
            && let Some(part) = self.parts.get_mut(&slot)
        {
            part.facts.retain(|other| *other != fact);
            part.sent = None;
            self.due.insert(slot);
        }
    }

    fn room_for(&self, kind: Kind) -> Option<Slot> {
        let all = (kind, 0)..(kind, PARTS);
        let capacity = MAX_BODY_LEN / Entry::size(kind)?;
        let has_room =
            |slot: &Slot| self.parts.get(slot).is_none_or(|part| part.facts.len() < capacity);
        let used = || self.parts.range(all.clone()).map(|(slot, _)| *slot);
        self.due.range(all.clone()).copied().rfind(has_room).or_else(|| {
            let pack = matches!(kind, Kind::TC | Kind::COST | Kind::MTU | Kind::LAN)
                || used().count() >= SPARSE_PARTS;
            let gap = if pack { used().find(has_room) } else { None };
            let mut taken = used();
            gap.or_else(|| {
                (0..PARTS).map(|part| (kind, part)).find(|slot| taken.next() != Some(*slot))
            })
        })
    }

    /// One of our own messages has arrived in a newer version than ours, as after a reboot.
    pub fn receive_newer(&mut self, key: Key, is_withdrawal: bool) -> NewerVersion {
        let slot = (key.kind, key.part);
        if is_withdrawal && !self.parts.contains_key(&slot) {
            NewerVersion::Accepted
        } else if !self.due.contains(&slot) && self.superseded.insert(slot) {
            NewerVersion::Conflict
        } else {
            NewerVersion::Pending
        }
    }

    /// When there will next be something to send.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.due.is_empty() && self.superseded.is_empty() {
            return None;
        }
        let held: bool = self.due.iter().all(is_link_change);
        let send_at =
            if held { self.send_at.max(self.link_changes.ready_at) } else { self.send_at };
        let waiting = [(&self.due, send_at), (&self.superseded, self.reclaim_at)];
        waiting
            .into_iter()
            .filter(|(slots, _)| !slots.is_empty())
            .map(|(_, at)| at.max(now + SOON))
            .min()
    }

    pub fn resend_all(&mut self) {
        self.due.extend(self.parts.keys());
    }

    pub fn schedule_refreshes(&mut self, now: Instant, least_wait: Duration) {
        for (slot, part) in &mut self.parts {
            if let Some((at, wait)) = &mut part.sent {
                *wait = least_wait.max(*wait);
                if now >= *at + *wait {
                    self.due.insert(*slot);
                }
            }
        }
    }

    /// The facts to send for a part, and their validity.
    pub fn take(&mut self, now: Instant, slot: Slot, refresh: Refresh) -> (Vec<Fact>, Vtime) {
        let Some(part) = self.parts.get_mut(&slot).filter(|part| !part.facts.is_empty()) else {
            self.parts.remove(&slot);
            return (Vec::new(), WITHDRAWAL);
        };
        let (wait, validity) = refresh.plan(slot.0, part.sent.map(|(_, wait)| wait));
        part.sent = Some((now, wait));
        (part.facts.clone(), validity)
    }

    /// Whether some message's refreshes have yet to reach their final period.
    pub fn is_backing_off(&self, refresh: Refresh) -> bool {
        self.parts.iter().any(|((kind, _), part)| {
            part.sent.is_none_or(|(_, wait)| refresh.plan(*kind, Some(wait)).0 > wait)
        })
    }

    /// The parts to flood now.
    pub fn take_due(&mut self, now: Instant) -> Vec<Slot> {
        if !self.superseded.is_empty() && now >= self.reclaim_at {
            self.due.append(&mut self.superseded);
            self.reclaim_at = now + RECLAIM_GAP;
        }
        if self.due.is_empty() || now < self.send_at {
            return Vec::new();
        }
        let ready: bool = now >= self.link_changes.ready_at;
        let slots: Vec<Slot> =
            self.due.extract_if(.., |slot| ready || !is_link_change(slot)).collect();
        if !slots.is_empty() {
            self.send_at = now + GAP;
        }
        if slots.iter().any(is_link_change) {
            self.link_changes.take_turn(now, LINK_CHANGES.1);
        }
        slots
    }
}
