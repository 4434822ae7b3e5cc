//! What can be set for a link, and the times that follow from it (9).

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use wire::mld::{ALL_NODES, LINK_LOCAL_SCOPE, Version, scope};

use super::Filter;

/// The largest values that a query can carry (5.1.3, 5.1.9; RFC 2710, 3.4).
const MAX_QUERY_INTERVAL: Duration = Duration::from_secs(31_744);
const MAX_RESPONSE_DELAY: Duration = Duration::from_millis(8_387_584);
const MAX_RESPONSE_DELAY_V1: Duration = Duration::from_millis(65_535);

/// This node on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    /// The link-local address that messages are sent from.
    pub address: Ipv6Addr,
    pub mtu: u16,
}

/// The MLD settings of a link. The defaults are the RFCs'.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// `V1` for a link that has an MLDv1 router (8.3.1).
    pub version: Version,
    /// The Robustness Variable, which is also the number of start-up queries and of last listener queries (9.7, 9.9).
    pub robustness: u8,
    pub query_interval: Duration,
    pub query_response_interval: Duration,
    pub last_listener_query_interval: Duration,
    /// As querier, act on a leave at once and send no query. This is for links with a single listener.
    pub fast_leave: bool,
    /// Groups that can be joined only with named sources (RFC 4604).
    pub ssm_range: Vec<Ipv6Net>,
    /// Groups that are joined whatever listeners report. They do not count towards the limits.
    pub static_joins: BTreeMap<Ipv6Addr, Filter>,
    /// Groups of this scope or a narrower one do not pass a routed port (RFC 4007, 9).
    pub boundary: u8,
    /// The limit on groups, in which a group counts once for each source that it names.
    pub max_groups: usize,
    /// The limit on sources for each group.
    pub max_sources: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let ssm = |scope: u16| Ipv6Addr::new(0xff30 | scope, 0, 0, 0, 0, 0, 0, 0);
        Self {
            version: Version::V2,
            robustness: 2,
            query_interval: Duration::from_secs(125),
            query_response_interval: Duration::from_secs(10),
            last_listener_query_interval: Duration::from_secs(1),
            fast_leave: false,
            ssm_range: (0..16).map(|scope| Ipv6Net::new_assert(ssm(scope), 32)).collect(),
            static_joins: BTreeMap::new(),
            boundary: LINK_LOCAL_SCOPE,
            max_groups: 16_384,
            max_sources: 128,
        }
    }
}

impl Settings {
    /// Says which rule the settings break, if any.
    pub fn check(&self) -> Result<(), &'static str> {
        let delays = [self.query_response_interval, self.last_listener_query_interval];
        let delays_within =
            |max| delays.iter().all(|delay| (Duration::from_millis(1)..=max).contains(delay));
        let rules = [
            (self.robustness > 0, "robustness must be at least 1"),
            (self.query_interval <= MAX_QUERY_INTERVAL, "query_interval must be at most 31744 s"),
            (
                delays_within(MAX_RESPONSE_DELAY),
                "query_response_interval and last_listener_query_interval \
                 must be between 1 ms and 8387 s",
            ),
            (
                self.version == Version::V2 || delays_within(MAX_RESPONSE_DELAY_V1),
                "with MLDv1, query_response_interval and last_listener_query_interval \
                 must be at most 65 s",
            ),
            (
                self.query_response_interval < self.query_interval,
                "query_response_interval must be shorter than query_interval",
            ),
            (
                self.ssm_range.iter().all(|range| range.network().is_multicast()),
                "the SSM range must lie within ff00::/8",
            ),
            (
                self.static_joins.keys().all(|&group| is_reportable(group)),
                "a static join needs a multicast group of at least link scope, other than ff02::1",
            ),
            (
                !self.static_joins.iter().any(|(&group, it)| it.excludes() && self.is_ssm(group)),
                "a static join in the SSM range must name its sources",
            ),
        ];
        rules.into_iter().try_for_each(|(holds, rule)| if holds { Ok(()) } else { Err(rule) })
    }

    pub(super) fn is_ssm(&self, group: Ipv6Addr) -> bool {
        self.ssm_range.iter().any(|range| range.contains(&group))
    }
}

/// The values in force: the settings, but for what a querier has announced.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub robustness: u8,
    pub query_interval: Duration,
    pub response_interval: Duration,
    pub last_listener_interval: Duration,
}

impl Timing {
    /// `robustness` and `query_interval` are the querier's, or zero (5.1.8, 5.1.9).
    pub fn new(settings: &Settings, robustness: u8, query_interval: Duration) -> Self {
        let adopted_interval = Some(query_interval).filter(|interval| !interval.is_zero());
        Self {
            robustness: if robustness == 0 { settings.robustness } else { robustness },
            query_interval: adopted_interval.unwrap_or(settings.query_interval),
            response_interval: settings.query_response_interval,
            last_listener_interval: settings.last_listener_query_interval,
        }
    }

    /// MALI (9.4). An MLDv1 querier or host is remembered for as long (9.12, 9.13).
    pub fn listening_interval(self) -> Duration {
        self.query_interval * self.robustness.into() + self.response_interval
    }

    /// The Other Querier Present Timeout (9.5).
    pub fn other_querier_timeout(self) -> Duration {
        self.query_interval * self.robustness.into() + self.response_interval / 2
    }

    /// LLQT (9.10).
    pub fn last_listener_time(self) -> Duration {
        self.last_listener_interval * self.robustness.into()
    }
}

/// Whether MLD reports this group at all (6).
pub(super) fn is_reportable(group: Ipv6Addr) -> bool {
    group.is_multicast() && scope(group) >= LINK_LOCAL_SCOPE && group != ALL_NODES
}
