//! Frames with no one destination: to every access port, and along the tree if they must.

use std::time::Instant;

use fib::layout::MAX_PORTS;
use fib::{Counter, DropReason, NextHopId, RateLimit};
use wire::tunnel::{self, Tunnel};

use super::access::Addressed;
use super::tunnel::Cargo;
use super::{Outcome, Output, Pass, Policy, Verdict};

/// Each class has a budget of its own, so that a scan cannot starve DHCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Dhcp,
    /// For an address that nobody has announced.
    Search,
    UnknownUnicast,
    Announcement,
    RouterDiscovery,
    Other,
}

pub(super) struct Limits {
    everything: bool,
    budgets: Box<[[RateLimit; Class::Other as usize + 1]]>,
}

impl Limits {
    pub fn new(policy: Policy, now: Instant) -> Self {
        let budgets = vec![[RateLimit::new(policy.flood_rate, now); _]; MAX_PORTS].into();
        Self { everything: policy.flood_everything, budgets }
    }
}

impl<O: Output> Pass<'_, O> {
    /// A drop here means that the frame did not cross the core. Local ports still got it.
    pub(super) fn flood(&mut self, frame: &[u8], addressed: Addressed, class: Class) -> Outcome {
        self.flood_locally(frame, addressed);
        let limits = &mut self.state.flood;
        if class == Class::Other && !limits.everything {
            return Err(DropReason::NotFlooded);
        }
        if !limits.budgets[self.id.index()][class as usize].admit(self.now) {
            return Err(DropReason::FloodLimit);
        }
        let tunnel = Tunnel::new(tunnel::TREE_LABEL, self.fib().node_id());
        self.flood_tree(tunnel, Cargo::whole(frame), NextHopId::NONE);
        self.count(Counter::Flooded);
        Ok(Verdict::Done)
    }

    pub(super) fn flood_locally(&mut self, frame: &[u8], addressed: Addressed) {
        for id in self.fib().access_ports() {
            if id != self.id
                && self.egress(id).is_ok_and(|port| addressed.required_mtu <= port.mtu.into())
            {
                self.out.send(id, &[], frame);
            }
        }
    }

    pub(super) fn flood_tree(&mut self, tunnel: Tunnel, cargo: Cargo<'_>, except: NextHopId) {
        for branch in self.fib().branches().filter(|&branch| branch != except) {
            if let Some(hop) = self.fib().next_hop(branch) {
                // A branch that is down is about to leave the tree, and must not stop the rest.
                let _ = self.send_copy(tunnel, cargo, hop);
            }
        }
    }
}
