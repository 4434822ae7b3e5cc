//! Numbered routers on numbered links.
//!
//! Router R has the ID 0.0.0.R. On link L it has the port `lL`, fd00:L::R and fe80::R.

use std::collections::BTreeMap;
use std::time::Duration;

use lab::{Host, Tap};
use serde_json::Value;

use super::config::{Config, Port};
use super::peer::{Peer, Vendor};
use crate::support::*;

/// The router under test, which is rbridge. The others' IDs lie on both sides of its own.
pub const RUT: u8 = 4;
pub const TR1: u8 = 9;
pub const TR2: u8 = 2;
pub const TR3: u8 = 3;
/// Each link L from this number up has a host, fd00:L::99.
const FIRST_LAN: u8 = 4;

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    // Each try starts a process or two, so the tries are spaced out.
    until_with(Duration::from_secs(90), Duration::from_millis(200), what, condition);
}

pub fn route(daemon: &Daemon, prefix: &str) -> Value {
    daemon.row("ospf routes", "prefix", prefix)
}

pub fn neighbor(daemon: &Daemon, number: u8) -> Value {
    daemon.row("ospf neighbors", "router_id", format!("0.0.0.{number}"))
}

pub struct Site {
    pub net: Net,
    vendor: Vendor,
    routers: BTreeMap<u8, Host>,
    hosts: BTreeMap<u8, Host>,
    links: BTreeMap<u8, (Hub, Vec<u8>)>,
}

impl Site {
    /// `links` has each link with its routers. The first router is the gateway of the link's host.
    pub fn new(vendor: Vendor, links: &[(u8, &[u8])]) -> Self {
        let [routers, hosts] = Default::default();
        let mut site =
            Self { net: Net::new("xdp"), vendor, routers, hosts, links: BTreeMap::new() };
        for &(link, ends) in links {
            site.connect(link, ends);
        }
        site
    }

    fn connect(&mut self, link: u8, ends: &[u8]) {
        let port = format!("l{link}");
        let net = &mut self.net;
        let mut host = |name: String| {
            let host = net.bare_host(&name);
            // With a rate limit, traceroute would wait for answers that were never sent.
            host.sysctl("ipv6/icmp/ratelimit", "0").unwrap();
            host
        };
        let routers = ends.iter().map(|number| {
            self.routers.entry(*number).or_insert_with(|| host(format!("r{number}"))).clone()
        });
        let mut hosts: Vec<Host> = routers.collect();
        if link >= FIRST_LAN {
            hosts.push(self.hosts.entry(link).or_insert(host(format!("h{link}"))).clone());
        }
        // Every link is a hub, whose ports take whatever XDP or a kernel sends.
        let cabled: Vec<(&Host, &str)> = hosts.iter().map(|host| (host, port.as_str())).collect();
        self.links.insert(link, (self.net.hub(&format!("hub{link}"), &cabled), ends.into()));
        for (host, number) in hosts.iter().zip(ends.iter().chain(&[99])) {
            assign_addresses(host, link, *number);
        }
        if let Some(host) = self.hosts.get(&link) {
            host.ip(&format!("route add default via fd00:{link}::{}", ends[0])).unwrap();
        }
    }

    pub fn router(&self, number: u8) -> &Host {
        &self.routers[&number]
    }

    /// Captures what a router sends on a link. Returns `None` if the router is not on the link.
    pub fn tap(&self, link: u8, router: u8) -> Option<Tap> {
        let (hub, ends) = &self.links[&link];
        Some(hub.tap(ends.iter().position(|it| *it == router)?))
    }

    /// Starts the router under test, with `settings` at the top of its file.
    pub fn rbridge(&mut self, settings: &str, ports: &[Port]) -> Daemon {
        self.configure(settings, ports);
        self.net.daemon(self.router(RUT), "")
    }

    pub fn reload(&mut self, daemon: &Daemon, settings: &str, ports: &[Port]) {
        self.configure(settings, ports);
        daemon.reload(&self.net.config);
    }

    fn configure(&mut self, settings: &str, ports: &[Port]) {
        self.net.config = format!("router_id = {RUT}\nospf.lsa_interval = 1\n{settings}\n");
        for port in ports {
            self.net.config += &port.for_rbridge();
            if let Some((_, secret)) = &port.key {
                self.net.write(&format!("key{}", port.link), secret);
            }
        }
    }

    pub fn peer(&self, number: u8, config: impl Into<Config>) -> Peer {
        Peer::start(self.vendor, &self.net.lab, self.router(number), number, config.into())
    }

    fn pings(&self, from: u8, to: u8) -> bool {
        self.hosts[&from].run(&format!("ping -c 1 -W 0.5 fd00:{to}::99")).is_ok()
    }

    /// The router at each hop from one link's host to another's, and whether a hop says "no route".
    fn traceroute(&self, from: u8, to: u8) -> (Vec<Option<u8>>, bool) {
        let command = format!("traceroute -6 -n -q 1 -N 1 -w 1 -m 5 fd00:{to}::99");
        let trace = self.hosts[&from].run(&command).unwrap();
        let hop = |line: &str| line.split_whitespace().nth(1)?.rsplit(':').next()?.parse().ok();
        (trace.lines().skip(1).map(hop).collect(), trace.contains("!N"))
    }

    /// Waits until packets from one link's host reach another's, by way of these routers.
    #[track_caller]
    pub fn expect_path(&self, from: u8, to: u8, routers: &[u8]) {
        let hops = Vec::from_iter(routers.iter().chain(&[99]).map(|it| Some(*it)));
        eventually("the path", || self.pings(from, to) && self.traceroute(from, to).0 == hops);
    }

    /// Waits until the RUT answers packets between two links' hosts with "no route".
    #[track_caller]
    pub fn expect_no_path(&self, from: u8, to: u8) {
        eventually("the refusal", || self.traceroute(from, to) == (vec![Some(RUT)], true));
        assert!(!self.pings(from, to));
    }

    /// Waits until the RUT sends packets between two links' hosts on `link`, and on no other.
    #[track_caller]
    pub fn expect_exit(&self, from: u8, to: u8, link: u8) {
        let target: std::net::Ipv6Addr = format!("fd00:{to}::99").parse().unwrap();
        let taps = self.links.keys().filter_map(|it| Some((*it, self.tap(*it, RUT)?)));
        let taps = Vec::from_iter(taps);
        eventually("the way out", || {
            let answered = self.pings(from, to);
            let mut used = Vec::new();
            for (link, tap) in &taps {
                let is_probe = |frame: &Vec<u8>| frame.get(38..54) == Some(&target.octets());
                used.extend(tap.drain().iter().any(is_probe).then_some(*link));
            }
            answered && used == [link]
        });
    }
}
