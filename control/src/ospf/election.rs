//! Choosing the designated router and its backup (9.4), and whom to be adjacent to (10.4).

use std::time::Instant;

use tracing::debug;
use wire::ospf::RouterId;

use super::interface::Interface;
use super::{InterfaceState, NeighborState, Ospf};

impl Ospf {
    pub(super) fn neighbor_change(&mut self, now: Instant, index: usize) {
        self.changed = true;
        match self.interfaces[index].state {
            InterfaceState::Other | InterfaceState::Backup | InterfaceState::Designated => {
                self.elect(now, index);
            }
            _ => self.review_adjacencies(now, index),
        }
    }

    pub(super) fn elect(&mut self, now: Instant, index: usize) {
        let own = self.config.router_id;
        let interface = &mut self.interfaces[index];
        let before = (interface.designated, interface.backup);
        let roles = |(designated, backup)| (designated == own, backup == own);
        let mut after = choose(interface, own, before);
        // Step 4: repeat the election if this router's own role changed.
        if roles(after) != roles(before) {
            after = choose(interface, own, after);
        }
        (interface.designated, interface.backup) = after;
        if after != before {
            debug!(
                "{}: the designated router is {}, and its backup {}",
                interface.settings.name, after.0, after.1
            );
        }
        interface.state = match roles(after) {
            (true, _) => InterfaceState::Designated,
            (_, true) => InterfaceState::Backup,
            _ => InterfaceState::Other,
        };
        self.changed = true;
        // The Hello goes before any Database Description, which a router that does not know the
        // result would ignore.
        if roles(after) != roles(before) {
            self.send_hello(now, index);
        }
        self.review_adjacencies(now, index);
    }

    /// The event AdjOK?.
    fn review_adjacencies(&mut self, now: Instant, index: usize) {
        let interface = &mut self.interfaces[index];
        let with_all =
            interface.state == InterfaceState::PointToPoint || interface.is_designated_or_backup();
        let mut starting = Vec::new();
        for (&router, neighbor) in &mut interface.neighbors {
            let wanted = with_all || router == interface.designated || router == interface.backup;
            if wanted && neighbor.state == NeighborState::TwoWay {
                starting.push(router);
            } else if !wanted && neighbor.state > NeighborState::TwoWay {
                neighbor.reset(NeighborState::TwoWay);
            }
        }
        for router in starting {
            self.start_exchange(now, index, router);
        }
    }
}

/// Steps 2 and 3 of the election. `named` has the designated router and the backup that this router
/// declares at present.
fn choose(
    interface: &Interface,
    own: RouterId,
    named: (RouterId, RouterId),
) -> (RouterId, RouterId) {
    let others = interface.neighbors.iter().filter(|(_, it)| it.state >= NeighborState::TwoWay);
    let eligible = others
        .map(|(&router, it)| (it.priority, router, (it.designated, it.backup)))
        .chain([(interface.settings.priority, own, named)])
        .filter(|&(priority, ..)| priority > 0);
    let backup = eligible
        .clone()
        .filter(|&(_, router, (designated, _))| designated != router)
        .max_by_key(|&(priority, router, (_, backup))| (backup == router, priority, router))
        .map_or(RouterId::NONE, |(_, router, _)| router);
    let designated = eligible.filter(|&(_, router, (designated, _))| designated == router).max();
    (designated.map_or(backup, |(_, router, _)| router), backup)
}
