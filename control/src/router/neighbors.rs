//! The neighbour cache: address resolution (RFC 4861, 7.2) and unreachability detection (7.3).
//!
//! An entry exists while some group has the neighbour as a next hop. There is no
//! DELAY state: it waits for an upper layer's confirmation, which a router never gets.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{Adjacency, AdjacencyId, Counter, DropReason, PortId};
use hashbrown::HashMap;
use wire::ethernet::Envelope;
use wire::icmpv6::Error;
use wire::ip::Ipv6Header;
use wire::nd::{self, Message, Nd};
use wire::{Mac, Vlan};

use super::Router;

const RETRANS_TIMER: Duration = Duration::from_secs(1);
/// MAX_MULTICAST_SOLICIT and MAX_UNICAST_SOLICIT.
const SOLICITATIONS: u8 = 3;
/// How long a port may lack an address to solicit from before a round counts as sent.
const ADDRESS_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_FAILED: Duration = Duration::from_secs(2);
/// Packets that wait for one neighbour, and the bytes for all beyond which each gets only one.
const QUEUE_LEN: usize = 64;
const QUEUE_BYTES: usize = 4 << 20;

pub(super) type Key = (PortId, Ipv6Addr);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Being solicited: by multicast if its address is unknown (INCOMPLETE), else by unicast (PROBE).
    Asking {
        sent: u8,
        since: Instant,
    },
    Reachable,
    Stale,
    /// It did not answer, and nothing has been sent to it since.
    Silent,
}

pub(super) struct Neighbor {
    pub id: AdjacencyId,
    pub mac: Option<Mac>,
    pub state: State,
    /// It has not been heard since it last failed to answer.
    pub failed: bool,
    pub used_at: Instant,
    /// When the state's timer ends.
    due: Instant,
    pins: usize,
    /// Frames, with the ports where they arrived.
    queue: VecDeque<(PortId, Vec<u8>)>,
}

pub(super) struct Neighbors {
    pub all: BTreeMap<Key, Neighbor>,
    by_id: HashMap<AdjacencyId, Key>,
    /// The longest unused is first.
    free: VecDeque<AdjacencyId>,
    queued_bytes: usize,
}

impl Neighbors {
    pub fn new() -> Self {
        Self {
            all: BTreeMap::new(),
            by_id: HashMap::new(),
            free: AdjacencyId::for_neighbors().collect(),
            queued_bytes: 0,
        }
    }

    pub fn get(&self, key: Key) -> Option<&Neighbor> {
        self.all.get(&key)
    }

    pub fn room(&self) -> usize {
        self.free.len()
    }

    fn take_queue(&mut self, key: Key) -> VecDeque<(PortId, Vec<u8>)> {
        let queue =
            self.all.get_mut(&key).map(|it| std::mem::take(&mut it.queue)).unwrap_or_default();
        self.queued_bytes -= queue.iter().map(|(_, frame)| frame.len()).sum::<usize>();
        queue
    }
}

impl Router {
    pub(super) fn pin_neighbor(&mut self, now: Instant, key: Key) {
        if let Some(neighbor) = self.neighbors.all.get_mut(&key) {
            neighbor.pins += 1;
        } else if let Some(id) = self.neighbors.free.pop_front() {
            let (state, queue) = (State::Silent, VecDeque::new());
            let neighbor = Neighbor {
                id,
                mac: None,
                state,
                failed: false,
                used_at: now,
                due: now,
                pins: 1,
                queue,
            };
            self.neighbors.all.insert(key, neighbor);
            self.neighbors.by_id.insert(id, key);
            self.writer.set_adjacency(id, Adjacency::Unresolved(key.0));
            self.start_asking(now, key);
        }
    }

    pub(super) fn unpin_neighbor(&mut self, key: Key) {
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        neighbor.pins -= 1;
        if neighbor.pins == 0 {
            let id = neighbor.id;
            for (arrival, _) in self.neighbors.take_queue(key) {
                self.count_drop(arrival, DropReason::Unresolved);
            }
            self.neighbors.all.remove(&key);
            self.neighbors.by_id.remove(&id);
            self.neighbors.free.push_back(id);
        }
    }

    /// Keeps a frame until its next hop is resolved (7.2.2).
    pub(super) fn hold(
        &mut self,
        now: Instant,
        arrival: PortId,
        adjacency: AdjacencyId,
        frame: Vec<u8>,
    ) {
        let key = match self.writer.fib().adjacency(adjacency) {
            Adjacency::OnLink(port) => self.add_host(now, port, &frame),
            _ => self.neighbors.by_id.get(&adjacency).copied(),
        };
        let Neighbors { all, queued_bytes, .. } = &mut self.neighbors;
        let found = key.and_then(|key| Some((key, all.get_mut(&key)?)));
        let Some((key, neighbor)) = found else {
            return self.count_drop(arrival, DropReason::Unresolved);
        };
        *queued_bytes += frame.len();
        neighbor.queue.push_back((arrival, frame));
        let (state, resolved) = (neighbor.state, neighbor.mac.is_some());
        let room = if *queued_bytes > QUEUE_BYTES { 1 } else { QUEUE_LEN };
        if neighbor.queue.len() > room
            && let Some((arrival, oldest)) = neighbor.queue.pop_front()
        {
            *queued_bytes -= oldest.len();
            self.count_drop(arrival, DropReason::Unresolved);
        }
        if resolved {
            self.send_queue(key);
        } else if state == State::Silent {
            self.start_asking(now, key);
        }
    }

    pub(super) fn hear_neighbor(&mut self, now: Instant, port: PortId, nd: &Nd) {
        let (address, solicited, overrides) = match nd.message {
            Message::NeighborAdvertisement { target, flags } => {
                (target, flags.solicited, flags.overrides)
            }
            // 6.2.6 and 7.2.3: a source link-layer address updates the entry, but confirms nothing.
            _ => (nd.source, false, true),
        };
        let key = (port, address);
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        let Some(mac) = nd.mac.or(neighbor.mac).filter(|mac| mac.is_station()) else { return };
        let differs = neighbor.mac != Some(mac);
        // 7.2.5, I.
        if differs && neighbor.mac.is_some() && !overrides {
            if neighbor.state == State::Reachable {
                neighbor.state = State::Stale;
            }
            return;
        }
        // 7.2.5, II, with the random factor of 6.3.2.
        if solicited {
            neighbor.state = State::Reachable;
            neighbor.due = now + self.config.reachable_time.mul_f64(0.5 + self.random.f64());
        } else if differs {
            neighbor.state = State::Stale;
        }
        if differs {
            neighbor.mac = Some(mac);
            self.writer.set_adjacency(neighbor.id, Adjacency::Neighbor(port, mac));
            let had_failed = std::mem::take(&mut neighbor.failed);
            self.send_queue(key);
            if had_failed {
                self.rebalance();
            }
        }
    }

    pub(super) fn age_neighbors(&mut self, now: Instant) {
        let mut due = Vec::new();
        for (key, neighbor) in &mut self.neighbors.all {
            let used = self.writer.fib().take_used(neighbor.id);
            if used {
                neighbor.used_at = now;
            }
            if neighbor.state == State::Reachable && now >= neighbor.due {
                neighbor.state = State::Stale;
            }
            if neighbor.state == State::Stale && used {
                (neighbor.state, neighbor.due) = (State::Asking { sent: 0, since: now }, now);
            }
            due.extend(
                (matches!(neighbor.state, State::Asking { .. }) && now >= neighbor.due)
                    .then_some(*key),
            );
        }
        due.into_iter().for_each(|key| self.solicit(now, key));
    }

    pub(super) fn retry_neighbor(&mut self, now: Instant, key: Key) {
        if self.neighbors.get(key).is_some_and(|it| it.state == State::Silent && now >= it.due) {
            self.start_asking(now, key);
        }
    }

    fn start_asking(&mut self, now: Instant, key: Key) {
        if let Some(neighbor) = self.neighbors.all.get_mut(&key) {
            neighbor.state = State::Asking { sent: 0, since: now };
            self.solicit(now, key);
        }
    }

    fn solicit(&mut self, now: Instant, key @ (port, target): Key) {
        let from =
            self.ports.get(&port).map(|it| it.mac).zip(self.addresses.solicitation_source(port));
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        let State::Asking { sent, since } = neighbor.state else { return };
        if sent == SOLICITATIONS {
            return self.give_up(now, key);
        }
        // The port's address is still tentative, most likely.
        if from.is_none() && now < since + ADDRESS_PATIENCE {
            return;
        }
        (neighbor.state, neighbor.due) =
            (State::Asking { sent: sent + 1, since }, now + RETRANS_TIMER);
        let Some((own_mac, source)) = from else { return };
        let group = nd::solicited_node(target);
        let (mac, destination) =
            neighbor.mac.map_or((Mac::of_group(group), group), |mac| (mac, target));
        let solicitation = Nd {
            source,
            destination,
            message: Message::NeighborSolicitation { target },
            mac: Some(own_mac),
        };
        self.send(
            port,
            solicitation.frame(Envelope { destination: mac, source: own_mac, vlan: Vlan::NONE }),
        );
    }

    fn give_up(&mut self, now: Instant, key: Key) {
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return };
        let newly_failed = !std::mem::replace(&mut neighbor.failed, true);
        (neighbor.state, neighbor.due) = (State::Silent, now + RETRY_FAILED);
        // It may only have changed its address, so ask the whole link at once.
        if neighbor.mac.take().is_some() {
            self.writer.set_adjacency(neighbor.id, Adjacency::Unresolved(key.0));
            self.start_asking(now, key);
        }
        for (arrival, frame) in self.neighbors.take_queue(key) {
            self.count_drop(arrival, DropReason::Unresolved);
            if self.unreachable_limit.admit(now) {
                self.send_error(arrival, Error::AddressUnreachable, &frame);
            }
        }
        if newly_failed {
            self.rebalance();
        }
    }

    fn send_queue(&mut self, key @ (port, _): Key) {
        let addresses = self
            .neighbors
            .get(key)
            .and_then(|it| it.mac)
            .zip(self.ports.get(&port).map(|it| it.mac));
        let Some((destination, source)) = addresses else { return };
        for (arrival, mut frame) in self.neighbors.take_queue(key) {
            Ipv6Header::forward(&mut frame, destination, source);
            self.counters[arrival.index()].count(Counter::Routed, 1);
            self.send(port, frame);
        }
    }
}
