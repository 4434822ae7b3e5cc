//! The twelve scenarios of the interoperability report, with a daemon for each router.

use super::radio::{Radio, global};
use crate::support::*;

/// With these timers, a stalled machine causes no retry and no expiry.
pub const LONG_TIMERS: &str = "net_traversal_time = 15\nhold_time = 600";

pub struct Line {
    pub links: &'static str,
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
pub const TWO_HOPS: Line = Line {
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
pub const FOUR_HOPS: Line = Line {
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

#[track_caller]
fn expect(radio: &mut Radio, messages: &str, routes: &[&str]) {
    let mut sent = radio.await_messages(messages.split(", ").count());
    assert_eq!(sent.join(", "), messages);
    radio.expect_routes(routes);
    sent.extend(radio.messages());
    assert_eq!(sent.join(", "), messages);
}

impl Line {
    pub fn discover(&self, radio: &mut Radio) {
        let target = global(self.last);
        let found = radio.at('A').ask(&format!("loadng discover {target}")).unwrap();
        assert!(found.contains(&format!("{target}  ")) && found.contains("fe80::b"), "{found}");
        expect(radio, self.messages, self.routes);
    }

    fn install(&self) -> Radio {
        let mut radio = Radio::new(Net::new("xdp"), self.links, LONG_TIMERS, "");
        self.discover(&mut radio);
        let route = radio.at('A').row("routes", "prefix", format!("{}/128", global(self.last)));
        assert_eq!(route["protocol"], "loadng");
        assert_eq!(route["metric"], self.routes.len() - 1);
        radio
    }

    fn update(&self) {
        let mut radio = self.install();
        let numbers = |radio: &Radio| -> Vec<u16> {
            let rows = radio.routers.values().flat_map(|router| router.show("loadng routes"));
            rows.filter_map(|row| Some(row["sequence"].as_u64()? as u16)).collect()
        };
        let next: Vec<u16> = numbers(&radio).into_iter().map(|it| it.wrapping_add(1)).collect();
        self.discover(&mut radio);
        assert_eq!(numbers(&radio), next);
    }

    /// The last link falls silent, and A sends one packet, which must reveal the break.
    fn break_last_link(&self, radio: &Radio) {
        let last = format!("fe80::{}", self.last.to_ascii_lowercase());
        let before = radio.routers.values().nth_back(1).unwrap();
        until("the next hop to be resolved", || {
            before.row("neighbor-cache", "address", &*last)["mac"].is_string()
        });
        radio.set_links(self.links.rsplit_once(' ').unwrap().0);
        udp_socket(&radio.at('A').host, "[::]:0").send_to(b"data", (global(self.last), 9)).unwrap();
    }

    fn breakage(&self, messages: &str, routes: &[&str]) {
        let mut radio = self.install();
        self.break_last_link(&radio);
        expect(&mut radio, messages, routes);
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
}

#[test]
fn loadng_04_two_hop_route_updating() {
    TWO_HOPS.update();
}

#[test]
fn loadng_05_two_hop_link_breakage() {
    TWO_HOPS.breakage("RERR B>a", &["b", "A via a 1, a", "A via b 2, b"]);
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
    THREE_HOPS
        .breakage("RERR C>b, RERR B>a", &["b", "A via a 1, a, c", "A via b 2, b", "A via c 3, c"]);
}

#[test]
fn loadng_09_four_hop_route_installation() {
    FOUR_HOPS.install();
}

#[test]
fn loadng_10_four_hop_link_breakage() {
    let routes = ["b", "A via a 1, a, c", "A via b 2, b, d", "A via c 3, c", "A via d 4, d"];
    FOUR_HOPS.breakage("RERR D>c, RERR C>b, RERR B>a", &routes);
}

/// Removes a message whose position the report leaves open, after checking that it is not first.
#[track_caller]
fn without(mut messages: Vec<String>, one: &str) -> String {
    let at = messages.iter().position(|it| it == one).filter(|at| *at > 0);
    assert!(at.is_some(), "{messages:?}");
    messages.remove(at.unwrap());
    messages.join(", ")
}

#[test]
fn loadng_11_best_bidirectional_route() {
    let mut radio = Radio::new(Net::new("xdp"), "AB BC AC", LONG_TIMERS, "");
    radio.at('A').ask("loadng discover fd00::c").unwrap();
    until("C to discard the longer copy", || radio.count('C', "duplicate") == 1);
    radio.expect_routes(&["C via c 1, c", "A via a 1?, a?", "A via a 1, a"]);
    assert_eq!(without(radio.messages(), "RREQ B"), "RREQ A, RREP C>a, ACK A>c");
}

#[test]
fn loadng_12_blacklisting() {
    let table = "net_traversal_time = 3\nblacklist_time = 600\nhold_time = 600";
    let mut radio = Radio::new(Net::new("xdp"), "AB BC CD A>D", table, "ack_timeout = 3");
    // Otherwise D's kernel could not resolve A, and would never send the RREP that is to be lost.
    radio.at('D').host.ip("neighbor add fe80::a lladdr 02:00:00:00:00:0a dev radio").unwrap();
    radio.at('A').ask("loadng discover fd00::d").unwrap();
    let routes = [&THREE_HOPS.routes[..3], &["A via c 3, a?, c"]].concat();
    radio.expect_routes(&routes);
    let mut first = radio.messages();
    assert_eq!(first.split_off(4).join(", "), THREE_HOPS.messages);
    assert_eq!(without(first, "RREP D>a"), "RREQ A, RREQ B, RREQ C");
    let d = radio.at('D');
    let blacklist = d.show("loadng blacklist");
    assert_eq!(Vec::from_iter(blacklist.iter().map(|row| &row["neighbor"])), ["fe80::a"]);
    assert!(d.show("loadng pending").is_empty());
    assert_eq!(["unacknowledged", "blacklisted"].map(|it| radio.count('D', it)), [1, 1]);
    radio.at('A').host.run("ping -c 1 -W 10 fd00::d").unwrap();
}
