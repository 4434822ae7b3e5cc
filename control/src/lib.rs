//! The control plane.
//!
//! A protocol is a state machine that does no I/O and reads no clock: events
//! and `now` go in, and packets, table changes and the next deadline come out.
//! The [`runtime`] gives each one a thread, sockets and real time. Tests give
//! the same code a virtual clock.
//!
//! All are driven alike. Tell one of a port (`set_port`, `set_link`), a packet (`receive`)
//! or something seen elsewhere (`observe`). Then call `poll`, which does what is due and
//! returns when to call again, and empty its queues (`next_*`, `take_*`).
//!
//! Their folders are alike too. `mod.rs` has the state and says how data moves, `config` has
//! what can be set, and `view` what `rbridge show` sees. In the four that find routes, packets
//! come in through `receive` and leave through `send`, and `neighbors` and `routes` hold
//! what is learned.

#![forbid(unsafe_code)]

mod cooldown;
mod keys;
pub mod loadng;
pub mod mld;
pub mod ospf;
pub mod ripng;
pub mod router;
pub mod wmrp;

use fib::{Injection, PortId, Update};

/// What [`wmrp::Wmrp`] asks of the world.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send a frame on the protocol's own socket.
    Transmit(PortId, Vec<u8>),
    Update(Update),
    Inject(Injection),
}
