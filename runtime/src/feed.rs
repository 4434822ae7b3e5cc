//! A protocol's dealings with the RIB. They go through a thread of their own, so that a busy RIB
//! delays none of the protocol's packets.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use fib::Queue;
use ipnet::Ipv6Net;
use tracing::{debug, warn};

use crate::rib::{Exported, RibService};
use crate::{Handle, Watcher};
use control::router::{Export, Refusal, Route, Router, Source};

/// Routes in one call, so that the RIB's other work goes on.
const BATCH: usize = 4096;
/// For routes that the RIB had no room for.
const RETRY: Duration = Duration::from_secs(2);
const EXPORT_QUEUE: usize = 64;
/// Orders that may wait before the feed counts as behind.
const BACKLOG: usize = 16;

/// A prefix's route as it now is, or `None` if it has gone.
pub type Change = (Ipv6Net, Option<Route>);

enum Order {
    Change(Vec<Change>),
    Subscribe(Vec<Export>),
    Run(Box<dyn FnOnce(&mut RibService) + Send>),
    Finish,
}

/// Dropping it takes the protocol's routes out of the RIB.
pub struct Feed {
    orders: Sender<Order>,
    exported: Arc<Queue<Exported>>,
    thread: JoinHandle<()>,
}

impl Feed {
    pub fn open(source: Source, rib: &Handle<RibService>, watcher: &Watcher) -> io::Result<Self> {
        let exported = Arc::new(Queue::new(EXPORT_QUEUE)?);
        watcher.watch(&*exported)?;
        let (orders, receiver) = channel::unbounded();
        let courier = Courier {
            source,
            rib: rib.clone(),
            exported: exported.clone(),
            refused: BTreeMap::new(),
        };
        let name = format!("{}-routes", source.name());
        let thread = thread::Builder::new().name(name).spawn(move || courier.run(&receiver))?;
        Ok(Self { orders, exported, thread })
    }

    pub fn change(&self, changes: Vec<Change>) {
        if !changes.is_empty() {
            self.order(Order::Change(changes));
        }
    }

    /// A protocol whose neighbours can make changes faster than the RIB takes them must pause.
    pub fn is_behind(&self) -> bool {
        self.orders.len() >= BACKLOG
    }

    /// Asks for other sources' routes, in place of those last asked for. No source is in two of the exports.
    pub fn subscribe(&self, exports: Vec<Export>) {
        self.order(Order::Subscribe(exports));
    }

    /// Does this on the RIB's thread, once the changes so far have been made.
    pub fn then(&self, work: impl FnOnce(&mut RibService) + Send + 'static) {
        self.order(Order::Run(Box::new(work)));
    }

    /// The RIB waits if these are not taken.
    pub fn next_exported(&self) -> Option<Exported> {
        self.exported.pop()
    }

    /// Whether the service will be woken when there are more of those.
    pub fn may_sleep(&self) -> bool {
        self.exported.may_sleep()
    }

    fn order(&self, order: Order) {
        // The thread lives until it is told to finish.
        let _ = self.orders.send(order);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.order(Order::Finish);
        while !self.thread.is_finished() {
            while self.next_exported().is_some() {}
            thread::sleep(Duration::from_millis(1));
        }
    }
}

struct Courier {
    source: Source,
    rib: Handle<RibService>,
    exported: Arc<Queue<Exported>>,
    refused: BTreeMap<Ipv6Net, Option<Route>>,
}

impl Courier {
    fn run(mut self, orders: &Receiver<Order>) {
        let mut retry_at = Instant::now();
        loop {
            let was_full = !self.refused.is_empty();
            let next = match was_full {
                true => orders.recv_deadline(retry_at),
                false => orders.recv().map_err(RecvTimeoutError::from),
            };
            let is_retry = next.is_err();
            let changes = match next {
                Ok(Order::Change(changes)) => changes,
                Ok(Order::Subscribe(exports)) => {
                    self.subscribe(exports);
                    continue;
                }
                Ok(Order::Run(work)) => {
                    self.rib.call(work);
                    continue;
                }
                Err(RecvTimeoutError::Timeout) => {
                    std::mem::take(&mut self.refused).into_iter().collect()
                }
                Ok(Order::Finish) | Err(RecvTimeoutError::Disconnected) => break,
            };
            if let Some(cause) = self.deliver(&changes).filter(|_| !was_full) {
                warn!("{} {} routes are left out: {cause}", self.refused.len(), self.source.name());
            }
            if is_retry || !was_full {
                retry_at = Instant::now() + RETRY;
            }
        }
        self.subscribe(Vec::new());
        self.rib.call(move |rib| rib.router().remove_source(Instant::now(), self.source));
    }

    fn subscribe(&self, exports: Vec<Export>) {
        let (source, queue) = (self.source, self.exported.clone());
        self.rib.call(move |rib| rib.export_to(source, exports, queue));
    }

    /// Returns why some were refused.
    fn deliver(&mut self, changes: &[Change]) -> Option<Refusal> {
        let (source, mut cause) = (self.source, None);
        for batch in changes.chunks(BATCH) {
            // Even if a route follows, which may have another preference and so not replace it.
            let gone: Vec<Ipv6Net> =
                batch.iter().filter(|it| it.1.is_none()).map(|it| it.0).collect();
            let batch: BTreeMap<_, _> = batch.iter().cloned().collect();
            batch.iter().for_each(|(prefix, route)| tell_monitor(source, prefix, route.as_ref()));
            batch.keys().for_each(|prefix| drop(self.refused.remove(prefix)));
            for ((prefix, route), refusal) in
                self.rib.call(move |rib| apply(rib.router(), source, &gone, batch))
            {
                self.refused.insert(prefix, route);
                cause = Some(refusal);
            }
        }
        cause
    }
}

fn tell_monitor(source: Source, prefix: &Ipv6Net, route: Option<&Route>) {
    let protocol = source.name();
    match route {
        Some(route) => {
            debug!(%prefix, protocol, "{protocol} has a route to {prefix}, of metric {}", route.metric)
        }
        None => debug!(%prefix, protocol, "{protocol} has no route to {prefix}"),
    }
}

/// Returns the routes that did not fit. Their prefixes have no route from this source.
fn apply(
    router: &mut Router,
    source: Source,
    gone: &[Ipv6Net],
    changes: BTreeMap<Ipv6Net, Option<Route>>,
) -> Vec<(Change, Refusal)> {
    let (now, mut refused) = (Instant::now(), Vec::new());
    router.remove_routes(now, gone, source);
    let mut alike: BTreeMap<Route, Vec<Ipv6Net>> = BTreeMap::new();
    for (prefix, route) in changes.into_iter().filter_map(|(prefix, route)| Some((prefix, route?)))
    {
        alike.entry(route).or_default().push(prefix);
    }
    for (route, prefixes) in alike {
        if router.set_routes(now, &prefixes, &route).is_ok() {
            continue;
        }
        for prefix in prefixes {
            if let Err(refusal) = router.set_routes(now, &[prefix], &route) {
                router.remove_routes(now, &[prefix], source);
                refused.push(((prefix, Some(route.clone())), refusal));
            }
        }
    }
    refused
}
