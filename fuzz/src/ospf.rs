//! OSPFv3: a backbone of three routers, two of which border an area with a fourth.
//! If that area is normal, a virtual link crosses it to a third.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use control::ospf::{
    Algorithm, Area, AreaKind, Attachment, Config, Key, NeighborState, Network, Ospf, Range,
    Redistributed, Route, Settings,
};
use control::{Datagram, Protocol};
use fib::PortId;
use ipnet::Ipv6Net;
use testnet::routing::apply_changes;
use wire::ip::IPV6_HEADER_LEN;
use wire::ospf::*;

use crate::network::{self, Gauge, Node, Variant};
use crate::{Input, plan};

/// The link that the virtual link's ends share.
const TRANSIT_LINK: u8 = 1;
const MAX_LSAS: usize = 120;

/// The authentication sequence number, which must rise from each run of a router to the next.
static TRAILER_SEQUENCE: AtomicU64 = AtomicU64::new(0);

pub fn run(script: &[u8]) {
    network::run::<Router>(script);
}

pub(crate) struct Router {
    number: u8,
    variant: Variant,
    ospf: Ospf,
    routes: BTreeMap<Ipv6Net, Route>,
    lsas: Gauge,
}

fn config(number: u8, variant: Variant) -> Config {
    let kind = [AreaKind::Normal, AreaKind::Normal, AreaKind::Stub, AreaKind::Nssa];
    let kind = kind[usize::from(variant.0 & 3)];
    let has_virtual_link = variant.0 & 3 == 1;
    let key = (variant.has(2) && variant.has(3)).then(|| Key::new(1, Algorithm::Sha256, b"key"));
    let settings = |name: String, attachment, area| Settings {
        key: key.clone(),
        cost: if variant.has(4) { u16::MAX } else { 10 },
        priority: if variant.has(5) { 0 } else { 1 },
        ..Settings::new(name, attachment, AreaId(area))
    };
    let mut interfaces = Vec::from_iter(network::ports_of::<Router>(number).map(|(link, port)| {
        let is_pair = link == TRANSIT_LINK && variant.has(2);
        let network = if is_pair { Network::PointToPoint } else { Network::Broadcast };
        let area = if link == 3 && has_virtual_link { 2 } else { link.min(1).into() };
        settings(link.to_string(), Attachment::Port(port, network), area)
    }));
    if has_virtual_link && matches!(number, 2 | 4) {
        let peer = RouterId(6 - u32::from(number));
        interfaces.push(settings(
            "virtual".into(),
            Attachment::Virtual { transit: AreaId(1), peer },
            0,
        ));
    }
    let range = Range { prefix: Ipv6Net::new_assert(plan::address(0, 0), 16), advertise: true };
    let ranges = variant.has(6).then_some(range).into_iter().collect();
    Config {
        router_id: RouterId(number.into()),
        interfaces,
        areas: [(AreaId(1), Area { kind, ranges, ..Area::DEFAULT })].into(),
        max_lsas: variant.limit(MAX_LSAS),
        lsa_interval: Config::DEFAULT_LSA_INTERVAL,
        trailer_sequence: TRAILER_SEQUENCE.fetch_add(1 << 24, Relaxed),
        redistribution: Default::default(),
    }
}

impl Node for Router {
    type Packet = Datagram;
    const LINKS: &[&[u8]] = &[&[1, 2, 3], &[2, 4], &[3, 4], &[4]];
    const CONVERGENCE_TIMEOUT: Duration = Duration::from_secs(320);
    const LONGEST_PAUSE: Duration = Duration::from_secs(2100);

    fn boot(number: u8, variant: Variant, seed: u64, now: Instant) -> Self {
        let ospf = Ospf::new(config(number, variant), seed, now);
        Self { number, variant, ospf, routes: BTreeMap::new(), lsas: Gauge::default() }
    }

    fn reconfigure(&mut self, now: Instant, variant: Variant) {
        self.variant = variant;
        self.ospf.reconfigure(now, config(self.number, variant));
    }

    fn set_link(&mut self, now: Instant, link: u8, up: bool) {
        self.ospf.set_link(now, plan::port(link), up.then(|| plan::link(link, self.number)));
    }

    fn receive(&mut self, now: Instant, link: u8, it: &Datagram) {
        if plan::is_for(self.number, *it.destination.ip()) {
            self.ospf.receive(now, plan::port(link), it);
        }
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Datagram)>) -> Option<Instant> {
        let due = self.ospf.poll(now);
        apply_changes(&mut self.routes, self.ospf.take_table_changes());
        while let Some((port, it)) = self.ospf.next_transmit() {
            let (packet, _) = Packet::parse(&it.payload).expect("a packet that is sent parses");
            let fits = IPV6_HEADER_LEN + it.payload.len() <= plan::MTU.into();
            match &packet.body {
                // One LSA may be too long for any packet, and is left to IPv6 to fragment.
                Body::Update(lsas) => {
                    assert!(fits || lsas.len() == 1);
                    assert!(lsas.iter().all(|it| it.has_right_checksum() && it.is_well_formed()));
                }
                _ => assert!(fits),
            }
            sent.push((port.unwrap_or(plan::port(TRANSIT_LINK)), it));
        }
        due
    }

    fn act(&mut self, now: Instant, input: &mut Input) {
        let route = (!input.rarely()).then(|| Redistributed {
            type_2: input.flag(),
            metric: input.boundary(24).min(INFINITY - 1),
            tag: input.maybe(|it| it.boundary(32)),
            via: input.maybe(|it| plan::address(it.below(4), 9)),
        });
        self.ospf.redistribute(now, plan::prefix(4 + input.below(3)), route);
    }

    fn check(&mut self, now: Instant) {
        let own = self.ospf.router_id();
        let foreign = self.ospf.database(now).into_iter().filter(|it| it.header.key.router != own);
        self.lsas.check(foreign.count(), self.variant.limit(MAX_LSAS));
        let for_the_rib = self.ospf.routes().into_iter().filter(|(_, it)| !it.is_own);
        assert_eq!(BTreeMap::from_iter(for_the_rib), self.routes);
        let _ = (self.ospf.interfaces(), self.ospf.neighbors(now));
    }

    fn has_converged(&mut self, now: Instant) -> bool {
        let is_reached = |link: u8| {
            Self::links_of(self.number).any(|it| it == link)
                || self.routes.contains_key(&plan::prefix(link))
        };
        let mut states = self.ospf.neighbors(now).into_iter().filter_map(|it| it.state);
        (0..4).all(is_reached) && states.all(|it| it == NeighborState::Full)
    }

    fn forge(link: u8, input: &mut Input) -> Datagram {
        let on_link = Self::LINKS[usize::from(link)];
        let from = if input.rarely() { input.host() } else { input.pick(on_link) };
        let options = input.pick(&[0x13, 0x13, 0x11, 0x19]);
        let body = match input.below(12) {
            0 => Body::Hello(Hello {
                interface: input.below(4).into(),
                priority: input.boundary_u8(),
                options,
                hello_interval: 10,
                dead_interval: 40,
                designated: router(input),
                backup: router(input),
                neighbors: input.list(4, router),
            }),
            1 => Body::Description(Description {
                options,
                mtu: input.pick(&[plan::MTU, plan::MTU, 0]),
                flags: input.below(8),
                sequence: input.boundary(32),
                headers: input.list(2, |it| lsa(it).header),
            }),
            2 => Body::Request(input.list(3, key)),
            3 => Body::Ack(input.list(2, |it| lsa(it).header)),
            _ => Body::Update((0..=input.below(3)).map(|_| lsa(input)).collect()),
        };
        let area = AreaId(link.min(1).into());
        let packet = Packet { router: RouterId(from.into()), area, instance: 0, body };
        let unicast = plan::link_local(input.pick(on_link));
        let destination = input.pick(&[ALL_SPF_ROUTERS, ALL_SPF_ROUTERS, ALL_D_ROUTERS, unicast]);
        let source = plan::link_local(from);
        Datagram::on_link(source, destination, 0, packet.encode_between(source, destination))
    }

    fn damage(it: &mut Datagram, input: &mut Input) {
        input.damage(&mut it.payload);
        let Ok((mut packet, _)) = Packet::parse(&it.payload) else { return };
        if let Body::Update(lsas) = &mut packet.body {
            for lsa in lsas {
                // A router ignores an LSA that is not newer, so the sequence number goes up.
                let LsaHeader { age, key, sequence, .. } = lsa.header;
                *lsa = aged(age, Lsa::new(key, sequence.saturating_add(1), lsa.body.clone()));
            }
        }
        it.payload = packet.encode_between(*it.source.ip(), *it.destination.ip());
    }
}

fn aged(age: u16, lsa: Lsa) -> Lsa {
    Lsa { header: LsaHeader { age, ..lsa.header }, ..lsa }
}

fn router(input: &mut Input) -> RouterId {
    RouterId(input.below(6).into())
}

fn key(input: &mut Input) -> LsaKey {
    let known = [0x2001, 0x2002, 0x2003, 0x2004, 0x4005, 0x2007, 0x0008, 0x2009];
    let unknown = [0x2006, 0xa006, 0xc006, 0xe006];
    let kind = LsaType(if input.rarely() { input.pick(&unknown) } else { input.pick(&known) });
    LsaKey { kind, router: router(input), id: input.pick(&[0, 0, 1, 2, 3, u32::MAX]) }
}

fn prefix(input: &mut Input) -> Prefix {
    Prefix {
        net: input.prefix(),
        options: input.pick(&[0, 0, 1, 2, 8, 8]),
        metric: input.boundary_u16(),
    }
}

fn lsa(input: &mut Input) -> Lsa {
    let key = key(input);
    let options = input.pick(&[0x13, 0x13, 0x19, 0x03, 0]);
    let contents = match key.kind {
        LsaType::ROUTER => {
            let links = input.list(3, |input| RouterLink {
                kind: LinkKind(input.pick(&[1, 2, 2, 4])),
                metric: input.boundary_u16(),
                interface: input.below(4).into(),
                neighbor_interface: input.below(4).into(),
                neighbor: router(input),
            });
            Contents::Router(RouterLsa { flags: input.below(32), options, links })
        }
        LsaType::NETWORK => Contents::Network { options, routers: input.list(4, router) },
        LsaType::INTER_AREA_PREFIX => {
            Contents::InterAreaPrefix { metric: input.boundary(24), prefix: prefix(input) }
        }
        LsaType::INTER_AREA_ROUTER => {
            Contents::InterAreaRouter { options, metric: input.boundary(24), router: router(input) }
        }
        LsaType::EXTERNAL | LsaType::NSSA => Contents::External(External {
            prefix: prefix(input),
            type_2: input.flag(),
            metric: input.boundary(24),
            forwarding: input.maybe(Input::address),
            tag: input.maybe(|it| it.boundary(32)),
            reference: None,
        }),
        LsaType::LINK => {
            let (address, prefixes) = (input.address(), input.list(3, prefix));
            Contents::Link { priority: 1, options, address, prefixes }
        }
        LsaType::INTRA_AREA_PREFIX => {
            let kind = input.pick(&[LsaType::ROUTER, LsaType::NETWORK]);
            let owner = LsaKey { kind, id: input.below(3).into(), ..key };
            Contents::IntraAreaPrefix { owner, prefixes: input.list(3, prefix) }
        }
        _ => Contents::Unknown(vec![0; input.pick(&[0, 4, 1400])]),
    };
    let age = input.pick(&[0, 0, 0, 0, 1799, 3590, 3599, 3600, u16::MAX]);
    aged(age, Lsa::new(key, input.boundary(32).cast_signed(), contents.encode()))
}
