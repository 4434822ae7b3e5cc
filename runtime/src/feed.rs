//! A protocol's bounded queue to the RIB, and the RIB's queue back to it.
//!
//! A thread of its own, the [`RibClient`], calls the RIB, so that a busy RIB delays none of the
//! protocol's packets. The protocol never blocks waiting for room, because the RIB may be waiting
//! for the protocol to take its exports. While the queue is full, changes collect in one more
//! batch, and when that batch is full the driver stops reading input.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use control::router::{Export, Exported, Refusal, Route, RouteChange, Router, Source};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use fib::Queue;
use ipnet::Ipv6Net;
use tracing::{debug, warn};

use crate::rib::RibService;
use crate::{Handle, Watcher};

/// How many batches may wait for the RIB.
const BATCH_QUEUE: usize = 8;
/// The number of changes and jobs at which a batch is full. One turn of the protocol may add more.
const FULL_BATCH: usize = 16_384;
/// The most routes in one call to the RIB, so that its other work goes on.
const ROUTES_PER_CALL: usize = 4096;
/// How often routes that the RIB had no room for are tried again.
const RETRY: Duration = Duration::from_secs(2);
const EXPORT_QUEUE: usize = 64;

type Job = Box<dyn FnOnce(&mut RibService) + Send>;

/// Work for the RIB, which is done in the order of the fields.
#[derive(Default)]
struct Batch {
    subscription: Option<Vec<Export>>,
    changes: Vec<RouteChange>,
    jobs: Vec<Job>,
}

/// Dropping the feed takes the protocol's routes out of the RIB.
pub struct Feed {
    /// The batch that is not yet in the queue.
    batch: Batch,
    /// The sender is dropped to end the thread.
    batches: Option<Sender<Batch>>,
    exported: Arc<Queue<Exported>>,
    thread: JoinHandle<()>,
}

impl Feed {
    pub fn open(source: Source, rib: &Handle<RibService>, watcher: &Watcher) -> io::Result<Self> {
        let exported = Arc::new(Queue::new(EXPORT_QUEUE)?);
        watcher.watch(&*exported)?;
        let (sender, receiver) = channel::bounded(BATCH_QUEUE);
        let client = RibClient {
            source,
            rib: rib.clone(),
            exported: exported.clone(),
            refused: BTreeMap::new(),
        };
        let name = format!("{}-routes", source.name());
        let thread = thread::Builder::new().name(name).spawn(move || client.run(&receiver))?;
        Ok(Self { batch: Batch::default(), batches: Some(sender), exported, thread })
    }

    /// Asks for the RIB's routes, in place of those last asked for.
    pub fn subscribe(&mut self, exports: Vec<Export>) {
        self.batch.subscription = Some(exports);
    }

    pub fn change(&mut self, changes: Vec<RouteChange>) {
        let must_merge = self.is_full() && !changes.is_empty();
        self.batch.changes.extend(changes);
        // Timers and links still change routes while input is paused. Merging bounds those changes.
        if must_merge {
            let (withdrawn, latest) = merge(&self.batch.changes);
            let routes = latest.into_iter().filter(|(_, route)| route.is_some());
            self.batch.changes = withdrawn.into_iter().map(|it| (it, None)).chain(routes).collect();
        }
    }

    /// Runs a job on the RIB's thread, once the changes so far have been made.
    pub fn then(&mut self, job: impl FnOnce(&mut RibService) + Send + 'static) {
        self.batch.jobs.push(Box::new(job));
    }

    /// Puts the collected work in the queue, if there is room.
    pub fn flush(&mut self) {
        if self.is_waiting()
            && let Some(batches) = &self.batches
            && let Err(error) = batches.try_send(std::mem::take(&mut self.batch))
        {
            self.batch = error.into_inner();
        }
    }

    /// Whether there is work that is not yet in the queue.
    pub fn is_waiting(&self) -> bool {
        let Batch { subscription, changes, jobs } = &self.batch;
        subscription.is_some() || !changes.is_empty() || !jobs.is_empty()
    }

    /// Whether the protocol must take no more input until the RIB has caught up.
    pub fn is_full(&self) -> bool {
        self.batch.changes.len() + self.batch.jobs.len() >= FULL_BATCH
    }

    /// The next changes from the RIB, which waits if they are not taken.
    pub fn next_exported(&self) -> Option<Exported> {
        self.exported.pop()
    }

    /// Whether the RIB has no changes waiting. If so, its next change wakes the service.
    pub fn may_sleep(&self) -> bool {
        self.exported.may_sleep()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        while !self.thread.is_finished() {
            self.flush();
            if !self.is_waiting() {
                self.batches = None;
            }
            while self.next_exported().is_some() {}
            thread::sleep(Duration::from_millis(1));
        }
    }
}

struct RibClient {
    source: Source,
    rib: Handle<RibService>,
    exported: Arc<Queue<Exported>>,
    /// The routes that the RIB had no room for.
    refused: BTreeMap<Ipv6Net, Option<Route>>,
}

impl RibClient {
    fn run(mut self, batches: &Receiver<Batch>) {
        let mut retry_at = Instant::now();
        loop {
            let was_full = !self.refused.is_empty();
            let next = match was_full {
                true => batches.recv_deadline(retry_at),
                false => batches.recv().map_err(RecvTimeoutError::from),
            };
            let is_retry = next.is_err();
            let Batch { subscription, changes, jobs } = match next {
                Ok(batch) => batch,
                Err(RecvTimeoutError::Timeout) => {
                    let changes = std::mem::take(&mut self.refused).into_iter().collect();
                    Batch { changes, ..Batch::default() }
                }
                Err(RecvTimeoutError::Disconnected) => break,
            };
            subscription.into_iter().for_each(|exports| self.subscribe(exports));
            if let Some(cause) = self.deliver(&changes).filter(|_| !was_full) {
                warn!("{} {} routes are left out: {cause}", self.refused.len(), self.source.name());
            }
            if !jobs.is_empty() {
                self.rib.call(|rib| jobs.into_iter().for_each(|job| job(rib)));
            }
            if is_retry || !was_full {
                retry_at = Instant::now() + RETRY;
            }
        }
        self.subscribe(Vec::new());
        self.rib.call(move |rib| rib.router().remove_source(Instant::now(), self.source));
    }

    fn subscribe(&self, exports: Vec<Export>) {
        let source = self.source;
        let queue = self.exported.clone();
        self.rib.call(move |rib| rib.export_to(source, exports, queue));
    }

    /// Gives the RIB the changes. Returns the reason, if it refused any.
    fn deliver(&mut self, changes: &[RouteChange]) -> Option<Refusal> {
        let source = self.source;
        let mut cause = None;
        for chunk in changes.chunks(ROUTES_PER_CALL) {
            let (withdrawn, latest) = merge(chunk);
            for (prefix, route) in &latest {
                log_change(source, prefix, route.as_ref());
                self.refused.remove(prefix);
            }
            for ((prefix, route), refusal) in
                self.rib.call(move |rib| apply(rib.router(), source, &withdrawn, latest))
            {
                self.refused.insert(prefix, route);
                cause = Some(refusal);
            }
        }
        cause
    }
}

/// Returns the prefixes that were withdrawn, and the latest state of every prefix. A withdrawal
/// counts even if a route follows it, as that route may have another preference and replace nothing.
fn merge(changes: &[RouteChange]) -> (Vec<Ipv6Net>, BTreeMap<Ipv6Net, Option<Route>>) {
    let withdrawn = changes.iter().filter(|(_, route)| route.is_none()).map(|(prefix, _)| *prefix);
    (Vec::from_iter(BTreeSet::from_iter(withdrawn)), changes.iter().cloned().collect())
}

fn log_change(source: Source, prefix: &Ipv6Net, route: Option<&Route>) {
    let protocol = source.name();
    match route {
        Some(route) => {
            debug!(%prefix, protocol, "{protocol} has a route to {prefix}, of metric {}", route.metric)
        }
        None => debug!(%prefix, protocol, "{protocol} has no route to {prefix}"),
    }
}

/// Returns the routes that did not fit. Their prefixes then have no route from this source.
fn apply(
    router: &mut Router,
    source: Source,
    withdrawn: &[Ipv6Net],
    changes: BTreeMap<Ipv6Net, Option<Route>>,
) -> Vec<(RouteChange, Refusal)> {
    let now = Instant::now();
    router.remove_routes(now, withdrawn, source);
    let mut by_route: BTreeMap<Route, Vec<Ipv6Net>> = BTreeMap::new();
    for (prefix, route) in changes.into_iter().filter_map(|(prefix, route)| Some((prefix, route?)))
    {
        by_route.entry(route).or_default().push(prefix);
    }
    let mut refused = Vec::new();
    for (route, prefixes) in by_route {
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

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use control::router::{Config, Target};
    use fib::{Capacity, Writer};
    use wire::NodeId;

    use super::*;
    use crate::rib::Queues;

    fn change(number: usize, metric: Option<u32>) -> RouteChange {
        let address = Ipv6Addr::new(0xfd00, number as u16, 0, 0, 0, 0, 0, 0);
        let route = |metric| Route { metric, ..Route::new(Source::Ripng, Target::Blackhole) };
        (Ipv6Net::new_assert(address, 32), metric.map(route))
    }

    fn rib() -> Handle<RibService> {
        let max_routes = 2 * FULL_BATCH;
        let capacity = Capacity { terminals: 1, routes: max_routes };
        let writer = Writer::on_heap(NodeId::new(1).unwrap(), capacity).unwrap();
        let queues = Queues {
            events: Arc::new(Queue::new(1).unwrap()),
            injections: Arc::new(Queue::new(1).unwrap()),
            updates: Arc::new(Queue::new(1).unwrap()),
        };
        let config = Config { max_routes, reachable_time: RETRY, icmp_rate: 1 };
        RibService::spawn(config, writer, queues).unwrap()
    }

    #[test]
    fn a_stalled_rib_fills_the_feed_to_a_bound_and_then_gets_the_latest_routes() {
        let rib = rib();
        let poll = mio::Poll::new().unwrap();
        let watcher = Watcher(poll.registry().try_clone().unwrap());
        let mut feed = Feed::open(Source::Ripng, &rib, &watcher).unwrap();
        let (resume, stall) = channel::bounded::<()>(0);
        feed.then(move |_| stall.iter().for_each(drop));
        feed.flush();
        resume.send(()).unwrap();

        let mut count = 0;
        while !feed.is_full() {
            feed.change(vec![change(count, Some(1))]);
            feed.flush();
            count += 1;
            assert!(count <= FULL_BATCH + BATCH_QUEUE, "the feed never fills");
        }
        // Routes that flap while the feed is full take no more room.
        for metric in 2..20 {
            feed.change(
                (0..1000).flat_map(|it| [change(it, None), change(it, Some(metric))]).collect(),
            );
            feed.flush();
            assert!(feed.batch.changes.len() <= FULL_BATCH + 2000);
        }
        feed.change(vec![change(0, None)]);

        let (done, finished) = channel::bounded(1);
        feed.then(move |rib| done.send(rib.router().routes()).unwrap());
        drop(resume);
        let attempt = |_| {
            feed.flush();
            finished.recv_timeout(Duration::from_millis(10)).ok()
        };
        let routes = (0..6000).find_map(attempt).expect("the RIB catches up");
        let expected = (1..count).map(|it| (change(it, None).0, if it < 1000 { 19 } else { 1 }));
        assert!(routes.iter().map(|it| (it.prefix, it.metric)).eq(expected));
        drop(feed);
        assert!(rib.call(|rib| rib.router().routes()).is_empty());
    }
}
