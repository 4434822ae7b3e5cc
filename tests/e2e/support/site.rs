//! Routers and the hosts behind them.

use std::net::{IpAddr, Ipv6Addr};

use lab::Host;

use super::{Net, Station, until};

/// A `[[port]]` table, with `more` as its further lines.
pub fn port_table(name: &str, role: &str, more: &str) -> String {
    format!("[[port]]\nname = \"{name}\"\nrole = \"{role}\"\n{more}\n")
}

pub fn routed_port(name: &str, more: &str) -> String {
    port_table(name, "routed", more)
}

/// A `[[route]]` table, with `more` as its further lines.
pub fn static_route(prefix: &str, more: &str) -> String {
    format!("[[route]]\nprefix = \"{prefix}\"\n{more}\n")
}

pub fn ip(text: &str) -> IpAddr {
    text.parse::<Ipv6Addr>().unwrap().into()
}

/// Gives host N's port on link L, `lL`, the addresses fd00:L::N and fe80::N.
pub fn assign_addresses(host: &Host, link: u8, number: u8) {
    for prefix in [format!("fd00:{link}"), "fe80".into()] {
        host.ip(&format!("address add {prefix}::{number}/64 dev l{link} nodad")).unwrap();
    }
}

/// One of the kernel's IPv6 counters.
pub fn snmp(host: &Host, name: &str) -> u64 {
    let all = host.run("cat /proc/net/snmp6").unwrap();
    all.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
}

impl Net {
    /// A host that makes no link-local addresses of its own.
    pub fn bare_host(&mut self, name: &str) -> Host {
        let host = self.host(name);
        host.sysctl("ipv6/conf/default/addr_gen_mode", "1").unwrap();
        host
    }

    /// A stock host with no address yet, on a link where the router has fd00:`number`::1/64.
    pub fn lan(&mut self, number: u8, (router, port): (&Host, &str)) -> Station {
        let station = Station::new(self.host(&format!("h{number}")), number, (router, port));
        router.ip(&format!("address add fd00:{number}::1/64 dev {port} nodad")).unwrap();
        station
    }

    /// Like [`Self::lan`], but the host gets ::2 and a static default route.
    pub fn static_lan(&mut self, number: u8, on: (&Host, &str)) -> Station {
        let station = self.lan(number, on);
        station.host.ip(&format!("address add fd00:{number}::2/64 dev eth0 nodad")).unwrap();
        station.host.ip(&format!("route add default via fd00:{number}::1")).unwrap();
        // With only tentative addresses, neither end can solicit for a packet that it forwards.
        for host in [&station.host, on.0] {
            until("addresses to settle", || {
                host.ip("-6 address show tentative").unwrap().is_empty()
            });
        }
        station
    }

    /// A router's host with ports `lan1` and `lan2`, and the hosts fd00:1::2 and fd00:2::2 on them.
    /// The configuration becomes `settings` and those two routed ports.
    pub fn two_lans(&mut self, settings: &str) -> (Host, Station, Station) {
        let router = self.host("router");
        let (a, b) = (self.static_lan(1, (&router, "lan1")), self.static_lan(2, (&router, "lan2")));
        self.config = format!("{settings}\n{}{}", routed_port("lan1", ""), routed_port("lan2", ""));
        (router, a, b)
    }
}

impl Station {
    /// Waits until the host has an address and a default route from a Router Advertisement.
    pub fn autoconfigured(&self) -> IpAddr {
        let address = lab::wait_for("autoconfiguration", super::TIMEOUT, || {
            let listed =
                self.host.ip("-6 -brief address show dev eth0 dynamic -tentative").unwrap();
            listed.split_whitespace().nth(2)?.strip_suffix("/64").map(ip)
        });
        assert!(self.has_default_route());
        address.unwrap()
    }

    pub fn has_default_route(&self) -> bool {
        !self.host.ip("-6 route show default").unwrap().is_empty()
    }
}
