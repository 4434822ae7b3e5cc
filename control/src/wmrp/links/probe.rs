//! Probes: finding a silent failure quickly, and measuring loss and delay.
//!
//! A probe is a short unicast frame that the neighbour sends straight back, from XDP if it can.
//! Each link's `prober` says when one is due.
//!
//! A radio link gets more probes than a cable. It may break at any moment with no loss of carrier,
//! and the radio's rate control can rate only a link on which it sends frames.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{Counter, DropReason, NextHopId, PortId};
use tracing::info;
use wire::ethernet;
use wire::wmrp::{Kind, MIN_MTU, Message};

use super::prober::{MEASURING_GAP, SLOW_GAP};
use super::{Context, LinkId, Links, Neighbor, Routes};
use crate::wmrp::config::HOLD;

/// The gap on an idle link to a radio's station.
const RATE_GAP: Duration = Duration::from_secs(1);
/// With many stations that gap is this time for each of them, so that probes take little airtime.
const RATE_GAP_PER_LINK: Duration = Duration::from_millis(200);

/// The longest gap between probes that keeps a link's metric up to date, if it needs any.
/// `port_links` is the number of two-way links on the link's radio.
fn metric_gap(neighbor: &Neighbor, has_station: bool, port_links: u32) -> Option<Duration> {
    if neighbor.metric.is_measuring_delay() {
        Some(MEASURING_GAP)
    } else if has_station && neighbor.cost.is_some() {
        Some(RATE_GAP.max(RATE_GAP_PER_LINK * port_links))
    } else {
        neighbor.metric.is_delayed().then_some(SLOW_GAP)
    }
}

impl Links {
    pub fn note_traffic(&mut self, mut has_carried: impl FnMut(NextHopId) -> bool) {
        for neighbor in self.neighbors.values_mut() {
            if has_carried(neighbor.id) && !neighbor.prober.has_failed() {
                neighbor.prober.note_data();
                neighbor.link_mtu.carried = true;
                neighbor.metric.carried = true;
            }
        }
    }

    /// Sends the probes that are due, and gives up links that do not answer. Returns when to call again.
    pub(super) fn probe(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
    ) -> Option<Instant> {
        let mut next = None;
        let (mut due, mut failed) = (Vec::new(), Vec::new());
        let radios = cx.ports.iter().filter(|(_, port)| port.medium.radio.is_some());
        let radio_links: BTreeMap<PortId, u32> =
            radios.map(|(id, _)| (*id, self.two_way_on(*id).count() as u32)).collect();
        for (&link, neighbor) in &mut self.neighbors {
            let Some(two_way) = neighbor.two_way else { continue };
            next = next.into_iter().chain(neighbor.request_missing_hello(now, cx, link.0)).min();
            let port_links: u32 = radio_links.get(&link.0).copied().unwrap_or(0);
            let may_move: bool = port_links > 0 && !cx.is_access_point(link.0);
            let gap: Option<Duration> =
                metric_gap(neighbor, cx.station(link).is_some(), port_links);
            let prober = &mut neighbor.prober;
            if may_move && port_links == 1 {
                prober.linger(now);
            }
            prober.expire_overtaken(now);
            if prober.fails_at().is_some_and(|at| at <= now) {
                prober.fail();
                failed.push(link);
            }
            if prober.due_at(now, two_way.overdue_at, gap) <= now {
                if two_way.overdue_at <= now {
                    prober.missed_hello();
                }
                // This radio may have moved into range of another node, which a HELLO finds.
                if may_move && prober.should_look_elsewhere(now) {
                    cx.hello_soon(now, link.0);
                }
                let token = cx.random.u64(..);
                prober.sent(now, token);
                due.push((link, token));
            }
            let times =
                [next, prober.fails_at(), Some(prober.due_at(now, two_way.overdue_at, gap))];
            next = times.into_iter().flatten().min();
        }
        for link in failed {
            self.update_cost(cx, routes, link, "it does not answer probes");
        }
        for (link, token) in due {
            send_probe(cx, link, token, 0);
        }
        next
    }

    /// If a radio's only link falls silent and the link `new` appears, the radio has moved. The
    /// silent link then fails at once.
    pub(super) fn give_up_replaced_link(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        new @ (port, _): LinkId,
    ) {
        if cx.radio(port).is_none_or(|radio| radio.is_access_point) {
            return;
        }
        let links = self.usable().map(|(_, hop, _)| (hop.port, hop.mac));
        let others: Vec<LinkId> = links.filter(|link| link.0 == port && *link != new).collect();
        if let [old] = others[..]
            && let Some(neighbor) = self.neighbors.get_mut(&old)
            && neighbor.prober.is_overdue(now)
        {
            neighbor.prober.fail();
            self.update_cost(cx, routes, old, "it does not answer probes");
        }
    }

    pub fn receive_echo(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        link @ (port, _): LinkId,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let message = Message::parse_all(payload).next().and_then(Result::ok);
        let token = message.and_then(|it| it.body.try_into().ok()).ok_or(DropReason::Malformed)?;
        let neighbor = self.neighbors.get_mut(&link).ok_or(DropReason::NotNeighbor)?;
        let token = u64::from_be_bytes(token);
        if payload.len() >= MIN_MTU.into() {
            self.receive_padded_echo(now, cx, routes, link, token.into(), payload.len());
            return Ok(());
        }
        let had_failed = neighbor.prober.has_failed();
        if !neighbor.prober.answered(now, token, &mut neighbor.metric) {
            return Err(DropReason::Replayed);
        }
        neighbor.echoed(now);
        if had_failed && !neighbor.prober.has_failed() {
            info!("{}: node {} answers probes again", cx.port_name(port), neighbor.node);
        }
        self.update_cost(cx, routes, link, "the link loses too much");
        Ok(())
    }
}

/// Zeros pad the probe to `size` bytes after its Ethernet header.
pub(super) fn send_probe(cx: &mut Context, (port, destination): LinkId, token: u64, size: u16) {
    let mut frame = cx.begin_frame(port, destination);
    cx.link_local(Kind::PROBE, HOLD, &token.to_be_bytes()).emit(&mut frame);
    frame.resize(frame.len().max(ethernet::HEADER_LEN + usize::from(size)), 0);
    cx.send_unsealed(port, frame);
}

/// Answers a neighbour's probe, on a port where the XDP program cannot.
pub(in crate::wmrp) fn send_echo(cx: &mut Context, port: PortId, probe: &[u8]) {
    let mut frame = probe.to_vec();
    frame[..12].rotate_left(6);
    frame[ethernet::HEADER_LEN] = Kind::ECHO.0;
    cx.counters[port.index()].count(Counter::Echoed, 1);
    cx.send_unsealed(port, frame);
}
