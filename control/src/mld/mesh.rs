//! Multicast across the mesh, after RFC 4541.
//!
//! Reports end at the `access` port where they are heard. What a node's ports want
//! together is announced in WMRP, and the other nodes' `interests` prune the tree.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use fib::layout::{MAX_PORTS, STREAM_BUCKETS};
use fib::{Domain, NextHopId, OutputSet, PortId, Stream, Terminal, Update};
use wire::mld::{Mld, is_routable};
use wire::wmrp::Interest;
use wire::{NodeId, Vlan};

use super::access::{Access, AccessOutput, AccessSettings, Mode};
use super::entries::Entries;
use super::interests::{ALL_GROUPS, Interests, VlanGroup, encode};
use super::{Change, Event, Filter, Link, Warning};

/// A new group waits while the node has this many entries, which is half of the FIB's slots.
const MAX_ENTRIES: usize = STREAM_BUCKETS / 2;
/// Of the VLANs that have terminals only elsewhere in the mesh, this many are queried on each port.
const MAX_DISTANT_VLANS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MeshOutput {
    Send(PortId, Vec<u8>),
    Update(Update),
    Announce(Interest),
    Withdraw(Interest),
    Warning(PortId, Warning),
    /// The table has no room for some groups.
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outlet {
    Port(PortId),
    Lane(u8),
}

pub struct Mesh {
    random: fastrand::Rng,
    /// The settings of the ports that do not have the defaults.
    settings: BTreeMap<PortId, AccessSettings>,
    /// The ports that forward for their LANs, each with its MTU and the node's ID.
    ports: BTreeMap<PortId, (u16, NodeId)>,
    links: BTreeMap<(Vlan, PortId), Access>,
    interests: Interests,
    announced: BTreeMap<VlanGroup, BTreeSet<Interest>>,
    entries: BTreeMap<Vlan, Entries<Outlet>>,
    /// The outlets that get every stream of a VLAN.
    defaults: BTreeMap<Vlan, Vec<Outlet>>,
    stale: BTreeSet<VlanGroup>,
    entry_count: usize,
    /// Groups that found no room.
    waiting: BTreeSet<VlanGroup>,
    /// The tree or the set of nodes that have joined groups has changed.
    pub tree_stale: bool,
    /// Something has happened to a link since the last poll.
    links_changed: bool,
    due_at: Option<Instant>,
    outputs: VecDeque<MeshOutput>,
}

impl Mesh {
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            settings: BTreeMap::new(),
            ports: BTreeMap::new(),
            links: BTreeMap::new(),
            interests: Interests::default(),
            announced: BTreeMap::new(),
            entries: BTreeMap::new(),
            defaults: BTreeMap::new(),
            stale: BTreeSet::new(),
            entry_count: 0,
            waiting: BTreeSet::new(),
            tree_stale: false,
            links_changed: false,
            due_at: None,
            outputs: VecDeque::new(),
        }
    }

    /// Stores the settings for when the port next opens. They must have passed their check.
    /// Returns whether they have changed.
    pub fn configure(&mut self, port: PortId, settings: AccessSettings) -> bool {
        self.settings.insert(port, settings.clone()).unwrap_or_default() != settings
    }

    /// A port has begun to forward for its LAN.
    pub fn open(&mut self, now: Instant, port: PortId, mtu: u16, node: NodeId) {
        self.ports.insert(port, (mtu, node));
        self.access(now, port, Vlan::NONE);
    }

    pub fn close(&mut self, port: PortId) {
        self.ports.remove(&port);
        self.drop_links(|_, on, _| on == port);
    }

    fn drop_links(&mut self, chosen: impl Fn(Vlan, PortId, &Access) -> bool) {
        for ((vlan, _), mut access) in
            self.links.extract_if(.., |&(vlan, port), it| chosen(vlan, port, it))
        {
            let mut groups = access.link.known_groups();
            // The link may have events for groups that it has already forgotten.
            while let Some(event) = access.link.next_event() {
                if let Event::Filter(group, _) = event {
                    groups.insert(group);
                }
            }
            let groups = groups.into_iter().filter(|group| is_routable(*group));
            self.stale.extend(groups.chain([ALL_GROUPS]).map(|group| (vlan, group)));
        }
    }

    /// Takes the VLANs in which the mesh has terminals. Each is queried on every port, since a listener may be silent.
    pub fn follow_vlans(&mut self, now: Instant, vlans: &BTreeMap<Vlan, usize>) {
        self.drop_links(|vlan, _, it| {
            vlan != Vlan::NONE && !vlans.contains_key(&vlan) && it.link.size == 0
        });
        for &vlan in vlans.keys().take(MAX_DISTANT_VLANS) {
            let lacking: Vec<PortId> = self
                .ports
                .keys()
                .copied()
                .filter(|port| !self.links.contains_key(&(vlan, *port)))
                .collect();
            for port in lacking {
                self.access(now, port, vlan);
            }
        }
    }

    /// A terminal is new on a port, and may be in the middle of a stream.
    pub fn arrive(&mut self, now: Instant, port: PortId, terminal: Terminal) {
        let query = self
            .access(now, port, terminal.vlan)
            .and_then(|access| access.unicast_query(terminal.mac));
        self.outputs.extend(query.map(|frame| MeshOutput::Send(port, frame)));
    }

    /// A terminal has moved away from a port.
    pub fn depart(&mut self, now: Instant, port: PortId, terminal: Terminal) {
        if let Some(access) = self.links.get_mut(&(terminal.vlan, port)) {
            access.leave_groups_of(now, terminal.mac);
            self.links_changed = true;
        }
    }

    pub fn receive(&mut self, now: Instant, port: PortId, sender: Terminal, mld: Mld) {
        let others =
            self.links.iter().filter(|((vlan, on), _)| *on == port && *vlan != sender.vlan);
        let size_elsewhere = others.map(|(_, it)| it.link.size).sum();
        let Some(access) = self.access(now, port, sender.vlan) else { return };
        access.link.size_elsewhere = size_elsewhere;
        let had_router = access.wants_everything();
        access.receive(now, sender.mac, mld);
        if access.wants_everything() != had_router {
            self.stale.insert((sender.vlan, ALL_GROUPS));
        }
    }

    /// One of another node's INTEREST messages has changed.
    pub fn hear(&mut self, node: NodeId, old: &[Interest], new: &[Interest]) {
        for interest in new {
            self.interests.add(node, *interest);
        }
        for interest in old {
            self.interests.remove(node, *interest);
        }
        self.stale.extend(old.iter().chain(new).map(|it| (it.vlan, it.group)));
        self.tree_stale = true;
    }

    /// Forgets routers that have stopped querying, unless one is still on its port and may have lost the querier election.
    pub fn age_routers(&mut self, now: Instant, is_on: impl Fn(PortId, Terminal) -> bool) {
        for (&(vlan, port), access) in &mut self.links {
            let has_other_router = || self.defaults.get(&vlan).is_some_and(|all| all.len() > 1);
            if access
                .router
                .take_if(|(mac, until)| {
                    now >= *until
                        && !(has_other_router() && is_on(port, Terminal { vlan, mac: *mac }))
                })
                .is_some()
            {
                self.stale.insert((vlan, ALL_GROUPS));
            }
        }
    }

    /// Does all that is due, and returns when to call again. `branch_to` gives the way to a node along the tree.
    pub fn poll(
        &mut self,
        now: Instant,
        branch_to: impl Fn(NodeId) -> Option<NextHopId>,
    ) -> Option<Instant> {
        if std::mem::take(&mut self.tree_stale)
            && let Some(lanes) = self.interests.follow_tree(branch_to, &mut self.stale)
        {
            self.outputs.push_back(MeshOutput::Update(Update::Lanes(lanes)));
        }
        if std::mem::take(&mut self.links_changed) || self.due_at.is_some_and(|at| at <= now) {
            self.poll_links(now);
        }
        let room = MAX_ENTRIES.saturating_sub(self.entry_count);
        self.stale.extend(std::iter::from_fn(|| self.waiting.pop_first()).take(room));
        while !self.stale.is_empty() {
            // A VLAN's default comes first in this order, and adds its groups.
            while let Some(key) = self.stale.pop_first() {
                if key.1 == ALL_GROUPS {
                    self.refresh_default(key.0)
                } else {
                    self.refresh(now, key)
                }
            }
            self.poll_links(now);
        }
        self.due_at
    }

    pub fn next_output(&mut self) -> Option<MeshOutput> {
        self.outputs.pop_front()
    }

    /// Each link on which MLD runs, and whether a router is there.
    pub fn links(&self) -> impl Iterator<Item = (PortId, Vlan, &Link, bool)> {
        let running = self.links.iter().filter(|(_, it)| it.mode != Mode::Flood);
        running.map(|(&(vlan, port), it)| (port, vlan, &it.link, it.wants_everything()))
    }

    /// The filters of other nodes. The group `::` stands for all groups.
    pub fn remote_filters(&self) -> impl Iterator<Item = (NodeId, VlanGroup, Filter)> {
        self.interests.groups().flat_map(|key| {
            self.interests.filters(key).map(move |(node, _, filter)| (node, key, filter))
        })
    }

    fn access(&mut self, now: Instant, port: PortId, vlan: Vlan) -> Option<&mut Access> {
        let &(mtu, node) = self.ports.get(&port)?;
        self.links_changed = true;
        Some(self.links.entry((vlan, port)).or_insert_with(|| {
            self.stale.insert((vlan, ALL_GROUPS));
            let mut settings = self.settings.get(&port).cloned().unwrap_or_default();
            // Static joins are for untagged traffic.
            settings.settings.static_joins.retain(|_, _| vlan == Vlan::NONE);
            Access::new(now, node, vlan, mtu, &settings)
        }))
    }

    fn poll_links(&mut self, now: Instant) {
        let times = self.links.iter_mut().filter_map(|(&(vlan, port), access)| {
            access.poll(now, |output| match output {
                AccessOutput::Send(frame) => self.outputs.push_back(MeshOutput::Send(port, frame)),
                AccessOutput::Group(group) => {
                    self.stale.extend(is_routable(group).then_some((vlan, group)))
                }
                AccessOutput::Warning(warning) => {
                    self.outputs.push_back(MeshOutput::Warning(port, warning))
                }
            })
        });
        self.due_at = times.min();
    }

    fn refresh_default(&mut self, vlan: Vlan) {
        let key = (vlan, ALL_GROUPS);
        let mut new_listener = false;
        let mut outlets = Vec::new();
        for (&(_, port), access) in self.links.range_mut(of_vlan(vlan)) {
            new_listener |= access.follow_router(|| self.random.u64(..));
            outlets.extend(access.wants_everything().then_some(Outlet::Port(port)));
        }
        self.announce(key, &if outlets.is_empty() { Filter::NONE } else { Filter::ANY });
        outlets.extend(self.interests.filters(key).map(|(_, lane, _)| Outlet::Lane(lane)));
        outlets.sort_unstable();
        outlets.dedup();
        let changed = self.defaults.get(&vlan).map_or(&[][..], Vec::as_slice) != outlets;
        if changed {
            let update = Update::Stream(
                Stream::Default(Domain::Mesh(vlan)),
                (!outlets.is_empty()).then(|| pack(&outlets)),
            );
            self.outputs.push_back(MeshOutput::Update(update));
            self.defaults.insert(vlan, outlets);
        }
        if changed || new_listener {
            let known = self.interests.groups().chain(self.announced.keys().copied());
            self.stale.extend(known.filter(|(its, group)| *its == vlan && *group != ALL_GROUPS));
        }
    }

    fn refresh(&mut self, now: Instant, key @ (vlan, group): VlanGroup) {
        let local = self
            .links
            .range(of_vlan(vlan))
            .map(|(&(_, port), it)| (Outlet::Port(port), it.link.filter(group)));
        let mut filters: BTreeMap<Outlet, Filter> = local.collect();
        self.announce(key, &filters.values().fold(Filter::NONE, |all, it| all.merge(it)));
        for (_, lane, filter) in self.interests.filters(key) {
            let merged = filters.entry(Outlet::Lane(lane)).or_insert(Filter::NONE);
            *merged = merged.merge(&filter);
        }
        for (&(_, port), access) in
            self.links.range_mut(of_vlan(vlan)).filter(|(_, it)| it.is_listening())
        {
            access.report_to_router(
                now,
                group,
                filters
                    .iter()
                    .filter(|(outlet, _)| **outlet != Outlet::Port(port))
                    .map(|(_, it)| it),
            );
        }

        let filters: Vec<(Outlet, &Filter)> =
            filters.iter().map(|(outlet, filter)| (*outlet, filter)).collect();
        let always = self.defaults.get(&vlan).map_or(&[][..], Vec::as_slice);
        let entries = self.entries.entry(vlan).or_default();
        let before = entries.count(group);
        if before == 0
            && self.entry_count >= MAX_ENTRIES
            && filters.iter().any(|(_, it)| **it != Filter::NONE)
        {
            if self.waiting.is_empty() {
                self.outputs.push_back(MeshOutput::Full);
            }
            self.waiting.insert(key);
            return;
        }
        self.waiting.remove(&key);
        let changes = entries.update(group, &filters, always);
        self.entry_count = self.entry_count - before + entries.count(group);
        for change in changes {
            let (entry, outlets) = match change {
                Change::Set(entry, outlets) => (entry, Some(pack(&outlets))),
                Change::Remove(entry) => (entry, None),
                Change::Default(_) => continue,
            };
            self.outputs.push_back(MeshOutput::Update(Update::Stream(
                entry.in_domain(Domain::Mesh(vlan)),
                outlets,
            )));
        }
    }

    fn announce(&mut self, key: VlanGroup, filter: &Filter) {
        let old = self.announced.remove(&key).unwrap_or_default();
        let new = encode(key, filter);
        self.outputs.extend(new.difference(&old).copied().map(MeshOutput::Announce));
        self.outputs.extend(old.difference(&new).copied().map(MeshOutput::Withdraw));
        if !new.is_empty() {
            self.announced.insert(key, new);
        }
    }
}

fn of_vlan(vlan: Vlan) -> std::ops::RangeInclusive<(Vlan, PortId)> {
    (vlan, PortId::new(0))..=(vlan, PortId::new(MAX_PORTS - 1))
}

fn pack(outlets: &[Outlet]) -> OutputSet {
    outlets.iter().fold(OutputSet::default(), |all, outlet| match outlet {
        Outlet::Port(port) => OutputSet { ports: all.ports | 1 << port.index(), ..all },
        Outlet::Lane(lane) => OutputSet { lanes: all.lanes | 1 << lane, ..all },
    })
}
