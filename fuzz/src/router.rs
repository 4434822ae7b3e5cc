//! The IPv6 router with the pipeline: neighbour discovery, advertisements, errors and the RIB.

use std::time::{Duration, Instant};

use control::router::{
    self, Address, Advertising, Config, Demand, DemandCommand, Multicast, Path, Port, Route,
    Source, Target,
};
use fib::{Adjacency, Capacity, Injection, PortFlags, PortId, Role, RouteReader, Update, Writer};
use wire::NodeId;
use wire::ethernet::Ethernet;

use crate::frames::{self, RECEIVE, Worker};
use crate::network::{self, Node, Variant};
use crate::{Input, plan};

const MAX_ROUTES: usize = 12;

pub fn run(script: &[u8]) {
    network::run::<Router>(script);
}

struct Router {
    variant: Variant,
    router: router::Router,
    worker: Worker,
    reader: RouteReader,
}

fn addresses() -> impl Iterator<Item = Address> {
    Router::links_of(1).flat_map(|link| {
        [plan::link_local(1), plan::address(link, 1)].map(|address| Address {
            address,
            port: Some(plan::port(link)),
            prefix: Some(ipnet::Ipv6Net::new_assert(address, 64).trunc()),
            tentative: false,
        })
    })
}

fn path(input: &mut Input) -> Path {
    let link = input.below(3);
    match input.below(4) {
        0 => Path::OnLink(plan::port(link)),
        1 => Path::Gateway(plan::port(link), plan::link_local(input.host())),
        2 => Path::Gateway(plan::port(link), plan::address(link, input.host())),
        _ => Path::Recursive(plan::address(input.below(6), input.host())),
    }
}

fn route(input: &mut Input) -> Route {
    let target = match input.below(8) {
        0 => Target::Blackhole,
        1 => Target::Unreachable,
        2 => Target::OnDemand,
        3 => {
            let hop = Path::Gateway(plan::port(input.below(3)), plan::link_local(input.host()));
            Target::Watched(plan::address(4, input.host()), hop)
        }
        _ => Target::Paths((0..=input.below(3)).map(|_| path(input)).collect()),
    };
    Route::new(input.pick(&[Source::Static, Source::Ospf, Source::Loadng]), target)
}

impl Node for Router {
    type Packet = Vec<u8>;
    const LINKS: &[&[u8]] = &[&[1], &[1], &[1]];
    const CONVERGENCE_TIMEOUT: Duration = Duration::from_secs(80);
    const LONGEST_PAUSE: Duration = Duration::from_secs(66);

    fn boot(_: u8, variant: Variant, seed: u64, now: Instant) -> Self {
        let capacity = Capacity { terminals: 1, routes: MAX_ROUTES };
        let writer = Writer::on_heap(NodeId::new(1).unwrap(), capacity).unwrap();
        let worker = Worker::new(writer.fib(), false, now);
        let reader = RouteReader::new(writer.fib());
        let reachable_time = Duration::from_secs(10);
        let config = Config { max_routes: MAX_ROUTES, reachable_time, icmp_rate: 10 };
        let mut this = Self {
            variant,
            router: router::Router::new(config, writer, seed, now),
            worker,
            reader,
        };
        this.reconfigure(now, variant);
        this
    }

    fn reconfigure(&mut self, now: Instant, variant: Variant) {
        self.variant = variant;
        let kept = addresses().skip(if variant.has(6) { 3 } else { 0 });
        self.router.set_addresses(now, kept.collect());
        let demand = Demand {
            ports: vec![plan::port(0)],
            probe_interval: Duration::from_secs(2),
            timeout: Duration::from_secs(6),
        };
        self.router.execute(now, DemandCommand::Serve(variant.has(3).then_some(demand)));
    }

    fn set_link(&mut self, now: Instant, link: u8, up: bool) {
        let (id, mac) = (plan::port(link), plan::mac(link, 1));
        let mtu = plan::MTU;
        let flags = PortFlags::from(Role::Routed).with(PortFlags::UP, up);
        let entry = fib::Port { ifindex: u32::from(link) + 1, mac, mtu, flags };
        self.router.writer().apply(Update::Port(id, Some(entry))).unwrap();
        let advertising = self.variant.has(0).then(|| Advertising {
            interval: Duration::from_secs(20),
            lifetime: 60,
            prefixes: self.variant.has(4).then(|| vec![plan::prefix(5)]),
            valid_lifetime: u32::MAX,
            preferred_lifetime: 60,
            mtu: None,
            dns_servers: vec![plan::address(0, 2)],
            managed: false,
            other: false,
        });
        let settings = crate::mld::settings(self.variant);
        let multicast = self.variant.has(1).then_some(Multicast { settings, upstream: link == 2 });
        self.router.set_port(now, id, up.then_some(Port { mac, mtu, advertising, multicast }));
    }

    fn receive(&mut self, now: Instant, link: u8, frame: &Vec<u8>) {
        self.worker.forward(RECEIVE, now, plan::port(link), frame);
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Vec<u8>)>) -> Option<Instant> {
        self.worker.effects.routing_events.drain(..).for_each(|it| self.router.observe(now, it));
        let due = self.router.poll(now);
        self.router.take_demand_events();
        while let Some(injection) = self.router.next_injection() {
            let Injection::Send(port, frame) = injection else { panic!("{injection:?}") };
            assert!(Ethernet::parse(&frame).unwrap().required_mtu() <= plan::MTU.into());
            // A unicast frame may be a forwarded packet, which is as its sender made it.
            if frame[0] == 0x33 {
                frames::check_own(&frame);
            }
            sent.push((port, frame));
        }
        sent.append(&mut self.worker.effects.sent);
        due
    }

    fn act(&mut self, now: Instant, input: &mut Input) {
        let (prefix, route) = (input.prefix(), route(input));
        let port = plan::port(input.below(3));
        let router = &mut self.router;
        match input.below(12) {
            0..4 => drop(router.set_routes(now, &[prefix], &route)),
            4 | 5 => drop(router.add_paths(now, prefix, &route)),
            6 => drop(router.remove_routes(now, &[prefix], route.source)),
            7 => router.remove_source(now, route.source),
            8 => router.execute(now, DemandCommand::Refuse(input.address())),
            9 => router.execute(now, DemandCommand::Discard(input.address(), port)),
            10 => router.execute(now, DemandCommand::Solicit(port, plan::address(0, input.host()))),
            _ => router.send_own(now, &Self::forge(0, input)[wire::ethernet::HEADER_LEN..]),
        }
    }

    /// The FIB must agree with the RIB.
    fn check(&mut self, _: Instant) {
        assert!(self.router.usage().routes <= MAX_ROUTES);
        let _ = (self.router.routes(), self.router.neighbors());
        let fib = self.router.writer().fib().clone();
        for address in (0..6).flat_map(|link| [1, 2, 5].map(|host| plan::address(link, host))) {
            let member = fib.member(self.reader.lookup(&address.octets()).group(), || [0; 5]);
            let target = self.router.route_to(address).map_or(Target::Unreachable, |it| it.target);
            let agrees = match fib.adjacency(member) {
                Adjacency::Local => target == Target::Local,
                Adjacency::Blackhole => target == Target::Blackhole,
                Adjacency::Unreachable => matches!(target, Target::Unreachable | Target::OnDemand),
                Adjacency::OnLink(on) | Adjacency::Unresolved(on) | Adjacency::Neighbor(on, _) => {
                    let is_on = |it: &Path| matches!(*it, Path::OnLink(port) | Path::Gateway(port, _) if port == on);
                    target.paths().iter().any(is_on)
                }
            };
            assert!(agrees, "{address} has {target:?} and {:?}", fib.adjacency(member));
        }
    }

    fn has_converged(&mut self, _: Instant) -> bool {
        let connected =
            self.router.routes().into_iter().filter(|it| it.source == Source::Connected);
        connected.filter(|it| it.active).count() == Self::LINKS.len()
    }

    fn forge(link: u8, input: &mut Input) -> Vec<u8> {
        frames::any(plan::mac(link, 1), input)
    }

    fn damage(frame: &mut Vec<u8>, input: &mut Input) {
        frames::damage(frame, input);
    }
}
