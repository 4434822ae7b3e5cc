//! What every routing protocol implements, and the list of those protocols.

use std::io;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;

use crate::router::{DemandCommand, DemandEvent, Export, Exported, Link, RouteChange, Source};

/// Expands one macro rule over the list of routing protocols.
///
/// An entry has the protocol's type, its module, the preference of its routes, and the help of
/// its `show` command. The module's name is also the protocol's name in the configuration, the
/// log and `show`. Everything that exists once for each protocol is generated from this list,
/// so the compiler names each part that a new entry still needs.
#[macro_export]
macro_rules! with_protocols {
    ($($rule:tt)*) => {
        macro_rules! expand { $($rule)* }
        expand! {
            Ospf ospf (110, "OSPF's neighbors, interfaces, database or routes"),
            Ripng ripng (120, "RIPng's routes, neighbors or interfaces"),
            Loadng loadng (130, "LOADng's routes and other sets"),
        }
    };
}

/// A routing protocol for IPv6, as a state machine.
///
/// The caller passes in what has happened, calls [`poll`](Self::poll), and then empties the
/// queues that the `take_` and `next_` methods read.
pub trait Protocol: Send + 'static {
    type Config: Send + 'static;
    /// The protocol's name in messages, such as "RIPng".
    const NAME: &str;
    const SOURCE: Source;
    const SOCKET: SocketSpec;
    /// The longest time that the caller waits for [`has_stopped`](Self::has_stopped).
    const STOP_TIMEOUT: Duration = Duration::ZERO;

    /// Adds to an error from opening the socket what the operator needs to know.
    fn explain_socket_error(error: io::Error) -> io::Error {
        error
    }

    /// The same seed and the same inputs give the same outputs. Every port is down at first.
    fn new(config: Self::Config, seed: u64, now: Instant) -> Self;

    /// Whether only a new instance can take this configuration.
    fn needs_restart(&self, _config: &Self::Config) -> bool {
        false
    }

    /// Applies what differs, and disturbs no other port. A new port is down at first.
    fn reconfigure(&mut self, now: Instant, config: Self::Config);

    /// A port came up or changed, or with `None` went down.
    fn set_link(&mut self, now: Instant, port: PortId, link: Option<Link>);

    /// Gives the time since 1970, for a protocol that puts it in its packets.
    fn set_time(&mut self, _now: Instant, _posix: Duration) {}

    fn receive(&mut self, now: Instant, port: PortId, datagram: &Datagram);

    /// Takes changes to the RIB's routes that the protocol has subscribed to.
    fn import(&mut self, now: Instant, changes: Exported);

    /// Does all that is due, and returns when to call again.
    fn poll(&mut self, now: Instant) -> Option<Instant>;

    /// A new subscription, which replaces the last. The RIB then sends all its matching routes
    /// again. No source of routes may be in two of the exports.
    fn take_subscription(&mut self) -> Option<Vec<Export>>;

    /// The protocol's routes that have changed since the last call, in order.
    fn take_route_changes(&mut self) -> Vec<RouteChange>;

    /// The next packet to send, and its port. The kernel routes a packet that has no port.
    fn next_transmit(&mut self) -> Option<(Option<PortId>, Datagram)>;

    /// Logs a packet that could not be sent. The log takes a message's source from its module.
    fn send_failed(&self, error: &io::Error);

    /// Whether a port that is no longer configured must stay up, to withdraw its routes.
    fn is_leaving(&self, _port: PortId) -> bool {
        false
    }

    /// Begins to withdraw this router's routes from the network.
    fn stop(&mut self, _now: Instant) {}

    fn has_stopped(&self) -> bool {
        true
    }

    /// Queues the last packets, which tell the neighbours that this router has gone.
    fn say_goodbye(&mut self, _now: Instant) {}

    /// Returns the protocol itself if it finds routes on demand.
    fn on_demand(&mut self) -> Option<&mut dyn OnDemand> {
        None
    }
}

/// The further methods of a protocol that finds a route only when a packet needs one.
pub trait OnDemand {
    /// The prefixes in which the protocol looks for destinations.
    fn prefixes(&self) -> &[Ipv6Net];

    fn observe(&mut self, now: Instant, event: DemandEvent);

    /// The router executes these commands after the route changes that came before them.
    fn take_commands(&mut self) -> Vec<DemandCommand>;

    /// The destination and the result of a route discovery that has ended.
    fn next_outcome(&mut self) -> Option<(Ipv6Addr, Outcome)>;
}

/// The result of a route discovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Found,
    Unanswered { requests: u16 },
}

/// The socket that a protocol needs. One socket serves all its ports.
#[derive(Clone, Copy, Debug)]
pub struct SocketSpec {
    pub transport: Transport,
    /// The multicast groups to join on each port.
    pub groups: &'static [Ipv6Addr],
    /// Whether the protocol may send from an address that the host has just lost.
    pub free_bind: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Transport {
    /// IPv6 itself, with this protocol number.
    Raw(u8),
    /// UDP, on this port.
    Udp(u16),
}

/// A routing protocol's packet, in either direction. Without UDP, both port numbers are 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: SocketAddrV6,
    pub destination: SocketAddrV6,
    pub hop_limit: u8,
    pub payload: Vec<u8>,
}

impl Datagram {
    /// A packet for one link, with the same port number at both ends.
    pub fn on_link(source: Ipv6Addr, destination: Ipv6Addr, port: u16, payload: Vec<u8>) -> Self {
        let [source, destination] =
            [source, destination].map(|ip| SocketAddrV6::new(ip, port, 0, 0));
        Self { source, destination, hop_limit: 1, payload }
    }

    /// The source address and the destination address.
    pub fn addresses(&self) -> (Ipv6Addr, Ipv6Addr) {
        (*self.source.ip(), *self.destination.ip())
    }
}
