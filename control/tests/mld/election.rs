//! Tests 2.1, 2.5 and 2.6: who queries, and what the others adopt from it.
//!
//! The suite runs most scenarios twice, with the device under test in either
//! role. Here every router is ours, so such a pair of parts shares its steps.

use std::time::Duration;

use rbridge_control::mld::Settings;

use crate::suite::*;

const ANY_M1: Membership = Membership(M1, &[]);

/// From now on only `querier` queries and forwards, and every router knows who it is.
#[track_caller]
fn assert_sole_querier(suite: &mut Suite, querier: Node) {
    suite.set(TAR_HOST, ANY_M1, true);
    let mark = suite.observe(secs(600));
    let queries = suite.net.queries(mark, LAN, true);
    assert!(queries.len() >= 4, "{queries:?}");
    assert!(queries.iter().all(|(_, node, it)| (*node, it) == (querier, &query(None, &[]))));
    suite.assert_forwards(querier, &[ANY_M1]);
    for router in suite.net.routers() {
        let view = suite.querier_seen_by(router);
        assert_eq!((view.querier, view.is_self), (interface(querier).address, router == querier));
    }
}

fn start_in_turn(first: Node, second: Node) {
    let mut suite = Suite::with(&[first]);
    assert_sole_querier(&mut suite, first);
    let start = suite.net.elapsed();
    suite.enable(second, Settings::default());
    let mark = suite.observe(MOMENT);
    assert_eq!(suite.general_queries(mark)[0], (start, second));
    assert!(!suite.querier_seen_by(HIGH).is_self);
    assert_sole_querier(&mut suite, LOW);
}

fn querier_disappears() {
    let mut suite = Suite::with(&[LOW, HIGH]);
    assert_sole_querier(&mut suite, LOW);
    suite.take_over(LOW, HIGH, OQPT);
    assert_sole_querier(&mut suite, HIGH);
}

/// `HIGH` adopts what `LOW` announces, waits for it accordingly, and then uses its own values.
fn adopt(robustness: u8, interval: u64, timeout: Duration) {
    let mut suite = Suite::with(&[]);
    let query_interval = secs(interval);
    suite.enable(LOW, Settings { robustness, query_interval, ..Settings::default() });
    suite.enable(HIGH, Settings::default());
    suite.set(TAR_HOST, ANY_M1, true);
    suite.net.run(secs(1));
    let mark = suite.observe(secs(600));

    let queries = suite.net.queries(mark, LAN, true);
    for (_, node, query) in &queries {
        assert_eq!((*node, query.robustness, query.interval), (LOW, robustness, query_interval));
    }
    // The first start-up query came before the mark.
    let startup = usize::from(robustness) - 1;
    assert_eq!(queries[startup - 1].0, query_interval / 4 * startup as u32);
    assert_eq!(queries[startup].0 - queries[startup - 1].0, query_interval);
    let view = suite.querier_seen_by(HIGH);
    assert_eq!((view.robustness, view.query_interval), (robustness, query_interval));
    suite.assert_forwards(LOW, &[ANY_M1]);

    suite.take_over(LOW, HIGH, timeout);
    suite.assert_forwards(HIGH, &[ANY_M1]);
}

#[test]
fn mld_2_1_a_first_router_stays_querier() {
    start_in_turn(LOW, HIGH);
}

#[test]
fn mld_2_1_b_second_router_becomes_querier() {
    start_in_turn(HIGH, LOW);
}

#[test]
fn mld_2_1_c_querier_disappears() {
    querier_disappears();
}

/// Step 18 expects queries from TAR-Router2 before it is enabled. Until then they are
/// TAR-Router1's, which has the higher address (RFC 3810, 7.6.2).
#[test]
fn mld_2_1_d_first_router_becomes_non_querier() {
    start_in_turn(HIGH, LOW);
}

/// Step 23 expects queries from TAR-Router1 before it is enabled. They are TAR-Router2's,
/// and TAR-Router1 sends one as it starts, before it can know better (RFC 3810, 7.6.2).
#[test]
fn mld_2_1_e_second_router_becomes_non_querier() {
    start_in_turn(LOW, HIGH);
}

#[test]
fn mld_2_1_f_non_querier_takes_over() {
    querier_disappears();
}

#[test]
fn mld_2_1_g_lowest_of_three_is_querier() {
    assert_sole_querier(&mut Suite::with(&[LOW, HIGH, HIGHEST]), LOW);
}

/// Step 34 puts TAR-Router1 below itself, where TAR-Router2 is meant.
#[test]
fn mld_2_1_h_the_other_two_of_three_stay_silent() {
    let mut suite = Suite::with(&[LOW, HIGH, HIGHEST]);
    assert_sole_querier(&mut suite, LOW);
    suite.net.kill(LOW);
    suite.net.run(OQPT);
    assert_sole_querier(&mut suite, HIGH);
}

#[test]
fn mld_2_5_a_querier_announces_its_robustness() {
    adopt(7, 125, secs(880));
}

#[test]
fn mld_2_5_b_non_querier_adopts_the_robustness() {
    adopt(7, 125, secs(880));
}

#[test]
fn mld_2_6_a_querier_announces_an_interval_of_30() {
    adopt(2, 30, secs(65));
}

#[test]
fn mld_2_6_b_querier_announces_an_interval_of_144() {
    adopt(2, 144, secs(293));
}

#[test]
fn mld_2_6_c_non_querier_adopts_an_interval_of_30() {
    adopt(2, 30, secs(65));
}

#[test]
fn mld_2_6_d_non_querier_adopts_an_interval_of_144() {
    adopt(2, 144, secs(293));
}
