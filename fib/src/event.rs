//! What the workers tell control, and how it answers.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use wire::icmpv6::Error as IcmpError;
use wire::mld::Mld;
use wire::nd::Nd;
use wire::ping::Ping;
use wire::{Mac, NodeId, Vlan, dhcp};

use crate::{AdjacencyId, PortId, Terminal};

/// A short frame that waits for control's decision.
pub type HeldFrame = ArrayVec<u8, 128>;

/// From the mesh's ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A terminal sent from a port where the tables do not have it.
    Terminal(PortId, Terminal),
    /// A local terminal used an address.
    Address(Terminal, IpAddr, Evidence),
    /// A local terminal asks who has an address.
    Request(Request),
    /// A local DHCP server granted a lease, or a client gave one back.
    Lease(PortId, Vlan, dhcp::Lease),
    /// What to do if the port, which is listening, turns out to forward. These are rate-limited.
    Early(PortId, Injection),
    /// A local terminal spoke MLD.
    Mld(PortId, Terminal, Mld),
    /// A node answered one of our pings.
    Pong(NodeId, Ping),
}

/// How much a frame proves about an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// The terminal holds it, and this is all that a proxy needs to answer for it.
    Holds { router: bool },
    /// The terminal sent from it, which does not say whether it is a router.
    Uses,
    /// The terminal is checking that nobody else holds it.
    Wants,
}

/// An ARP request or a Neighbor Solicitation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub port: PortId,
    pub asker: Terminal,
    pub sender: IpAddr,
    pub target: IpAddr,
    pub frame: HeldFrame,
}

/// From routed ports, each with the port where the frame arrived. Those with a
/// frame are rate-limited, as they cost an allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoutingEvent {
    /// A neighbour discovery message, and its Ethernet source.
    Nd(PortId, Mac, Nd),
    Mld(PortId, Mld),
    /// A frame that lacks only its next hop's address, or a route that is found on demand.
    /// Its hop limit is not yet lowered.
    Unresolved(PortId, AdjacencyId, Vec<u8>),
    /// The start of a frame whose sender is owed an error.
    Undeliverable(PortId, IcmpError, Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Injection {
    /// Send this frame out of the port.
    Send(PortId, Vec<u8>),
    /// Control has no answer to this request, which arrived on the port: forward it.
    Release(PortId, HeldFrame),
    /// The port has turned out to be the forwarder: take in this frame, which came early.
    Resume(PortId, Vec<u8>),
}
