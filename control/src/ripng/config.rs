//! RIPng's settings.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use fib::PortId;

use crate::router::{Export, Filter, Source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub interfaces: BTreeMap<PortId, Settings>,
    pub timers: Timers,
    /// The most learned routes, including lost ones that are still advertised as unreachable.
    pub max_routes: usize,
    /// The preference of learned routes in the RIB.
    pub preference: u8,
    pub default_route: Option<RouteAttributes>,
    /// No source is in two entries, and RIPng itself is in none.
    pub redistribute: Vec<Redistribute>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: BTreeMap::new(),
            timers: Timers::DEFAULT,
            max_routes: 100_000,
            preference: Source::Ripng.preference(),
            default_route: None,
            redistribute: Vec::new(),
        }
    }
}

impl Config {
    /// The preference of a learned route. A route with a tag that this router also sets is another
    /// border router's copy of an external route. If the copy outranked the original, packets would
    /// loop.
    pub(super) fn preference_for(&self, tag: u16) -> u8 {
        let is_copy = tag != 0 && self.redistribute.iter().any(|it| it.attributes.tag == Some(tag));
        self.preference.max(if is_copy { Source::Ripng.preference() } else { 0 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub update: Duration,
    pub timeout: Duration,
    pub garbage: Duration,
    /// The least time between two packets on a port. RIPng has no acknowledgements, so a burst
    /// could lose routes.
    pub packet_gap: Duration,
}

impl Timers {
    /// The timers of 2.3.
    pub const DEFAULT: Self = Self {
        update: Duration::from_secs(30),
        timeout: Duration::from_secs(180),
        garbage: Duration::from_secs(120),
        packet_gap: Duration::from_millis(10),
    };

    /// The time to the next regular update, with jitter so that routers do not synchronise (2.3).
    pub(super) fn next_update(&self, random: &mut fastrand::Rng) -> Duration {
        self.update.mul_f64(0.5 + random.f64())
    }
}

/// The metric and tag of a route that this router originates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteAttributes {
    pub metric: u8,
    /// `None` keeps the route's own tag, if that fits in 16 bits.
    pub tag: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redistribute {
    pub export: Export,
    pub attributes: RouteAttributes,
}

/// How a port advertises the routes that were learned on it (2.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SplitHorizon {
    PoisonedReverse,
    Simple,
    Off,
}

/// The settings of one port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub name: String,
    /// The port's prefixes are advertised, but the port sends and accepts no packet.
    pub passive: bool,
    pub cost: u8,
    pub split_horizon: SplitHorizon,
    /// Unless this is empty, only packets from these addresses are accepted (3).
    pub neighbors: Vec<Ipv6Addr>,
    /// Unless this is empty, updates go to each of these addresses and not to the group (2.5).
    pub targets: Vec<Ipv6Addr>,
    pub filter_in: Filter,
    pub filter_out: Filter,
}

impl Settings {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            passive: false,
            cost: 1,
            split_horizon: SplitHorizon::PoisonedReverse,
            neighbors: Vec::new(),
            targets: Vec::new(),
            filter_in: Filter::default(),
            filter_out: Filter::default(),
        }
    }

    pub(super) fn listens_to(&self, address: Ipv6Addr) -> bool {
        self.neighbors.is_empty() || self.neighbors.contains(&address)
    }
}
