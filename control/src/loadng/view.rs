//! What `rbridge show loadng` sees.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use ipnet::Ipv6Net;
use wire::loadng::Metric;

use super::routes::Tuple;
use super::{Counter, Hop, Loadng};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RouteView {
    pub destination: Ipv6Addr,
    pub hop: Hop,
    pub hop_count: u8,
    pub metric: Metric,
    /// `None` for the route to a neighbour's link-local address.
    pub sequence: Option<u16>,
    pub bidirectional: bool,
    pub expires_in: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AckView {
    pub hop: Hop,
    pub originator: Ipv6Addr,
    pub sequence: u16,
    pub expires_in: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiscoveryView {
    pub destination: Ipv6Addr,
    pub originator: Ipv6Addr,
    pub requests: u16,
}

impl Loadng {
    /// The Routing Set. A destination has two rows while messages and data go different ways.
    pub fn routes(&self, now: Instant) -> Vec<RouteView> {
        let far = self.routes.all.keys().flat_map(|&destination| {
            let view = |it: Tuple, bidirectional| RouteView {
                destination,
                hop: it.hop,
                hop_count: it.hop_count,
                metric: it.metric,
                sequence: Some(it.sequence),
                bidirectional,
                expires_in: it.expires - now,
            };
            match (self.routes.verified(destination), self.routes.latest(now, destination)) {
                (Some(data), Some(latest)) if data.hop == latest.hop => {
                    [Some(view(Tuple { expires: data.expires, ..latest }, true)), None]
                }
                (data, latest) => [data.map(|it| view(it, true)), latest.map(|it| view(it, false))],
            }
        });
        let near =
            self.neighbors.all.iter().filter(|(_, it)| now < it.expires).map(|(&hop, it)| {
                RouteView {
                    destination: hop.1,
                    hop,
                    hop_count: 1,
                    metric: Metric::HopCount,
                    sequence: None,
                    bidirectional: it.bidirectional,
                    expires_in: it.expires - now,
                }
            });
        far.flatten().chain(near).collect()
    }

    /// The blacklisted neighbours, each with its remaining time.
    pub fn blacklisted(&self, now: Instant) -> Vec<(Hop, Duration)> {
        let all = self.neighbors.blacklist.iter().filter(|(_, until)| now < **until);
        all.map(|(hop, until)| (*hop, *until - now)).collect()
    }

    pub fn pending_acks(&self, now: Instant) -> Vec<AckView> {
        let views = self.neighbors.pending.iter().map(|it| AckView {
            hop: it.hop,
            originator: it.reply.originator,
            sequence: it.reply.sequence,
            expires_in: it.due - now,
        });
        views.collect()
    }

    /// What the router answers for: its own addresses, and its passive ports' prefixes.
    pub fn destinations(&self) -> Vec<(Ipv6Net, Option<PortId>)> {
        let own = self.addresses.iter().map(|address| (Ipv6Net::from(*address), None));
        let hosts = self.passive_prefixes().filter(|(_, prefix)| prefix.prefix_len() < 128);
        let mut all: Vec<_> = own.chain(hosts.map(|(port, prefix)| (prefix, Some(port)))).collect();
        all.dedup();
        all
    }

    pub fn discoveries(&self) -> Vec<DiscoveryView> {
        let views = self.discoveries.all.iter().map(|(&destination, it)| DiscoveryView {
            destination,
            originator: it.originator,
            requests: it.requests,
        });
        views.collect()
    }

    /// The counters that are not zero. Some belong to no port.
    pub fn counters(&self) -> Vec<(Option<PortId>, Counter, u64)> {
        self.counters.iter().map(|(&(port, counter), &count)| (port, counter, count)).collect()
    }
}
