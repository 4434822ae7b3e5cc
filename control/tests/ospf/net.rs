//! Numbered routers on numbered links.
//!
//! Router R has the ID 0.0.0.R. On link L it has port L, fd00:L::R, and fe80::R as on all its links.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use rbridge_control::ospf::*;
use rbridge_control::router::Link;
use rbridge_control::router::Path;
use rbridge_control::{Datagram, Protocol};
use wire::ospf::{
    ALL_SPF_ROUTERS, AreaId, Body, Contents, Lsa, LsaHeader, LsaKey, LsaType, Packet, RouterId,
};

pub fn id(router: u8) -> RouterId {
    RouterId(router.into())
}

pub fn port(link: u8) -> PortId {
    PortId::new(link.into())
}

pub fn address(link: u8, host: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, link.into(), 0, 0, 0, 0, 0, host.into())
}

pub fn link_local(router: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, router.into())
}

pub fn prefix(link: u8) -> Ipv6Net {
    Ipv6Net::new_assert(address(link, 0), 64)
}

pub fn type_1(metric: u32) -> Redistributed {
    Redistributed { type_2: false, metric, tag: None, via: None }
}

pub fn type_2(metric: u32) -> Redistributed {
    Redistributed { type_2: true, ..type_1(metric) }
}

pub fn lsa(kind: LsaType, router: u8, number: u32, sequence: i32, contents: &Contents) -> Lsa {
    Lsa::new(LsaKey { kind, router: id(router), id: number }, sequence, contents.encode())
}

/// Routers 1 and 2 on link 1, with links 11 and 12 behind them.
pub fn pair() -> Net {
    Net::new(&[(1, 0, &[1, 2]), (11, 0, &[1]), (12, 0, &[2])])
}

/// Routers 1, 2 and 3 running in a row, with link 11 at one end and 13 at the other.
pub fn row() -> Net {
    let mut net = Net::new(&[(1, 0, &[1, 2]), (2, 0, &[2, 3]), (11, 0, &[1]), (13, 0, &[3])]);
    net.start_all();
    net
}

pub type Transmit = (Option<PortId>, Datagram);

pub struct Node {
    pub config: Config,
    /// Those that are up.
    pub links: BTreeMap<u8, Link>,
    pub externals: BTreeMap<Ipv6Net, Redistributed>,
    pub routes: BTreeMap<Ipv6Net, Route>,
    ospf: Option<Ospf>,
    deadline: Option<Instant>,
}

pub struct Net {
    pub now: Instant,
    pub nodes: BTreeMap<u8, Node>,
    pub random: fastrand::Rng,
    pub loss_percent: u8,
    /// Every packet, with its sender, while this is `Some`.
    pub capture: Option<Vec<(u8, Transmit)>>,
}

impl Net {
    /// Each link with its area and its routers, none of which runs yet.
    pub fn new(links: &[(u8, u32, &[u8])]) -> Self {
        let mut nodes = BTreeMap::new();
        for &(link, area, routers) in links {
            for &router in routers {
                let node = nodes.entry(router).or_insert_with(|| Node::new(router));
                let attachment = Attachment::Port(port(link), Network::Broadcast);
                node.config.interfaces.push(Settings::new(
                    link.to_string(),
                    attachment,
                    AreaId(area),
                ));
                let addresses = vec![Ipv6Net::new_assert(address(link, router), 64)];
                node.links
                    .insert(link, Link { mtu: 1500, source: Some(link_local(router)), addresses });
            }
        }
        let random = fastrand::Rng::with_seed(1);
        Self { now: Instant::now(), nodes, random, loss_percent: 0, capture: None }
    }

    pub fn node(&mut self, router: u8) -> &mut Node {
        self.nodes.get_mut(&router).unwrap()
    }

    /// Changes take effect at the router's next start or reload.
    pub fn settings(&mut self, router: u8, link: u8) -> &mut Settings {
        let mut interfaces = self.node(router).config.interfaces.iter_mut();
        interfaces.find(|it| it.name == link.to_string()).unwrap()
    }

    pub fn set_area(&mut self, area: u32, settings: &Area) {
        for node in self.nodes.values_mut() {
            node.config.areas.insert(AreaId(area), settings.clone());
        }
    }

    pub fn virtual_link(&mut self, transit: u32, a: u8, b: u8) {
        for (from, to) in [(a, b), (b, a)] {
            let attachment = Attachment::Virtual { transit: AreaId(transit), peer: id(to) };
            let settings = Settings::new("virtual".into(), attachment, AreaId::BACKBONE);
            self.node(from).config.interfaces.push(settings);
        }
    }

    /// With no memory of an earlier run.
    pub fn start(&mut self, router: u8) {
        let (now, seed) = (self.now, self.random.u64(..));
        let node = self.node(router);
        node.config.trailer_sequence += 1 << 32;
        let mut ospf = Ospf::new(node.config.clone(), seed, now);
        node.links.iter().for_each(|(link, it)| ospf.set_link(now, port(*link), Some(it.clone())));
        node.externals.iter().for_each(|(prefix, it)| ospf.redistribute(now, *prefix, Some(*it)));
        (node.ospf, node.deadline, node.routes) = (Some(ospf), Some(now), BTreeMap::new());
    }

    /// Starts them all, and lets them settle.
    pub fn start_all(&mut self) {
        Vec::from_iter(self.nodes.keys().copied())
            .into_iter()
            .for_each(|router| self.start(router));
        self.run(120);
    }

    pub fn reload(&mut self, router: u8) {
        let config = self.node(router).config.clone();
        self.act(router, |ospf, now| ospf.reconfigure(now, config));
    }

    pub fn kill(&mut self, router: u8) {
        let node = self.node(router);
        (node.ospf, node.deadline, node.routes) = (None, None, BTreeMap::new());
    }

    pub fn ospf(&self, router: u8) -> &Ospf {
        self.nodes[&router].ospf.as_ref().unwrap()
    }

    pub fn act(&mut self, router: u8, deed: impl FnOnce(&mut Ospf, Instant)) {
        let now = self.now;
        let node = self.node(router);
        if let Some(ospf) = &mut node.ospf {
            deed(ospf, now);
            node.deadline = Some(now);
        }
    }

    pub fn change_link(&mut self, router: u8, link: u8, change: impl FnOnce(&mut Link)) {
        change(self.node(router).links.get_mut(&link).unwrap());
        let changed = self.node(router).links[&link].clone();
        self.act(router, |ospf, now| ospf.set_link(now, port(link), Some(changed)));
    }

    pub fn unplug(&mut self, router: u8, link: u8) {
        self.node(router).links.remove(&link);
        self.act(router, |ospf, now| ospf.set_link(now, port(link), None));
    }

    pub fn redistribute(&mut self, router: u8, prefix: Ipv6Net, route: Option<Redistributed>) {
        self.node(router).externals.remove(&prefix);
        self.node(router).externals.extend(route.map(|route| (prefix, route)));
        self.act(router, |ospf, now| ospf.redistribute(now, prefix, route));
    }

    /// Gives a router an update in the name of its neighbour on a backbone link.
    pub fn inject(&mut self, link: u8, from: u8, to: u8, lsas: Vec<Lsa>) {
        self.inject_packet(link, from, to, Body::Update(lsas));
    }

    pub fn inject_packet(&mut self, link: u8, from: u8, to: u8, body: Body) {
        let packet = Packet { router: id(from), area: AreaId(0), instance: 0, body };
        let payload = packet.encode_between(link_local(from), ALL_SPF_ROUTERS);
        let datagram = Datagram::on_link(link_local(from), ALL_SPF_ROUTERS, 0, payload);
        self.act(to, |ospf, now| ospf.receive(now, port(link), &datagram));
    }

    pub fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        let mut turns = 0;
        while let Some((at, router)) =
            self.nodes.iter().filter_map(|(router, it)| Some((it.deadline?, *router))).min()
            && at <= end
        {
            turns = if at > self.now { 0 } else { turns + 1 };
            assert!(turns < 100_000, "the clock stands still");
            self.now = self.now.max(at);
            let node = self.nodes.get_mut(&router).unwrap();
            let ospf = node.ospf.as_mut().unwrap();
            node.deadline = ospf.poll(self.now);
            for (prefix, route) in ospf.take_table_changes() {
                node.routes.remove(&prefix);
                node.routes.extend(route.map(|route| (prefix, route)));
            }
            for transmit in Vec::from_iter(std::iter::from_fn(|| ospf.next_transmit())) {
                self.deliver(router, &transmit);
                self.capture.iter_mut().for_each(|all| all.push((router, transmit.clone())));
            }
        }
        self.now = end;
    }

    fn deliver(&mut self, from: u8, (on, datagram): &Transmit) {
        let destination = datagram.destination.ip();
        let link = on.map(|it| it.index() as u8).or_else(|| {
            let last = self.trace(from, *destination)?.pop();
            let is_owner = |(_, router): &(u8, u8)| *router == destination.octets()[15];
            Some(last.filter(is_owner).map_or(destination.segments()[1] as u8, |(link, _)| link))
        });
        let Some(link) = link else { return };
        let hears = |it: &Link| destination.is_multicast() || it.source == Some(*destination);
        let hearers = self.nodes.iter().filter(|&(&router, node)| match on {
            Some(_) => router != from && node.links.get(&link).is_some_and(hears),
            None => router == destination.octets()[15],
        });
        for router in Vec::from_iter(hearers.map(|(router, _)| *router)) {
            if self.random.u8(..100) >= self.loss_percent {
                self.act(router, |ospf, now| ospf.receive(now, port(link), datagram));
            }
        }
    }

    /// The link and router of each hop, along the first of any equal paths. `None` if it does not arrive.
    pub fn trace(&self, mut router: u8, to: Ipv6Addr) -> Option<Vec<(u8, u8)>> {
        let mut hops = Vec::new();
        while hops.len() < 64 {
            let node = &self.nodes[&router];
            let attached = node.links.values().flat_map(|it| &it.addresses);
            if attached.chain(node.externals.keys()).any(|prefix| prefix.contains(&to)) {
                return Some(hops);
            }
            let (_, route) = node.routes.iter().rfind(|(prefix, _)| prefix.contains(&to))?;
            let Path::Gateway(port, via) = *route.paths.first()? else { return Some(hops) };
            router = via.octets()[15];
            hops.push((port.index() as u8, router));
            self.nodes.get(&router)?.links.get(&(port.index() as u8))?;
        }
        None
    }

    /// To a host on a link.
    pub fn path(&self, from: u8, link: u8) -> Option<Vec<(u8, u8)>> {
        self.trace(from, address(link, 99))
    }

    pub fn interface(&self, router: u8, name: impl ToString) -> InterfaceView {
        self.ospf(router).interfaces().into_iter().find(|it| it.name == name.to_string()).unwrap()
    }

    pub fn neighbor(&self, router: u8, other: u8) -> Option<NeighborView> {
        self.ospf(router).neighbors(self.now).into_iter().find(|it| it.router == id(other))
    }

    pub fn note(&self, router: u8, other: u8) -> String {
        self.neighbor(router, other).unwrap().note.unwrap()
    }

    /// Lets time pass, and returns each packet with its sender and port.
    pub fn listen(&mut self, seconds: u64) -> Vec<(u8, Option<PortId>, Body)> {
        self.capture = Some(Vec::new());
        self.run(seconds);
        let sent = self.capture.take().unwrap().into_iter();
        sent.map(|(from, (port, it))| (from, port, Packet::parse(&it.payload).unwrap().0.body))
            .collect()
    }

    pub fn is_full(&self, router: u8, other: u8) -> bool {
        self.neighbor(router, other).is_some_and(|it| it.state == Some(NeighborState::Full))
    }

    pub fn lsas(&self, router: u8, kind: LsaType) -> Vec<LsaHeader> {
        let all = self.ospf(router).database(self.now).into_iter();
        all.map(|it| it.header).filter(|it| it.key.kind == kind).collect()
    }

    /// All routers in an area, and all that hear of externals, hold the same LSAs, and none is flushed.
    #[track_caller]
    pub fn assert_synchronized(&self) {
        let mut first = BTreeMap::new();
        for (router, node) in self.nodes.iter().filter(|(_, it)| it.ospf.is_some()) {
            let (ospf, mut scopes) = (self.ospf(*router), BTreeMap::new());
            for area in ospf
                .interfaces()
                .iter()
                .filter(|it| it.state != InterfaceState::Down)
                .map(|it| it.area)
            {
                scopes.insert(Scope::Area(area), Vec::new());
                if node.config.areas.get(&area).is_none_or(|it| it.kind == AreaKind::Normal) {
                    scopes.insert(Scope::System, Vec::new());
                }
            }
            for LsaView { scope, header } in ospf.database(self.now) {
                assert!(!header.is_max_age(), "router {router} keeps {header:?}");
                scopes.entry(scope).and_modify(|all| all.push(LsaHeader { age: 0, ..header }));
            }
            for (scope, all) in scopes {
                assert_eq!(
                    *first.entry(scope).or_insert(all.clone()),
                    all,
                    "{scope:?} at {router}"
                );
            }
        }
    }
}

impl Node {
    fn new(router: u8) -> Self {
        let config = Config {
            router_id: id(router),
            interfaces: Vec::new(),
            areas: BTreeMap::new(),
            max_lsas: Config::DEFAULT_MAX_LSAS,
            lsa_interval: Config::DEFAULT_LSA_INTERVAL,
            trailer_sequence: 0,
            redistribution: Redistribution::default(),
        };
        let (links, externals, routes) = Default::default();
        Self { config, links, externals, routes, ospf: None, deadline: None }
    }
}
