//! Who holds each IP address.
//!
//! A node announces the leases of the DHCP servers behind it, and the addresses
//! that its own terminals are seen to hold. The proxy speaks for a terminal on
//! the strength of the latter, so its node keeps asking it, and withdraws the
//! binding when it stops answering.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use fib::{DropReason, Evidence, PortId, Terminal};
use tracing::warn;
use wire::wmrp::{self, Clock, Entry, Header, Kind};
use wire::{Mac, NodeId, Vlan, dhcp};

use super::Wmrp;
use super::census::Census;
use super::claims::{Claims, Stamp};
use super::origin::Fact;

/// A binding is checked this many times in the ageing time...
const CHECKS_PER_AGEING: u32 = 5;
/// ...with this many probes, a second apart.
const PROBES: u8 = 3;
/// Longer than duplicate address detection takes with the defaults of RFC 4862.
const DETECTION_TIME: Duration = Duration::from_secs(2);
const MAX_PROBES_AT_ONCE: usize = 1024;
/// Of each kind, on one node.
const MAX_LOCAL: usize = 65_536;

pub(super) type Address = (Vlan, IpAddr);

/// What a node says about an address.
#[derive(Clone, Copy, Debug)]
pub(super) struct Holder {
    pub mac: Mac,
    pub router: bool,
    pub leased_until: Option<Instant>,
}

struct Announced {
    holder: Holder,
    since: Clock,
    port: PortId,
}

/// A question to a local terminal: do you hold this address?
struct Check {
    at: Instant,
    probes_left: u8,
    port: PortId,
}

#[derive(Default)]
pub(super) struct Bindings {
    observed: BTreeMap<Address, Announced>,
    leases: BTreeMap<Address, Announced>,
    /// For every observed binding, and for addresses that a terminal may turn out to hold.
    checks: BTreeMap<(Terminal, IpAddr), Check>,
    /// The checks and the leases.
    on_port: Census,
    /// Of every node, this one too.
    pub claims: Claims<Address, Holder>,
}

impl Bindings {
    pub fn binding_entry(&self, key @ (vlan, address): Address) -> Option<Entry> {
        let Holder { mac, router, .. } = self.observed.get(&key)?.holder;
        Some(Entry::Binding(wmrp::Binding { vlan, address, mac, router }))
    }

    pub fn lease_entry(&self, now: Instant, key @ (vlan, address): Address) -> Option<Entry> {
        let Holder { mac, leased_until, .. } = self.leases.get(&key)?.holder;
        let IpAddr::V4(address) = address else { return None };
        let seconds_left = (leased_until? - now).as_secs() as u32;
        Some(Entry::Lease(wmrp::Lease { vlan, address, mac, seconds_left }))
    }

    pub fn restamp(&mut self, clock: Clock) {
        self.observed.values_mut().chain(self.leases.values_mut()).for_each(|it| it.since = clock);
    }

    /// The addresses that a node says its terminals hold, in order.
    pub fn announced_by(&self, node: NodeId) -> Vec<(Terminal, IpAddr)> {
        let claims = self.claims.subjects().flat_map(|key @ (vlan, address)| {
            let own = self
                .claims
                .about(key)
                .iter()
                .filter(move |it| it.key.originator == node && it.key.kind == Kind::BINDING);
            own.map(move |claim| (Terminal { vlan, mac: claim.value.mac }, address))
        });
        let mut addresses: Vec<(Terminal, IpAddr)> = claims.collect();
        addresses.sort_unstable();
        addresses
    }

    fn end_check(&mut self, terminal: Terminal, address: IpAddr) {
        if let Some(check) = self.checks.remove(&(terminal, address)) {
            self.on_port.remove(check.port);
        }
    }

    fn observed_on(&self, address: Address, mac: Mac) -> Option<Holder> {
        self.observed.get(&address).map(|it| it.holder).filter(|holder| holder.mac == mac)
    }
}

impl Wmrp {
    pub(super) fn observe_address(
        &mut self,
        now: Instant,
        terminal: Terminal,
        ip: IpAddr,
        evidence: Evidence,
    ) {
        let Some(port) = self.terminals.local.get(&terminal).map(|local| local.port) else {
            return;
        };
        let (address, mac) = ((terminal.vlan, ip), terminal.mac);
        let checked = self.bindings.checks.contains_key(&(terminal, ip));
        if !is_assignable(ip)
            || !(checked || self.has_room_on(now, port, self.bindings.checks.len()))
        {
            return;
        }
        let known = self.bindings.observed_on(address, mac);
        let recheck = self.config.ageing / CHECKS_PER_AGEING;
        let wait = match evidence {
            Evidence::Holds { router } => {
                if known.is_none_or(|known| known.router != router) {
                    if !self.origin.announce(Fact::Binding(address)) {
                        return self.count_drop(port, DropReason::TableFull);
                    }
                    let holder = Holder { mac, router, leased_until: None };
                    self.bindings
                        .observed
                        .insert(address, Announced { holder, since: self.clock.next(), port });
                }
                recheck
            }
            // A host that is probing for an IPv4 address would take our probe for a rival's.
            Evidence::Wants if known.is_some() => recheck,
            Evidence::Wants if ip.is_ipv4() => return,
            Evidence::Wants => DETECTION_TIME,
            Evidence::Uses if known.is_some() => return,
            Evidence::Uses => {
                self.probe(terminal, ip);
                Duration::ZERO
            }
        };
        self.bindings.end_check(terminal, ip);
        self.bindings
            .checks
            .insert((terminal, ip), Check { at: now + wait, probes_left: PROBES, port });
        self.bindings.on_port.add(port);
    }

    /// Counts a refusal. The node has `of_kind` bindings like the new one.
    fn has_room_on(&mut self, now: Instant, port: PortId, of_kind: usize) -> bool {
        let limit = self.ports.get(&port).map_or(0, |it| it.settings.max_bindings);
        let reason = if self.bindings.on_port.get(port) >= limit {
            if self.may_warn(now) {
                warn!(
                    "{}: it has max_bindings addresses, so new ones are not learned",
                    self.port_name(port)
                );
            }
            DropReason::BindingLimit
        } else if of_kind >= MAX_LOCAL {
            DropReason::TableFull
        } else {
            return true;
        };
        self.count_drop(port, reason);
        false
    }

    pub(super) fn observe_lease(
        &mut self,
        now: Instant,
        port: PortId,
        vlan: Vlan,
        lease: dhcp::Lease,
    ) {
        let address = (vlan, lease.address.into());
        if lease.seconds == 0 {
            return self.withdraw_address(address, |it| it.holder.mac == lease.client);
        }
        let (known, count) =
            (self.bindings.leases.contains_key(&address), self.bindings.leases.len());
        if is_assignable(address.1)
            && (known || self.has_room_on(now, port, count))
            && self.origin.announce(Fact::Lease(address))
        {
            let leased_until = Some(now + Duration::from_secs(lease.seconds.into()));
            let holder = Holder { mac: lease.client, router: false, leased_until };
            let Bindings { leases, on_port, .. } = &mut self.bindings;
            if let Some(old) =
                leases.insert(address, Announced { holder, since: self.clock.next(), port })
            {
                on_port.remove(old.port);
            }
            on_port.add(port);
        }
    }

    pub(super) fn age_bindings(&mut self, now: Instant) {
        let Bindings { leases, checks, on_port, .. } = &mut self.bindings;
        for (address, lease) in leases.extract_if(.., |_, it| it.holder.leased_until <= Some(now)) {
            on_port.remove(lease.port);
            self.origin.withdraw(Fact::Lease(address));
        }
        let due = checks.iter_mut().filter(|(_, check)| check.at <= now).take(MAX_PROBES_AT_ONCE);
        let due: Vec<_> = due
            .map(|(key, check)| {
                let left = check.probes_left;
                check.probes_left = left.saturating_sub(1);
                (*key, left)
            })
            .collect();
        for ((terminal, ip), probes_left) in due {
            if probes_left == 0 || !self.probe(terminal, ip) {
                self.bindings.end_check(terminal, ip);
                let address = (terminal.vlan, ip);
                if self.bindings.observed_on(address, terminal.mac).is_some() {
                    self.bindings.observed.remove(&address);
                    self.origin.withdraw(Fact::Binding(address));
                }
            }
        }
    }

    /// Makes a local terminal speak, if it has an address to be asked about.
    pub(super) fn probe_any_address(&mut self, terminal: Terminal) {
        let first = self.bindings.checks.range((terminal, Ipv4Addr::UNSPECIFIED.into())..).next();
        if let Some((&(_, ip), _)) = first.filter(|((holder, _), _)| *holder == terminal) {
            self.probe(terminal, ip);
        }
    }

    /// Another version of an IC or a BINDING was stored, perhaps our own.
    pub(super) fn apply_bindings(
        &mut self,
        now: Instant,
        header: Header,
        old: &[Entry],
        new: &[Entry],
    ) {
        for (address, _) in holders_in(now, old) {
            self.bindings.claims.remove(address, header.key);
        }
        let node = self.config.node_id;
        for (address, holder) in holders_in(now, new) {
            self.bindings.claims.add(address, header, holder);
            self.withdraw_address(address, |ours| {
                ours.holder.mac != holder.mac
                    && Stamp::of(header).beats(Stamp { clock: ours.since, node })
            });
        }
    }

    fn withdraw_address(&mut self, address: Address, chosen: impl Fn(&Announced) -> bool) {
        let take = |table: &mut BTreeMap<Address, Announced>| {
            table.extract_if(address..=address, |_, it| chosen(it)).next().map(|(_, gone)| gone)
        };
        let (observed, lease) =
            (take(&mut self.bindings.observed), take(&mut self.bindings.leases));
        if let Some(lease) = &lease {
            self.bindings.on_port.remove(lease.port);
        }
        for (gone, fact) in [(observed, Fact::Binding(address)), (lease, Fact::Lease(address))] {
            if let Some(Announced { holder: Holder { mac, .. }, .. }) = gone {
                if self.bindings.observed_on(address, mac).is_none() {
                    self.bindings.end_check(Terminal { vlan: address.0, mac }, address.1);
                }
                self.origin.withdraw(fact);
            }
        }
    }
}

fn is_assignable(address: IpAddr) -> bool {
    let special = address.is_unspecified() || address.is_multicast() || address.is_loopback();
    !special && address == address.to_canonical() && address != Ipv4Addr::BROADCAST
}

fn holders_in(now: Instant, entries: &[Entry]) -> impl Iterator<Item = (Address, Holder)> {
    entries.iter().filter_map(move |entry| match *entry {
        Entry::Lease(wmrp::Lease { vlan, address, mac, seconds_left }) => {
            let leased_until = Some(now + Duration::from_secs(seconds_left.into()));
            Some(((vlan, address.into()), Holder { mac, router: false, leased_until }))
        }
        Entry::Binding(wmrp::Binding { vlan, address, mac, router }) => {
            Some(((vlan, address), Holder { mac, router, leased_until: None }))
        }
        _ => None,
    })
}
