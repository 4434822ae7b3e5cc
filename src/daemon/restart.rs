//! Taking over from a daemon whose XDP program is still forwarding.
//!
//! The old tables stay in service, unchanged, while new ones are built beside them. Then
//! each port changes to the new program in one step, and whatever was not learned again goes with the old.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{Interface, PortId};
use tracing::info;
use wire::NodeId;

use super::Daemon;
use super::keeper::Inheritance;
use crate::config::Port;

/// How often the new tables are looked at.
pub const LOOK_AGAIN: Duration = Duration::from_millis(10);

/// What the new tables must have before they take the place of the old.
pub struct Relearning {
    routes: usize,
    until: Instant,
}

impl Daemon {
    /// Before any port is open. Returns `None` if the old tables are of no use, and are to go at once.
    pub(super) fn inherit(
        &self,
        from: &mut Inheritance,
        node_id: NodeId,
        interfaces: &[Option<Interface>],
    ) -> Option<Relearning> {
        let present = self.configured_ports.iter().zip(interfaces);
        let ports: BTreeMap<u32, &Port> = present
            .filter_map(|(port, interface)| Some((interface.as_ref()?.ifindex, port)))
            .collect();
        let successor = |ifindex: u32, role| {
            ports.get(&ifindex).filter(|port| port.role == role).map(|port| port.id())
        };
        let kept: Vec<_> = from
            .estate
            .ports
            .iter()
            .map(|it| (successor(it.ifindex, it.role), it.changes.clone()))
            .collect();
        let is_same = kept.iter().all(|(id, _)| id.is_some());
        let (links, changes) = (std::mem::take(&mut from.links), from.estate.changes.clone());
        self.ports.call(|ports| ports.inherit(links, kept, changes));

        let cause = match from.remains.take() {
            None => "have an unknown layout",
            Some(old) if old.node_id != node_id => "are another node's",
            Some(_) if !is_same => "are for other ports",
            Some(old) => {
                let (neighbors, terminals) =
                    (by_port(old.neighbors, &ports), by_port(old.terminals, &ports));
                self.wmrp.call(|service| {
                    service.change(|wmrp, now| wmrp.resume(now, neighbors, terminals))
                });
                info!("adopted the last daemon's tables, which forward until new ones are ready");
                return Some(Relearning {
                    routes: from.estate.routes,
                    until: Instant::now() + from.estate.grace,
                });
            }
        };
        info!("the last daemon's tables {cause}, and are replaced");
        None
    }

    pub(super) fn has_relearned(&self, goal: &Relearning) -> bool {
        let routes = self.rib.call(|rib| rib.router().usage().routes);
        let caught_up = routes >= goal.routes
            && self.view(control::wmrp::Wmrp::has_caught_up)
            && self.updates.is_empty();
        caught_up || Instant::now() >= goal.until
    }
}

fn by_port<T>(entries: Vec<(u32, T)>, ports: &BTreeMap<u32, &Port>) -> Vec<(PortId, T)> {
    entries.into_iter().filter_map(|(ifindex, it)| Some((ports.get(&ifindex)?.id(), it))).collect()
}
