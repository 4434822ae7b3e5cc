//! Which port each of a map's links is on, and the cost and the rate that each port has.
//!
//! A link has a port to itself at each end, except at a *hub*: a node with more links than ports.
//! A cost and a rate belong to a port, but a link costs the higher of what its two ends say. So a
//! shared port takes the best values of its links, and each link's other end gives the true ones.
//! That fails only between two hubs. Such links are therefore put on ports by their values.

use std::collections::BTreeMap;

use fib::PortId;
use fib::layout::MAX_PORTS;

use crate::{Link, Map};

/// The number of ports for a map's links. The other two are for buses and for terminals.
const PORTS: usize = MAX_PORTS - 2;
/// At most this many of a hub's ports are reserved for its links to other hubs.
const RESERVED_PORTS: usize = PORTS - 8;

/// The values from which a node computes the cost of a port's links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortValues {
    pub cost: Option<u16>,
    pub rate_kbps: Option<u32>,
}

impl PortValues {
    fn of(link: &Link) -> Self {
        Self { cost: link.cost, rate_kbps: link.rate_kbps }
    }

    /// The values of a port that two links share. Its cost would apply to both, so it has one only if both do.
    fn best(self, other: Self) -> Self {
        Self {
            cost: self.cost.zip(other.cost).map(|(a, b)| a.min(b)),
            rate_kbps: self.rate_kbps.zip(other.rate_kbps).map(|(a, b)| a.max(b)),
        }
    }

    /// Whether a port with these values gives the link the cost that the map means.
    fn suit(self, link: &Link) -> bool {
        self == Self::of(link) || link.cost.is_some() && self.cost == link.cost
    }
}

pub struct PortPlan {
    /// For each of the map's links, its port at each end.
    pub ports: Vec<[PortId; 2]>,
    values: BTreeMap<(usize, PortId), PortValues>,
}

impl PortPlan {
    pub fn new(map: &Map) -> Self {
        let is_hub: Vec<bool> = map.neighbors().iter().map(|it| it.len() > PORTS).collect();
        let needs_own_values = |link: &Link| {
            link.ends.iter().all(|end| is_hub[*end])
                && PortValues::of(link) != PortValues::default()
        };
        // For each node, the values of its reserved ports, which are its first.
        let mut reserved: Vec<Vec<PortValues>> = vec![Vec::new(); is_hub.len()];
        for link in map.links.iter().filter(|link| needs_own_values(link)) {
            for node in link.ends {
                let ports: &mut Vec<PortValues> = &mut reserved[node];
                if ports.len() < RESERVED_PORTS && !ports.contains(&PortValues::of(link)) {
                    ports.push(PortValues::of(link));
                }
            }
        }
        let mut placed: Vec<usize> = vec![0; is_hub.len()];
        let mut values: BTreeMap<(usize, PortId), PortValues> = BTreeMap::new();
        let mut place = |link: &Link, node: usize| {
            let own: PortValues = PortValues::of(link);
            let first_free: usize = reserved[node].len();
            let index: usize =
                reserved[node].iter().position(|it| *it == own).unwrap_or_else(|| {
                    placed[node] += 1;
                    first_free + (placed[node] - 1) % (PORTS - first_free)
                });
            let port = PortId::new(index);
            values.entry((node, port)).and_modify(|it| *it = it.best(own)).or_insert(own);
            port
        };
        let ports = map.links.iter().map(|link| link.ends.map(|node| place(link, node))).collect();
        Self { ports, values }
    }

    pub fn values(&self, node: usize, port: PortId) -> PortValues {
        self.values.get(&(node, port)).copied().unwrap_or_default()
    }

    /// A warning for each link whose cost or rate neither end can be told.
    pub fn warnings(&self, map: &Map) -> Vec<String> {
        let is_unsuited = |(link, ports): &(&Link, &[PortId; 2])| {
            PortValues::of(link) != PortValues::default()
                && !(0..2).any(|end| self.values(link.ends[end], ports[end]).suit(link))
        };
        let warning = |(link, _): (&Link, &[PortId; 2])| {
            let [a, b] = link.ends.map(|node| &map.names[node]);
            format!(
                "nodes {a} and {b} each have more than {PORTS} links, so the link between them \
                 shares a port at both ends, and may not cost what the map says"
            )
        };
        map.links.iter().zip(&self.ports).filter(is_unsuited).map(warning).collect()
    }
}
