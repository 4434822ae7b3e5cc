//! HELLO and LINK: who is on each link, and whether they hear us.
//!
//! A link that loses most frames in one direction is still usable, and must not time out by chance.
//! No timeout is longer for such a link. Instead it gets more HELLOs within the same time.

use std::time::{Duration, Instant};

use fib::layout::MAX_NEXT_HOPS;
use fib::{DropReason, NextHop, PortId, Update};
use wire::Mac;
use wire::wmrp::{self, Hello, Kind, MIN_MTU, Message, Vtime};

use super::link_mtu::{LinkMtu, warn_of_small_mtu};
use super::metric::{Metric, is_strong};
use super::prober::Prober;
use super::quality::Quality;
use super::{Context, LinkId, Links, Neighbor, Routes};
use crate::wmrp::config::{GOODBYE, HELLO_INTERVAL, HOLD};

/// A HELLO has been lost when none has come for this long.
const OVERDUE: Duration = Duration::from_millis(2500);
/// Echoes alone keep a neighbour for this long. They prove that it forwards, but not that it routes.
const ECHOES_SUFFICE: Duration = Duration::from_secs(30);
/// A lossy neighbour that only echoes have kept for this long is asked for a HELLO, with this gap.
const HELLO_REQUESTS: (Duration, Duration) = (Duration::from_secs(12), Duration::from_millis(400));
/// The gap between HELLOs while a new neighbour does not hear this node, and for how long at most.
const GREETING: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(6));
/// The longest gap between HELLOs on a port that has a weak link, or a link whose loss is being measured.
const WEAK_HELLO_GAP: Duration = Duration::from_millis(700);
/// A lossy link that times out and returns within this time keeps its old quality.
const HISTORY_LIFETIME: Duration = Duration::from_secs(600);
/// The least time between two HELLOs that a restarting neighbour triggers.
const RESTART_REPLY_GAP: Duration = Duration::from_millis(200);
pub const MAX_NEIGHBORS: usize = MAX_NEXT_HOPS / 2;

/// The timers of a two-way link.
#[derive(Clone, Copy)]
pub(super) struct TwoWay {
    /// When a LINK last listed our address.
    confirmed_at: Instant,
    /// When the neighbour's next HELLO counts as lost.
    pub overdue_at: Instant,
    until: Instant,
    /// When the neighbour may be asked for a HELLO.
    request_at: Instant,
}

impl Neighbor {
    /// Whether the neighbour measures the link's MTU itself. If not, it takes the MTU in our LINK.
    pub(super) fn measures(&self) -> bool {
        self.hello_mtu.is_some()
    }

    /// An echo stands in for a HELLO that was lost.
    pub(super) fn echoed(&mut self, now: Instant) {
        if let Some(two_way) = &mut self.two_way {
            let until = (now + HOLD.duration()).min(two_way.confirmed_at + ECHOES_SUFFICE);
            two_way.until = two_way.until.max(until);
            two_way.overdue_at = now + OVERDUE;
            self.heard_until = self.heard_until.max(until);
        }
    }

    /// Asks for a HELLO if only echoes have long kept a lossy link. The request is the LINK of a
    /// restarting node, which every version answers. Returns when to call again.
    pub(super) fn request_missing_hello(
        &mut self,
        now: Instant,
        cx: &mut Context,
        port: PortId,
    ) -> Option<Instant> {
        let quality: &Quality = &self.prober.quality;
        let two_way =
            self.two_way.as_mut().filter(|_| quality.is_lossy() && quality.is_usable())?;
        if now >= two_way.request_at {
            two_way.request_at = now + HELLO_REQUESTS.1;
            let mtu: u16 = self.link_mtu.get();
            let link = wmrp::Link { version: wmrp::VERSION, partial: true, mtu, heard: Vec::new() };
            let mut frame: Vec<u8> = cx.begin_frame(port, Mac::BROADCAST);
            cx.link_local(Kind::LINK, HOLD, &link.body()).emit(&mut frame);
            cx.send_sealed(port, frame);
        }
        Some(two_way.request_at)
    }

    /// The longest gap between our HELLOs, if this link needs more than the periodic ones.
    fn hello_gap(&self, now: Instant) -> Option<Duration> {
        let quality: &Quality = &self.prober.quality;
        match self.two_way {
            None => (now < self.greet_until).then_some(GREETING.0),
            Some(_) => (quality.is_weak() || quality.is_usable() && quality.is_unsure())
                .then_some(WEAK_HELLO_GAP),
        }
    }

    pub(super) fn next_hop(&self, (port, mac): LinkId) -> NextHop {
        NextHop { node: self.node, port, mac, mtu: self.link_mtu.get() }
    }

    fn expires(&self) -> Instant {
        self.two_way.map_or(self.heard_until, |two_way| two_way.until.min(self.heard_until))
    }
}

impl Links {
    pub fn receive_hello(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        link @ (port, _): LinkId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let hello = Hello::parse(message.body).map_err(|_| DropReason::Malformed)?;
        let node = message.header.key.originator;
        let heard_until = now + hello.htime.duration();
        match self.neighbors.get_mut(&link) {
            Some(neighbor) if neighbor.node == node => {
                neighbor.heard_until = heard_until;
                neighbor.hello_mtu = hello.port_mtu;
                neighbor.port_cost = None;
                return Ok(());
            }
            Some(_) => self.remove(cx, routes, |it| it == link, "its ID changed"),
            None => {}
        }
        let has_room = self.neighbors.len() < MAX_NEIGHBORS;
        let id =
            has_room.then(|| self.next_hop_ids.take()).flatten().ok_or(DropReason::TableFull)?;
        // A bus leaves a stop over a lossy link. That says nothing of its next visit, with a strong signal.
        let history =
            self.history.remove(&link).filter(|_| !cx.station(link).is_some_and(is_strong));
        let history: Option<Quality> = history.map(|(quality, _)| quality);
        // A link that has timed out as poor or one-way is unlikely to be better now.
        let may_work: bool = history.is_none_or(|it| it.is_usable() && it.loss().is_some());
        let mut metric = Metric::default();
        let station = cx.station(link).inspect(|station| _ = metric.record_station(now, station));
        let neighbor = Neighbor {
            node,
            id,
            heard_until,
            two_way: None,
            mtu: MIN_MTU,
            hello_mtu: hello.port_mtu,
            port_cost: None,
            link_mtu: LinkMtu::new(MIN_MTU),
            prober: Prober::new(history.unwrap_or(Quality::NEW), station.is_some()),
            metric,
            cost: None,
            relay_hop: None,
            last_digest: None,
            greet_until: if may_work { now + GREETING.1 } else { now },
            one_way_reply_at: now,
            restart_reply_at: now,
        };
        // From its first HELLO on, a neighbour's labelled frames are accepted.
        cx.update_fib(Update::NextHop(id, Some(neighbor.next_hop(link))));
        self.neighbors.insert(link, neighbor);
        // A lossy link at the edge of a radio's range returns again and again, so it gets no repeats.
        match history {
            None => cx.greet(now, port),
            Some(_) => cx.hello_soon(now, port),
        }
        Ok(())
    }

    pub fn receive_link(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        link @ (port, _): LinkId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let body = wmrp::Link::parse(message.body).ok().filter(|body| body.mtu >= MIN_MTU);
        let body = body.ok_or(DropReason::Malformed)?;
        let neighbor = self.neighbors.get_mut(&link).ok_or(DropReason::NotNeighbor)?;
        let hears_us = body.heard.contains(&cx.ports[&port].mac);
        if !hears_us && body.partial {
            // A node that is restarting lists nobody, and is waiting to hear who is there.
            if body.heard.is_empty() && now >= neighbor.restart_reply_at {
                neighbor.restart_reply_at = now + RESTART_REPLY_GAP;
                cx.hello_soon(now, port);
            }
            return Ok(());
        }
        let was_two_way = neighbor.two_way.is_some();
        let mtu = neighbor.hello_mtu.unwrap_or(body.mtu);
        let resized = std::mem::replace(&mut neighbor.mtu, mtu) != mtu;
        let until = now + message.header.vtime.duration();
        let (overdue_at, request_at) = (now + OVERDUE, now + HELLO_REQUESTS.0);
        neighbor.two_way =
            hears_us.then_some(TwoWay { confirmed_at: now, overdue_at, until, request_at });
        if !hears_us {
            neighbor.prober.forget_failure();
        }
        if !hears_us && neighbor.cost.is_some() {
            neighbor.greet_until = now + GREETING.1;
        }
        let node = neighbor.node;
        let reply = !hears_us && now >= neighbor.one_way_reply_at;
        if reply {
            neighbor.one_way_reply_at = now + HELLO_INTERVAL;
        }
        if resized {
            self.follow_port_mtus(now, cx, routes, link);
            warn_of_small_mtu(now, cx, port, node, mtu);
        }
        self.update_cost(cx, routes, link, "it no longer hears us");
        if hears_us && !was_two_way {
            self.give_up_replaced_link(now, cx, routes, link);
        }
        if hears_us != was_two_way || reply {
            cx.hello_soon(now, port);
        }
        Ok(())
    }

    /// Removes the chosen links. `why` is for the log.
    pub fn remove(
        &mut self,
        cx: &mut Context,
        routes: &mut Routes,
        chosen: impl Fn(LinkId) -> bool,
        why: &str,
    ) {
        let removed: Vec<_> = self.neighbors.extract_if(.., |link, _| chosen(*link)).collect();
        let carrying = removed.iter().filter(|(_, it)| it.cost.is_some());
        let lost: Vec<_> = carrying.map(|((port, _), it)| (*port, it.id, it.node)).collect();
        if !lost.is_empty() {
            self.stop_using(cx, routes, &lost, why);
        }
        for (_, neighbor) in removed {
            cx.update_fib(Update::NextHop(neighbor.id, None));
            self.next_hop_ids.put(neighbor.id);
        }
    }

    /// Keeps the quality of a lossy link that is about to be removed, in case the link returns.
    pub fn remember_quality(&mut self, now: Instant, link: LinkId) {
        let quality = self.neighbors.get_mut(&link).and_then(|it| it.prober.finish());
        if let Some(quality) = quality.filter(|_| self.history.len() < MAX_NEIGHBORS) {
            self.history.insert(link, (quality, now + HISTORY_LIFETIME));
        }
    }

    /// Removes the links that have timed out. Returns when the next one will.
    pub fn expire(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
    ) -> Option<Instant> {
        let next = self.neighbors.values().map(Neighbor::expires).min();
        if next? > now {
            return next;
        }
        let expired = self.neighbors.iter().filter(|(_, it)| it.expires() <= now);
        let expired: Vec<LinkId> = expired.map(|(link, _)| *link).collect();
        for &link in &expired {
            self.remember_quality(now, link);
            cx.hello_soon(now, link.0);
        }
        self.remove(cx, routes, |link| expired.contains(&link), "it fell silent");
        self.neighbors.values().map(Neighbor::expires).min()
    }

    /// When a port's next HELLO is due, if one has just been sent and the periodic one is at `round_at`.
    pub fn next_hello_at(&self, now: Instant, port: PortId, round_at: Instant) -> Instant {
        let gaps = self.neighbors_on(port).filter_map(|(_, neighbor)| neighbor.hello_gap(now));
        gaps.map(|gap| now + gap).fold(round_at, Instant::min)
    }

    /// The types and bodies of a port's HELLO, PORT COST and LINKs. With `htime` [`GOODBYE`], the LINK lists nobody.
    pub fn hello_messages(
        &self,
        cx: &Context,
        port: PortId,
        htime: Vtime,
        restarting: bool,
    ) -> Vec<(Kind, Vec<u8>)> {
        let (heard, mtu) = self.heard_and_mtu(cx, port, restarting);
        let heard = if htime == GOODBYE { &[] } else { heard.as_slice() };
        let partial = heard.len() > wmrp::Link::MAX_HEARD || restarting;
        let lists = heard.chunks(wmrp::Link::MAX_HEARD).chain(heard.is_empty().then_some(heard));
        let links = lists.map(|list| wmrp::Link {
            version: wmrp::VERSION,
            partial,
            mtu,
            heard: list.to_vec(),
        });
        let port_mtu = Some(cx.ports[&port].mtu);
        let hello = (Kind::HELLO, Hello { htime, port_mtu }.body().to_vec());
        let cost = cx.ports[&port].settings.cost;
        let cost = cost.map(|cost| (Kind::PORT_COST, wmrp::PortCost(cost).body().to_vec()));
        std::iter::once(hello)
            .chain(cost)
            .chain(links.map(|link| (Kind::LINK, link.body())))
            .collect()
    }
}
