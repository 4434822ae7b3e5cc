//! What packets can make a router keep and send.

use std::net::Ipv6Addr;
use std::time::Duration;

use rbridge_control::loadng::Counter;
use rbridge_control::router::DemandEvent;
use rbridge_control::{OnDemand, Protocol};
use wire::loadng::{Message, Routing};

use crate::discovery::request;
use crate::net::*;

fn unknown(number: u32) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfd00_0099 << 96 | u128::from(number))
}

#[test]
fn a_sweep_of_100_000_destinations_keeps_searches_and_rreqs_bounded() {
    let mut net = Net::new("AB");
    for batch in 0..1000 {
        let now = net.now;
        for number in batch * 100..batch * 100 + 100 {
            net.at('A').observe(now, DemandEvent::Miss(Net::own('A', unknown(number))));
        }
        assert!(net.at('A').searches().len() <= 256);
        net.run(0.02);
    }
    net.run(60.0);
    let times: Vec<_> = net.sent.iter().filter(|it| it.1 == 'A').map(|it| it.0).collect();
    assert!(
        times.len() > 400 && times.windows(2).all(|it| it[1] - it[0] >= Duration::from_millis(50))
    );
    assert_eq!((net.at('A').searches(), net.routes('B')), (vec![], "A via a 1?, a?".into()));
}

#[test]
fn a_flood_of_originators_fills_the_routing_set_but_displaces_no_route_in_use() {
    let mut net = Net::with("AB BC", |_, config| config.max_routes = 100);
    net.discover('A', global('B'));
    for number in 0..1000 {
        net.inject(
            'B',
            'N',
            Message::Request(Routing {
                originator: unknown(number),
                hop_limit: 1,
                ..request('X', 1)
            }),
        );
    }
    assert_eq!(net.count('B', Counter::OverLimit), 901);
    net.run(2.0);
    net.discover('C', global('B'));
    assert_eq!([net.path('B', global('A')), net.path('B', global('C'))], ["BA", "BC"]);
    let routes = net.nodes[&'B'].loadng.routes(net.now);
    assert_eq!(routes.iter().filter(|it| it.sequence.is_some()).count(), 100);
}

#[test]
fn rerrs_are_rate_limited() {
    let mut net = Net::new("A");
    let now = net.now;
    (0..5000).for_each(|it| {
        net.at('A').observe(now, DemandEvent::Miss(Net::transit('X', 'N', unknown(it))))
    });
    net.run(1.0);
    assert_eq!((net.sent.len(), net.count('A', Counter::OverLimit)), (100, 4900));
}

#[test]
fn what_no_neighbor_could_rightly_send_is_counted_and_changes_nothing() {
    let mut net = Net::new("A");
    for originator in [local('X'), Ipv6Addr::LOCALHOST, "ff02::1".parse().unwrap()] {
        net.inject('A', 'N', Message::Request(Routing { originator, ..request('X', 1) }));
    }
    let good = Message::Request(request('X', 1)).build(config().types).packet();
    net.inject_packet('A', global('N'), global('A'), good.clone());
    net.inject_packet('A', local('N'), local('A'), good[..20].to_vec());
    net.run(1.0);
    assert_eq!(net.count('A', Counter::Malformed), 5);
    assert_eq!((net.messages(), net.routes('A')), Default::default());
}

#[test]
fn damaged_messages_cause_no_panic() {
    let (mut net, mut random) = (Net::new("AB BC"), fastrand::Rng::with_seed(1));
    net.discover('A', global('C'));
    net.notify('B', DemandEvent::Lost(RADIO, local('C')));
    let samples: Vec<_> = net.sent.drain(..).map(|it| it.2).collect();
    for round in 0..30_000 {
        let mut it = random.choice(&samples).unwrap().clone();
        let at = random.usize(..it.payload.len());
        it.payload[at] = [0, 255, random.u8(..)][round % 3];
        let now = net.now;
        net.at('B').receive(now, RADIO, &it);
        net.run(0.003);
    }
    net.run(15.0);
    net.discover('A', global('C'));
    assert_eq!(net.path('A', global('C')), "ABC");
}
