//! WMRP, the link-state protocol that joins Rbridges into one Ethernet.
//!
//! [`Wmrp`] connects three parts, each of which keeps its state private:
//!
//! - `links`: the neighbours, and each link's probes, cost and MTU.
//! - `lan`: the election of one forwarder for each LAN of terminals.
//! - `terminals`: where each terminal is, its IP addresses, and the ARP and ND proxy.
//!
//! All three use a `context`, which has the node's settings and the queues for its output. Any
//! other state that a method reads or changes is in its signature. Data moves like this:
//!
//! 1. `receive` takes a frame, which `admission` authenticates. HELLOs, LINKs and echoes go to
//!    `links`, and beacons to `lan`. What the workers see goes to `terminals` and `multicast`.
//! 2. Each part gives `origin` the facts that it knows first hand. `origin` packs them into
//!    messages, and `refresh` says when to repeat those.
//! 3. `flood` stores these messages and other nodes' in the `database`, and queues them in each
//!    port's `outbox`, from which `send` takes them. `sync` repairs what flooding has lost.
//! 4. Each stored message updates a derived table: `terminals`, `multicast` or `topology`.
//! 5. After a change of the topology, `spf` computes `paths` and the distribution tree, unless
//!    `leaves` can do without SPF. `routes` sends the differences to the FIB.
//!
//! `stations` tells the three parts who joins and leaves each radio. `identity` detects another
//! node with our ID. `restart` keeps a restarted node silent until it has caught up.

mod admission;
mod config;
mod context;
mod database;
mod flood;
mod identity;
mod lan;
mod leaves;
mod links;
mod multicast;
mod origin;
mod outbox;
mod paths;
mod pool;
mod receive;
mod refresh;
mod restart;
mod routes;
mod send;
mod spf;
mod stations;
mod sync;
mod terminals;
mod throttle;
mod topology;
mod view;

use std::time::{Duration, Instant};

use fib::{Event, NextHopId, PortId, Terminal};

pub use crate::keys::Keys;
use crate::{Output, mld};
pub use config::{Config, Medium, Port, PortSettings, Radio, Station};
use lan::MeshState;
pub use links::{MAX_NEIGHBORS, TRAFFIC_INTERVAL, USABLE_DELIVERY};
pub use refresh::Refresh;
pub use restart::MeshPeers;
pub use view::{
    BindingView, LanView, LinkState, MtuState, NeighborView, NodeView, StatusView, TerminalView,
};

/// How often ageing, expiry and refreshes are looked at.
const HOUSEKEEPING: Duration = Duration::from_secs(1);

pub struct Wmrp {
    cx: context::Context,
    links: links::Links,
    lans: lan::Lans,
    terminals: terminals::Terminals,
    access_points: stations::AccessPoints,
    multicast: mld::Mesh,
    database: database::Database,
    topology: topology::Topology,
    routes: routes::Routes,
    admission: admission::Admission,
    identity: identity::Identity,
    restart: Option<restart::Restart>,
    /// The logical clock has been set from another node's.
    clock_is_set: bool,
    housekeeping_at: Instant,
}

impl Wmrp {
    /// `seed` drives the jitter and the nonces. The same seed and inputs give the same outputs.
    pub fn new(config: Config, seed: u64, now: Instant) -> Self {
        Self {
            cx: context::Context::new(config, seed, now),
            links: links::Links::new(),
            lans: lan::Lans::new(now),
            terminals: terminals::Terminals::default(),
            access_points: stations::AccessPoints::default(),
            multicast: mld::Mesh::new(!seed),
            database: database::Database::default(),
            topology: topology::Topology::default(),
            routes: routes::Routes::new(now),
            admission: admission::Admission::default(),
            identity: identity::Identity::new(now),
            restart: None,
            clock_is_set: false,
            housekeeping_at: now + HOUSEKEEPING,
        }
    }

    /// A port came up or changed, or with `None` went down.
    pub fn set_port(&mut self, now: Instant, id: PortId, port: Option<Port>) {
        // A radio that changes its mode starts afresh, like a port that went down and came up.
        let mode = |it: &Port| (it.role, it.medium.radio.map(|radio| radio.is_access_point));
        if self.cx.ports.get(&id).map(mode) != port.as_ref().map(mode) {
            self.close_port(id);
        }
        let Some(port) = port else { return };
        let cx = &mut self.cx;
        let role = port.role;
        cx.ports.insert(id, port);
        if role.faces_rbridges() {
            cx.outboxes.entry(id).or_insert_with(|| outbox::Outbox::new(now));
            cx.greet(now, id);
            self.links.update_port(now, cx, &mut self.routes, id);
        }
        if role.faces_terminals() {
            self.lans.open(now, id);
        }
    }

    fn close_port(&mut self, id: PortId) {
        self.forget_stations(id);
        let cx = &mut self.cx;
        self.links.remove(cx, &mut self.routes, |(on, _)| on == id, "the port went down");
        self.lans.close(cx, &mut self.terminals, &mut self.multicast, id);
        cx.outboxes.remove(&id);
        cx.ports.remove(&id);
    }

    /// Takes an event from the workers.
    pub fn observe(&mut self, now: Instant, event: Event) {
        let cx = &mut self.cx;
        match event {
            Event::Terminal(port, terminal) => self.learn(now, port, terminal),
            Event::Address(terminal, address, address_use) => {
                self.terminals.observe_address(now, cx, terminal, address, address_use)
            }
            Event::Lease(port, vlan, lease) => {
                self.terminals.observe_lease(now, cx, port, vlan, lease)
            }
            Event::Mld(port, sender, mld) => self.multicast.receive(now, port, sender, mld),
            Event::Request(request) => self.terminals.answer(cx, &self.routes, request),
            Event::Early(port, frame) => self.lans.hold_early_frame(cx, port, frame),
            // Whoever sent the ping takes its answer.
            Event::Pong(..) => {}
        }
    }

    /// Asks of each link whether it has carried data since the last call.
    pub fn note_traffic(&mut self, has_carried: impl FnMut(NextHopId) -> bool) {
        self.links.note_traffic(has_carried);
    }

    /// Does all that is due, and returns when to call again. `was_active` says
    /// whether a local terminal has sent anything since it was last asked about.
    pub fn poll(&mut self, now: Instant, was_active: impl FnMut(Terminal) -> bool) -> Instant {
        let expiry_at = self.links.expire(now, &mut self.cx, &mut self.routes);
        if now >= self.housekeeping_at {
            self.housekeeping_at = now + HOUSEKEEPING;
            self.terminals.age(now, &mut self.cx, was_active);
            self.age_multicast(now);
            self.expire_records(now);
            let least_wait: Duration = self.cx.config.refresh.least_wait(self.database.bytes());
            self.cx.origin.schedule_refreshes(now, least_wait);
            self.admission.expire(now);
            self.links.expire_history(now);
        }
        let links_at = self.links.poll(now, &mut self.cx, &mut self.routes);
        let restart_at = self.continue_restart(now);
        if restart_at.is_none() {
            self.originate(now);
        }
        // A port must stand by before there is a path to its LAN's forwarder, or frames would loop.
        // So the FIB gets the new routes only after the election.
        let (updates, routes_at) = self.compute_routes(now);
        let mesh = MeshState { links: &self.links, routes: &self.routes, database: &self.database };
        let lans_at =
            self.lans.poll(now, &mut self.cx, &mesh, &mut self.terminals, &mut self.multicast);
        let stations_at = self.check_stations(now);
        self.multicast.tree_stale |= !updates.is_empty();
        let multicast_at = self.poll_multicast(now);
        self.cx.outputs.extend(updates.into_iter().map(Output::Update));
        let takeovers_at =
            self.lans.continue_takeovers(now, &mut self.cx, &self.routes, &self.terminals);
        let origin_at = restart_at.or_else(|| self.cx.origin.deadline(now));
        let send_at = self.transmit(now);
        [expiry_at, links_at, origin_at, routes_at, lans_at, takeovers_at, multicast_at, send_at]
            .into_iter()
            .flatten()
            .chain(stations_at)
            .fold(self.housekeeping_at, Instant::min)
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    /// Tells the neighbours that this node is leaving, so that they route round it at once.
    pub fn say_goodbye(&mut self) {
        for port in self.cx.ports.keys().copied().collect::<Vec<PortId>>() {
            self.leave(port);
        }
    }

    /// Says goodbye on one port, which is about to go down for good.
    pub fn leave(&mut self, port: PortId) {
        self.lans.leave(&mut self.cx, &mut self.terminals, &mut self.multicast, port);
        self.send_last_hello(port);
    }

    /// Takes all but the node's ID from a new configuration.
    pub fn reconfigure(&mut self, config: Config) {
        let Config { node_id, derived_id, refresh, .. } = self.cx.config;
        self.cx.config = Config { node_id, derived_id, ..config };
        if self.cx.config.refresh != refresh {
            self.cx.origin.resend_all();
        }
    }

    /// Takes a terminal that was seen on a port. Only the LAN's forwarder learns it.
    fn learn(&mut self, now: Instant, port: PortId, terminal: Terminal) {
        if self.lans.forwards_on(port)
            && self.terminals.learn(now, &mut self.cx, &mut self.multicast, port, terminal)
        {
            self.lans.terminal_moved_in(now, port);
        }
    }

    /// Originates all of this node's messages again, with the present logical clock.
    fn reoriginate(&mut self) {
        self.terminals.restamp(self.cx.clock.next());
        self.cx.origin.resend_all();
    }
}
