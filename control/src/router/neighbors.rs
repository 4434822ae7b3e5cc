//! The neighbour cache: address resolution (RFC 4861, 7.2) and unreachability detection (7.3).
//!
//! An entry exists while some group has the neighbour as a next hop. There is no DELAY state,
//! because that state waits for an upper layer's confirmation, which a router never gets.
//!
//! The forwarding engines mark an adjacency when they send to it. A watched route has its own copy
//! of its neighbour's adjacency, so the mark shows the route's use at no cost to any packet.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{Adjacency, AdjacencyId, Counter, DropReason, PortId, Writer};
use hashbrown::HashMap;
use wire::ethernet::Envelope;
use wire::icmpv6::Error;
use wire::ip::Ipv6Header;
use wire::nd::{self, Message, Nd};
use wire::{Mac, Vlan};

use super::held::{Held, enqueue};
use super::{DemandEvent, Router};

const RETRANS_TIMER: Duration = Duration::from_secs(1);
/// MAX_MULTICAST_SOLICIT and MAX_UNICAST_SOLICIT.
const SOLICITATIONS: u8 = 3;
/// How long to wait for a port to get a source address, before unsent solicitations count as sent.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_FAILED: Duration = Duration::from_secs(2);
/// When this many bytes are queued in all, no queue grows beyond its first packet.
const QUEUE_BYTES: usize = 4 << 20;

pub(super) type Key = (PortId, Ipv6Addr);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Being solicited: by multicast if its address is unknown (INCOMPLETE), else by unicast (PROBE).
    Soliciting {
        sent: u8,
        since: Instant,
    },
    Reachable,
    Stale,
    /// The neighbour did not answer, and no packet has been sent to it since.
    Failed,
}

pub(super) struct Neighbor {
    id: AdjacencyId,
    /// The watched routes' copies of the adjacency, by destination.
    copies: BTreeMap<Ipv6Addr, AdjacencyId>,
    pub mac: Option<Mac>,
    pub state: State,
    /// The neighbour has not been heard since it last failed to answer.
    pub failed: bool,
    pub used_at: Instant,
    /// Packets have gone to the neighbour since it last answered.
    used_since_answer: bool,
    /// When the state's timer ends.
    due: Instant,
    pins: usize,
    queue: VecDeque<Held>,
}

impl Neighbor {
    pub fn adjacency(&self, watched: Option<Ipv6Addr>) -> AdjacencyId {
        *watched.and_then(|destination| self.copies.get(&destination)).unwrap_or(&self.id)
    }

    fn publish(&self, writer: &mut Writer, adjacency: Adjacency) {
        self.copies.values().chain([&self.id]).for_each(|id| writer.set_adjacency(*id, adjacency));
    }
}

#[derive(Default)]
pub(super) struct Neighbors {
    pub all: BTreeMap<Key, Neighbor>,
    by_id: HashMap<AdjacencyId, Key>,
    /// The free IDs. The one that has been free longest is first.
    free: VecDeque<AdjacencyId>,
    queued_bytes: usize,
}

impl Neighbors {
    pub fn new() -> Self {
        Self { free: AdjacencyId::for_neighbors().collect(), ..Self::default() }
    }

    pub fn get(&self, key: Key) -> Option<&Neighbor> {
        self.all.get(&key)
    }

    pub fn room(&self) -> usize {
        self.free.len()
    }

    pub fn link_local_of(&self, port: PortId, mac: Mac) -> Option<Ipv6Addr> {
        let first = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0);
        let mut all = self.all.range((port, first)..=(port, Ipv6Addr::from_bits(u128::MAX)));
        all.find(|(_, it)| it.mac == Some(mac)).map(|((_, address), _)| *address)
    }

    fn take_queue(&mut self, key: Key) -> VecDeque<Held> {
        let queue =
            self.all.get_mut(&key).map(|it| std::mem::take(&mut it.queue)).unwrap_or_default();
        self.queued_bytes -= queue.iter().map(|(_, frame)| frame.len()).sum::<usize>();
        queue
    }
}

impl Router {
    pub(super) fn pin_neighbor(&mut self, now: Instant, key: Key, watched: Option<Ipv6Addr>) {
        if let Some(neighbor) = self.neighbors.all.get_mut(&key) {
            neighbor.pins += 1;
        } else if let Some(id) = self.neighbors.free.pop_front() {
            let neighbor = Neighbor {
                id,
                copies: BTreeMap::new(),
                mac: None,
                state: State::Failed,
                failed: false,
                used_at: now,
                used_since_answer: false,
                due: now,
                pins: 1,
                queue: VecDeque::new(),
            };
            self.neighbors.all.insert(key, neighbor);
            self.neighbors.by_id.insert(id, key);
            self.writer.set_adjacency(id, Adjacency::Unresolved(key.0));
            self.start_soliciting(now, key);
        }
        if let Some((destination, neighbor)) = watched.zip(self.neighbors.all.get_mut(&key))
            && let Some(copy) = self.neighbors.free.pop_front()
        {
            self.writer.set_adjacency(copy, self.writer.fib().adjacency(neighbor.id));
            neighbor.copies.insert(destination, copy);
            self.neighbors.by_id.insert(copy, key);
        }
    }

    pub(super) fn unpin_neighbor(&mut self, key: Key, watched: Option<Ipv6Addr>) {
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        if let Some((destination, copy)) = watched.and_then(|it| neighbor.copies.remove_entry(&it))
        {
            if self.writer.fib().take_used(copy) {
                self.demand.notify(DemandEvent::Used(vec![destination]));
            }
            self.neighbors.by_id.remove(&copy);
            self.neighbors.free.push_back(copy);
        }
        neighbor.pins -= 1;
        if neighbor.pins == 0 {
            let id = neighbor.id;
            for held in self.neighbors.take_queue(key) {
                // A better route often comes a moment after the first.
                match watched {
                    Some(_) => self.demand.to_reroute.push(held),
                    None => self.drop_held(&held, DropReason::Unresolved),
                }
            }
            self.neighbors.all.remove(&key);
            self.neighbors.by_id.remove(&id);
            self.neighbors.free.push_back(id);
        }
    }

    /// Keeps a frame until its next hop is resolved (7.2.2).
    pub(super) fn hold(&mut self, now: Instant, adjacency: AdjacencyId, held: Held) {
        let key = match self.writer.fib().adjacency(adjacency) {
            Adjacency::OnLink(port) => self.add_host(now, port, &held.1),
            _ => self.neighbors.by_id.get(&adjacency).copied(),
        };
        let Neighbors { all, queued_bytes, .. } = &mut self.neighbors;
        let found = key.and_then(|key| Some((key, all.get_mut(&key)?)));
        let Some((key, neighbor)) = found else {
            return self.drop_held(&held, DropReason::Unresolved);
        };

        let state = neighbor.state;
        let resolved = neighbor.mac.is_some();
        if let Some(oldest) = enqueue(&mut neighbor.queue, held, queued_bytes, QUEUE_BYTES) {
            self.drop_held(&oldest, DropReason::Unresolved);
        }
        if resolved {
            self.send_queue(key);
        } else if state == State::Failed {
            self.start_soliciting(now, key);
        }
    }

    pub(super) fn receive_nd(&mut self, now: Instant, port: PortId, nd: &Nd) {
        let (address, solicited, overrides) = match nd.message {
            Message::NeighborAdvertisement { target, flags } => {
                (target, flags.solicited, flags.overrides)
            }
            // 6.2.6 and 7.2.3: a source link-layer address updates the entry, but confirms nothing.
            _ => (nd.source, false, true),
        };
        let key = (port, address);
        let probe_interval = self.demand.probe_interval(port);
        if solicited && probe_interval.is_some() {
            self.demand.notify(DemandEvent::Heard(port, address));
        }
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        let Some(mac) = nd.mac.or(neighbor.mac).filter(|mac| mac.is_station()) else { return };
        let differs = neighbor.mac != Some(mac);
        // 7.2.5, I: without the Override flag, a different address does not replace the cached one.
        if differs && neighbor.mac.is_some() && !overrides {
            if neighbor.state == State::Reachable {
                neighbor.state = State::Stale;
            }
            return;
        }
        // 7.2.5, II, with the random factor of 6.3.2.
        if solicited {
            (neighbor.state, neighbor.used_since_answer) = (State::Reachable, false);
            let base = self.config.reachable_time.min(probe_interval.unwrap_or(Duration::MAX));
            neighbor.due = now + base.mul_f64(0.5 + self.random.f64());
        } else if differs {
            neighbor.state = State::Stale;
        }
        if differs {
            neighbor.mac = Some(mac);
            neighbor.publish(&mut self.writer, Adjacency::Neighbor(port, mac));
            let had_failed = std::mem::take(&mut neighbor.failed);
            self.send_queue(key);
            if had_failed {
                self.rebalance();
            }
        }
    }

    pub(super) fn age_neighbors(&mut self, now: Instant) {
        let (mut due, mut in_use) = (Vec::new(), Vec::new());
        for (key, neighbor) in &mut self.neighbors.all {
            let fib = self.writer.fib();
            let before = in_use.len();
            in_use.extend(neighbor.copies.iter().filter(|it| fib.take_used(*it.1)).map(|it| *it.0));
            let used = fib.take_used(neighbor.id) || in_use.len() > before;
            if used {
                (neighbor.used_at, neighbor.used_since_answer) = (now, true);
            }
            // An on-demand protocol has no HELLOs, so any use since the last answer starts a probe.
            let needs_probe =
                neighbor.used_since_answer && self.demand.probe_interval(key.0).is_some();
            if neighbor.state == State::Reachable && now >= neighbor.due {
                neighbor.state = State::Stale;
            }
            if neighbor.state == State::Stale && (used || needs_probe) {
                (neighbor.state, neighbor.due) = (State::Soliciting { sent: 0, since: now }, now);
            }
            if matches!(neighbor.state, State::Soliciting { .. }) && now >= neighbor.due {
                due.push(*key);
            }
        }
        if !in_use.is_empty() {
            self.demand.notify(DemandEvent::Used(in_use));
        }
        due.into_iter().for_each(|key| self.solicit(now, key));
    }

    pub(super) fn retry_neighbor(&mut self, now: Instant, key: Key) {
        if self.neighbors.get(key).is_some_and(|it| it.state == State::Failed && now >= it.due) {
            self.start_soliciting(now, key);
        }
    }

    fn start_soliciting(&mut self, now: Instant, key: Key) {
        if let Some(neighbor) = self.neighbors.all.get_mut(&key) {
            neighbor.state = State::Soliciting { sent: 0, since: now };
            self.solicit(now, key);
        }
    }

    fn solicit(&mut self, now: Instant, key: Key) {
        let from = self.own_addresses(key.0);
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        let State::Soliciting { sent, since } = neighbor.state else { return };
        if sent == SOLICITATIONS {
            return self.fail_neighbor(now, key);
        }
        // The port's address is still tentative, most likely.
        if from.is_none() && now < since + ADDRESS_TIMEOUT {
            return;
        }
        (neighbor.state, neighbor.due) =
            (State::Soliciting { sent: sent + 1, since }, now + RETRANS_TIMER);
        let known = neighbor.mac;
        self.send_solicitation(key, known);
    }

    fn own_addresses(&self, port: PortId) -> Option<(Mac, Ipv6Addr)> {
        self.ports.get(&port).map(|it| it.mac).zip(self.addresses.solicitation_source(port))
    }

    /// Sends a Neighbor Solicitation, by unicast if the link-layer address is known.
    pub(super) fn send_solicitation(&mut self, (port, target): Key, known: Option<Mac>) {
        let Some((own_mac, source)) = self.own_addresses(port) else { return };
        let group = nd::solicited_node(target);
        let (mac, destination) = known.map_or((Mac::of_group(group), group), |mac| (mac, target));
        let message = Message::NeighborSolicitation { target };
        let envelope = Envelope { destination: mac, source: own_mac, vlan: Vlan::NONE };
        self.send(port, Nd { source, destination, message, mac: Some(own_mac) }.frame(envelope));
    }

    fn fail_neighbor(&mut self, now: Instant, key: Key) {
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        let newly_failed = !std::mem::replace(&mut neighbor.failed, true);
        (neighbor.state, neighbor.due) = (State::Failed, now + RETRY_FAILED);
        if !neighbor.copies.is_empty() {
            self.demand.notify(DemandEvent::Lost(key.0, key.1));
        }
        // The neighbour may only have changed its link-layer address, so solicit by multicast at
        // once.
        if neighbor.mac.take().is_some() {
            neighbor.publish(&mut self.writer, Adjacency::Unresolved(key.0));
            self.start_soliciting(now, key);
        }
        for held in self.neighbors.take_queue(key) {
            self.report_undelivered(now, &held);
            self.refuse(now, &held, Error::AddressUnreachable, DropReason::Unresolved);
        }
        if newly_failed {
            self.rebalance();
        }
    }

    fn send_queue(&mut self, key @ (port, _): Key) {
        let Some(destination) = self.neighbors.get(key).and_then(|it| it.mac) else { return };
        let Some(source) = self.ports.get(&port).map(|it| it.mac) else { return };
        for (arrival, mut frame) in self.neighbors.take_queue(key) {
            if let Some(arrival) = arrival {
                Ipv6Header::forward(&mut frame, destination, source);
                self.counters[arrival.index()].count(Counter::Routed, 1);
            } else {
                frame[..12].copy_from_slice([destination.0, source.0].as_flattened());
            }
            self.send(port, frame);
        }
    }
}
