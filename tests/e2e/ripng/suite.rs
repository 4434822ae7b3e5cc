//! The tests of the UNH-IOL RIPng suite that depend on sockets or forwarding.

use ipnet::Ipv6Net;
use wire::Mac;
use wire::ripng::{Entry, PORT};

use super::tester::*;
use crate::support::until;

on_both_engines! {
    ripng_1_2_next_hop_processing,
    ripng_1_3_next_hop_off_link,
    ripng_1_4_default_route_processing,
    ripng_2_1_must_be_zero_fields,
    ripng_4_1_a_to_e_route_priority,
}

fn next_hop(router: Mac) -> Entry {
    Entry::next_hop(Some(router.link_local()))
}

fn returns_to_the_sender(engine: &'static str, second_next_hop: Entry) {
    let tester = Tester::new(engine);
    tester.respond(TR1, &[next_hop(TR2), route(3, 1), second_next_hop, route(4, 1)]);
    assert_eq!(tester.regular_with(route(4, 2)), [route(3, 2), route(4, 2)]);
    // The second time, the neighbours are known and the request does not wait.
    for node in [8, 9] {
        assert_eq!([3, 4].map(|network| tester.echo(network, node)), [TR2, TR1]);
    }
}

fn ripng_1_2_next_hop_processing(engine: &'static str) {
    returns_to_the_sender(engine, Entry::next_hop(None));
}

fn ripng_1_3_next_hop_off_link(engine: &'static str) {
    let tester = Tester::new(engine);
    tester.respond(TR1, &[Entry::next_hop("fd00:4::99".parse().ok()), route(3, 1)]);
    assert_eq!(tester.triggered_with(route(3, 2)), [route(3, 2)]);
    assert_eq!(tester.echo(3, 9), TR1);
}

fn ripng_1_4_default_route_processing(engine: &'static str) {
    let tester = Tester::new(engine);
    let default = |it| Entry::route(Ipv6Net::default(), it, 0);
    tester.respond(TR1, &[default(1)]);
    assert_eq!(tester.triggered_with(default(2)), [default(2)]);
    assert_eq!(tester.echo(3, 9), TR1);
}

fn ripng_2_1_must_be_zero_fields(engine: &'static str) {
    returns_to_the_sender(engine, Entry { tag: 0xffff, prefix_len: 0xff, ..Entry::next_hop(None) });
}

/// A valid response follows the invalid one, to show when the daemon has handled both.
fn is_ignored(headers: Headers, rejected: u64) -> Tester {
    let tester = Tester::new("xdp");
    tester.respond_with(TR1, headers, &[route(3, 1)]);
    tester.respond(TR1, &[route(5, 1)]);
    assert_eq!(tester.regular_with(route(5, 2)), [route(5, 2)]);
    assert!(tester.daemon.row("ripng", "prefix", n(3).to_string()).is_null());
    assert_eq!(tester.daemon.row("ripng interfaces", "port", "l1")["rejected"], rejected);
    tester
}

#[test]
fn ripng_2_2_a_incorrect_source_port() {
    is_ignored(Headers { ports: (520, PORT), ..Headers::of(TR1) }, 1);
}

/// The kernel drops this response, so the daemon counts nothing.
#[test]
fn ripng_2_2_b_incorrect_destination_port() {
    is_ignored(Headers { ports: (PORT, 520), ..Headers::of(TR1) }, 0);
}

#[test]
fn ripng_2_3_incorrect_hop_count() {
    let tester = is_ignored(Headers { hop_limit: 254, ..Headers::of(TR1) }, 1);
    let neighbor = tester.daemon.row("ripng neighbors", "address", TR1.link_local().to_string());
    let note = neighbor["note"].as_str().unwrap();
    assert!(note.contains("hop limit") && tester.daemon.logged(note));
}

#[test]
fn ripng_2_4_invalid_route_entries() {
    let tester = Tester::new("xdp");
    let entries = [
        Entry::route("ff05::/64".parse().unwrap(), 1, 0),
        Entry::route("fe80::/64".parse().unwrap(), 1, 0),
        Entry { prefix_len: 129, ..route(4, 1) },
        route(5, 17),
        route(3, 1),
    ];
    tester.respond(TR1, &entries);
    assert_eq!(tester.triggered_with(route(3, 2)), [route(3, 2)]);
    assert_eq!(tester.regular_with(route(3, 2)), [route(3, 2)]);
    assert_eq!(tester.daemon.show("fib")[0]["routes"], 1);
    assert_eq!(tester.daemon.row("ripng interfaces", "port", "l1")["bad_entries"], 4);
}

#[test]
fn ripng_2_5_response_from_off_link() {
    is_ignored(Headers { source: "fd00:4::11".parse().unwrap(), ..Headers::of(TR1) }, 1);
}

#[test]
fn ripng_2_6_response_received_from_routers_own_address() {
    is_ignored(Headers { source: "fe80::1".parse().unwrap(), ..Headers::of(TR1) }, 1);
}

/// Each part repeats the responses of those before it.
fn ripng_4_1_a_to_e_route_priority(engine: &'static str) {
    let parts = [
        (TR1, "::/0", 3),
        (TR2, "fd00:3::/48", 4),
        (TR1, "fd00:3::/48", 2),
        (TR2, "fd00:3::/64", 5),
        (TR1, "fd00:3::/64", 1),
    ];
    let entry = |prefix: &str, metric| Entry::route(prefix.parse().unwrap(), metric, 0);
    let tester = Tester::new(engine);
    for (index, (expected, prefix, metric)) in parts.into_iter().enumerate() {
        for (router, prefix, metric) in &parts[..=index] {
            tester.respond(*router, &[entry(prefix, *metric)]);
        }
        tester.regular_with(entry(prefix, metric + 1));
        // An update can be ahead of the RIB when only a route's next hop and metric change.
        until("the RIB", || tester.daemon.row("routes", "prefix", prefix)["metric"] == metric + 1);
        assert_eq!(tester.echo(3, 10 + index as u16), expected, "part {}", index + 1);
    }
}
