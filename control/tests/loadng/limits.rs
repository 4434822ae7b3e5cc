//! What packets can make a router keep and send.

use std::net::Ipv6Addr;
use std::time::Duration;

use rbridge_control::loadng::Counter;
use rbridge_control::router::DemandEvent;
use wire::loadng::{Message, Routing};

use crate::discovery::request;
use crate::net::*;

fn unknown(number: u32) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfd00_0099 << 96 | u128::from(number))
}

#[test]
fn a_sweep_of_100_000_destinations_keeps_discoveries_and_rreqs_bounded() {
    let mut net = Net::new("AB");
    for batch in 0..1000 {
        let now = net.now();
        for number in batch * 100..batch * 100 + 100 {
            net.at('A').observe(now, DemandEvent::Miss(Net::own('A', unknown(number))));
        }
        assert!(net.at('A').discoveries().len() <= 256);
        net.run(ms(20));
    }
    net.run(secs(60));
    let times: Vec<_> = net.sent.iter().filter(|it| it.node == 'A').map(|it| it.time).collect();
    assert!(
        times.len() > 400 && times.windows(2).all(|it| it[1] - it[0] >= Duration::from_millis(50))
    );
    assert_eq!((net.at('A').discoveries(), net.routes('B')), (vec![], "A via a 1?, a?".into()));
}

#[test]
fn a_flood_of_originators_fills_the_routing_set_but_displaces_no_route_in_use() {
    let mut net = Net::with("AB BC", |_, config| config.max_routes = 100);
    net.discover('A', global('B'));
    for number in 0..1000 {
        let request = Routing { originator: unknown(number), hop_limit: 1, ..request('X', 1) };
        net.inject('B', 'N', Message::Request(request));
    }
    assert_eq!(net.count('B', Counter::OverLimit), 901);
    net.run(secs(2));
    net.discover('C', global('B'));
    assert_eq!([net.path('B', global('A')), net.path('B', global('C'))], ["BA", "BC"]);
    let routes = net['B'].protocol.routes(net.now());
    assert_eq!(routes.iter().filter(|it| it.sequence.is_some()).count(), 100);
}

#[test]
fn rerrs_are_rate_limited() {
    let mut net = Net::new("A");
    let now = net.now();
    (0..5000).for_each(|it| {
        net.at('A').observe(now, DemandEvent::Miss(Net::transit('X', 'N', unknown(it))))
    });
    net.run(secs(1));
    assert_eq!((net.sent.len(), net.count('A', Counter::OverLimit)), (100, 4900));
}

#[test]
fn what_no_neighbor_could_rightly_send_is_counted_and_changes_nothing() {
    let mut net = Net::new("A");
    for originator in [local('X'), Ipv6Addr::LOCALHOST, "ff02::1".parse().unwrap()] {
        net.inject('A', 'N', Message::Request(Routing { originator, ..request('X', 1) }));
    }
    let good = Message::Request(request('X', 1)).build(config().types).packet();
    net.receive('A', global('N'), global('A'), good.clone());
    net.receive('A', local('N'), local('A'), good[..20].to_vec());
    net.run(secs(1));
    assert_eq!(net.count('A', Counter::Malformed), 5);
    assert_eq!((net.messages(), net.routes('A')), Default::default());
}

#[test]
fn damaged_messages_cause_no_panic() {
    let mut net = Net::new("AB BC");
    let mut random = fastrand::Rng::with_seed(1);
    net.discover('A', global('C'));
    net.notify('B', DemandEvent::Lost(RADIO, local('C')));
    let samples: Vec<_> = net.sent.drain(..).map(|it| it.packet).collect();
    for round in 0..30_000 {
        let mut it = random.choice(&samples).unwrap().clone();
        let at = random.usize(..it.payload.len());
        it.payload[at] = [0, 255, random.u8(..)][round % 3];
        net.act('B', |node, now| node.protocol.receive(now, RADIO, &it));
        net.run(ms(3));
    }
    net.run(secs(15));
    net.discover('A', global('C'));
    assert_eq!(net.path('A', global('C')), "ABC");
}
