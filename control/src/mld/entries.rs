//! Turns the ports' filters into forwarding entries (RFC 4605, 4.2).

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use fib::{Domain, PortId, Stream};

use super::Filter;

/// (S,G), or without a source (*,G).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub group: Ipv6Addr,
    pub source: Option<Ipv6Addr>,
}

impl Key {
    pub fn in_domain(self, domain: Domain) -> Stream {
        let Self { group, source } = self;
        source.map_or(Stream::Group(domain, group), |source| Stream::Channel {
            domain,
            group,
            source,
        })
    }
}

/// A change to the forwarding table.
///
/// A packet takes the ports of its (S,G) entry, failing that of its (*,G) entry, and failing
/// that, if its scope is wider than a link, the default. It never leaves by the port that it
/// came in on. That, the reverse-path check and the hop limit are for the dataplane.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<T = PortId> {
    /// The ports are in order and include the upstream one. An (S,G) entry may have none.
    Set(Key, Vec<T>),
    Remove(Key),
    /// The upstream port, which gets even the groups that have no entry.
    Default(Option<PortId>),
}

/// One group's entries, by source.
type Rows<T> = BTreeMap<Option<Ipv6Addr>, Vec<T>>;

/// The entries that are in the forwarding table.
pub(super) struct Entries<T = PortId>(BTreeMap<Ipv6Addr, Rows<T>>);

impl<T> Default for Entries<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy + Ord> Entries<T> {
    pub fn count(&self, group: Ipv6Addr) -> usize {
        self.0.get(&group).map_or(0, Rows::len)
    }

    /// Brings a group's entries in line with the `filters` of the ports that we forward onto.
    /// The ports in `always` get every stream.
    pub fn update(
        &mut self,
        group: Ipv6Addr,
        filters: &[(T, &Filter)],
        always: &[T],
    ) -> Vec<Change<T>> {
        let old = self.0.remove(&group).unwrap_or_default();
        let new = rows(filters, always);
        let key = |source| Key { group, source };

        // Sources are set before (*,G) changes and removed after it, so that
        // at no step does a stream reach a port that neither table sends it to.
        let changed = new.iter().rev().filter(|&(source, ports)| old.get(source) != Some(ports));
        let gone = old.keys().filter(|source| !new.contains_key(source));
        let changes = changed
            .map(|(&source, ports)| Change::Set(key(source), ports.clone()))
            .chain(gone.map(|&source| Change::Remove(key(source))))
            .collect();
        if !new.is_empty() {
            self.0.insert(group, new);
        }
        changes
    }
}

/// A port that names a source treats it unlike the rest, so each named source needs an entry.
fn rows<T: Copy + Ord>(filters: &[(T, &Filter)], always: &[T]) -> Rows<T> {
    let any = filters.iter().any(|(_, filter)| filter.excludes()).then_some(None);
    let named = filters.iter().flat_map(|(_, filter)| filter.sources()).copied().map(Some);
    let mut rows = Rows::new();
    for source in named.chain(any) {
        rows.entry(source).or_insert_with(|| {
            let wants = |filter: &Filter| source.map_or(filter.excludes(), |it| filter.admits(it));
            let downstream = filters.iter().filter(|(_, filter)| wants(filter));
            let mut ports: Vec<_> =
                downstream.map(|&(port, _)| port).chain(always.iter().copied()).collect();
            ports.sort_unstable();
            ports.dedup();
            ports
        });
    }
    rows
}
