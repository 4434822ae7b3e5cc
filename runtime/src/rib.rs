//! The one thread that writes the FIB. It runs the IPv6 router, and applies the mesh's updates.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use fib::layout::MAX_PORTS;
use fib::{Injection, PortId, Queue, RoutingEvent, Update, Writer};
use ipnet::Ipv6Net;
use tracing::warn;

use crate::mirror::Mirror;
use crate::tun::Tun;
use crate::{Handle, Next, Service, Watcher};
use control::router::{Config, DemandEvent, Export, ExportId, Exported, Filter, Router, Source};

const BATCH: usize = 256;

/// The service's ends of the queues to the dataplane and the protocols.
pub struct Queues {
    pub events: Arc<Queue<RoutingEvent>>,
    pub injections: Arc<Queue<Injection>>,
    pub updates: Arc<Queue<Update>>,
}

pub struct RibService {
    router: Router,
    queues: Queues,
    watcher: Watcher,
    mirror: Option<(ExportId, Mirror)>,
    mirrored: Export,
    /// The queue of events for the protocol that finds routes on demand.
    demand_events: Option<Arc<Queue<DemandEvent>>>,
    tun: Option<Tun>,
    protocols: BTreeMap<Source, (Vec<ExportId>, Arc<Queue<Exported>>)>,
}

impl RibService {
    pub fn spawn(config: Config, writer: Writer, queues: Queues) -> io::Result<Handle<Self>> {
        Handle::spawn("rib", |watcher| {
            watcher.watch(&*queues.updates)?;
            watcher.watch(&*queues.events)?;
            Ok(Self {
                router: Router::new(config, writer, fastrand::u64(..), Instant::now()),
                queues,
                watcher,
                mirror: None,
                mirrored: Export::default(),
                demand_events: None,
                tun: None,
                protocols: BTreeMap::new(),
            })
        })
    }

    pub fn router(&mut self) -> &mut Router {
        &mut self.router
    }

    pub fn apply(&mut self, update: Update) {
        if let Err(error) = self.router.writer().apply(update.clone()) {
            warn!("cannot apply {update:?}: {error}");
        }
    }

    /// Copies to the kernel the static and learned routes that pass `filter`.
    pub fn mirror(&mut self, mirror: Mirror, filter: Filter) {
        self.mirror = Some((self.router.subscribe(Export::default()), mirror));
        self.refilter_mirror(Some(filter));
    }

    /// Changes which routes the mirror copies, if there is one. With `None` it copies none.
    pub fn refilter_mirror(&mut self, filter: Option<Filter>) {
        let sources = [&[Source::Static], Source::PROTOCOLS].concat();
        let export = filter.map(|filter| Export { sources, filter, ..Export::default() });
        self.mirrored = export.unwrap_or_default();
        self.mirror_again();
    }

    fn mirror_again(&mut self) {
        if let Some((id, _)) = self.mirror {
            self.router.resubscribe(id, self.mirrored.clone());
        }
    }

    /// Sets the queue for demand events. An event that does not fit is lost.
    pub(crate) fn set_demand_queue(&mut self, queue: Option<Arc<Queue<DemandEvent>>>) {
        self.demand_events = queue;
    }

    /// Takes the host's own packets for these prefixes from the kernel, in place of those last given.
    pub(crate) fn catch_host_packets(&mut self, prefixes: Vec<Ipv6Net>) {
        let old = self.tun.take();
        let open = || Tun::open().and_then(|tun| self.watcher.watch(&tun).map(|()| tun));
        let tun = (!prefixes.is_empty()).then(|| {
            let mut tun = old.map_or_else(open, Ok)?;
            tun.set_prefixes(prefixes).map(|()| tun)
        });
        self.tun = tun.transpose().unwrap_or_else(|error| {
            warn!(
                "cannot make the device loadng0 through /dev/net/tun: {error}; this host's own \
                 packets will use only the LOADng routes that exist already"
            );
            None
        });
        self.mirror_again();
    }

    /// Sends a protocol the routes that it redistributes, in place of those that it last asked for.
    /// The protocol's thread must never wait for the RIB's thread.
    pub(crate) fn export_to(
        &mut self,
        protocol: Source,
        exports: Vec<Export>,
        queue: Arc<Queue<Exported>>,
    ) {
        let mut ids = self.protocols.remove(&protocol).map(|(ids, _)| ids).unwrap_or_default();
        self.router.replace_subscriptions(&mut ids, exports);
        self.protocols.insert(protocol, (ids, queue));
    }

    /// Tells the hosts that the router is leaving. Returns the mirror, to be stopped.
    pub fn say_goodbye(&mut self) -> Option<Mirror> {
        self.router.say_goodbye();
        self.flush();
        self.mirror.take().map(|(_, mirror)| mirror)
    }

    fn flush(&mut self) {
        while let Some(injection) = self.router.next_injection() {
            self.queues.injections.push_waiting(injection);
        }
        while let Some(packet) = self.router.next_for_host() {
            self.tun.iter().for_each(|tun| tun.send(&packet));
        }
        for event in self.router.take_demand_events() {
            drop(self.demand_events.as_ref().map(|queue| queue.push(event)));
        }
        for (exports, queue) in self.protocols.values() {
            let changes = self.router.take_all_exported(exports);
            if !changes.is_empty() {
                queue.push_waiting(changes);
            }
        }
        if let Some((export, mirror)) = &self.mirror {
            let mut changes = self.router.take_exported(*export);
            // A kernel route would take the host's packets past the TUN device.
            for (prefix, route) in &mut changes {
                let is_caught = || self.tun.as_ref().is_some_and(|tun| tun.covers(*prefix));
                route.take_if(|route| route.source == Source::Loadng && is_caught());
            }
            if !changes.is_empty() {
                let fib = self.router.writer().fib();
                let ifindexes = (0..MAX_PORTS)
                    .map(|index| fib.port(PortId::new(index)).map_or(0, |port| port.ifindex));
                mirror.send(changes, &ifindexes.collect::<Vec<u32>>());
            }
        }
    }
}

impl Service for RibService {
    fn turn(&mut self, now: Instant) -> Next {
        for _ in 0..BATCH {
            let Some(update) = self.queues.updates.pop() else { break };
            self.apply(update);
        }
        for event in std::iter::from_fn(|| self.queues.events.pop()).take(BATCH) {
            self.router.observe(now, event);
        }
        let own = |tun: &Tun| tun.receive(BATCH, |packet| self.router.send_own(now, packet));
        let unread = self.tun.as_ref().is_some_and(own);
        let deadline = self.router.poll(now);
        self.flush();
        Next::after(
            !unread && self.queues.updates.may_sleep() && self.queues.events.may_sleep(),
            deadline,
        )
    }
}
