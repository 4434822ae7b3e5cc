//! The control plane.
//!
//! A protocol is a state machine that does no I/O and reads no clock: events
//! and `now` go in, and [`Output`]s and the next deadline come out. The
//! [`runtime`] gives each one a thread, sockets and real time. Tests give the
//! same code a virtual clock.

mod cooldown;
mod keys;
pub mod loadng;
pub mod mld;
pub mod ospf;
pub mod ripng;
pub mod router;
pub mod runtime;
pub mod wmrp;

use fib::{Injection, PortId, Update};

/// What a protocol asks of the world.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send a frame on the protocol's own socket.
    Transmit(PortId, Vec<u8>),
    Update(Update),
    Inject(Injection),
}
