//! The daemon's side of `rbridge trace` and `rbridge capture`. Its thread starts at the first of them.

use std::os::fd::AsFd;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dataplane::{Decision, Engine, Scope, TraceReader, TracedFrame};
use fib::{Counter, PortId};
use runtime::{Handle, Next, Service, Watcher};
use serde_json::{Value, json};

use super::ports::Ports;
use super::{Daemon, log, show};
use crate::config::PortName;
use crate::rows;
use crate::socket::{Item, Sink, Watch};
use crate::watch::{Filter, Headers};

/// How often it looks whether its clients are still there.
const REVIEW: Duration = Duration::from_millis(100);

pub type LazyWatchers = Mutex<Option<Handle<Watchers>>>;

enum Interest {
    /// With the daemon as it then was, for the ports' names.
    Trace(Option<PortId>, Filter, Daemon),
    /// With the interface that is tapped.
    Capture(PortId, Option<u32>),
}

pub struct Watchers {
    sightings: TraceReader,
    watcher: Watcher,
    ports: Handle<Ports>,
    clients: Vec<(Interest, Sink)>,
    scope: Scope,
    review_at: Instant,
}

impl Daemon {
    pub(super) fn watch(&self, watch: Watch, sink: Sink) -> Result<()> {
        let interest = match watch {
            Watch::Monitor(level, sources) => {
                log::monitor(level, sources, sink);
                return Ok(());
            }
            Watch::Trace(filter) => {
                let port = filter.port.as_ref().map(|name| self.port_id(name)).transpose()?;
                Interest::Trace(port, filter, self.clone())
            }
            Watch::Capture(name) => Interest::Capture(self.port_id(&name)?, None),
        };
        ensure!(
            !self.ports.call(|ports| ports.dataplane.is_deferring()),
            "the daemon is restarting, and the last one's XDP program cannot be watched: try again in a moment"
        );
        let mut service = self.watchers.lock().unwrap_or_else(PoisonError::into_inner);
        let service = match &mut *service {
            Some(running) => running,
            none => none.insert(Watchers::spawn(self.ports.clone())?),
        };
        service.call(|watchers| {
            watchers.clients.push((interest, sink));
            watchers.review()
        })
    }

    fn port_id(&self, name: &PortName) -> Result<PortId> {
        let port = self.configured_ports.iter().find(|port| port.name() == name.as_str());
        port.map(|port| port.id()).with_context(|| {
            let names: Vec<&str> = self.configured_ports.iter().map(|port| port.name()).collect();
            format!("there is no port {name}; the ports are {}", names.join(", "))
        })
    }
}

impl Watchers {
    fn spawn(ports: Handle<Ports>) -> Result<Handle<Self>> {
        let sightings = ports.call(|ports| ports.dataplane.trace_reader())?;
        Ok(Handle::spawn("watch", |watcher| {
            sightings.descriptors().iter().try_for_each(|descriptor| watcher.watch(descriptor))?;
            Ok(Self {
                sightings,
                watcher,
                ports,
                clients: Vec::new(),
                scope: Scope::default(),
                review_at: Instant::now(),
            })
        })?)
    }

    /// Makes the dataplane report what the clients that are left want, and no more.
    fn review(&mut self) -> Result<()> {
        self.clients.retain(|(_, sink)| sink.is_open());
        let (mut ports, mut captured) = (0, Vec::new());
        for (interest, _) in &mut self.clients {
            ports |= match interest {
                Interest::Trace(None, ..) => u64::MAX,
                Interest::Trace(Some(port), ..) | Interest::Capture(port, _) => 1 << port.index(),
            };
            let Interest::Capture(port, tapped) = interest else { continue };
            let port = *port;
            captured.push(port);
            let ifindex =
                self.ports.call(move |ports| Some(ports.get(port)?.interface.as_ref()?.ifindex));
            if let Some(ifindex) = ifindex.filter(|_| *tapped != ifindex) {
                self.watcher.watch(&self.sightings.tap(port, ifindex)?.as_fd())?;
                *tapped = Some(ifindex);
            }
        }
        self.sightings.retain_taps(|port| captured.contains(&port));
        let scope = Scope(ports);
        if std::mem::replace(&mut self.scope, scope) != scope {
            self.ports.call(move |ports| ports.dataplane.watch(scope));
        }
        Ok(())
    }
}

impl Service for Watchers {
    fn turn(&mut self, now: Instant) -> Next {
        let (sightings, missed) = self.sightings.take();
        for (interest, sink) in &self.clients {
            sink.miss(missed);
            sightings.iter().filter_map(|it| interest.item(it)).for_each(|item| sink.send(item));
        }
        if now >= self.review_at {
            self.review_at = now + REVIEW;
            // An interface has gone just now, and the next review will see that.
            let _ = self.review();
        }
        if !sightings.is_empty() {
            Next::Now
        } else if self.clients.is_empty() {
            Next::Woken
        } else {
            Next::At(self.review_at)
        }
    }
}

impl Interest {
    fn item(&self, it: &TracedFrame) -> Option<Item> {
        match self {
            // XDP sees all that arrives, so what the workers see of it would be a second copy.
            Self::Capture(port, _) => {
                let is_first = it.decision.as_ref().is_none_or(|it| it.engine == Engine::Xdp);
                (it.port == *port && is_first).then(|| Item::Frame {
                    at: it.at,
                    is_leaving: it.decision.is_none(),
                    len: it.len,
                    bytes: it.bytes.clone(),
                })
            }
            // What XDP hands over is the workers' to tell.
            Self::Trace(port, filter, daemon) => {
                let decision =
                    it.decision.as_ref().filter(|it| it.fate != Some(Counter::ToWorkers.slot()))?;
                let headers = Headers::of(&it.bytes);
                (port.is_none_or(|port| port == it.port) && filter.matches(&headers))
                    .then(|| Item::Event(describe(it, decision, &headers, daemon)))
            }
        }
    }
}

fn describe(
    it: &TracedFrame,
    decision: &Decision,
    headers: &Headers<'_>,
    daemon: &Daemon,
) -> Value {
    let verdict = show::counter_names().find(|(slot, _)| Some(*slot) == decision.fate);
    json!({
        "time": log::timestamp(it.at),
        "port": daemon.port_name(it.port),
        "bytes": it.len,
        "frame": headers.to_string(),
        "engine": rows::Engine::from(decision.engine),
        "stages": decision.stages.iter().map(|it| it.name()).collect::<Value>(),
        "verdict": verdict.map_or_else(|| "kept".into(), |(_, name)| name),
        "egress": decision.egress.iter().map(|port| daemon.port_name(*port)).collect::<Vec<Option<String>>>(),
    })
}
