//! The `[ospf]` table. `docs/ospf.md` describes each key.

mod interface;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use control::ospf::{self, AreaKind, Ospf, Range, Redistributed, Redistribution};
use control::router::Export;
use serde::{Deserialize, Serialize};
use wire::ospf::{AreaId, INFINITY, RouterId};

use super::keywords::{RouteSource, keyword};
use super::values::{Number, Prefix, Rule, Time};
use super::{Config, Configure, DeriveId, Fault, Files, is_default};
pub use interface::Interface;
use interface::VirtualLink;

type Metric = Number<0, { INFINITY - 1 }>;
type Tag = Number<0, { u32::MAX }>;

/// A router's or an area's ID: a number, or one written like an IPv4 address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "String")]
pub struct Dotted(pub u32);

impl TryFrom<toml::Value> for Dotted {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let id = match &value {
            toml::Value::Integer(number) => u32::try_from(*number).ok(),
            toml::Value::String(text) => {
                text.trim().parse().map(Ipv4Addr::to_bits).or_else(|_| text.trim().parse()).ok()
            }
            _ => None,
        };
        id.map(Self).ok_or_else(|| format!("{value} is no ID: write one like 1 or \"0.0.0.1\""))
    }
}

impl From<Dotted> for String {
    fn from(id: Dotted) -> Self {
        Ipv4Addr::from(id.0).to_string()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "struct Ospf")]
pub struct Table {
    max_lsas: Number<1, 16_000_000>,
    lsa_interval: Time<1, 600>,
    default_route: Option<DefaultRoute>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    redistribute: Vec<Redistribute>,
    #[serde(rename = "area", skip_serializing_if = "Vec::is_empty")]
    areas: Vec<Area>,
    #[serde(rename = "virtual_link", skip_serializing_if = "Vec::is_empty")]
    virtual_links: Vec<VirtualLink>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            max_lsas: Number(ospf::Config::DEFAULT_MAX_LSAS as u32),
            lsa_interval: Time(ospf::Config::DEFAULT_LSA_INTERVAL),
            default_route: None,
            redistribute: Vec::new(),
            areas: Vec::new(),
            virtual_links: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DefaultRoute {
    metric: Option<Metric>,
    metric_type: Option<Number<1, 2>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Redistribute {
    from: RouteSource,
    metric: Option<Metric>,
    metric_type: Option<Number<1, 2>>,
    tag: Option<Tag>,
    #[serde(default)]
    filter: Vec<Rule>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    except_tags: Vec<Tag>,
}

fn attributes(metric: Option<Metric>, metric_type: Option<Number<1, 2>>) -> Redistributed {
    let (metric, type_2) = (metric.map_or(20, |it| it.0), metric_type != Some(Number(1)));
    Redistributed { type_2, metric, tag: None, via: None }
}

keyword! {
    #[derive(Default)]
    AreaType {
        #[default]
        Normal,
        Stub,
        Nssa,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Area {
    id: Dotted,
    #[serde(rename = "type", default)]
    kind: AreaType,
    summaries: Option<bool>,
    default_cost: Option<Metric>,
    #[serde(default)]
    ranges: Vec<Prefix>,
    #[serde(default)]
    hidden_ranges: Vec<Prefix>,
}

impl Area {
    fn settings(&self) -> ospf::Area {
        let range = |advertise| move |prefix: &Prefix| Range { prefix: prefix.0, advertise };
        let hidden = self.hidden_ranges.iter().map(range(false));
        ospf::Area {
            kind: match self.kind {
                AreaType::Normal => AreaKind::Normal,
                AreaType::Stub => AreaKind::Stub,
                AreaType::Nssa => AreaKind::Nssa,
            },
            summaries: self.summaries.unwrap_or(true),
            default_cost: self.default_cost.map_or(ospf::Area::DEFAULT.default_cost, |it| it.0),
            ranges: self.ranges.iter().map(range(true)).chain(hidden).collect(),
        }
    }
}

impl Table {
    fn redistribution(&self) -> Redistribution {
        let from_rib = self.redistribute.iter().map(|it| {
            let filter = Rule::filter(&it.filter);
            let route = Redistributed {
                tag: it.tag.map(|it| it.0),
                ..attributes(it.metric, it.metric_type)
            };
            let except_tags = it.except_tags.iter().map(|tag| tag.0).collect();
            (Export { sources: vec![it.from.into()], filter, except_tags }, route)
        });
        let default_route =
            self.default_route.as_ref().map(|it| attributes(it.metric, it.metric_type));
        Redistribution { from_rib: from_rib.collect(), default_route }
    }

    /// `used` has the areas that the ports are in.
    fn validate(&self, used: &BTreeSet<u32>, mirror: bool) -> Result<(), String> {
        for (index, area) in self.areas.iter().enumerate() {
            let id = AreaId(area.id.0);
            let is_normal = area.kind == AreaType::Normal;
            let cause = if self.areas[..index].iter().any(|it| it.id == area.id) {
                "is given twice"
            } else if !used.contains(&id.0) && id != AreaId::BACKBONE {
                "has no port"
            } else if id == AreaId::BACKBONE && !is_normal {
                "is the backbone, so its type can only be \"normal\""
            } else if is_normal && (area.summaries.is_some() || area.default_cost.is_some()) {
                "needs the type \"stub\" or \"nssa\" for summaries and default_cost"
            } else {
                continue;
            };
            return Err(format!("area {id} {cause}"));
        }
        for (index, link) in self.virtual_links.iter().enumerate() {
            let is_special = |it: &Area| it.id == link.area && it.kind != AreaType::Normal;
            let is_same = |it: &VirtualLink| (it.area, it.router_id) == (link.area, link.router_id);
            let result = if link.area.0 == 0 || self.areas.iter().any(is_special) {
                Err("it can only cross a normal area that is not the backbone".into())
            } else if !used.contains(&link.area.0) {
                Err("no port is in its area".into())
            } else if self.virtual_links[..index].iter().any(is_same) {
                Err("it is given twice".into())
            } else if !mirror {
                Err("the kernel routes its packets, so it needs routing.mirror".into())
            } else {
                link.interface().validate()
            };
            let peer = RouterId(link.router_id.0);
            result.map_err(|cause| format!("the virtual link to {peer}: {cause}"))?;
        }
        let sources: BTreeSet<RouteSource> = self.redistribute.iter().map(|it| it.from).collect();
        if sources.contains(&RouteSource::Ospf) {
            return Err("cannot redistribute its own routes: remove `from = \"ospf\"`".into());
        }
        if sources.len() < self.redistribute.len() {
            return Err("redistribute has the same source twice".into());
        }
        Ok(())
    }
}

impl Configure for Ospf {
    fn validate(config: &Config) -> Result<(), Fault> {
        if config.router_id == Some(Dotted(0)) {
            return Err(Fault { span: None, cause: "router_id cannot be 0.0.0.0".into() });
        }
        if !config.runs::<Self>() && !is_default(&config.ospf) {
            return Err(Fault::in_table("ospf", "does nothing, as no port has `ospf = {}`"));
        }
        let used =
            config.ports.iter().filter_map(|port| Some(port.ospf.as_ref()?.area.0)).collect();
        let result = config.ospf.validate(&used, config.routing.mirror);
        result.map_err(|cause| Fault::in_table("ospf", cause))
    }

    fn key_files(config: &mut Config) -> Vec<&mut PathBuf> {
        let ports =
            config.ports.iter_mut().filter_map(|port| port.ospf.as_mut()?.key_file.as_mut());
        ports
            .chain(config.ospf.virtual_links.iter_mut().flat_map(|link| &mut link.key_file))
            .collect()
    }

    fn settings(config: &Config, files: &mut Files, derive_id: DeriveId) -> Result<ospf::Config> {
        let mut interfaces = Vec::new();
        for port in config.ports() {
            if let Some(it) = &port.ospf {
                interfaces.push(it.settings(&port, files)?);
            }
        }
        for link in &config.ospf.virtual_links {
            interfaces.push(link.settings(files)?);
        }
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ok(ospf::Config {
            router_id: RouterId(config.router_id.map_or_else(|| derive_id().max(1), |id| id.0)),
            interfaces,
            areas: config.ospf.areas.iter().map(|it| (AreaId(it.id.0), it.settings())).collect(),
            max_lsas: config.ospf.max_lsas.0 as usize,
            lsa_interval: config.ospf.lsa_interval.0,
            trailer_sequence: since_1970.as_nanos() as u64,
            redistribution: config.ospf.redistribution(),
        })
    }
}
