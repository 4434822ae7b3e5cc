//! Frames with no one destination: to every access port, and along the tree if they must.

use std::time::Instant;

use fib::layout::MAX_PORTS;
use fib::{Counter, DropReason, Duty, Injection, NextHopId, PortId, RateLimit, Stage};
use wire::Mac;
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
    /// MLD queries, of which the general ones go to the other multicast routers.
    Query,
    Other,
}

const EARLY_RATE: u32 = 256;
/// Enough for every terminal that a port may have to answer a General Query.
const REPORT_RATE: u32 = 4000;
/// Terminals whose addresses hash alike share a budget.
const TERMINAL_BUCKETS: usize = 64;

/// One port's budgets for one class. A terminal may use three quarters, so that others get a turn.
#[derive(Clone)]
struct Budgets {
    port: RateLimit,
    terminals: [RateLimit; TERMINAL_BUCKETS],
}

pub(super) struct Limits {
    everything: bool,
    rates: [u32; MAX_PORTS],
    /// By port, for the frames that control keeps while it listens.
    pub early: [RateLimit; MAX_PORTS],
    /// By port, for MLD reports.
    pub reports: [RateLimit; MAX_PORTS],
    /// Made when a port first floods.
    budgets: [Option<Box<[Budgets]>>; MAX_PORTS],
}

impl Limits {
    pub fn new(policy: &Policy, now: Instant) -> Self {
        Self {
            everything: policy.flood_everything,
            rates: policy.flood_rates,
            early: [RateLimit::new(EARLY_RATE, now); _],
            reports: [RateLimit::new(REPORT_RATE, now); _],
            budgets: [const { None }; _],
        }
    }

    pub fn admit(&mut self, now: Instant, port: PortId, sender: Mac, class: Class) -> bool {
        let rate = self.rates[port.index()];
        let budgets = self.budgets[port.index()].get_or_insert_with(|| {
            let terminals = [RateLimit::new(rate - rate / 4, now); _];
            vec![Budgets { port: RateLimit::new(rate, now), terminals }; Class::Other as usize + 1]
                .into()
        });
        let Budgets { port, terminals } = &mut budgets[class as usize];
        let bucket = sender.0.iter().fold(0, |sum, byte| sum * 31 + usize::from(*byte));
        terminals[bucket % TERMINAL_BUCKETS].admit(now) && port.admit(now)
    }
}

impl<O: Output> Pass<'_, O> {
    /// A drop here means that the frame did not cross the core. Local ports still got it.
    pub(super) fn flood(&mut self, frame: &[u8], addressed: Addressed, class: Class) -> Outcome {
        self.out.stage(Stage::Flood);
        self.flood_locally(frame, addressed, Some(self.id));
        let limits = &mut self.state.flood;
        if class == Class::Other && !limits.everything {
            return Err(DropReason::NotFlooded);
        }
        if !limits.admit(self.now, self.id, addressed.from, class) {
            return Err(DropReason::FloodLimit);
        }
        let tunnel = self.new_tunnel(tunnel::TREE_LABEL);
        self.flood_tree(tunnel, frame, NextHopId::NONE);
        self.count(Counter::Flooded);
        Ok(Verdict::Done)
    }

    pub(super) fn flood_locally(
        &mut self,
        frame: &[u8],
        addressed: Addressed,
        except: Option<PortId>,
    ) {
        self.out.stage(Stage::Flood);
        for id in self.fib().access_ports().filter(|id| Some(*id) != except) {
            let fits = self.egress(id).is_ok_and(|port| addressed.required_mtu <= port.mtu.into())
                && !self.fib().has_vlan_port(id, addressed.to.vlan);
            match self.fib().duty(id) {
                Duty::Forwarding if fits => self.out.send(id, &[], frame),
                Duty::Listening if fits => {
                    // One port's loss must not stop the rest.
                    let _ = self.keep_for_later(id, || Injection::Send(id, frame.to_vec()));
                }
                _ => {}
            }
        }
    }

    pub(super) fn flood_tree(&mut self, tunnel: Tunnel, frame: &[u8], except: NextHopId) {
        self.out.stage(Stage::Flood);
        for branch in self.fib().branches().filter(|&branch| branch != except) {
            if let Some(hop) = self.fib().take_next_hop(branch) {
                // A branch that is down is about to leave the tree, and must not stop the rest.
                let _ = self.send_copy(tunnel, Cargo::whole(frame), hop);
            }
        }
    }
}
