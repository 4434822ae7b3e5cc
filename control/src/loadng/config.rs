//! The parameters of section 5, to which the draft gives no values.

use std::collections::BTreeMap;
use std::time::Duration;

use fib::PortId;
use ipnet::Ipv6Net;
use wire::loadng::{Metric, Types};

use super::Keys;
use crate::router::Demand;

/// The most route discoveries that run at once.
pub(super) const MAX_DISCOVERIES: usize = 256;

#[derive(Clone, Debug)]
pub struct Config {
    /// The destinations for which a packet starts a route discovery.
    pub prefixes: Vec<Ipv6Net>,
    pub ports: BTreeMap<PortId, Settings>,
    pub types: Types,
    /// The type of metric that this router's route discoveries use.
    pub metric: Metric,
    pub keys: Keys,
    /// How far two routers' clocks may differ.
    pub clock_tolerance: Duration,
    pub net_traversal_time: Duration,
    pub rreq_retries: u8,
    pub rreq_min_interval: Duration,
    /// R_HOLD_TIME.
    pub hold_time: Duration,
    /// B_HOLD_TIME.
    pub blacklist_time: Duration,
    pub max_hop_limit: u8,
    /// How often a next hop is checked while data goes to it.
    pub probe_interval: Duration,
    pub max_routes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            prefixes: Vec::new(),
            ports: BTreeMap::new(),
            types: Types::DEFAULT,
            metric: Metric::HopCount,
            keys: Keys::default(),
            clock_tolerance: Duration::from_secs(2),
            net_traversal_time: Duration::from_secs(1),
            rreq_retries: 2,
            rreq_min_interval: Duration::from_millis(50),
            hold_time: Duration::from_secs(60),
            blacklist_time: Duration::from_secs(10),
            max_hop_limit: 64,
            probe_interval: Duration::from_secs(2),
            max_routes: 4096,
        }
    }
}

impl Config {
    pub(super) fn demand(&self) -> Demand {
        // Each RREQ may have to wait behind the RREQs of all other route discoveries.
        let one_try = self.net_traversal_time * 2 + self.rreq_min_interval * MAX_DISCOVERIES as u32;
        Demand {
            ports: self.ports.keys().copied().collect(),
            probe_interval: self.probe_interval,
            timeout: one_try * (u32::from(self.rreq_retries) + 1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The port sends no messages, and the router answers for the hosts on its link.
    pub passive: bool,
    pub cost: u16,
    pub weak: bool,
    /// RREQ_MAX_JITTER.
    pub jitter: Duration,
    pub ack_required: bool,
    pub ack_timeout: Duration,
    /// USE_BIDIRECTIONAL_LINK_ONLY.
    pub bidirectional_only: bool,
}

impl Settings {
    pub const DEFAULT: Self = Self {
        passive: false,
        cost: 1,
        weak: false,
        jitter: Duration::from_millis(10),
        ack_required: true,
        ack_timeout: Duration::from_millis(1500),
        bidirectional_only: true,
    };

    /// Adds this port's cost to the metric of a route that was received on the port.
    pub(super) fn extend(self, metric: Metric) -> Metric {
        match metric {
            Metric::HopCount => metric,
            Metric::Additive(sum) => Metric::Additive(sum + f32::from(self.cost)),
            Metric::WeakLinks(count) => Metric::WeakLinks(count.saturating_add(self.weak.into())),
        }
    }
}

/// The metric of the same type for a route of no links.
pub(super) fn zero(metric: Metric) -> Metric {
    match metric {
        Metric::HopCount => metric,
        Metric::Additive(_) => Metric::Additive(0.0),
        Metric::WeakLinks(_) => Metric::WeakLinks(0),
    }
}
