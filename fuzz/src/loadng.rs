//! LOADng: four routers with two ways between the first and the last, which serves a LAN.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use control::loadng::{Config, Keys, Loadng, Settings};
use control::router::{DemandEvent, Flow, Route};
use control::{Datagram, OnDemand, Protocol};
use fib::PortId;
use ipnet::Ipv6Net;
use testnet::routing::apply_changes;
use wire::loadng::{Message, Metric, RouteError, Routing, Types};
use wire::rfc5444::{self, ALL_MANET_ROUTERS, Tlv};

use crate::network::{self, Node, Variant};
use crate::{Input, plan};

const LAN: u8 = 3;
const MAX_ROUTES: usize = 8;

pub fn run(script: &[u8]) {
    network::run::<Router>(script);
}

pub(crate) struct Router {
    number: u8,
    loadng: Loadng,
    rib: BTreeMap<Ipv6Net, Route>,
}

fn config(number: u8, variant: Variant) -> Config {
    let ports = network::ports_of::<Router>(number).skip(variant.has(4).into());
    let ports = ports.map(|(link, port)| {
        let settings = Settings {
            passive: link == LAN || (variant.has(5) && link == 1),
            weak: link == 1,
            ack_required: !variant.has(2),
            bidirectional_only: !variant.has(2),
            ..Settings::DEFAULT
        };
        (port, settings)
    });
    let metrics = [Metric::HopCount, Metric::Additive(0.0), Metric::WeakLinks(0)];
    let keys = (variant.has(2) && variant.has(3)).then(|| b"key".to_vec());
    Config {
        prefixes: vec![Ipv6Net::new_assert(
            plan::address(0, 0),
            if variant.has(6) { 32 } else { 16 },
        )],
        ports: ports.collect(),
        metric: metrics[usize::from(variant.0 & 3) % 3],
        keys: Keys::new(keys.as_slice()),
        // A node that restarts begins its clock again.
        clock_tolerance: Duration::from_secs(1 << 20),
        max_routes: variant.limit(MAX_ROUTES),
        ..Config::default()
    }
}

fn station(input: &mut Input) -> Ipv6Addr {
    if input.rarely() {
        input.address()
    } else {
        plan::address(input.pick(&[0, 0, LAN]), input.host())
    }
}

impl Node for Router {
    type Packet = Datagram;
    const LINKS: &[&[u8]] = &[&[1, 2, 3], &[2, 4], &[3, 4], &[4]];
    const CONVERGENCE_TIMEOUT: Duration = Duration::from_secs(160);
    const LONGEST_PAUSE: Duration = Duration::from_secs(66);

    fn boot(number: u8, variant: Variant, seed: u64, now: Instant) -> Self {
        let mut loadng = Loadng::new(config(number, variant), seed, now);
        loadng.set_address(plan::address(0, number), true);
        Self { number, loadng, rib: BTreeMap::new() }
    }

    fn reconfigure(&mut self, now: Instant, variant: Variant) {
        self.loadng.reconfigure(now, config(self.number, variant));
    }

    fn set_link(&mut self, now: Instant, link: u8, up: bool) {
        self.loadng.set_link(now, plan::port(link), up.then(|| plan::link(link, self.number)));
    }

    fn receive(&mut self, now: Instant, link: u8, it: &Datagram) {
        if plan::is_for(self.number, *it.destination.ip()) {
            self.loadng.receive(now, plan::port(link), it);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Datagram)>) -> Option<Instant> {
        let due = self.loadng.poll(now);
        apply_changes(&mut self.rib, self.loadng.take_route_changes());
        self.loadng.take_commands();
        while self.loadng.next_outcome().is_some() {}
        while let Some((port, it)) = self.loadng.next_transmit() {
            for raw in rfc5444::parse(&it.payload).expect("a packet that is sent parses") {
                let raw = raw.expect("its messages parse");
                let kind = Types::DEFAULT.kind_of(raw.kind).expect("they are LOADng's");
                Message::<Ipv6Addr>::read(kind, &raw).expect("they are complete");
            }
            sent.push((port.expect("LOADng names a port"), it));
        }
        due
    }

    fn act(&mut self, now: Instant, input: &mut Input) {
        let (port, neighbor) = (plan::port(input.below(4)), plan::link_local(input.host()));
        let (source, destination) = (station(input), station(input));
        let arrival = input.flag().then_some(port);
        let neighbor_if_any = arrival.and(input.flag().then_some(neighbor));
        let flow = Flow { source, destination, arrival, neighbor: neighbor_if_any };
        let event = match input.below(8) {
            0..3 => DemandEvent::Miss(flow),
            3 => DemandEvent::Undelivered(flow),
            4 => DemandEvent::Used(vec![source, destination]),
            5 => DemandEvent::Lost(port, neighbor),
            6 => DemandEvent::Heard(plan::port(LAN), destination),
            _ => return self.loadng.discover(now, destination).unwrap_or(()),
        };
        self.loadng.observe(now, event);
    }

    /// The RIB must have just the routes that data may take.
    fn check(&mut self, now: Instant) {
        let routes = self.loadng.routes(now).into_iter().filter(|it| it.sequence.is_some());
        let all = BTreeSet::from_iter(routes.clone().map(|it| it.destination));
        assert!(all.len() <= MAX_ROUTES);
        let hosts = self.rib.keys().filter(|it| it.prefix_len() == 128).map(Ipv6Net::addr);
        let usable = routes.filter(|it| it.bidirectional).map(|it| it.destination);
        assert_eq!(Vec::from_iter(hosts), Vec::from_iter(usable));
        let _ = (self.loadng.blacklisted(now), self.loadng.pending_acks(now));
        let _ = (self.loadng.destinations(), self.loadng.discoveries(), self.loadng.counters());
    }

    /// The first router can find the last.
    fn has_converged(&mut self, now: Instant) -> bool {
        let far = plan::address(0, 4);
        let has_route = self.number != 1 || self.rib.contains_key(&far.into());
        if !has_route {
            let _ = self.loadng.discover(now, far);
        }
        has_route
    }

    fn forge(_: u8, input: &mut Input) -> Datagram {
        let (originator, destination) = (station(input), station(input));
        let sequence = input.boundary_u16();
        let hop_limit = input.boundary_u8();
        let metric = match input.below(3) {
            0 => Metric::HopCount,
            1 => Metric::Additive(input.pick(&[0.0, 1.0, 1e-40, f32::MAX])),
            _ => Metric::WeakLinks(input.boundary_u8()),
        };
        let hop_count = input.boundary_u8();
        let routing = Routing { originator, destination, sequence, metric, hop_count, hop_limit };
        let message = match input.below(6) {
            0 | 1 => Message::Request(routing),
            2 | 3 => Message::Reply { routing, ack_required: input.flag() },
            4 => Message::Ack { sequence, destination },
            _ => {
                let unreachable = station(input);
                let code = input.below(2);
                Message::Error(RouteError { originator, destination, unreachable, code, hop_limit })
            }
        };
        let mut raw = message.build(Types::DEFAULT);
        if input.rarely() {
            let (kind, extension) = (input.pick(&[5, 6, 128, 129, 200]), input.below(3));
            raw.tlvs.push(Tlv::new(kind, extension, &input.list(6, Input::byte)));
        }
        let (source, unicast) = (plan::link_local(input.host()), plan::link_local(input.host()));
        let destination = input.pick(&[ALL_MANET_ROUTERS, unicast]);
        Datagram::on_link(source, destination, rfc5444::UDP_PORT, raw.packet())
    }

    fn damage(it: &mut Datagram, input: &mut Input) {
        input.damage(&mut it.payload);
        let size = it.payload.len().saturating_sub(1) as u16;
        if let [0, _, _, high, low, ..] = &mut it.payload[..] {
            [*high, *low] = size.to_be_bytes();
        }
    }
}
