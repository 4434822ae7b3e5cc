//! Gives OSPF's routes to the RIB, from a thread of its own, so that a busy RIB delays no Hello.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use ipnet::Ipv6Net;
use tracing::warn;

use crate::ospf::{self, RouteKind};
use crate::router::{Refusal, Route, Router, Source, Target};
use crate::runtime::Handle;
use crate::runtime::rib::RibService;

/// Routes in one call, so that the RIB's other work goes on.
const BATCH: usize = 4096;
/// For routes that the RIB had no room for.
const RETRY: Duration = Duration::from_secs(2);

pub type Change = (Ipv6Net, Option<ospf::Route>);

pub fn start(rib: Handle<RibService>) -> io::Result<Sender<Vec<Change>>> {
    let (sender, changes) = channel::unbounded();
    thread::Builder::new().name("ospf-routes".into()).spawn(move || run(&rib, &changes))?;
    Ok(sender)
}

fn run(rib: &Handle<RibService>, news: &Receiver<Vec<Change>>) {
    let mut refused: BTreeMap<Ipv6Net, Option<ospf::Route>> = BTreeMap::new();
    loop {
        let next = match refused.is_empty() {
            true => news.recv().map_err(RecvTimeoutError::from),
            false => news.recv_timeout(RETRY),
        };
        let was_full = !refused.is_empty();
        let changes = match next {
            Ok(changes) => changes,
            Err(RecvTimeoutError::Timeout) => std::mem::take(&mut refused).into_iter().collect(),
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let mut cause = None;
        for batch in changes.chunks(BATCH) {
            let batch: BTreeMap<_, _> = batch.iter().cloned().collect();
            batch.keys().for_each(|prefix| drop(refused.remove(prefix)));
            for (change, refusal) in rib.call(|rib| apply(rib.router(), batch)) {
                refused.insert(change.0, change.1);
                cause = Some(refusal);
            }
        }
        if let Some(cause) = cause.filter(|_| !was_full) {
            warn!("{} OSPF routes are left out: {cause}", refused.len());
        }
    }
}

/// Returns the routes that did not fit. Their prefixes have no OSPF route.
fn apply(
    router: &mut Router,
    changes: BTreeMap<Ipv6Net, Option<ospf::Route>>,
) -> Vec<(Change, Refusal)> {
    // Removals sort first, and so make room.
    let mut alike: BTreeMap<_, Vec<Ipv6Net>> = BTreeMap::new();
    for (prefix, route) in &changes {
        let key = route.as_ref().map(|it| match it.kind {
            RouteKind::Range => (it.cost, Target::Unreachable),
            RouteKind::External2 => (it.type_2_cost, Target::Paths(it.paths.to_vec())),
            _ => (it.cost, Target::Paths(it.paths.to_vec())),
        });
        alike.entry(key).or_default().push(*prefix);
    }
    let (now, mut refused) = (Instant::now(), Vec::new());
    for (key, prefixes) in alike {
        let Some((metric, target)) = key else {
            router.remove_routes(now, &prefixes, Source::Ospf);
            continue;
        };
        let route = Route { metric, ..Route::new(Source::Ospf, target) };
        if router.set_routes(now, &prefixes, &route).is_ok() {
            continue;
        }
        for prefix in prefixes {
            if let Err(refusal) = router.set_routes(now, &[prefix], &route) {
                router.remove_routes(now, &[prefix], Source::Ospf);
                refused.push(((prefix, changes[&prefix].clone()), refusal));
            }
        }
    }
    refused
}
