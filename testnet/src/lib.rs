//! A virtual network, on which the protocols' tests, the simulator and the fuzz targets all run.
//!
//! A [`Node`] is a state machine that receives packets and is polled. A [`Network`] joins the
//! ports of its nodes with [`Link`]s, and owns the only clock and the only random generator,
//! so the same seed gives the same run.
//!
//! The clock jumps from one event to the next. In each step the network first delivers the
//! packets that arrive at that time. It then polls every node that received a packet, was
//! changed, or reached its deadline. Last, it transmits what those nodes sent, in the order of
//! their IDs. The nodes of one step cannot affect each other, so they can be polled in parallel.
//!
//! | To model | Use |
//! |---|---|
//! | a point-to-point link, or a shared one | [`Network::connect`], [`Network::attach`] |
//! | a radio, whose neighbours do not hear each other | one link for each neighbour, all on one port |
//! | delay | [`Link::delay`] |
//! | a limited rate | [`Link::set_rate`] |
//! | loss | [`Network::loss`], [`Link::set_loss`], [`Network::loss_pattern`], [`End::mtu`] |
//! | a broken link, a partition | [`Link::cut`], [`Network::partition`] |
//! | a crash, a reboot | [`Network::kill`], [`Network::boot`] |
//!
//! [`plan`] has the addresses that tests give their nodes, and [`routing`] has a node that runs
//! any routing protocol.

mod link;
mod network;
pub mod plan;
mod queue;
pub mod routing;

use std::fmt::Debug;
use std::time::{Duration, Instant};

use fib::PortId;

pub use link::{End, Link};
pub use network::{Host, Network, Sent};
pub use queue::Queue;

/// The adapter between a protocol and the [`Network`].
pub trait Node {
    /// A small number or a letter. The network keeps its nodes in an array with this index.
    type Id: Copy + Ord + Debug + TryInto<usize>;
    type Packet: Clone;
    /// How many times in a row `poll` may return a deadline that is not in the future.
    const MAX_REPOLLS: u32 = 0;

    fn receive(&mut self, now: Instant, port: PortId, packet: Self::Packet);

    /// Does what is due, adds the packets to transmit to `sent`, and returns the next deadline.
    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Self::Packet)>) -> Option<Instant>;

    /// Whether a packet is addressed to a port. A link carries it only to such ports.
    fn is_for(_packet: &Self::Packet, _node: Self::Id, _port: PortId) -> bool {
        true
    }

    /// The size of a packet in bytes, for [`End::mtu`] and [`End::sent_bytes`].
    fn size(_packet: &Self::Packet) -> usize {
        0
    }

    /// The bytes that a packet takes in a [`Queue`].
    fn queued_size(packet: &Self::Packet) -> usize {
        Self::size(packet)
    }

    /// Whether a packet overtakes the others in a [`Queue`].
    fn has_priority(_packet: &Self::Packet) -> bool {
        false
    }
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Makes a harness with a field `net` dereference to that [`Network`] of the given node type.
#[macro_export]
macro_rules! deref_to_network {
    ($harness:ty, $node:ty) => {
        impl std::ops::Deref for $harness {
            type Target = $crate::Network<$node>;

            fn deref(&self) -> &Self::Target {
                &self.net
            }
        }

        impl std::ops::DerefMut for $harness {
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.net
            }
        }
    };
}
