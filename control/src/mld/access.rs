//! MLD on one VLAN of a mesh's access port.
//!
//! The node is the querier there, under an address so high that any real router wins the election.
//! Where there is such a router, the node is also a listener, and asks it for what the mesh wants.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use wire::mld::{self, Message, Mld, Query, Record, RecordKind};
use wire::{Mac, NodeId, Vlan};

use super::config::Timing;
use super::{Event, Filter, Interface, Link, Listener, Settings, Warning};

/// A terminal that has just arrived is asked to answer within this time.
const ARRIVAL_RESPONSE: Duration = Duration::from_millis(10);
/// MaxAdvertisementInterval (RFC 4286, 3.1.1).
const ADVERTISE_INTERVAL: Duration = Duration::from_secs(20);
/// Reporters are remembered up to this many for each of the link's groups, and a few more.
const REPORTERS: (usize, usize) = (8, 64);
/// No message is larger, since an auto port that has room for the tunnel has a higher MTU than its terminals.
const TERMINAL_MTU: u16 = 1500;

/// What an access port does about multicast.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessSettings {
    pub settings: Settings,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Streams go to the port if they have listeners, or if a router's queries are heard.
    #[default]
    Listeners,
    /// A router is taken to be on the port.
    Router,
    /// Every stream goes to the port, and no MLD is sent. Answers to a router's queries are still passed on.
    Flood,
}

pub(super) enum AccessOutput {
    Send(Vec<u8>),
    Group(Ipv6Addr),
    Warning(Warning),
}

pub(super) struct Access {
    pub link: Link,
    pub mode: Mode,
    /// The station whose query was last heard, and when it is due to have sent another.
    pub router: Option<(Mac, Instant)>,
    /// The host side of MLD, which runs while there is a router.
    listener: Option<Listener>,
    /// Which terminal has reported which group, so that a terminal's groups can be checked when it moves away.
    reporters: BTreeSet<(Mac, Ipv6Addr)>,
    agent: Mac,
    vlan: Vlan,
    advertise_at: Instant,
    prune_at: Instant,
}

impl Access {
    pub fn new(
        now: Instant,
        node: NodeId,
        vlan: Vlan,
        mtu: u16,
        settings: &AccessSettings,
    ) -> Self {
        let address =
            Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(u64::MAX << 20 | u64::from(node.get())));
        let mtu = mtu.min(TERMINAL_MTU);
        Self {
            link: Link::new(settings.settings.clone(), Interface { address, mtu }, now),
            mode: settings.mode,
            router: None,
            listener: None,
            reporters: BTreeSet::new(),
            agent: node.agent_mac(),
            vlan,
            advertise_at: now,
            prune_at: now,
        }
    }

    pub fn wants_everything(&self) -> bool {
        self.mode != Mode::Listeners || self.router.is_some()
    }

    /// Starts or stops listening, as a router comes or goes. Returns true if listening has just started.
    pub fn follow_router(&mut self, seed: impl FnOnce() -> u64) -> bool {
        let wanted = self.mode != Mode::Flood && self.wants_everything();
        let had = self.listener.is_some();
        if wanted != had {
            self.listener = wanted
                .then(|| Listener::new(self.link.settings.clone(), self.link.interface, seed()));
        }
        wanted && !had
    }

    pub fn is_listening(&self) -> bool {
        self.listener.is_some()
    }

    /// Tells the router what the rest of the mesh wants of a group.
    pub fn report_to_router<'a>(
        &mut self,
        now: Instant,
        group: Ipv6Addr,
        filters: impl Iterator<Item = &'a Filter>,
    ) {
        // Another port may have another SSM range.
        let ssm = self.link.settings.is_ssm(group);
        let merged = filters
            .filter(|it| !(ssm && it.excludes()))
            .fold(Filter::NONE, |all, it| all.merge(it));
        if let Some(listener) = &mut self.listener {
            listener
                .listen(now, group, merged)
                .expect("only INCLUDE mode is asked for in the SSM range");
        }
    }

    /// A query for one terminal alone, inside a unicast frame (RFC 6085).
    pub fn unicast_query(&self, terminal: Mac) -> Option<Vec<u8>> {
        let Settings { version, robustness, query_interval: interval, .. } = self.link.settings;
        let query = Query {
            version,
            group: None,
            max_response_delay: ARRIVAL_RESPONSE,
            suppress: false,
            robustness,
            interval,
            sources: Vec::new(),
        };
        let mut frame = self.frame(Message::Query(query));
        frame[..6].copy_from_slice(&terminal.0);
        Some(frame).filter(|_| self.mode != Mode::Flood)
    }

    /// Acts as if a terminal that has moved away had left its groups.
    pub fn leave_groups_of(&mut self, now: Instant, terminal: Mac) {
        let own = (terminal, Ipv6Addr::UNSPECIFIED)..=(terminal, Ipv6Addr::from_bits(u128::MAX));
        let leave = |(_, group)| Record { kind: RecordKind::ToInclude, group, sources: Vec::new() };
        let records: Vec<Record> = self.reporters.extract_if(own, |_| true).map(leave).collect();
        if !records.is_empty() {
            self.link.receive(
                now,
                &Mld { source: terminal.link_local(), message: Message::Report(records) },
            );
        }
    }

    /// Groups that stay on the link are not pruned, so they are not tracked either.
    pub fn receive(&mut self, now: Instant, sender: Mac, mut mld: Mld) {
        // A bridge takes a report from a host that has no address yet (RFC 4541, 3).
        if mld.source.is_unspecified() {
            mld.source = sender.link_local();
        }
        let mut groups = Vec::new();
        let floods = self.mode == Mode::Flood;
        let mut note =
            |group: Ipv6Addr| mld::is_routable(group).then(|| groups.push(group)).is_some();
        let relevant = match &mut mld.message {
            Message::Report(records) => {
                records
                    .retain_mut(|record| note(record.group) && (!floods || without_leaves(record)));
                true
            }
            Message::Done(_) | Message::Query(_) if floods => false,
            Message::ReportV1(group) | Message::Done(group) => note(*group),
            Message::Query(query) => {
                let timing = Timing::new(&self.link.settings, query.robustness, query.interval);
                self.router = Some((sender, now + timing.other_querier_timeout()));
                true
            }
        };
        if relevant {
            self.link.receive(now, &mld);
            self.listener.iter_mut().for_each(|listener| listener.receive(now, &mld));
        }
        let limit = REPORTERS.0 * self.link.groups.len() + REPORTERS.1;
        if self.reporters.len() >= limit && now >= self.prune_at {
            self.reporters.retain(|(_, group)| self.link.groups.contains_key(group));
            self.prune_at = now + ADVERTISE_INTERVAL;
        }
        let held =
            groups.into_iter().filter(|group| !floods && self.link.groups.contains_key(group));
        let room = limit.saturating_sub(self.reporters.len());
        self.reporters.extend(held.take(room).map(|group| (sender, group)));
    }

    /// Returns when to call again.
    pub fn poll(&mut self, now: Instant, mut emit: impl FnMut(AccessOutput)) -> Option<Instant> {
        let link_at = self.link.poll(now);
        while let Some(event) = self.link.next_event() {
            match event {
                Event::Send(_) if self.mode == Mode::Flood => {}
                Event::Send(mld) => {
                    // A router that lost the election to one elsewhere on the mesh sends no queries, but still needs reports.
                    self.listener.iter_mut().for_each(|listener| listener.receive(now, &mld));
                    emit(AccessOutput::Send(self.frame(mld.message)));
                }
                Event::Filter(group, _) => emit(AccessOutput::Group(group)),
                Event::Querier(_) => {}
                Event::Warning(warning) => emit(AccessOutput::Warning(warning)),
            }
        }
        // A snooping switch sends everything to a querier. A non-querier has to advertise itself to get that too.
        let advertise_at = (!self.link.is_querier()).then(|| {
            if now >= self.advertise_at {
                self.advertise_at = now + ADVERTISE_INTERVAL;
                emit(AccessOutput::Send(mld::router_advertisement(
                    self.link.interface.address,
                    self.agent,
                    self.vlan,
                    ADVERTISE_INTERVAL,
                )));
            }
            self.advertise_at
        });
        let listener_at = self.listener.as_mut().and_then(|listener| listener.poll(now));
        while let Some(mld) = self.listener.as_mut().and_then(Listener::next_message) {
            emit(AccessOutput::Send(self.frame(mld.message)));
        }
        [Some(link_at), advertise_at, listener_at].into_iter().flatten().min()
    }

    fn frame(&self, message: Message) -> Vec<u8> {
        Mld { source: self.link.interface.address, message }.frame(self.agent, self.vlan)
    }
}

/// Removes the leaves from a record, for a link that sends no queries. Returns false if nothing is left.
fn without_leaves(record: &mut Record) -> bool {
    record.kind = match record.kind {
        RecordKind::Block => return false,
        RecordKind::ToInclude => RecordKind::Allow,
        RecordKind::ToExclude => RecordKind::IsExclude,
        kind => kind,
    };
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_on_a_port_with_room_for_the_tunnel_fit_a_terminals_mtu() {
        let now = Instant::now();
        let node = NodeId::new(1).unwrap();
        let settings = AccessSettings { mode: Mode::Router, ..AccessSettings::default() };
        let mut access = Access::new(now, node, Vlan::NONE, 1530, &settings);
        access.follow_router(|| 1);
        for number in 1..=200 {
            let group = Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, number);
            access.report_to_router(now, group, [Filter::ANY].iter());
        }
        let mut longest = 0;
        access.poll(now, |output| {
            if let AccessOutput::Send(frame) = output {
                longest = longest.max(frame.len());
            }
        });
        assert!((1490..=1514).contains(&longest), "{longest}");
    }
}
