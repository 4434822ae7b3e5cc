//! The MTU of each link, as padded probes measure it.
//!
//! Two ports may both take large frames while a switch between them does not. So a link is used
//! at no more than 1,500 bytes until `mtu_search` has found what passes, and the result is
//! checked again now and then. An echo is as long as its probe, so one probe tests both
//! directions. Padded probes have no part in a link's loss or failure.

use std::time::{Duration, Instant};

use fib::{PortId, Role, Update};
use tracing::{info, warn};
use wire::{Mac, NodeId, tunnel};

use super::mtu_search::{MtuSearch, Token};
use super::probe::send_probe;
use super::{Context, LinkId, Links, Neighbor, Routes};
use crate::wmrp::config::ASSUMED_MTU;
use crate::wmrp::view::MtuState;

/// A terminal's full-size frame needs this MTU in the tunnel.
const FULL_SIZE: u16 = 1500 + tunnel::OVERHEAD as u16;
/// The time between two checks of a link that carries data.
const CHECK_BUSY: Duration = Duration::from_secs(2);
/// The time between checks of an idle link, if it passes less than its ports take or the neighbour does not measure.
const CHECK_UNPROVEN: Duration = Duration::from_secs(10);
/// The time between checks of any other idle link. Data brings the next check forward.
const CHECK_IDLE: Duration = Duration::from_secs(600);

pub(super) struct LinkMtu {
    /// The smaller of the two ports' MTUs.
    ceiling: u16,
    /// The result of the last search that had one.
    proven: Option<u16>,
    state: MtuState,
    search: Option<MtuSearch>,
    /// When the last search ended. `None` if the next is due at once.
    checked_at: Option<Instant>,
    /// The link has carried data since the last poll.
    pub carried: bool,
}

impl LinkMtu {
    pub fn new(ceiling: u16) -> Self {
        let state = MtuState::Unproven;
        Self { ceiling, proven: None, state, search: None, checked_at: None, carried: false }
    }

    /// The MTU to use.
    pub fn get(&self) -> u16 {
        self.proven.unwrap_or(ASSUMED_MTU).min(self.ceiling)
    }

    pub fn state(&self) -> MtuState {
        self.state
    }

    /// Whether a search has ended, with or without a result, since the link or its ports changed.
    pub fn is_settled(&self) -> bool {
        self.checked_at.is_some()
    }

    pub fn measure_again(&mut self) {
        (self.search, self.checked_at) = (None, None);
    }

    fn set_ceiling(&mut self, ceiling: u16) {
        if std::mem::replace(&mut self.ceiling, ceiling) != ceiling {
            self.proven = self.proven.map(|proven| proven.min(ceiling));
            self.state = MtuState::Unproven;
            self.measure_again();
        }
    }

    fn end_search(&mut self, now: Instant) {
        (self.search, self.checked_at) = (None, Some(now));
    }
}

impl Neighbor {
    /// When the next padded probes are due.
    fn mtu_probes_at(&self, now: Instant) -> Instant {
        let link = &self.link_mtu;
        let interval = match link.state {
            _ if link.carried => CHECK_BUSY,
            MtuState::Proven if self.measures() => CHECK_IDLE,
            _ => CHECK_UNPROVEN,
        };
        match &link.search {
            Some(search) => search.due_at(self.prober.timeout()),
            None => link.checked_at.map_or(now, |at| at + interval),
        }
    }
}

impl Links {
    /// Sends the padded probes that are due. Returns when to call again.
    pub(super) fn measure_mtus(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
    ) -> Option<Instant> {
        let mut next = None;
        let (mut due, mut given_up) = (Vec::new(), Vec::new());
        for (&id, neighbor) in self.neighbors.iter_mut().filter(|(_, it)| it.cost.is_some()) {
            if neighbor.mtu_probes_at(now) <= now {
                let link = &mut neighbor.link_mtu;
                let was_limited = link.state == MtuState::Limited;
                let start = || {
                    MtuSearch::new(now, cx.random.u32(..), link.ceiling, link.proven, was_limited)
                };
                match link.search.get_or_insert_with(start).next_round(now) {
                    Some(tokens) => due.extend(tokens.into_iter().map(|token| (id, token))),
                    None => {
                        given_up.extend((!link.is_settled()).then_some(id));
                        link.end_search(now);
                    }
                }
            }
            neighbor.link_mtu.carried = false;
            next = next.into_iter().chain([neighbor.mtu_probes_at(now)]).min();
        }
        for (id, token) in due {
            send_probe(cx, id, token.into(), token.size);
        }
        given_up.into_iter().for_each(|id| self.publish_link_mtu(now, cx, routes, id));
        next
    }

    /// The echo of a padded probe arrived from a neighbour, with `len` bytes after its Ethernet header.
    pub(super) fn receive_padded_echo(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        id: LinkId,
        token: Token,
        len: usize,
    ) {
        let Some(Neighbor { link_mtu: link, node, .. }) = self.neighbors.get_mut(&id) else {
            return;
        };
        let search = link.search.as_mut().filter(|_| len >= token.size.into());
        let Some(mtu) = search.and_then(|search| search.echoed(token)) else { return };
        let state = if mtu < link.ceiling { MtuState::Limited } else { MtuState::Proven };
        let was_settled = link.is_settled();
        let was_limited = std::mem::replace(&mut link.state, state) == MtuState::Limited;
        let has_changed = link.proven.replace(mtu) != Some(mtu);
        link.end_search(now);
        let port = cx.port_name(id.0);
        match state {
            MtuState::Limited if has_changed || !was_limited => {
                log_limit(port, *node, mtu, link.ceiling)
            }
            MtuState::Proven if was_limited => {
                info!("{port}: the link to node {node} now passes its ports' MTU of {mtu}");
            }
            _ => {}
        }
        if has_changed || !was_settled {
            self.publish_link_mtu(now, cx, routes, id);
        }
    }

    /// The MTU of the port at either end of a link may have changed.
    pub(super) fn follow_port_mtus(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        id: LinkId,
    ) {
        let Some(neighbor) = self.neighbors.get_mut(&id) else { return };
        neighbor.link_mtu.set_ceiling(neighbor.mtu.min(cx.ports[&id.0].mtu));
        self.publish_link_mtu(now, cx, routes, id);
    }

    /// Gives a link's MTU to the FIB, the mesh, and a neighbour that does not measure.
    fn publish_link_mtu(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        id: LinkId,
    ) {
        let neighbor = &self.neighbors[&id];
        cx.update_fib(Update::NextHop(neighbor.id, Some(neighbor.next_hop(id))));
        self.announced_mtus.stale = true;
        // Of parallel links, the tree takes the one with the largest MTU.
        let mut parallel = self.neighbors.values().filter(|it| it.node == neighbor.node);
        routes.stale |= parallel.nth(1).is_some();
        if !neighbor.measures() {
            cx.hello_soon(now, id.0);
        }
    }

    /// The neighbours that a port's LINK lists, and the MTU that it gives them.
    ///
    /// A neighbour that does not measure uses that MTU, so the LINK gives only what is proven.
    /// After a restart such a neighbour is left out until its link has been measured again,
    /// and meanwhile keeps the MTU that the last run gave it.
    pub(super) fn heard_and_mtu(
        &self,
        cx: &Context,
        port: PortId,
        restarting: bool,
    ) -> (Vec<Mac>, u16) {
        let mut heard = Vec::new();
        let mut mtu = cx.ports[&port].mtu;
        for (mac, neighbor) in self.neighbors_on(port) {
            if !neighbor.measures() {
                let link = &neighbor.link_mtu;
                if restarting && neighbor.cost.is_some() && !link.is_settled() {
                    continue;
                }
                mtu = mtu.min(link.proven.unwrap_or(ASSUMED_MTU));
            }
            heard.push(mac);
        }
        (heard, mtu)
    }
}

/// Warns if a neighbour's port, with MTU `theirs`, or an `auto` port of ours is too small for the tunnel.
/// A `core` port's own MTU was checked when the port opened, but an `auto` port might have had no Rbridge on it.
pub(super) fn warn_of_small_mtu(
    now: Instant,
    cx: &mut Context,
    port: PortId,
    node: NodeId,
    theirs: u16,
) {
    let own = &cx.ports[&port];
    let mtu = theirs.min(own.mtu);
    if mtu < FULL_SIZE && (theirs < own.mtu || own.role == Role::Auto && cx.may_warn(now)) {
        warn!(
            "{}: the link to node {node} has MTU {mtu}, so full-size frames are fragmented: \
                 `rbridge doctor` on the node with the smaller MTU gives the cause",
            cx.port_name(port)
        );
    }
}

fn log_limit(port: &str, node: NodeId, mtu: u16, ceiling: u16) {
    let frames = if mtu < FULL_SIZE { "full-size" } else { "larger" };
    warn!(
        "{port}: the link to node {node} passes only {mtu} bytes although both ports take \
         {ceiling}, so {frames} frames are fragmented: raise the MTU of the switch or other \
         device between them"
    );
}
