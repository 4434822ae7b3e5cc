//! OSPFv3 on real ports.

mod feed;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use fib::{PortId, Queue};
use ipnet::Ipv6Net;
use tracing::debug;

use super::rib::{Exported, RibService};
use super::{Handle, Next, Service};
use crate::ospf::{Config, Link, Ospf, Redistributed};
use crate::router::{Export, Path, Source};
use socket::OspfSocket;

/// Packets in one turn, so that they cannot starve the timers.
const BATCH: usize = 256;
const EXPORT_QUEUE: usize = 64;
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
    socket: OspfSocket,
    /// Of the ports that are up.
    ifindexes: BTreeMap<PortId, u32>,
    routes: Sender<Vec<feed::Change>>,
    redistribution: Redistribution,
    exported: Arc<Queue<Exported>>,
    buffer: Vec<u8>,
}

impl OspfService {
    pub fn spawn(
        config: Config,
        redistribution: Redistribution,
        rib: &Handle<RibService>,
    ) -> io::Result<Handle<Self>> {
        let exported = Arc::new(Queue::new(EXPORT_QUEUE)?);
        let exports = redistribution.from_rib.iter().map(|(export, _)| export.clone()).collect();
        let handle = Handle::spawn("ospf", |watcher| {
            let (socket, now) = (OspfSocket::open()?, Instant::now());
            watcher.watch(&socket)?;
            watcher.watch(&*exported)?;
            let mut ospf = Ospf::new(config, getrandom::u64()?, now);
            ospf.redistribute(now, Ipv6Net::default(), redistribution.default_route);
            Ok(Self {
                ospf,
                socket,
                ifindexes: BTreeMap::new(),
                routes: feed::start(rib.clone())?,
                redistribution,
                exported: exported.clone(),
                buffer: vec![0; 1 << 16],
            })
        })?;
        rib.call(|rib| rib.export_to(exports, exported));
        Ok(handle)
    }

    pub fn ospf(&self) -> &Ospf {
        &self.ospf
    }

    /// A port is up with this interface index, or with `None` is down.
    pub fn set_link(&mut self, port: PortId, link: Option<(u32, Link)>) -> io::Result<()> {
        let (ifindex, link) = link.unzip();
        if ifindex != self.ifindexes.get(&port).copied() {
            if let Some(old) = self.ifindexes.remove(&port) {
                self.socket.leave(old);
                self.ospf.set_link(Instant::now(), port, None);
            }
            if let Some(ifindex) = ifindex {
                self.socket.join(ifindex).inspect_err(|_| self.socket.leave(ifindex))?;
                self.ifindexes.insert(port, ifindex);
            }
        }
        self.ospf.set_link(Instant::now(), port, link);
        Ok(())
    }

    /// Withdraws this router from the network, and returns once its neighbours know.
    pub fn stop(handle: &Handle<Self>) {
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
        while let Some(transmit) = self.ospf.next_transmit() {
            let ifindex = transmit.port.and_then(|port| self.ifindexes.get(&port)).copied();
            if ifindex.is_some() == transmit.port.is_some()
                && let Err(error) = self.socket.send(ifindex, &transmit)
            {
                debug!("cannot send an OSPF packet: {error}");
            }
        }
        let changes = self.ospf.take_route_changes();
        if !changes.is_empty() {
            // Its thread lives as long as this end.
            let _ = self.routes.send(changes);
        }
    }
}

impl Service for OspfService {
    fn turn(&mut self, now: Instant) -> Next {
        let unread = (0..BATCH).all(|_| match self.socket.receive(&mut self.buffer) {
            Ok(it) => {
                if let Some((&port, _)) = self.ifindexes.iter().find(|port| *port.1 == it.ifindex) {
                    let payload = &self.buffer[..it.len];
                    self.ospf.receive(now, port, (it.source, it.destination), payload);
                }
                true
            }
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
        });
        if let Some(exported) = self.exported.pop() {
            self.redistribute(now, exported);
        }
        let deadline = self.ospf.poll(now);
        self.flush();
        if !unread && self.exported.may_sleep() {
            deadline.map_or(Next::Woken, Next::At)
        } else {
            Next::Now
        }
    }
}
