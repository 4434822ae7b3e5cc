//! Terminals: where each one is, which IP addresses it holds, and the proxy that answers for it.
//!
//! A terminal is learned from its first frame on a port that forwards for its LAN, and is announced
//! to the mesh until it ages out, its port closes, or another node claims it. `claims` holds what
//! other nodes announce. A local terminal, or else the latest claim, is the location in the FIB.
//!
//! `bindings` does the same for IP addresses and DHCP leases, and `proxy` uses both tables to answer
//! ARP requests and Neighbor Solicitations. `port_counts` enforces each port's limits.
//!
//! [`Terminals`] changes one thing outside itself and the [`Context`]: it tells MLD when a terminal
//! arrives or moves away. It knows nothing of the LAN election, so its caller checks a port's duty.

mod bindings;
mod claims;
mod port_counts;
mod proxy;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{DropReason, Location, PortId, Terminal, Update};
use hashbrown::HashMap;
use tracing::warn;
use wire::wmrp::{self, Clock, Entry, Header};
use wire::{Mac, Vlan};

use super::context::Context;
use super::origin::Fact;
use super::routes::Routes;
use super::view::TerminalView;
use crate::mld;
use bindings::Bindings;
use claims::{Claims, Stamp};
use port_counts::PortCounts;
pub(super) use proxy::{send_address_probe, send_rarp};

/// How far two nodes' idle times for a terminal may differ by rounding alone.
const IDLE_SLACK: Duration = Duration::from_secs(2);

/// A terminal on a port of this node.
struct Local {
    port: PortId,
    last_seen: Instant,
    /// The logical clock when the terminal arrived.
    since: Clock,
    /// Until this time, the terminal's previous node may not know of the move.
    new_until: Instant,
}

#[derive(Default)]
pub(super) struct Terminals {
    local: BTreeMap<Terminal, Local>,
    on_port: PortCounts,
    remote: Claims<Terminal, ()>,
    /// Some claimed terminal is missing from the FIB, because the table was full.
    overflowed: bool,
    /// The locations that are in the FIB.
    published: HashMap<Terminal, Location>,
    /// How many published terminals each tagged VLAN has.
    vlans: BTreeMap<Vlan, usize>,
    bindings: Bindings,
}

impl Terminals {
    /// Takes a terminal that was seen on a forwarding port. Returns true if it has moved there from elsewhere.
    pub fn learn(
        &mut self,
        now: Instant,
        cx: &mut Context,
        multicast: &mut mld::Mesh,
        port: PortId,
        terminal: Terminal,
    ) -> bool {
        let before = self.location(terminal);
        let arrives = before != Some(Location::Local(port));
        if arrives && self.on_port.get(port) >= cx.ports[&port].settings.max_terminals {
            if cx.may_warn(now) {
                warn!(
                    "{}: it has max_terminals terminals, so new ones are not learned",
                    cx.port_name(port)
                );
            }
            cx.count_drop(port, DropReason::TerminalLimit);
            return false;
        }
        if let Some(local) = self.local.get_mut(&terminal) {
            self.on_port.remove(std::mem::replace(&mut local.port, port));
            local.last_seen = now;
        } else if self.has_room_for(cx, terminal) && cx.origin.announce(Fact::Terminal(terminal)) {
            let new_until = now + IDLE_SLACK;
            let local = Local { port, last_seen: now, since: cx.clock.next(), new_until };
            self.local.insert(terminal, local);
        } else {
            if cx.may_warn(now) {
                warn!(
                    "the terminal table is full, so new terminals are not learned: raise mesh.max_terminals"
                );
            }
            cx.count_drop(port, DropReason::TableFull);
            return false;
        }
        self.on_port.add(port);
        if arrives {
            if let Some(Location::Local(old)) = before {
                multicast.depart(now, old, terminal);
            }
            multicast.arrive(now, port, terminal);
        }
        self.publish(cx, terminal);
        arrives && before.is_some()
    }

    /// Takes a station of an access point, which the radio last heard `idle` ago.
    pub fn learn_station(
        &mut self,
        now: Instant,
        cx: &mut Context,
        multicast: &mut mld::Mesh,
        port: PortId,
        terminal: Terminal,
        idle: Duration,
    ) {
        let was_local: bool = self.local.contains_key(&terminal);
        self.learn(now, cx, multicast, port, terminal);
        let Some(local) = self.local.get_mut(&terminal) else { return };
        if was_local {
            // The station may have been at another node, whose claim is still on its way.
            local.since = cx.clock.next();
            cx.origin.announce(Fact::Terminal(terminal));
        } else {
            // With its true idle time, a station that left long ago loses to its present node.
            local.last_seen = now.checked_sub(idle.min(cx.config.ageing / 2)).unwrap_or(now);
        }
    }

    /// Keeps a station that is associated from ageing out.
    pub fn keep_station(&mut self, now: Instant, cx: &Context, terminal: Terminal) {
        if let Some(local) = self.local.get_mut(&terminal) {
            local.last_seen =
                local.last_seen.max(now.checked_sub(cx.config.ageing / 2).unwrap_or(now));
        }
    }

    /// Withdraws a station that has left an access point, in every VLAN.
    pub fn withdraw_station(
        &mut self,
        now: Instant,
        cx: &mut Context,
        multicast: &mut mld::Mesh,
        port: PortId,
        mac: Mac,
    ) {
        let is_station = |it: &Terminal, local: &Local| it.mac == mac && local.port == port;
        for terminal in self.remove_local(cx, is_station) {
            multicast.depart(now, port, terminal);
            self.bindings.check_soon(now, terminal);
        }
    }

    /// Ages terminals and bindings. `was_active` says whether a terminal has sent since the last call.
    pub fn age(
        &mut self,
        now: Instant,
        cx: &mut Context,
        mut was_active: impl FnMut(Terminal) -> bool,
    ) {
        for (terminal, local) in &mut self.local {
            if was_active(*terminal) {
                local.last_seen = now;
            }
        }
        let ageing = cx.config.ageing;
        self.remove_local(cx, |_, local| now >= local.last_seen + ageing);
        if self.overflowed && self.published.len() < cx.config.max_terminals {
            self.overflowed = false;
            let mut claimed: Vec<Terminal> = self.remote.subjects().collect();
            claimed.sort_unstable();
            claimed.into_iter().for_each(|terminal| self.publish(cx, terminal));
        }
        self.age_bindings(now, cx);
    }

    /// Withdraws the terminals of a port that has stopped forwarding.
    pub fn flush_port(&mut self, cx: &mut Context, port: PortId) {
        self.remove_local(cx, |_, local| local.port == port);
    }

    /// Takes the old and the new entries of an MC message that has been replaced.
    pub fn apply_claims(
        &mut self,
        now: Instant,
        cx: &mut Context,
        multicast: &mut mld::Mesh,
        header: Header,
        old: &[Entry],
        new: &[Entry],
    ) {
        if header.key.originator == cx.config.node_id {
            return;
        }
        let listed = |entries| terminals_in(entries).map(|(terminal, _)| terminal);
        if listed(old).eq(listed(new)) {
            // A refresh, which changes nothing for a terminal that nobody else claims.
            for (terminal, idle) in terminals_in(new) {
                if !self.remote.refresh(terminal, header) || self.local.contains_key(&terminal) {
                    if self.has_moved_away(now, cx, terminal, header, idle, || true) {
                        self.give_up(now, cx, multicast, terminal);
                    }
                    self.publish(cx, terminal);
                }
            }
            return;
        }
        for terminal in listed(old) {
            self.remote.remove(terminal, header.key);
        }
        for (terminal, idle) in terminals_in(new) {
            self.remote.add(terminal, header, ());
            let repeated = || listed(old).any(|before| before == terminal);
            if self.has_moved_away(now, cx, terminal, header, idle, repeated) {
                self.give_up(now, cx, multicast, terminal);
            }
        }
        for terminal in listed(old).chain(listed(new)) {
            self.publish(cx, terminal);
        }
    }

    /// Treats every local terminal and binding as if it had arrived at `clock`.
    pub fn restamp(&mut self, clock: Clock) {
        self.local.values_mut().for_each(|local| local.since = clock);
        self.bindings.restamp(clock);
    }

    /// The MC entry for a local terminal.
    pub fn entry(
        &self,
        now: Instant,
        terminal @ Terminal { vlan, mac }: Terminal,
    ) -> Option<Entry> {
        let idle = now - self.local.get(&terminal)?.last_seen;
        let idle_seconds = idle.as_secs().try_into().unwrap_or(u16::MAX);
        Some(Entry::Terminal(wmrp::Terminal { vlan, mac, idle_seconds }))
    }

    /// Every terminal in the FIB, in no particular order.
    pub fn locations(&self) -> impl Iterator<Item = (Terminal, Location)> {
        self.published.iter().map(|(terminal, location)| (*terminal, *location))
    }

    pub fn location(&self, terminal: Terminal) -> Option<Location> {
        self.published.get(&terminal).copied()
    }

    /// A terminal's location, if frames can get there.
    pub fn reachable(&self, cx: &Context, routes: &Routes, terminal: Terminal) -> Option<Location> {
        self.location(terminal).filter(|location| match location {
            Location::Local(_) => true,
            Location::Remote(node) => routes.reaches(cx.config.node_id, *node),
        })
    }

    /// The port of a local terminal.
    pub fn port_of(&self, terminal: Terminal) -> Option<PortId> {
        self.local.get(&terminal).map(|local| local.port)
    }

    /// How many terminals the mesh has in each tagged VLAN.
    pub fn vlans(&self) -> &BTreeMap<Vlan, usize> {
        &self.vlans
    }

    pub fn views(&self, now: Instant, cx: &Context, routes: &Routes) -> Vec<TerminalView> {
        let views = self.published.keys().filter_map(|&terminal| {
            let idle = self.local.get(&terminal).map(|local| now - local.last_seen);
            Some(TerminalView { terminal, location: self.reachable(cx, routes, terminal)?, idle })
        });
        let mut views: Vec<TerminalView> = views.collect();
        views.sort_unstable_by_key(|view| view.terminal);
        views
    }

    /// Withdraws the chosen local terminals, and returns them.
    fn remove_local(
        &mut self,
        cx: &mut Context,
        chosen: impl Fn(&Terminal, &Local) -> bool,
    ) -> Vec<Terminal> {
        let removed: Vec<_> = self.local.extract_if(.., |it, local| chosen(it, local)).collect();
        for (terminal, local) in &removed {
            self.on_port.remove(local.port);
            cx.origin.withdraw(Fact::Terminal(*terminal));
            self.publish(cx, *terminal);
        }
        removed.into_iter().map(|(terminal, _)| terminal).collect()
    }

    /// Whether another node's claim means that a local terminal has moved there.
    ///
    /// A later claim does, with two exceptions, in which this node announces the terminal again.
    /// The other node may have heard the terminal longer ago than this one did. Or the claim may be
    /// `repeated` just after the terminal came here, in a message that changed for another reason.
    fn has_moved_away(
        &mut self,
        now: Instant,
        cx: &mut Context,
        terminal: Terminal,
        claim: Header,
        claim_idle: Duration,
        repeated: impl FnOnce() -> bool,
    ) -> bool {
        let Some(local) = self.local.get_mut(&terminal) else { return false };
        if !Stamp::of(claim).beats(Stamp { clock: local.since, node: cx.config.node_id }) {
            return false;
        }
        let is_stale = claim_idle > now - local.last_seen + IDLE_SLACK
            || (now < local.new_until && repeated());
        if is_stale {
            local.since = cx.clock.next();
            local.new_until = now;
            cx.origin.announce(Fact::Terminal(terminal));
        }
        !is_stale
    }

    /// Withdraws a local terminal that has moved to another node.
    fn give_up(
        &mut self,
        now: Instant,
        cx: &mut Context,
        multicast: &mut mld::Mesh,
        terminal: Terminal,
    ) {
        let Some(Local { port, .. }) = self.local.remove(&terminal) else { return };
        self.on_port.remove(port);
        multicast.depart(now, port, terminal);
        // After a partition the other node's claim may be old. The terminal's answer then brings it back.
        if let Some(address) = self.bindings.any_address_of(terminal) {
            send_address_probe(cx, port, terminal, address);
        }
        // A switch on the LAN would go on sending the terminal's frames to where it was.
        send_rarp(cx, port, terminal.mac, terminal);
        cx.origin.withdraw(Fact::Terminal(terminal));
    }

    fn has_room_for(&self, cx: &Context, terminal: Terminal) -> bool {
        self.published.len() < cx.config.max_terminals || self.published.contains_key(&terminal)
    }

    /// Updates the FIB, if the terminal's location has changed.
    fn publish(&mut self, cx: &mut Context, terminal: Terminal) {
        let remote = || self.remote.winner(terminal).map(|it| Location::Remote(it.key.originator));
        let wanted = self.port_of(terminal).map(Location::Local).or_else(remote);
        let location = wanted.filter(|_| self.has_room_for(cx, terminal));
        self.overflowed |= location != wanted;
        let before = match location {
            Some(location) => self.published.insert(terminal, location),
            None => self.published.remove(&terminal),
        };
        if before.is_some() != location.is_some() && terminal.vlan != Vlan::NONE {
            let count = self.vlans.entry(terminal.vlan).or_default();
            *count = *count + usize::from(location.is_some()) - usize::from(before.is_some());
            if *count == 0 {
                self.vlans.remove(&terminal.vlan);
            }
        }
        if before != location {
            cx.update_fib(Update::Terminal(terminal, location));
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
