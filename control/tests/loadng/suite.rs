//! The twelve scenarios of the LOADng interoperability report of October 2012.
//!
//! Over IPv6 a previous hop is known by its link-local address. So where the report has one tuple
//! for a neighbour that is also the originator, there are two here.

use std::time::Duration;

use rbridge_control::loadng::Counter;
use rbridge_control::router::DemandEvent;
use wire::loadng::{Message, Metric, RouteError, Routing};

use crate::net::*;

struct Line {
    links: &'static str,
    last: char,
    messages: &'static str,
    routes: &'static [&'static str],
}

const ONE_HOP: Line = Line {
    links: "AB",
    last: 'B',
    messages: "RREQ A, RREP B>a, ACK A>b",
    routes: &["B via b 1, b", "A via a 1, a"],
};
const TWO_HOPS: Line = Line {
    links: "AB BC",
    last: 'C',
    messages: "RREQ A, RREQ B, RREP C>b, ACK B>c, RREP B>a, ACK A>b",
    routes: &["C via b 2, b", "A via a 1, C via c 1, a, c", "A via b 2, b"],
};
const THREE_HOPS: Line = Line {
    links: "AB BC CD",
    last: 'D',
    messages: "RREQ A, RREQ B, RREQ C, RREP D>c, ACK C>d, RREP C>b, ACK B>c, RREP B>a, ACK A>b",
    routes: &[
        "D via b 3, b",
        "A via a 1, D via c 2, a, c",
        "A via b 2, D via d 1, b, d",
        "A via c 3, c",
    ],
};
const FOUR_HOPS: Line = Line {
    links: "AB BC CD DE",
    last: 'E',
    messages: "RREQ A, RREQ B, RREQ C, RREQ D, \
               RREP E>d, ACK D>e, RREP D>c, ACK C>d, RREP C>b, ACK B>c, RREP B>a, ACK A>b",
    routes: &[
        "E via b 4, b",
        "A via a 1, E via c 3, a, c",
        "A via b 2, E via d 2, b, d",
        "A via c 3, E via e 1, c, e",
        "A via d 4, d",
    ],
};

impl Line {
    fn discover(&self, net: &mut Net) {
        net.discover('A', global(self.last));
        assert_eq!(net.messages(), self.messages);
        assert_eq!(net.all_routes(), self.routes);
        assert_eq!(net['A'].rib.outcomes.last(), Some(&Outcome::Found));
    }

    fn install(&self) -> Net {
        let mut net = Net::new(self.links);
        self.discover(&mut net);
        assert_eq!(net.path('A', global(self.last)).len(), self.routes.len());
        assert_eq!(net.path(self.last, global('A')).len(), self.routes.len());
        net.run(secs(10));
        assert_eq!(net.messages(), "");
        net
    }

    /// Every tuple gets the next sequence number, and its whole lifetime again.
    fn update(&self) {
        let mut net = self.install();
        let tuples = |net: &Net| -> Vec<_> {
            net.nodes().flat_map(|(_, node)| node.protocol.routes(net.now())).collect()
        };
        let before = tuples(&net);
        self.discover(&mut net);
        for (old, new) in before.into_iter().zip(tuples(&net)) {
            assert_eq!(new.sequence, old.sequence.map(|it| it.wrapping_add(1)));
            assert!(new.expires_in > old.expires_in + Duration::from_secs(9));
        }
    }

    /// The last link breaks, and the router before it finds out.
    fn break_at(&self, detector: char) -> Net {
        let mut net = self.install();
        net.cut(detector, self.last);
        net.notify(detector, DemandEvent::Lost(RADIO, local(self.last)));
        for (hops, sent) in net.sent.iter().enumerate() {
            let error = RouteError {
                originator: global(detector),
                destination: global('A'),
                unreachable: global(self.last),
                code: 0,
                hop_limit: 64 - hops as u8,
            };
            assert_eq!(net.decode(sent), Message::Error(error));
        }
        assert_eq!(net.path('A', global(self.last)), "A");
        net
    }
}

#[test]
fn loadng_01_one_hop_route_installation() {
    ONE_HOP.install();
}

#[test]
fn loadng_02_one_hop_route_updating() {
    ONE_HOP.update();
}

#[test]
fn loadng_03_two_hop_route_installation() {
    TWO_HOPS.install();

    let mut net = Net::new(TWO_HOPS.links);
    net.discover('A', global('C'));
    let [from_a, from_c] =
        [('C', 'A'), ('A', 'C')].map(|(at, to)| net.route(at, global(to)).sequence.unwrap());
    let routing = |originator, destination, sequence, hop_count: u8| Routing {
        originator: global(originator),
        destination: global(destination),
        sequence,
        metric: Metric::HopCount,
        hop_count,
        hop_limit: 64 - hop_count,
    };
    let request = |hops| Message::Request(routing('A', 'C', from_a, hops));
    let reply =
        |hops| Message::Reply { routing: routing('C', 'A', from_c, hops), ack_required: true };
    let ack = Message::Ack { sequence: from_c, destination: global('C') };
    let sent: Vec<Message> = net.sent.iter().map(|it| net.decode(it)).collect();
    assert_eq!(sent, [request(0), request(1), reply(0), ack, reply(1), ack]);
}

#[test]
fn loadng_04_two_hop_route_updating() {
    TWO_HOPS.update();
}

#[test]
fn loadng_05_two_hop_link_breakage() {
    let mut net = TWO_HOPS.break_at('B');
    assert_eq!(net.messages(), "RERR B>a");
    assert_eq!(net.all_routes(), ["b", "A via a 1, a", "A via b 2, b"]);
}

#[test]
fn loadng_06_three_hop_route_installation() {
    THREE_HOPS.install();
}

#[test]
fn loadng_07_three_hop_route_updating() {
    THREE_HOPS.update();
}

#[test]
fn loadng_08_three_hop_link_breakage() {
    let mut net = THREE_HOPS.break_at('C');
    assert_eq!(net.messages(), "RERR C>b, RERR B>a");
    assert_eq!(net.all_routes(), ["b", "A via a 1, a, c", "A via b 2, b", "A via c 3, c"]);
}

#[test]
fn loadng_09_four_hop_route_installation() {
    FOUR_HOPS.install();
}

#[test]
fn loadng_10_four_hop_link_breakage() {
    let mut net = FOUR_HOPS.break_at('D');
    assert_eq!(net.messages(), "RERR D>c, RERR C>b, RERR B>a");
    let routes = ["b", "A via a 1, a, c", "A via b 2, b, d", "A via c 3, c", "A via d 4, d"];
    assert_eq!(net.all_routes(), routes);
}

fn without_jitter(links: &str) -> Net {
    Net::with(links, |_, config| config.ports.get_mut(&RADIO).unwrap().jitter = Duration::ZERO)
}

#[test]
fn loadng_11_best_bidirectional_route() {
    let mut net = without_jitter("AB BC AC");
    net.discover('A', global('C'));
    assert_eq!(net.messages(), "RREQ A, RREQ B, RREP C>a, ACK A>c");
    assert_eq!(net.all_routes(), ["C via c 1, c", "A via a 1?, a?", "A via a 1, a"]);
    assert_eq!(net.count('C', Counter::Duplicate), 1);
}

#[test]
fn loadng_12_blacklisting() {
    let mut net = without_jitter("AB BC CD AD");
    net.mute('D', 'A');
    net.discover('A', global('D'));
    assert_eq!(net.messages(), "RREQ A, RREQ B, RREP D>a, RREQ C");
    assert_eq!(net.all_routes(), ["", "A via a 1?, a?", "A via b 2?, b?", "A via a 1?, a?"]);
    let d = |net: &Net| {
        let loadng = &net['D'].protocol;
        let pending: Vec<_> = loadng.pending_acks(net.now()).iter().map(|it| it.hop.1).collect();
        (pending, loadng.blacklisted(net.now()).iter().map(|it| it.0.1).collect::<Vec<_>>())
    };
    assert_eq!(d(&net), (vec![local('A')], vec![]));
    net.run(ms(1500));
    assert_eq!((d(&net), net.messages()), ((vec![], vec![local('A')]), String::new()));

    net.run(ms(500));
    assert_eq!(net.messages(), THREE_HOPS.messages);
    assert_eq!(net.all_routes()[..3], THREE_HOPS.routes[..3]);
    assert_eq!(net.routes('D'), "A via c 3, a?, c");
    assert_eq!(net.count('D', Counter::Blacklisted), 1);
    net.run(secs(10));
    assert_eq!(d(&net), (vec![], vec![]));
}
