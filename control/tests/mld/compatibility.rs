//! Test 1.3: MLDv1 compatibility. TAR-Router1 is `HIGH` and REF-Router1 is `LOW`.
//!
//! The suite expects each Done twice. RFC 2710, 4, has a host send one, and so do these hosts.

use rbridge_control::mld::{Settings, Warning};
use wire::mld::Message::{Done, ReportV1};
use wire::mld::{Query, RecordKind, Version};

use crate::suite::*;

const ANY_M1: Membership = Membership(M1, &[]);
const S1_M1: Membership = Membership(M1, &[S1]);

fn as_v1(query: Query) -> Query {
    Query { version: Version::V1, robustness: 0, interval: secs(0), ..query }
}

#[track_caller]
fn join_v1(suite: &mut Suite, host: Node) {
    suite.set(host, ANY_M1, true);
    let mark = suite.observe(secs(3));
    assert_eq!(suite.net.messages(mark, LAN, host), [ReportV1(M1), ReportV1(M1)]);
}

/// The host sends Done, `HIGH` asks twice with `query`, and after LLQT the stream stops.
#[track_caller]
fn leave_v1(suite: &mut Suite, host: Node, query: Query) {
    let start = suite.net.elapsed();
    suite.set(host, ANY_M1, false);
    let mark = suite.observe(LLQT - MOMENT);
    suite.assert_forwards(HIGH, &[ANY_M1]);
    suite.net.run(MOMENT);
    suite.assert_forwards(HIGH, &[]);
    suite.net.run(secs(3));
    assert_eq!(suite.net.messages(mark, LAN, host), [Done(M1)]);
    let asked = [0, 1].map(|after| (start + secs(after), HIGH, query.clone()));
    assert_eq!(suite.net.queries(mark, LAN, false), asked);
}

/// An MLDv1 listener, and an MLDv2 one that wants a single source.
fn mixed_listeners() -> Suite {
    let mut suite = Suite::with(&[HIGH]);
    suite.net.host(REF_HOST, LAN, v1());
    join_v1(&mut suite, REF_HOST);
    let mark = suite.general_query(HIGH);
    assert_eq!(suite.net.queries(mark, LAN, true)[0].2, query(None, &[]));
    assert_eq!(suite.net.messages(mark, LAN, REF_HOST), [ReportV1(M1)]);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_forwards(HIGH, &[ANY_M1]);
    suite
}

/// `routers` query with MLDv1, and TAR-Host1 joins.
fn v1_routers(routers: &[Node]) -> Suite {
    let mut suite = Suite::with(&[]);
    routers.iter().for_each(|&router| suite.enable(router, v1()));
    suite.net.run(secs(45));
    let queries = suite.net.queries(0, LAN, true);
    assert!(queries.len() >= 2 && queries.iter().all(|it| it.2 == as_v1(query(None, &[]))));
    join_v1(&mut suite, TAR_HOST);
    suite.assert_forwards(routers[0], &[ANY_M1]);
    suite
}

/// `LOW` goes, `HIGH` starts with MLDv2, and TAR-Host1 still answers with MLDv1.
fn switch_to_v2(suite: &mut Suite) {
    let start = suite.net.elapsed();
    suite.net.kill(LOW);
    suite.enable(HIGH, Settings::default());
    let mark = suite.observe(secs(45));
    let startup = [start, start + STARTUP_INTERVAL].map(|time| (time, HIGH, query(None, &[])));
    assert_eq!(suite.net.queries(mark, LAN, true), startup);
    assert_eq!(suite.net.messages(mark, LAN, TAR_HOST), [ReportV1(M1), ReportV1(M1)]);
    suite.assert_forwards(HIGH, &[ANY_M1]);
}

#[test]
fn mld_1_3_a_block_is_ignored_beside_an_mldv1_listener() {
    let mut suite = mixed_listeners();
    suite.set(TAR_HOST, S1_M1, false);
    let mark = suite.observe(secs(5));
    assert_eq!(
        suite.net.records(mark, LAN, TAR_HOST),
        vec![record(RecordKind::Block, M1, &[S1]); 2]
    );
    assert_eq!(suite.net.queries(mark, LAN, false), []);
    suite.assert_forwards(HIGH, &[ANY_M1]);
}

/// Done is TO_IN({}), so besides the suite's two address-specific queries
/// there are two about S1 (RFC 3810, 7.4.2: Q(MA,X-A)).
#[test]
fn mld_1_3_b_mldv1_listener_leaves_beside_an_mldv2_one() {
    let mut suite = mixed_listeners();
    suite.set(REF_HOST, ANY_M1, false);
    let mark = suite.observe(LLQT - MOMENT);
    suite.assert_forwards(HIGH, &[ANY_M1]);
    suite.net.run(MOMENT);
    suite.assert_forwards(HIGH, &[S1_M1]);
    suite.net.run(secs(3));
    suite.assert_forwards(HIGH, &[S1_M1]);

    assert_eq!(suite.net.messages(mark, LAN, REF_HOST), [Done(M1)]);
    let asked: Vec<_> = suite.net.queries(mark, LAN, false).into_iter().map(|it| it.2).collect();
    let group = query(Some(M1), &[]);
    let source = query(Some(M1), &[S1]);
    assert_eq!(asked, [group.clone(), source.clone(), group, Query { suppress: true, ..source }]);
    assert_eq!(suite.net.records(mark, LAN, TAR_HOST), vec![S1_M1.current(); 2]);
}

#[test]
fn mld_1_3_c_mldv2_listener_joins_under_an_mldv1_router() {
    let mut suite = v1_routers(&[HIGH]);
    let mark = suite.general_query(HIGH);
    assert_eq!(suite.net.messages(mark, LAN, TAR_HOST), [ReportV1(M1)]);
}

#[test]
fn mld_1_3_d_mldv2_listener_leaves_under_an_mldv1_router() {
    let mut suite = v1_routers(&[HIGH]);
    leave_v1(&mut suite, TAR_HOST, as_v1(query(Some(M1), &[])));
}

#[test]
fn mld_1_3_e_listener_keeps_to_mldv1_when_the_router_switches() {
    let mut suite = v1_routers(&[LOW, HIGH]);
    switch_to_v2(&mut suite);
    leave_v1(&mut suite, TAR_HOST, query(Some(M1), &[]));
}

#[test]
fn mld_1_3_f_listener_returns_to_mldv2_after_the_timeout() {
    let mut suite = v1_routers(&[LOW]);
    switch_to_v2(&mut suite);
    suite.run_until_just_before(STARTUP_INTERVAL + secs(260));
    assert_eq!(suite.net.listener(TAR_HOST).version(), Version::V1);
    suite.net.run(MOMENT);
    assert_eq!(suite.net.listener(TAR_HOST).version(), Version::V2);
    suite.assert_answer(HIGH, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(HIGH, &[ANY_M1]);
}

#[test]
fn sources_can_be_blocked_again_once_the_mldv1_listener_is_forgotten() {
    let mut suite = Suite::with(&[HIGH]);
    suite.net.inject(REF_HOST, LAN, ReportV1(M1));
    suite.net.listen(TAR_HOST, M1, exclude(&[S1]));
    suite.net.run(secs(250));
    suite.assert_forwards(HIGH, &[ANY_M1]);
    suite.net.run(secs(260));
    suite.assert_forwards(HIGH, &[Membership(M1, &[S2, S3])]);
}

#[test]
fn mldv1_listeners_answer_for_each_other_and_end_the_queries() {
    let mut suite = v1_routers(&[LOW, HIGH]);
    join_v1(&mut suite, REF_HOST);
    let mark = suite.general_query(LOW);
    assert_eq!(
        suite.net.since(mark, LAN).filter(|it| it.packet.message == ReportV1(M1)).count(),
        1
    );

    suite.set(TAR_HOST, ANY_M1, false);
    let mark = suite.observe(secs(5));
    assert_eq!(suite.net.queries(mark, LAN, false).len(), 1);
    suite.assert_forwards(LOW, &[ANY_M1]);
    assert!(suite.filter_at(HIGH, M1).admits(S1));
}

#[test]
fn a_router_in_mldv1_mode_takes_an_mldv2_report_as_a_plain_join() {
    let mut suite = Suite::with(&[]);
    suite.enable(LOW, v1());
    suite.net.run(secs(45));
    suite.net.host(TAR_HOST, LAN, Settings::default());
    suite.join(TAR_HOST, S1_M1);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn a_router_of_the_other_version_draws_a_warning_every_ten_minutes() {
    let mut suite = Suite::with(&[]);
    suite.enable(LOW, v1());
    suite.enable(HIGH, Settings::default());
    suite.net.run(secs(900));
    let warning = |node| Warning::OtherVersion { router: interface(node).address };
    assert_eq!(suite.net.station(HIGH).warnings, [warning(LOW); 2]);
    assert_eq!(suite.net.station(LOW).warnings, [warning(HIGH)]);
}
