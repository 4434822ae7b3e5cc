//! HELLO and LINK: who is on each link, and whether they hear us.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::layout::MAX_NEXT_HOPS;
use fib::{DropReason, NextHop, NextHopId, PortId, Update};
use wire::wmrp::{self, Hello, Kind, MIN_MTU, Message, Seal, Vtime};
use wire::{Mac, NodeId, ethernet};

use super::Wmrp;
use super::link_mtu::{ASSUMED_MTU, LinkMtu};
use super::probe::Prober;
use super::quality::Quality;
use crate::Output;

const HELLO_INTERVAL: Duration = Duration::from_secs(2);
/// The interval is shortened by up to this many of these steps.
const HELLO_JITTER: (u32, Duration) = (9, Duration::from_millis(50));
/// Six seconds.
pub(super) const HOLD: Vtime = Vtime(134);
/// A HELLO has been lost when none has come for this long.
const OVERDUE: Duration = Duration::from_millis(2500);
/// Echoes alone keep a neighbour for this long. They prove that it forwards, but not that it routes.
const ECHOES_SUFFICE: Duration = Duration::from_secs(30);
/// A poor link that falls silent and returns within this time is still thought poor.
const GRUDGE: Duration = Duration::from_secs(600);
const PROMPT_GAP: Duration = Duration::from_millis(200);
pub const MAX_NEIGHBORS: usize = MAX_NEXT_HOPS / 2;

pub(super) type Neighbors = BTreeMap<(PortId, Mac), Neighbor>;

pub(super) struct Neighbor {
    pub node: NodeId,
    pub id: NextHopId,
    pub heard_until: Instant,
    /// Set while it says that it hears us, which makes the link two-way.
    pub hearing: Option<Hearing>,
    /// The MTU of its port: from its HELLO if that gives one, and otherwise from its LINK.
    pub mtu: u16,
    hello_mtu: Option<u16>,
    pub link_mtu: LinkMtu,
    pub prober: Prober,
    /// Set while the link carries data.
    pub cost: Option<u16>,
    /// The sequence number of its last DIGEST for us, and when that came.
    pub last_digest: Option<(u16, Instant)>,
    /// When a LINK without us may next bring our HELLO forward. A ring of one-way links would never stop.
    remind_at: Instant,
    prompt_at: Instant,
}

#[derive(Clone, Copy)]
pub(super) struct Hearing {
    said_at: Instant,
    pub overdue_at: Instant,
    until: Instant,
}

impl Neighbor {
    /// Whether it measures the link's MTU itself. If not, it believes our LINK.
    pub fn measures(&self) -> bool {
        self.hello_mtu.is_some()
    }

    /// An echo stands in for a HELLO that was lost.
    pub fn echoed(&mut self, now: Instant) {
        if let Some(hearing) = &mut self.hearing {
            let until = (now + HOLD.duration()).min(hearing.said_at + ECHOES_SUFFICE);
            (hearing.until, hearing.overdue_at) = (hearing.until.max(until), now + OVERDUE);
            self.heard_until = self.heard_until.max(until);
        }
    }

    fn expires(&self) -> Instant {
        self.hearing.map_or(self.heard_until, |hearing| hearing.until.min(self.heard_until))
    }
}

impl Wmrp {
    pub(super) fn two_way(&self, port: PortId, mac: Mac) -> Option<NodeId> {
        self.neighbors.get(&(port, mac)).filter(|it| it.hearing.is_some()).map(|it| it.node)
    }

    pub(super) fn neighbors_on(&self, port: PortId) -> impl Iterator<Item = (Mac, &Neighbor)> {
        self.neighbors
            .range((port, Mac::ZERO)..=(port, Mac::BROADCAST))
            .map(|((_, mac), it)| (*mac, it))
    }

    pub(super) fn two_way_on(&self, port: PortId) -> impl Iterator<Item = &Neighbor> {
        self.neighbors_on(port).map(|(_, it)| it).filter(|it| it.hearing.is_some())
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
                (neighbor.heard_until, neighbor.hello_mtu) = (heard_until, hello.port_mtu);
                return Ok(());
            }
            Some(_) => {
                drop(self.drop_neighbors(|on, mac| (on, mac) == (port, source), "its ID changed"))
            }
            None => {}
        }
        let has_room = self.neighbors.len() < MAX_NEIGHBORS;
        let id =
            has_room.then(|| self.next_hop_ids.take()).flatten().ok_or(DropReason::TableFull)?;
        let quality =
            self.lapsed.remove(&(port, source)).map_or(Quality::NEW, |(quality, _)| quality);
        let prober = Prober::new(quality);
        self.neighbors.insert(
            (port, source),
            Neighbor {
                node,
                id,
                heard_until,
                hearing: None,
                mtu: MIN_MTU,
                hello_mtu: hello.port_mtu,
                link_mtu: LinkMtu::new(MIN_MTU),
                prober,
                cost: None,
                last_digest: None,
                remind_at: now,
                prompt_at: now,
            },
        );
        self.install_next_hop((port, source));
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
            // A node that is restarting names nobody, and is waiting to hear who is there.
            if link.heard.is_empty() && now >= neighbor.prompt_at {
                neighbor.prompt_at = now + PROMPT_GAP;
                self.hello_soon(now, port);
            }
            return Ok(());
        }
        let was_two_way = neighbor.hearing.is_some();
        let mtu = neighbor.hello_mtu.unwrap_or(link.mtu);
        let resized = std::mem::replace(&mut neighbor.mtu, mtu) != mtu;
        let until = now + message.header.vtime.duration();
        neighbor.hearing =
            hears_us.then_some(Hearing { said_at: now, overdue_at: now + OVERDUE, until });
        if !hears_us {
            neighbor.prober.forget_failure();
        }
        let node = neighbor.node;
        let remind = !hears_us && now >= neighbor.remind_at;
        if remind {
            neighbor.remind_at = now + HELLO_INTERVAL;
        }
        if resized {
            self.follow_port_mtus(now, (port, source));
            self.check_port_mtus(now, port, node, mtu);
        }
        self.review_link((port, source), "it no longer hears us");
        if hears_us != was_two_way || remind {
            self.hello_soon(now, port);
        }
        Ok(())
    }

    pub(super) fn next_hop(&self, key @ (port, mac): (PortId, Mac)) -> NextHop {
        let Neighbor { node, link_mtu, .. } = &self.neighbors[&key];
        NextHop { node: *node, port, mac, mtu: link_mtu.get() }
    }

    /// From its first HELLO on, a neighbour's labelled frames are let in.
    pub(super) fn install_next_hop(&mut self, key: (PortId, Mac)) {
        let update = Update::NextHop(self.neighbors[&key].id, Some(self.next_hop(key)));
        self.outputs.push_back(Output::Update(update));
    }

    pub(super) fn drop_neighbors(
        &mut self,
        chosen: impl Fn(PortId, Mac) -> bool,
        why: &str,
    ) -> Vec<((PortId, Mac), Neighbor)> {
        let dropped: Vec<_> =
            self.neighbors.extract_if(.., |&(port, mac), _| chosen(port, mac)).collect();
        let carrying = dropped.iter().filter(|(_, it)| it.cost.is_some());
        let links: Vec<_> = carrying.map(|((port, _), it)| (*port, it.id, it.node)).collect();
        if !links.is_empty() {
            self.lose_links(&links, why);
        }
        for (_, neighbor) in &dropped {
            self.outputs.push_back(Output::Update(Update::NextHop(neighbor.id, None)));
            self.next_hop_ids.put(neighbor.id);
        }
        dropped
    }

    /// Returns when the next one expires.
    pub(super) fn expire_neighbors(&mut self, now: Instant) -> Option<Instant> {
        let next = self.neighbors.values().map(Neighbor::expires).min();
        if next? > now {
            return next;
        }
        let expired: Vec<_> = self
            .neighbors
            .iter()
            .filter(|(_, it)| it.expires() <= now)
            .map(|(key, _)| *key)
            .collect();
        for (key, neighbor) in
            self.drop_neighbors(|port, mac| expired.contains(&(port, mac)), "it fell silent")
        {
            let record =
                neighbor.prober.into_record().filter(|_| self.lapsed.len() < MAX_NEIGHBORS);
            self.lapsed.extend(record.map(|quality| (key, (quality, now + GRUDGE))));
            self.hello_soon(now, key.0);
        }
        self.neighbors.values().map(Neighbor::expires).min()
    }

    pub(super) fn hello_soon(&mut self, now: Instant, port: PortId) {
        if let Some(outbox) = self.outboxes.get_mut(&port) {
            outbox.hello_soon(now);
        }
    }

    /// Sends HELLO, LINK and the digest of the database. Returns when the next is due.
    pub(super) fn send_hello(&mut self, now: Instant, port: PortId) -> Instant {
        let (heard, mtu) = self.heard_and_mtu(port);
        let mut messages = self.greeting(port, HOLD, &heard, mtu);
        messages.push((Kind::DIGEST, self.whole_digest().body()));
        self.send_link_local(port, HOLD, &messages);
        self.next_round(now)
    }

    /// When the periodic HELLOs and beacons are next due. All ports' go together, so that a node wakes once.
    pub(super) fn next_round(&mut self, now: Instant) -> Instant {
        if self.round_at + HELLO_INTERVAL / 2 <= now {
            self.round_at = now;
        }
        if self.round_at <= now {
            self.round_at += HELLO_INTERVAL - HELLO_JITTER.1 * self.random.u32(..=HELLO_JITTER.0);
        }
        self.round_at
    }

    pub(super) fn leave_neighbors(&mut self, port: PortId) {
        if self.outboxes.remove(&port).is_some() {
            let (_, mtu) = self.heard_and_mtu(port);
            self.send_link_local(port, HOLD, &self.greeting(port, Vtime(0), &[], mtu));
        }
    }

    fn greeting(
        &self,
        port: PortId,
        htime: Vtime,
        heard: &[Mac],
        mtu: u16,
    ) -> Vec<(Kind, Vec<u8>)> {
        let partial = heard.len() > wmrp::Link::MAX_HEARD || self.restart.is_some();
        let lists = heard.chunks(wmrp::Link::MAX_HEARD).chain(heard.is_empty().then_some(heard));
        let links = lists.map(|list| wmrp::Link {
            version: wmrp::VERSION,
            partial,
            mtu,
            heard: list.to_vec(),
        });
        let port_mtu = Some(self.ports[&port].mtu);
        let hello = (Kind::HELLO, Hello { htime, port_mtu }.body().to_vec());
        std::iter::once(hello).chain(links.map(|link| (Kind::LINK, link.body()))).collect()
    }

    /// The longest frame that everyone on the link can receive, once it is sealed.
    pub(super) fn frame_limit(&self, port: PortId) -> usize {
        let mtus = self.neighbors_on(port).map(|(_, neighbor)| neighbor.link_mtu.get());
        let seal = if self.config.keys.is_empty() { 0 } else { Seal::MAX_LEN };
        let mtu = mtus.fold(self.ports[&port].mtu.min(ASSUMED_MTU), u16::min);
        (ethernet::HEADER_LEN + usize::from(mtu)).saturating_sub(seal)
    }
}
