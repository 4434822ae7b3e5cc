//! WMRP, the link-state protocol that joins Rbridges into one Ethernet.
//!
//! `neighbors` finds the Rbridges on each core link and checks that they hear
//! us too. What a node knows first hand (its neighbours, terminals, leases and
//! bindings) `origin` packs into messages. `flood` carries those to every node's
//! `database`, where the newest version of each stays until it expires, and
//! `sync` compares databases across a link to repair what flooding lost.
//!
//! Three tables are derived from the database. `topology` and `routes` give the
//! shortest paths and the distribution tree; `terminals` says where each station
//! is; `bindings` says who holds each address, so that `proxy` can answer for it.
//! Only their differences reach the FIB.

mod bindings;
mod claims;
mod database;
mod flood;
mod neighbors;
mod origin;
mod proxy;
mod routes;
mod sync;
mod terminals;
mod topology;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fib::layout::MAX_PORTS;
use fib::{Counter, Counters, DropReason, Event, PortId, Role};
use tracing::warn;
use wire::ethernet;
use wire::wmrp::{Clock, Header, Key, Kind, Message, Vtime};
use wire::{Mac, NodeId};

use crate::Output;
use flood::Link;
pub use view::{BindingView, NeighborView, NodeView, TerminalView};

/// How often ageing, expiry and refreshes are looked at.
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// A fault is logged again after this long.
const WARN_AGAIN: Duration = Duration::from_secs(60);
/// Three HELLOs.
const MISCABLING_SHOWN: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub node_id: NodeId,
    /// How long a terminal that sends nothing and answers no probe is remembered.
    pub ageing: Duration,
    /// In the whole mesh.
    pub max_terminals: usize,
}

/// A port that is up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub name: String,
    pub role: Role,
    pub mac: Mac,
    pub mtu: u16,
}

pub struct Wmrp {
    config: Config,
    random: fastrand::Rng,
    ports: BTreeMap<PortId, Port>,
    links: BTreeMap<PortId, Link>,
    clock: Clock,
    /// The clock has not yet been set from another node's.
    fresh: bool,
    sequence: u16,
    neighbors: neighbors::Neighbors,
    origin: origin::Origin,
    database: database::Database,
    topology: topology::Topology,
    routes: routes::Routes,
    terminals: terminals::Terminals,
    bindings: bindings::Bindings,
    housekeeping_at: Instant,
    /// When an Rbridge was last heard on each access port.
    miscabled: BTreeMap<PortId, Instant>,
    warned_at: Option<Instant>,
    counters: Vec<Counters>,
    outputs: VecDeque<Output>,
}

impl Wmrp {
    /// `seed` drives the jitter. The same seed and inputs give the same outputs.
    pub fn new(config: Config, seed: u64, now: Instant) -> Self {
        Self {
            config,
            random: fastrand::Rng::with_seed(seed),
            ports: BTreeMap::new(),
            links: BTreeMap::new(),
            clock: Clock::default(),
            fresh: true,
            sequence: 0,
            neighbors: neighbors::Neighbors::new(),
            origin: origin::Origin::new(now),
            database: database::Database::default(),
            topology: topology::Topology::default(),
            routes: routes::Routes::new(now),
            terminals: terminals::Terminals::default(),
            bindings: bindings::Bindings::default(),
            housekeeping_at: now + HOUSEKEEPING,
            miscabled: BTreeMap::new(),
            warned_at: None,
            counters: vec![Counters::ZERO; MAX_PORTS],
            outputs: VecDeque::new(),
        }
    }

    /// A port came up or changed, or with `None` went down.
    pub fn set_port(&mut self, now: Instant, id: PortId, port: Option<Port>) {
        let Some(port) = port else {
            self.drop_neighbors(|neighbor_port, _| neighbor_port == id, "the port went down");
            self.drop_terminals(|terminal| terminal.port == id);
            self.links.remove(&id);
            self.ports.remove(&id);
            return;
        };
        if port.role == Role::Core {
            self.links.entry(id).or_insert_with(|| Link::new(now)).hello_soon(now);
            self.routes.stale = true;
        }
        self.ports.insert(id, port);
    }

    /// A WMRP frame arrived on a core port.
    pub fn receive(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        self.counters[port.index()].count(Counter::RxPackets, 1);
        self.counters[port.index()].count(Counter::RxBytes, frame.len());
        let (source, payload) = match ethernet::Header::parse(frame) {
            _ if !self.links.contains_key(&port) => {
                return self.count_drop(port, DropReason::PortDown);
            }
            Ok((header, payload)) if header.source.is_station() => (header.source, payload),
            _ => return self.count_drop(port, DropReason::Malformed),
        };
        for message in Message::parse_all(payload) {
            let message = message.map_err(|_| DropReason::Malformed);
            if let Err(reason) =
                message.and_then(|message| self.dispatch(now, port, source, message))
            {
                self.count_drop(port, reason);
            }
        }
    }

    fn dispatch(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let Header { key, clock, .. } = message.header;
        if !message.header.is_link_local() {
            self.two_way(port, source).ok_or(DropReason::NotNeighbor)?;
            return self.receive_flooded(now, port, message);
        }
        if key.originator == self.config.node_id {
            if !self.ports.values().any(|own| own.mac == source) && self.may_warn(now) {
                warn!("{source} also has node ID {}: give one of the two another", key.originator);
            }
            return Ok(());
        }
        match key.kind {
            Kind::HELLO => self.receive_hello(now, port, source, message)?,
            Kind::LINK => self.receive_link(now, port, source, message)?,
            Kind::DIGEST => self.receive_digest(port, source, message)?,
            _ => {}
        }
        if self.fresh {
            // A mesh's clock may be over half a turn ahead of 0, where it would seem behind.
            self.fresh = false;
            self.clock = Clock(self.clock.0.max(clock.0));
            self.reassert();
        } else if self.two_way(port, source).is_some() {
            self.clock = self.clock.latest(clock);
        }
        Ok(())
    }

    /// The workers saw something.
    pub fn observe(&mut self, now: Instant, event: Event) {
        match event {
            Event::Terminal(port, terminal) => self.learn(now, port, terminal),
            Event::Address(terminal, address, evidence) => {
                self.observe_address(now, terminal, address, evidence)
            }
            Event::Lease(vlan, lease) => self.observe_lease(now, vlan, lease),
            Event::Request(request) => self.answer(request),
            // The port is only just coming up, and the next HELLO will tell.
            Event::Miscabled(port) if !self.ports.contains_key(&port) => {}
            Event::Miscabled(port) => {
                let known =
                    self.miscabled.insert(port, now).is_some_and(|at| now < at + WARN_AGAIN);
                if !known {
                    warn!(
                        "{}: an Rbridge's core port is cabled to this access port, and its frames \
                         are dropped: give both ends the core role",
                        self.port_name(port)
                    );
                }
            }
        }
    }

    /// Does all that is due, and returns when to call again. `was_active` says
    /// whether a local terminal has sent anything since it was last asked about.
    pub fn poll(&mut self, now: Instant, was_active: impl FnMut(fib::Terminal) -> bool) -> Instant {
        let neighbors_at = self.expire_neighbors(now);
        if now >= self.housekeeping_at {
            self.housekeeping_at = now + HOUSEKEEPING;
            self.age_terminals(now, was_active);
            self.age_bindings(now);
            self.expire_records(now);
            self.origin.schedule_refreshes(now);
        }
        let origin_at = self.originate(now);
        let routes_at = self.update_routes(now);
        let links_at = self.transmit(now);
        [neighbors_at, origin_at, routes_at, links_at]
            .into_iter()
            .flatten()
            .fold(self.housekeeping_at, Instant::min)
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The header of a new message from this node.
    fn header(&mut self, kind: Kind, part: u16, vtime: Vtime, ttl: u8) -> Header {
        let sequence = self.sequence;
        self.sequence = sequence.wrapping_add(1);
        let key = Key { originator: self.config.node_id, kind, part };
        Header { key, vtime, ttl, hops: 0, sequence, clock: self.clock }
    }

    /// Says everything again, with the clock as it is now.
    fn reassert(&mut self) {
        self.terminals.restamp(self.clock.next());
        self.bindings.restamp(self.clock.next());
        self.origin.resend_all();
    }

    fn count_drop(&mut self, port: PortId, reason: DropReason) {
        self.counters[port.index()].count_drop(reason);
    }

    /// For faults that a packet can cause, which must not fill the log.
    fn may_warn(&mut self, now: Instant) -> bool {
        let may = self.warned_at.is_none_or(|at| now >= at + WARN_AGAIN);
        if may {
            self.warned_at = Some(now);
        }
        may
    }

    fn port_name(&self, id: PortId) -> &str {
        self.ports.get(&id).map_or("?", |port| &port.name)
    }
}
