//! The forwarding tables, and all else that control and forwarding share.
//!
//! There is one copy of the tables. It lives in memory-mapped BPF arrays, where
//! the XDP program and the workers both read it, or on the heap in tests. One
//! [`Writer`] applies [`Update`]s; any number of [`Fib`] handles read, with no
//! lock. [`layout`] says why that is safe.
//!
//! In the other direction the workers report [`Event`]s, and control answers
//! some with an [`Injection`]. All three travel through a [`Queue`].

mod counters;
mod entries;
mod event;
mod interface;
pub mod layout;
mod memory;
mod queue;
mod reader;
mod terminals;
mod writer;

pub use counters::{Counter, Counters, DropReason};
pub use entries::{Label, Location, NextHop, NextHopId, Port, PortFlags, PortId, Role, Terminal};
pub use event::{Event, Evidence, HeldFrame, Injection, Request};
pub use interface::{Interface, XdpFeatures};
pub use memory::Table;
pub use queue::Queue;
pub use reader::Fib;
pub use writer::{Capacity, TableFull, Update, Writer};
