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

/// An event from the mesh's ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A terminal sent a frame on a port where the tables do not have that terminal.
    Terminal(PortId, Terminal),
    /// A local terminal used an address.
    Address(Terminal, IpAddr, AddressUse),
    /// A local terminal asks who has an address.
    Request(Request),
    /// A local DHCP server granted a lease, or a client gave one back.
    Lease(PortId, Vlan, dhcp::Lease),
    /// A rate-limited frame to hold, and to inject if the listening port becomes the forwarder.
    Early(PortId, Injection),
    /// A local terminal sent an MLD message.
    Mld(PortId, Terminal, Mld),
    /// A node answered a ping from this node.
    Pong(NodeId, Ping),
}

/// How much a frame proves about an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressUse {
    /// The terminal owns the address, and the frame has all that a proxy needs to answer for it.
    Owns { router: bool },
    /// The terminal sent from the address. The frame does not say whether the terminal is a router.
    SendsFrom,
    /// The terminal is checking that nobody else owns the address (duplicate address detection).
    Probes,
}

/// An ARP request or a Neighbor Solicitation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub port: PortId,
    pub requester: Terminal,
    pub sender: IpAddr,
    pub target: IpAddr,
    pub frame: HeldFrame,
}

/// An event from a routed port, with the ingress port. Events that carry a frame are rate-limited,
/// as they cost an allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoutingEvent {
    /// A neighbour discovery message, and its Ethernet source.
    Nd(PortId, Mac, Nd),
    Mld(PortId, Mld),
    /// A frame that waits for address resolution or route discovery, with its hop limit unchanged.
    Unresolved(PortId, AdjacencyId, Vec<u8>),
    /// The start of a frame whose sender must get an ICMPv6 error.
    Undeliverable(PortId, IcmpError, Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Injection {
    /// Send this frame out of the port.
    Send(PortId, Vec<u8>),
    /// Control has no answer to this request, which arrived on the port: forward it.
    Release(PortId, HeldFrame),
    /// Handle this frame, which was held until the listening port became the forwarder.
    Resume(PortId, Vec<u8>),
}
