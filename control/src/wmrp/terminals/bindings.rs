//! Who holds each IP address.
//!
//! A node announces the leases of the DHCP servers behind it, and the addresses
//! that its own terminals are seen to hold. The proxy answers for a terminal
//! that has such a binding. So the terminal's node keeps probing the terminal, and withdraws
//! the binding when no answer comes.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use fib::{AddressUse, DropReason, PortId, Terminal};
use tracing::warn;
use wire::wmrp::{self, Clock, Entry, Header, Kind};
use wire::{Mac, NodeId, Vlan, dhcp};

use super::claims::{Claims, Stamp};
use super::port_counts::PortCounts;
use super::proxy::send_address_probe;
use super::{Context, Terminals};
use crate::wmrp::origin::{Address, Fact};
use crate::wmrp::view::BindingView;

/// A binding is checked this many times in the ageing time.
const CHECKS_PER_AGEING: u32 = 5;
/// A check sends up to this many probes, a second apart.
const PROBES: u8 = 3;
/// Longer than duplicate address detection takes with the defaults of RFC 4862.
const DETECTION_TIME: Duration = Duration::from_secs(2);
/// The addresses of a station that has left are kept for this long, since it may be reconnecting.
const RECONNECTION_TIME: Duration = Duration::from_secs(3);
const MAX_PROBES_AT_ONCE: usize = 1024;
/// The most checks on one node, and also the most leases.
const MAX_LOCAL: usize = 65_536;

/// What a node says about an address.
#[derive(Clone, Copy, Debug)]
pub(super) struct Holder {
    pub mac: Mac,
    pub router: bool,
    pub leased_until: Option<Instant>,
}

/// A binding or a lease that this node announces.
struct Announced {
    holder: Holder,
    since: Clock,
    port: PortId,
}

/// The next check that a local terminal holds an address.
struct Check {
    at: Instant,
    probes_left: u8,
    port: PortId,
}

#[derive(Default)]
pub(super) struct Bindings {
    observed: BTreeMap<Address, Announced>,
    leases: BTreeMap<Address, Announced>,
    /// A check for every observed binding, and for addresses that a terminal may turn out to hold.
    checks: BTreeMap<(Terminal, IpAddr), Check>,
    /// How many checks and leases each port has.
    on_port: PortCounts,
    /// The claims of every node, this one too.
    claims: Claims<Address, Holder>,
}

impl Bindings {
    pub fn restamp(&mut self, clock: Clock) {
        self.observed.values_mut().chain(self.leases.values_mut()).for_each(|it| it.since = clock);
    }

    /// An address that a local terminal may be probed for.
    pub fn any_address_of(&self, terminal: Terminal) -> Option<IpAddr> {
        let (&(holder, address), _) =
            self.checks.range((terminal, Ipv4Addr::UNSPECIFIED.into())..).next()?;
        (holder == terminal).then_some(address)
    }

    /// Brings forward the checks of a terminal that has left. They withdraw its addresses, unless it is back.
    pub fn check_soon(&mut self, now: Instant, terminal: Terminal) {
        let checks = self.checks.range_mut((terminal, Ipv4Addr::UNSPECIFIED.into())..);
        for (_, check) in checks.take_while(|((holder, _), _)| *holder == terminal) {
            check.at = check.at.min(now + RECONNECTION_TIME);
        }
    }

    /// The holder of an address, by the latest claim.
    pub fn holder(&self, address: Address) -> Option<Holder> {
        self.claims.winner(address).map(|claim| claim.value)
    }

    fn end_check(&mut self, terminal: Terminal, address: IpAddr) {
        if let Some(check) = self.checks.remove(&(terminal, address)) {
            self.on_port.remove(check.port);
        }
    }

    fn observed_on(&self, address: Address, mac: Mac) -> Option<Holder> {
        self.observed.get(&address).map(|it| it.holder).filter(|holder| holder.mac == mac)
    }

    /// Whether one more check or lease fits, when the node has `of_kind` of them. Counts a drop if not.
    fn has_room_on(&self, now: Instant, cx: &mut Context, port: PortId, of_kind: usize) -> bool {
        let limit = cx.ports.get(&port).map_or(0, |it| it.settings.max_bindings);
        let reason = if self.on_port.get(port) >= limit {
            if cx.may_warn(now) {
                warn!(
                    "{}: it has max_bindings addresses, so new ones are not learned",
                    cx.port_name(port)
                );
            }
            DropReason::BindingLimit
        } else if of_kind >= MAX_LOCAL {
            DropReason::TableFull
        } else {
            return true;
        };
        cx.count_drop(port, reason);
        false
    }

    /// Withdraws this node's binding and lease for an address, if they are `chosen`.
    fn withdraw(
        &mut self,
        cx: &mut Context,
        address: Address,
        chosen: impl Fn(&Announced) -> bool,
    ) {
        let take = |table: &mut BTreeMap<Address, Announced>| {
            table.extract_if(address..=address, |_, it| chosen(it)).next().map(|(_, gone)| gone)
        };
        let observed = take(&mut self.observed);
        let lease = take(&mut self.leases);
        if let Some(lease) = &lease {
            self.on_port.remove(lease.port);
        }
        for (gone, fact) in [(observed, Fact::Binding(address)), (lease, Fact::Lease(address))] {
            if let Some(Announced { holder: Holder { mac, .. }, .. }) = gone {
                if self.observed_on(address, mac).is_none() {
                    self.end_check(Terminal { vlan: address.0, mac }, address.1);
                }
                cx.origin.withdraw(fact);
            }
        }
    }
}

impl Terminals {
    /// Takes evidence that a local terminal has an address.
    pub fn observe_address(
        &mut self,
        now: Instant,
        cx: &mut Context,
        terminal: Terminal,
        ip: IpAddr,
        address_use: AddressUse,
    ) {
        let Some(port) = self.port_of(terminal) else { return };
        let Terminal { vlan, mac } = terminal;
        let address = (vlan, ip);
        let checked = self.bindings.checks.contains_key(&(terminal, ip));
        if !is_assignable(ip)
            || !(checked || self.bindings.has_room_on(now, cx, port, self.bindings.checks.len()))
        {
            return;
        }
        let known = self.bindings.observed_on(address, mac);
        let recheck = cx.config.ageing / CHECKS_PER_AGEING;
        let wait = match address_use {
            AddressUse::Owns { router } => {
                if known.is_none_or(|known| known.router != router) {
                    if !cx.origin.announce(Fact::Binding(address)) {
                        return cx.count_drop(port, DropReason::TableFull);
                    }
                    let holder = Holder { mac, router, leased_until: None };
                    self.bindings
                        .observed
                        .insert(address, Announced { holder, since: cx.clock.next(), port });
                }
                recheck
            }
            AddressUse::Probes if known.is_some() => recheck,
            // A host that is probing for an IPv4 address would take our probe for an address conflict.
            AddressUse::Probes if ip.is_ipv4() => return,
            AddressUse::Probes => DETECTION_TIME,
            AddressUse::SendsFrom if known.is_some() => return,
            AddressUse::SendsFrom => {
                send_address_probe(cx, port, terminal, ip);
                Duration::ZERO
            }
        };
        self.bindings.end_check(terminal, ip);
        self.bindings
            .checks
            .insert((terminal, ip), Check { at: now + wait, probes_left: PROBES, port });
        self.bindings.on_port.add(port);
    }

    /// Takes a lease that was granted or, with no seconds left, ended.
    pub fn observe_lease(
        &mut self,
        now: Instant,
        cx: &mut Context,
        port: PortId,
        vlan: Vlan,
        lease: dhcp::Lease,
    ) {
        let address = (vlan, lease.address.into());
        if lease.seconds == 0 {
            return self.bindings.withdraw(cx, address, |it| it.holder.mac == lease.client);
        }
        let known = self.bindings.leases.contains_key(&address);
        if is_assignable(address.1)
            && (known || self.bindings.has_room_on(now, cx, port, self.bindings.leases.len()))
            && cx.origin.announce(Fact::Lease(address))
        {
            let leased_until = Some(now + Duration::from_secs(lease.seconds.into()));
            let holder = Holder { mac: lease.client, router: false, leased_until };
            let Bindings { leases, on_port, .. } = &mut self.bindings;
            if let Some(old) =
                leases.insert(address, Announced { holder, since: cx.clock.next(), port })
            {
                on_port.remove(old.port);
            }
            on_port.add(port);
        }
    }

    pub(super) fn age_bindings(&mut self, now: Instant, cx: &mut Context) {
        let Bindings { leases, checks, on_port, .. } = &mut self.bindings;
        for (address, lease) in leases.extract_if(.., |_, it| it.holder.leased_until <= Some(now)) {
            on_port.remove(lease.port);
            cx.origin.withdraw(Fact::Lease(address));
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
            if let Some(port) = self.port_of(terminal).filter(|_| probes_left > 0) {
                send_address_probe(cx, port, terminal, ip);
            } else {
                self.bindings.end_check(terminal, ip);
                let address = (terminal.vlan, ip);
                if self.bindings.observed_on(address, terminal.mac).is_some() {
                    self.bindings.observed.remove(&address);
                    cx.origin.withdraw(Fact::Binding(address));
                }
            }
        }
    }

    /// Takes the old and the new entries of an IC or BINDING message, which may be this node's own.
    pub fn apply_bindings(
        &mut self,
        now: Instant,
        cx: &mut Context,
        header: Header,
        old: &[Entry],
        new: &[Entry],
    ) {
        for (address, _) in holders_in(now, old) {
            self.bindings.claims.remove(address, header.key);
        }
        let node = cx.config.node_id;
        for (address, holder) in holders_in(now, new) {
            self.bindings.claims.add(address, header, holder);
            self.bindings.withdraw(cx, address, |ours| {
                ours.holder.mac != holder.mac
                    && Stamp::of(header).beats(Stamp { clock: ours.since, node })
            });
        }
    }

    pub fn binding_entry(&self, key @ (vlan, address): Address) -> Option<Entry> {
        let Holder { mac, router, .. } = self.bindings.observed.get(&key)?.holder;
        Some(Entry::Binding(wmrp::Binding { vlan, address, mac, router }))
    }

    pub fn lease_entry(&self, now: Instant, key @ (vlan, address): Address) -> Option<Entry> {
        let Holder { mac, leased_until, .. } = self.bindings.leases.get(&key)?.holder;
        let IpAddr::V4(address) = address else { return None };
        let seconds_left = (leased_until? - now).as_secs() as u32;
        Some(Entry::Lease(wmrp::Lease { vlan, address, mac, seconds_left }))
    }

    /// The addresses that a node says its terminals hold, in order.
    pub fn addresses_announced_by(&self, node: NodeId) -> Vec<(Terminal, IpAddr)> {
        let claims = &self.bindings.claims;
        let addresses = claims.subjects().flat_map(|key @ (vlan, address)| {
            let own = claims
                .about(key)
                .iter()
                .filter(move |it| it.key.originator == node && it.key.kind == Kind::BINDING);
            own.map(move |claim| (Terminal { vlan, mac: claim.value.mac }, address))
        });
        let mut addresses: Vec<(Terminal, IpAddr)> = addresses.collect();
        addresses.sort_unstable();
        addresses
    }

    pub fn binding_views(&self, now: Instant) -> Vec<BindingView> {
        let claims = &self.bindings.claims;
        let views = claims.subjects().filter_map(|key @ (vlan, address)| {
            let winner = claims.winner(key)?;
            let agreeing =
                claims.about(key).iter().filter(|claim| claim.value.mac == winner.value.mac);
            let leased_until = agreeing.filter_map(|claim| claim.value.leased_until).max();
            Some(BindingView {
                address,
                terminal: Terminal { vlan, mac: winner.value.mac },
                router: winner.value.router,
                node: winner.key.originator,
                lease: leased_until.map(|until| until - now),
            })
        });
        let mut views: Vec<BindingView> = views.collect();
        views.sort_unstable_by_key(|view| (view.terminal.vlan, view.address));
        views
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
