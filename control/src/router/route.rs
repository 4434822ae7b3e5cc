//! A route, as its source gives it to the RIB.

use std::fmt;
use std::net::Ipv6Addr;

use fib::PortId;
use fib::layout::MAX_PATHS;
use ipnet::Ipv6Net;

/// A prefix with its route as it now is, or with `None` if the route has gone.
pub type RouteChange = (Ipv6Net, Option<Route>);

crate::with_protocols!(($($name:ident $module:ident ($preference:literal, $help:literal),)*) => {
    /// Where a route comes from.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Source {
        /// One of the host's own addresses.
        Local,
        Connected,
        Static,
        $($name,)*
    }

    impl Source {
        pub const PROTOCOLS: &[Self] = &[$(Self::$name),*];

        /// Among the routes to a prefix, the usable one with the lowest preference is used.
        pub fn preference(self) -> u8 {
            match self {
                Self::Local | Self::Connected => 0,
                Self::Static => 1,
                $(Self::$name => $preference,)*
            }
        }

        pub fn name(self) -> &'static str {
            match self {
                Self::Local => "local",
                Self::Connected => "connected",
                Self::Static => "static",
                $(Self::$name => stringify!($module),)*
            }
        }
    }
});

impl Source {
    /// Whether the source's routes count towards `max_routes`. The host must stay reachable when
    /// the table is full.
    pub(super) fn is_limited(self) -> bool {
        self > Self::Connected
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Path {
    /// The destination itself is on the port's link.
    OnLink(PortId),
    Gateway(PortId, Ipv6Addr),
    /// A next hop that is resolved through other routes.
    Recursive(Ipv6Addr),
}

impl Path {
    pub fn port(&self) -> Option<PortId> {
        if let Self::OnLink(port) | Self::Gateway(port, _) = *self { Some(port) } else { None }
    }

    /// Given the path to `gateway`, returns the path to the destinations behind that gateway.
    pub(crate) fn via(self, gateway: Ipv6Addr) -> Self {
        if let Self::OnLink(port) = self { Self::Gateway(port, gateway) } else { self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    /// Flows are spread over these paths.
    Paths(Vec<Path>),
    Blackhole,
    Unreachable,
    Local,
    /// Packets wait while a protocol looks for a better route.
    OnDemand,
    /// A single path to this address. The router reports when the path is used. It resolves to
    /// `Paths`.
    Watched(Ipv6Addr, Path),
}

impl Target {
    pub fn paths(&self) -> &[Path] {
        match self {
            Self::Paths(paths) => paths,
            Self::Watched(_, path) => std::slice::from_ref(path),
            _ => &[],
        }
    }

    pub(super) fn watched(&self) -> Option<Ipv6Addr> {
        if let Self::Watched(address, _) = *self { Some(address) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub source: Source,
    pub preference: u8,
    pub metric: u32,
    pub target: Target,
    /// The route tag. The RIB only passes it on to protocols that redistribute the route.
    pub tag: u32,
    /// The route is used for forwarding, but never exported.
    pub private: bool,
}

impl Route {
    pub fn new(source: Source, target: Target) -> Self {
        Self { source, preference: source.preference(), metric: 0, target, tag: 0, private: false }
    }
}

/// Why routes were not added. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    TooManyRoutes {
        wanted: usize,
        limit: usize,
    },
    OutOfMemory,
    TooManyPaths,
    TooManyGroups,
    /// The prefix has a route of another kind, which a path cannot be added to.
    Conflict,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyRoutes { wanted, limit } => {
                write!(
                    f,
                    "that makes {wanted} routes, and the table holds {limit}: raise routing.max_routes"
                )
            }
            Self::OutOfMemory => {
                f.write_str("the lookup table is out of memory: raise routing.max_routes")
            }
            Self::TooManyPaths => write!(f, "a route has at most {MAX_PATHS} next hops"),
            Self::TooManyGroups => f.write_str("there are too many different next hops"),
            Self::Conflict => {
                f.write_str("the prefix has a route of another type: delete that first")
            }
        }
    }
}

impl std::error::Error for Refusal {}

/// Whether a route can lead to this address. All of ::/64 is reserved.
pub(crate) fn is_routable(address: Ipv6Addr) -> bool {
    !address.is_multicast() && !address.is_unicast_link_local() && address.to_bits() >> 64 != 0
}
