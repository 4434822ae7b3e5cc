//! IPv6 longest prefix match: a compressed multibit trie in one flat array.
//!
//! The array is made of 64-byte lines of 32-bit words. It starts with the root,
//! an entry for each value of the first 16 bits. An entry is a [`Route`], or
//! points at the line where a node or a guard starts.
//!
//! A *node* decides the next 8 bits. Of its 256 slots it stores only one entry
//! for each run of equal ones. Each of its first 11 words covers 24 slots: a bit
//! for each that starts a run, and in the top byte the number of runs before them.
//! The entries follow. So a step is two loads and a population count, and most
//! nodes fit one line.
//!
//! A *guard* stands for a chain of nodes with one way through. Words 0 to 3 are
//! a prefix and 4 to 7 its mask, as they lie in a packet; then come the entry
//! for a match, the route for a mismatch, and the prefix's length.
//!
//! Routes are pushed down into the nodes below them, so a lookup never turns
//! back. Each route carries its length, which is how an update tells the routes that
//! it covers from the more specific ones that it must leave.
//!
//! # Why readers need no lock
//!
//! A reachable node changes only by stores of single entries. Any other change
//! builds a new node, which one `Release` store then links in. What that unlinks
//! is retired, and reused only after [`grace`] has seen every reader move on.

mod arena;
mod avx512;
mod grace;
mod level;
mod lookup;
mod rewrite;
mod update;

pub(crate) use grace::Readers;
pub use lookup::RouteReader;
pub use update::{RouteChange, Trie, TrieUsage};

use crate::GroupId;
use crate::layout::{MAX_GROUPS, TRIE_GUARD, TRIE_LINE_WORDS, TRIE_POINTER};

const ROOT_WORDS: usize = 1 << 16;
/// The bytes of an address that the root decides.
const ROOT_DEPTH: usize = 2;

/// The result of a lookup: the group of the longest prefix, and its length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Route(u32);

impl Route {
    /// No prefix matches. Its group leads to [`Adjacency::Unreachable`](crate::Adjacency).
    pub const NONE: Self = Self(0);
    const LEN_SHIFT: u32 = 22;

    pub fn new(prefix_len: u8, group: GroupId) -> Self {
        Self(u32::from(prefix_len) << Self::LEN_SHIFT | group.index() as u32)
    }

    #[inline]
    pub fn group(self) -> GroupId {
        GroupId::unpack(self.0)
    }

    pub fn prefix_len(self) -> u8 {
        (self.0 >> Self::LEN_SHIFT) as u8
    }
}

const _: () = assert!(MAX_GROUPS <= 1 << Route::LEN_SHIFT);

#[inline]
fn is_pointer(entry: u32) -> bool {
    entry & TRIE_POINTER != 0
}

#[inline]
fn is_guard(entry: u32) -> bool {
    entry & TRIE_GUARD != 0
}

/// The index of the first word that a pointer points at.
#[inline]
fn target(pointer: u32) -> usize {
    (pointer & !(TRIE_POINTER | TRIE_GUARD)) as usize * TRIE_LINE_WORDS
}

/// The words of a trie with room for `routes`, unless they are unusually scattered.
pub(crate) fn words_for(routes: usize) -> usize {
    ROOT_WORDS + if routes == 0 { 0 } else { (2 * routes + (1 << 16)) * TRIE_LINE_WORDS }
}
