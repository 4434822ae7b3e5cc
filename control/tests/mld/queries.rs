//! Tests 2.2 to 2.4: specific queries and the S flag, with two routers on the link.
//!
//! The suite runs each scenario with the device under test as querier and as
//! non-querier. Here both routers are ours, and both are checked each time.

use crate::suite::*;

const ANY_M1: Membership = Membership(M1, &[]);
const S1_M1: Membership = Membership(M1, &[S1]);

fn last_listener_leaves() {
    let mut suite = Suite::with(&[LOW, HIGH]);
    suite.join(REF_HOST, ANY_M1);
    suite.assert_forwards(LOW, &[ANY_M1]);
    suite.leave_last(REF_HOST, ANY_M1, LOW);
    suite.assert_forwards(LOW, &[]);
}

/// The suite has the host leave straight after the querier is disconnected, and expects the
/// other router to ask. It may not until it is querier (RFC 3810, 7.6.2), so we wait for that.
fn source_is_left_under_a_new_querier() {
    let mut suite = Suite::with(&[LOW, HIGH]);
    let both = Membership(M1, &[S1, S2]);
    suite.join(REF_HOST, both);
    suite.assert_forwards(LOW, &[both]);
    suite.take_over(LOW, HIGH, OQPT);
    suite.assert_forwards(HIGH, &[both]);
    suite.leave_last(REF_HOST, S1_M1, HIGH);
    suite.assert_forwards(HIGH, &[Membership(M1, &[S2])]);
}

fn one_of_two_listeners_leaves(want: Membership) {
    let mut suite = Suite::with(&[LOW, HIGH]);
    suite.general_query(LOW);
    suite.join(REF_HOST, want);
    suite.join(REF_HOST_2, want);
    suite.leave_shared(REF_HOST, want, LOW, REF_HOST_2);
}

#[test]
fn mld_2_2_a_querier_asks_about_a_group() {
    last_listener_leaves();
}

#[test]
fn mld_2_2_b_non_querier_follows_a_query_about_a_group() {
    last_listener_leaves();
}

#[test]
fn mld_2_3_a_querier_is_disconnected_and_a_source_is_left() {
    source_is_left_under_a_new_querier();
}

/// The suite also expects TO_IN with the join. The filter mode does
/// not change, so there is only ALLOW (RFC 3810, 6.1).
#[test]
fn mld_2_3_b_non_querier_takes_over_and_asks_about_a_source() {
    source_is_left_under_a_new_querier();
}

#[test]
fn mld_2_4_a_querier_sets_the_s_flag_for_a_group() {
    one_of_two_listeners_leaves(ANY_M1);
}

#[test]
fn mld_2_4_b_non_querier_heeds_the_s_flag_for_a_group() {
    one_of_two_listeners_leaves(ANY_M1);
}

#[test]
fn mld_2_4_c_querier_sets_the_s_flag_for_a_source() {
    one_of_two_listeners_leaves(S1_M1);
}

/// Step 33 disconnects the querier, whose queries step 35 then expects. Here it stays.
#[test]
fn mld_2_4_d_non_querier_heeds_the_s_flag_for_a_source() {
    one_of_two_listeners_leaves(S1_M1);
}

/// Test 2.3 to the letter.
#[test]
fn a_non_querier_neither_asks_nor_forgets_when_a_source_is_left() {
    let mut suite = Suite::with(&[LOW, HIGH]);
    suite.join(REF_HOST, Membership(M1, &[S1, S2]));
    suite.net.kill(LOW);
    suite.set(REF_HOST, S1_M1, false);
    let mark = suite.observe(secs(100));
    assert_eq!(suite.net.messages(mark, LAN, HIGH), []);
    assert_eq!(suite.filter_at(HIGH, M1), include(&[S1, S2]));
}
