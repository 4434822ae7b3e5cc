//! What can be configured.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use fib::PortId;

use crate::router::{Export, Filter, Source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub interfaces: BTreeMap<PortId, Settings>,
    pub timers: Timers,
    /// Learned routes, with those that are lost and still advertised as such.
    pub max_routes: usize,
    /// Of learned routes, in the RIB.
    pub preference: u8,
    pub default_route: Option<Terms>,
    /// No source is in more than one, and RIPng is in none.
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
    /// A route with a tag that this router gives is another border router's copy of a route
    /// from outside. If it outranked the original, the two would send its packets to each other.
    pub(super) fn preference_for(&self, tag: u16) -> u8 {
        let is_copy = tag != 0 && self.redistribute.iter().any(|it| it.terms.tag == Some(tag));
        self.preference.max(if is_copy { Source::Ripng.preference() } else { 0 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub update: Duration,
    pub timeout: Duration,
    pub garbage: Duration,
    /// Between two packets on a port. Nothing is acknowledged, so a burst loses what overflows.
    pub packet_gap: Duration,
}

impl Timers {
    /// Those of 2.3.
    pub const DEFAULT: Self = Self {
        update: Duration::from_secs(30),
        timeout: Duration::from_secs(180),
        garbage: Duration::from_secs(120),
        packet_gap: Duration::from_millis(10),
    };

    /// Offset by up to half, so that routers do not fall into step (2.3).
    pub(super) fn next_update(&self, random: &mut fastrand::Rng) -> Duration {
        self.update.mul_f64(0.5 + random.f64())
    }
}

/// How a route that starts at this router is advertised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub metric: u8,
    /// `None` keeps the route's own, if it fits.
    pub tag: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redistribute {
    pub export: Export,
    pub terms: Terms,
}

/// What a port says of the routes that were learned on it (2.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SplitHorizon {
    PoisonedReverse,
    Simple,
    Off,
}

/// A port's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub name: String,
    /// Its prefixes are advertised, and it sends and accepts nothing.
    pub passive: bool,
    pub cost: u8,
    pub split_horizon: SplitHorizon,
    /// If there are any, only these are listened to (3).
    pub neighbors: Vec<Ipv6Addr>,
    /// If there are any, updates go to each of them and not to the group (2.5).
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
