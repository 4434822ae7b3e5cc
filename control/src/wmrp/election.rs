//! Electing one forwarder for each access LAN.
//!
//! A port stands by for a rival that outranks it, but not on a beacon's word alone, which
//! any terminal could send: the rival must be a node of this mesh that says, through the
//! mesh, that it hears us too. So a forwarder that loses its port or its core is replaced
//! as soon as the mesh hears of that.

use std::cmp::Reverse;
use std::time::Instant;

use fib::{DropReason, Duty, PortId, Update};
use tracing::info;
use wire::wmrp::{Entry, Kind};
use wire::{Mac, NodeId};

use super::Wmrp;
use super::lan::{BEACON_GAP, CONFIRMATION, Rival};
use crate::Output;

impl Wmrp {
    /// Returns when listening ends.
    pub(super) fn decide(&mut self, now: Instant, port: PortId) -> Option<Instant> {
        let lan = &self.lans[&port];
        // A forwarder is not displaced by a newcomer.
        let own_rank =
            (lan.duty == Duty::Forwarding, Reverse((self.config.node_id, self.ports[&port].mac)));
        let mut better = lan
            .rivals
            .iter()
            .filter(|&(&mac, it)| (it.beacon.forwarding, Reverse((it.node, mac))) > own_rank);
        let listen_until = if better.clone().next().is_some() {
            lan.up_since + CONFIRMATION
        } else {
            lan.listen_until
        };
        let confirmed = better.clone().find(|(mac, _)| self.is_confirmed(port, **mac));
        let is_confirmed = confirmed.is_some();
        let forwarder = confirmed
            .or_else(|| better.find(|(_, it)| it.reachable && now < it.presumed_until))
            .or_else(|| lan.rivals.iter().find(|(mac, it)| self.is_deaf_forwarder(port, **mac, it)))
            .map(|(mac, it)| (*mac, it.node))
            .or_else(|| lan.outsiders().find(|(_, node)| self.would_loop(port, *node)));
        let duty = match lan.duty {
            _ if forwarder.is_some() => Duty::Standby,
            Duty::Listening if now < listen_until => return Some(listen_until),
            _ => Duty::Forwarding,
        };

        let lan = self.lans.get_mut(&port)?;
        if let Some(rival) =
            forwarder.filter(|_| is_confirmed).and_then(|(mac, _)| lan.rivals.get_mut(&mac))
        {
            rival.presumed_until = now;
        }
        let former = std::mem::replace(&mut lan.forwarder, forwarder);
        if std::mem::replace(&mut lan.duty, duty) == duty {
            return None;
        }
        lan.beacon_within(now, BEACON_GAP);
        // If another port has been forwarding, it has seen to these.
        let alone = duty == Duty::Forwarding && lan.rivals.values().all(|it| !it.beacon.forwarding);
        let early = std::mem::take(&mut lan.early);
        self.outputs.push_back(Output::Update(Update::Duty(port, duty)));
        match duty {
            Duty::Forwarding => {
                self.multicast.open(now, port, self.ports[&port].mtu, self.config.node_id)
            }
            _ => self.multicast.close(port),
        }
        for deed in early {
            if alone {
                self.outputs.push_back(Output::Inject(deed));
            } else {
                self.count_drop(port, DropReason::Standby);
            }
        }
        if let Some((_, node)) = forwarder {
            info!(
                "{}: node {node} forwards for this LAN, so this port stands by",
                self.port_name(port)
            );
            self.drop_terminals(|terminal| terminal.port == port);
        } else if let Some((mac, node)) = former {
            info!("{}: taking this LAN over from node {node}", self.port_name(port));
            self.take_over(now, port, mac, node);
        }
        None
    }

    pub(super) fn is_confirmed(&self, port: PortId, mac: Mac) -> bool {
        let Some(rival) = self.lans[&port].rivals.get(&mac) else { return false };
        if self.linked_until(port, mac, rival.node).is_some() {
            return rival.reachable;
        }
        let hears_us = Entry::Lan(mac, self.ports[&port].mac);
        rival.reachable && self.database.entries(rival.node, Kind::LAN).contains(&hears_us)
    }

    /// How long a station on the port counts as a neighbour, if only over a link too poor to use.
    pub(super) fn linked_until(&self, port: PortId, mac: Mac, node: NodeId) -> Option<Instant> {
        match self.neighbors.get(&(port, mac)) {
            Some(neighbor) => Some(neighbor.heard_until).filter(|_| neighbor.node == node),
            None => self
                .lapsed
                .get(&(port, mac))
                .filter(|(quality, _)| !quality.is_usable())
                .map(|(_, until)| *until),
        }
    }

    /// On a one-way link the end that hears must give way, whatever its rank, since the other cannot.
    fn is_deaf_forwarder(&self, port: PortId, mac: Mac, rival: &Rival) -> bool {
        rival.reachable
            && rival.beacon.forwarding
            && self
                .neighbors
                .get(&(port, mac))
                .is_some_and(|it| it.node == rival.node && it.hearing.is_none())
    }

    /// Whether to stand by because `outsider` is on this LAN, and an earlier port may lead round to it.
    ///
    /// Of two nodes that share two LANs and no path, the higher gives way. And a node that is
    /// alone, perhaps for want of the right key, never joins two LANs on which others are at work.
    fn would_loop(&self, port: PortId, outsider: NodeId) -> bool {
        let mut earlier =
            self.lans.range(..port).map(|(_, lan)| lan).filter(|lan| lan.duty == Duty::Forwarding);
        if earlier.clone().any(|lan| lan.rivals.values().any(|it| it.node == outsider)) {
            return outsider < self.config.node_id;
        }
        self.routes.nodes.is_empty() && earlier.any(|lan| lan.outsiders().next().is_some())
    }
}
