//! Tests 1.2 and 1.4: membership with sources. TAR-Router1 is `LOW` except in 1.2, part M.

use rbridge_control::mld::{Filter, SourceRequired, Warning};
use wire::mld::{Message, RecordKind};

use crate::suite::*;

const S1_M1: Membership = Membership(M1, &[S1]);
const S2_M1: Membership = Membership(M1, &[S2]);

#[test]
fn mld_1_2_a_listener_joins_a_source() {
    let mut suite = Suite::with(&[LOW]);
    suite.assert_forwards(LOW, &[]);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_forwards(LOW, &[S1_M1]);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.assert_forwards(LOW, &[S1_M1]);
}

#[test]
fn mld_1_2_b_router_starts_after_the_listener() {
    let mut suite = Suite::with(&[]);
    suite.join(TAR_HOST, S1_M1);
    suite.start_router_late(LOW, TAR_HOST, S1_M1);
    suite.assert_forwards(LOW, &[S1_M1]);
}

#[test]
fn mld_1_2_c_listener_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.leave_last(TAR_HOST, S1_M1, LOW);
    suite.assert_forwards(LOW, &[]);
}

#[test]
fn mld_1_2_d_listener_rejoins() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.leave_last(TAR_HOST, S1_M1, LOW);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_forwards(LOW, &[S1_M1]);
}

#[test]
fn mld_1_2_e_listener_joins_two_sources() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.assert_forwards(LOW, &[S1_M1]);
    suite.join(TAR_HOST, S2_M1);
    suite.assert_answer(LOW, TAR_HOST, &[Membership(M1, &[S1, S2])]);
    suite.assert_forwards(LOW, &[S1_M1, S2_M1]);
}

#[test]
fn mld_1_2_f_listener_leaves_both_sources() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.join(TAR_HOST, S2_M1);
    suite.leave_last(TAR_HOST, S1_M1, LOW);
    suite.assert_forwards(LOW, &[S2_M1]);
    suite.leave_last(TAR_HOST, S2_M1, LOW);
    suite.assert_answer(LOW, TAR_HOST, &[]);
    suite.assert_forwards(LOW, &[]);
}

#[test]
fn mld_1_2_g_listener_leaves_one_source_of_two() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.join(TAR_HOST, S2_M1);
    suite.leave_last(TAR_HOST, S1_M1, LOW);
    suite.assert_answer(LOW, TAR_HOST, &[S2_M1]);
    suite.assert_forwards(LOW, &[S2_M1]);
}

#[test]
fn mld_1_2_h_another_host_joins() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.join(REF_HOST, S2_M1);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.assert_forwards(LOW, &[S1_M1, S2_M1]);
}

#[test]
fn mld_1_2_i_another_host_joins_second_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.join(REF_HOST, S1_M1);
    suite.leave_shared(REF_HOST, S1_M1, LOW, TAR_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.assert_forwards(LOW, &[S1_M1]);
}

#[test]
fn mld_1_2_j_another_host_joins_first_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(REF_HOST, S1_M1);
    suite.join(TAR_HOST, S1_M1);
    suite.leave_shared(REF_HOST, S1_M1, LOW, TAR_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.assert_forwards(LOW, &[S1_M1]);
}

#[test]
fn mld_1_2_k_listener_joins_first_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(TAR_HOST, S1_M1);
    suite.join(REF_HOST, S1_M1);
    suite.leave_shared(TAR_HOST, S1_M1, LOW, REF_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[]);
    suite.assert_forwards(LOW, &[S1_M1]);
}

#[test]
fn mld_1_2_l_listener_joins_second_and_leaves() {
    let mut suite = Suite::with(&[LOW]);
    suite.join(REF_HOST, S1_M1);
    suite.join(TAR_HOST, S1_M1);
    suite.leave_shared(TAR_HOST, S1_M1, LOW, REF_HOST);
    suite.assert_answer(LOW, TAR_HOST, &[]);
    suite.assert_forwards(LOW, &[S1_M1]);
}

/// REF-Router1 is `LOW` and TAR-Router1 is `HIGH`. Step 88 expects a query from REF-Router1,
/// which step 86 has disabled. By RFC 3810, 7.6.2, it comes from TAR-Router1.
#[test]
fn mld_1_2_m_querier_changes() {
    let mut suite = Suite::with(&[LOW, HIGH]);
    suite.join(TAR_HOST, S1_M1);
    suite.assert_answer(LOW, TAR_HOST, &[S1_M1]);
    suite.assert_forwards(LOW, &[S1_M1]);
    let mark = suite.take_over(LOW, HIGH, OQPT);
    assert_eq!(suite.net.records(mark, LAN, TAR_HOST), vec![S1_M1.current(); 2]);
    suite.assert_forwards(HIGH, &[S1_M1]);
}

#[test]
fn mld_1_4_a_ssm_group_cannot_be_joined_without_a_source() {
    let mut suite = Suite::with(&[LOW]);
    let now = suite.net.now();
    let host = suite.net.listener(TAR_HOST);
    assert_eq!(host.listen(now, SSM, Filter::ANY), Err(SourceRequired));
    suite.assert_answer(LOW, TAR_HOST, &[]);
    assert_eq!(suite.net.messages(0, LAN, TAR_HOST), []);

    // The router also ignores such a join from a host that knows nothing of SSM (RFC 4604, 3.1 and 3.5).
    let records = vec![
        record(RecordKind::ToExclude, SSM, &[]),
        record(RecordKind::IsExclude, SSM, &[S2]),
        record(RecordKind::Allow, M1, &[S1]),
    ];
    suite.net.inject(REF_HOST, LAN, Message::Report(records));
    suite.net.inject(REF_HOST, LAN, Message::ReportV1(SSM));
    suite.assert_forwards(LOW, &[S1_M1]);
    assert_eq!(suite.net.station(LOW).warnings, [Warning::SourceRequired { group: SSM }; 3]);
}

/// Step 6 has one BLOCK, and calls the queries address-specific though they name a source.
/// By RFC 3810, 6.1 and 7.4.2, there are two, and the queries are source-specific.
#[test]
fn mld_1_4_b_listener_leaves_an_ssm_channel() {
    let mut suite = Suite::with(&[LOW]);
    let channel = Membership(SSM, &[S1]);
    suite.join(TAR_HOST, channel);
    suite.assert_forwards(LOW, &[channel]);
    suite.leave_last(TAR_HOST, channel, LOW);
    suite.assert_forwards(LOW, &[]);
}
