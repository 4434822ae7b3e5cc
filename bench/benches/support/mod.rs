//! The table that the benchmarks use.

use std::io::{BufRead, BufReader};

use fib::{Capacity, GroupId, Route, RouteChange, Writer};
use ipnet::Ipv6Net;
use rbridge_bench::table;
use wire::NodeId;

/// The real table if `RBRIDGE_TEST_DATA` is set, or else a generated one. It is sorted.
pub fn full_table() -> Vec<Ipv6Net> {
    let Some(path) = lab::test_data("routes/ipv6-table.txt.gz") else {
        return table::generate(table::FULL);
    };
    let lines =
        BufReader::new(flate2::read::GzDecoder::new(std::fs::File::open(path).unwrap())).lines();
    let mut prefixes: Vec<Ipv6Net> = lines.map(|line| line.unwrap().parse().unwrap()).collect();
    prefixes.sort_unstable();
    prefixes
}

/// A FIB with these routes. Adjacent prefixes get different groups, so that none merge.
pub fn loaded(prefixes: &[Ipv6Net]) -> Writer {
    let capacity = Capacity { terminals: 1024, routes: prefixes.len() };
    let mut writer = Writer::on_heap(NodeId::new(1).unwrap(), capacity).unwrap();
    let groups: Vec<GroupId> = GroupId::all().take(255).collect();
    let change = |(prefix, group): (&Ipv6Net, &GroupId)| RouteChange {
        prefix: *prefix,
        route: Route::new(prefix.prefix_len(), *group),
    };
    let changes: Vec<RouteChange> =
        prefixes.iter().zip(groups.iter().cycle()).map(change).collect();
    writer.trie().change(&changes, true).unwrap();
    writer
}
