//! The forwarding tables, and all else that control and forwarding share.
//!
//! There is one copy of the tables. It lives in memory-mapped BPF arrays, where
//! the XDP program and the workers both read it, or on the heap in tests. One
//! [`Writer`] applies [`Update`]s; any number of [`Fib`] handles read, with no
//! lock. [`layout`] says why that is safe.
//!
//! In the other direction the workers report [`Event`]s and [`RoutingEvent`]s, and control answers
//! some with an [`Injection`]. All travel through a [`Queue`].

/// Declares an index into a table of `$len` slots. Any bits unpack to an index that is in bounds.
macro_rules! index {
    ($(#[$doc:meta])* $name:ident, $len:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(u16);

        impl $name {
            /// Every slot but 0, which stays empty.
            pub fn all() -> impl Iterator<Item = Self> {
                (1..$len).map(|index| Self(index as u16))
            }

            /// Slot `count + 1`, if the table has that many slots.
            pub fn nth(count: usize) -> Option<Self> {
                (count + 1 < $len).then(|| Self(count as u16 + 1))
            }

            #[inline]
            pub(crate) fn unpack(bits: u32) -> Self {
                Self((bits as usize % $len) as u16)
            }

            #[inline]
            pub fn index(self) -> usize {
                usize::from(self.0) % $len
            }
        }
    };
}

/// Declares an enum with a list of its variants and their names.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$about])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

mod counters;
mod cpu;
mod entries;
mod event;
mod interface;
pub mod layout;
mod limit;
mod memory;
mod old_tables;
mod paths;
mod queue;
mod reader;
mod routing;
mod stage;
mod streams;
mod terminals;
mod trie;
mod writer;

pub use counters::{Counter, Counters, DropReason};
pub use entries::{
    Duty, Label, Location, NextHop, NextHopId, PathSet, PathSetId, Port, PortFlags, PortId, Role,
    Terminal,
};
pub use event::{AddressUse, Event, HeldFrame, Injection, Request, RoutingEvent};
pub use interface::{Interface, Radio, RadioMode, XdpFeatures};
pub use limit::RateLimit;
pub use memory::{Capacity, Memory, Table};
pub use old_tables::OldTables;
pub use queue::Queue;
pub use reader::Fib;
pub use routing::{Adjacency, AdjacencyId, GroupId};
pub use stage::Stage;
pub use streams::{Domain, OutputSet, Stream};
pub use trie::{Route, RouteChange, RouteReader, Trie, TrieUsage};
pub use writer::{TableFull, Update, Writer};

/// One step of the hashes that both engines compute.
#[inline]
pub fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ word).wrapping_mul(layout::HASH_MULTIPLIER).rotate_left(32)
}
