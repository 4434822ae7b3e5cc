//! What every part of the protocol may use: this node's settings, and the queues for its output.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fib::layout::MAX_PORTS;
use fib::{Counter, Counters, DropReason, Injection, PortId, Update};
use wire::ethernet::{self, Envelope};
use wire::wmrp::{Clock, Header, Key, Kind, Message, Seal, Vtime};
use wire::{Mac, Vlan};

use super::config::{Config, HELLO_INTERVAL, HOLD, Port, Radio, Station, WARN_AGAIN};
use super::origin::Origin;
use super::outbox::Outbox;
use crate::Output;
use crate::cooldown::Cooldown;

/// Jitter shortens the HELLO interval by up to this many steps of this length.
const HELLO_JITTER: (u32, Duration) = (9, Duration::from_millis(50));

pub(super) struct Context {
    pub config: Config,
    /// The ports that are up.
    pub ports: BTreeMap<PortId, Port>,
    /// The authorised stations of each radio port.
    pub stations: BTreeMap<PortId, BTreeMap<Mac, Station>>,
    pub random: fastrand::Rng,
    /// The logical clock.
    pub clock: Clock,
    /// What this node announces to the whole mesh.
    pub origin: Origin,
    /// What waits to be sent to the neighbours, for each port that faces Rbridges.
    pub outboxes: BTreeMap<PortId, Outbox>,
    pub outputs: VecDeque<Output>,
    pub counters: Vec<Counters>,
    /// The sequence number of the next message.
    sequence: u16,
    last_seal: Seal,
    /// When the periodic HELLOs and beacons are due.
    round_at: Instant,
    warnings: Cooldown,
}

impl Context {
    pub fn new(config: Config, seed: u64, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            config,
            ports: BTreeMap::new(),
            stations: BTreeMap::new(),
            last_seal: Seal { run: random.u64(..), counter: 0 },
            random,
            clock: Clock::default(),
            origin: Origin::new(now),
            outboxes: BTreeMap::new(),
            outputs: VecDeque::new(),
            counters: vec![Counters::ZERO; MAX_PORTS],
            sequence: 0,
            round_at: now,
            warnings: Cooldown::default(),
        }
    }

    pub fn port_name(&self, id: PortId) -> &str {
        self.ports.get(&id).map_or("?", |port| &port.name)
    }

    /// The radio of a port, if the port is up and has one.
    pub fn radio(&self, port: PortId) -> Option<Radio> {
        self.ports.get(&port)?.medium.radio
    }

    pub fn is_access_point(&self, port: PortId) -> bool {
        self.radio(port).is_some_and(|radio| radio.is_access_point)
    }

    pub fn station(&self, (port, mac): (PortId, Mac)) -> Option<&Station> {
        self.stations.get(&port)?.get(&mac)
    }

    /// The rate limit for warnings that a packet can cause, which must not fill the log.
    pub fn may_warn(&mut self, now: Instant) -> bool {
        self.warnings.admit(now, WARN_AGAIN)
    }

    pub fn count_drop(&mut self, port: PortId, reason: DropReason) {
        self.counters[port.index()].count_drop(reason);
    }

    pub fn update_fib(&mut self, update: Update) {
        self.outputs.push_back(Output::Update(update));
    }

    pub fn send_to_terminal(&mut self, port: PortId, frame: Vec<u8>) {
        self.outputs.push_back(Output::Inject(Injection::Send(port, frame)));
    }

    pub fn hello_soon(&mut self, now: Instant, port: PortId) {
        if let Some(outbox) = self.outboxes.get_mut(&port) {
            outbox.hello_soon(now);
        }
    }

    /// Sends a HELLO for a new neighbour. A radio repeats it, since nothing retries a lost broadcast there.
    pub fn greet(&mut self, now: Instant, port: PortId) {
        self.hello_soon(now, port);
        if self.radio(port).is_some()
            && let Some(outbox) = self.outboxes.get_mut(&port)
        {
            outbox.start_repeats();
        }
    }

    /// When the periodic HELLOs and beacons are next due. All ports send together, so that a node wakes once.
    pub fn next_round(&mut self, now: Instant) -> Instant {
        if self.round_at + HELLO_INTERVAL / 2 <= now {
            self.round_at = now;
        }
        if self.round_at <= now {
            self.round_at += HELLO_INTERVAL - HELLO_JITTER.1 * self.random.u32(..=HELLO_JITTER.0);
        }
        self.round_at
    }

    /// The header of a new message from this node.
    pub fn header(&mut self, kind: Kind, part: u16, vtime: Vtime, ttl: u8) -> Header {
        let sequence = self.sequence;
        self.sequence = sequence.wrapping_add(1);
        let key = Key { originator: self.config.node_id, kind, part };
        Header { key, vtime, ttl, hops: 0, sequence, clock: self.clock }
    }

    /// A new link-local message from this node.
    pub fn link_local<'a>(&mut self, kind: Kind, vtime: Vtime, body: &'a [u8]) -> Message<'a> {
        Message { header: self.header(kind, 0, vtime, 1), body }
    }

    /// The Ethernet header of a control frame from `port`.
    pub fn begin_frame(&self, port: PortId, destination: Mac) -> Vec<u8> {
        Envelope { destination, source: self.ports[&port].mac, vlan: Vlan::NONE }
            .begin(ethernet::WMRP)
    }

    /// Sends a control frame, with a seal at its end if the mesh has keys.
    pub fn send_sealed(&mut self, port: PortId, mut frame: Vec<u8>) {
        if !self.config.keys.is_empty() {
            self.last_seal.counter += 1;
            let body = self.last_seal.body(self.config.keys.len());
            self.link_local(Kind::SEAL, HOLD, &body).emit(&mut frame);
            let start = frame.len() - self.config.keys.len() * Seal::TAG_LEN;
            let (covered, tags) = frame.split_at_mut(start);
            for (sum, tag) in self.config.keys.sign(covered).zip(tags.chunks_mut(Seal::TAG_LEN)) {
                tag.copy_from_slice(&sum[..Seal::TAG_LEN]);
            }
        }
        self.send_unsealed(port, frame);
    }

    pub fn send_unsealed(&mut self, port: PortId, frame: Vec<u8>) {
        self.counters[port.index()].count(Counter::TxPackets, 1);
        self.counters[port.index()].count(Counter::TxBytes, frame.len());
        self.outputs.push_back(Output::Transmit(port, frame));
    }
}
