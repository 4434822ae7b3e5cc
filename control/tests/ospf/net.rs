//! Numbered routers on numbered links with no delay. Router R has the ID 0.0.0.R, and the
//! addresses of [`testnet::plan`].

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use rbridge_control::ospf::*;
use rbridge_control::router::{Link, Path};
pub use rbridge_control::{Datagram, Protocol};
pub use testnet::plan::*;
use testnet::routing::{ROUTED, Rib, Router, apply_changes};
pub use testnet::secs;
use wire::ospf::{
    ALL_SPF_ROUTERS, AreaId, Body, Contents, Lsa, LsaHeader, LsaKey, LsaType, Packet, RouterId,
};

pub fn id(router: u8) -> RouterId {
    RouterId(router.into())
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

/// The routes that OSPF has given to the RIB, with OSPF's own details.
pub struct Routes(BTreeMap<Ipv6Net, Route>);

impl Rib<Ospf> for Routes {
    /// With a virtual link, OSPF sometimes asks for another poll at once.
    const MAX_REPOLLS: u32 = 15;

    fn poll(&mut self, now: Instant, ospf: &mut Ospf) -> Option<Instant> {
        let deadline = ospf.poll(now);
        apply_changes(&mut self.0, ospf.take_table_changes());
        deadline
    }
}

type Node = Router<u8, Ospf, Routes>;

/// What a router keeps while it is not running.
struct Setup {
    config: Config,
    /// The links that are up.
    links: BTreeMap<u8, Link>,
    externals: BTreeMap<Ipv6Net, Redistributed>,
}

pub struct Net {
    net: testnet::Network<Node>,
    setups: BTreeMap<u8, Setup>,
}

testnet::deref_to_network!(Net, Node);

impl Net {
    /// Takes each link with its area and its routers. No router runs yet.
    pub fn new(links: &[(u8, u32, &[u8])]) -> Self {
        let mut net = testnet::Network::new(1, Duration::ZERO);
        let mut setups = BTreeMap::new();
        for &(link, area, routers) in links {
            for &router in routers {
                let setup = setups.entry(router).or_insert_with(|| Setup::new(router));
                let attachment = Attachment::Port(port(link), Network::Broadcast);
                let settings = Settings::new(link.to_string(), attachment, AreaId(area));
                setup.config.interfaces.push(settings);
                setup.links.insert(link, link_state(link, router));
                net.attach(router, port(link));
            }
        }
        Self { net, setups }
    }

    fn setup(&mut self, router: u8) -> &mut Setup {
        self.setups.get_mut(&router).unwrap()
    }

    /// Changes take effect at the router's next start or reload.
    pub fn config(&mut self, router: u8) -> &mut Config {
        &mut self.setup(router).config
    }

    /// Changes take effect at the router's next start or reload.
    pub fn settings(&mut self, router: u8, link: u8) -> &mut Settings {
        let mut interfaces = self.config(router).interfaces.iter_mut();
        interfaces.find(|it| it.name == link.to_string()).unwrap()
    }

    pub fn set_area(&mut self, area: u32, settings: &Area) {
        for setup in self.setups.values_mut() {
            setup.config.areas.insert(AreaId(area), settings.clone());
        }
    }

    pub fn virtual_link(&mut self, transit: u32, a: u8, b: u8) {
        for (from, to) in [(a, b), (b, a)] {
            let attachment = Attachment::Virtual { transit: AreaId(transit), peer: id(to) };
            let settings = Settings::new("virtual".into(), attachment, AreaId::BACKBONE);
            self.config(from).interfaces.push(settings);
        }
    }

    /// Starts or restarts a router, with no memory of an earlier run.
    pub fn start(&mut self, router: u8) {
        let now = self.now();
        let seed = self.random.u64(..);
        let Setup { config, links, externals } = self.setup(router);
        config.trailer_sequence += 1 << 32;
        let mut node = Node::new(Ospf::new(config.clone(), seed, now), Routes(BTreeMap::new()));
        links.iter().for_each(|(link, it)| node.set_link(now, port(*link), Some(it.clone())));
        externals.iter().for_each(|(net, it)| node.protocol.redistribute(now, *net, Some(*it)));
        self.boot(router, node);
    }

    /// Starts every router, and lets the network converge.
    pub fn start_all(&mut self) {
        Vec::from_iter(self.setups.keys().copied()).into_iter().for_each(|it| self.start(it));
        self.run(secs(120));
    }

    pub fn reload(&mut self, router: u8) {
        let config = self.config(router).clone();
        self.act(router, |ospf, now| ospf.reconfigure(now, config));
    }

    pub fn ospf(&self, router: u8) -> &Ospf {
        &self[router].protocol
    }

    pub fn routes(&self, router: u8) -> &BTreeMap<Ipv6Net, Route> {
        &self[router].rib.0
    }

    /// Calls `action` with a router's OSPF and the time, if the router is running.
    pub fn act(&mut self, router: u8, action: impl FnOnce(&mut Ospf, Instant)) {
        let now = self.now();
        if let Some(node) = self.get_mut(router) {
            action(&mut node.protocol, now);
        }
    }

    fn set_link(&mut self, router: u8, link: u8, state: Option<Link>) {
        apply_changes(&mut self.setup(router).links, [(link, state.clone())]);
        if self.get(router).is_some() {
            self.net.act(router, |node, now| node.set_link(now, port(link), state));
        }
    }

    pub fn change_link(&mut self, router: u8, link: u8, change: impl FnOnce(&mut Link)) {
        let mut state = self.setups[&router].links[&link].clone();
        change(&mut state);
        self.set_link(router, link, Some(state));
    }

    pub fn unplug(&mut self, router: u8, link: u8) {
        self.set_link(router, link, None);
    }

    pub fn redistribute(&mut self, router: u8, prefix: Ipv6Net, route: Option<Redistributed>) {
        apply_changes(&mut self.setup(router).externals, [(prefix, route)]);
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
        self.deliver(to, port(link), datagram);
    }

    /// Lets time pass. The packets of virtual links follow the routers' routes.
    pub fn run(&mut self, time: Duration) {
        self.net.run_with(time, |net, sent| {
            let to = *sent.packet.destination.ip();
            if sent.port != ROUTED {
                net.transmit(sent);
            } else if let Some(mut hops) = trace(net, &self.setups, sent.node, to) {
                let owner = to.octets()[15];
                let last = hops.pop().filter(|(_, router)| *router == owner);
                let link = last.map_or(to.segments()[1] as u8, |(link, _)| link);
                if net.random.f32() >= net.loss {
                    net.deliver(owner, port(link), sent.packet);
                }
            }
        });
    }

    /// The link and router of each hop, along the first of any equal paths. `None` if it does not arrive.
    pub fn trace(&self, router: u8, to: Ipv6Addr) -> Option<Vec<(u8, u8)>> {
        trace(self, &self.setups, router, to)
    }

    /// The hops from a router to a host on a link.
    pub fn path(&self, from: u8, link: u8) -> Option<Vec<(u8, u8)>> {
        self.trace(from, address(link, 99))
    }

    pub fn interface(&self, router: u8, name: impl ToString) -> InterfaceView {
        self.ospf(router).interfaces().into_iter().find(|it| it.name == name.to_string()).unwrap()
    }

    pub fn neighbor(&self, router: u8, other: u8) -> Option<NeighborView> {
        self.ospf(router).neighbors(self.now()).into_iter().find(|it| it.router == id(other))
    }

    pub fn note(&self, router: u8, other: u8) -> String {
        self.neighbor(router, other).unwrap().note.unwrap()
    }

    /// Lets time pass, and returns each packet with its sender and port.
    pub fn listen(&mut self, time: Duration) -> Vec<(u8, PortId, Body)> {
        self.capture = true;
        self.run(time);
        self.capture = false;
        let body = |it: &Datagram| Packet::parse(&it.payload).unwrap().0.body;
        self.sent.drain(..).map(|it| (it.node, it.port, body(&it.packet))).collect()
    }

    pub fn is_full(&self, router: u8, other: u8) -> bool {
        self.neighbor(router, other).is_some_and(|it| it.state == Some(NeighborState::Full))
    }

    pub fn lsas(&self, router: u8, kind: LsaType) -> Vec<LsaHeader> {
        let all = self.ospf(router).database(self.now()).into_iter();
        all.map(|it| it.header).filter(|it| it.key.kind == kind).collect()
    }

    /// All routers in an area, and all that hear of externals, hold the same LSAs, and none is flushed.
    #[track_caller]
    pub fn assert_synchronized(&self) {
        let mut first = BTreeMap::new();
        for (router, node) in self.nodes() {
            let ospf = &node.protocol;
            let mut scopes = BTreeMap::new();
            let areas = &self.setups[&router].config.areas;
            let up = ospf.interfaces().into_iter().filter(|it| it.state != InterfaceState::Down);
            for area in up.map(|it| it.area) {
                scopes.insert(Scope::Area(area), Vec::new());
                if areas.get(&area).is_none_or(|it| it.kind == AreaKind::Normal) {
                    scopes.insert(Scope::System, Vec::new());
                }
            }
            for LsaView { scope, header } in ospf.database(self.now()) {
                assert!(!header.is_max_age(), "router {router} keeps {header:?}");
                scopes.entry(scope).and_modify(|all| all.push(LsaHeader { age: 0, ..header }));
            }
            for (scope, all) in scopes {
                let expected = first.entry(scope).or_insert(all.clone());
                assert_eq!(*expected, all, "{scope:?} at {router}");
            }
        }
    }
}

impl Setup {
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
        Self { config, links: BTreeMap::new(), externals: BTreeMap::new() }
    }
}

fn trace(
    net: &testnet::Network<Node>,
    setups: &BTreeMap<u8, Setup>,
    mut router: u8,
    to: Ipv6Addr,
) -> Option<Vec<(u8, u8)>> {
    let mut hops = Vec::new();
    while hops.len() < 64 {
        let Setup { links, externals, .. } = &setups[&router];
        let attached = links.values().flat_map(|it| &it.addresses);
        if attached.chain(externals.keys()).any(|prefix| prefix.contains(&to)) {
            return Some(hops);
        }
        let (_, route) = net.get(router)?.rib.0.iter().rfind(|(prefix, _)| prefix.contains(&to))?;
        let Path::Gateway(port, via) = *route.paths.first()? else { return Some(hops) };
        router = via.octets()[15];
        hops.push((port.index() as u8, router));
        setups.get(&router)?.links.get(&(port.index() as u8))?;
    }
    None
}
