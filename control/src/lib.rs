//! The control plane's protocols.
//!
//! A protocol is a state machine that does no I/O and reads no clock: events and `now` go in,
//! and packets, table changes and the next deadline come out. The `runtime` crate gives each
//! one a thread, sockets and real time. The `testnet` crate gives the same code a virtual network.
//!
//! The routing protocols ([`ospf`], [`ripng`] and [`loadng`]) exchange IPv6 datagrams and give
//! routes to the RIB. They implement [`Protocol`], so one driver runs them all.
//!
//! The [`router`] owns the RIB, and [`wmrp`] runs the mesh. Each of the two has an [`mld`] part.
//! They are polled in the same way, but they exchange Ethernet frames and FIB updates with the
//! dataplane and have no IPv6 socket, so each has its own methods and its own service in `runtime`.
//!
//! The folders are alike. `mod.rs` has the state and says how data moves, `config` has what can be
//! set, and `view` has what `rbridge show` sees. Packets come in through `receive` and leave
//! through `send`.

#![forbid(unsafe_code)]

mod cooldown;
mod keys;
pub mod loadng;
pub mod mld;
pub mod ospf;
mod protocol;
pub mod ripng;
pub mod router;
pub mod wmrp;

use fib::{Injection, PortId, Update};

pub use protocol::{Datagram, OnDemand, Outcome, Protocol, SocketSpec, Transport};

/// What [`wmrp::Wmrp`] asks its caller to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send a frame on the protocol's own socket.
    Transmit(PortId, Vec<u8>),
    Update(Update),
    Inject(Injection),
}
