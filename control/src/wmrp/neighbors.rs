//! HELLO and LINK: who is on each link, and whether they hear us.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::layout::MAX_NEXT_HOPS;
use fib::{DropReason, NextHop, PortId};
use tracing::{info, warn};
use wire::wmrp::{self, Hello, Kind, MIN_MTU, Message, Vtime};
use wire::{Mac, NodeId, ethernet, tunnel};

use super::Wmrp;
use super::origin::Fact;

const HELLO_INTERVAL: Duration = Duration::from_secs(2);
const HELLO_JITTER_MS: u64 = 500;
/// Six seconds.
pub(super) const HOLD: Vtime = Vtime(134);

pub(super) type Neighbors = BTreeMap<(PortId, Mac), Neighbor>;

pub(super) struct Neighbor {
    pub node: NodeId,
    pub heard_until: Instant,
    /// Set while it says that it hears us.
    pub two_way_until: Option<Instant>,
    pub mtu: u16,
    /// When a LINK without us may next bring our HELLO forward. A ring of one-way links would never stop.
    remind_at: Instant,
}

impl Wmrp {
    pub(super) fn two_way(&self, port: PortId, mac: Mac) -> Option<NodeId> {
        self.neighbors.get(&(port, mac)).filter(|it| it.two_way_until.is_some()).map(|it| it.node)
    }

    pub(super) fn neighbors_on(&self, port: PortId) -> impl Iterator<Item = (Mac, &Neighbor)> {
        self.neighbors
            .range((port, Mac::ZERO)..=(port, Mac::BROADCAST))
            .map(|((_, mac), it)| (*mac, it))
    }

    pub(super) fn two_way_on(&self, port: PortId) -> impl Iterator<Item = &Neighbor> {
        self.neighbors_on(port).map(|(_, it)| it).filter(|it| it.two_way_until.is_some())
    }

    /// One link to each neighbouring node. Both ends pick the same, which the tree relies on.
    pub(super) fn best_links(&self) -> BTreeMap<NodeId, NextHop> {
        let mut links: Vec<_> = (self.neighbors.iter())
            .filter(|(_, neighbor)| neighbor.two_way_until.is_some())
            .map(|(&(port, mac), neighbor)| {
                let own = &self.ports[&port];
                let hop = NextHop { port, mac, mtu: own.mtu.min(neighbor.mtu) };
                ((neighbor.node, Reverse(hop.mtu), mac.min(own.mac), mac.max(own.mac)), hop)
            })
            .collect();
        links.sort_unstable_by_key(|(rank, _)| Reverse(*rank));
        links.into_iter().map(|((node, ..), hop)| (node, hop)).collect()
    }

    pub(super) fn receive_hello(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let hello = Hello::parse(message.body).map_err(|_| DropReason::Malformed)?;
        let (node, heard_until) = (message.header.key.originator, now + hello.htime.duration());
        match self.neighbors.get_mut(&(port, source)) {
            Some(neighbor) if neighbor.node == node => {
                neighbor.heard_until = heard_until;
                return Ok(());
            }
            Some(_) => self.drop_neighbors(|on, mac| (on, mac) == (port, source), "its ID changed"),
            None => {}
        }
        if self.neighbors.len() >= MAX_NEXT_HOPS / 2 {
            return Err(DropReason::TableFull);
        }
        self.neighbors.insert(
            (port, source),
            Neighbor { node, heard_until, two_way_until: None, mtu: MIN_MTU, remind_at: now },
        );
        self.hello_soon(now, port);
        Ok(())
    }

    pub(super) fn receive_link(
        &mut self,
        now: Instant,
        port: PortId,
        source: Mac,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let link = wmrp::Link::parse(message.body).ok().filter(|link| link.mtu >= MIN_MTU);
        let link = link.ok_or(DropReason::Malformed)?;
        let neighbor = self.neighbors.get_mut(&(port, source)).ok_or(DropReason::NotNeighbor)?;
        let hears_us = link.heard.contains(&self.ports[&port].mac);
        if !hears_us && link.partial {
            return Ok(());
        }
        let was_two_way = neighbor.two_way_until.is_some();
        self.routes.stale |= was_two_way && neighbor.mtu != link.mtu;
        neighbor.mtu = link.mtu;
        neighbor.two_way_until = hears_us.then(|| now + message.header.vtime.duration());
        let node = neighbor.node;
        let remind = !hears_us && now >= neighbor.remind_at;
        if remind {
            neighbor.remind_at = now + HELLO_INTERVAL;
        }
        if hears_us && !was_two_way {
            self.link_came_up(port, node, link.mtu);
        } else if was_two_way && !hears_us {
            self.link_went_down(port, node, "it no longer hears us");
        }
        if hears_us != was_two_way || remind {
            self.hello_soon(now, port);
        }
        Ok(())
    }

    fn link_came_up(&mut self, port: PortId, node: NodeId, their_mtu: u16) {
        let own = &self.ports[&port];
        info!("{}: node {node} is a neighbour", own.name);
        if their_mtu < own.mtu && usize::from(their_mtu) < 1500 + tunnel::OVERHEAD {
            warn!(
                "{}: node {node} has MTU {their_mtu}, so full-size frames to it are fragmented",
                own.name
            );
        }
        self.origin.announce(Fact::Neighbor(node));
        self.routes.stale = true;
    }

    fn link_went_down(&mut self, port: PortId, node: NodeId, why: &str) {
        info!("{}: lost node {node}: {why}", self.port_name(port));
        if !self.neighbors.values().any(|it| it.node == node && it.two_way_until.is_some()) {
            self.origin.withdraw(Fact::Neighbor(node));
        }
        self.routes.stale = true;
    }

    pub(super) fn drop_neighbors(&mut self, chosen: impl Fn(PortId, Mac) -> bool, why: &str) {
        let dropped: Vec<_> =
            self.neighbors.extract_if(.., |&(port, mac), _| chosen(port, mac)).collect();
        for ((port, _), neighbor) in dropped {
            if neighbor.two_way_until.is_some() {
                self.link_went_down(port, neighbor.node, why);
            }
        }
    }

    /// Returns when the next one expires.
    pub(super) fn expire_neighbors(&mut self, now: Instant) -> Option<Instant> {
        let expiry = |it: &Neighbor| {
            it.two_way_until.map_or(it.heard_until, |until| until.min(it.heard_until))
        };
        let expired: Vec<_> = self
            .neighbors
            .iter()
            .filter(|(_, it)| expiry(it) <= now)
            .map(|(key, _)| *key)
            .collect();
        if !expired.is_empty() {
            self.drop_neighbors(|port, mac| expired.contains(&(port, mac)), "it fell silent");
            for (port, _) in expired {
                self.hello_soon(now, port);
            }
        }
        self.neighbors.values().map(expiry).min()
    }

    fn hello_soon(&mut self, now: Instant, port: PortId) {
        if let Some(link) = self.links.get_mut(&port) {
            link.hello_soon(now);
        }
    }

    /// Sends HELLO, LINK and the digest of the database. Returns when the next is due.
    pub(super) fn send_hello(&mut self, now: Instant, port: PortId) -> Instant {
        let heard: Vec<Mac> = self.neighbors_on(port).map(|(mac, _)| mac).collect();
        let mut messages = self.greeting(port, HOLD, &heard);
        messages.push((Kind::DIGEST, self.whole_digest().body()));
        self.send_link_local(port, &messages);
        now + HELLO_INTERVAL - Duration::from_millis(self.random.u64(..HELLO_JITTER_MS))
    }

    /// Tells the neighbours that this node is leaving, so that they route round it at once.
    pub fn say_goodbye(&mut self) {
        for port in std::mem::take(&mut self.links).into_keys() {
            self.send_link_local(port, &self.greeting(port, Vtime(0), &[]));
        }
    }

    fn greeting(&self, port: PortId, htime: Vtime, heard: &[Mac]) -> Vec<(Kind, Vec<u8>)> {
        let (mtu, partial) = (self.ports[&port].mtu, heard.len() > wmrp::Link::MAX_HEARD);
        let lists = heard.chunks(wmrp::Link::MAX_HEARD).chain(heard.is_empty().then_some(heard));
        let links = lists.map(|list| wmrp::Link {
            version: wmrp::VERSION,
            partial,
            mtu,
            heard: list.to_vec(),
        });
        let hello = (Kind::HELLO, Hello { htime }.body().to_vec());
        std::iter::once(hello).chain(links.map(|link| (Kind::LINK, link.body()))).collect()
    }

    /// The longest frame that everyone on the link can receive.
    pub(super) fn frame_limit(&self, port: PortId) -> usize {
        let mtus = self.neighbors_on(port).map(|(_, neighbor)| neighbor.mtu);
        ethernet::HEADER_LEN + usize::from(mtus.fold(self.ports[&port].mtu.min(1500), u16::min))
    }
}
