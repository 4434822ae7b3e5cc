//! OSPF's settings.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use fib::PortId;
use ipnet::Ipv6Net;
use wire::ospf::{AreaId, RouterId, options};

use super::Key;
use crate::router::Export;

#[derive(Clone, Debug)]
pub struct Config {
    pub router_id: RouterId,
    pub interfaces: Vec<Settings>,
    /// The areas whose settings differ from the default.
    pub areas: BTreeMap<AreaId, Area>,
    /// Other routers' LSAs are refused once the database has this many.
    pub max_lsas: usize,
    /// MinLSInterval.
    pub lsa_interval: Duration,
    /// The last sequence number of an authentication trailer. It must exceed any that an earlier
    /// run sent (RFC 7166, 4.1).
    pub trailer_sequence: u64,
    pub redistribution: Redistribution,
}

/// What OSPF advertises besides its own links.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Redistribution {
    /// No source is in two entries. If an entry has no tag, a route keeps its own.
    pub from_rib: Vec<(Export, Redistributed)>,
    pub default_route: Option<Redistributed>,
}

impl Config {
    pub const DEFAULT_MAX_LSAS: usize = 500_000;
    pub const DEFAULT_LSA_INTERVAL: Duration = Duration::from_secs(5);

    pub(super) fn area(&self, id: AreaId) -> &Area {
        static DEFAULT: Area = Area::DEFAULT;
        self.areas.get(&id).unwrap_or(&DEFAULT)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AreaKind {
    Normal,
    Stub,
    Nssa,
}

impl AreaKind {
    pub(super) fn options(self) -> u32 {
        let own = match self {
            Self::Normal => options::EXTERNAL,
            Self::Stub => 0,
            Self::Nssa => options::NSSA,
        };
        options::V6 | options::ROUTER | own
    }

    pub(super) fn of(options: u32) -> Option<Self> {
        let bits = options::EXTERNAL | options::NSSA;
        let all = [Self::Normal, Self::Stub, Self::Nssa];
        all.into_iter().find(|kind| kind.options() & bits == options & bits)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::Stub => "stub",
            Self::Nssa => "nssa",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Area {
    pub kind: AreaKind,
    /// Whether the area gets inter-area routes.
    pub summaries: bool,
    /// The cost of the default route that a border router gives a stub area or NSSA.
    pub default_cost: u32,
    pub ranges: Vec<Range>,
}

impl Area {
    pub const DEFAULT: Self =
        Self { kind: AreaKind::Normal, summaries: true, default_cost: 1, ranges: Vec::new() };
}

/// An address range, which summarises all of an area's prefixes that it contains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    pub prefix: Ipv6Net,
    pub advertise: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Broadcast,
    PointToPoint,
    /// The interface's prefixes are advertised, and no packet is sent or accepted.
    Passive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attachment {
    Port(PortId, Network),
    Virtual { transit: AreaId, peer: RouterId },
}

/// The settings of one interface (C.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub name: String,
    pub attachment: Attachment,
    pub area: AreaId,
    pub instance: u8,
    pub cost: u16,
    pub priority: u8,
    /// The three intervals are in seconds.
    pub hello_interval: u16,
    pub dead_interval: u16,
    pub retransmit_interval: u16,
    pub key: Option<Key>,
}

impl Settings {
    pub fn new(name: String, attachment: Attachment, area: AreaId) -> Self {
        Self {
            name,
            attachment,
            area,
            instance: 0,
            cost: 10,
            priority: 1,
            hello_interval: 10,
            dead_interval: 40,
            retransmit_interval: 5,
            key: None,
        }
    }
}

/// A route from another source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Redistributed {
    pub type_2: bool,
    pub metric: u32,
    pub tag: Option<u32>,
    /// The route's next hop, which becomes the forwarding address if it is on an OSPF link.
    pub via: Option<Ipv6Addr>,
}
