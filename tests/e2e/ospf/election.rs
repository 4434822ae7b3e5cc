//! Group 1 of the UNH-IOL OSPFv3 suite on real links, with short timers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use lab::Tap;
use wire::ospf::{Body, Hello, PROTOCOL, Packet, RouterId, options};

use super::config::{DEAD, Port, lan, passive};
use super::peer::{Peer, Vendor, database_of, with_each_peer};
use super::site::*;
use crate::support::Daemon;

/// TR3 with a router ID above the RUT's.
const HIGH_TR3: u8 = 5;

/// The link that a router has to itself.
fn behind(router: u8) -> u8 {
    router + 10
}

/// Routers that share link 1.
struct Lan {
    daemon: Option<Daemon>,
    peers: BTreeMap<u8, Peer>,
    /// For each router, a tap for what it sends on link 1, and its last Hello.
    hellos: BTreeMap<u8, (Tap, Option<Hello>)>,
    site: Site,
}

impl Lan {
    fn new(vendor: Vendor, routers: &[u8]) -> Self {
        let own = routers.iter().map(|router| (behind(*router), std::slice::from_ref(router)));
        let site = Site::new(vendor, &Vec::from_iter(own.chain([(1, routers)])));
        let hellos = routers.iter().map(|it| (*it, (site.tap(1, *it).unwrap(), None))).collect();
        Self { daemon: None, peers: BTreeMap::new(), hellos, site }
    }

    fn start(&mut self, router: u8, port: Port) {
        let ports = [port, passive(behind(router))];
        if router == RUT {
            self.daemon = Some(self.site.rbridge("", &ports));
        } else {
            self.peers.insert(router, self.site.peer(router, ports));
        }
    }

    /// Starts routers in order. The first two become the DR and the BDR before the next one starts.
    fn start_in_turn(&mut self, order: &[u8], favoured: Option<u8>) {
        for (index, &router) in order.iter().enumerate() {
            let mut port = lan(1);
            port.priority += u8::from(favoured == Some(router));
            self.start(router, port);
            if index < 2 {
                self.expect_roles(order[0], if index == 0 { 0 } else { order[1] });
            }
        }
        self.expect_roles(order[0], order[1]);
    }

    fn daemon(&self) -> &Daemon {
        self.daemon.as_ref().unwrap()
    }

    fn last_hello(&mut self, router: u8) -> Option<&Hello> {
        let (tap, last) = self.hellos.get_mut(&router).unwrap();
        for frame in tap.drain().iter().filter(|frame| frame.get(20) == Some(&PROTOCOL)) {
            if let Ok((Packet { body: Body::Hello(hello), .. }, _)) = Packet::parse(&frame[54..]) {
                assert_ne!(hello.options & options::EXTERNAL, 0, "router {router}");
                *last = Some(hello);
            }
        }
        last.as_ref()
    }

    /// Waits until the Hellos of all running routers name this DR and this BDR.
    #[track_caller]
    fn expect_roles(&mut self, designated: u8, backup: u8) {
        let wanted = Some([designated, backup].map(|it| RouterId(it.into())));
        let running = self.peers.keys().copied().chain(self.daemon.as_ref().map(|_| RUT));
        let running = Vec::from_iter(running);
        eventually("the election", || {
            running.iter().all(|router| {
                self.last_hello(*router).map(|it| [it.designated, it.backup]) == wanted
            })
        });
    }

    /// Checks the roles, their adjacencies, equal databases, and traffic to every router.
    #[track_caller]
    fn expect_settled(&mut self, designated: u8, backup: u8) {
        self.expect_roles(designated, backup);
        for (&router, peer) in &self.peers {
            let adjacent = [RUT, router].iter().any(|it| [designated, backup].contains(it));
            eventually("the adjacency", || {
                neighbor(self.daemon(), router)["state"]
                    == if adjacent { "full" } else { "two-way" }
                    && peer.is_full_with(RUT) == adjacent
            });
            self.site.expect_path(behind(RUT), behind(router), &[RUT, router]);
            eventually("one database", || {
                let own = database_of(self.daemon());
                own.len() > self.peers.len() && own == peer.database()
            });
        }
        self.expect_roles(designated, backup);
    }
}

fn election(order: [u8; 3]) {
    with_each_peer(|vendor| {
        let mut lan = Lan::new(vendor, &order);
        lan.start_in_turn(&order, None);
        lan.expect_settled(order[0], order[1]);
    });
}

#[test]
fn ospf_1_1_a_synchronizes_as_dr() {
    election([RUT, TR1, TR2]);
}

#[test]
fn ospf_1_1_b_synchronizes_as_bdr() {
    election([TR1, RUT, TR2]);
}

#[test]
fn ospf_1_1_c_synchronizes_as_dr_other() {
    election([TR1, TR2, RUT]);
}

fn mismatch(change: fn(&mut Port), reason: &str) {
    with_each_peer(|vendor| {
        let mut link = Lan::new(vendor, &[RUT, TR1, TR2]);
        let mut port = lan(1);
        change(&mut port);
        [(RUT, port), (TR1, lan(1)), (TR2, lan(1))]
            .into_iter()
            .for_each(|(it, port)| link.start(it, port));
        // Once TR1 lists a neighbour, each router has heard all the others.
        eventually("the others to meet", || {
            link.last_hello(TR1).is_some_and(|it| !it.neighbors.is_empty())
        });
        for router in [TR1, TR2] {
            eventually("the rejection", || neighbor(link.daemon(), router)["note"] == reason);
            assert_eq!(neighbor(link.daemon(), router)["state"], "rejected");
            link.site.expect_no_path(behind(RUT), behind(router));
            assert!(!link.last_hello(router).unwrap().neighbors.contains(&RouterId(RUT.into())));
        }
        assert!(link.last_hello(RUT).unwrap().neighbors.is_empty());
        assert!(link.daemon().show("ospf database").iter().all(|it| it["router_id"] == "0.0.0.4"));
    });
}

#[test]
fn ospf_1_2_a_different_hello_interval() {
    mismatch(|it| it.hello = 2, "its hello_interval is 1, and ours is 2");
}

#[test]
fn ospf_1_2_b_different_dead_interval() {
    mismatch(|it| it.dead = 9, &format!("its dead_interval is {DEAD}, and ours is 9"));
}

#[test]
fn ospf_1_2_c_different_area() {
    mismatch(|it| it.area = 1, "its area is 0.0.0.0, and ours is 0.0.0.1");
}

fn failure(order: &[u8], favoured: Option<u8>, failing: u8, (designated, backup): (u8, u8)) {
    with_each_peer(|vendor| {
        let mut link = Lan::new(vendor, order);
        link.start_in_turn(order, favoured);
        // The dead interval runs from the failing router's last Hello.
        let now = Instant::now();
        let left = neighbor(link.daemon(), failing)["expires_s"].as_u64().unwrap();
        link.peers.remove(&failing);
        let before = [order[0], order[1]].map(|it| RouterId(it.into()));
        eventually("a change", || {
            link.last_hello(RUT).is_some_and(|it| [it.designated, it.backup] != before)
        });
        assert!(now.elapsed() >= Duration::from_secs(left));
        link.expect_roles(designated, backup);
        link.hellos.insert(failing, (link.site.tap(1, failing).unwrap(), None));
        link.start(failing, lan(1));
        link.expect_settled(designated, backup);
    });
}

#[test]
fn ospf_1_3_a_dr_fails_with_rut_as_bdr() {
    failure(&[TR1, RUT, TR2], None, TR1, (RUT, TR2));
}

#[test]
fn ospf_1_3_b_dr_fails_with_rut_as_dr_other() {
    failure(&[TR1, TR2, RUT], None, TR1, (TR2, RUT));
}

#[test]
fn ospf_1_3_c_bdr_fails_with_rut_as_dr() {
    failure(&[RUT, TR1, TR2], None, TR1, (RUT, TR2));
}

#[test]
fn ospf_1_3_d_bdr_fails_and_rut_has_the_higher_priority() {
    failure(&[TR1, TR2, RUT, HIGH_TR3], Some(RUT), TR2, (TR1, RUT));
}

#[test]
fn ospf_1_3_e_bdr_fails_and_rut_has_the_lower_priority() {
    failure(&[TR1, TR2, RUT, TR3], Some(TR3), TR2, (TR1, TR3));
}

#[test]
fn ospf_1_3_f_bdr_fails_and_rut_has_the_higher_id() {
    failure(&[TR1, TR2, RUT, TR3], None, TR2, (TR1, RUT));
}

#[test]
fn ospf_1_3_g_bdr_fails_and_rut_has_the_lower_id() {
    failure(&[TR1, TR2, RUT, HIGH_TR3], None, TR2, (TR1, HIGH_TR3));
}
