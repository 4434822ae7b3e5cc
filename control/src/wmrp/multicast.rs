//! Connecting MLD to the mesh: announcing local group memberships, and passing on those of other nodes.

use std::time::Instant;

use fib::{DropReason, NextHopId, PortId};
use tracing::warn;
use wire::NodeId;
use wire::wmrp::{Entry, Interest};

use super::Wmrp;
use super::origin::Fact;
use crate::mld::{AccessSettings, Mesh, MeshOutput};

impl Wmrp {
    /// Sets a port's MLD settings. If they have changed, the port's listeners are queried afresh.
    pub fn configure_multicast(&mut self, now: Instant, port: PortId, settings: AccessSettings) {
        if self.multicast.configure(port, settings) && self.lans.forwards_on(port) {
            self.multicast.close(port);
            self.multicast.open(now, port, self.cx.ports[&port].mtu, self.cx.config.node_id);
        }
    }

    pub fn multicast(&self) -> &Mesh {
        &self.multicast
    }

    /// Takes the old and the new entries of an INTEREST message that has been replaced.
    pub(super) fn apply_interests(&mut self, node: NodeId, old: &[Entry], new: &[Entry]) {
        let [old, new] = [old, new].map(|entries| {
            let interests = entries
                .iter()
                .filter_map(|entry| if let Entry::Interest(it) = entry { Some(*it) } else { None });
            interests.collect::<Vec<Interest>>()
        });
        if node != self.cx.config.node_id && old != new {
            self.multicast.hear(node, &old, &new);
        }
    }

    pub(super) fn age_multicast(&mut self, now: Instant) {
        self.multicast.follow_vlans(now, self.terminals.vlans());
        self.multicast
            .age_routers(now, |port, router| self.terminals.port_of(router) == Some(port));
    }

    /// Returns when to call again.
    pub(super) fn poll_multicast(&mut self, now: Instant) -> Option<Instant> {
        let routes = &self.routes;
        let next = self
            .multicast
            .poll(now, |node| routes.upstream(node).filter(|id| *id != NextHopId::NONE));
        while let Some(output) = self.multicast.next_output() {
            match output {
                MeshOutput::Send(port, frame) => self.cx.send_to_terminal(port, frame),
                MeshOutput::Update(update) => self.cx.update_fib(update),
                MeshOutput::Withdraw(interest) => self.cx.origin.withdraw(Fact::Interest(interest)),
                MeshOutput::Announce(interest) => {
                    if !self.cx.origin.announce(Fact::Interest(interest)) && self.cx.may_warn(now) {
                        warn!(
                            "this node's listeners want more than it can tell the mesh, so {} may not reach them",
                            interest.group
                        );
                    }
                }
                MeshOutput::Full => {
                    if self.cx.may_warn(now) {
                        warn!("the multicast table is full, so new groups wait for room");
                    }
                }
                MeshOutput::Warning(port, warning) => {
                    if warning.is_refusal() {
                        self.cx.count_drop(port, DropReason::GroupRefused);
                    }
                    if self.cx.may_warn(now) {
                        warn!("{}: MLD: {warning}", self.cx.port_name(port));
                    }
                }
            }
        }
        next
    }
}
