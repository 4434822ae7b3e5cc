//! LOADng on real ports.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use crossbeam::channel::{self, Receiver, Sender};
use fib::{PortId, Queue};
use tracing::{debug, warn};
use wire::rfc5444::{ALL_MANET_ROUTERS, UDP_PORT};

use crate::feed::Feed;
use crate::rib::RibService;
use crate::socket::{Packet, ProtocolSocket, Transport};
use crate::{Handle, Next, Protocol, Service};
use control::loadng::{Config, Loadng, Outcome, Refusal};
use control::router::{DemandCommand, DemandEvent, Export, Link, Source};

const NOTICE_QUEUE: usize = 1024;

pub struct LoadngService {
    loadng: Loadng,
    socket: ProtocolSocket,
    feed: Feed,
    notices: Arc<Queue<DemandEvent>>,
    /// Those who wait for a search to end.
    askers: BTreeMap<Ipv6Addr, Vec<Sender<Outcome>>>,
}

impl Protocol for LoadngService {
    type Config = Config;
    const NAME: &str = "LOADng";

    fn spawn(config: Config, rib: &Handle<RibService>) -> io::Result<Handle<Self>> {
        Handle::spawn("loadng", |watcher| {
            let socket = ProtocolSocket::open(Transport::Udp(UDP_PORT), &[ALL_MANET_ROUTERS])
                .map_err(|error| io::Error::other(format!("UDP port {UDP_PORT}: {error}")))?;
            let notices = Arc::new(Queue::new(NOTICE_QUEUE)?);
            watcher.watch(&socket)?;
            watcher.watch(&*notices)?;
            let feed = Feed::open(Source::Loadng, rib, &watcher)?;
            feed.subscribe(vec![Export { sources: vec![Source::Local], ..Export::default() }]);
            let (queue, prefixes) = (notices.clone(), config.prefixes.clone());
            let loadng = Loadng::new(config, getrandom::u64()?, Instant::now());
            // Before the daemon says that it runs, so that the host's first packet is caught.
            rib.call(|rib| {
                rib.notify(Some(queue));
                rib.catch(prefixes);
            });
            Ok(Self { loadng, socket, feed, notices, askers: BTreeMap::new() })
        })
    }

    fn reconfigure(&mut self, config: Config) -> Option<Config> {
        let prefixes =
            Some(config.prefixes.clone()).filter(|new| *new != self.loadng.config().prefixes);
        self.loadng.reconfigure(Instant::now(), config);
        self.flush();
        if let Some(prefixes) = prefixes {
            self.feed.then(|rib| rib.catch(prefixes));
        }
        None
    }

    fn set_link(&mut self, port: PortId, link: Option<(u32, Link)>) -> io::Result<()> {
        let (ifindex, link) = link.unzip();
        for own in link.iter().flat_map(|link| &link.addresses) {
            if own.prefix_len() < 128 && self.loadng.config().prefixes.contains(&own.trunc()) {
                warn!(
                    "{own} puts all of {} on one link, so LOADng is never asked: make it a /128",
                    own.trunc()
                );
            }
        }
        if self.socket.is_other(port, ifindex) {
            self.loadng.set_link(Instant::now(), port, None);
        }
        self.socket.set_port(port, ifindex)?;
        self.loadng.set_link(Instant::now(), port, link);
        Ok(())
    }

    fn withdraw(handle: &Handle<Self>) {
        handle.call(|service| {
            service.loadng.say_goodbye(Instant::now());
            service.flush();
        });
    }
}

impl LoadngService {
    pub fn loadng(&self) -> &Loadng {
        &self.loadng
    }

    /// The outcome comes once the RIB has the route.
    pub fn discover(&mut self, address: Ipv6Addr) -> Result<Receiver<Outcome>, Refusal> {
        self.loadng.discover(Instant::now(), address)?;
        let (asker, outcome) = channel::bounded(1);
        self.askers.entry(address).or_default().push(asker);
        Ok(outcome)
    }

    fn flush(&mut self) {
        // First, so that a route is on its way to the FIB before a neighbour can learn of it.
        self.feed.change(self.loadng.take_route_changes());
        let orders = self.loadng.take_commands();
        if !orders.is_empty() {
            self.feed.then(|rib| {
                orders.into_iter().for_each(|order| rib.router().execute(Instant::now(), order));
            });
        }
        while let Some((address, outcome)) = self.loadng.next_outcome() {
            if let Some(askers) = self.askers.remove(&address) {
                self.feed.then(move |_| askers.iter().for_each(|asker| _ = asker.send(outcome)));
            }
        }
        while let Some(it) = self.loadng.next_transmit() {
            let (source, destination, payload) = (it.source, it.destination, &it.payload);
            let packet = Packet { source, destination, udp_port: UDP_PORT, hop_limit: 1, payload };
            if let Err(error) = self.socket.send(Some(it.port), packet) {
                debug!("cannot send a LOADng packet: {error}");
            }
        }
    }
}

impl Service for LoadngService {
    fn turn(&mut self, now: Instant) -> Next {
        self.loadng.set_time(now, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        for (prefix, route) in self.feed.next_exported().unwrap_or_default() {
            self.loadng.set_address(prefix.addr(), route.is_some());
        }
        let unread = self.socket.receive(|port, it| {
            self.loadng.receive(now, (port, it.source), it.destination, it.payload)
        });
        for notice in std::iter::from_fn(|| self.notices.pop()).take(NOTICE_QUEUE) {
            self.loadng.observe(now, notice);
        }
        let deadline = self.loadng.poll(now);
        self.flush();
        Next::after(!unread && self.feed.may_sleep() && self.notices.may_sleep(), deadline)
    }
}

impl Drop for LoadngService {
    fn drop(&mut self) {
        self.feed.then(|rib| {
            rib.router().execute(Instant::now(), DemandCommand::Serve(None));
            rib.notify(None);
            rib.catch(Vec::new());
        });
    }
}
