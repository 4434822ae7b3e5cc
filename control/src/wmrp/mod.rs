//! WMRP, the link-state protocol that joins Rbridges into one Ethernet.
//!
//! `receive` takes in each frame, and `admission` lets through only those of nodes that hold
//! the key. `neighbors` finds the Rbridges on each core link and checks that they hear us too;
//! `probe` watches those links, `quality` rates them, and `links` says which carry data at what
//! cost. `link_mtu` and `mtu_search` measure how large a frame each link passes, and `path_mtu` tells
//! the mesh. `send` packs and paces what goes out. `identity` notices another node with our ID.
//!
//! `lan` finds the other Rbridges on each LAN of terminals, `election` picks the port that
//! serves it, and `takeover` puts it right when that changes.
//!
//! What a node knows first hand (its neighbours, terminals, leases and
//! bindings) `origin` packs into messages, and `refresh` says when to repeat them. `flood` carries
//! them to every node's `database`, where the newest version of each stays until it expires, and
//! `sync` compares databases across a link to repair what flooding lost.
//!
//! Three tables are derived from the database. `topology`, `paths` and `routes` give
//! the shortest paths and the distribution tree, which `leaves` can often amend without
//! a search; `terminals` says where each station is; `bindings` says who holds each
//! address, so that `proxy` can answer for it. Only their differences reach the FIB.
//! `multicast` prunes the tree for each stream. `restart` hides a new run from the mesh until it has caught up.

mod admission;
mod bindings;
mod census;
mod claims;
mod config;
mod database;
mod election;
mod flood;
mod identity;
mod lan;
mod leaves;
mod link_mtu;
mod links;
mod mtu_search;
mod multicast;
mod neighbors;
mod origin;
mod path_mtu;
mod paths;
mod pool;
mod probe;
mod proxy;
mod quality;
mod receive;
mod refresh;
mod restart;
mod routes;
mod send;
mod sync;
mod takeover;
mod terminals;
mod throttle;
mod topology;
mod view;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use fib::layout::MAX_PORTS;
use fib::{Counters, DropReason, Event, NextHopId, PortId};
use wire::wmrp::Clock;
use wire::{Mac, NodeId};

use crate::cooldown::Cooldown;
pub use crate::keys::Keys;
use crate::{Output, mld};
pub use config::{Config, Port, PortSettings};
pub use link_mtu::MtuState;
pub use neighbors::MAX_NEIGHBORS;
pub use probe::TRAFFIC_INTERVAL;
pub use quality::USABLE_DELIVERY;
pub use refresh::Refresh;
pub use restart::MeshPeers;
pub use view::{BindingView, LanView, LinkState, NeighborView, NodeView, StatusView, TerminalView};

/// How often ageing, expiry and refreshes are looked at.
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// A fault is logged again after this long.
const WARN_AGAIN: Duration = Duration::from_secs(60);

pub struct Wmrp {
    config: Config,
    random: fastrand::Rng,
    started: Instant,
    ports: BTreeMap<PortId, Port>,
    outboxes: BTreeMap<PortId, send::Outbox>,
    lans: BTreeMap<PortId, lan::Lan>,
    /// The ports that have shared their LAN with another of the mesh's.
    contested: BTreeSet<PortId>,
    takeovers: BTreeMap<PortId, takeover::Takeover>,
    admission: admission::Admission,
    identity: identity::Identity,
    restart: Option<restart::Restart>,
    clock: Clock,
    /// The clock has not yet been set from another node's.
    fresh: bool,
    sequence: u16,
    neighbors: neighbors::Neighbors,
    next_hop_ids: pool::Pool<NextHopId>,
    /// What is remembered of poor links that have fallen silent, and until when.
    lapsed: BTreeMap<(PortId, Mac), (quality::Quality, Instant)>,
    /// As announced, for each neighbouring node.
    costs: BTreeMap<NodeId, u16>,
    announced_mtus: path_mtu::AnnouncedMtus,
    origin: origin::Origin,
    database: database::Database,
    topology: topology::Topology,
    routes: routes::Routes,
    terminals: terminals::Terminals,
    bindings: bindings::Bindings,
    multicast: mld::Mesh,
    round_at: Instant,
    housekeeping_at: Instant,
    /// When an Rbridge was last heard on each access port.
    miscabled: BTreeMap<PortId, Instant>,
    warnings: Cooldown,
    counters: Vec<Counters>,
    outputs: VecDeque<Output>,
}

impl Wmrp {
    /// `seed` drives the jitter and the nonces. The same seed and inputs give the same outputs.
    pub fn new(config: Config, seed: u64, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            config,
            admission: admission::Admission::new(random.u64(..)),
            multicast: mld::Mesh::new(!seed),
            random,
            started: now,
            lans: BTreeMap::new(),
            contested: BTreeSet::new(),
            takeovers: BTreeMap::new(),
            identity: identity::Identity::new(now),
            restart: None,
            next_hop_ids: pool::Pool::new(NextHopId::nth),
            lapsed: BTreeMap::new(),
            costs: BTreeMap::new(),
            announced_mtus: path_mtu::AnnouncedMtus::default(),
            ports: BTreeMap::new(),
            outboxes: BTreeMap::new(),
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
            round_at: now,
            housekeeping_at: now + HOUSEKEEPING,
            miscabled: BTreeMap::new(),
            warnings: Cooldown::default(),
            counters: vec![Counters::ZERO; MAX_PORTS],
            outputs: VecDeque::new(),
        }
    }

    /// A port came up or changed, or with `None` went down.
    pub fn set_port(&mut self, now: Instant, id: PortId, port: Option<Port>) {
        let Some(port) = port else {
            self.drop_neighbors(|neighbor_port, _| neighbor_port == id, "the port went down");
            self.close_lan(id);
            self.outboxes.remove(&id);
            self.ports.remove(&id);
            return;
        };
        let role = port.role;
        self.ports.insert(id, port);
        if role.faces_rbridges() {
            self.outboxes.entry(id).or_insert_with(|| send::Outbox::new(now)).hello_soon(now);
            for mac in self.neighbors_on(id).map(|(mac, _)| mac).collect::<Vec<Mac>>() {
                self.follow_port_mtus(now, (id, mac));
                self.review_link((id, mac), "the link loses too much");
            }
        }
        if role.faces_terminals() {
            self.open_lan(now, id);
        }
    }

    /// The workers saw something.
    pub fn observe(&mut self, now: Instant, event: Event) {
        match event {
            Event::Terminal(port, terminal) => self.learn(now, port, terminal),
            Event::Address(terminal, address, evidence) => {
                self.observe_address(now, terminal, address, evidence)
            }
            Event::Lease(port, vlan, lease) => self.observe_lease(now, port, vlan, lease),
            Event::Mld(port, sender, mld) => self.multicast.receive(now, port, sender, mld),
            Event::Request(request) => self.answer(request),
            Event::Early(port, frame) => self.keep_early(port, frame),
            // Whoever sent the ping takes its answer.
            Event::Pong(..) => {}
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
            self.age_multicast(now);
            self.expire_records(now);
            let least_wait: Duration = self.config.refresh.least_wait(self.database.bytes());
            self.origin.schedule_refreshes(now, least_wait);
            self.admission.expire(now);
            self.lapsed.retain(|_, (_, until)| now < *until);
        }
        let probes_at = self.probe_links(now);
        let measure_at = self.measure_links(now);
        self.announce_mtus();
        let restart_at = self.continue_restart(now);
        if restart_at.is_none() {
            self.originate(now);
        }
        // A port must stand by before there is a path to its LAN's forwarder, or frames would loop.
        let (updates, routes_at) = self.compute_routes(now);
        let lans_at = self.elect(now);
        self.multicast.tree_stale |= !updates.is_empty();
        let multicast_at = self.poll_multicast(now);
        self.outputs.extend(updates.into_iter().map(Output::Update));
        let takeovers_at = self.continue_takeovers(now);
        let origin_at = restart_at.or_else(|| self.origin.deadline(now));
        let outboxes_at = self.transmit(now);
        [
            neighbors_at,
            probes_at,
            measure_at,
            origin_at,
            routes_at,
            lans_at,
            takeovers_at,
            multicast_at,
            outboxes_at,
        ]
        .into_iter()
        .flatten()
        .fold(self.housekeeping_at, Instant::min)
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Tells the neighbours that this node is leaving, so that they do without it at once.
    pub fn say_goodbye(&mut self) {
        self.ports
            .keys()
            .copied()
            .collect::<Vec<PortId>>()
            .into_iter()
            .for_each(|port| self.leave(port));
    }

    /// The same on one port, which is about to go down for good.
    pub fn leave(&mut self, port: PortId) {
        self.leave_lan(port);
        self.leave_neighbors(port);
    }

    /// Takes all but the node's ID from a new configuration.
    pub fn reconfigure(&mut self, config: Config) {
        let before = self.config.refresh;
        self.config =
            Config { node_id: self.config.node_id, derived_id: self.config.derived_id, ..config };
        if self.config.refresh != before {
            self.origin.resend_all();
        }
    }

    fn is_reachable(&self, node: NodeId) -> bool {
        node == self.config.node_id || self.routes.nodes.contains_key(&node)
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
        self.warnings.admit(now, WARN_AGAIN)
    }

    fn port_name(&self, id: PortId) -> &str {
        self.ports.get(&id).map_or("?", |port| &port.name)
    }
}
