//! Electing one forwarder for each access LAN.
//!
//! A port stands by for a peer that outranks it, but not because of a beacon alone, which
//! any terminal could send: the peer must be a node of this mesh that says, through the
//! mesh, that it hears us too. So a forwarder that loses its port or its core is replaced
//! as soon as the mesh hears of that.

use std::cmp::Reverse;
use std::time::Instant;

use fib::{DropReason, Duty, PortId, Update};
use tracing::info;
use wire::{Mac, NodeId};

use super::takeover::Takeover;
use super::{BEACON_GAP, CONFIRMATION, Context, Lan, Lans, MeshState, Peer, Terminals};
use crate::{Output, mld};

impl Lans {
    /// The peer that a port must stand by for, and until when the port listens if there is none.
    fn find_forwarder(
        &mut self,
        now: Instant,
        cx: &Context,
        mesh: &MeshState<'_>,
        port: PortId,
    ) -> (Option<(Mac, NodeId)>, Instant) {
        if cx.is_access_point(port) {
            return (self.rival_station(cx, mesh, port), now);
        }
        let lan = &self.lans[&port];
        // A forwarder is not displaced by a newcomer.
        let own_rank =
            (lan.duty == Duty::Forwarding, Reverse((cx.config.node_id, cx.ports[&port].mac)));
        let mut better = lan
            .peers
            .iter()
            .filter(|&(&mac, it)| (it.beacon.forwarding, Reverse((it.node, mac))) > own_rank);
        let listen_until = if better.clone().next().is_some() {
            lan.up_since + CONFIRMATION
        } else {
            lan.listen_until
        };
        let confirmed = better.clone().find(|(mac, it)| mesh.confirms(cx, (port, **mac), it));
        let confirmed_mac = confirmed.map(|(mac, _)| *mac);
        // On a one-way link the end that hears must give way, whatever its rank, since the other cannot.
        let forwards_one_way = |&(&mac, it): &(&Mac, &Peer)| {
            it.reachable && it.beacon.forwarding && mesh.links.one_way((port, mac)) == Some(it.node)
        };
        let forwarder = confirmed
            .or_else(|| better.find(|(_, it)| it.reachable && now < it.presumed_until))
            .or_else(|| lan.peers.iter().find(forwards_one_way))
            .map(|(mac, it)| (*mac, it.node))
            .or_else(|| lan.unreachable().find(|(_, node)| self.would_loop(cx, mesh, port, *node)));
        if let Some(peer) =
            confirmed_mac.and_then(|mac| self.lans.get_mut(&port)?.peers.get_mut(&mac))
        {
            peer.presumed_until = now;
        }
        (forwarder, listen_until)
    }

    /// Decides a port's duty, and acts on a change. While the port listens, returns when that ends.
    pub(super) fn elect(
        &mut self,
        now: Instant,
        cx: &mut Context,
        mesh: &MeshState<'_>,
        terminals: &mut Terminals,
        multicast: &mut mld::Mesh,
        port: PortId,
    ) -> Option<Instant> {
        let (forwarder, listen_until) = self.find_forwarder(now, cx, mesh, port);
        let lan = self.lans.get_mut(&port)?;
        let duty = match lan.duty {
            _ if forwarder.is_some() => Duty::Standby,
            Duty::Listening if now < listen_until => return Some(listen_until),
            _ => Duty::Forwarding,
        };
        let former = std::mem::replace(&mut lan.forwarder, forwarder);
        if std::mem::replace(&mut lan.duty, duty) == duty {
            return None;
        }
        lan.beacon_within(now, BEACON_GAP);
        cx.update_fib(Update::Duty(port, duty));
        match duty {
            Duty::Forwarding => multicast.open(now, port, cx.ports[&port].mtu, cx.config.node_id),
            _ => multicast.close(port),
        }
        // A peer that has been forwarding has already forwarded the early frames.
        let alone = duty == Duty::Forwarding && !lan.has_forwarding_peer();
        for frame in std::mem::take(&mut lan.early) {
            if alone {
                cx.outputs.push_back(Output::Inject(frame));
            } else {
                cx.count_drop(port, DropReason::Standby);
            }
        }
        if let Some((_, node)) = forwarder {
            info!(
                "{}: node {node} forwards for this LAN, so this port stands by",
                cx.port_name(port)
            );
            terminals.flush_port(cx, port);
        } else if let Some((mac, node)) = former {
            info!("{}: taking this LAN over from node {node}", cx.port_name(port));
            // An access point's LAN has no switch to update.
            if !cx.is_access_point(port) {
                self.takeovers.insert(port, Takeover::new(now, terminals, mac, node));
            }
        }
        None
    }

    /// Whether to stand by because the unreachable node `other` is on this LAN, and a port with a
    /// lower index may lead round to that node.
    ///
    /// Of two nodes that share two LANs and no path, the higher gives way. And a node that is
    /// alone, perhaps because its key is wrong, never joins two LANs that have other Rbridges.
    fn would_loop(&self, cx: &Context, mesh: &MeshState<'_>, port: PortId, other: NodeId) -> bool {
        let mut earlier =
            self.lans.range(..port).map(|(_, lan)| lan).filter(|lan| lan.duty == Duty::Forwarding);
        if earlier.clone().any(|lan| lan.peers.values().any(|it| it.node == other)) {
            return other < cx.config.node_id;
        }
        mesh.routes.nodes.is_empty() && earlier.any(|lan| lan.unreachable().next().is_some())
    }
}

impl Lan {
    /// The Rbridges on the LAN to which the mesh has no path.
    fn unreachable(&self) -> impl Iterator<Item = (Mac, NodeId)> {
        let peers = self.peers.iter().filter(|(_, it)| !it.reachable);
        peers.map(|(mac, it)| (*mac, it.node)).chain(self.foreign.map(|(mac, node, _)| (mac, node)))
    }
}
