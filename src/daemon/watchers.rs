//! The daemon's side of `rbridge trace` and `rbridge capture`. The thread starts with the first client.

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

/// How often the thread checks that its clients are still connected.
const UPDATE_INTERVAL: Duration = Duration::from_millis(100);

pub type LazyWatchers = Mutex<Option<Handle<Watchers>>>;

enum Target {
    /// The `Daemon` is a copy from the start of the trace, which gives the ports' names.
    Trace(Option<PortId>, Filter, Daemon),
    /// The number is the index of the interface that is tapped.
    Capture(PortId, Option<u32>),
}

pub struct Watchers {
    reader: TraceReader,
    watcher: Watcher,
    ports: Handle<Ports>,
    clients: Vec<(Target, Sink)>,
    scope: Scope,
    update_at: Instant,
}

impl Daemon {
    pub(super) fn watch(&self, watch: Watch, sink: Sink) -> Result<()> {
        let target = match watch {
            Watch::Monitor(level, sources) => {
                log::monitor(level, sources, sink);
                return Ok(());
            }
            Watch::Trace(filter) => {
                let port = filter.port.as_ref().map(|name| self.port_id(name)).transpose()?;
                Target::Trace(port, filter, self.clone())
            }
            Watch::Capture(name) => Target::Capture(self.port_id(&name)?, None),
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
            watchers.clients.push((target, sink));
            watchers.update_scope()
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
        let reader = ports.call(|ports| ports.dataplane.trace_reader())?;
        Ok(Handle::spawn("watch", |watcher| {
            reader.descriptors().iter().try_for_each(|descriptor| watcher.watch(descriptor))?;
            Ok(Self {
                reader,
                watcher,
                ports,
                clients: Vec::new(),
                scope: Scope::default(),
                update_at: Instant::now(),
            })
        })?)
    }

    /// Makes the dataplane report what the remaining clients want, and no more.
    fn update_scope(&mut self) -> Result<()> {
        self.clients.retain(|(_, sink)| sink.is_open());
        let mut ports = 0;
        let mut captured = Vec::new();
        for (target, _) in &mut self.clients {
            ports |= match target {
                Target::Trace(None, ..) => u64::MAX,
                Target::Trace(Some(port), ..) | Target::Capture(port, _) => 1 << port.index(),
            };
            let Target::Capture(port, tapped) = target else { continue };
            let port = *port;
            captured.push(port);
            let ifindex = self.ports.call(move |ports| ports.get(port)?.ifindex());
            if let Some(ifindex) = ifindex.filter(|_| *tapped != ifindex) {
                self.watcher.watch(&self.reader.tap(port, ifindex)?.as_fd())?;
                *tapped = Some(ifindex);
            }
        }
        self.reader.retain_taps(|port| captured.contains(&port));
        let scope = Scope(ports);
        if std::mem::replace(&mut self.scope, scope) != scope {
            self.ports.call(move |ports| ports.dataplane.watch(scope));
        }
        Ok(())
    }
}

impl Service for Watchers {
    fn turn(&mut self, now: Instant) -> Next {
        let (frames, missed) = self.reader.take();
        for (target, sink) in &self.clients {
            sink.miss(missed);
            frames.iter().filter_map(|it| target.item(it)).for_each(|item| sink.send(item));
        }
        if now >= self.update_at {
            self.update_at = now + UPDATE_INTERVAL;
            // This fails if an interface has just gone, and the next update then sees that.
            let _ = self.update_scope();
        }
        if !frames.is_empty() {
            Next::Now
        } else if self.clients.is_empty() {
            Next::Woken
        } else {
            Next::At(self.update_at)
        }
    }
}

impl Target {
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
            // A frame that XDP passes to the workers is reported by the workers.
            Self::Trace(port, filter, daemon) => {
                let decision = it
                    .decision
                    .as_ref()
                    .filter(|it| it.outcome != Some(Counter::ToWorkers.slot()))?;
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
    let verdict = show::counter_names().find(|(slot, _)| Some(*slot) == decision.outcome);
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
