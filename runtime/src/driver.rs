//! The one driver of the routing protocols. It gives a [`Protocol`] its socket, the time, and a
//! [`Feed`] to the RIB.

use std::io;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant, SystemTime};

use control::router::Link;
use control::{Outcome, Protocol};
use crossbeam::channel::Receiver;
use fib::PortId;

use crate::demand::DemandLink;
use crate::feed::Feed;
use crate::rib::RibService;
use crate::socket::ProtocolSocket;
use crate::{Handle, Next, Service};

/// How many batches of the RIB's changes are imported in one turn.
const IMPORTS_PER_TURN: usize = 64;
/// How soon changes are offered to the RIB again when its queue was full.
const RETRY: Duration = Duration::from_millis(2);

pub struct Driver<P> {
    pub protocol: P,
    socket: ProtocolSocket,
    feed: Feed,
    demand: Option<DemandLink>,
    /// Ports that are no longer configured, and stay up until they have withdrawn their routes.
    leaving: Vec<PortId>,
}

impl<P: Protocol> Driver<P> {
    pub fn spawn(config: P::Config, rib: &Handle<RibService>) -> io::Result<Handle<Self>> {
        Handle::spawn(P::SOURCE.name(), |watcher| {
            let socket = ProtocolSocket::open(P::SOCKET).map_err(P::explain_socket_error)?;
            watcher.watch(&socket)?;
            let feed = Feed::open(P::SOURCE, rib, &watcher)?;
            let mut protocol = P::new(config, getrandom::u64()?, Instant::now());
            let demand = protocol.on_demand().map(|it| DemandLink::open(it, rib, &watcher));
            Ok(Self { demand: demand.transpose()?, protocol, socket, feed, leaving: Vec::new() })
        })
    }

    /// Applies a new configuration. Gives it back if only a new driver can take it.
    pub fn reconfigure(&mut self, config: P::Config) -> Option<P::Config> {
        if self.protocol.needs_restart(&config) {
            return Some(config);
        }
        self.protocol.reconfigure(Instant::now(), config);
        // The socket still has the ports that the protocol has just left, so it can say goodbye.
        self.flush();
        None
    }

    /// A port is up with this interface index, or with `None` is down.
    pub fn set_link(&mut self, port: PortId, link: Option<(u32, Link)>) -> io::Result<()> {
        if link.is_none() && self.protocol.is_leaving(port) {
            self.leaving.push(port);
            return Ok(());
        }
        let (ifindex, link) = link.unzip();
        if self.socket.has_other_ifindex(port, ifindex) {
            self.protocol.set_link(Instant::now(), port, None);
        }
        self.socket.set_port(port, ifindex)?;
        self.protocol.set_link(Instant::now(), port, link);
        Ok(())
    }

    /// Returns where the result of a running route discovery will arrive, once the RIB has the route.
    pub fn await_discovery(&mut self, destination: Ipv6Addr) -> Option<Receiver<Outcome>> {
        self.demand.as_mut().map(|demand| demand.await_outcome(destination))
    }

    /// Withdraws this router from the network, and returns once its neighbours have been told.
    pub fn withdraw(handle: &Handle<Self>) {
        handle.call(|driver| driver.protocol.stop(Instant::now()));
        let deadline = Instant::now() + P::STOP_TIMEOUT;
        while !handle.call(|driver| driver.protocol.has_stopped()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        handle.call(|driver| {
            driver.protocol.say_goodbye(Instant::now());
            driver.flush();
        });
    }

    fn flush(&mut self) {
        if let Some(exports) = self.protocol.take_subscription() {
            self.feed.subscribe(exports);
        }
        self.feed.change(self.protocol.take_route_changes());
        if let Some((demand, protocol)) = self.demand.as_mut().zip(self.protocol.on_demand()) {
            demand.flush(protocol, &mut self.feed);
        }
        // Routes go first, so that each is on its way to the FIB before a neighbour learns of it.
        self.feed.flush();
        while let Some((port, datagram)) = self.protocol.next_transmit() {
            if let Err(error) = self.socket.send(port, &datagram) {
                self.protocol.send_failed(&error);
            }
        }
    }

    /// Takes in a bounded amount of input. Returns whether it has all been read.
    fn read_input(&mut self, now: Instant) -> bool {
        let unread = self.socket.receive(|port, it| self.protocol.receive(now, port, &it));
        let demand = self.demand.as_ref().zip(self.protocol.on_demand());
        demand.is_none_or(|(demand, protocol)| demand.read_events(now, protocol)) && !unread
    }
}

impl<P: Protocol> Service for Driver<P> {
    fn turn(&mut self, now: Instant) -> Next {
        self.protocol.set_time(now, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        for port in std::mem::take(&mut self.leaving) {
            // Only joining a group can fail.
            let _ = self.set_link(port, None);
        }
        for changes in std::iter::from_fn(|| self.feed.next_exported()).take(IMPORTS_PER_TURN) {
            self.protocol.import(now, changes);
        }
        // While the RIB is far behind, input waits in the socket, which is bounded.
        let is_paused = self.feed.is_full();
        let is_idle = is_paused || self.read_input(now);
        let deadline = self.protocol.poll(now);
        self.flush();
        let retry_at = (is_paused || self.feed.is_waiting()).then(|| now + RETRY);
        Next::after(is_idle && self.feed.may_sleep(), deadline.into_iter().chain(retry_at).min())
    }
}

impl<P> Drop for Driver<P> {
    fn drop(&mut self) {
        self.demand.take().into_iter().for_each(|demand| demand.close(&mut self.feed));
    }
}
