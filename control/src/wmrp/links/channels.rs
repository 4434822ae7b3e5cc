//! Avoiding a relay on the radio channel on which a frame came in.
//!
//! All nodes must compute the same paths, so a link's cost cannot depend on where a frame came from.
//! Two things work within that. A link costs more where its node has several neighbours on the
//! channel, and so may have to relay there. And a relay that has a second link to the next node
//! uses it for frames that would leave by the radio that received them. That cannot make a loop,
//! since the next node is the same.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fib::{NextHopId, PortId, Update};
use wire::NodeId;

use super::{Context, LinkId, Links, Routes};

/// How long a channel must have several neighbours before it counts as shared, and how long it must
/// have fewer before it no longer does. So passing buses do not keep changing a stop's other links.
const SHARED_AFTER: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(600));
/// A relay on one channel halves the throughput, so the second link may cost this many times more.
const RELAY_TOLERANCE: u32 = 2;

/// Whether two ports, or one port and itself, are radios on one channel.
fn on_one_channel(cx: &Context, a: PortId, b: PortId) -> bool {
    let channel = |port: PortId| cx.radio(port)?.channel_mhz;
    if a == b { cx.radio(a).is_some() } else { channel(a).is_some() && channel(a) == channel(b) }
}

impl Links {
    /// Brings the costs and the relay hops up to date, after links, their MTUs or ports have changed.
    pub(super) fn follow_channels(&mut self, now: Instant, cx: &mut Context, routes: &mut Routes) {
        let is_due: bool = self.channel_changes.values().any(|at| *at <= now);
        if !self.channels_stale && !self.announced_mtus.stale && !is_due {
            return;
        }
        let changed: Vec<PortId> = self.update_shared_channels(now, cx);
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

    /// Returns the ports whose channel has just begun or ceased to count as shared.
    fn update_shared_channels(&mut self, now: Instant, cx: &Context) -> Vec<PortId> {
        let radios = cx.ports.keys().copied().filter(|port| cx.radio(*port).is_some());
        let shared: BTreeSet<PortId> = radios.filter(|it| self.shares_channel(cx, *it)).collect();
        // A port that has gone down, or is no longer a radio, needs no wait.
        self.shared_channels.retain(|port| cx.radio(*port).is_some());
        let differing: BTreeSet<PortId> = &shared ^ &self.shared_channels;
        self.channel_changes.retain(|port, _| differing.contains(port));
        for port in differing {
            let wait: Duration =
                if shared.contains(&port) { SHARED_AFTER.0 } else { SHARED_AFTER.1 };
            self.channel_changes.entry(port).or_insert(now + wait);
        }
        let due = self.channel_changes.extract_if(.., |_, at| *at <= now);
        let changed: BTreeSet<PortId> = due.map(|(port, _)| port).collect();
        self.shared_channels = &self.shared_channels ^ &changed;
        changed.into_iter().collect()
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
            let far_cost: Option<u16> = self.neighbors[&(hop.port, hop.mac)].port_cost;
            let is_configured: bool = cx.ports[&hop.port].settings.cost.or(far_cost).is_some();
            let limit: u32 = if is_configured { own_cost } else { own_cost * RELAY_TOLERANCE };
            !on_one_channel(cx, port, hop.port)
                && u32::from(*cost) <= limit
                && hop.mtu >= neighbor.link_mtu.get()
        });
        candidates.min_by_key(|(.., cost)| *cost).map(|(id, ..)| id)
    }
}
