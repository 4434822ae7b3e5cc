//! RIPng: three routers in a ring, and a link that only the third has.

use std::collections::BTreeMap;
use std::net::SocketAddrV6;
use std::time::{Duration, Instant};

use control::ripng::{Config, Redistribute, Ripng, RouteAttributes, Settings, SplitHorizon};
use control::router::{Export, Route, RouteView, Source, Target};
use control::{Datagram, Protocol};
use fib::PortId;
use ipnet::Ipv6Net;
use testnet::routing::apply_changes;
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, INFINITY, PORT, Packet};

use crate::network::{self, Node, Variant};
use crate::{Input, plan};

const MAX_ROUTES: usize = 16;

pub fn run(script: &[u8]) {
    network::run::<Router>(script);
}

pub(crate) struct Router {
    number: u8,
    variant: Variant,
    ripng: Ripng,
    learned: BTreeMap<Ipv6Net, Route>,
    /// The static routes, which are preferred to learned routes.
    statics: BTreeMap<Ipv6Net, Route>,
}

fn config(number: u8, variant: Variant) -> Config {
    let horizons = [SplitHorizon::PoisonedReverse, SplitHorizon::Simple, SplitHorizon::Off];
    let ports = network::ports_of::<Router>(number).skip(variant.has(4).into());
    let interfaces = ports.map(|(link, port)| {
        let others = Router::LINKS[usize::from(link)].iter().filter(|it| **it != number);
        let settings = Settings {
            passive: variant.has(5) && link == 1,
            cost: if variant.has(6) { 14 } else { 1 },
            split_horizon: horizons[usize::from(variant.0 & 3) % 3],
            targets: others.filter(|_| variant.has(2)).map(|it| plan::link_local(*it)).collect(),
            ..Settings::new("port")
        };
        (port, settings)
    });
    let export = Export { sources: vec![Source::Static], ..Export::default() };
    let attributes = RouteAttributes { metric: 2, tag: None };
    Config {
        interfaces: interfaces.collect(),
        max_routes: variant.limit(MAX_ROUTES),
        default_route: (variant.has(3) && number == 1).then_some(attributes),
        redistribute: vec![Redistribute { export, attributes }],
        ..Config::default()
    }
}

impl Router {
    /// Says which route is in use, as the RIB would.
    fn export(&mut self, now: Instant, prefix: Ipv6Net) {
        let view = self.statics.get(&prefix).or(self.learned.get(&prefix)).cloned().map(|route| {
            let Route { source, preference, metric, tag, target, .. } = route;
            RouteView { prefix, source, preference, metric, tag, target, active: true }
        });
        self.ripng.import(now, vec![(prefix, view)]);
    }
}

impl Node for Router {
    type Packet = Datagram;
    const LINKS: &[&[u8]] = &[&[1, 2], &[2, 3], &[1, 3], &[3]];
    const CONVERGENCE_TIMEOUT: Duration = Duration::from_secs(480);
    const LONGEST_PAUSE: Duration = Duration::from_secs(300);

    fn boot(number: u8, variant: Variant, seed: u64, now: Instant) -> Self {
        let ripng = Ripng::new(config(number, variant), seed, now);
        Self { number, variant, ripng, learned: BTreeMap::new(), statics: BTreeMap::new() }
    }

    fn reconfigure(&mut self, now: Instant, variant: Variant) {
        self.variant = variant;
        self.ripng.reconfigure(now, config(self.number, variant));
    }

    fn set_link(&mut self, now: Instant, link: u8, up: bool) {
        self.ripng.set_link(now, plan::port(link), up.then(|| plan::link(link, self.number)));
    }

    fn receive(&mut self, now: Instant, link: u8, datagram: &Datagram) {
        if plan::is_for(self.number, *datagram.destination.ip()) {
            self.ripng.receive(now, plan::port(link), datagram);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Datagram)>) -> Option<Instant> {
        let mut due = self.ripng.poll(now);
        for (prefix, route) in self.ripng.take_route_changes() {
            apply_changes(&mut self.learned, [(prefix, route)]);
            self.export(now, prefix);
            due = Some(now);
        }
        while let Some((port, datagram)) = self.ripng.next_transmit() {
            let packet = Packet::parse(&datagram.payload).expect("a packet that is sent parses");
            assert!(packet.entries.len() <= Packet::capacity(plan::MTU));
            let mut routes = packet.entries.iter().filter(|it| !it.is_next_hop());
            assert!(routes.all(|it| (1..=INFINITY).contains(&it.metric)), "{packet:?}");
            sent.push((port.expect("RIPng names a port"), datagram));
        }
        due
    }

    fn act(&mut self, now: Instant, input: &mut Input) {
        let prefix = plan::prefix(4 + input.below(3));
        if self.statics.remove(&prefix).is_none() {
            let route = Route::new(Source::Static, Target::Blackhole);
            self.statics.insert(prefix, Route { tag: input.boundary(32), ..route });
        }
        self.export(now, prefix);
    }

    fn check(&mut self, now: Instant) {
        assert!(self.learned.len() <= self.variant.limit(MAX_ROUTES));
        let learned = self.ripng.routes(now).into_iter().filter(|it| it.sender.is_some());
        assert!(learned.map(|it| it.prefix).eq(self.learned.keys().copied()));
        let _ = (self.ripng.neighbors(now), self.ripng.interfaces(now));
    }

    /// Each link that this router is not on is one hop away.
    fn has_converged(&mut self, _: Instant) -> bool {
        let mut far = (0..4).filter(|link| Self::links_of(self.number).all(|it| it != *link));
        far.all(|link| self.learned.get(&plan::prefix(link)).is_some_and(|it| it.metric == 2))
    }

    fn forge(link: u8, input: &mut Input) -> Datagram {
        let mut entries = input.list(5, |input| match input.below(12) {
            0 => Entry::WHOLE_TABLE,
            1 => Entry::next_hop(input.maybe(Input::address)),
            _ => Entry::route(input.prefix(), input.below(18), input.boundary_u16()),
        });
        if input.rarely() {
            entries = entries.repeat(20);
        }
        let command = input.pick(&[Command::Response, Command::Response, Command::Request]);
        let source = if input.rarely() { input.address() } else { plan::link_local(input.host()) };
        let unicast = plan::address(link, input.host());
        Datagram {
            source: SocketAddrV6::new(source, if input.rarely() { 9 } else { PORT }, 0, 0),
            destination: SocketAddrV6::new(input.pick(&[ALL_RIP_ROUTERS, unicast]), PORT, 0, 0),
            hop_limit: if input.rarely() { 1 } else { 255 },
            payload: Packet { command, entries }.encode(),
        }
    }

    fn damage(datagram: &mut Datagram, input: &mut Input) {
        input.damage(&mut datagram.payload);
    }
}
