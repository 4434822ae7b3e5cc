//! RIPng (RFC 2080, whose section numbers these are).
//!
//! `receive` checks each packet, and notes its sender among the `neighbors` of the `interface`.
//! `routes` keeps the best offer for each prefix until it times out, and gives it to the RIB.
//!
//! The `database` holds what this router advertises: its ports' prefixes, and the routes that the
//! RIB uses. So a learned route is advertised only while packets follow it. Each port's `outbox`
//! queues the messages to send. `send` makes each packet from the database just before it leaves,
//! so that a long update never carries stale routes.

mod config;
mod database;
mod interface;
mod neighbors;
mod outbox;
mod receive;
mod routes;
mod send;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use fib::PortId;
use tracing::debug;
use wire::ripng::{ALL_RIP_ROUTERS, PORT};

use crate::router::{Export, Exported, Link, RouteChange, Source};
use crate::{Datagram, Protocol, SocketSpec, Transport};
pub use config::{Config, Redistribute, RouteAttributes, Settings, SplitHorizon, Timers};
pub use interface::Counters;
pub use view::{InterfaceView, NeighborView, RouteView};

use interface::Interface;

/// The hop limit of every packet sent. A received multicast update must still have it (2.4.2).
const HOP_LIMIT: u8 = 255;

pub struct Ripng {
    /// The configuration. Its `interfaces` are moved out, into the field of that name here.
    config: Config,
    random: fastrand::Rng,
    interfaces: BTreeMap<PortId, Interface>,
    routes: routes::Routes,
    database: database::Database,
    must_subscribe: bool,
    route_changes: Vec<RouteChange>,
    transmits: VecDeque<(Option<PortId>, Datagram)>,
}

impl Protocol for Ripng {
    type Config = Config;
    const NAME: &str = "RIPng";
    const SOURCE: Source = Source::Ripng;
    /// Routes are withdrawn from the address that advertised them, even if it has just gone.
    const SOCKET: SocketSpec =
        SocketSpec { transport: Transport::Udp(PORT), groups: &[ALL_RIP_ROUTERS], free_bind: true };
    /// Routes that are not withdrawn by then are left to time out.
    const STOP_TIMEOUT: Duration = Duration::from_secs(5);

    fn explain_socket_error(error: io::Error) -> io::Error {
        if error.kind() == io::ErrorKind::AddrInUse {
            io::Error::other(format!("UDP port {PORT} is in use: stop the other RIPng daemon"))
        } else {
            error
        }
    }

    fn new(config: Config, seed: u64, now: Instant) -> Self {
        let mut this = Self {
            config: Config::default(),
            random: fastrand::Rng::with_seed(seed),
            interfaces: BTreeMap::new(),
            routes: routes::Routes::default(),
            database: database::Database::default(),
            must_subscribe: true,
            route_changes: Vec::new(),
            transmits: VecDeque::new(),
        };
        this.reconfigure(now, config);
        this
    }

    /// A port that is left out withdraws its routes.
    fn reconfigure(&mut self, now: Instant, mut config: Config) {
        let wanted = std::mem::take(&mut config.interfaces);
        let old = std::mem::replace(&mut self.config, config);
        for it in self.interfaces.values_mut().filter(|it| !wanted.contains_key(&it.port)) {
            it.change(now, |it| it.leaving = true);
        }
        for (port, settings) in wanted {
            match self.interfaces.get_mut(&port).filter(|it| !it.leaving) {
                None => drop(self.interfaces.insert(port, Interface::new(port, settings, now))),
                Some(known) if known.settings == settings => {}
                Some(known) => known.change(now, |it| {
                    it.settings = settings;
                    it.outbox.wants_tables = true;
                }),
            }
        }
        let lost_routes = self.review_routes(now, |_| true);
        if old.timers.update != self.config.timers.update {
            for it in self.interfaces.values_mut() {
                let latest = now + self.config.timers.next_update(&mut self.random);
                it.outbox.update_at = it.outbox.update_at.min(latest);
            }
        }
        self.enforce_max_routes(now);
        self.originate(now);
        self.request_tables_if(lost_routes);
        self.must_subscribe |= old.redistribute != self.config.redistribute;
    }

    fn set_link(&mut self, now: Instant, port: PortId, link: Option<Link>) {
        if let Some(interface) = self.interfaces.get_mut(&port) {
            interface.change(now, |it| it.link = link);
        }
        let lost_routes = self.review_routes(now, |on| on == port);
        self.originate(now);
        self.request_tables_if(lost_routes);
    }

    fn receive(&mut self, now: Instant, port: PortId, datagram: &Datagram) {
        self.receive_packet(now, port, datagram);
    }

    fn import(&mut self, now: Instant, changes: Exported) {
        self.follow_rib(now, changes);
    }

    fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.time_out_routes(now);
        let timers = self.config.timers;
        self.database.collect_garbage(now, timers.garbage);
        for it in self.interfaces.values_mut() {
            let sent = it.poll(now, &self.database, &timers, &mut self.random);
            self.transmits.extend(sent.map(|datagram| (Some(it.port), datagram)));
        }
        self.interfaces.retain(|_, it| !it.leaving || !it.outbox.is_empty());
        let own = [self.routes.deadline(timers.timeout), self.database.deadline(timers.garbage)];
        let ports = self.interfaces.values().map(Interface::deadline);
        own.into_iter().chain(ports).flatten().min()
    }

    /// The protocol subscribes to its own routes too, to learn which of them the RIB uses.
    fn take_subscription(&mut self) -> Option<Vec<Export>> {
        std::mem::take(&mut self.must_subscribe).then(|| {
            let learned = Export { sources: vec![Source::Ripng], ..Export::default() };
            let others = self.config.redistribute.iter().map(|it| it.export.clone());
            std::iter::once(learned).chain(others).collect()
        })
    }

    fn take_route_changes(&mut self) -> Vec<RouteChange> {
        std::mem::take(&mut self.route_changes)
    }

    fn next_transmit(&mut self) -> Option<(Option<PortId>, Datagram)> {
        self.transmits.pop_front()
    }

    fn send_failed(&self, error: &io::Error) {
        debug!("cannot send a RIPng packet: {error}");
    }

    fn is_leaving(&self, port: PortId) -> bool {
        self.interfaces.get(&port).is_some_and(|it| it.leaving)
    }

    /// Withdraws every route on every port. The router goes on forwarding meanwhile.
    fn stop(&mut self, now: Instant) {
        self.interfaces.values_mut().for_each(|it| it.change(now, |it| it.leaving = true));
    }

    fn has_stopped(&self) -> bool {
        self.interfaces.is_empty()
    }
}

impl Ripng {
    /// Requests the neighbours' tables if routes were lost. Only the best offer was kept, so the
    /// next best would otherwise come with a regular update.
    fn request_tables_if(&mut self, lost_routes: bool) {
        self.interfaces.values_mut().for_each(|it| it.outbox.wants_tables |= lost_routes);
    }
}
