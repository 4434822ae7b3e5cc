//! The election on an access point, whose LAN is its own stations.
//!
//! No station can serve the others, so an access point forwards from the start and outranks them
//! all. In this version a three-address station sends no beacons. In earlier ones it does, and one
//! with a lower ID that has made itself forwarder does not give way, so frames would loop. The access
//! point then stands by for a moment, and disconnects that station. When the station comes back it
//! listens for longer, since it has had a peer, and so it hears the access point and stands by.

use std::time::{Duration, Instant};

use fib::PortId;
use tracing::warn;
use wire::{Mac, NodeId};

use super::{BEACON_GAP, Context, Lans, LinkId, MeshState};

/// The station needs this long to see that it has a peer, before it is disconnected.
const DROP_AFTER: Duration = Duration::from_millis(200);
/// A station that is still there after this time is disconnected again.
const DROP_AGAIN: Duration = Duration::from_secs(5);

impl Lans {
    /// The station that forwards for an access point's LAN, and will not give way.
    pub(super) fn rival_station(
        &self,
        cx: &Context,
        mesh: &MeshState<'_>,
        port: PortId,
    ) -> Option<(Mac, NodeId)> {
        let mut peers = self.lans[&port].peers.iter();
        let rival = peers.find(|(mac, it)| {
            it.beacon.forwarding
                && it.node < cx.config.node_id
                && mesh.confirms(cx, (port, **mac), it)
        });
        rival.map(|(mac, it)| (*mac, it.node))
    }

    /// Disconnects the station that an access point stands by for. Returns when to call again.
    pub(super) fn drop_rival(
        &mut self,
        now: Instant,
        cx: &mut Context,
        port: PortId,
    ) -> Option<Instant> {
        let lan = self.lans.get_mut(&port)?;
        let Some((mac, node)) = lan.forwarder.filter(|_| cx.is_access_point(port)) else {
            lan.drop_at = None;
            return None;
        };
        if now >= *lan.drop_at.get_or_insert(now + DROP_AFTER) {
            lan.drop_at = Some(now + DROP_AGAIN);
            self.stations_to_drop.push((port, mac));
            if cx.may_warn(now) {
                warn!(
                    "{}: node {node} is a station here and tries to serve the other stations, so \
                     it is disconnected: upgrade that node, or give its port the core role",
                    cx.port_name(port)
                );
            }
        }
        lan.drop_at
    }

    pub fn next_station_to_drop(&mut self) -> Option<LinkId> {
        self.stations_to_drop.pop()
    }

    /// A station has joined a radio. If it is an Rbridge, it is listening for this port's beacon.
    pub fn station_joined(&mut self, now: Instant, port: PortId) {
        if let Some(lan) = self.lans.get_mut(&port) {
            lan.beacon_within(now, BEACON_GAP);
        }
    }

    /// A station has left a radio, so it is no longer a peer there.
    pub fn station_left(&mut self, cx: &mut Context, (port, mac): LinkId) {
        if let Some(mut peer) = self.lans.get_mut(&port).and_then(|lan| lan.peers.remove(&mac)) {
            peer.announce(cx, mac, None);
        }
    }
}
