//! Forwarding between ports, and routers chained by their upstream ports (RFC 4605).

use std::net::Ipv6Addr;

use fib::PortId;
use rbridge_control::mld::*;
use wire::mld::{Message, RecordKind};

use crate::net::*;

const ROOT: Node = 1;
const PROXY: Node = 2;

/// Wires 0 and 1 are the root's, which has no upstream. Wire 1 is the proxy's upstream,
/// and 2 and 3 are below it. Each wire has a host, numbered ten higher.
pub fn chain() -> Net {
    let mut net = Net::new();
    net.router(ROOT, None, &[0, 1], Settings::default());
    net.router(PROXY, Some(1), &[2, 3], Settings::default());
    (0..4).for_each(|wire| net.host(10 + wire, wire, Settings::default()));
    net.run(secs(45));
    net.sent.clear();
    net
}

/// The wires that a stream is forwarded onto, once for each copy.
pub fn reach(net: &Net, origin: Wire, source: Ipv6Addr, group: Ipv6Addr) -> Vec<Wire> {
    net.stream(origin, source, group).into_iter().map(|(_, wire)| wire).collect()
}

fn entries(net: &Net, router: Node) -> Vec<(Option<Ipv6Addr>, Vec<usize>)> {
    let row = |(key, ports): (&Key, &Vec<PortId>)| {
        (key.source, ports.iter().map(|port| port.index()).collect())
    };
    net.station(router).table.entries.iter().map(row).collect()
}

#[test]
fn a_join_climbs_the_chain_at_once_and_a_leave_in_two_seconds_a_hop() {
    let mut net = chain();
    net.listen(12, M1, include(&[S1]));
    net.run(secs(0));
    assert_eq!([S1, S2].map(|source| reach(&net, 0, source, M1)), [vec![1, 2], vec![]]);
    net.run(secs(1000));
    assert_eq!(reach(&net, 0, S1, M1), [1, 2]);
    assert!(net.queries(0, 1, true).iter().all(|&(_, node, _)| node == ROOT));

    net.listen(12, M1, Filter::NONE);
    net.run(secs(2));
    assert_eq!(reach(&net, 0, S1, M1), [1]);
    net.run(secs(2));
    assert_eq!((entries(&net, ROOT), entries(&net, PROXY)), (vec![], vec![]));
}

#[test]
fn filters_merge_upstream_and_source_entries_override_the_group_entry() {
    let mut net = chain();
    net.listen(12, M1, exclude(&[S1, S2]));
    net.listen(13, M1, include(&[S2]));
    net.run(secs(3));
    assert_eq!(net.records(0, 1, PROXY), vec![record(RecordKind::ToExclude, M1, &[S1]); 2]);
    assert_eq!(entries(&net, ROOT), [(None, vec![1]), (Some(S1), vec![])]);
    let expected = [(None, vec![1, 2]), (Some(S1), vec![1]), (Some(S2), vec![1, 3])];
    assert_eq!(entries(&net, PROXY), expected);
    assert_eq!([S1, S2, S3].map(|it| reach(&net, 0, it, M1)), [vec![], vec![1, 3], vec![1, 2]]);
}

#[test]
fn a_stream_from_below_always_goes_upstream() {
    let mut net = chain();
    assert_eq!(reach(&net, 2, S1, M1), [1]);
    for host in [10, 12, 13] {
        net.listen(host, M1, Filter::ANY);
    }
    net.run(secs(3));
    assert_eq!(reach(&net, 2, S1, M1), [1, 3, 0]);
}

#[test]
fn link_local_groups_get_no_entries_and_are_not_reported_upstream() {
    let mut net = chain();
    for group in ["ff02::fb", "ff12::1234"] {
        net.listen(12, group.parse().unwrap(), Filter::ANY);
    }
    net.run(secs(300));
    assert_eq!(net.station(PROXY).router.links().next().unwrap().1.groups(net.now()).count(), 2);
    assert_eq!((entries(&net, PROXY), net.messages(0, 1, PROXY)), (vec![], vec![]));
}

#[test]
fn a_static_join_pulls_a_stream_down_the_chain() {
    let mut net = chain();
    let static_joins = [(SSM, include(&[S1]))].into();
    net.router(PROXY, None, &[3], Settings { static_joins, ..Settings::default() });
    net.run(secs(1000));
    assert_eq!([S1, S2].map(|source| reach(&net, 0, source, SSM)), [vec![1, 3], vec![]]);
}

#[test]
fn fast_leave_keeps_all_of_a_source_list_that_spans_two_reports() {
    let mut net = chain();
    net.router(PROXY, None, &[2], Settings { fast_leave: true, ..Settings::default() });
    net.listen(12, M1, Filter::ANY);
    net.run(secs(3));
    let sources: Vec<_> = (1..=100).map(source).collect();
    net.listen(12, M1, include(&sources));
    net.run(secs(0));
    assert_eq!(reach(&net, 1, source(101), M1), []);
    net.run(secs(10));
    assert!(sources.iter().all(|&source| reach(&net, 0, source, M1) == [1, 2]));
}

#[test]
fn a_proxy_speaks_mldv1_to_an_mldv1_querier_and_still_filters_sources() {
    let mut net = chain();
    net.router(ROOT, None, &[1], v1());
    net.run(secs(45));
    net.listen(12, M1, include(&[S1]));
    net.run(secs(3));
    assert_eq!([S1, S2].map(|source| reach(&net, 0, source, M1)), [vec![1, 2], vec![1]]);
    net.listen(12, M1, Filter::NONE);
    net.run(secs(4));
    let expected = [Message::ReportV1(M1), Message::ReportV1(M1), Message::Done(M1)];
    assert_eq!(net.messages(0, 1, PROXY), expected);
    assert_eq!(entries(&net, ROOT), []);
}

#[test]
fn entries_and_upstream_state_follow_ports_that_come_and_go() {
    let mut net = chain();
    net.set_port(PROXY, 1, None).unwrap();
    net.listen(12, M1, Filter::ANY);
    net.run(secs(3));
    assert_eq!((entries(&net, PROXY), reach(&net, 2, S1, M2)), (vec![(None, vec![2])], vec![]));

    net.set_port(PROXY, 1, Some(port(PROXY, true, Settings::default()))).unwrap();
    net.run(secs(3));
    assert_eq!(entries(&net, PROXY), [(None, vec![1, 2])]);
    assert_eq!(reach(&net, 0, S1, M1), [1, 2]);

    net.set_port(PROXY, 2, None).unwrap();
    net.run(secs(2));
    assert_eq!((entries(&net, ROOT), entries(&net, PROXY)), (vec![], vec![]));
}

#[test]
fn a_port_that_cannot_work_is_refused() {
    let mut net = chain();
    let good = port(PROXY, false, Settings::default());
    for (bad, word) in [
        (Port { upstream: true, ..good.clone() }, "upstream"),
        (Port { interface: Interface { address: S1, mtu: 1500 }, ..good.clone() }, "link-local"),
        (
            Port { settings: Settings { robustness: 0, ..Settings::default() }, ..good },
            "robustness",
        ),
    ] {
        assert!(net.set_port(PROXY, 2, Some(bad)).unwrap_err().contains(word));
    }
    assert_eq!(net.station(PROXY).router.links().count(), 2);
}

#[test]
fn named_sources_go_upstream_even_if_a_port_has_another_ssm_range() {
    let mut net = chain();
    net.router(PROXY, None, &[3], Settings { ssm_range: vec![], ..Settings::default() });
    net.listen(12, SSM, include(&[S1]));
    net.inject(13, 3, Message::ReportV1(SSM));
    assert_eq!([S1, S2].map(|source| reach(&net, 0, source, SSM)), [vec![1, 2, 3], vec![]]);
    assert!(net.station(PROXY).warnings.contains(&Warning::SourceRequired { group: SSM }));
}

#[test]
fn ten_thousand_groups_pass_up_the_chain_in_full_reports() {
    let mut net = chain();
    (0..10_000).for_each(|number| net.listen(12, group(number), Filter::ANY));
    net.run(secs(3));
    assert_eq!(net.messages(0, 1, PROXY).len(), 2 * 10_000_usize.div_ceil(72));
    net.run(secs(400));
    assert!((0..10_000).all(|number| reach(&net, 0, S1, group(number)) == [1, 2]));
    net.kill(12);
    net.run(secs(265));
    assert_eq!(entries(&net, ROOT), []);
}
