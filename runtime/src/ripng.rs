//! RIPng on real ports.

use std::io;
use std::net::SocketAddrV6;
use std::time::{Duration, Instant};

use fib::PortId;
use socket2::SockRef;
use tracing::debug;
use wire::ripng::{ALL_RIP_ROUTERS, PORT};

use crate::feed::Feed;
use crate::rib::RibService;
use crate::socket::{Packet, ProtocolSocket, Transport};
use crate::{Handle, Next, Protocol, Service};
use control::ripng::{Config, Datagram, Ripng};
use control::router::{Link, Source};

/// What is not withdrawn by then is left to time out.
const WITHDRAWAL_PATIENCE: Duration = Duration::from_secs(5);
const EXPORTS_A_TURN: usize = 64;
const PAUSE: Duration = Duration::from_millis(5);

pub struct RipngService {
    ripng: Ripng,
    socket: ProtocolSocket,
    feed: Feed,
    /// Ports that go down at the next turn. One that is configured away is also said to be
    /// down, and must stay until it has withdrawn its routes.
    closing: Vec<PortId>,
}

impl Protocol for RipngService {
    type Config = Config;
    const NAME: &str = "RIPng";

    fn spawn(config: Config, rib: &Handle<RibService>) -> io::Result<Handle<Self>> {
        Handle::spawn("ripng", |watcher| {
            let socket = ProtocolSocket::open(Transport::Udp(PORT), &[ALL_RIP_ROUTERS])
                .map_err(explain_port_in_use)?;
            // Routes are withdrawn from the address that advertised them, even if it has just gone.
            SockRef::from(&socket).set_freebind_v6(true)?;
            watcher.watch(&socket)?;
            let ripng = Ripng::new(config, getrandom::u64()?, Instant::now());
            let feed = Feed::open(Source::Ripng, rib, &watcher)?;
            feed.subscribe(ripng.exports());
            Ok(Self { ripng, socket, feed, closing: Vec::new() })
        })
    }

    fn reconfigure(&mut self, config: Config) -> Option<Config> {
        if self.ripng.reconfigure(Instant::now(), config) {
            self.feed.subscribe(self.ripng.exports());
        }
        None
    }

    fn set_link(&mut self, port: PortId, link: Option<(u32, Link)>) -> io::Result<()> {
        let Some((ifindex, link)) = link else {
            self.closing.push(port);
            return Ok(());
        };
        if self.socket.is_other(port, Some(ifindex)) {
            self.ripng.set_link(Instant::now(), port, None);
        }
        self.socket.set_port(port, Some(ifindex))?;
        self.ripng.set_link(Instant::now(), port, Some(link));
        Ok(())
    }

    fn withdraw(handle: &Handle<Self>) {
        handle.call(|service| service.ripng.stop(Instant::now()));
        handle.wait_until(WITHDRAWAL_PATIENCE, |service| service.ripng.has_stopped());
    }
}

fn explain_port_in_use(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::AddrInUse {
        io::Error::other(format!("UDP port {PORT} is in use: stop the other RIPng daemon"))
    } else {
        error
    }
}

impl RipngService {
    pub fn ripng(&self) -> &Ripng {
        &self.ripng
    }

    fn close_ports(&mut self, now: Instant) {
        for port in Vec::from_iter(self.closing.extract_if(.., |it| !self.ripng.is_leaving(*it))) {
            self.ripng.set_link(now, port, None);
            // Only joining a group can fail.
            let _ = self.socket.set_port(port, None);
        }
    }

    fn flush(&mut self) {
        while let Some((port, it)) = self.ripng.next_transmit() {
            let packet = Packet {
                source: *it.source.ip(),
                destination: *it.destination.ip(),
                udp_port: it.destination.port(),
                hop_limit: it.hop_limit,
                payload: &it.payload,
            };
            if let Err(error) = self.socket.send(Some(port), packet) {
                debug!("cannot send a RIPng packet: {error}");
            }
        }
        self.feed.change(self.ripng.take_route_changes());
    }
}

impl Service for RipngService {
    fn turn(&mut self, now: Instant) -> Next {
        self.close_ports(now);
        // Packets wait in the socket, which is bounded, until the RIB catches up.
        let is_paused = self.feed.is_behind();
        let unread = !is_paused
            && self.socket.receive(|port, it| {
                let datagram = Datagram {
                    source: SocketAddrV6::new(it.source, it.udp_port, 0, 0),
                    destination: SocketAddrV6::new(it.destination, PORT, 0, 0),
                    hop_limit: it.hop_limit,
                    payload: it.payload.to_vec(),
                };
                self.ripng.receive(now, port, &datagram);
            });
        // Each batch of changes comes back as an export, and the RIB waits if they pile up.
        for exported in std::iter::from_fn(|| self.feed.next_exported()).take(EXPORTS_A_TURN) {
            self.ripng.import(now, exported);
        }
        let deadline = self.ripng.poll(now).into_iter().chain(is_paused.then(|| now + PAUSE)).min();
        self.flush();
        Next::after(!unread && self.feed.may_sleep(), deadline)
    }
}
