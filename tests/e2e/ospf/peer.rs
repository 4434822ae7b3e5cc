//! A running router that is BIRD or FRR.

use std::collections::BTreeSet;
use std::thread;

use lab::{Bird, Frr, Host, Lab};

use super::config::Config;
use crate::support::Daemon;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vendor {
    Bird,
    Frr,
}

/// Runs a test twice in parallel: with BIRD as the other routers, and with FRR.
pub fn with_each_peer(test: impl Fn(Vendor) + Sync) {
    thread::scope(|scope| {
        for vendor in [Vendor::Bird, Vendor::Frr] {
            let test = &test;
            let builder = thread::Builder::new().name(format!("{vendor:?}"));
            builder.spawn_scoped(scope, move || test(vendor)).unwrap();
        }
    });
}

/// The LSAs of an area: an index in [`LSA_TYPES`], the ID, the router and the sequence number.
pub type Database = BTreeSet<(usize, [String; 3])>;
/// The names of each LSA type in rbridge, BIRD and FRR.
const LSA_TYPES: [[&str; 3]; 3] =
    [["router", "2001", "Rtr"], ["network", "2002", "Net"], ["intra-area-prefix", "2009", "INP"]];

fn lsa([kind, id, router, sequence, age]: [&str; 5]) -> Option<(usize, [String; 3])> {
    let kind = LSA_TYPES.iter().position(|names| names.contains(&kind))?;
    (age != "3600").then(|| (kind, [id, router, sequence].map(String::from)))
}

pub fn database_of(daemon: &Daemon) -> Database {
    let rows = daemon.show("ospf database").into_iter().filter_map(|row| {
        let fields = ["type", "id", "router_id", "sequence", "age_s"].map(|it| row[it].to_string());
        lsa(fields.each_ref().map(|it| it.trim_matches('"')))
    });
    rows.collect()
}

enum Running {
    Bird(Bird),
    Frr(Frr),
}

/// Dropping a peer kills it, so it withdraws nothing.
pub struct Peer {
    running: Running,
    host: Host,
    number: u8,
    config: Config,
}

impl Peer {
    pub fn start(vendor: Vendor, lab: &Lab, host: &Host, number: u8, config: Config) -> Self {
        // Routes that an earlier run left in the kernel would forward without OSPF.
        for flush in ["-6 route flush proto bird", "nexthop flush"] {
            host.ip(flush).unwrap();
        }
        let running = match vendor {
            Vendor::Bird => Bird::start(lab, host, &config.for_bird(number)).map(Running::Bird),
            Vendor::Frr => {
                Frr::start(lab, host, &[("ospf6d", &config.for_frr(number))]).map(Running::Frr)
            }
        };
        Self { running: running.unwrap(), host: host.clone(), number, config }
    }

    /// Runs a command of BIRD's or FRR's own command line.
    pub fn ask(&self, command: &str) -> String {
        match &self.running {
            Running::Bird(bird) => bird.ask(command),
            Running::Frr(frr) => frr.ask("ospf6d", command),
        }
    }

    pub fn set_cost(&mut self, link: u8, cost: u16) {
        self.config.ports.iter_mut().filter(|it| it.link == link).for_each(|it| it.cost = cost);
        let result = match &self.running {
            Running::Bird(bird) => bird.configure(&self.config.for_bird(self.number)),
            Running::Frr(frr) => {
                frr.configure("ospf6d", &format!("interface l{link}\nipv6 ospf6 cost {cost}"))
            }
        };
        result.unwrap();
    }

    /// The peer's kernel route for exactly this prefix, or an empty string.
    pub fn route(&self, prefix: &str) -> String {
        self.host.ip(&format!("-6 route show {prefix}")).unwrap()
    }

    pub fn has_route(&self, prefix: &str) -> bool {
        !self.route(prefix).is_empty()
    }

    fn show(&self, birds: &str, frrs: &str) -> String {
        self.ask(&match self.running {
            Running::Bird(_) => format!("show ospf {birds}"),
            Running::Frr(_) => format!("show ipv6 ospf6 {frrs}"),
        })
    }

    pub fn is_full_with(&self, router: u8) -> bool {
        let table = self.show("neighbors", "neighbor");
        let id = format!("0.0.0.{router}");
        table.lines().any(|it| it.split_whitespace().next() == Some(&id) && it.contains("Full"))
    }

    pub fn database(&self) -> Database {
        let table = self.show("lsadb", "database");
        let rows = table.lines().filter_map(|line| {
            let [kind, id, router, fourth, fifth] =
                *Vec::from_iter(line.split_whitespace()).first_chunk()?;
            match self.running {
                Running::Bird(_) => lsa([kind, id, router, fourth, fifth]),
                Running::Frr(_) => lsa([kind, id, router, fifth, fourth]),
            }
        });
        rows.collect()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = match &self.running {
                Running::Bird(bird) => bird.process.log(),
                Running::Frr(frr) => frr.log(),
            };
            let tables = [self.show("neighbors", "neighbor"), self.show("lsadb", "database")];
            let lines = tables.iter().flat_map(|table| table.lines().take(60));
            eprintln!("--- {}\n{log}{}", self.host.name(), Vec::from_iter(lines).join("\n"));
        }
    }
}
