//! OSPFv3 on real ports.

use std::io;
use std::thread;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use tracing::debug;
use wire::ospf::{ALL_D_ROUTERS, ALL_SPF_ROUTERS, PROTOCOL};

use super::feed::Feed;
use super::rib::{Exported, RibService};
use super::socket::{Packet, ProtocolSocket, Transport};
use super::{Handle, Next, Protocol, Service};
use crate::ospf::{self, Config, Ospf, Redistributed, RouteKind};
use crate::router::{Export, Link, Path, Route, Source, Target};

const VIRTUAL_LINK_HOPS: u8 = 64;
/// Neighbours ignore a flush that comes within a second of the LSA, so this allows for a second try.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

/// What OSPF advertises besides its own links.
#[derive(Clone, Debug, Default)]
pub struct Redistribution {
    /// No source is in more than one.
    pub from_rib: Vec<(Export, Redistributed)>,
    pub default_route: Option<Redistributed>,
}

pub struct OspfService {
    ospf: Ospf,
    socket: ProtocolSocket,
    feed: Feed,
    redistribution: Redistribution,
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
            feed.subscribe(
                redistribution.from_rib.iter().map(|(export, _)| export.clone()).collect(),
            );
            let mut ospf = Ospf::new(config, getrandom::u64()?, now);
            ospf.redistribute(now, Ipv6Net::default(), redistribution.default_route);
            Ok(Self { ospf, socket, feed, redistribution })
        })
    }

    fn reconfigure(&mut self, config: Self::Config) -> Option<Self::Config> {
        Some(config)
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
        let deadline = Instant::now() + FLUSH_PATIENCE;
        handle.call(|service| service.ospf.stop(Instant::now()));
        while !handle.call(|service| service.ospf.is_flushed()) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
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
                Some(Redistributed { via, ..terms(route.source)? })
            });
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
    Route { metric, ..Route::new(Source::Ospf, target) }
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
        if !unread && self.feed.may_sleep() {
            deadline.map_or(Next::Woken, Next::At)
        } else {
            Next::Now
        }
    }
}
