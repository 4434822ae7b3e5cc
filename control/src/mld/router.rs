//! MLD on all routed ports, and the proxy between them (RFC 4605).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv6Addr;
use std::time::Instant;

use fib::PortId;
use wire::mld::{Mld, is_routable, scope};
use wire::{Mac, Vlan};

use super::entries::Entries;
use super::{Change, Event, Filter, Interface, Link, Listener, Settings, Warning};

/// A routed port that is up and has a link-local address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub mac: Mac,
    pub interface: Interface,
    /// Be a listener here, on behalf of the other ports, and not a router.
    pub upstream: bool,
    pub settings: Settings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// A whole frame.
    Transmit(PortId, Vec<u8>),
    Change(Change),
    Warning(PortId, Warning),
}

struct Downstream {
    mac: Mac,
    link: Link,
}

struct Upstream {
    id: PortId,
    mac: Mac,
    listener: Listener,
}

pub struct Router {
    random: fastrand::Rng,
    downstream: BTreeMap<PortId, Downstream>,
    upstream: Option<Upstream>,
    entries: Entries,
    /// Groups whose entries and upstream state `poll` is to work out again.
    stale: BTreeSet<Ipv6Addr>,
    outputs: VecDeque<Output>,
}

impl Router {
    /// `seed` drives the random delays.
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            downstream: BTreeMap::new(),
            upstream: None,
            entries: Entries::default(),
            stale: BTreeSet::new(),
            outputs: VecDeque::new(),
        }
    }

    /// A port came up or changed, or with `None` went down. An error changes nothing.
    pub fn set_port(
        &mut self,
        now: Instant,
        id: PortId,
        port: Option<Port>,
    ) -> Result<(), &'static str> {
        let old_upstream = self.upstream_port();
        if let Some(port) = &port {
            port.settings.check()?;
            if !port.interface.address.is_unicast_link_local() {
                return Err("MLD needs a link-local address on the port");
            }
            if port.upstream && old_upstream.is_some_and(|other| other != id) {
                return Err("only one port can be upstream");
            }
        }
        // The port may be about to go, with events for groups that it has already forgotten.
        self.collect();
        let touches_upstream =
            old_upstream == Some(id) || port.as_ref().is_some_and(|port| port.upstream);
        for (_, it) in self.downstream.iter().filter(|it| touches_upstream || *it.0 == id) {
            self.stale.extend(it.link.known_groups());
        }

        let link = self.downstream.remove(&id).map(|it| it.link);
        let listener = self.upstream.take_if(|it| it.id == id).map(|it| it.listener);
        match port {
            Some(Port { mac, interface, upstream: true, settings }) => {
                let listener = match listener {
                    Some(mut listener) => {
                        listener.reconfigure(settings, interface);
                        listener
                    }
                    None => Listener::new(settings, interface, self.random.u64(..)),
                };
                self.upstream = Some(Upstream { id, mac, listener });
            }
            Some(Port { mac, interface, upstream: false, settings }) => {
                let link = match link {
                    Some(mut link) => {
                        link.reconfigure(now, settings, interface);
                        link
                    }
                    None => Link::new(settings, interface, now),
                };
                self.downstream.insert(id, Downstream { mac, link });
            }
            None => {}
        }
        if self.upstream_port() != old_upstream {
            self.outputs.push_back(Output::Change(Change::Default(self.upstream_port())));
        }
        Ok(())
    }

    pub fn receive(&mut self, now: Instant, port: PortId, mld: &Mld) {
        if let Some(downstream) = self.downstream.get_mut(&port) {
            downstream.link.receive(now, mld);
        } else if let Some(upstream) = self.upstream.as_mut().filter(|it| it.id == port) {
            upstream.listener.receive(now, mld);
        }
    }

    /// Does all that is due, and returns when to call again.
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        let links_at = self.downstream.values_mut().map(|it| it.link.poll(now)).min();
        self.collect();
        for group in std::mem::take(&mut self.stale).into_iter().filter(|&it| is_routable(it)) {
            self.refresh(now, group);
        }
        let Some(Upstream { id, mac, listener }) = &mut self.upstream else { return links_at };
        let listener_at = listener.poll(now);
        while let Some(mld) = listener.next_message() {
            self.outputs.push_back(Output::Transmit(*id, mld.frame(*mac, Vlan::NONE)));
        }
        links_at.into_iter().chain(listener_at).min()
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The downstream ports, for their views.
    pub fn links(&self) -> impl Iterator<Item = (PortId, &Link)> {
        self.downstream.iter().map(|(&id, it)| (id, &it.link))
    }

    fn upstream_port(&self) -> Option<PortId> {
        self.upstream.as_ref().map(|upstream| upstream.id)
    }

    /// Takes the links' events.
    fn collect(&mut self) {
        for (&id, Downstream { mac, link }) in &mut self.downstream {
            while let Some(event) = link.next_event() {
                match event {
                    Event::Send(mld) => {
                        self.outputs.push_back(Output::Transmit(id, mld.frame(*mac, Vlan::NONE)));
                    }
                    Event::Filter(group, _) => self.stale.extend([group]),
                    Event::Querier(_) => self.stale.extend(link.known_groups()),
                    Event::Warning(warning) => self.outputs.push_back(Output::Warning(id, warning)),
                }
            }
        }
    }

    fn refresh(&mut self, now: Instant, group: Ipv6Addr) {
        let filter_of = |link: &Link| {
            if scope(group) > link.settings.boundary { link.filter(group) } else { Filter::NONE }
        };
        let wanted: Vec<_> =
            self.links().map(|(id, link)| (id, link.is_querier(), filter_of(link))).collect();

        // RFC 4605, 4.2: only the querier forwards onto a link.
        let served = wanted.iter().filter(|(_, querier, _)| *querier);
        let served: Vec<_> = served.map(|(id, _, filter)| (*id, filter)).collect();
        let changes = self.entries.update(group, &served, self.upstream_port().as_slice());
        self.outputs.extend(changes.into_iter().map(Output::Change));

        // RFC 4605, 4.1: every link counts, so the stream is at hand if we take one over.
        let Some(Upstream { id, listener, .. }) = &mut self.upstream else { return };
        let passes = scope(group) > listener.boundary();
        let filters = wanted.iter().map(|(_, _, filter)| filter).filter(|_| passes);
        let merge = |merged: Filter, filter: &Filter| merged.merge(filter);
        if listener.listen(now, group, filters.clone().fold(Filter::NONE, merge)).is_err() {
            // The ports disagree about the SSM range. The ports that name sources can still be served.
            self.outputs.push_back(Output::Warning(*id, Warning::SourceRequired { group }));
            let named = filters.filter(|filter| !filter.excludes()).fold(Filter::NONE, merge);
            listener.listen(now, group, named).expect("INCLUDE mode is never refused");
        }
    }
}
