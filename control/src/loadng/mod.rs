//! LOADng (draft-clausen-lln-loadng-15): routes found when a packet needs one.
//!
//! The router holds a packet that has no route, and reports it in a [`DemandEvent`]. That starts a
//! route `discovery`, which floods an RREQ. The destination's router answers with an RREP along the
//! reverse path. `receive` handles both messages, and each leaves a route to its originator in
//! `routes`. Data takes only routes whose link is known to be bidirectional: `neighbors` waits for
//! the acknowledgements that prove this, and blacklists neighbours that send none. `errors` tells
//! sources about broken routes. An idle router sends nothing.
//!
//! Section numbers are the draft's. `docs/loadng.md` lists what it leaves open, and each choice.

mod auth;
mod config;
mod counter;
mod discovery;
mod errors;
mod neighbors;
mod receive;
mod routes;
mod send;
mod view;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use tracing::{debug, warn};
use wire::rfc5444::{ALL_MANET_ROUTERS, UDP_PORT};

pub use crate::keys::Keys;
pub use config::{Config, Settings};
pub use counter::Counter;
pub use discovery::Refusal;
pub use view::{AckView, DiscoveryView, RouteView};

use crate::router::{
    DemandCommand, DemandEvent, Export, Exported, Link, Route, RouteChange, Source, Target,
    is_routable,
};
use crate::{Datagram, OnDemand, Outcome, Protocol, SocketSpec, Transport};

/// A neighbour: its port, and its link-local address.
pub type Hop = (PortId, Ipv6Addr);

pub struct Loadng {
    config: Config,
    random: fastrand::Rng,
    /// An instant, and the POSIX time at that instant.
    epoch: (Instant, Duration),
    /// The links of the ports that are up.
    links: BTreeMap<PortId, Link>,
    addresses: BTreeSet<Ipv6Addr>,
    sequence: u16,
    routes: routes::Routes,
    neighbors: neighbors::Neighbors,
    discoveries: discovery::Discoveries,
    host_requests: receive::HostRequests,
    errors: errors::Errors,
    outbox: send::Outbox,
    counters: BTreeMap<(Option<PortId>, Counter), u64>,
    must_subscribe: bool,
    commands: Vec<DemandCommand>,
    outcomes: VecDeque<(Ipv6Addr, Outcome)>,
}

impl Protocol for Loadng {
    type Config = Config;
    const NAME: &str = "LOADng";
    const SOURCE: Source = Source::Loadng;
    const SOCKET: SocketSpec = SocketSpec {
        transport: Transport::Udp(UDP_PORT),
        groups: &[ALL_MANET_ROUTERS],
        free_bind: false,
    };

    fn explain_socket_error(error: io::Error) -> io::Error {
        io::Error::other(format!("UDP port {UDP_PORT}: {error}"))
    }

    fn new(config: Config, seed: u64, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut routes = routes::Routes::default();
        routes.changed.extend(&config.prefixes);
        Self {
            sequence: random.u16(..),
            random,
            epoch: (now, Duration::ZERO),
            links: BTreeMap::new(),
            addresses: BTreeSet::new(),
            routes,
            neighbors: neighbors::Neighbors::default(),
            discoveries: discovery::Discoveries::new(now),
            host_requests: receive::HostRequests::new(),
            errors: errors::Errors::new(now),
            outbox: send::Outbox::default(),
            counters: BTreeMap::new(),
            must_subscribe: true,
            commands: vec![DemandCommand::Serve(Some(config.demand()))],
            outcomes: VecDeque::new(),
            config,
        }
    }

    /// Running timers keep their deadlines. A port loses its routes only if it is removed or
    /// becomes passive.
    fn reconfigure(&mut self, now: Instant, config: Config) {
        self.leave(now, |port| config.ports.get(&port).is_none_or(|it| it.passive));
        let old = std::mem::replace(&mut self.config, config);
        let [before, after] = [&old, &self.config].map(|it| BTreeSet::from_iter(&it.prefixes));
        self.routes.changed.extend(before.symmetric_difference(&after).copied());
        if old.demand() != self.config.demand() {
            self.commands.push(DemandCommand::Serve(Some(self.config.demand())));
        }
        self.links.retain(|port, _| self.config.ports.contains_key(port));
        self.counters
            .retain(|(port, _), _| port.is_none_or(|it| self.config.ports.contains_key(&it)));
        for port in old.ports.into_keys() {
            if self.active(port).is_none() {
                self.lose_port(now, port);
            }
        }
    }

    fn set_link(&mut self, now: Instant, port: PortId, link: Option<Link>) {
        for own in link.iter().flat_map(|link| &link.addresses) {
            if own.prefix_len() < 128 && self.config.prefixes.contains(&own.trunc()) {
                warn!(
                    "{own} puts all of {} on one link, so LOADng is never asked: make it a /128",
                    own.trunc()
                );
            }
        }
        match link.filter(|_| self.config.ports.contains_key(&port)) {
            Some(link) => drop(self.links.insert(port, link)),
            None => {
                self.links.remove(&port);
                self.lose_port(now, port);
            }
        }
    }

    /// The integrity check needs the time of day.
    fn set_time(&mut self, now: Instant, posix: Duration) {
        self.epoch = (now, posix);
    }

    fn receive(&mut self, now: Instant, port: PortId, datagram: &Datagram) {
        self.receive_packet(now, port, datagram);
    }

    fn import(&mut self, _: Instant, changes: Exported) {
        changes.into_iter().for_each(|(prefix, it)| self.set_address(prefix.addr(), it.is_some()));
    }

    fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.host_requests.retain(|_, it| now < it.until);
        let deadlines = [
            self.routes.expire(now, self.config.net_traversal_time),
            self.expire_neighbors(now),
            self.poll_discoveries(now),
            self.send_floods(now),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// The protocol subscribes to the host's own addresses.
    fn take_subscription(&mut self) -> Option<Vec<Export>> {
        let local = || vec![Export { sources: vec![Source::Local], ..Export::default() }];
        std::mem::take(&mut self.must_subscribe).then(local)
    }

    fn take_route_changes(&mut self) -> Vec<RouteChange> {
        let changed = std::mem::take(&mut self.routes.changed).into_iter();
        let on_demand = |prefix: Ipv6Net| {
            self.config
                .prefixes
                .contains(&prefix)
                .then(|| Route::new(Source::Loadng, Target::OnDemand))
        };
        changed.map(|it| (it, self.routes.for_rib(it).or_else(|| on_demand(it)))).collect()
    }

    fn next_transmit(&mut self) -> Option<(Option<PortId>, Datagram)> {
        self.outbox.ready.pop_front()
    }

    fn send_failed(&self, error: &io::Error) {
        debug!("cannot send a LOADng packet: {error}");
    }

    fn say_goodbye(&mut self, now: Instant) {
        self.leave(now, |_| true);
        self.links.clear();
    }

    fn on_demand(&mut self) -> Option<&mut dyn OnDemand> {
        Some(self)
    }
}

impl OnDemand for Loadng {
    fn prefixes(&self) -> &[Ipv6Net] {
        &self.config.prefixes
    }

    fn observe(&mut self, now: Instant, event: DemandEvent) {
        match event {
            DemandEvent::Miss(flow) => self.miss(now, flow),
            DemandEvent::Undelivered(flow) => self.undelivered(now, flow),
            DemandEvent::Used(destinations) => {
                destinations.into_iter().for_each(|it| self.refresh(now, it))
            }
            DemandEvent::Lost(port, address) => {
                self.blacklist(now, (port, address));
                self.lose_hops(now, |hop| hop == (port, address));
            }
            DemandEvent::Heard(port, address) => self.hear_host(now, port, address),
        }
    }

    fn take_commands(&mut self) -> Vec<DemandCommand> {
        std::mem::take(&mut self.commands)
    }

    fn next_outcome(&mut self) -> Option<(Ipv6Addr, Outcome)> {
        self.outcomes.pop_front()
    }
}

impl Loadng {
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The host has gained or lost an address, on any interface.
    pub fn set_address(&mut self, address: Ipv6Addr, present: bool) {
        if present {
            self.addresses.insert(address);
            self.routes.forget(address);
        } else {
            self.addresses.remove(&address);
        }
    }

    /// The settings of a port that runs LOADng and is not passive.
    fn active(&self, port: PortId) -> Option<Settings> {
        self.config.ports.get(&port).copied().filter(|it| !it.passive)
    }

    /// The prefixes of the passive ports that are up.
    fn passive_prefixes(&self) -> impl Iterator<Item = (PortId, Ipv6Net)> {
        let passive = self.links.iter().filter(|(port, _)| self.active(**port).is_none());
        passive.flat_map(|(port, link)| link.addresses.iter().map(|it| (*port, it.trunc())))
    }

    /// The passive port where a host with this address would be.
    fn passive_port_of(&self, address: Ipv6Addr) -> Option<PortId> {
        self.passive_prefixes().find(|(_, prefix)| prefix.contains(&address)).map(|(port, _)| port)
    }

    /// Chooses this router's address for a message to `peer`: one inside the configured prefixes,
    /// with the longest match. Addresses on passive ports come last, because other routers may have
    /// them too.
    fn address_for(&self, peer: Ipv6Addr) -> Option<Ipv6Addr> {
        let is_outside = |it: &Ipv6Addr| !self.config.prefixes.iter().any(|net| net.contains(it));
        self.addresses.iter().copied().min_by_key(|it| {
            (is_outside(it), self.passive_port_of(*it).is_some(), it.to_bits() ^ peer.to_bits())
        })
    }

    fn count(&mut self, port: Option<PortId>, counter: Counter) {
        *self.counters.entry((port, counter)).or_default() += 1;
    }
}
