//! The host's side, where the suite does not reach (RFC 3810, 6).

use std::net::Ipv6Addr;

use rbridge_control::mld::{Filter, Settings};
use wire::mld::RecordKind::*;
use wire::mld::{Message, Query, Record};

use crate::net::*;

const ROUTER: Node = 1;
const HOST: Node = 9;

/// A host that has finished reporting `filter` for M1, with no captured messages.
fn host_with(filter: Filter) -> Net {
    let mut net = Net::new();
    net.host(HOST, 0, Settings::default());
    net.listen(HOST, M1, filter);
    net.run(secs(5));
    net.sent.clear();
    net
}

/// The records for changes that each come before the last has been repeated.
fn changes(from: Filter, filters: &[Filter]) -> Vec<Record> {
    let mut net = host_with(from);
    for filter in filters {
        net.listen(HOST, M1, filter.clone());
        net.run(secs(0));
    }
    net.run(secs(5));
    net.records(0, 0, HOST)
}

/// The answers to queries about M1 that arrive together.
fn answers(filter: Filter, queries: &[&[Ipv6Addr]]) -> Vec<Record> {
    let mut net = host_with(filter);
    for sources in queries {
        net.inject(ROUTER, 0, Message::Query(query(Some(M1), sources)));
    }
    assert_eq!(net.records(0, 0, HOST), []);
    net.run(secs(1));
    net.records(0, 0, HOST)
}

#[test]
fn merged_filters_admit_what_either_does() {
    let lists: [&[Ipv6Addr]; 4] = [&[], &[S1], &[S2], &[S1, S2]];
    let filters = [lists.map(include), lists.map(exclude)].concat();
    for (a, b) in filters.iter().flat_map(|a| filters.iter().map(move |b| (a, b))) {
        for source in [S1, S2, S3] {
            assert_eq!(a.merge(b).admits(source), a.admits(source) || b.admits(source));
        }
    }
}

#[test]
fn source_changes_merge_and_each_is_sent_twice() {
    let expected = [
        record(Allow, M1, &[S2]),
        record(Allow, M1, &[S2]),
        record(Block, M1, &[S1]),
        record(Block, M1, &[S1]),
    ];
    assert_eq!(changes(include(&[S1]), &[include(&[S1, S2]), include(&[S2])]), expected);
    assert_eq!(changes(exclude(&[S2]), &[Filter::ANY, exclude(&[S1])]), expected);
    assert_eq!(changes(Filter::ANY, &[Filter::ANY]), []);
}

#[test]
fn a_change_of_mode_is_repeated_before_a_change_of_sources() {
    let expected =
        [record(ToExclude, M1, &[]), record(ToExclude, M1, &[S2]), record(Block, M1, &[S2])];
    assert_eq!(changes(include(&[S1]), &[Filter::ANY, exclude(&[S2])]), expected);
}

#[test]
fn specific_queries_share_one_answer() {
    assert_eq!(answers(include(&[S1, S2]), &[&[S1], &[S3]]), [record(IsInclude, M1, &[S1])]);
    assert_eq!(answers(exclude(&[S1]), &[&[S1, S2], &[S3]]), [record(IsInclude, M1, &[S2, S3])]);
    assert_eq!(answers(exclude(&[S1]), &[&[S2], &[]]), [record(IsExclude, M1, &[S1])]);
    assert_eq!(answers(exclude(&[S1]), &[&[], &[S2]]), [record(IsExclude, M1, &[S1])]);
    assert_eq!(answers(include(&[S1]), &[&[S2]]), []);
    assert_eq!(answers(Filter::NONE, &[&[]]), []);
}

#[test]
fn queries_about_very_many_sources_are_answered_with_the_whole_state() {
    let sources: Vec<_> = (0..2000).map(source).collect();
    let queries: Vec<_> = sources.chunks(80).collect();
    assert_eq!(answers(Filter::ANY, &queries), [record(IsExclude, M1, &[])]);
}

#[test]
fn changes_are_repeated_as_often_as_the_querier_says() {
    let mut net = host_with(Filter::NONE);
    net.inject(ROUTER, 0, Message::Query(Query { robustness: 4, ..query(None, &[]) }));
    net.run(secs(10));
    net.listen(HOST, M1, Filter::ANY);
    net.run(secs(5));
    assert_eq!(net.records(0, 0, HOST), vec![record(ToExclude, M1, &[]); 4]);
}

#[test]
fn falling_back_to_mldv1_drops_what_is_pending() {
    let mut net = host_with(Filter::ANY);
    net.listen(HOST, M1, Filter::NONE);
    net.listen(HOST, M2, include(&[S1]));
    net.run(secs(0));
    let mark = net.sent.len();
    net.inject(ROUTER, 0, Message::Query(Query { version: v1().version, ..query(None, &[]) }));
    net.listen(HOST, M2, include(&[S2]));
    net.run(secs(20));
    assert_eq!(net.messages(mark, 0, HOST), [Message::ReportV1(M2)]);
}

#[test]
fn all_nodes_and_interface_local_groups_are_never_reported() {
    let mut net = host_with(Filter::NONE);
    for group in ["ff02::1", "ff01::5"] {
        net.listen(HOST, group.parse().unwrap(), Filter::ANY);
    }
    net.inject(ROUTER, 0, Message::Query(query(None, &[])));
    net.run(secs(20));
    assert_eq!(net.messages(0, 0, HOST), []);
}
