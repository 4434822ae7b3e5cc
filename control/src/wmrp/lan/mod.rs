//! The LANs behind the ports that face terminals, and the election of one forwarder for each.
//!
//! If two Rbridge ports forwarded for one LAN, frames would loop. So each port sends `beacons`, and
//! keeps a list of its *peers*: the other Rbridge ports whose beacons it hears. A new port listens
//! for a moment. Then `election` gives it the duty to forward or to stand by, and decides again at
//! every poll. When a port replaces another forwarder, `takeover` updates the LAN's switches.
//! An `access_point` has a rule of its own.
//!
//! [`Lans`] reads the rest of the protocol through [`MeshState`], to check what a beacon claims.
//! When a port starts or stops forwarding, [`Lans`] opens or closes MLD there. It also flushes the
//! [`Terminals`] of a port that stops.

mod access_point;
mod beacons;
mod election;
mod takeover;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fib::{DropReason, Duty, Injection, PortId, Update};
use tracing::warn;
use wire::wmrp::{Beacon, Entry, Kind};
use wire::{Mac, NodeId};

use super::config::{GOODBYE, WARN_AGAIN};
use super::context::Context;
use super::database::Database;
use super::links::{LinkId, Links};
use super::origin::Fact;
use super::routes::Routes;
use super::terminals::Terminals;
use super::view::LanView;
use crate::{Output, mld};
use takeover::Takeover;

/// How long a new port listens. The time is short, as a roaming terminal may be waiting.
const LISTEN: Duration = Duration::from_millis(20);
/// How long a port listens during the node's first [`STARTING`] time.
const LISTEN_AT_START: Duration = Duration::from_millis(100);
/// How long a port listens if it has had a peer before, or expects one.
const LISTEN_FOR_PEER: Duration = Duration::from_millis(300);
const STARTING: Duration = Duration::from_secs(1);
/// How long the mesh is given to confirm a peer, when the port or the path to the peer is new.
const CONFIRMATION: Duration = Duration::from_secs(2);
/// The least time between two beacons, which is also their period while listening.
const BEACON_GAP: Duration = Duration::from_millis(10);
/// Terminals that move in trigger a beacon at most this often.
const MOVE_BEACON_GAP: Duration = Duration::from_millis(100);
const MAX_EARLY_FRAMES: usize = 128;
/// A port is shown as miscabled for the time of three HELLOs.
const MISCABLING_SHOWN: Duration = Duration::from_secs(6);

pub(super) struct Lans {
    lans: BTreeMap<PortId, Lan>,
    takeovers: BTreeMap<PortId, Takeover>,
    /// The ports that have ever had a reachable peer.
    shared: BTreeSet<PortId>,
    /// When an Rbridge's core port was last heard on each access port.
    miscabled: BTreeMap<PortId, Instant>,
    stations_to_drop: Vec<LinkId>,
    started: Instant,
}

struct Lan {
    duty: Duty,
    up_since: Instant,
    listen_until: Instant,
    beacon_at: Instant,
    sent_at: Option<Instant>,
    peers: BTreeMap<Mac, Peer>,
    /// The peer that this port stands by for.
    forwarder: Option<(Mac, NodeId)>,
    /// The frames that came while the port was listening.
    early: Vec<Injection>,
    /// The last station whose beacon failed authentication, the node that it named, and its expiry.
    foreign: Option<(Mac, NodeId, Instant)>,
    /// When to disconnect the station that an access point stands by for.
    drop_at: Option<Instant>,
}

/// Another Rbridge port on the LAN.
struct Peer {
    node: NodeId,
    beacon: Beacon,
    until: Instant,
    reachable: bool,
    /// A peer that has just become reachable needs no confirmation until this time.
    presumed_until: Instant,
    /// Our port's address in the LAN entry that tells the mesh that we hear this peer.
    announced: Option<Mac>,
}

/// What the election reads of the rest of the protocol.
pub(super) struct MeshState<'a> {
    pub links: &'a Links,
    pub routes: &'a Routes,
    pub database: &'a Database,
}

impl MeshState<'_> {
    /// Whether a peer is reachable, and is either a neighbour or says through the mesh that it hears us.
    fn confirms(&self, cx: &Context, link @ (port, mac): LinkId, peer: &Peer) -> bool {
        let hears_us = Entry::Lan(mac, cx.ports[&port].mac);
        peer.reachable
            && (self.links.heard_until(link, peer.node).is_some()
                || self.database.entries(peer.node, Kind::LAN).contains(&hears_us))
    }
}

impl Peer {
    /// Changes or withdraws the LAN entry which says that our address `own` hears this peer at `mac`.
    fn announce(&mut self, cx: &mut Context, mac: Mac, own: Option<Mac>) {
        let before = std::mem::replace(&mut self.announced, own);
        if before != own {
            if let Some(own) = before {
                cx.origin.withdraw(Fact::Lan(own, mac));
            }
            if let Some(own) = own {
                cx.origin.announce(Fact::Lan(own, mac));
            }
        }
    }
}

impl Lan {
    /// Brings the next beacon forward, to no less than `gap` after the last one.
    fn beacon_within(&mut self, now: Instant, gap: Duration) {
        self.beacon_at = self.beacon_at.min(self.sent_at.map_or(now, |at| now.max(at + gap)));
    }

    /// Whether some peer relies on our beacons alone to know that this port is alive.
    fn is_watched(&self) -> bool {
        self.peers.values().any(|it| it.announced.is_some())
    }

    fn has_forwarding_peer(&self) -> bool {
        self.peers.values().any(|it| it.beacon.forwarding)
    }
}

impl Lans {
    pub fn new(now: Instant) -> Self {
        Self {
            lans: BTreeMap::new(),
            takeovers: BTreeMap::new(),
            shared: BTreeSet::new(),
            miscabled: BTreeMap::new(),
            stations_to_drop: Vec::new(),
            started: now,
        }
    }

    /// A port that faces terminals came up or changed.
    pub fn open(&mut self, now: Instant, port: PortId) {
        let listen = if self.shared.contains(&port) {
            LISTEN_FOR_PEER
        } else if now < self.started + STARTING {
            LISTEN_AT_START
        } else {
            LISTEN
        };
        let lan = self.lans.entry(port).or_insert_with(|| Lan {
            duty: Duty::Listening,
            up_since: now,
            listen_until: now + listen,
            beacon_at: now,
            sent_at: None,
            peers: BTreeMap::new(),
            forwarder: None,
            early: Vec::new(),
            foreign: None,
            drop_at: None,
        });
        lan.beacon_within(now, BEACON_GAP);
    }

    /// A port went down.
    pub fn close(
        &mut self,
        cx: &mut Context,
        terminals: &mut Terminals,
        multicast: &mut mld::Mesh,
        port: PortId,
    ) {
        let Some(mut lan) = self.lans.remove(&port) else { return };
        cx.update_fib(Update::Duty(port, Duty::Listening));
        multicast.close(port);
        terminals.flush_port(cx, port);
        lan.peers.iter_mut().for_each(|(mac, peer)| peer.announce(cx, *mac, None));
    }

    /// Closes a port that is still up, and tells its peers with a last beacon.
    pub fn leave(
        &mut self,
        cx: &mut Context,
        terminals: &mut Terminals,
        multicast: &mut mld::Mesh,
        port: PortId,
    ) {
        let has_peers = self.lans.get(&port).is_some_and(|lan| !lan.peers.is_empty());
        self.close(cx, terminals, multicast, port);
        if has_peers {
            beacons::send(cx, port, Duty::Standby, GOODBYE);
        }
    }

    /// Decides each port's duty, and sends the beacons that are due. Returns when to call again.
    pub fn poll(
        &mut self,
        now: Instant,
        cx: &mut Context,
        mesh: &MeshState<'_>,
        terminals: &mut Terminals,
        multicast: &mut mld::Mesh,
    ) -> Option<Instant> {
        let mut next = None;
        let mut ports = self.lans.keys().next().copied();
        while let Some(port) = ports {
            let times = [
                next,
                self.update_peers(now, cx, mesh, port),
                self.elect(now, cx, mesh, terminals, multicast, port),
                self.drop_rival(now, cx, port),
                self.lans.get_mut(&port).map(|lan| lan.send_due_beacon(now, cx, port)),
            ];
            next = times.into_iter().flatten().min();
            ports = self.lans.range(port..).nth(1).map(|(port, _)| *port);
        }
        next
    }

    /// Sends the next frames of each takeover. Returns when to call again.
    pub fn continue_takeovers(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &Routes,
        terminals: &Terminals,
    ) -> Option<Instant> {
        let forwards = |port| self.lans.get(&port).is_some_and(|lan| lan.duty == Duty::Forwarding);
        self.takeovers.retain(|port, it| forwards(*port) && !it.is_done());
        self.takeovers.iter_mut().map(|(port, it)| it.poll(now, cx, routes, terminals, *port)).min()
    }

    /// A station with the key is on the port, and its beacon has to wait for the handshake.
    pub fn expect_peer(&mut self, now: Instant, port: PortId, handshake_done: bool) {
        let Some(lan) = self.lans.get_mut(&port) else { return };
        lan.listen_until = lan.listen_until.max(lan.up_since + LISTEN_FOR_PEER);
        if handshake_done {
            lan.beacon_within(now, BEACON_GAP);
        }
    }

    /// A terminal has moved to the port. That also happens when two LANs are joined, so a beacon goes early.
    pub fn terminal_moved_in(&mut self, now: Instant, port: PortId) {
        if let Some(lan) = self.lans.get_mut(&port) {
            lan.beacon_within(now, MOVE_BEACON_GAP);
        }
    }

    /// Takes a frame that came while the port was listening, to be forwarded if the port wins.
    pub fn hold_early_frame(&mut self, cx: &mut Context, port: PortId, frame: Injection) {
        match self.lans.get_mut(&port) {
            Some(lan) if lan.duty == Duty::Forwarding && lan.peers.is_empty() => {
                cx.outputs.push_back(Output::Inject(frame));
            }
            Some(lan) if lan.duty == Duty::Listening && lan.early.len() < MAX_EARLY_FRAMES => {
                lan.early.push(frame);
            }
            _ => cx.count_drop(port, DropReason::Standby),
        }
    }

    /// A HELLO on an access port is a mistake in the cabling, unless a peer on that LAN sent it.
    pub fn check_cabling(&mut self, now: Instant, cx: &Context, (port, source): LinkId) {
        let from_peer = self.lans.get(&port).is_some_and(|lan| lan.peers.contains_key(&source));
        if !from_peer && self.miscabled.insert(port, now).is_none_or(|at| now >= at + WARN_AGAIN) {
            warn!(
                "{}: an Rbridge's core port is cabled to this access port, and its frames \
                 are dropped: give both ends the core role",
                cx.port_name(port)
            );
        }
    }

    pub fn forwards_on(&self, port: PortId) -> bool {
        self.lans.get(&port).is_some_and(|lan| lan.duty == Duty::Forwarding)
    }

    /// Whether a port has ended its listening, or has heard a peer that forwards.
    pub fn has_forwarder(&self, port: PortId) -> bool {
        self.lans
            .get(&port)
            .is_some_and(|it| it.duty != Duty::Listening || it.has_forwarding_peer())
    }

    /// Whether a peer would take over some LAN as soon as this node's beacons stopped.
    pub fn has_standby(&self) -> bool {
        self.lans.values().any(|lan| lan.duty == Duty::Forwarding && lan.is_watched())
    }

    pub fn views(&self, now: Instant, own: NodeId) -> Vec<LanView> {
        let views = self.lans.iter().map(|(&port, lan)| LanView {
            port,
            duty: lan.duty,
            forwarder: match lan.duty {
                Duty::Forwarding => Some(own),
                _ => lan.forwarder.map(|(_, node)| node),
            },
            miscabled: self.miscabled.get(&port).is_some_and(|at| now < *at + MISCABLING_SHOWN),
        });
        views.collect()
    }
}
