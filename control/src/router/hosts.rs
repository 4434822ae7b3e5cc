//! Destinations on a connected link. Each gets a /128 in the trie that leads to its neighbour entry.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::{GroupId, PortId};
use ipnet::Ipv6Net;

use super::held::headers;
use super::neighbors::{Key, State};
use super::{Path, Router, Target};

const MAX_HOSTS: usize = 16_384;
/// A host that has not answered when this many newer hosts have been solicited is dropped. Real
/// hosts answer at once, so a scan of the prefix cannot keep them out (RFC 6583).
const MAX_UNANSWERED: usize = 1024;
const UNUSED_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Hosts {
    all: BTreeMap<Ipv6Addr, (PortId, GroupId)>,
    newest: VecDeque<Key>,
}

impl Hosts {
    pub fn group_of(&self, prefix: Ipv6Net) -> Option<GroupId> {
        (prefix.prefix_len() == 128)
            .then(|| self.all.get(&prefix.addr()).map(|(_, group)| *group))?
    }
}

impl Router {
    /// Makes the frame's destination a host on `port`, and returns its neighbour entry.
    pub(super) fn add_host(&mut self, now: Instant, port: PortId, frame: &[u8]) -> Option<Key> {
        let address = Ipv6Addr::from(headers(frame)?.1.destination);
        if let Some((port, _)) = self.hosts.all.get(&address) {
            return Some((*port, address));
        }
        if self.hosts.newest.len() == MAX_UNANSWERED
            && let Some(oldest) = self.hosts.newest.pop_front()
            && self.neighbors.get(oldest).is_some_and(|it| it.mac.is_none())
        {
            self.drop_host(oldest.1);
        }
        if self.hosts.all.len() == MAX_HOSTS || !self.is_on_link((port, address)) {
            return None;
        }
        let group = self.group_for(now, &Target::Paths(vec![Path::Gateway(port, address)])).ok()?;
        self.groups.move_user(None, Some(group));
        self.hosts.all.insert(address, (port, group));
        self.hosts.newest.push_back((port, address));
        self.rib.dirty.push(address.into());
        self.commit(now);
        Some((port, address))
    }

    pub(super) fn age_hosts(&mut self, now: Instant) {
        let is_gone = |key: Key| {
            self.neighbors
                .get(key)
                .is_none_or(|it| it.state == State::Failed || now >= it.used_at + UNUSED_FOR)
        };
        let hosts = self.hosts.all.iter().map(|(address, (port, _))| (*port, *address));
        let gone: Vec<Key> = hosts.filter(|key| is_gone(*key)).collect();
        gone.into_iter().for_each(|(_, address)| self.drop_host(address));
    }

    /// A host's /128 must not outlive the route that led to it, or hide a newer one.
    pub(super) fn drop_hosts_off_link(&mut self) {
        let under = |prefix: &Ipv6Net| self.hosts.all.range(prefix.network()..=prefix.broadcast());
        let hosts = self.rib.dirty.iter().flat_map(under).map(|(host, (port, _))| (*port, *host));
        let gone: Vec<Key> = hosts.filter(|key| !self.is_on_link(*key)).collect();
        gone.into_iter().for_each(|(_, address)| self.drop_host(address));
    }

    fn is_on_link(&self, (port, address): Key) -> bool {
        let best = self.best_covering(address.into());
        best.is_some_and(|(_, best)| self.resolved_paths(best).contains(&Path::OnLink(port)))
    }

    fn drop_host(&mut self, address: Ipv6Addr) {
        if let Some((_, group)) = self.hosts.all.remove(&address) {
            self.groups.move_user(Some(group), None);
            self.rib.dirty.push(address.into());
        }
    }
}
