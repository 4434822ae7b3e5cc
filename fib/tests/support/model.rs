//! A trie with prefix-trie beside it as the oracle. The XDP program's tests use it too.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use prefix_trie::PrefixMap;

use super::{GroupId, Route, RouteChange, TableFull, Writer};

pub const GROUPS: u32 = 1000;

pub fn group(number: u32) -> GroupId {
    static ALL: std::sync::LazyLock<Vec<GroupId>> =
        std::sync::LazyLock::new(|| GroupId::all().collect());
    ALL[(number % GROUPS) as usize]
}

/// The first and last address of a prefix, and those just outside it.
pub fn edges(prefix: Ipv6Net) -> [Ipv6Addr; 4] {
    let (first, last) = (prefix.network().to_bits(), prefix.broadcast().to_bits());
    [first.wrapping_sub(1), first, last, last.wrapping_add(1)].map(Ipv6Addr::from)
}

pub struct Model {
    pub writer: Writer,
    pub routes: PrefixMap<Ipv6Net, GroupId>,
}

impl Model {
    pub fn new(writer: Writer) -> Self {
        Self { writer, routes: PrefixMap::new() }
    }

    pub fn change(
        &mut self,
        batch: impl IntoIterator<Item = (Ipv6Net, Option<GroupId>)>,
    ) -> Result<(), TableFull> {
        let mut touched = BTreeSet::new();
        for (prefix, group) in batch {
            match group {
                Some(group) => self.routes.insert(prefix, group),
                None => self.routes.remove(&prefix),
            };
            touched.insert(prefix);
        }
        let changes: Vec<_> = touched
            .into_iter()
            .map(|prefix| RouteChange { prefix, route: self.expected(prefix) })
            .collect();
        self.writer.trie().change(&changes, true)
    }

    /// Adds routes, each with a group that differs from its neighbours'.
    pub fn add_all(&mut self, prefixes: &[Ipv6Net]) {
        let routes = (0..).zip(prefixes).map(|(number, prefix)| (*prefix, Some(group(number))));
        self.change(routes).unwrap();
    }

    pub fn expected(&self, prefix: Ipv6Net) -> Route {
        self.routes
            .get_lpm(&prefix)
            .map_or(Route::NONE, |(found, group)| Route::new(found.prefix_len(), *group))
    }
}

/// A prefix, and whether it is announced or withdrawn.
pub type Update = (Ipv6Net, bool);

/// A full table from RIPE NCC RIS, and the updates that followed it.
pub fn real_data() -> Option<(Vec<Ipv6Net>, Vec<Update>)> {
    let lines = |name: &str| {
        let file = std::fs::File::open(lab::test_data(format!("routes/{name}.txt.gz"))?).unwrap();
        Some(BufReader::new(flate2::read::GzDecoder::new(file)).lines().map(Result::unwrap))
    };
    let table = lines("ipv6-table")?.map(|line| line.parse().unwrap()).collect();
    Some((
        table,
        lines("ipv6-updates")?
            .map(|line| (line[2..].parse().unwrap(), line.starts_with('A')))
            .collect(),
    ))
}
