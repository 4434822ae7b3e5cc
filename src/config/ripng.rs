//! The `[ripng]` table, and a port's `ripng` table. `docs/ripng.md` describes each key.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use anyhow::Result;
use control::ripng::{self, Ripng, RouteAttributes, Settings, Timers};
use control::router::{Export, Source};
use serde::{Deserialize, Serialize};
use wire::ripng::INFINITY;

use super::keywords::{RouteSource, keyword};
use super::values::{Address, Number, Rule, Time};
use super::{Config, Configure, DeriveId, Fault, Files, Port, is_default};

type Metric = Number<1, { INFINITY as u32 - 1 }>;
type Tag = Number<0, 65_535>;

/// RIPng's preference on a border router. It outranks OSPF's.
const BORDER_PREFERENCE: u8 = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "struct Ripng")]
pub struct Table {
    update_interval: Time<1, 3600>,
    timeout: Option<Time<2, 86_400>>,
    garbage_time: Option<Time<1, 86_400>>,
    packet_gap: Time<0, 1>,
    max_routes: Number<1, 16_000_000>,
    preference: Option<Number<1, 255>>,
    default_route: Option<DefaultRoute>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    redistribute: Vec<Redistribute>,
}

impl Default for Table {
    fn default() -> Self {
        let default = ripng::Config::default();
        Self {
            update_interval: Time(default.timers.update),
            timeout: None,
            garbage_time: None,
            packet_gap: Time(default.timers.packet_gap),
            max_routes: Number(default.max_routes as u32),
            preference: None,
            default_route: None,
            redistribute: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DefaultRoute {
    metric: Option<Metric>,
    tag: Option<Tag>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Redistribute {
    from: RouteSource,
    metric: Option<Metric>,
    tag: Option<Tag>,
    #[serde(default)]
    filter: Vec<Rule>,
    #[serde(default)]
    except_tags: Vec<Number<0, { u32::MAX }>>,
}

impl Redistribute {
    fn settings(&self) -> ripng::Redistribute {
        let export = Export {
            sources: vec![self.from.into()],
            filter: Rule::filter(&self.filter),
            except_tags: self.except_tags.iter().map(|it| it.0).collect(),
        };
        ripng::Redistribute { export, attributes: attributes(self.metric, self.tag) }
    }
}

fn attributes(metric: Option<Metric>, tag: Option<Tag>) -> RouteAttributes {
    RouteAttributes { metric: metric.map_or(1, |it| it.0 as u8), tag: tag.map(|it| it.0 as u16) }
}

impl Table {
    /// The defaults keep the proportions of RFC 2080, 2.3.
    fn timers(&self) -> Timers {
        let update = self.update_interval.0;
        Timers {
            update,
            timeout: self.timeout.map_or(update * 6, |it| it.0),
            garbage: self.garbage_time.map_or(update * 4, |it| it.0),
            packet_gap: self.packet_gap.0,
        }
    }

    /// RIPng outranks OSPF on a border router. Two such routers would loop if each preferred the
    /// other's OSPF copy of a RIPng route.
    fn preference(&self) -> u8 {
        let has_copies_in_ospf = self.redistribute.iter().any(|it| {
            it.from == RouteSource::Ospf
                && it.tag.is_some_and(|tag| tag.0 != 0)
                && !it.except_tags.is_empty()
        });
        let default =
            if has_copies_in_ospf { BORDER_PREFERENCE } else { Source::Ripng.preference() };
        self.preference.map_or(default, |it| it.0 as u8)
    }

    fn validate(&self) -> Result<(), &'static str> {
        let timers = self.timers();
        let sources: BTreeSet<RouteSource> = self.redistribute.iter().map(|it| it.from).collect();
        if timers.timeout < timers.update * 2 {
            Err("timeout must be at least twice update_interval, or routes expire between updates")
        } else if timers.garbage < timers.update * 2 {
            Err(
                "garbage_time must be at least twice update_interval, or withdrawals may never be sent",
            )
        } else if sources.contains(&RouteSource::Ripng) {
            Err("redistribute cannot be from \"ripng\", whose routes are passed on anyway")
        } else if sources.len() < self.redistribute.len() {
            Err("redistribute has the same source twice")
        } else {
            Ok(())
        }
    }
}

keyword! {
    SplitHorizon {
        PoisonedReverse,
        Simple,
        Off,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Interface {
    passive: bool,
    cost: Metric,
    split_horizon: SplitHorizon,
    neighbors: Vec<Address>,
    targets: Vec<Address>,
    filter_in: Vec<Rule>,
    filter_out: Vec<Rule>,
}

impl Default for Interface {
    fn default() -> Self {
        Self {
            passive: false,
            cost: Number(1),
            split_horizon: SplitHorizon::PoisonedReverse,
            neighbors: Vec::new(),
            targets: Vec::new(),
            filter_in: Vec::new(),
            filter_out: Vec::new(),
        }
    }
}

impl Interface {
    fn validate(&self) -> Result<(), String> {
        let is_no_station = |it: &&Address| it.0.is_multicast() || it.0.is_unspecified();
        if let Some(Address(bad)) = self.neighbors.iter().find(is_no_station) {
            Err(format!("ripng.neighbors has {bad}, which nobody can send from"))
        } else if let Some(Address(bad)) =
            self.targets.iter().find(|it| !it.0.is_unicast_link_local())
        {
            Err(format!("ripng.targets has {bad}, and needs each router's link-local address"))
        } else if self.passive
            && *self != (Self { passive: true, cost: self.cost, ..Self::default() })
        {
            Err("a passive port sends and accepts nothing, so its ripng takes only cost".into())
        } else {
            Ok(())
        }
    }

    fn settings(&self, name: &str) -> Settings {
        let set = |addresses: &[Address]| {
            Vec::from_iter(addresses.iter().map(|it| it.0).collect::<BTreeSet<Ipv6Addr>>())
        };
        Settings {
            name: name.into(),
            passive: self.passive,
            cost: self.cost.0 as u8,
            split_horizon: match self.split_horizon {
                SplitHorizon::PoisonedReverse => ripng::SplitHorizon::PoisonedReverse,
                SplitHorizon::Simple => ripng::SplitHorizon::Simple,
                SplitHorizon::Off => ripng::SplitHorizon::Off,
            },
            neighbors: set(&self.neighbors),
            targets: set(&self.targets),
            filter_in: Rule::filter(&self.filter_in),
            filter_out: Rule::filter(&self.filter_out),
        }
    }
}

impl Configure for Ripng {
    fn validate(config: &Config) -> Result<(), Fault> {
        for port in &config.ports {
            let result = port.ripng.as_ref().map(Interface::validate);
            result.transpose().map_err(|cause| Fault::in_port(port, cause))?;
        }
        if !config.runs::<Self>() && !is_default(&config.ripng) {
            return Err(Fault::in_table("ripng", "does nothing, as no port has `ripng = {}`"));
        }
        config.ripng.validate().map_err(|cause| Fault::in_table("ripng", cause))
    }

    fn settings(config: &Config, _: &mut Files, _: DeriveId) -> Result<ripng::Config> {
        let table = &config.ripng;
        let interface = |port: &Port| Some((port.id(), port.ripng.as_ref()?.settings(port.name())));
        Ok(ripng::Config {
            interfaces: config.ports().iter().filter_map(interface).collect(),
            timers: table.timers(),
            max_routes: table.max_routes.0 as usize,
            preference: table.preference(),
            default_route: table.default_route.as_ref().map(|it| attributes(it.metric, it.tag)),
            redistribute: table.redistribute.iter().map(Redistribute::settings).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PORT: &str = "[[port]]\nname = \"eth0\"\nrole = \"routed\"\n";

    fn settings(text: &str) -> Result<ripng::Config, String> {
        let config = Config::parse(text).map_err(|fault| fault.cause)?;
        Ok(config.protocol_settings::<Ripng>(&mut Files::default(), &mut || 1).unwrap().unwrap())
    }

    #[test]
    fn an_empty_table_means_the_rfcs_defaults() {
        let interfaces = [(fib::PortId::new(0), Settings::new("eth0"))].into();
        let expected = ripng::Config { interfaces, ..ripng::Config::default() };
        assert_eq!(settings(&format!("{PORT}ripng = {{}}")), Ok(expected));
    }

    #[test]
    fn the_manuals_examples_are_valid_and_read_back_the_same() {
        let blocks = include_str!("../../docs/ripng.md").split("```toml\n").skip(1);
        let examples = Vec::from_iter(blocks.filter_map(|it| it.split("```").next()));
        assert_eq!(examples.len(), 2);
        for (text, preference) in examples.into_iter().zip([120, 100]) {
            assert_eq!(settings(text).unwrap().preference, preference);
            let printed = Config::parse(text).ok().unwrap().to_toml().unwrap();
            assert_eq!(settings(&printed).unwrap(), settings(text).unwrap());
        }
    }

    #[test]
    fn mistakes_are_explained() {
        let cases = [
            ("", "cost = 16", "16 is not from 1 to 15"),
            ("", "split_horizon = \"on\"", "not one of \"poisoned-reverse\", \"simple\", \"off\""),
            ("", "targets = [\"fd00::1\"]", "port eth0: ripng.targets has fd00::1"),
            ("", "neighbors = [\"ff02::9\"]", "ripng.neighbors has ff02::9"),
            ("", "passive = true, filter_in = [\"deny ::/0\"]", "takes only cost"),
            ("ripng.timeout = 40", "", "timeout must be at least twice"),
            ("ripng.garbage_time = 1", "", "garbage_time must be at least twice"),
            ("ripng.default_route.tag = 65536", "", "not from 0 to 65535"),
            ("ripng.redistribute = [{ from = \"ripng\" }]", "", "cannot be from \"ripng\""),
            ("ripng.redistribute = [{ from = \"ospf\" }, { from = \"OSPF\" }]", "", "twice"),
        ];
        for (top, keys, expected) in cases {
            let error = settings(&format!("{top}\n{PORT}ripng = {{ {keys} }}")).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        assert!(settings("ripng.max_routes = 9").unwrap_err().contains("no port has `ripng"));
    }
}
