//! The configuration of the IPv6 router.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::Ipv6Addr;
use std::time::Duration;

use control::router::{self, Advertising, Path, Refusal, Source, Target};
use fib::layout::MAX_PATHS;
use serde::{Deserialize, Serialize};
use wire::ra::Advertisement;

use super::values::{Address, Number, Prefix, Rule, Time};
use super::{Config, Fault, Port, PortName, Role, RouteType};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Routing {
    pub max_routes: Number<1, 16_000_000>,
    pub mirror: bool,
    pub mirror_filter: Vec<Rule>,
    pub icmp_rate: Number<0, 1_000_000>,
    pub reachable_time: Time<1, 3600>,
}

impl Default for Routing {
    fn default() -> Self {
        Self {
            max_routes: Number(1_000_000),
            mirror: true,
            mirror_filter: Vec::new(),
            icmp_rate: Number(100),
            reachable_time: Time(Duration::from_secs(30)),
        }
    }
}

/// A port's Router Advertisements. The bounds are those of RFC 4861, 6.2.1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ra {
    interval: Time<4, 1800>,
    lifetime: Option<Time<0, 9000>>,
    prefixes: Option<Vec<Prefix>>,
    valid_lifetime: Time<0, { u32::MAX }>,
    preferred_lifetime: Time<0, { u32::MAX }>,
    mtu: Option<Number<1280, 65_535>>,
    rdnss: Vec<Address>,
    managed: bool,
    other: bool,
}

impl Default for Ra {
    fn default() -> Self {
        Self {
            interval: Time(Duration::from_secs(600)),
            lifetime: None,
            prefixes: None,
            valid_lifetime: Time(Duration::from_hours(24)),
            preferred_lifetime: Time(Duration::from_hours(4)),
            mtu: None,
            rdnss: Vec::new(),
            managed: false,
            other: false,
        }
    }
}

impl Ra {
    pub fn settings(&self) -> Result<Advertising, String> {
        let interval = self.interval.0;
        let lifetime = self.lifetime.map_or(self.interval.0 * 3, |it| it.0);
        let (most_prefixes, most_servers) =
            (Advertisement::MAX_PREFIXES, Advertisement::MAX_DNS_SERVERS);
        if !lifetime.is_zero() && lifetime < interval {
            return Err("ra.lifetime must be 0 or at least ra.interval, or hosts lose the router in between".into());
        } else if self.preferred_lifetime.0 > self.valid_lifetime.0 {
            return Err("ra.preferred_lifetime is longer than ra.valid_lifetime, so hosts would ignore the prefixes".into());
        } else if self.prefixes.as_ref().is_some_and(|it| it.len() > most_prefixes)
            || self.rdnss.len() > most_servers
        {
            return Err(format!(
                "an advertisement holds at most {most_prefixes} prefixes and {most_servers} DNS servers"
            ));
        }
        Ok(Advertising {
            interval,
            lifetime: lifetime.as_secs() as u16,
            prefixes: self.prefixes.as_ref().map(|all| all.iter().map(|it| it.0).collect()),
            valid_lifetime: self.valid_lifetime.0.as_secs() as u32,
            preferred_lifetime: self.preferred_lifetime.0.as_secs() as u32,
            mtu: self.mtu.map(|mtu| mtu.0 as u16),
            dns_servers: self.rdnss.iter().map(|it| it.0).collect(),
            managed: self.managed,
            other: self.other,
        })
    }
}

/// A static route, from the file or the command line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub prefix: Prefix,
    #[serde(rename = "type", default)]
    pub kind: RouteType,
    pub via: Option<Address>,
    pub port: Option<PortName>,
    pub preference: Option<Number<1, 255>>,
    pub metric: Option<Number<0, { u32::MAX }>>,
}

impl Route {
    /// Converts the route to the RIB's form, on a node with these ports.
    pub fn resolve(&self, ports: &[Port]) -> Result<router::Route, String> {
        let routed = || ports.iter().filter(|port| port.role == Role::Routed);
        let names = routed().map(Port::name).collect::<Vec<&str>>().join(", ");
        if names.is_empty() {
            return Err("this node has no routed port, so it takes no routes".into());
        }
        let find = |name: &PortName| {
            let found = routed().find(|port| port.name() == name.as_str() && !name.is_glob());
            found
                .map(Port::id)
                .ok_or_else(|| format!("{name} is not a routed port; those are {names}"))
        };
        let is_station =
            |it: Ipv6Addr| !(it.is_multicast() || it.is_unspecified() || it.is_loopback());
        let path = |path: Path| Target::Paths(vec![path]);
        let port = self.port.as_ref().map(find).transpose()?;
        let target = match (self.kind, self.via.map(|via| via.0), port) {
            (RouteType::Blackhole, None, None) => Target::Blackhole,
            (RouteType::Unreachable, None, None) => Target::Unreachable,
            (RouteType::Blackhole | RouteType::Unreachable, ..) => {
                return Err("a route that discards packets takes no via or port".into());
            }
            (_, Some(via), _) if !is_station(via) => {
                return Err(format!("{via} cannot be a next hop"));
            }
            (_, Some(via), Some(port)) => path(Path::Gateway(port, via)),
            (_, Some(via), None) if via.is_unicast_link_local() => {
                return Err(format!("{via} is link-local, so the route needs a port"));
            }
            (_, Some(via), None) => path(Path::Recursive(via)),
            (_, None, Some(port)) => path(Path::OnLink(port)),
            (_, None, None) => {
                return Err(
                    "a route needs a via or a port, unless it is a blackhole or unreachable".into(),
                );
            }
        };
        let preference = self.preference.map_or(Source::Static.preference(), |it| it.0 as u8);
        Ok(router::Route {
            preference,
            metric: self.metric.map_or(0, |it| it.0),
            ..router::Route::new(Source::Static, target)
        })
    }
}

impl Config {
    pub(super) fn validate_routes(&self) -> Result<(), Fault> {
        let ports = self.expand(&[]).ports_and_globs();
        // Routes with the same prefix and preference are one route with several paths.
        let mut seen: HashMap<_, (RouteType, usize)> = HashMap::new();
        for spanned in &self.routes {
            let route = spanned.get_ref();
            let fault = |cause: &dyn Display| {
                Fault::at(spanned, format!("route {}: {cause}", route.prefix.0))
            };
            let preference = route.resolve(&ports).map_err(|cause| fault(&cause))?.preference;
            let (kind, paths) = seen.entry((route.prefix.0, preference)).or_insert((route.kind, 0));
            *paths += 1;
            if *kind != route.kind {
                return Err(fault(&"the prefix has a route of another type"));
            } else if *paths > MAX_PATHS {
                return Err(fault(&Refusal::TooManyPaths));
            }
            let (wanted, limit) = (seen.len(), self.routing.max_routes.0 as usize);
            if wanted > limit {
                return Err(fault(&Refusal::TooManyRoutes { wanted, limit }));
            }
        }
        Ok(())
    }
}
