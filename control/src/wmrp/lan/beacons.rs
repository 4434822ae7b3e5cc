//! Sending and receiving beacons, which keep each LAN's list of peers up to date.

use std::time::{Duration, Instant};

use fib::{DropReason, Duty, PortId};
use wire::Mac;
use wire::wmrp::{Beacon, Kind, Message, Vtime};

use super::takeover::Takeover;
use super::{BEACON_GAP, CONFIRMATION, Context, Lan, Lans, LinkId, MeshState, Peer, Terminals};
use crate::wmrp::config::HOLD;

/// The period of beacons and their validity, 1.5 s, while a peer relies on them alone.
const WATCHED: (Duration, Vtime) = (Duration::from_millis(250), Vtime(0x84));
const MAX_PEERS: usize = 512;

impl Lans {
    pub fn receive_beacon(
        &mut self,
        now: Instant,
        cx: &mut Context,
        mesh: &MeshState<'_>,
        terminals: &Terminals,
        link @ (port, source): LinkId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let beacon = Beacon::parse(message.body).map_err(|_| DropReason::Malformed)?;
        let node = message.header.key.originator;
        let until = now + message.header.vtime.duration().min(HOLD.duration());
        let Some(lan) = self.lans.get_mut(&port) else { return Ok(()) };
        // Forged beacons must not crowd out a real peer, or give its place to another node.
        let displaced = match lan.peers.get(&source) {
            Some(peer) if peer.node != node && mesh.confirms(cx, link, peer) => {
                return Err(DropReason::BadSource);
            }
            Some(peer) => (peer.node != node).then_some(source),
            None if lan.peers.len() < MAX_PEERS => None,
            None => {
                let spare =
                    lan.peers.iter().find(|(mac, it)| !mesh.confirms(cx, (port, **mac), it));
                Some(*spare.ok_or(DropReason::TableFull)?.0)
            }
        };
        if let Some((mac, mut peer)) = displaced.and_then(|mac| lan.peers.remove_entry(&mac)) {
            peer.announce(cx, mac, None);
        }
        if beacon.listening || !lan.peers.contains_key(&source) {
            lan.beacon_within(now, BEACON_GAP);
        }
        let reachable = mesh.routes.reaches(cx.config.node_id, node);
        let new = Peer { node, beacon, until, reachable, presumed_until: now, announced: None };
        let peer = lan.peers.entry(source).or_insert(new);
        let has_yielded = peer.beacon.forwarding && !beacon.forwarding;
        (peer.beacon, peer.until) = (beacon, until);
        let has_switches = !cx.is_access_point(port);
        if has_yielded
            && has_switches
            && lan.duty == Duty::Forwarding
            && mesh.confirms(cx, link, peer)
        {
            self.takeovers.insert(port, Takeover::new(now, terminals, source, node));
        }
        Ok(())
    }

    /// Takes a frame that failed authentication. A beacon means that an Rbridge of another mesh is on the LAN.
    pub fn receive_foreign(&mut self, now: Instant, (port, source): LinkId, payload: &[u8]) {
        if let Some(lan) = self.lans.get_mut(&port)
            && let Some(Ok(Message { header, .. })) = Message::parse_all(payload).next()
            && header.key.kind == Kind::BEACON
        {
            if lan.foreign.is_none() {
                lan.beacon_within(now, BEACON_GAP);
            }
            lan.foreign = Some((source, header.key.originator, now + HOLD.duration()));
        }
    }

    /// Forgets silent peers, and announces the peers that need confirming. Returns the next expiry.
    pub(super) fn update_peers(
        &mut self,
        now: Instant,
        cx: &mut Context,
        mesh: &MeshState<'_>,
        port: PortId,
    ) -> Option<Instant> {
        let lan = self.lans.get_mut(&port)?;
        for (&mac, peer) in &mut lan.peers {
            let reachable = mesh.routes.reaches(cx.config.node_id, peer.node);
            if reachable && !peer.reachable {
                peer.presumed_until = now + CONFIRMATION;
            }
            peer.reachable = reachable;
            if reachable {
                self.shared.insert(port);
            }
            // A lossy link may lose every beacon, so a peer that is a neighbour lasts as long as its link.
            if peer.beacon.core
                && let Some(until) = mesh.links.heard_until((port, mac), peer.node)
            {
                peer.until = peer.until.max(until);
            }
            // Ports of two nodes that both face Rbridges confirm each other by being neighbours.
            let own = &cx.ports[&port];
            let can_be_neighbor =
                own.role.faces_rbridges() && peer.beacon.core && peer.node != cx.config.node_id;
            let wanted = (now < peer.until && reachable && !can_be_neighbor).then_some(own.mac);
            peer.announce(cx, mac, wanted);
        }
        lan.peers.retain(|_, peer| now < peer.until);
        lan.foreign.take_if(|(.., until)| now >= *until);
        let times = lan.peers.values().flat_map(|peer| [peer.until, peer.presumed_until]);
        times.chain(lan.foreign.map(|(.., until)| until)).filter(|at| *at > now).min()
    }
}

impl Lan {
    /// Returns when the next beacon is due.
    pub(super) fn send_due_beacon(
        &mut self,
        now: Instant,
        cx: &mut Context,
        port: PortId,
    ) -> Instant {
        if now >= self.beacon_at {
            let round_at = cx.next_round(now);
            let (period, validity) = match self.duty {
                Duty::Listening if now < self.listen_until => (BEACON_GAP, WATCHED.1),
                _ if self.is_watched() => WATCHED,
                _ => (round_at - now, HOLD),
            };
            (self.sent_at, self.beacon_at) = (Some(now), now + period);
            send(cx, port, self.duty, validity);
        }
        self.beacon_at
    }
}

pub(super) fn send(cx: &mut Context, port: PortId, duty: Duty, validity: Vtime) {
    let beacon = Beacon {
        forwarding: duty == Duty::Forwarding,
        listening: duty == Duty::Listening,
        core: cx.ports[&port].role.faces_rbridges(),
    };
    let mut frame = cx.begin_frame(port, Mac::BROADCAST);
    cx.link_local(Kind::BEACON, validity, &beacon.body()).emit(&mut frame);
    cx.send_sealed(port, frame);
}
