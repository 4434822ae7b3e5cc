//! Test 1.1: multicast address membership. TAR-Router1 is `LOW` except in part M.

use crate::suite::*;

const ANY_M1: Membership = Membership(M1, &[]);
const ANY_M2: Membership = Membership(M2, &[]);

#[test]
fn mld_1_1_a_listener_joins_a_group() {
    let mut suite = Suite::with(&[LOW]);
    suite.assert_forwards(LOW, &[]);
    suite.join(TAR_HOST, ANY_M1);
    suite.assert_forwards(LOW, &[ANY_M1]);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_b_router_starts_after_the_listener() {
    let mut suite = Suite::with(&[]);
    suite.join(TAR_HOST, ANY_M1);
    suite.start_router_late(LOW, TAR_HOST, ANY_M1);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_c_listener_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.leave_last(TAR_HOST, ANY_M1, LOW);
    suite.assert_forwards(LOW, &[]);
}

#[test]
fn mld_1_1_d_listener_rejoins() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.leave_last(TAR_HOST, ANY_M1, LOW);
    suite.join(TAR_HOST, ANY_M1);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_e_listener_joins_two_groups() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(LOW, &[ANY_M1]);
    suite.join(TAR_HOST, ANY_M2);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1, ANY_M2]);
    suite.assert_forwards(LOW, &[ANY_M1, ANY_M2]);
}

#[test]
fn mld_1_1_f_listener_leaves_both_groups() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.join(TAR_HOST, ANY_M2);
    suite.leave_last(TAR_HOST, ANY_M1, LOW);
    suite.assert_forwards(LOW, &[ANY_M2]);
    suite.leave_last(TAR_HOST, ANY_M2, LOW);
    suite.assert_answer(LOW, TAR_HOST, &[]);
    suite.assert_forwards(LOW, &[]);
}

#[test]
fn mld_1_1_g_listener_leaves_one_group_of_two() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.join(TAR_HOST, ANY_M2);
    suite.leave_last(TAR_HOST, ANY_M1, LOW);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M2]);
    suite.assert_forwards(LOW, &[ANY_M2]);
}

#[test]
fn mld_1_1_h_another_host_joins() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.join(REF_HOST, ANY_M1);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_i_another_host_joins_second_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.join(REF_HOST, ANY_M1);
    suite.leave_shared(REF_HOST, ANY_M1, LOW, TAR_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_j_another_host_joins_first_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(REF_HOST, ANY_M1);
    suite.join(TAR_HOST, ANY_M1);
    suite.leave_shared(REF_HOST, ANY_M1, LOW, TAR_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_k_listener_joins_first_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, ANY_M1);
    suite.join(REF_HOST, ANY_M1);
    suite.leave_shared(TAR_HOST, ANY_M1, LOW, REF_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[]);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

#[test]
fn mld_1_1_l_listener_joins_second_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(REF_HOST, ANY_M1);
    suite.join(TAR_HOST, ANY_M1);
    suite.leave_shared(TAR_HOST, ANY_M1, LOW, REF_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[]);
    suite.assert_forwards(LOW, &[ANY_M1]);
}

/// REF-Router1 is `LOW` and TAR-Router1 is `HIGH`.
#[test]
fn mld_1_1_m_querier_changes() {
    let mut suite = Suite::with(&[LOW, HIGH]);
    suite.join(TAR_HOST, ANY_M1);
    suite.assert_answer(LOW, TAR_HOST, &[ANY_M1]);
    suite.assert_forwards(LOW, &[ANY_M1]);
    let mark = suite.take_over(LOW, HIGH, OQPT);
    assert_eq!(suite.net.records(mark, LAN, TAR_HOST), vec![ANY_M1.current(); 2]);
    suite.assert_forwards(HIGH, &[ANY_M1]);
}
