//! A link's state, for people to read.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use wire::mld::Version;

use super::election::Election;
use super::{Filter, Link};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupView {
    pub group: Ipv6Addr,
    /// What the link wants, static joins included.
    pub filter: Filter,
    pub is_static: bool,
    /// The compatibility mode.
    pub version: Version,
    /// The Filter Timer, while listeners keep the group in EXCLUDE mode.
    pub expires_in: Option<Duration>,
    /// The sources that listeners have named.
    pub sources: Vec<SourceView>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceView {
    pub source: Ipv6Addr,
    /// `None` on the Exclude List.
    pub expires_in: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuerierView {
    pub querier: Ipv6Addr,
    pub is_self: bool,
    /// The version that this router uses.
    pub version: Version,
    /// The robustness in force, which is the querier's.
    pub robustness: u8,
    pub query_interval: Duration,
    /// The time until our next General Query, which for a non-querier means taking over.
    pub next_query_in: Duration,
}

impl Link {
    /// In order of address.
    pub fn groups(&self, now: Instant) -> impl Iterator<Item = GroupView> {
        let left = move |timer: Option<Instant>| Some(timer?.saturating_duration_since(now));
        self.known_groups().into_iter().map(move |group| {
            let state = self.groups.get(&group);
            let sources = state.into_iter().flat_map(|state| &state.sources);
            GroupView {
                group,
                filter: self.filter(group),
                is_static: self.settings.static_joins.contains_key(&group),
                version: self.version_of(now, group),
                expires_in: left(state.and_then(|state| state.exclude_until)),
                sources: sources
                    .map(|(&source, it)| SourceView { source, expires_in: left(it.expires) })
                    .collect(),
            }
        })
    }

    pub fn querier(&self, now: Instant) -> QuerierView {
        let timing = self.election.timing(&self.settings);
        QuerierView {
            querier: match self.election {
                Election::Won(_) => self.interface.address,
                Election::Lost { querier, .. } => querier,
            },
            is_self: self.is_querier(),
            version: self.settings.version,
            robustness: timing.robustness,
            query_interval: timing.query_interval,
            next_query_in: self.election.deadline().saturating_duration_since(now),
        }
    }
}
