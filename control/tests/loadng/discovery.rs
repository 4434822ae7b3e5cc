//! Route discovery: what starts it, which route it finds, and who answers.

use std::time::Duration;

use rbridge_control::loadng::{Config, Counter, Keys, Refusal, Settings};
use rbridge_control::router::{DemandCommand, DemandEvent, Flow, Target};
use wire::loadng::{Message, Metric, Routing, Types};

use crate::net::*;

pub fn request(originator: char, sequence: u16) -> Routing {
    let (originator, destination) = (global(originator), global('Z'));
    Routing {
        originator,
        destination,
        sequence,
        metric: Metric::HopCount,
        hop_count: 0,
        hop_limit: 9,
    }
}

fn radio(config: &mut Config) -> &mut Settings {
    config.ports.get_mut(&RADIO).unwrap()
}

#[test]
fn originators_with_equal_sequence_numbers_are_told_apart() {
    let mut net = Net::new("A");
    for originator in ['X', 'Y', 'X'] {
        let request = Routing { destination: global('A'), ..request(originator, 7) };
        net.inject('A', 'N', Message::Request(request));
    }
    net.run(ms(100));
    assert_eq!(net.messages(), "RREP A>n, RREP A>n");
    for originator in ['V', 'W', 'V'] {
        net.inject('A', 'N', Message::Request(request(originator, 7)));
    }
    net.run(ms(100));
    assert_eq!(net.messages(), "RREQ A, RREQ A");
}

#[test]
fn a_better_path_that_arrives_second_is_taken() {
    // The RREQs arrive at their destination, and then at a router on the way.
    for (links, last, path) in [("AB BC CD", 'D', "AD"), ("AB BC CD DE", 'E', "ADE")] {
        let mut net = Net::new(links);
        net.join("AD", RADIO, ms(80));
        net.discover('A', global(last));
        assert_eq!(net.count(last, Counter::Sent(wire::loadng::Kind::Reply)), 2);
        assert_eq!(net.path('A', global(last)), path);
        assert_eq!(net.path(last, global('A')), path.chars().rev().collect::<String>());
    }
}

/// A and D are joined by a wire that is weak and costs 5, and by three radio hops.
fn path_by(metric: Metric, cost: u16) -> (String, Metric) {
    let mut net = Net::with("AB BC CD", |name, config| {
        config.metric = if name == 'A' { metric } else { Metric::HopCount };
        config.ports.insert(WIRE, Settings { cost, weak: true, ..Settings::DEFAULT });
    });
    net.join("AD", WIRE, ms(1));
    net.discover('A', global('D'));
    (net.path('A', global('D')), net.route('A', global('D')).metric)
}

#[test]
fn the_originators_metric_chooses_the_path() {
    assert_eq!(path_by(Metric::HopCount, 5), ("AD".into(), Metric::HopCount));
    assert_eq!(path_by(Metric::Additive(0.0), 5), ("ABCD".into(), Metric::Additive(3.0)));
    assert_eq!(path_by(Metric::Additive(0.0), 3), ("AD".into(), Metric::Additive(3.0)));
    assert_eq!(path_by(Metric::WeakLinks(0), 1), ("ABCD".into(), Metric::WeakLinks(0)));
}

#[test]
fn a_weak_link_is_used_if_there_is_no_other() {
    let mut net = Net::with("AB", |_, config| {
        (config.metric, radio(config).weak) = (Metric::WeakLinks(0), true);
    });
    net.discover('A', global('B'));
    assert_eq!(net.route('A', global('B')).metric, Metric::WeakLinks(1));
}

#[test]
fn a_discovery_is_tried_three_times_and_then_its_packets_are_refused() {
    let mut net = Net::new("A");
    let nobody = global('Z');
    let start = net.elapsed();
    let miss = DemandEvent::Miss(Net::own('A', nobody));
    (0..14).for_each(|_| net.notify('A', miss.clone()));
    assert_eq!(net['A'].rib.commands[1..], []);
    net.run(ms(500));
    let times: Vec<f64> = net.sent.iter().map(|it| (it.time - start).as_secs_f64()).collect();
    assert_eq!(times, [0.0, 2.0, 4.0]);
    assert_eq!(net['A'].rib.outcomes, [Outcome::Unanswered { requests: 3 }]);
    net.notify('A', miss.clone());
    assert_eq!(
        net['A'].rib.commands[1..],
        [DemandCommand::Refuse(nobody), DemandCommand::Refuse(nobody)]
    );
    net.sent.clear();
    net.notify('A', miss);
    assert_eq!(net.messages(), "RREQ A");
}

#[test]
fn a_discovery_that_cannot_succeed_is_refused() {
    let mut net = Net::new("A");
    let now = net.now();
    assert_eq!(net.at('A').discover(now, global('A')), Err(Refusal::OwnAddress));
    assert_eq!(net.at('A').discover(now, local('B')), Err(Refusal::NotRoutable));
    net.at('A').set_address(global('A'), false);
    assert_eq!(net.at('A').discover(now, global('B')), Err(Refusal::NoAddress));
}

#[test]
fn rreqs_are_passed_on_with_jitter_and_within_their_hop_limit() {
    let mut net = Net::with("AB BC CD", |_, config| config.max_hop_limit = 2);
    let mut delays = Vec::new();
    for _ in 0..40 {
        net.discover('A', global('C'));
        delays.push(net.sent[1].time - net.sent[0].time - Duration::from_millis(1));
        net.sent.clear();
    }
    delays.sort();
    assert!(delays[0].as_millis() < 2 && (8..10).contains(&delays[39].as_millis()), "{delays:?}");
    net.discover('A', global('D'));
    assert_eq!(net.messages(), "RREQ A, RREQ B");
}

#[test]
fn use_keeps_a_route_and_without_it_all_state_goes_in_silence() {
    let mut net = Net::new("AB BC");
    net.discover('A', global('C'));
    net.sent.clear();
    for _ in 0..10 {
        net.run(secs(50));
        ['A', 'B'].into_iter().for_each(|at| net.notify(at, DemandEvent::Used(vec![global('C')])));
    }
    assert_eq!(net.path('A', global('C')), "ABC");
    assert_eq!(net.messages(), ["RREP A>b, ACK B>a, RREP B>c, ACK C>b"; 10].join(", "));
    net.run(secs(62));
    assert_eq!((net.messages(), net.all_routes().concat()), Default::default());
    net.act_on_all(|node, now| {
        assert!(node.rib.routes.values().map(|it| &it.target).eq([&Target::OnDemand]));
        assert_eq!(node.protocol.poll(now), None);
    });
}

#[test]
fn a_packet_that_left_just_in_time_brings_back_an_expired_route() {
    let mut net = Net::new("AB BC");
    net.discover('A', global('C'));
    net.sent.clear();
    net.run(ms(59_800));
    assert_eq!(net.path('B', global('C')), "B");
    net.notify('B', DemandEvent::Miss(Net::transit('A', 'A', global('C'))));
    assert_eq!(net.path('B', global('C')), "BC");
    // C has been silent for so long that B checks whether C is still there.
    assert_eq!(net.messages(), "RREP B>c, ACK C>b");
}

#[test]
fn a_flood_from_the_destination_does_not_move_data_to_an_unverified_link() {
    let mut net = Net::new("AB BC");
    net.discover('A', global('C'));
    net.join("CA", RADIO, Duration::ZERO);
    net.mute('A', 'C');
    net.discover('C', global('Z'));
    assert_eq!(net.routes('A'), "C via b 2, C via c 1?, b, c?");
    assert_eq!(net.path('A', global('C')), "ABC");
}

#[test]
fn without_acknowledgements_the_way_back_is_used_only_if_links_are_trusted() {
    for (bidirectional_only, back) in [(true, "C"), (false, "CBA")] {
        let mut net = Net::with("AB BC", |_, config| {
            *radio(config) =
                Settings { ack_required: false, bidirectional_only, ..Settings::DEFAULT };
        });
        net.discover('A', global('C'));
        assert_eq!(net.messages(), "RREQ A, RREQ B, RREP C>b, RREP B>a");
        assert_eq!([net.path('A', global('C')), net.path('C', global('A'))], ["ABC", back]);
    }
}

#[test]
fn an_older_number_is_barred_only_while_its_message_could_be_late() {
    let mut net = Net::new("A");
    let mut is_taken = |sequence, wait| {
        net.inject('A', 'N', Message::Request(request('X', sequence)));
        net.run(Duration::from_secs_f64(wait));
        !net.messages().is_empty()
    };
    let numbers = [(65_535, 0.1), (0, 0.1), (60_000, 1.0), (0, 0.1), (60_000, 0.1)];
    assert_eq!(numbers.map(|it| is_taken(it.0, it.1)), [true, true, false, false, true]);
}

#[test]
fn an_overtaken_rreq_is_passed_on_once_and_changes_no_route() {
    let mut net = Net::new("A");
    for (from, sequence) in [('N', 5), ('N', 9), ('M', 7), ('N', 7), ('M', 5)] {
        net.inject('A', from, Message::Request(request('X', sequence)));
        net.run(ms(100));
    }
    assert_eq!(net.messages(), "RREQ A, RREQ A, RREQ A");
    assert_eq!(net.routes('A'), "X via n 1?, m?, n?");
}

#[test]
fn a_router_looks_elsewhere_for_a_host_that_has_left_it() {
    let mut net = Net::new("AB");
    ['A', 'B'].into_iter().for_each(|name| net.raise(name, LAN));
    net.move_host(Some('B'));
    net.notify('A', DemandEvent::Undelivered(Net::own('A', HOST)));
    assert_eq!(net.path('A', HOST), "AB");
}

#[test]
fn a_restarted_router_is_believed_whatever_its_new_number() {
    let mut net = Net::new("AB BC");
    let mut retried = 0;
    for round in 0..40 {
        net.discover('A', global('C'));
        let restarted = ['A', 'C'][round % 2];
        let pause = round % 4 < 2;
        net.boot(restarted, config());
        net.run(secs(if pause { 1 } else { 0 }));
        net.node('A').rib.outcomes.clear();
        net.discover('A', global('C'));
        if net['A'].rib.outcomes.is_empty() && !pause {
            retried += 1;
            net.run(secs(2));
        }
        assert_eq!(net['A'].rib.outcomes, [Outcome::Found]);
    }
    assert!(retried > 0, "no new number was lower than the old one");
}

#[test]
fn a_host_is_found_wherever_it_has_moved() {
    let mut net = Net::new("AB BC");
    ['B', 'C'].into_iter().for_each(|name| net.raise(name, LAN));
    net.move_host(Some('B'));
    net.discover('A', HOST);
    assert_eq!(net.messages(), "RREQ A, RREP B>a, ACK A>b");
    // One of the two routers has the lower number.
    for (home, path) in [('C', "ABC"), ('B', "AB"), ('C', "ABC")] {
        net.run(secs(1));
        net.move_host(Some(home));
        net.discover('A', HOST);
        assert_eq!(net.path('A', HOST), path);
    }
    net.move_host(None);
    net.sent.clear();
    net.discover('A', HOST);
    assert_eq!(net.messages(), "RREQ A, RREQ B, RREQ C");
}

#[test]
fn a_discovery_is_in_the_name_of_a_host_but_not_of_a_stranger() {
    for (source, originator) in [(HOST, HOST), ("2001:db8::1".parse().unwrap(), global('A'))] {
        let mut net = Net::new("AB BC");
        net.raise('A', LAN);
        let flow = Flow { source, destination: global('C'), arrival: Some(LAN), neighbor: None };
        net.notify('A', DemandEvent::Miss(flow));
        assert_eq!(net.messages(), "RREQ A, RREQ B, RREP C>b, ACK B>c, RREP B>a, ACK A>b");
        assert_eq!([net.path('A', global('C')), net.path('C', originator)], ["ABC", "CBA"]);
    }
}

fn keyed(keys: [&[&str]; 3]) -> Net {
    Net::with("AB BC", |name, config| {
        let secrets = keys[name as usize - 'A' as usize];
        (config.keys, config.metric) = (Keys::new(secrets), Metric::Additive(0.0));
    })
}

#[test]
fn only_routers_with_the_key_take_part() {
    let cases: [([&[&str]; 3], _); 4] = [
        ([&["k"], &["k"], &["k"]], ("ABC", 0)),
        ([&["new", "old"], &["old", "new"], &["old", "new"]], ("ABC", 0)),
        ([&["other"], &["k"], &["k"]], ("A", 1)),
        ([&[], &["k"], &["k"]], ("A", 1)),
    ];
    for (keys, expected) in cases {
        let mut net = keyed(keys);
        net.discover('A', global('C'));
        let refused = net.count('B', Counter::Unauthenticated);
        assert_eq!((net.path('A', global('C')).as_str(), refused), expected);
    }
}

#[test]
fn a_changed_or_old_message_fails_the_check() {
    let mut net = keyed([&["k"]; 3]);
    net.discover('A', global('C'));
    let sent = net.sent[0].packet.clone();
    let mut forged = sent.payload.clone();
    forged[20] ^= 1;
    net.run(secs(4));
    for payload in [forged, sent.payload] {
        net.receive('B', *sent.source.ip(), *sent.destination.ip(), payload);
    }
    assert_eq!([Counter::Unauthenticated, Counter::WrongTime].map(|it| net.count('B', it)), [1, 1]);

    net.act('A', |it, now| it.protocol.set_time(now, Duration::from_secs(60)));
    net.discover('A', global('C'));
    assert_eq!(net.count('B', Counter::WrongTime), 2);
}

#[test]
fn message_types_can_be_chosen() {
    let mut net = Net::with("AB BC", |name, config| {
        config.types = if name == 'C' { Types::DEFAULT } else { Types([9, 8, 7, 6]) };
    });
    net.discover('A', global('B'));
    assert!(net.sent.iter().map(|it| it.packet.payload[1]).eq([9, 8, 7]));
    net.discover('A', global('C'));
    assert_eq!(net.count('C', Counter::UnknownType), 1);
}

#[test]
fn a_new_configuration_touches_only_what_differs() {
    let mut net = Net::new("AB C");
    net.join("AC", WIRE, ms(1));
    ['B', 'C'].into_iter().for_each(|to| net.discover('A', global(to)));
    net.sent.clear();
    let now = net.now();
    let a = net.at('A');
    a.reconfigure(now, config());
    assert_eq!((a.take_route_changes(), a.take_commands()), (vec![], vec![]));

    let mut changed = Config { prefixes: vec!["fd00::/32".parse().unwrap()], ..config() };
    radio(&mut changed).cost = 9;
    changed.ports.get_mut(&WIRE).unwrap().passive = true;
    a.reconfigure(now, changed);
    let changes =
        a.take_route_changes().into_iter().map(|(it, route)| (it.to_string(), route.is_some()));
    let expected = [("fd00::/16", false), ("fd00::/32", true), ("fd00::c/128", false)];
    assert!(changes.eq(expected.map(|(prefix, present)| (prefix.to_owned(), present))));
    net.discover('A', global('B'));
    assert_eq!(net.messages(), "RERR A, RREQ A, RREP B>a, ACK A>b");
    assert_eq!(net.routes('C'), "");
}
