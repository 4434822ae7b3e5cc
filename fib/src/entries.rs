//! What the tables hold, and how each entry packs into words.

use arrayvec::ArrayVec;
use wire::{Mac, NodeId, Vlan};

use crate::layout::{
    LOCATION_LOCAL, MAX_NEXT_HOPS, MAX_PATH_SETS, MAX_PORTS, PATH_SET_LEN, TERMINAL_IN_USE,
};

/// A port's slot in the tables. A port keeps its slot for as long as the daemon runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(u8);

impl PortId {
    /// # Panics
    /// If `index` is not below [`MAX_PORTS`].
    pub const fn new(index: usize) -> Self {
        assert!(index < MAX_PORTS);
        Self(index as u8)
    }

    #[inline]
    pub(crate) fn unpack(bits: u64) -> Self {
        Self((bits as usize % MAX_PORTS) as u8)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % MAX_PORTS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Faces other Rbridges.
    Core,
    /// Faces terminals.
    Access,
    /// Faces both.
    Auto,
    /// Routes IPv6.
    Routed,
}

impl Role {
    pub fn faces_rbridges(self) -> bool {
        matches!(self, Self::Core | Self::Auto)
    }

    pub fn faces_terminals(self) -> bool {
        matches!(self, Self::Access | Self::Auto)
    }
}

/// A port's state in the election of its LAN's forwarder. Other Rbridges may be on the LAN too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// The election is not decided yet. The terminals' frames are held.
    Listening,
    Forwarding,
    /// Another port forwards for the LAN's terminals.
    Standby,
}

/// What a port is and what it can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortFlags(pub u16);

impl PortFlags {
    pub const CORE: Self = Self(1 << 0);
    pub const ACCESS: Self = Self(1 << 1);
    /// The port is up and has carrier.
    pub const UP: Self = Self(1 << 2);
    /// Frames may arrive with their TCP or UDP checksum unfinished.
    pub const VIRTUAL: Self = Self(1 << 3);
    /// XDP may forward what arrives here.
    pub const SHORTCUTS: Self = Self(1 << 4);
    /// XDP may send frames out here.
    pub const REDIRECT: Self = Self(1 << 5);
    /// XDP may also send frames that span several buffers out here.
    pub const REDIRECT_LARGE: Self = Self(1 << 6);
    /// The frames of hosts carry offload state that only the packet socket shows, so they
    /// all go there. XDP forwards only tunnelled frames, which have no such state.
    pub const OFFLOADED: Self = Self(1 << 7);
    pub const ROUTED: Self = Self(1 << 8);
    /// XDP echoes a probe directly, and not through the kernel's transmit queue.
    pub const ECHO: Self = Self(1 << 9);
    /// Labelled frames are taken from known neighbours only.
    pub const GUARDED: Self = Self(1 << 10);
    /// The port's terminals may not act as DHCP servers or routers.
    pub const UNTRUSTED: Self = Self(1 << 11);
    /// The workers send through the kernel's transmit queue. XDP does so wherever it may not redirect.
    pub const QUEUE: Self = Self(1 << 12);
    /// The tc program is attached, so XDP can forward from here to a port that takes no redirect.
    pub const TC_INGRESS: Self = Self(1 << 13);
    /// A TCP SYN that arrives here has its MSS lowered to fit the path through the mesh.
    pub const CLAMP_MSS: Self = Self(1 << 14);
    /// The port is a veth without [`ECHO`](Self::ECHO). The tc program hands echoes to its peer.
    pub const ECHO_TO_PEER: Self = Self(1 << 15);

    #[inline]
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 == flag.0
    }

    #[must_use]
    pub fn with(self, flag: Self, on: bool) -> Self {
        Self(if on { self.0 | flag.0 } else { self.0 & !flag.0 })
    }
}

impl From<Role> for PortFlags {
    fn from(role: Role) -> Self {
        match role {
            Role::Core => Self::CORE,
            Role::Access => Self::ACCESS,
            Role::Auto => Self::CORE.with(Self::ACCESS, true),
            Role::Routed => Self::ROUTED,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub ifindex: u32,
    pub mac: Mac,
    pub mtu: u16,
    pub flags: PortFlags,
}

index! {
    /// A slot of the mesh's next-hop table.
    NextHopId, MAX_NEXT_HOPS
}

impl NextHopId {
    pub const NONE: Self = Self(0);
}

/// A neighbouring Rbridge, over one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub node: NodeId,
    pub port: PortId,
    pub mac: Mac,
    /// The smaller of the two ends' MTUs.
    pub mtu: u16,
}

index! {
    /// A slot of the table of path sets. Labels share them, so that a repair touches few words.
    PathSetId, MAX_PATH_SETS
}

/// Equal-cost next hops, in order.
pub type PathSet = ArrayVec<NextHopId, PATH_SET_LEN>;

/// A node's entry in the label table: the paths to the node, and the reverse path from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub via: PathSetId,
    /// A link to the only neighbour from which the node's tree frames are accepted.
    pub upstream: NextHopId,
}

/// A station on the bridged Ethernet. The same address in two VLANs is two terminals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Terminal {
    pub vlan: Vlan,
    pub mac: Mac,
}

impl Terminal {
    #[inline]
    pub(crate) fn pack(self) -> u64 {
        pack_mac(self.mac) | u64::from(self.vlan.get()) << 48 | TERMINAL_IN_USE
    }

    pub(crate) fn unpack(bits: u64) -> Option<Self> {
        let vlan = Vlan::of_tag((bits >> 48) as u16);
        (bits & TERMINAL_IN_USE != 0).then(|| Self { vlan, mac: unpack_mac(bits) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    Local(PortId),
    Remote(NodeId),
}

impl Location {
    pub(crate) fn pack(self) -> u32 {
        match self {
            Self::Local(port) => LOCATION_LOCAL | u32::from(port.0),
            Self::Remote(node) => node.get(),
        }
    }

    #[inline]
    pub(crate) fn unpack(bits: u32) -> Option<Self> {
        if bits & LOCATION_LOCAL != 0 {
            Some(Self::Local(PortId::unpack(bits.into())))
        } else {
            NodeId::new(bits).map(Self::Remote)
        }
    }
}

/// A MAC address as a little-endian machine loads it from a frame.
#[inline]
pub(crate) fn pack_mac(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

#[inline]
pub(crate) fn unpack_mac(bits: u64) -> Mac {
    let [mac @ .., _, _] = bits.to_le_bytes();
    Mac(mac)
}
