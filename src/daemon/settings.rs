//! From a configuration to what each part of the daemon is told. Start-up and reload both go this way.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use control::router::{self, Filter, Router, Source, Target};
use control::wmrp::Refresh;
use dataplane::pipeline::Policy;
use fib::{Interface, PortId};
use ipnet::Ipv6Net;
use runtime::netlink::Netlink;
use tracing::warn;
use wire::{Mac, NodeId};

use super::{Daemon, log, protocols};
use crate::config::{Config, Files, Flood, Keys, Rule};

/// The static routes, by prefix and then by preference.
pub type StaticRoutes = BTreeMap<Ipv6Net, BTreeMap<u8, router::Route>>;

/// A configuration with its files read and its interfaces looked up, ready to be applied.
pub struct Settings {
    /// The configuration, with its globs expanded.
    pub config: Config,
    /// The interface of each port, if that interface exists.
    pub interfaces: Vec<Option<Interface>>,
    pub wmrp: control::wmrp::Config,
    pub host_mac: Mac,
    pub policy: Policy,
    protocols: protocols::Settings,
    routes: StaticRoutes,
}

/// What stays the same from one configuration to the next.
#[derive(Clone, Default)]
pub struct Constants {
    /// The name of the port in each slot.
    slots: Vec<String>,
    /// The MAC address that IDs are derived from.
    pub id_address: Option<Mac>,
    /// The keys as of the last reload, so that a changed key file takes effect only at the next.
    pub keys: Keys,
}

impl Settings {
    pub fn read(
        written: &Config,
        constants: &mut Constants,
        netlink: &mut Netlink,
    ) -> Result<Self> {
        let names = written.has_globs().then(|| netlink.ethernet_names()).transpose();
        let mut config =
            written.expand(&names.context("cannot list the interfaces")?.unwrap_or_default());
        config.assign_slots(&mut constants.slots);
        let ports = config.ports();
        let mesh = &config.mesh;
        let mut files = Files { keys: constants.keys.clone(), ..Files::default() };
        let interfaces = look_up(&config, netlink)?;
        let mut address =
            || *constants.id_address.get_or_insert_with(|| lowest_address(&config, &interfaces));
        let (node_id, host_mac) = match config.node_id {
            Some(id) => (id.0, id.0.host_mac()),
            None => (NodeId::derive(address()), NodeId::derive_host_mac(address())),
        };
        let wmrp = control::wmrp::Config {
            node_id,
            derived_id: config.node_id.is_none(),
            keys: config.mesh_keys(&mut files)?,
            ageing: mesh.ageing.0,
            max_terminals: mesh.max_terminals.0 as usize,
            refresh: if mesh.fixed_periods { Refresh::Fixed } else { Refresh::BackOff },
        };
        let protocols = protocols::Settings::read(&config, &mut files, &mut || {
            let Mac([_, _, low @ ..]) = address();
            u32::from_be_bytes(low)
        })?;
        files.warnings.iter().for_each(|warning| warn!("{warning}"));
        constants.keys = files.keys;
        let flood_rate = |index: usize| {
            let port = ports.iter().find(|port| port.id() == PortId::new(index));
            port.and_then(|port| port.flood_rate).unwrap_or(mesh.flood_rate).0
        };
        let policy = Policy {
            flood_rates: std::array::from_fn(flood_rate),
            flood_everything: mesh.flood == Flood::All,
            icmp_rate: config.routing.icmp_rate.0,
        };
        let routes = static_routes(&config)?;
        Ok(Self { config, interfaces, wmrp, host_mac, policy, protocols, routes })
    }
}

/// Fails if the two differ in what only a restart can change. Neither has its globs expanded.
pub fn check_reloadable(old: &Config, new: &Config) -> Result<()> {
    let changes = [
        ("node_id", old.node_id != new.node_id),
        ("control.group", old.control.group != new.control.group),
        ("dataplane.cpus", old.dataplane.cpus != new.dataplane.cpus),
        ("mesh.interface", old.mesh.interface != new.mesh.interface),
        ("mesh.max_terminals", old.mesh.max_terminals != new.mesh.max_terminals),
        ("routing.max_routes", old.routing.max_routes != new.routing.max_routes),
        ("the first routed port", !old.is_router() && new.is_router()),
    ];
    let changed: Vec<&str> =
        changes.into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key).collect();
    ensure!(
        changed.is_empty(),
        "it takes a restart to change {}: run `systemctl restart rbridge`, or stop the daemon with SIGUSR2 and start it again",
        changed.join(" and ")
    );
    Ok(())
}

impl Daemon {
    /// Changes what differs. `installed` has the static routes that the last configuration gave.
    pub(super) fn apply(&self, settings: Settings, installed: &mut StaticRoutes) -> Result<()> {
        let Settings { config, wmrp, policy, protocols, routes, .. } = settings;
        self.protocols.configure(protocols, &self.rib)?;
        log::configure(config.log);
        self.wmrp.call(|service| service.change(|protocol, _| protocol.reconfigure(wmrp)));
        let routing = config.routing.clone();
        let filter = mirror_filter(&config);
        self.rib.call(move |rib| {
            rib.router().reconfigure(routing.reachable_time.0, routing.icmp_rate.0);
            rib.refilter_mirror(filter);
        });
        self.ports.call(move |ports| ports.configure(&config, &policy));

        let mut old = std::mem::take(installed);
        let result;
        (*installed, result) = self.rib.call(move |rib| {
            let result = replace_routes(rib.router(), &mut old, routes);
            (old, result)
        });
        result
    }
}

pub fn mirror_filter(Config { routing, .. }: &Config) -> Option<Filter> {
    routing.mirror.then(|| Rule::filter(&routing.mirror_filter))
}

fn replace_routes(
    router: &mut Router,
    installed: &mut StaticRoutes,
    wanted: StaticRoutes,
) -> Result<()> {
    let now = Instant::now();
    let shrinks = |prefix: &Ipv6Net, old: &mut BTreeMap<u8, router::Route>| {
        wanted
            .get(prefix)
            .is_none_or(|new| old.keys().any(|preference| !new.contains_key(preference)))
    };
    let gone: Vec<Ipv6Net> = installed.extract_if(.., shrinks).map(|(prefix, _)| prefix).collect();
    router.remove_routes(now, &gone, Source::Static);
    for (prefix, routes) in wanted {
        for (preference, route) in routes {
            if installed.get(&prefix).and_then(|old| old.get(&preference)) != Some(&route) {
                router
                    .set_routes(now, &[prefix], &route)
                    .with_context(|| format!("cannot add {prefix}"))?;
                installed.entry(prefix).or_default().insert(preference, route);
            }
        }
    }
    Ok(())
}

fn static_routes(config: &Config) -> Result<StaticRoutes> {
    let ports = config.ports_and_globs();
    let mut all = StaticRoutes::new();
    for written in config.routes.iter().map(|route| route.get_ref()) {
        let mut route = written.resolve(&ports).map_err(anyhow::Error::msg)?;
        let routes = all.entry(written.prefix.0).or_default();
        if let (Target::Paths(paths), Some(earlier)) =
            (&mut route.target, routes.get(&route.preference))
        {
            paths.extend(earlier.target.paths());
        }
        routes.insert(route.preference, route);
    }
    Ok(all)
}

pub fn look_up(config: &Config, netlink: &mut Netlink) -> Result<Vec<Option<Interface>>> {
    let mut find =
        |name: &str| netlink.interface(name).with_context(|| format!("cannot look up port {name}"));
    config.ports().iter().map(|port| find(port.name())).collect()
}

/// What an ID is derived from, so that the order of the ports does not matter.
fn lowest_address(config: &Config, interfaces: &[Option<Interface>]) -> Mac {
    // The mesh interface is there or not, as the last run ended, and must not change the ID.
    let own = config.mesh_ends();
    let real =
        interfaces.iter().flatten().filter(|it| own.iter().all(|end| end.as_str() != it.name));
    real.filter_map(|it| it.mac).min().unwrap_or_else(|| {
        warn!("no port exists yet to derive an ID from, so it is random; set node_id for one that stays");
        Mac(std::array::from_fn(|_| fastrand::u8(..)))
    })
}
