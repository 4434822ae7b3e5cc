//! Where each terminal is: learning, ageing, and the claims of other nodes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{DropReason, Location, PortId, Terminal, Update};
use hashbrown::HashMap;
use tracing::warn;
use wire::Vlan;
use wire::wmrp::{self, Clock, Entry, Header};

use super::Wmrp;
use super::census::Census;
use super::claims::{Claims, Stamp};
use super::origin::Fact;
use crate::Output;

/// How far two nodes' idle times for a terminal may differ by rounding alone.
const IDLE_SLACK: Duration = Duration::from_secs(2);

pub(super) struct Local {
    pub port: PortId,
    pub last_seen: Instant,
    /// The logical clock when it arrived.
    since: Clock,
    /// Until then, the node that it left may not have heard.
    new_until: Instant,
}

#[derive(Default)]
pub(super) struct Terminals {
    pub local: BTreeMap<Terminal, Local>,
    on_port: Census,
    remote: Claims<Terminal, ()>,
    /// A claim found the table full.
    overflowed: bool,
    /// What the FIB has been told.
    pub published: HashMap<Terminal, Location>,
    /// How many of those each tagged VLAN has.
    pub vlans: BTreeMap<Vlan, usize>,
}

impl Terminals {
    pub fn entry(&self, now: Instant, terminal: Terminal) -> Option<Entry> {
        let idle = now - self.local.get(&terminal)?.last_seen;
        let idle_seconds = idle.as_secs().try_into().unwrap_or(u16::MAX);
        Some(Entry::Terminal(wmrp::Terminal {
            vlan: terminal.vlan,
            mac: terminal.mac,
            idle_seconds,
        }))
    }

    pub fn restamp(&mut self, clock: Clock) {
        self.local.values_mut().for_each(|local| local.since = clock);
    }
}

impl Wmrp {
    pub(super) fn learn(&mut self, now: Instant, port: PortId, terminal: Terminal) {
        if !self.forwards_on(port) {
            return;
        }
        let before = self.terminals.published.get(&terminal).copied();
        let arrives = before != Some(Location::Local(port));
        if arrives && self.terminals.on_port.get(port) >= self.ports[&port].settings.max_terminals {
            if self.may_warn(now) {
                warn!(
                    "{}: it has max_terminals terminals, so new ones are not learned",
                    self.port_name(port)
                );
            }
            return self.count_drop(port, DropReason::TerminalLimit);
        }
        if let Some(local) = self.terminals.local.get_mut(&terminal) {
            self.terminals.on_port.remove(std::mem::replace(&mut local.port, port));
            local.last_seen = now;
        } else if self.has_room_for(terminal) && self.origin.announce(Fact::Terminal(terminal)) {
            self.terminals.local.insert(
                terminal,
                Local {
                    port,
                    last_seen: now,
                    since: self.clock.next(),
                    new_until: now + IDLE_SLACK,
                },
            );
        } else {
            if self.may_warn(now) {
                warn!(
                    "the terminal table is full, so new terminals are not learned: raise mesh.max_terminals"
                );
            }
            return self.count_drop(port, DropReason::TableFull);
        }
        self.terminals.on_port.add(port);
        if let Some(Location::Local(old)) = before.filter(|_| arrives) {
            self.multicast.depart(now, old, terminal);
        }
        if arrives {
            self.multicast.arrive(now, port, terminal);
        }
        if arrives && before.is_some() {
            self.suspect_rival(now, port);
        }
        self.publish(terminal);
    }

    pub(super) fn age_terminals(
        &mut self,
        now: Instant,
        mut was_active: impl FnMut(Terminal) -> bool,
    ) {
        for (terminal, local) in &mut self.terminals.local {
            if was_active(*terminal) {
                local.last_seen = now;
            }
        }
        let ageing = self.config.ageing;
        self.drop_terminals(|local| now >= local.last_seen + ageing);
        if self.terminals.overflowed && self.terminals.published.len() < self.config.max_terminals {
            self.terminals.overflowed = false;
            let mut claimed: Vec<Terminal> = self.terminals.remote.subjects().collect();
            claimed.sort_unstable();
            claimed.into_iter().for_each(|terminal| self.publish(terminal));
        }
    }

    pub(super) fn drop_terminals(&mut self, chosen: impl Fn(&Local) -> bool) {
        let dropped: Vec<_> =
            self.terminals.local.extract_if(.., |_, local| chosen(local)).collect();
        for (terminal, local) in dropped {
            self.terminals.on_port.remove(local.port);
            self.origin.withdraw(Fact::Terminal(terminal));
            self.publish(terminal);
        }
    }

    /// Another version of an MC was stored.
    pub(super) fn apply_terminals(
        &mut self,
        now: Instant,
        header: Header,
        old: &[Entry],
        new: &[Entry],
    ) {
        if header.key.originator == self.config.node_id {
            return;
        }
        let listed = |entries| terminals_in(entries).map(|(terminal, _)| terminal);
        if listed(old).eq(listed(new)) {
            // A refresh, which changes nothing for a terminal that nobody else claims.
            for (terminal, idle) in terminals_in(new) {
                if !self.terminals.remote.restate(terminal, header)
                    || self.terminals.local.contains_key(&terminal)
                {
                    self.consider_rival(now, terminal, Stamp::of(header), idle, || true);
                    self.publish(terminal);
                }
            }
            return;
        }
        for (terminal, _) in terminals_in(old) {
            self.terminals.remote.remove(terminal, header.key);
        }
        for (terminal, idle) in terminals_in(new) {
            self.terminals.remote.add(terminal, header, ());
            let repeated = || terminals_in(old).any(|(before, _)| before == terminal);
            self.consider_rival(now, terminal, Stamp::of(header), idle, repeated);
        }
        for (terminal, _) in terminals_in(old).chain(terminals_in(new)) {
            self.publish(terminal);
        }
    }

    /// A later claim means that the terminal has moved, unless it is only the
    /// refresh of a node that heard it longer ago than we did, or it is `repeated`
    /// in a part that changed for another's sake just as the terminal came here.
    fn consider_rival(
        &mut self,
        now: Instant,
        terminal: Terminal,
        rival: Stamp,
        rival_idle: Duration,
        repeated: impl FnOnce() -> bool,
    ) {
        let Some(local) = self.terminals.local.get_mut(&terminal) else { return };
        if !rival.beats(Stamp { clock: local.since, node: self.config.node_id }) {
            return;
        }
        if rival_idle > now - local.last_seen + IDLE_SLACK || (now < local.new_until && repeated())
        {
            (local.since, local.new_until) = (self.clock.next(), now);
            self.origin.announce(Fact::Terminal(terminal));
        } else {
            let port = local.port;
            self.terminals.on_port.remove(port);
            self.multicast.depart(now, port, terminal);
            // After a partition the claim may be an old one. If so, the terminal's answer undoes this.
            self.probe_any_address(terminal);
            // A switch on the LAN would go on sending its frames to where it was.
            self.teach(port, terminal.mac, terminal);
            self.terminals.local.remove(&terminal);
            self.origin.withdraw(Fact::Terminal(terminal));
        }
    }

    fn has_room_for(&self, terminal: Terminal) -> bool {
        let published = &self.terminals.published;
        published.len() < self.config.max_terminals || published.contains_key(&terminal)
    }

    /// Tells the FIB, if the terminal's location has changed.
    fn publish(&mut self, terminal: Terminal) {
        let terminals = &self.terminals;
        let local = terminals.local.get(&terminal).map(|local| Location::Local(local.port));
        let remote = || {
            terminals.remote.winner(terminal).map(|claim| Location::Remote(claim.key.originator))
        };
        let wanted = local.or_else(remote);
        let location = wanted.filter(|_| self.has_room_for(terminal));
        self.terminals.overflowed |= location != wanted;
        let before = match location {
            Some(location) => self.terminals.published.insert(terminal, location),
            None => self.terminals.published.remove(&terminal),
        };
        if before.is_some() != location.is_some() && terminal.vlan != Vlan::NONE {
            let count = self.terminals.vlans.entry(terminal.vlan).or_default();
            *count = *count + usize::from(location.is_some()) - usize::from(before.is_some());
            if *count == 0 {
                self.terminals.vlans.remove(&terminal.vlan);
            }
        }
        if before != location {
            self.outputs.push_back(Output::Update(Update::Terminal(terminal, location)));
        }
    }
}

fn terminals_in(entries: &[Entry]) -> impl Iterator<Item = (Terminal, Duration)> {
    entries.iter().filter_map(|entry| match *entry {
        Entry::Terminal(wmrp::Terminal { vlan, mac, idle_seconds }) => {
            Some((Terminal { vlan, mac }, Duration::from_secs(idle_seconds.into())))
        }
        _ => None,
    })
}
