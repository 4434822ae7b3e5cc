//! Taking over from a daemon whose XDP program is still forwarding.
//!
//! The old tables stay in service, unchanged, while new ones are built beside them. Then
//! each port changes to the new program in one step, and whatever was not learned again is dropped with the old tables.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use control::router::Filter;
use fib::{Interface, PortId};
use runtime::mirror::Mirror;
use runtime::netlink::Netlink;
use tracing::{info, warn};

use super::Daemon;
use super::host::{Change, Changes};
use super::keeper::Handover;
use super::ports::Ports;
use super::settings::{self, Settings};
use crate::config::{Config, Port};

/// How often the new tables are checked.
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// What the new tables must have before they take the place of the old.
pub struct Relearning {
    routes: usize,
    until: Instant,
    /// WMRP's count of FIB changes, and which ports were up, when the mesh had been learned again.
    settled: Option<(u64, Vec<bool>)>,
}

impl Daemon {
    /// Takes the last daemon's XDP links and tables, before any port is open.
    /// Returns `None` if the old tables are of no use, and must be replaced at once.
    pub(super) fn adopt(
        &self,
        from: &mut Handover,
        settings: &Settings,
        interfaces: &[Option<Interface>],
    ) -> Option<Relearning> {
        let present = self.configured_ports.iter().zip(interfaces);
        let ports: BTreeMap<u32, &Port> = present
            .filter_map(|(port, interface)| Some((interface.as_ref()?.ifindex, port)))
            .collect();
        let mut kept = Vec::new();
        let mut is_same = true;
        for old in &from.state.ports {
            let successor = ports.get(&old.ifindex);
            is_same &= successor.is_some_and(|port| port.role == old.role);
            let mut changes = Changes(old.changes.clone());
            if successor.is_some_and(|port| port.role != old.role) {
                changes.undo_all_but_link_settings();
            }
            kept.extend(successor.map(|port| (port.id(), changes)));
        }
        let mut links = std::mem::take(&mut from.links);
        for bare in interfaces.iter().flatten().filter(|it| it.xdp_program.is_none()) {
            links.remove(&bare.ifindex);
        }
        self.ports.call(|ports| ports.inherit(links, kept));

        let cause = match from.old_tables.take() {
            None => "have an unknown layout",
            Some(old) if old.node_id != settings.wmrp.node_id => "are another node's",
            Some(_) if !is_same => "are for other ports",
            Some(old) => {
                let neighbors = by_port(old.neighbors, &ports);
                let terminals = by_port(old.terminals, &ports);
                self.wmrp.call(|service| {
                    service.change(|wmrp, now| wmrp.resume(now, neighbors, terminals))
                });
                info!("adopted the last daemon's tables, which forward until new ones are ready");
                let until = Instant::now() + settings.config.restart.grace.0;
                return Some(Relearning { routes: from.state.routes, until, settled: None });
            }
        };
        info!("the last daemon's tables {cause}, and are replaced");
        None
    }

    /// After a failed start. Whatever the last daemon's keeper holds goes on forwarding, and no goodbye is sent for it.
    pub(super) fn undo_start(&self, handover: Option<&Handover>) {
        let Some(from) = handover else { return self.stop() };
        let kept: Vec<u32> = from.state.ports.iter().map(|port| port.ifindex).collect();
        self.ports.call(move |ports| {
            ports.release(|port| port.ifindex().is_none_or(|it| !kept.contains(&it)));
            ports.host_changes = Changes::default();
        });
    }

    /// Keeps those of the last daemon's changes to the host that the configuration needs, and undoes the rest.
    pub(super) fn adopt_host_changes(
        &self,
        mut changes: Changes,
        config: &Config,
        netlink: &mut Netlink,
    ) -> Result<()> {
        let own =
            config.mesh.interface.as_ref().map(|name| netlink.interface(name.get_ref().as_str()));
        let own = own.transpose()?.flatten().map(|it| Change::Created { ifindex: it.ifindex });
        let wanted: Vec<Change> =
            own.into_iter().chain(config.is_router().then_some(Change::Mirrored)).collect();
        let kept = changes.take(|change| wanted.contains(change));
        self.ports.call(|ports| ports.host_changes.append(kept));
        Ok(())
    }

    pub(super) fn has_relearned(&self, goal: &mut Relearning) -> bool {
        let (caught_up, moves) = self
            .wmrp
            .call(|service| (service.wmrp().has_caught_up(Instant::now()), service.moves()));
        let state =
            (moves, self.ports.call(|ports| ports.ports.iter().map(|port| port.is_up()).collect()));
        if caught_up && self.updates.is_empty() {
            goal.settled.get_or_insert_with(|| state.clone());
        }
        let routes = self.rib.call(|rib| rib.router().usage().routes);
        // The old tables are not updated, so the wait for routes ends if the mesh or a port changes.
        Instant::now() >= goal.until
            || goal.settled.as_ref().is_some_and(|then| *then != state || routes >= goal.routes)
    }

    /// Puts the new tables into service, and replaces the routes that the last daemon left in the kernel.
    pub(super) fn take_over(&self, config: &Config) {
        if config.is_router() {
            let filter = settings::mirror_filter(config);
            match Mirror::start() {
                Ok(mirror) => self.rib.call(|rib| {
                    rib.mirror(mirror, Filter::default());
                    rib.refilter_mirror(filter);
                }),
                Err(error) => warn!("cannot copy routes into the kernel: {error}"),
            }
            self.ports.call(|ports| ports.host_changes.append(Changes(vec![Change::Mirrored])));
        }
        self.ports.call(Ports::take_over);
    }
}

fn by_port<T>(entries: Vec<(u32, T)>, ports: &BTreeMap<u32, &Port>) -> Vec<(PortId, T)> {
    entries.into_iter().filter_map(|(ifindex, it)| Some((ports.get(&ifindex)?.id(), it))).collect()
}
