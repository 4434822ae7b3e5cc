//! Running MLD on the routed ports, and writing what it finds into the FIB.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{Domain, DropReason, OutputSet, PortId, Stream, Update};
use tracing::warn;
use wire::mld::LINK_LOCAL_SCOPE;

use super::{Multicast, Router};
use crate::cooldown::Cooldown;
use crate::mld::{self, Change, Interface, Output};

const WARN_AGAIN: Duration = Duration::from_secs(60);

pub(super) struct State {
    pub mld: mld::Router,
    /// The ports as `mld` last heard of them.
    ports: BTreeMap<PortId, mld::Port>,
    warnings: Cooldown,
}

impl State {
    pub fn new(seed: u64) -> Self {
        Self { mld: mld::Router::new(seed), ports: BTreeMap::new(), warnings: Cooldown::default() }
    }
}

impl Router {
    /// Updates MLD and the scope zones, after the ports or their addresses may have changed.
    pub(super) fn follow_multicast(&mut self, now: Instant) {
        let wanted = self.ports.iter().filter_map(|(&id, port)| {
            let Multicast { settings, upstream } = port.multicast.clone()?;
            let interface =
                Interface { address: self.addresses.link_locals(id).min()?, mtu: port.mtu };
            Some((id, mld::Port { mac: port.mac, interface, upstream, settings }))
        });
        let old = std::mem::replace(&mut self.multicast.ports, wanted.collect());
        let State { mld, ports, .. } = &mut self.multicast;
        for &id in old.keys().filter(|id| !ports.contains_key(id)).chain(ports.keys()) {
            if old.get(&id) != ports.get(&id)
                && let Err(why) = mld.set_port(now, id, ports.get(&id).cloned())
            {
                warn!("cannot run MLD on a port: {why}");
            }
        }
        // Once any port runs MLD, a multicast source may be on any routed port.
        let routes_multicast = self.ports.values().any(|port| port.multicast.is_some());
        for scope in LINK_LOCAL_SCOPE + 1..=0xf {
            let inside = self.ports.iter().filter(|(_, port)| {
                routes_multicast
                    && port.multicast.as_ref().is_none_or(|it| it.settings.boundary < scope)
            });
            self.writer.set_zone(scope, bits(inside.map(|(id, _)| *id)));
        }
    }

    /// Runs MLD's timers and carries out its output. Returns when to call again.
    pub(super) fn poll_multicast(&mut self, now: Instant) -> Option<Instant> {
        let next = self.multicast.mld.poll(now);
        while let Some(output) = self.multicast.mld.next_output() {
            let message = match output {
                Output::Transmit(port, frame) => {
                    self.send(port, frame);
                    None
                }
                Output::Change(change) => self
                    .writer
                    .apply(update(change))
                    .err()
                    .map(|_| "the multicast table is full".to_owned()),
                Output::Warning(port, warning) => {
                    if warning.is_refusal() {
                        self.count_drop(port, DropReason::GroupRefused);
                    }
                    Some(warning.to_string())
                }
            };
            if let Some(message) = message
                && self.multicast.warnings.admit(now, WARN_AGAIN)
            {
                warn!("MLD: {message}");
            }
        }
        next
    }

    /// MLD's state on each port that is not upstream, for `show`.
    pub fn multicast_links(&self) -> impl Iterator<Item = (PortId, &mld::Link)> {
        self.multicast.mld.links()
    }
}

fn bits(ports: impl IntoIterator<Item = PortId>) -> u64 {
    ports.into_iter().fold(0, |bits, port| bits | 1 << port.index())
}

fn update(change: Change) -> Update {
    let (stream, ports) = match change {
        Change::Set(key, ports) => (key.in_domain(Domain::Routed), Some(bits(ports))),
        Change::Remove(key) => (key.in_domain(Domain::Routed), None),
        Change::Default(port) => (Stream::Default(Domain::Routed), port.map(|port| bits([port]))),
    };
    Update::Stream(stream, ports.map(|ports| OutputSet { ports, lanes: 0 }))
}
