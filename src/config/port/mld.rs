//! A port's `mld` table. The timers have the names and the defaults of RFC 3810, 9.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use control::mld::{AccessSettings, Filter, Mode, Settings};
use control::router::Multicast;
use serde::{Deserialize, Serialize};
use wire::mld::{LINK_LOCAL_SCOPE, Version};

use crate::config::{Address, Number, Prefix, Time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mld {
    enabled: bool,
    version: Number<1, 2>,
    robustness: Number<1, 255>,
    query_interval: Time<0, 31_744>,
    query_response_interval: Option<Time<0, 8387>>,
    last_listener_query_interval: Time<0, 8387>,
    fast_leave: bool,
    ssm_range: Option<Vec<Prefix>>,
    static_joins: Vec<Join>,
    max_groups: Number<1, 1_000_000>,
    max_sources: Number<1, 4096>,
    upstream: bool,
    boundary: Number<2, 14>,
    router: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "a static join is a group's address, or { group = ADDRESS, sources = [ADDRESS, ...] }"
)]
enum Join {
    Group(Address),
    Sources {
        group: Address,
        #[serde(default)]
        sources: Vec<Address>,
    },
}

impl Default for Mld {
    fn default() -> Self {
        let rfc = Settings::default();
        Self {
            enabled: true,
            version: Number(2),
            robustness: Number(rfc.robustness.into()),
            query_interval: Time(rfc.query_interval),
            query_response_interval: None,
            last_listener_query_interval: Time(rfc.last_listener_query_interval),
            fast_leave: false,
            ssm_range: None,
            static_joins: Vec::new(),
            max_groups: Number(rfc.max_groups as u32),
            max_sources: Number(rfc.max_sources as u32),
            upstream: false,
            boundary: Number(LINK_LOCAL_SCOPE.into()),
            router: false,
        }
    }
}

impl Mld {
    /// The settings for a routed port, or `None` if MLD is turned off.
    pub fn for_routed_port(&self) -> Result<Option<Multicast>, String> {
        if self.router {
            return Err("mld.router is for a port that faces the mesh's terminals".into());
        } else if !self.enabled && self.boundary != Self::default().boundary {
            return Err("mld.boundary has no effect with mld.enabled = false".into());
        } else if self.upstream && !self.static_joins.is_empty() {
            return Err("mld.static_joins belong on the ports where the streams are wanted, and not on the upstream one".into());
        }
        let multicast = Multicast { settings: self.settings()?, upstream: self.upstream };
        Ok(self.enabled.then_some(multicast))
    }

    pub fn for_access_port(&self) -> Result<AccessSettings, String> {
        if self.upstream || self.boundary != Self::default().boundary {
            return Err("mld.upstream and mld.boundary need the role \"routed\"".into());
        }
        let mode = match (self.enabled, self.router) {
            (false, _) => Mode::Flood,
            (true, true) => Mode::Router,
            (true, false) => Mode::Listeners,
        };
        Ok(AccessSettings { settings: self.settings()?, mode })
    }

    fn settings(&self) -> Result<Settings, String> {
        let mut static_joins: BTreeMap<Ipv6Addr, Filter> = BTreeMap::new();
        for join in &self.static_joins {
            let (group, filter) = match join {
                Join::Sources { group, sources } if !sources.is_empty() => {
                    (group, Filter::Include(sources.iter().map(|it| it.0).collect()))
                }
                Join::Group(group) | Join::Sources { group, .. } => (group, Filter::ANY),
            };
            let merged = static_joins.entry(group.0).or_insert(Filter::NONE);
            *merged = merged.merge(&filter);
        }
        let rfc = Settings::default();
        let query_interval = self.query_interval.0;
        let settings = Settings {
            version: if self.version.0 == 1 { Version::V1 } else { Version::V2 },
            robustness: self.robustness.0 as u8,
            query_interval,
            query_response_interval: self
                .query_response_interval
                .map_or(rfc.query_response_interval.min(query_interval / 2), |it| it.0),
            last_listener_query_interval: self.last_listener_query_interval.0,
            fast_leave: self.fast_leave,
            ssm_range: self
                .ssm_range
                .as_ref()
                .map_or(rfc.ssm_range, |all| all.iter().map(|it| it.0).collect()),
            static_joins,
            boundary: self.boundary.0 as u8,
            max_groups: self.max_groups.0 as usize,
            max_sources: self.max_sources.0 as usize,
        };
        settings.check().map_err(|rule| format!("mld: {rule}"))?;
        Ok(settings)
    }
}
