//! Deciding which links carry data and at what cost, and announcing that to the mesh.

use std::time::Instant;

use fib::{DropReason, NextHopId, PortId};
use tracing::info;
use wire::NodeId;
use wire::wmrp::{DEFAULT_COST, Message, PortCost};

use super::{Context, LinkId, Links, Neighbor, Routes};
use crate::wmrp::config::{Port, Station};
use crate::wmrp::origin::{Fact, Origin};

impl Links {
    /// Takes a radio's latest figures for a station, if the station is a neighbour.
    pub fn record_station(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &mut Routes,
        link: LinkId,
        station: &Station,
    ) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            if neighbor.metric.record_station(now, station) {
                neighbor.prober.measure_again();
            }
            self.update_cost(cx, routes, link, "the link loses too much");
        }
    }

    /// Takes the cost of a neighbour's port. The LINK that follows applies it.
    pub fn receive_port_cost(
        &mut self,
        link: LinkId,
        message: Message<'_>,
    ) -> Result<(), DropReason> {
        let PortCost(cost) = PortCost::parse(message.body).map_err(|_| DropReason::Malformed)?;
        self.neighbors.get_mut(&link).ok_or(DropReason::NotNeighbor)?.port_cost = Some(cost);
        Ok(())
    }

    /// Computes a link's cost again after any change. `why` is logged if the link stops carrying data.
    pub(super) fn update_cost(
        &mut self,
        cx: &mut Context,
        routes: &mut Routes,
        link @ (port, _): LinkId,
        why: &str,
    ) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else { return };
        if let Some(cause) = neighbor.metric.take_new_hold() {
            info!(
                "{}: the {cause} of the link to node {} changes with its load, so its cost is held for 15 minutes",
                cx.port_name(port),
                neighbor.node
            );
        }
        let prober = &neighbor.prober;
        let carries =
            neighbor.two_way.is_some() && !prober.has_failed() && prober.quality.is_usable();
        let Port { settings, medium, .. } = cx.ports[&port];
        let measured = || neighbor.metric.cost(medium, self.shared_channels.contains(&port));
        let lossless: u16 =
            settings.cost.or(neighbor.port_cost).unwrap_or_else(|| measured().round() as u16);
        let cost = carries.then(|| prober.quality.cost(lossless));
        let before = std::mem::replace(&mut neighbor.cost, cost);
        let Neighbor { id, node, .. } = *neighbor;
        match (before, cost) {
            _ if before == cost => return,
            (_, None) => return self.stop_using(cx, routes, &[(port, id, node)], why),
            (None, _) => {
                neighbor.link_mtu.measure_again();
                info!("{}: node {node} is a neighbour", cx.port_name(port));
            }
            _ => {}
        }
        routes.stale = true;
        self.announce_links_to(&mut cx.origin, node);
    }

    /// Moves traffic off links that carried data until now, and tells the mesh.
    pub(super) fn stop_using(
        &mut self,
        cx: &mut Context,
        routes: &mut Routes,
        links: &[(PortId, NextHopId, NodeId)],
        why: &str,
    ) {
        let gone: Vec<NextHopId> = links.iter().map(|(_, id, _)| *id).collect();
        routes.repair(&gone, &mut cx.outputs);
        for &(port, _, node) in links {
            info!("{}: lost node {node}: {why}", cx.port_name(port));
            self.announce_links_to(&mut cx.origin, node);
        }
    }

    /// The mesh sees parallel links as one, with the cost of the cheapest.
    fn announce_links_to(&mut self, origin: &mut Origin, node: NodeId) {
        self.announced_mtus.stale = true;
        self.channels_stale = true;
        let cost =
            self.neighbors.values().filter(|it| it.node == node).filter_map(|it| it.cost).min();
        let before = match cost {
            Some(cost) => self.costs.insert(node, cost),
            None => self.costs.remove(&node),
        };
        let unusual = |cost: Option<u16>| cost.filter(|cost| *cost != DEFAULT_COST);
        for (fact, before, after) in [
            (Fact::Neighbor(node), before.map(|_| 0), cost.map(|_| 0)),
            (Fact::Cost(node), unusual(before), unusual(cost)),
        ] {
            match after {
                _ if after == before => {}
                Some(_) => drop(origin.announce(fact)),
                None => origin.withdraw(fact),
            }
        }
    }
}
