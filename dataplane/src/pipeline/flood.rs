//! Flooding: to every access port, and along the distribution tree if the policy allows.

use std::time::Instant;

use fib::layout::MAX_PORTS;
use fib::{Counter, DropReason, Duty, Injection, NextHopId, PortId, RateLimit, Stage};
use wire::Mac;
use wire::tunnel::{self, Tunnel};

use super::access::FrameSummary;
use super::tunnel::Payload;
use super::{Outcome, Output, Pass, Policy, Verdict};

/// The kinds of flooded frame. Each has its own rate limit, so that a scan cannot starve DHCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Dhcp,
    /// An ARP request or Neighbor Solicitation for an address that no node has announced.
    AddressResolution,
    UnknownUnicast,
    Announcement,
    RouterDiscovery,
    /// MLD queries. General Queries go to the other multicast routers.
    Query,
    Other,
}

/// The frames a second that control may hold for one listening port.
const EARLY_RATE: u32 = 256;
/// MLD reports a second on one port: enough for all its terminals to answer a General Query.
const REPORT_RATE: u32 = 4000;
/// Terminals whose addresses hash to the same bucket share a rate limit.
const TERMINAL_BUCKETS: usize = 64;

/// One port's rate limits for one class. One terminal may use three quarters of the port's rate.
#[derive(Clone)]
struct ClassLimits {
    port: RateLimit,
    terminals: [RateLimit; TERMINAL_BUCKETS],
}

pub(super) struct Limits {
    everything: bool,
    rates: [u32; MAX_PORTS],
    /// By port: the limit on the frames that control holds while the port is listening.
    pub early: [RateLimit; MAX_PORTS],
    /// By port: the limit on MLD reports.
    pub reports: [RateLimit; MAX_PORTS],
    /// By port and class. A port's limits are allocated when it first floods.
    by_class: [Option<Box<[ClassLimits]>>; MAX_PORTS],
}

impl Limits {
    pub fn new(policy: &Policy, now: Instant) -> Self {
        Self {
            everything: policy.flood_everything,
            rates: policy.flood_rates,
            early: [RateLimit::new(EARLY_RATE, now); _],
            reports: [RateLimit::new(REPORT_RATE, now); _],
            by_class: [const { None }; _],
        }
    }

    pub fn admit(&mut self, now: Instant, port: PortId, sender: Mac, class: Class) -> bool {
        let rate = self.rates[port.index()];
        let by_class = self.by_class[port.index()].get_or_insert_with(|| {
            let terminals = [RateLimit::new(rate - rate / 4, now); _];
            vec![
                ClassLimits { port: RateLimit::new(rate, now), terminals };
                Class::Other as usize + 1
            ]
            .into()
        });
        let ClassLimits { port, terminals } = &mut by_class[class as usize];
        let bucket = sender.0.iter().fold(0, |sum, byte| sum * 31 + usize::from(*byte));
        terminals[bucket % TERMINAL_BUCKETS].admit(now) && port.admit(now)
    }
}

impl<O: Output> Pass<'_, O> {
    /// A drop means only that the frame did not cross the core. The local ports still got it.
    pub(super) fn flood(&mut self, frame: &[u8], summary: FrameSummary, class: Class) -> Outcome {
        self.out.stage(Stage::Flood);
        self.flood_locally(frame, summary, Some(self.id));
        let limits = &mut self.state.flood;
        if class == Class::Other && !limits.everything {
            return Err(DropReason::NotFlooded);
        }
        if !limits.admit(self.now, self.id, summary.from, class) {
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
        summary: FrameSummary,
        except: Option<PortId>,
    ) {
        self.out.stage(Stage::Flood);
        for id in self.fib().access_ports().filter(|id| Some(*id) != except) {
            let fits = self.egress(id).is_ok_and(|port| summary.required_mtu <= port.mtu.into())
                && !self.fib().has_vlan_port(id, summary.to.vlan);
            match self.fib().duty(id) {
                Duty::Forwarding if fits => self.out.send(id, &[], frame),
                Duty::Listening if fits => {
                    // A drop on one port must not stop the copies for the other ports.
                    let _ = self.hold_while_listening(id, || Injection::Send(id, frame.to_vec()));
                }
                _ => {}
            }
        }
    }

    pub(super) fn flood_tree(&mut self, tunnel: Tunnel, frame: &[u8], except: NextHopId) {
        self.out.stage(Stage::Flood);
        for branch in self.fib().branches().filter(|&branch| branch != except) {
            if let Some(hop) = self.fib().take_next_hop(branch) {
                // A branch that is down will soon leave the tree, and must not stop the others.
                let _ = self.send_copy(tunnel, Payload::whole(frame), hop);
            }
        }
    }
}
