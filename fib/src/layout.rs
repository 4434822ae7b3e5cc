//! How the tables lie in memory. The XDP program's constants are generated from
//! this file, and its structures are checked against it when it is compiled.
//!
//! # Why readers need no lock
//!
//! Every field is an atomic word, and all that must agree to send a frame
//! somewhere sits in one word: a port's index with its flags, a next hop's
//! address with its port, a set of paths, a terminal's location. No reader sees half of one.
//! An entry's other word is written first, and holds only what may lag for a
//! frame without harm, such as an MTU.
//!
//! Tables link to each other by index, and every index is in bounds by its
//! width, so nothing dangles. The index of a next hop or a path set is reused as late as
//! possible; a reader that still held it would pass one labelled frame to another
//! neighbour, which forwards it by its label. A terminal's slot may be reused at
//! once, so readers check its key again after they have read its location.
//! Groups and adjacencies are reused as late as possible too. The trie has its
//! own safety argument, at the head of its module.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use zerocopy::FromBytes;

/// What a daemon checks before it reads the tables that an earlier one left. Raise the
/// number in the top byte when a field that [`OldTables`](crate::OldTables) reads changes its meaning.
pub const VERSION: u32 = 1 << 24 | size_of::<Fixed>() as u32;

pub const MAX_PORTS: usize = 64;
pub const MAX_NEXT_HOPS: usize = 1024;
pub const MAX_PATH_SETS: usize = 1 << 14;
/// The next hops in one path set, and the bits that each takes.
pub const PATH_SET_LEN: usize = 6;
pub const NEXT_HOP_BITS: usize = MAX_NEXT_HOPS.ilog2() as usize;
pub const NODE_ID_BITS: usize = 20;
pub const LABELS: usize = 1 << NODE_ID_BITS;
pub const VLAN_IDS: usize = 1 << 12;

/// The lookup of an interface index starts at the index modulo this.
pub const IFINDEX_BUCKETS: usize = 256;
/// A neighbour is stored within `NEIGHBOR_WINDOW` slots of the bucket that its hash selects.
pub const NEIGHBOR_BUCKETS: usize = 1 << 12;
pub const NEIGHBOR_WINDOW: usize = 16;
/// The low bits of a next hop's link, which are its address and port.
pub const NEIGHBOR_KEY_BITS: usize = 48 + MAX_PORTS.ilog2() as usize;
/// A terminal is stored within this many slots of the slot that its hash selects.
pub const TERMINAL_WINDOW: usize = 32;
pub const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Set in the key of every terminal, so that a free slot is 0.
pub const TERMINAL_IN_USE: u64 = 1 << 63;
/// Set in a location that is a port. Any other location is a node ID.
pub const LOCATION_LOCAL: u32 = 1 << 31;

/// A multicast entry is stored within `STREAM_WINDOW` slots of the bucket that its hash selects.
pub const STREAM_BUCKETS: usize = 1 << 16;
pub const STREAM_WINDOW: usize = 64;
pub const CHANNEL_BUCKETS: usize = 1 << 10;
/// Set in the key of every multicast entry.
pub const STREAM_IN_USE: u64 = 2;
/// The multicast domain of the routed ports. Any other domain is a VLAN of the mesh.
pub const ROUTED_DOMAIN: u64 = 1 << 12;
/// A lane is one bit of a multicast entry, and stands for one or more branches of the tree.
pub const LANES: usize = 64;

pub const MAX_GROUPS: usize = 1 << 16;
pub const MAX_ADJACENCIES: usize = 1 << 15;
/// The most members of one group.
pub const MAX_PATHS: usize = 16;
pub const LOCAL_FILTER_WORDS: usize = 64;

/// The kinds of adjacency. 0 is unreachable.
pub const ADJACENCY_BLACKHOLE: u64 = 1;
pub const ADJACENCY_LOCAL: u64 = 2;
pub const ADJACENCY_ON_LINK: u64 = 3;
pub const ADJACENCY_UNRESOLVED: u64 = 4;
pub const ADJACENCY_NEIGHBOR: u64 = 5;

pub const TRIE_LINE_WORDS: usize = 16;
/// The number of trie lines that have memory from the start: 16 MiB, or three Internet tables.
pub const TRIE_FIRST_LINES: usize = 1 << 18;
/// Set in an entry of the trie that is the number of a line.
pub const TRIE_POINTER: u32 = 1 << 31;
/// Set together with [`TRIE_POINTER`] if the line is a guard.
pub const TRIE_GUARD: u32 = 1 << 30;
/// The slots that one word of a node's header describes.
pub const NODE_PART: usize = 24;
/// Where the parts of a node and of a guard start, in words.
pub const NODE_ENTRIES: usize = 256_usize.div_ceil(NODE_PART);
pub const GUARD_MASK: usize = 4;
pub const GUARD_HIT: usize = 8;
pub const GUARD_MISS: usize = 9;
pub const GUARD_LEN: usize = 10;

/// The ports, and the tables of the mesh and of multicast whose size is fixed.
#[derive(FromBytes)]
#[repr(C)]
pub struct Fixed {
    /// [`VERSION`]. This field must be the first in every layout.
    pub version: AtomicU32,
    /// A bit for each port that the watching program reports on.
    pub watched_ports: AtomicU64,
    pub node_id: AtomicU32,
    /// The right shift that turns a 64-bit hash into a slot of the terminal table.
    pub terminal_shift: AtomicU32,
    /// The hash seed. It is secret, so that nobody can choose addresses that collide, and random,
    /// so that nodes split flows differently.
    pub seed: AtomicU64,
    /// The low half is the ifindex of a port or of one of its members, and the high half is the
    /// port. A free slot is 0.
    pub by_ifindex: [AtomicU64; IFINDEX_BUCKETS + MAX_PORTS],
    pub ports: [PortSlot; MAX_PORTS],
    pub next_hops: [NextHopSlot; MAX_NEXT_HOPS],
    /// A next hop's address and port in the low bits and its index above them, or 0 if free.
    pub by_address: [AtomicU64; NEIGHBOR_BUCKETS + NEIGHBOR_WINDOW],
    /// From the low end: the indices of equally good next hops. The top four bits count them.
    pub path_sets: [AtomicU64; MAX_PATH_SETS],
    /// A bit for each next hop that is a branch of the distribution tree.
    pub tree: [AtomicU64; MAX_NEXT_HOPS / 64],
    /// By lane: the lane's branch, if it has exactly one.
    pub lanes: [AtomicU16; LANES],
    /// By multicast scope: a bit for each routed port that groups of that scope may pass.
    pub zones: [AtomicU64; 16],
    /// By a group's hash: how many entries name a source. With none, no source is looked up.
    pub channels: [AtomicU32; CHANNEL_BUCKETS],
    pub streams: [StreamSlot; STREAM_BUCKETS + STREAM_WINDOW],
    /// By node ID: the node's path set, and in the high half its upstream next hop on the tree.
    pub labels: [AtomicU32; LABELS],
}

/// The smallest link MTU on the shortest paths to each node, or 0 if it is not known.
/// This table is apart from [`Fixed`] so that daemons of all versions can read each other's tables.
#[derive(FromBytes)]
#[repr(C)]
pub struct PathMtus {
    pub by_node: [AtomicU16; LABELS],
}

/// By VLAN ID: a bit for each port on which that VLAN is a port of its own, as `eth0.100` is on `eth0`.
#[derive(FromBytes)]
#[repr(C)]
pub struct Trunks {
    pub by_vlan: [AtomicU64; VLAN_IDS],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct PortSlot {
    /// From the low end: interface index (32 bits), MTU (16), flags (16). 0 if absent.
    pub link: AtomicU64,
    pub mac: AtomicU64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct NextHopSlot {
    /// From the low end: the neighbour's address (48 bits), the port (8). 0 if absent.
    pub link: AtomicU64,
    pub mtu: AtomicU16,
    /// Set by readers when they send to the next hop, and cleared by link probing.
    pub used: AtomicU8,
    /// The next hop's lane plus one, or 0 if it has no lane.
    pub lane: AtomicU8,
    /// From the low end: the neighbour's node ID (20 bits), and the index of the relay hop. That
    /// is the link for frames that came in on this link's own port, or 0 if there is none.
    pub node: AtomicU32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct StreamSlot {
    pub key: AtomicU64,
    pub ports: AtomicU64,
    pub lanes: AtomicU64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct TerminalSlot {
    /// From the low end: address (48 bits), VLAN (12), and [`TERMINAL_IN_USE`].
    pub key: AtomicU64,
    pub location: AtomicU32,
    /// Set by readers when the terminal sends, and cleared by ageing.
    pub seen: AtomicU32,
}

/// The next-hop groups and the adjacencies that the trie's routes point to.
#[derive(FromBytes)]
#[repr(C)]
pub struct Routing {
    /// A bit for the hash of each of the host's own addresses and groups.
    pub local_filter: [AtomicU64; LOCAL_FILTER_WORDS],
    pub adjacencies: [AdjacencySlot; MAX_ADJACENCIES],
    pub groups: [GroupSlot; MAX_GROUPS],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct AdjacencySlot {
    /// From the low end: the neighbour's address (48 bits), the port (8), the kind (8).
    pub link: AtomicU64,
    /// Set by readers when they send to the neighbour, and cleared by unreachability detection.
    pub used: AtomicU64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct GroupSlot {
    pub count: AtomicU64,
    pub members: [AtomicU16; MAX_PATHS],
}
