//! OSPFv3 on real ports.

use std::io;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use tracing::debug;
use wire::ospf::{ALL_D_ROUTERS, ALL_SPF_ROUTERS, PROTOCOL};

use crate::feed::Feed;
use crate::rib::{Exported, RibService};
use crate::socket::{Packet, ProtocolSocket, Transport};
use crate::{Handle, Next, Protocol, Service};
use control::ospf::{self, Config, Ospf, Redistributed, RouteKind};
use control::router::{Export, Link, Path, Route, Source, Target};

const VIRTUAL_LINK_HOPS: u8 = 64;
/// Neighbours ignore a flush that comes within a second of the LSA, so this allows for a second try.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

/// What OSPF advertises besides its own links.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Redistribution {
    /// No source is in more than one. Without a tag here, a route keeps the one that it has.
    pub from_rib: Vec<(Export, Redistributed)>,
    pub default_route: Option<Redistributed>,
}

pub struct OspfService {
    ospf: Ospf,
    socket: ProtocolSocket,
    feed: Feed,
    redistribution: Redistribution,
    /// It gives way to `redistribution.default_route`.
    default_from_rib: Option<Redistributed>,
}

impl Protocol for OspfService {
    type Config = (Config, Redistribution);
    const NAME: &str = "OSPF";

    fn spawn(
        (config, redistribution): Self::Config,
        rib: &Handle<RibService>,
    ) -> io::Result<Handle<Self>> {
        Handle::spawn("ospf", |watcher| {
            let socket =
                ProtocolSocket::open(Transport::Raw(PROTOCOL), &[ALL_SPF_ROUTERS, ALL_D_ROUTERS])?;
            watcher.watch(&socket)?;
            let (feed, now) = (Feed::open(Source::Ospf, rib, &watcher)?, Instant::now());
            let mut service = Self {
                ospf: Ospf::new(config, getrandom::u64()?, now),
                socket,
                feed,
                redistribution: Redistribution::default(),
                default_from_rib: None,
            };
            service.set_redistribution(now, redistribution);
            Ok(service)
        })
    }

    fn reconfigure(&mut self, (config, redistribution): Self::Config) -> Option<Self::Config> {
        if config.router_id != self.ospf.router_id() {
            return Some((config, redistribution));
        }
        let now = Instant::now();
        self.ospf.reconfigure(now, config);
        self.set_redistribution(now, redistribution);
        // While the socket still has the ports that are being left.
        self.flush();
        None
    }

    fn set_link(&mut self, port: PortId, link: Option<(u32, Link)>) -> io::Result<()> {
        let (ifindex, link) = link.unzip();
        if self.socket.is_other(port, ifindex) {
            self.ospf.set_link(Instant::now(), port, None);
        }
        self.socket.set_port(port, ifindex)?;
        self.ospf.set_link(Instant::now(), port, link);
        Ok(())
    }

    fn withdraw(handle: &Handle<Self>) {
        handle.call(|service| service.ospf.stop(Instant::now()));
        handle.wait_until(FLUSH_PATIENCE, |service| service.ospf.has_stopped());
        handle.call(|service| {
            service.ospf.say_goodbye(Instant::now());
            service.flush();
        });
    }
}

impl OspfService {
    pub fn ospf(&self) -> &Ospf {
        &self.ospf
    }

    fn set_redistribution(&mut self, now: Instant, new: Redistribution) {
        if new.from_rib != self.redistribution.from_rib {
            // The RIB sends every route again, so each gets its new terms.
            self.feed.subscribe(new.from_rib.iter().map(|(export, _)| export.clone()).collect());
        }
        if new.default_route != self.redistribution.default_route {
            let route = new.default_route.or(self.default_from_rib);
            self.ospf.redistribute(now, Ipv6Net::default(), route);
        }
        self.redistribution = new;
    }

    fn redistribute(&mut self, now: Instant, exported: Exported) {
        let Redistribution { from_rib, default_route } = &self.redistribution;
        let terms = |source: Source| {
            from_rib.iter().find(|(export, _)| export.sources.contains(&source)).map(|it| it.1)
        };
        for (prefix, route) in exported {
            let route = route.and_then(|route| {
                let via = match *route.target.paths() {
                    [Path::Gateway(_, via)] => Some(via),
                    _ => None,
                };
                let terms = terms(route.source)?;
                let tag = terms.tag.or((route.tag != 0).then_some(route.tag));
                Some(Redistributed { via, tag, ..terms })
            });
            if prefix.prefix_len() == 0 {
                self.default_from_rib = route;
            }
            let fixed = default_route.filter(|_| prefix.prefix_len() == 0);
            self.ospf.redistribute(now, prefix, fixed.or(route));
        }
    }

    fn flush(&mut self) {
        while let Some(it) = self.ospf.next_transmit() {
            let packet = Packet {
                source: it.source,
                destination: it.destination,
                udp_port: 0,
                hop_limit: if it.port.is_some() { 1 } else { VIRTUAL_LINK_HOPS },
                payload: &it.payload,
            };
            if let Err(error) = self.socket.send(it.port, packet) {
                debug!("cannot send an OSPF packet: {error}");
            }
        }
        let changes = self.ospf.take_route_changes().into_iter();
        self.feed
            .change(changes.map(|(prefix, route)| (prefix, route.as_ref().map(for_rib))).collect());
    }
}

fn for_rib(route: &ospf::Route) -> Route {
    let (metric, target) = match route.kind {
        RouteKind::Range => (route.cost, Target::Unreachable),
        RouteKind::External2 => (route.type_2_cost, Target::Paths(route.paths.to_vec())),
        _ => (route.cost, Target::Paths(route.paths.to_vec())),
    };
    Route { metric, tag: route.tag, ..Route::new(Source::Ospf, target) }
}

impl Service for OspfService {
    fn turn(&mut self, now: Instant) -> Next {
        let unread = self.socket.receive(|port, it| {
            self.ospf.receive(now, port, (it.source, it.destination), it.payload)
        });
        if let Some(exported) = self.feed.next_exported() {
            self.redistribute(now, exported);
        }
        let deadline = self.ospf.poll(now);
        self.flush();
        Next::after(!unread && self.feed.may_sleep(), deadline)
    }
}
