//! OSPFv3 (RFC 5340). Section numbers with no RFC named are those of RFC 2328.
//!
//! `receive` checks each packet, with `auth` for its trailer. `hello` finds the
//! `neighbors` on each `interface`, and `election` picks a link's designated routers.
//! `exchange` brings a new adjacency's `database` up to date, and `flood` keeps it so.
//!
//! A change to the database starts a route calculation: `spf` within each area, `routes` between
//! areas, and `external` for external routes, which are also updated as each external LSA arrives.
//! This router's own LSAs are never edited in place. `describe` and `summarize` compute all the
//! LSAs that it should originate, and `origin` makes the database match. That also handles
//! refreshes, the stale LSAs of an earlier run, and most of what `reconfigure` changes.

mod auth;
mod backoff;
mod config;
mod database;
mod describe;
mod election;
mod exchange;
mod external;
mod flood;
mod hello;
mod interface;
mod neighbors;
mod origin;
mod receive;
mod reconfigure;
mod redistribute;
mod routes;
mod send;
mod spf;
mod summarize;
mod view;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use tracing::debug;
use wire::ospf::{ALL_D_ROUTERS, ALL_SPF_ROUTERS, AreaId, PROTOCOL};

use crate::router::{Export, Exported, Link, RouteChange, Source};
use crate::{Datagram, Protocol, SocketSpec, Transport};
pub use auth::{Algorithm, Key};
pub use config::{
    Area, AreaKind, Attachment, Config, Network, Range, Redistributed, Redistribution, Settings,
};
pub use database::Scope;
pub use interface::{Counters, InterfaceState};
pub use neighbors::NeighborState;
pub use routes::{Route, RouteKind};
pub use view::{InterfaceView, LsaView, NeighborView};

use interface::Interface;

pub struct Ospf {
    config: Config,
    random: fastrand::Rng,
    /// The interfaces, in the order in which they were configured.
    interfaces: Vec<Interface>,
    /// The last Interface ID that was assigned. No ID is used twice.
    interface_id: u32,
    database: database::Database,
    origin: origin::Origin,
    redistributed: BTreeMap<Ipv6Net, Redistributed>,
    /// The RIB's default route, which gives way to a configured one.
    default_from_rib: Option<Redistributed>,
    must_subscribe: bool,
    /// An interface or a neighbour has changed since this router last computed its own LSAs.
    changed: bool,
    stopping: bool,
    calculation: backoff::Backoff,
    table: routes::Table,
    externals: external::Externals,
    route_changes: Vec<(Ipv6Net, Option<Route>)>,
    transmits: VecDeque<(Option<PortId>, Datagram)>,
    /// The total length of the payloads in `transmits`.
    backlog: usize,
}

impl Protocol for Ospf {
    type Config = Config;
    const NAME: &str = "OSPF";
    const SOURCE: Source = Source::Ospf;
    const SOCKET: SocketSpec = SocketSpec {
        transport: Transport::Raw(PROTOCOL),
        groups: &[ALL_SPF_ROUTERS, ALL_D_ROUTERS],
        free_bind: false,
    };
    /// Neighbours ignore a flush that comes within a second of the LSA, so this allows a second try.
    const STOP_TIMEOUT: Duration = Duration::from_secs(2);

    fn new(mut config: Config, seed: u64, now: Instant) -> Self {
        let interfaces = std::mem::take(&mut config.interfaces);
        let mut ospf = Self {
            interfaces: Vec::new(),
            interface_id: 0,
            config,
            random: fastrand::Rng::with_seed(seed),
            database: database::Database::default(),
            origin: origin::Origin::default(),
            redistributed: BTreeMap::new(),
            default_from_rib: None,
            must_subscribe: false,
            changed: false,
            stopping: false,
            calculation: backoff::Backoff::default(),
            table: routes::Table::default(),
            externals: external::Externals::default(),
            route_changes: Vec::new(),
            transmits: VecDeque::new(),
            backlog: 0,
        };
        interfaces.into_iter().for_each(|settings| ospf.add_interface(now, settings));
        ospf.change_redistribution(now, &Redistribution::default());
        ospf
    }

    fn needs_restart(&self, config: &Config) -> bool {
        config.router_id != self.config.router_id
    }

    fn reconfigure(&mut self, now: Instant, config: Config) {
        self.apply_config(now, config);
    }

    fn set_link(&mut self, now: Instant, port: PortId, link: Option<Link>) {
        if let Some(index) = self.interface_on(port) {
            self.attach(now, index, link);
        }
    }

    fn receive(&mut self, now: Instant, port: PortId, datagram: &Datagram) {
        self.receive_packet(now, port, datagram);
    }

    fn import(&mut self, now: Instant, changes: Exported) {
        self.redistribute_from_rib(now, changes);
    }

    fn poll(&mut self, now: Instant) -> Option<Instant> {
        for index in 0..self.interfaces.len() {
            self.poll_hello(now, index);
            self.poll_exchanges(now, index);
        }
        self.age_database(now);
        if self.calculation.is_due(now) && !self.stopping {
            self.calculate(now);
        }
        if self.update_externals() {
            self.calculation.request(now);
        }
        if std::mem::take(&mut self.changed) && !self.stopping {
            self.describe(now);
            self.calculation.request(now);
        }
        self.originate(now);
        for index in 0..self.interfaces.len() {
            self.poll_flooding(now, index);
        }
        let own = [self.database.deadline(), self.origin.deadline(), self.calculation.deadline()];
        own.into_iter().flatten().chain(self.interfaces.iter().flat_map(Interface::deadline)).min()
    }

    fn take_subscription(&mut self) -> Option<Vec<Export>> {
        let exports = self.config.redistribution.from_rib.iter().map(|(export, _)| export.clone());
        std::mem::take(&mut self.must_subscribe).then(|| exports.collect())
    }

    fn take_route_changes(&mut self) -> Vec<RouteChange> {
        let changes = self.take_table_changes().into_iter();
        changes.map(|(prefix, route)| (prefix, route.as_ref().map(Route::for_rib))).collect()
    }

    fn next_transmit(&mut self) -> Option<(Option<PortId>, Datagram)> {
        self.transmits.pop_front().inspect(|(_, it)| self.backlog -= it.payload.len())
    }

    fn send_failed(&self, error: &io::Error) {
        debug!("cannot send an OSPF packet: {error}");
    }

    /// Flushes this router's LSAs (14.1).
    fn stop(&mut self, now: Instant) {
        self.stopping = true;
        self.origin.withdraw_all(now);
    }

    /// Whether every neighbour has acknowledged all that it was sent.
    fn has_stopped(&self) -> bool {
        let mut neighbors = self.interfaces.iter().flat_map(|it| it.neighbors.values());
        self.origin.deadline().is_none() && neighbors.all(|it| it.unacknowledged.is_empty())
    }

    /// Sends Hellos that name no neighbour, so that none waits for its dead interval.
    fn say_goodbye(&mut self, now: Instant) {
        (0..self.interfaces.len()).for_each(|index| self.leave(now, index));
    }
}

impl Ospf {
    /// The same changes as [`Protocol::take_route_changes`] gives, with OSPF's own details.
    pub fn take_table_changes(&mut self) -> Vec<(Ipv6Net, Option<Route>)> {
        std::mem::take(&mut self.route_changes)
    }

    fn interface_on(&self, port: PortId) -> Option<usize> {
        self.interfaces.iter().position(|it| it.port() == Some(port))
    }

    /// The areas in which an interface is up.
    fn areas(&self) -> BTreeSet<AreaId> {
        self.interfaces.iter().filter(|it| it.link.is_some()).map(|it| it.settings.area).collect()
    }

    /// Whether ports are up in two or more areas. Virtual links do not count, because only a border
    /// router can have one (15).
    fn is_border_router(&self) -> bool {
        let real = self.interfaces.iter().filter(|it| it.link.is_some() && it.port().is_some());
        real.map(|it| it.settings.area).collect::<BTreeSet<AreaId>>().len() > 1
    }

    fn links_in(&self, area: AreaId) -> impl Iterator<Item = (&Interface, &Link)> {
        let interfaces = self.interfaces.iter().filter(move |it| it.settings.area == area);
        interfaces.filter_map(|it| Some((it, it.link.as_ref()?)))
    }

    /// One of this router's routable addresses in an area.
    fn address_in(&self, area: AreaId) -> Option<Ipv6Addr> {
        self.links_in(area).find_map(|(_, link)| link.addresses.first()).map(Ipv6Net::addr)
    }
}
