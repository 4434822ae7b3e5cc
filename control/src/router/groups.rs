//! Next-hop groups. All routes with the same next hops share one group.
//!
//! When a path fails or a recursive next hop moves, only the group is rewritten. Its routes are
//! looked at again only if it becomes usable or unusable, or if a subscriber to those routes must
//! be told.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv6Addr;
use std::time::Instant;

use fib::layout::MAX_PATHS;
use fib::{AdjacencyId, GroupId};
use hashbrown::HashMap;
use ipnet::Ipv6Net;

use super::neighbors::Key;
use super::{Path, Refusal, Router, Target};

/// How many routes a next hop may be resolved through.
const MAX_RECURSION: usize = 8;

pub(super) struct Group {
    pub target: Target,
    /// The target with only the paths that are up, and none recursive. `None` if it is unusable.
    pub resolved: Option<Target>,
    users: usize,
}

#[derive(Default)]
pub(super) struct Groups {
    all: BTreeMap<GroupId, Group>,
    by_target: HashMap<Target, GroupId>,
    recursive: BTreeSet<GroupId>,
    /// The groups that resolved to more than one path.
    multipath: BTreeSet<GroupId>,
    /// The free IDs. The one that has been free longest is first.
    free: VecDeque<GroupId>,
    /// The groups that may have no users. The trie may still point at them until the next commit.
    unused: Vec<GroupId>,
    pub ports_changed: bool,
}

impl Groups {
    pub fn new() -> Self {
        Self { free: GroupId::all().collect(), ..Self::default() }
    }

    pub fn get(&self, id: GroupId) -> &Group {
        &self.all[&id]
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn move_user(&mut self, from: Option<GroupId>, to: Option<GroupId>) {
        if let Some(group) = to.and_then(|id| self.all.get_mut(&id)) {
            group.users += 1;
        }
        if let Some(group) = from.and_then(|id| self.all.get_mut(&id)) {
            group.users -= 1;
            self.unused.extend(from.filter(|_| group.users == 0));
        }
    }
}

impl Router {
    /// Finds or makes a target's group. The next commit frees the group unless it has a user by
    /// then.
    pub(super) fn group_for(&mut self, now: Instant, target: &Target) -> Result<GroupId, Refusal> {
        let mut target = target.clone();
        if let Target::Paths(paths) = &mut target {
            paths.sort_unstable();
            paths.dedup();
        }
        if let Some(id) = self.groups.by_target.get(&target) {
            return Ok(*id);
        } else if target.paths().len() > MAX_PATHS {
            return Err(Refusal::TooManyPaths);
        } else if target.paths().len() + target.watched().iter().len() > self.neighbors.room() {
            return Err(Refusal::TooManyGroups);
        }
        let id = self.groups.free.pop_front().ok_or(Refusal::TooManyGroups)?;
        let groups = &mut self.groups;
        if target.paths().iter().any(|path| matches!(path, Path::Recursive(_))) {
            groups.recursive.insert(id);
        }
        groups.by_target.insert(target.clone(), id);
        groups.all.insert(id, Group { target, resolved: None, users: 0 });
        groups.unused.push(id);
        self.set_resolved(now, id, self.resolve(id, 0, &mut Vec::new()));
        Ok(id)
    }

    /// Resolves the groups that may have changed, and marks the routes that this affects.
    pub(super) fn resolve_groups(&mut self, now: Instant) {
        let stale: Vec<GroupId> = if std::mem::take(&mut self.groups.ports_changed) {
            self.groups.all.keys().copied().collect()
        } else if self.rib.dirty.is_empty() {
            Vec::new()
        } else {
            self.groups.recursive.iter().copied().collect()
        };
        let (mut changed, mut moved) = (BTreeSet::new(), BTreeSet::new());
        for id in stale {
            let (old, new) = (&self.groups.get(id).resolved, self.resolve(id, 0, &mut Vec::new()));
            if *old != new {
                let on_link = |it: &Option<Target>| {
                    it.iter().flat_map(Target::paths).any(|path| matches!(path, Path::OnLink(_)))
                };
                changed.extend((old.is_some() != new.is_some() || on_link(old)).then_some(id));
                moved.insert(id);
                self.set_resolved(now, id, new);
            }
        }
        let for_export = self.prefixes_using(&moved);
        self.note_for_export(&for_export);
        let for_trie = self.prefixes_using(&changed);
        self.rib.dirty.extend(for_trie);
    }

    fn prefixes_using(&self, groups: &BTreeSet<GroupId>) -> Vec<Ipv6Net> {
        if groups.is_empty() {
            return Vec::new();
        }
        self.rib.prefixes_with(|_, route| groups.contains(&route.group)).collect()
    }

    /// Resolves a group to paths. `closed` holds the groups being resolved, so that none depends on
    /// itself, and the groups that have failed, so that none is tried twice.
    fn resolve(&self, id: GroupId, depth: usize, closed: &mut Vec<GroupId>) -> Option<Target> {
        let target = &self.groups.get(id).target;
        if !matches!(target, Target::Paths(_) | Target::Watched(..)) {
            return Some(target.clone());
        }
        closed.push(id);
        let mut resolved = Vec::new();
        for &path in target.paths() {
            match path {
                Path::OnLink(port) | Path::Gateway(port, _) => {
                    resolved.extend(self.ports.contains_key(&port).then_some(path))
                }
                // A next hop under a blackhole has no paths, and so is unusable.
                Path::Recursive(gateway) => {
                    let found = self.resolve_address(gateway, depth, closed);
                    resolved.extend(found.iter().flat_map(Target::paths).map(|it| it.via(gateway)));
                }
            }
        }
        resolved.sort_unstable();
        resolved.dedup();
        resolved.truncate(MAX_PATHS);
        (!resolved.is_empty()).then(|| {
            closed.retain(|other| *other != id);
            Target::Paths(resolved)
        })
    }

    /// Resolves a recursive next hop. The default route is never used, because it would make every
    /// next hop seem reachable.
    fn resolve_address(
        &self,
        address: Ipv6Addr,
        depth: usize,
        closed: &mut Vec<GroupId>,
    ) -> Option<Target> {
        let covering =
            self.rib.covering(address.into()).filter(|(prefix, _)| prefix.prefix_len() > 0);
        covering.flat_map(|(_, candidates)| candidates).find_map(|candidate| {
            let open = depth < MAX_RECURSION && !closed.contains(&candidate.group);
            open.then(|| self.resolve(candidate.group, depth + 1, closed))?
        })
    }

    fn set_resolved(&mut self, now: Instant, id: GroupId, resolved: Option<Target>) {
        let watched = self.groups.get(id).target.watched();
        for neighbor in gateways(&resolved) {
            self.pin_neighbor(now, neighbor, watched);
        }
        let Some(group) = self.groups.all.get_mut(&id) else { return };
        let old = std::mem::replace(&mut group.resolved, resolved);
        if group.resolved.as_ref().is_some_and(|target| target.paths().len() > 1) {
            self.groups.multipath.insert(id);
        } else {
            self.groups.multipath.remove(&id);
        }
        self.publish_group(id);
        gateways(&old).for_each(|neighbor| self.unpin_neighbor(neighbor, watched));
    }

    /// Writes a group to the FIB. Neighbours that do not answer are left out, unless none answers.
    fn publish_group(&mut self, id: GroupId) {
        let watched = self.groups.get(id).target.watched();
        let member = |path: &Path| match *path {
            Path::OnLink(port) => Some((AdjacencyId::on_link(port), false)),
            Path::Gateway(port, address) => {
                self.neighbors.get((port, address)).map(|it| (it.adjacency(watched), it.failed))
            }
            Path::Recursive(_) => None,
        };
        let members: Vec<(AdjacencyId, bool)> = match &self.groups.get(id).resolved {
            Some(Target::Paths(paths)) => paths.iter().filter_map(member).collect(),
            Some(Target::Blackhole) => vec![(AdjacencyId::BLACKHOLE, false)],
            Some(Target::Local) => vec![(AdjacencyId::LOCAL, false)],
            Some(Target::OnDemand) => vec![(AdjacencyId::ON_DEMAND, false)],
            Some(Target::Unreachable | Target::Watched(..)) | None => Vec::new(),
        };
        let all_failed = members.iter().all(|(_, failed)| *failed);
        let in_use = members.into_iter().filter(|(_, failed)| all_failed || !failed);
        self.writer.set_group(id, &Vec::from_iter(in_use.map(|(id, _)| id)));
    }

    /// Rewrites the multipath groups, after a neighbour has stopped or started answering.
    pub(super) fn rebalance(&mut self) {
        self.groups.multipath.clone().into_iter().for_each(|id| self.publish_group(id));
    }

    /// Probes the failed members of multipath groups. They get no packets, so nothing else would.
    pub(super) fn retry_failed_members(&mut self, now: Instant) {
        let groups = self.groups.multipath.iter().map(|id| self.groups.get(*id));
        let members: Vec<Key> = groups.flat_map(|group| gateways(&group.resolved)).collect();
        members.into_iter().for_each(|neighbor| self.retry_neighbor(now, neighbor));
    }

    pub(super) fn free_unused_groups(&mut self) {
        for id in std::mem::take(&mut self.groups.unused) {
            let Some((_, group)) =
                self.groups.all.extract_if(id..=id, |_, group| group.users == 0).next()
            else {
                continue;
            };
            self.groups.by_target.remove(&group.target);
            self.groups.recursive.remove(&id);
            self.groups.multipath.remove(&id);
            self.groups.free.push_back(id);
            let watched = group.target.watched();
            gateways(&group.resolved).for_each(|neighbor| self.unpin_neighbor(neighbor, watched));
        }
    }
}

fn gateways(resolved: &Option<Target>) -> impl Iterator<Item = Key> {
    resolved.iter().flat_map(Target::paths).filter_map(|path| match *path {
        Path::Gateway(port, address) => Some((port, address)),
        _ => None,
    })
}
