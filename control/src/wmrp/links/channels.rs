//! Avoiding a relay on the radio channel on which a frame came in.
//!
//! All nodes must compute the same paths, so a link's cost cannot depend on where a frame came from.
//! Two things work within that. A link costs more where its node has several neighbours on the
//! channel, and so may have to relay there. And a relay that has a second link to the next node
//! uses it for frames that would leave by the radio that received them. That cannot make a loop,
//! since the next node is the same.

use std::collections::BTreeSet;

use fib::{NextHopId, PortId, Update};
use wire::NodeId;

use super::{Context, LinkId, Links, Routes};

/// A relay on one channel halves the throughput, so the second link may cost this many times more.
const RELAY_TOLERANCE: u32 = 2;

/// Whether two ports, or one port and itself, are radios on one channel.
fn on_one_channel(cx: &Context, a: PortId, b: PortId) -> bool {
    let channel = |port: PortId| cx.radio(port)?.channel_mhz;
    if a == b { cx.radio(a).is_some() } else { channel(a).is_some() && channel(a) == channel(b) }
}

impl Links {
    /// Brings the costs and the relay hops up to date, after links or ports have changed.
    pub(super) fn follow_channels(&mut self, cx: &mut Context, routes: &mut Routes) {
        if !self.channels_stale {
            return;
        }
        let radios = cx.ports.keys().copied().filter(|port| cx.radio(*port).is_some());
        let shared: BTreeSet<PortId> = radios.filter(|it| self.shares_channel(cx, *it)).collect();
        let changed: BTreeSet<PortId> = &shared ^ &self.shared_channels;
        self.shared_channels = shared;
        for link in self.ids().filter(|(port, _)| changed.contains(port)).collect::<Vec<LinkId>>() {
            self.update_cost(cx, routes, link, "the link loses too much");
        }
        let relays: Vec<Option<NextHopId>> = self.ids().map(|it| self.relay_hop(cx, it)).collect();
        for (neighbor, relay) in self.neighbors.values_mut().zip(relays) {
            if std::mem::replace(&mut neighbor.relay_hop, relay) != relay {
                cx.update_fib(Update::RelayHop(neighbor.id, relay));
            }
        }
        self.channels_stale = false;
    }

    /// Whether links to several nodes carry data on a port's channel.
    fn shares_channel(&self, cx: &Context, port: PortId) -> bool {
        let links = self.usable().filter(|(_, hop, _)| on_one_channel(cx, port, hop.port));
        let mut nodes = links.map(|(_, hop, _)| hop.node);
        nodes.next().is_some_and(|first: NodeId| nodes.any(|node| node != first))
    }

    /// The best link to the same node that is not on this radio link's channel, if it is good enough.
    fn relay_hop(&self, cx: &Context, link @ (port, _): LinkId) -> Option<NextHopId> {
        cx.radio(port)?;
        let neighbor = &self.neighbors[&link];
        let own_cost = u32::from(neighbor.cost?);
        let parallel = self.usable().filter(|(_, hop, _)| hop.node == neighbor.node);
        let candidates = parallel.filter(|(_, hop, cost)| {
            let is_configured: bool = cx.ports[&hop.port].settings.cost.is_some();
            let limit: u32 = if is_configured { own_cost } else { own_cost * RELAY_TOLERANCE };
            !on_one_channel(cx, port, hop.port) && u32::from(*cost) <= limit
        });
        candidates.min_by_key(|(.., cost)| *cost).map(|(id, ..)| id)
    }
}
