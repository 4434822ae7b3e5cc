//! A copy of our routes in the kernel, for the host's own traffic.
//!
//! The kernel takes tens of microseconds for each route, so the mirror has its own thread.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use ipnet::Ipv6Net;
use tracing::{info, warn};

use crate::netlink::{KernelRoute, Routes};
use control::router::{Exported, Path, RouteView, Target};

/// Only a prefix's latest state waits, so the backlog is bounded by the table.
#[derive(Default)]
struct Backlog {
    changes: BTreeMap<Ipv6Net, Option<KernelRoute>>,
    stopping: bool,
}

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping this takes our routes out of the kernel, and waits for that.
pub struct Mirror {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Mirror {
    /// Removes the routes that an earlier run left behind, and starts the thread.
    pub fn start() -> io::Result<Self> {
        let mut kernel = Routes::open()?;
        let stale = kernel.remove_all()?;
        if stale > 0 {
            info!("removed {stale} routes that an earlier run left in the kernel");
        }
        let shared = Arc::new(Shared::default());
        let for_thread = shared.clone();
        let thread =
            thread::Builder::new().name("mirror".into()).spawn(move || run(&for_thread, kernel))?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Queues changes for the kernel. `ifindexes` has each port's interface index, by port index.
    pub(crate) fn send(&self, changes: Exported, ifindexes: &[u32]) {
        let next_hop = |path: &Path| match *path {
            Path::OnLink(port) => Some((ifindexes[port.index()], None)),
            Path::Gateway(port, gateway) => Some((ifindexes[port.index()], Some(gateway))),
            Path::Recursive(_) => None,
        };
        let convert = |route: RouteView| match route.target {
            Target::Paths(_) | Target::Watched(..) => {
                KernelRoute::Via(route.target.paths().iter().filter_map(next_hop).collect())
            }
            Target::Blackhole => KernelRoute::Blackhole,
            Target::Unreachable | Target::Local | Target::OnDemand => KernelRoute::Unreachable,
        };
        self.shared
            .lock()
            .changes
            .extend(changes.into_iter().map(|(prefix, route)| (prefix, route.map(convert))));
        self.shared.changed.notify_one();
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        self.shared.lock().stopping = true;
        self.shared.changed.notify_one();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn run(shared: &Shared, mut kernel: Routes) {
    let mut last_error = None;
    loop {
        let idle = |backlog: &mut Backlog| backlog.changes.is_empty() && !backlog.stopping;
        let mut backlog =
            shared.changed.wait_while(shared.lock(), idle).unwrap_or_else(PoisonError::into_inner);
        let Some((prefix, route)) = backlog.changes.pop_first().filter(|_| !backlog.stopping)
        else {
            break;
        };
        drop(backlog);
        // One cause tends to fail a whole table, and is logged once.
        if let Err(error) = kernel.set(prefix, route.as_ref())
            && last_error.replace(error.raw_os_error()) != Some(error.raw_os_error())
        {
            warn!("cannot mirror the route to {prefix} into the kernel: {error}");
        }
    }
    if let Err(error) = kernel.remove_all() {
        warn!("cannot remove our routes from the kernel: {error}");
    }
}
