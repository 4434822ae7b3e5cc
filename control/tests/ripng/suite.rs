//! The UNH-IOL RIPng suite. TR1 and TR2 are on N1, and TR4 is on N2.
//!
//! Where the suite sends an echo request, these tests ask the RIB, and `tests/e2e` sends a real one.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::Ipv6Net;
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry};

use crate::net::*;

fn next_hop(peer: Peer) -> Entry {
    Entry::next_hop(Some(link_local(peer.1)))
}

#[test]
fn ripng_1_1_basic_response_processing() {
    let mut net = Net::rut();
    let entries = |cost: u8| [3, 4, 5].map(|it| Entry::route(n(it), it as u8 + cost, it * 1000));
    net.respond(TR1, &entries(0));
    assert_eq!(net.triggered(2, secs(0)), [entries(1)]);
    assert_eq!(net.regular(2), entries(1));
}

#[test]
fn ripng_1_2_next_hop_processing() {
    let mut net = Net::rut();
    net.respond(TR1, &[next_hop(TR2), routes([3], 1)[0], Entry::next_hop(None), routes([4], 1)[0]]);
    assert_eq!((net.next_hop_to(3), net.next_hop_to(4)), (Some(TR2), Some(TR1)));
}

#[test]
fn ripng_1_3_next_hop_off_link() {
    let mut net = Net::rut();
    net.respond(TR1, &[Entry::next_hop(Some(ip("fd00:4::99"))), routes([3], 1)[0]]);
    assert_eq!(net.triggered(2, secs(0)), [routes([3], 2)]);
    assert_eq!(net.next_hop_to(3), Some(TR1));
}

#[test]
fn ripng_1_4_default_route_processing() {
    let mut net = Net::rut();
    net.respond(TR1, &[Entry::route(Ipv6Net::default(), 1, 0)]);
    assert_eq!(net.triggered(2, secs(0)), [[Entry::route(Ipv6Net::default(), 2, 0)]]);
    assert_eq!(net.next_hop_to(3), Some(TR1));
}

fn an_empty_message_has_no_effect(command: Command) {
    let mut net = Net::rut();
    net.inject(1, &datagram(TR1, command, &[]));
    assert!(net.run(secs(60)).iter().all(Sent::is_regular));
    assert_eq!(net.interface(1).counters.received, 1);
}

#[test]
fn ripng_1_5_a_empty_response() {
    an_empty_message_has_no_effect(Command::Response);
}

#[test]
fn ripng_1_5_b_empty_request() {
    an_empty_message_has_no_effect(Command::Request);
}

#[test]
fn ripng_1_6_full_table_request_processing() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3, 4], 1));
    net.request(TR4, &[Entry::WHOLE_TABLE]);
    net.request(TR1, &[Entry::WHOLE_TABLE]);
    let sent = net.run(secs(1));
    assert_eq!(answers(&sent, TR4), [routes([1, 2], 1), routes([3, 4], 2)].concat());
    assert_eq!(answers(&sent, TR1), [routes([1, 2], 1), routes([3, 4], 16)].concat());
}

#[test]
fn ripng_1_7_equal_metric_routes() {
    let mut net = Net::rut();
    let mut sent = Vec::new();
    for _ in 0..4 {
        for (peer, entries) in [(TR1, routes([3, 4], 2)), (TR4, routes([3], 2))] {
            net.respond(peer, &entries);
            sent.extend(net.run(secs(15)));
            assert_eq!(net.next_hop_to(3), Some(TR1));
        }
    }
    assert_eq!((triggered(&sent, 1), triggered(&sent, 2)), (vec![], vec![routes([3, 4], 3)]));
}

#[test]
fn ripng_1_8_triggered_response_generation() {
    let mut net = Net::rut();
    net.regular(2);
    net.respond(TR1, &routes(3..=7, 3));
    let mut sent = net.run(secs(5));
    net.respond(TR1, &routes(5..=7, 2));
    sent.extend(net.run(secs(6)));
    assert_eq!(triggered(&sent, 2), [routes(3..=7, 4), routes(5..=7, 3)]);
    assert!(triggered(&sent, 1).is_empty());
}

#[test]
fn ripng_1_9_large_routing_table_response_generation() {
    let mut net = Net::rut();
    net.respond(TR1, &routes(3..75, 1));
    net.respond(TR1, &routes(75..147, 1));
    assert_eq!(net.triggered(2, ms(100)), [routes(3..75, 2), routes(75..147, 2)]);
    let updates = net.updates(2, secs(150));
    assert!(updates.len() >= 9);
    for set in updates.chunks(3) {
        assert_eq!(Vec::from_iter(set.iter().map(|it| it.entries.len())), [72, 72, 2]);
        let entries = Vec::from_iter(set.iter().flat_map(|it| it.entries.clone()));
        assert_eq!(entries, [routes([1, 2], 1), routes(3..147, 2)].concat());
    }
}

/// `Net::run` checks the version of each packet that is sent.
#[test]
fn ripng_1_10_version_number_forward_compatibility() {
    let mut net = Net::rut();
    let mut response = datagram(TR1, Command::Response, &routes([3], 1));
    response.payload[1] = 2;
    net.inject(1, &response);
    assert_eq!(net.regular(2), routes([3], 2));
}

#[test]
fn ripng_1_11_neighbor_list_functionality() {
    let mut net = Net::rut_with(|it| {
        it.interfaces.values_mut().for_each(|it| it.neighbors = vec![link_local(TR1.1)])
    });
    net.respond(TR1, &routes([3], 1));
    net.respond(TR4, &routes([4], 1));
    assert_eq!(net.regular(2), routes([3], 2));
    assert_eq!(net.learned(1), [n(3)]);
}

#[test]
fn ripng_1_12_prefix_list_functionality() {
    let mut net = Net::rut();
    let rules = ["deny fd00:3::/64", "deny fd00:4::/48 le 128"];
    net.configure_port(1, |it| it.filter_in = filter(&rules));
    net.respond(TR1, &routes(3..=5, 1));
    assert_eq!(net.regular(2), routes([5], 2));
    assert_eq!(net.learned(1), [n(5)]);
}

#[test]
fn ripng_2_1_must_be_zero_fields() {
    let mut net = Net::rut();
    let dirty = Entry { tag: 0xffff, prefix_len: 0xff, ..Entry::next_hop(None) };
    net.respond(TR1, &[next_hop(TR2), routes([3], 1)[0], dirty, routes([4], 1)[0]]);
    assert_eq!((net.next_hop_to(3), net.next_hop_to(4)), (Some(TR2), Some(TR1)));
}

/// A response for N3 is ignored when it is spoilt in this way, and not otherwise.
fn is_ignored(spoil: impl FnOnce(&mut Datagram)) {
    let mut net = Net::rut();
    let good = datagram(TR1, Command::Response, &routes([3], 1));
    let mut bad = good.clone();
    spoil(&mut bad);
    net.inject(1, &bad);
    assert_eq!(net.regular(2), []);
    assert_eq!((net.next_hop_to(3), net.interface(1).counters.rejected), (None, 1));
    net.inject(1, &good);
    assert_eq!(net.regular(2), routes([3], 2));
}

#[test]
fn ripng_2_2_a_incorrect_source_port() {
    is_ignored(|it| it.source.set_port(520));
}

#[test]
fn ripng_2_2_b_incorrect_destination_port() {
    is_ignored(|it| it.destination = udp(ALL_RIP_ROUTERS, 520));
}

#[test]
fn ripng_2_3_incorrect_hop_count() {
    is_ignored(|it| it.hop_limit = 254);
}

#[test]
fn ripng_2_4_invalid_route_entries() {
    let mut net = Net::rut();
    let entries = [
        Entry::route("ff05::/64".parse().unwrap(), 1, 0),
        Entry::route("fe80::/64".parse().unwrap(), 1, 0),
        Entry { prefix_len: 129, ..routes([4], 1)[0] },
        routes([5], 17)[0],
        routes([3], 1)[0],
    ];
    net.respond(TR1, &entries);
    assert_eq!(net.triggered(2, secs(0)), [routes([3], 2)]);
    assert_eq!(net.regular(2), routes([3], 2));
    assert_eq!((net.learned(1), net.interface(1).counters.bad_entries), (vec![n(3)], 4));
}

#[test]
fn ripng_2_5_response_from_off_link() {
    is_ignored(|it| it.source.set_ip(ip("fd00:4::11")));
}

#[test]
fn ripng_2_6_response_received_from_routers_own_address() {
    is_ignored(|it| it.source.set_ip(link_local(1)));
    is_ignored(|it| it.source.set_ip(ip("fd00:1::1")));
}

/// The suite has N4 time out 180 s after step 1, but step 3 repeats it, and so restarts that (2.3).
#[test]
fn ripng_3_1_route_timeout_and_garbage_collection() {
    let mut net = Net::rut();
    net.respond(TR1, &routes(3..=5, 1));
    net.run(secs(15));
    let step_3 = net.elapsed();
    let after = |seconds| step_3 + Duration::from_secs(seconds);
    let news = |sent: &[Sent]| {
        let triggered = sent.iter().filter(|it| it.link == 2 && it.is_update() && !it.is_regular());
        Vec::from_iter(triggered.map(|it| (it.at, it.entries.clone())))
    };

    net.respond(TR1, &[routes([3], 16), routes([4, 5], 1)].concat());
    let updates = net.updates(2, secs(150));
    assert_eq!(news(&updates), [(step_3, routes([3], 16))]);
    for update in &updates {
        assert_eq!(update.metric(n(3)), (update.at < after(120)).then_some(16));
    }
    assert!(updates.len() > 3 && updates.last().unwrap().at > after(120));

    net.respond(TR1, &routes([5], 1));
    let mut sent = net.run(secs(30));
    net.request(TR2, &[Entry::WHOLE_TABLE]);
    sent.extend(net.run(secs(1)));
    assert_eq!(news(&sent), [(after(180), routes([4], 16))]);
    assert_eq!(answers(&sent, TR2), [routes([1, 2], 1), routes([4, 5], 16)].concat());
    assert_eq!((net.next_hop_to(4), net.next_hop_to(5)), (None, Some(TR1)));

    assert_eq!(news(&net.run(secs(154))), [(after(330), routes([5], 16))]);
    assert_eq!(net.next_hop_to(5), None);
}

#[test]
fn ripng_3_2_route_timer_half_expired_heuristic() {
    let mut net = Net::rut();
    net.respond(TR1, &routes([3], 1));
    net.run(secs(89));
    net.respond(TR4, &routes([3], 1));
    assert_eq!(net.next_hop_to(3), Some(TR1));
    net.run(secs(21));
    net.respond(TR4, &routes([3], 1));
    assert_eq!(net.triggered(1, secs(0)), [routes([3], 2)]);
    assert_eq!(net.next_hop_to(3), Some(TR4));
}

#[test]
fn ripng_3_3_triggered_response_delay_interval() {
    let mut whole_seconds = BTreeSet::new();
    for seed in 0..40 {
        let mut net = Net::new(seed, &[&[1, 2]]);
        net.run(secs(6));
        let mut updates = Vec::new();
        for metric in (2..=8).rev() {
            net.respond(TR1, &routes([3], metric));
            updates.extend(net.updates(2, ms(500)));
        }
        updates.extend(net.updates(2, secs(5)));
        assert_eq!((updates[0].at.as_secs(), &updates[0].entries), (6, &routes([3], 9)));
        assert_eq!(updates.last().unwrap().entries, routes([3], 3));
        whole_seconds.extend(updates.windows(2).map(|pair| (pair[1].at - pair[0].at).as_secs()));
    }
    assert_eq!(whole_seconds, [1, 2, 3, 4].into());
}

/// Each part repeats the responses of the earlier parts.
fn route_priority(part: usize) -> Option<Peer> {
    let responses = [
        (TR1, "::/0", 3),
        (TR2, "fd00:3::/48", 4),
        (TR1, "fd00:3::/48", 2),
        (TR2, "fd00:3::/64", 5),
        (TR1, "fd00:3::/64", 1),
    ];
    let mut net = Net::rut();
    for (peer, prefix, metric) in &responses[..part] {
        net.respond(*peer, &[Entry::route(prefix.parse().unwrap(), *metric, 0)]);
        net.run(secs(1));
    }
    net.next_hop_to(3)
}

#[test]
fn ripng_4_1_a_default_route() {
    assert_eq!(route_priority(1), Some(TR1));
}

#[test]
fn ripng_4_1_b_longer_prefix_match_48() {
    assert_eq!(route_priority(2), Some(TR2));
}

#[test]
fn ripng_4_1_c_better_metric_48() {
    assert_eq!(route_priority(3), Some(TR1));
}

#[test]
fn ripng_4_1_d_longer_prefix_match_64() {
    assert_eq!(route_priority(4), Some(TR2));
}

#[test]
fn ripng_4_1_e_better_metric_64() {
    assert_eq!(route_priority(5), Some(TR1));
}
