//! How the tables lie in memory. The XDP program's constants are generated from
//! this file, and its structures are checked against it when it is compiled.
//!
//! # Why readers need no lock
//!
//! Every field is an atomic word, and all that must agree to send a frame
//! somewhere sits in one word: a port's index with its flags, a next hop's
//! address with its port, a terminal's location. No reader sees half of one.
//! An entry's other word is written first, and holds only what may lag for a
//! frame without harm, such as an MTU.
//!
//! Tables link to each other by index, and every index is in bounds by its
//! width, so nothing dangles. A next hop's index is reused as late as possible;
//! a reader that still held it would pass one labelled frame to another
//! neighbour, which forwards it by its label. A terminal's slot may be reused at
//! once, so readers check its key again after they have read its location.

use std::sync::atomic::{AtomicU32, AtomicU64};

use zerocopy::FromBytes;

pub const MAX_PORTS: usize = 64;
pub const MAX_NEXT_HOPS: usize = 1024;
pub const LABELS: usize = 1 << 20;

/// The search for an interface index starts at the index modulo this.
pub const IFINDEX_BUCKETS: usize = 256;
/// A terminal lies within this many slots of where its hash points.
pub const TERMINAL_WINDOW: usize = 32;
pub const TERMINAL_HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Set in the key of every terminal, so that a free slot is 0.
pub const TERMINAL_IN_USE: u64 = 1 << 63;
/// Set in a location that is a port. Any other location is a node ID.
pub const LOCATION_LOCAL: u32 = 1 << 31;

/// Every table whose size is fixed.
#[derive(FromBytes)]
#[repr(C)]
pub struct Fixed {
    pub node_id: AtomicU32,
    /// Turns a 64-bit hash into a slot of the terminal table.
    pub terminal_shift: AtomicU32,
    /// Secret, so that no terminal can choose addresses that collide.
    pub terminal_seed: AtomicU64,
    /// An interface index in the low half and its port above, or 0.
    pub by_ifindex: [AtomicU64; IFINDEX_BUCKETS + MAX_PORTS],
    pub ports: [PortSlot; MAX_PORTS],
    pub next_hops: [NextHopSlot; MAX_NEXT_HOPS],
    /// A bit for each next hop that is a branch of the distribution tree.
    pub tree: [AtomicU64; MAX_NEXT_HOPS / 64],
    /// By node ID: the next hop to it, and above that the one that its tree frames come from.
    pub labels: [AtomicU32; LABELS],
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
    pub mtu: AtomicU64,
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
