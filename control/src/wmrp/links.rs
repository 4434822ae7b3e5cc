//! Which links carry data and at what cost, and telling the mesh.

use fib::{NextHopId, PortId};
use tracing::info;
use wire::wmrp::DEFAULT_COST;
use wire::{Mac, NodeId};

use super::Wmrp;
use super::origin::Fact;

impl Wmrp {
    /// Acts on whatever has changed about a link. `why` is for the log, if it can carry data no more.
    pub(super) fn review_link(&mut self, key @ (port, _): (PortId, Mac), why: &str) {
        let Some(neighbor) = self.neighbors.get_mut(&key) else { return };
        let prober = &neighbor.prober;
        let carries =
            neighbor.hearing.is_some() && !prober.has_failed() && prober.quality.is_usable();
        let cost = carries.then(|| prober.quality.cost(self.ports[&port].settings.cost));
        let (before, id, node) =
            (std::mem::replace(&mut neighbor.cost, cost), neighbor.id, neighbor.node);
        match (before, cost) {
            _ if before == cost => return,
            (_, None) => return self.lose_links(&[(port, id, node)], why),
            (None, _) => {
                neighbor.link_mtu.measure_again();
                info!("{}: node {node} is a neighbour", self.port_name(port));
            }
            _ => {}
        }
        self.routes.stale = true;
        self.announce_links_to(node);
    }

    /// These links carried data until now.
    pub(super) fn lose_links(&mut self, links: &[(PortId, NextHopId, NodeId)], why: &str) {
        let gone: Vec<NextHopId> = links.iter().map(|(_, id, _)| *id).collect();
        self.routes.repair(&gone, &mut self.outputs);
        for &(port, _, node) in links {
            info!("{}: lost node {node}: {why}", self.port_name(port));
            self.announce_links_to(node);
        }
    }

    /// The mesh sees parallel links as one, with the cost of the cheapest.
    fn announce_links_to(&mut self, node: NodeId) {
        self.announced_mtus.stale = true;
        let cost =
            self.neighbors.values().filter(|it| it.node == node).filter_map(|it| it.cost).min();
        let before = match cost {
            Some(cost) => self.costs.insert(node, cost),
            None => self.costs.remove(&node),
        };
        let unusual = |cost: Option<u16>| cost.filter(|cost| *cost != DEFAULT_COST);
        for (fact, before, now) in [
            (Fact::Neighbor(node), before.map(|_| 0), cost.map(|_| 0)),
            (Fact::Cost(node), unusual(before), unusual(cost)),
        ] {
            match now {
                _ if now == before => {}
                Some(_) => drop(self.origin.announce(fact)),
                None => self.origin.withdraw(fact),
            }
        }
    }
}
