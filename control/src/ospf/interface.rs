//! An OSPF interface and its state machine (9).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use tracing::warn;
use wire::ip::{IPV6_HEADER_LEN, IPV6_MIN_MTU};
use wire::ospf::{self, LsaHeader, LsaKey, LsaType, Packet, RouterId, options};

use super::neighbors::Neighbor;
use super::{AreaKind, Attachment, Key, Network, Ospf, Scope, Settings};
use crate::router::Link;

const MAX_FAULTS: usize = 32;
/// The least time between two warnings about one router.
const WARN_AGAIN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InterfaceState {
    Down,
    Passive,
    Waiting,
    PointToPoint,
    Other,
    Backup,
    Designated,
}

impl InterfaceState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Passive => "passive",
            Self::Waiting => "waiting",
            Self::PointToPoint => "point-to-point",
            Self::Other => "dr-other",
            Self::Backup => "bdr",
            Self::Designated => "dr",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets and LSAs that break their format or checksum.
    pub malformed: u64,
    /// Packets that do not match the interface's settings or key.
    pub rejected: u64,
    /// LSAs for which the database had no room.
    pub over_limit: u64,
}

/// The last fault in a router's packets.
pub(super) struct Fault {
    pub address: Ipv6Addr,
    pub reason: String,
    pub until: Instant,
    logged: (Instant, String),
}

/// Another port of this router is on the same link, and is the active one (RFC 5340, 4.9).
pub(super) struct Standby {
    pub until: Instant,
    /// The trailer sequence number of the active port's last Hello.
    pub trailer_sequence: Option<u64>,
}

pub(super) struct Interface {
    pub id: u32,
    pub settings: Settings,
    pub area_kind: AreaKind,
    pub link: Option<Link>,
    /// The far end of a virtual link.
    pub peer_address: Option<Ipv6Addr>,
    pub state: InterfaceState,
    pub standby: Option<Standby>,
    pub designated: RouterId,
    pub backup: RouterId,
    pub neighbors: BTreeMap<RouterId, Neighbor>,
    pub hello_at: Instant,
    pub wait_until: Instant,
    /// The LSAs to flood. The next burst may go at `flood_at`.
    pub to_flood: BTreeSet<LsaKey>,
    pub flood_at: Instant,
    pub to_acknowledge: Vec<LsaHeader>,
    pub acknowledge_at: Option<Instant>,
    pub faults: BTreeMap<RouterId, Fault>,
    pub counters: Counters,
}

impl Interface {
    pub fn new(id: u32, settings: Settings, area_kind: AreaKind, now: Instant) -> Self {
        Self {
            id,
            settings,
            area_kind,
            link: None,
            peer_address: None,
            state: InterfaceState::Down,
            standby: None,
            designated: RouterId::NONE,
            backup: RouterId::NONE,
            neighbors: BTreeMap::new(),
            hello_at: now,
            wait_until: now,
            to_flood: BTreeSet::new(),
            flood_at: now,
            to_acknowledge: Vec::new(),
            acknowledge_at: None,
            faults: BTreeMap::new(),
            counters: Counters::default(),
        }
    }

    pub fn port(&self) -> Option<PortId> {
        if let Attachment::Port(port, _) = self.settings.attachment { Some(port) } else { None }
    }

    /// Whether the interface sends and accepts packets.
    pub fn is_active(&self) -> bool {
        !matches!(self.state, InterfaceState::Down | InterfaceState::Passive)
    }

    pub fn is_designated_or_backup(&self) -> bool {
        matches!(self.state, InterfaceState::Designated | InterfaceState::Backup)
    }

    pub fn dead_interval(&self) -> Duration {
        Duration::from_secs(self.settings.dead_interval.into())
    }

    pub fn retransmit_interval(&self) -> Duration {
        Duration::from_secs(self.settings.retransmit_interval.into())
    }

    pub fn packet_options(&self) -> u32 {
        self.area_kind.options() | self.settings.key.as_ref().map_or(0, |_| options::TRAILER)
    }

    pub fn mtu(&self) -> u16 {
        self.link.as_ref().map_or(IPV6_MIN_MTU, |link| link.mtu.max(IPV6_MIN_MTU))
    }

    /// The most bytes in a packet's body.
    pub fn room(&self) -> usize {
        let trailer = self.settings.key.as_ref().map_or(0, Key::trailer_len);
        usize::from(self.mtu()) - IPV6_HEADER_LEN - Packet::HEADER_LEN - trailer
    }

    /// Where updates and delayed acknowledgements go (13.3, step 5).
    pub fn flooding_address(&self) -> Ipv6Addr {
        let other = self.state == InterfaceState::Other;
        if other { ospf::ALL_D_ROUTERS } else { ospf::ALL_SPF_ROUTERS }
    }

    pub fn carries(&self, scope: Scope) -> bool {
        match scope {
            Scope::Link(id) => id == self.id,
            Scope::Area(area) => area == self.settings.area,
            Scope::System => self.area_kind == AreaKind::Normal && self.port().is_some(),
        }
    }

    /// The scope of an LSA type on this interface, or `None` if the type is not allowed (RFC 5340,
    /// 4.5.1).
    pub fn scope_of(&self, kind: LsaType) -> Option<Scope> {
        match kind.flooding_scope() {
            _ if kind == LsaType::NSSA && self.area_kind != AreaKind::Nssa => None,
            0 => Some(Scope::Link(self.id)),
            1 => Some(Scope::Area(self.settings.area)),
            2 => Some(Scope::System).filter(|scope| self.carries(*scope)),
            _ => None,
        }
    }

    pub fn forget_neighbors(&mut self) {
        self.neighbors.clear();
        self.to_flood.clear();
        self.to_acknowledge.clear();
        (self.designated, self.backup) = (RouterId::NONE, RouterId::NONE);
    }

    /// Records a router's fault for `show`, and logs it if it is new.
    pub fn report_fault(
        &mut self,
        now: Instant,
        router: RouterId,
        address: Ipv6Addr,
        reason: String,
    ) {
        self.faults.retain(|_, it| now < it.until);
        let last = self.faults.remove(&router).map(|it| it.logged);
        if self.faults.len() == MAX_FAULTS {
            return;
        }
        let is_repeat = |(at, logged_reason): &(Instant, String)| {
            *logged_reason == reason || now < *at + WARN_AGAIN
        };
        let logged = last.filter(is_repeat).unwrap_or_else(|| {
            warn!("{}: OSPF router {router} at {address}: {reason}", self.settings.name);
            (now, reason.clone())
        });
        let until = now + self.dead_interval().max(Duration::from_secs(60));
        self.faults.insert(router, Fault { address, reason, until, logged });
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = [
            self.is_active().then_some(self.hello_at),
            (self.state == InterfaceState::Waiting).then_some(self.wait_until),
            (!self.to_flood.is_empty()).then_some(self.flood_at),
            self.acknowledge_at,
            self.standby.as_ref().map(|it| it.until),
        ];
        own.into_iter().flatten().chain(self.neighbors.values().map(Neighbor::deadline)).min()
    }
}

impl Ospf {
    /// InterfaceUp and InterfaceDown (9.3). New addresses alone disturb no adjacency.
    pub(super) fn attach(&mut self, now: Instant, index: usize, link: Option<Link>) {
        if self.interfaces[index].link != link {
            self.interfaces[index].link = link;
            self.review_state(now, index);
        }
    }

    /// Starts or stops an interface, according to its link and its standby state.
    pub(super) fn review_state(&mut self, now: Instant, index: usize) {
        let interface = &mut self.interfaces[index];
        let first_state = match (&interface.link, interface.settings.attachment) {
            (None, _) => InterfaceState::Down,
            _ if interface.standby.is_some() => InterfaceState::Passive,
            (Some(Link { source: None, .. }), _) | (_, Attachment::Port(_, Network::Passive)) => {
                InterfaceState::Passive
            }
            (_, Attachment::Port(_, Network::Broadcast)) => match interface.settings.priority {
                0 => InterfaceState::Other,
                _ => InterfaceState::Waiting,
            },
            _ => InterfaceState::PointToPoint,
        };
        let was_active = interface.is_active();
        (interface.hello_at, self.changed) = (now, true);
        let state = std::mem::replace(&mut interface.state, first_state);
        if was_active && interface.is_active() {
            interface.state = state;
        } else {
            interface.forget_neighbors();
            interface.wait_until = now + interface.dead_interval();
            let scope = Scope::Link(interface.id);
            self.forget(scope);
        }
    }

    /// Takes an interface down. Its last Hello lists no neighbour, so that none waits for the dead
    /// interval.
    pub(super) fn leave(&mut self, now: Instant, index: usize) {
        self.interfaces[index].forget_neighbors();
        self.send_hello(now, index);
        self.attach(now, index, None);
    }
}
