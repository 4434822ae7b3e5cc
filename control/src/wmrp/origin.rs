//! This node's own messages.
//!
//! What the node knows first hand is a set of facts, and each fact lives in one
//! part of its message type. Facts that arrive together share a part, and one
//! that arrives alone gets its own. So a change costs a message about the facts
//! near it, and never the node's whole list.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fib::Terminal;
use hashbrown::HashMap;
use wire::wmrp::{Entry, Interest, Key, Kind, MAX_BODY_LEN, Message, PARTS, Vtime};
use wire::{Mac, NodeId, Vlan};

use super::bindings::Address;
use super::throttle::Throttle;
use super::{Refresh, Wmrp};

/// Changes that come closer together than this are sent together.
const GAP: Duration = Duration::from_millis(5);
/// Every node acts on news of links. After a few in quick succession, as when
/// a hub's neighbours start one by one, it is sent only this often.
const LINK_NEWS: (u32, Duration) = (4, Duration::from_millis(200));
/// For what became due after this round's messages had gone.
const SOON: Duration = Duration::from_micros(100);
/// Sixty seconds, for the empty message that withdraws a part.
const WITHDRAWAL: Vtime = Vtime(0xe9);
/// Two nodes with one ID would otherwise outbid each other without pause.
const CONTEST_GAP: Duration = Duration::from_secs(1);
/// With more parts than this, facts fill the gaps in old ones.
const SPARSE_PARTS: usize = 1024;
const FLOOD_TTL: u8 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Fact {
    Neighbor(NodeId),
    Cost(NodeId),
    /// The MTU of most of our links.
    UsualMtu,
    /// The link to this neighbour has another MTU.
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

/// What becomes of a message of ours that came back newer than we knew it.
pub(super) enum Contest {
    /// It withdraws a part that we do not use, so it may be stored.
    Stands,
    /// We will send that part again.
    New,
    /// We were about to already.
    Pending,
}

type Slot = (Kind, u16);

fn is_link_news((kind, _): &Slot) -> bool {
    matches!(*kind, Kind::TC | Kind::COST)
}

#[derive(Default)]
struct Part {
    facts: Vec<Fact>,
    /// When it was last sent and how long until the refresh. `None` after a change.
    sent: Option<(Instant, Duration)>,
}

pub(super) struct Origin {
    parts: BTreeMap<Slot, Part>,
    homes: HashMap<Fact, Slot>,
    due: BTreeSet<Slot>,
    send_at: Instant,
    link_news: Throttle,
    /// Parts of which the mesh holds a version that this run did not send.
    contested: BTreeSet<Slot>,
    contest_at: Instant,
}

impl Origin {
    pub fn new(now: Instant) -> Self {
        let (due, contested) = Default::default();
        Self {
            parts: BTreeMap::new(),
            homes: HashMap::new(),
            due,
            send_at: now,
            link_news: Throttle::new(now, LINK_NEWS.0, GAP),
            contested,
            contest_at: now,
        }
    }

    /// A fact is new or has changed. Returns false if every part is full.
    pub fn announce(&mut self, fact: Fact) -> bool {
        let Some(slot) = self.homes.get(&fact).copied().or_else(|| self.room_for(fact.kind()))
        else {
            return false;
        };
        let part = self.parts.entry(slot).or_default();
        if self.homes.insert(fact, slot).is_none() {
            part.facts.push(fact);
        }
        part.sent = None;
        self.due.insert(slot);
        true
    }

    pub fn withdraw(&mut self, fact: Fact) {
        if let Some(slot) = self.homes.remove(&fact)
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

    /// A message of ours came back newer than we knew it, as after a reboot.
    pub fn contest(&mut self, key: Key, is_withdrawal: bool) -> Contest {
        let slot = (key.kind, key.part);
        if is_withdrawal && !self.parts.contains_key(&slot) {
            Contest::Stands
        } else if !self.due.contains(&slot) && self.contested.insert(slot) {
            Contest::New
        } else {
            Contest::Pending
        }
    }

    /// When there will next be something to send.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.due.is_empty() && self.contested.is_empty() {
            return None;
        }
        let held: bool = self.due.iter().all(is_link_news);
        let send_at = if held { self.send_at.max(self.link_news.ready_at) } else { self.send_at };
        let waiting = [(&self.due, send_at), (&self.contested, self.contest_at)];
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
    fn take(&mut self, now: Instant, slot: Slot, refresh: Refresh) -> (Vec<Fact>, Vtime) {
        let Some(part) = self.parts.get_mut(&slot).filter(|part| !part.facts.is_empty()) else {
            self.parts.remove(&slot);
            return (Vec::new(), WITHDRAWAL);
        };
        let (wait, validity) = refresh.plan(slot.0, part.sent.map(|(_, wait)| wait));
        part.sent = Some((now, wait));
        (part.facts.clone(), validity)
    }
}

impl Wmrp {
    /// Whether some message's refreshes have yet to reach their final period.
    pub fn is_backing_off(&self) -> bool {
        let refresh: Refresh = self.config.refresh;
        self.origin.parts.iter().any(|((kind, _), part)| {
            part.sent.is_none_or(|(_, wait)| refresh.plan(*kind, Some(wait)).0 > wait)
        })
    }

    /// Floods the parts that are due.
    pub(super) fn originate(&mut self, now: Instant) {
        let origin = &mut self.origin;
        if !origin.contested.is_empty() && now >= origin.contest_at {
            origin.due.append(&mut origin.contested);
            origin.contest_at = now + CONTEST_GAP;
        }
        if !origin.due.is_empty() && now >= origin.send_at {
            let ready: bool = now >= origin.link_news.ready_at;
            let slots: Vec<Slot> =
                origin.due.extract_if(.., |slot| ready || !is_link_news(slot)).collect();
            if !slots.is_empty() {
                origin.send_at = now + GAP;
            }
            if slots.iter().any(is_link_news) {
                origin.link_news.take_turn(now, LINK_NEWS.1);
            }
            slots.into_iter().for_each(|slot| self.originate_part(now, slot));
        }
    }

    fn originate_part(&mut self, now: Instant, slot @ (kind, part): Slot) {
        let (facts, vtime) = self.origin.take(now, slot, self.config.refresh);
        let entries: Vec<Entry> =
            facts.into_iter().filter_map(|fact| self.entry(now, fact)).collect();
        let mut body = Vec::new();
        entries.iter().for_each(|entry| entry.emit(&mut body));

        let ordinal = Key { originator: self.config.node_id, kind, part }.ordinal();
        let last =
            self.database.get(ordinal).map_or(self.clock, |record| record.message().header.clock);
        self.clock = self.clock.latest(last).next();
        let header = self.header(kind, part, vtime, FLOOD_TTL);
        self.install(now, Message { header, body: &body }, &entries);
        self.flood(ordinal, None);
    }

    fn entry(&self, now: Instant, fact: Fact) -> Option<Entry> {
        match fact {
            Fact::Neighbor(node) => Some(Entry::Neighbor(node)),
            Fact::Cost(node) => self.costs.get(&node).map(|cost| Entry::Cost(node, *cost)),
            Fact::UsualMtu => self.announced_mtus.usual_entry(self.config.node_id),
            Fact::Mtu(node) => self.announced_mtus.entry(node),
            Fact::Lan(own, heard) => Some(Entry::Lan(own, heard)),
            Fact::Terminal(terminal) => self.terminals.entry(now, terminal),
            Fact::Interest(interest) => Some(Entry::Interest(interest)),
            Fact::Lease(address) => self.bindings.lease_entry(now, address),
            Fact::Binding(address) => self.bindings.binding_entry(address),
        }
    }
}
