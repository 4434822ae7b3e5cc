//! Broken routes.

use rbridge_control::loadng::Counter;
use rbridge_control::router::{DemandCommand, DemandEvent};
use wire::loadng::{Message, RouteError, Routing};

use crate::discovery::request;
use crate::net::*;

fn established(links: &str, last: char) -> Net {
    let mut net = Net::new(links);
    net.discover('A', global(last));
    net.sent.clear();
    net
}

#[test]
fn after_a_break_the_source_finds_another_way() {
    let mut net = established("AB BC CD BE EF FD", 'D');
    assert_eq!(net.path('A', global('D')), "ABCD");
    net.cut('C', 'D');
    net.notify('C', DemandEvent::Lost(RADIO, local('D')));
    net.notify('A', DemandEvent::Miss(Net::own('A', global('D'))));
    assert_eq!([net.path('A', global('D')), net.path('D', global('A'))], ["ABEFD", "DFEBA"]);
}

#[test]
fn a_second_source_is_told_when_its_packet_comes() {
    let mut net = established("AB BC EB", 'C');
    net.discover('E', global('C'));
    net.sent.clear();
    net.notify('B', DemandEvent::Lost(RADIO, local('C')));
    assert_eq!(net.messages(), "RERR B>e");
    let now = net.now();
    (0..9).for_each(|_| {
        net.at('B').observe(now, DemandEvent::Miss(Net::transit('A', 'A', global('C'))))
    });
    net.run(ms(100));
    assert_eq!((net.messages(), net.path('A', global('C'))), ("RERR B>a".into(), "A".into()));
    assert_eq!(net['B'].rib.commands.last(), Some(&DemandCommand::Discard(global('C'), RADIO)));
}

#[test]
fn a_restarted_relay_tells_its_link_and_only_its_users_pass_that_on() {
    let mut net = established("AB BC CD CE EB", 'D');
    net.boot('C', config());
    net.notify('C', DemandEvent::Miss(Net::transit('A', 'B', global('D'))));
    assert_eq!(
        (net.messages(), net.path('A', global('D'))),
        ("RERR C, RERR B>a".into(), "A".into())
    );
}

#[test]
fn an_rerr_reaches_the_source_when_the_way_back_has_expired() {
    let mut net = established("AB BC CD DE", 'E');
    for _ in 0..3 {
        net.run(secs(25));
        ('A'..='D').for_each(|at| net.notify(at, DemandEvent::Used(vec![global('E')])));
    }
    net.sent.clear();
    net.notify('D', DemandEvent::Lost(RADIO, local('E')));
    assert_eq!(net.messages(), "RERR D, RERR C, RERR B");
    assert_eq!(net.path('A', global('E')), "A");
}

#[test]
fn an_rrep_that_is_acknowledged_but_dropped_leaves_no_loop() {
    let mut net = established("AB BC CD DE", 'E');
    net.join("AE", RADIO, ms(1));
    net.cut('A', 'B');
    // E has a higher number from D than the one that D's RREP will have.

    net.discover('D', global('Z'));
    let ahead = net.route('E', global('D')).sequence.unwrap().wrapping_add(1000);
    net.inject('E', 'D', Message::Request(Routing { hop_limit: 1, ..request('D', ahead) }));
    net.discover('A', global('D'));
    assert_eq!(net.count('E', rbridge_control::loadng::Counter::Stale), 1);
    assert_eq!(net.path('D', global('A')), "DE");
}

#[test]
fn a_lost_port_breaks_its_routes_and_blames_nobody() {
    let mut net = Net::new("AB C");
    net.join("BC", WIRE, ms(1));
    net.discover('A', global('C'));
    net.sent.clear();
    let now = net.now();
    net.at('B').set_link(now, WIRE, None);
    net.run(ms(100));
    assert_eq!(net.messages(), "RERR B>a");
    assert_eq!(net.at('B').blacklisted(now), []);
}

#[test]
fn a_router_that_stops_takes_its_routes_with_it() {
    let mut net = established("AB BC CD DE", 'E');
    net.act('C', |it, now| it.protocol.say_goodbye(now));
    net.run(ms(100));
    assert_eq!(net.messages(), "RERR C, RERR B>a, RERR D>e");
    assert_eq!([net.path('A', global('E')), net.path('E', global('A'))], ["A", "E"]);
}

#[test]
fn a_next_hop_whose_daemon_has_died_is_found_out_while_data_goes_to_it() {
    let mut net = established("AB BC", 'C');
    net.cut('B', 'C');
    (0..70).for_each(|_| net.notify('B', DemandEvent::Used(vec![global('C')])));
    assert_eq!(net.messages(), "");
    (0..20).for_each(|_| net.notify('B', DemandEvent::Used(vec![global('C')])));
    assert_eq!(net.messages(), "RREP B>c, RREP B>c, RREP B>c, RERR B>a");
}

#[test]
fn a_relay_with_no_global_address_checks_its_next_hop_too() {
    let mut net = established("AB BC", 'C');
    net.at('B').set_address(global('B'), false);
    (0..90).for_each(|_| net.notify('B', DemandEvent::Used(vec![global('C')])));
    assert_eq!(net.messages(), "RREP B>c, ACK C>b");
    assert_eq!(net.count('C', Counter::Malformed), 0);
}

#[test]
fn a_check_changes_no_route() {
    let mut net = established("AB BC", 'C');
    let newer = net.route('C', global('A')).sequence.unwrap().wrapping_add(1);
    let routing = Routing { hop_limit: 1, ..request('A', newer) };
    net.inject('C', 'A', Message::Reply { routing, ack_required: true });
    net.run(ms(100));
    assert_eq!((net.messages(), net.path('C', global('A'))), ("ACK C>a".into(), "CBA".into()));
}

#[test]
fn a_host_that_does_not_answer_is_reported() {
    let mut net = Net::new("AB");
    net.raise('B', LAN);
    net.move_host(Some('B'));
    net.discover('A', HOST);
    net.sent.clear();
    net.notify('B', DemandEvent::Undelivered(Net::transit('A', 'A', HOST)));
    assert_eq!((net.messages(), net.path('A', HOST)), ("RERR B>a".into(), "A".into()));
}

#[test]
fn only_the_next_hop_can_end_a_route_and_a_spent_rerr_goes_no_further() {
    let mut net = established("AB BC", 'C');
    let mut inject = |from, code, hop_limit| {
        let [originator, destination, unreachable] = ['X', 'A', 'C'].map(global);
        let error = RouteError { originator, destination, unreachable, code, hop_limit };
        net.inject('B', from, Message::Error(error));
        net.run(ms(100));
        (net.messages(), net.path('B', global('C')))
    };
    assert_eq!(inject('N', 0, 9), ("RERR B>a".into(), "BC".into()));
    assert_eq!(inject('C', 252, 0), (String::new(), "BC".into()));
    assert_eq!(inject('C', 0, 1), (String::new(), "B".into()));
}

#[test]
fn a_blacklisted_neighbor_that_answers_a_discovery_is_released() {
    let mut net = established("AB", 'B');
    net.notify('A', DemandEvent::Lost(RADIO, local('B')));
    assert_eq!(net['A'].protocol.blacklisted(net.now()).len(), 1);
    net.discover('A', global('B'));
    assert_eq!(net['A'].protocol.blacklisted(net.now()), []);
}

/// `Net::path` panics if it finds a loop. The test calls it between the messages too.
#[test]
fn crossing_discoveries_on_changing_links_make_no_loop() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut net = Net::new("A B C D E F G H");
        let mut pick = || (random.char('A'..='H'), random.char('A'..='H'), random.u64(1..20));
        let mut longest = 0;
        for round in 0..150 {
            let (a, b, delay) = pick();
            if a != b && (round < 12 || round % 10 == 0) {
                net.join(&format!("{a}{b}"), RADIO, ms(delay));
            } else if a != b && round % 5 == 0 {
                net.cut(a, b);
                net.notify(a, DemandEvent::Lost(RADIO, local(b)));
            }
            let (from, to, _) = pick();
            let _ = net.act(from, |node, now| node.protocol.discover(now, global(to)));
            for _ in 0..10 {
                net.run(ms(2));
                let pairs = ('A'..='H').flat_map(|from| ('A'..='H').map(move |to| (from, to)));
                longest = pairs
                    .map(|(from, to)| net.path(from, global(to)).len())
                    .fold(longest, usize::max);
            }
        }
        assert!(longest >= 3, "seed {seed} found no route of two hops");
    }
}

#[test]
fn losses_and_restarts_leave_no_loop_once_acknowledgements_are_overdue() {
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut net = Net::with("A B C D E F G H", |_, config| config.rreq_retries = 0);
        let mut pick = || (random.char('A'..='H'), random.char('A'..='H'), random.u64(1..20));
        net.loss = 0.15;
        let mut longest = 0;
        for round in 0..600 {
            let (a, b, delay) = pick();
            match round % 12 {
                _ if a == b => {}
                0 => net.boot(a, net[a].protocol.config().clone()),
                1..=3 => net.cut(a, b),
                4 | 5 => net.join(&format!("{a}{b}"), RADIO, ms(delay)),
                _ => {}
            }
            let (from, to, _) = pick();
            let _ = net.act(from, |node, now| node.protocol.discover(now, global(to)));
            net.run(if round % 4 == 3 { secs(2) } else { ms(20) });
            if round % 4 == 3 {
                let pairs = ('A'..='H').flat_map(|from| ('A'..='H').map(move |to| (from, to)));
                let lengths = pairs.map(|(from, to)| net.path(from, global(to)).len());
                longest = lengths.fold(longest, usize::max);
            }
        }
        assert!((3..=8).contains(&longest), "seed {seed}: the longest path has {longest} routers");
    }
}
