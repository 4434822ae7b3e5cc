//! Routers A, B, C and so on, each with one port on a shared medium where only some hear each other.
//! They have the addresses fd00::a and fe80::a and so on.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::{IpAddr, Ipv6Addr};

use lab::Host;
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use wire::rfc5444;

use crate::support::*;

pub fn global(name: char) -> IpAddr {
    ip(&format!("fd00::{name}"))
}

pub struct Radio {
    pub routers: BTreeMap<char, Daemon>,
    pub hub: Hub,
    /// A packet socket that gets every frame that a router sends, in order.
    air: Socket,
    pub frames: Vec<Vec<u8>>,
    pub net: Net,
}

impl Radio {
    /// `links` is like `"AB BC"`. `table` and `port` are more LOADng keys, global and per port.
    pub fn new(mut net: Net, links: &str, table: &str, port: &str) -> Self {
        let last = links.chars().max().unwrap();
        let hosts: Vec<Host> = ('A'..=last).map(|name| net.bare_host(&name.to_string())).collect();
        for host in &hosts {
            host.sysctl("ipv6/conf/default/accept_ra", "0").unwrap();
        }
        let hub = net.hub("hub", &hosts.iter().map(|host| (host, "radio")).collect::<Vec<_>>());
        net.config = format!(
            "routing.max_routes = 1000\nrestart.grace = 2\n[loadng]\nprefixes = [\"fd00::/16\"]\n{table}\n"
        ) + &routed_port("radio", &format!("loadng = {{ {port} }}"))
            + &routed_port("lan", "loadng = { passive = true }");
        let routers = ('A'..).zip(&hosts).map(|(name, host)| {
            host.ip(&format!("link set radio address 02:00:00:00:00:0{name}")).unwrap();
            host.ip(&format!("address add fe80::{name}/64 dev radio nodad")).unwrap();
            host.ip(&format!("address add fd00::{name}/128 dev radio nodad")).unwrap();
            (name, net.launch(host, "", ""))
        });
        let radio =
            Self { routers: routers.collect(), air: listen(&hub.0), hub, frames: Vec::new(), net };
        radio.set_links(links);
        radio.routers.values().for_each(wait_until_ready);
        until("the hub to forward", || {
            let ports = radio.hub.0.ip("-details link show master hub").unwrap();
            ports.matches("state forwarding").count() == hosts.len()
        });
        radio
    }

    pub fn at(&self, name: char) -> &Daemon {
        &self.routers[&name]
    }

    /// Sets who hears whom, with no loss of carrier. In `A>D`, D hears A but A cannot hear D.
    pub fn set_links(&self, links: &str) {
        let rule = |from: u8, to: u8| {
            let (from, to) = (from - b'A', to - b'A');
            format!("add rule bridge radio air iifname p{from} oifname p{to} accept ; ")
        };
        let rules = links.split(' ').map(|link| match *link.as_bytes() {
            [a, b] => rule(a, b) + &rule(b, a),
            [from, b'>', to] => rule(from, to),
            _ => panic!("{link} is no link"),
        });
        let chain = "add table bridge radio ; add chain bridge radio air \
                     { type filter hook forward priority 0 ; policy drop ; } ; flush chain bridge radio air";
        self.hub.0.run(&format!("nft {chain} ; {}", rules.collect::<String>())).unwrap();
    }

    /// A stock host, fd00:`number`::2, on the router's passive port.
    pub fn host_at(&mut self, number: u8, name: char) -> Station {
        let router = &self.routers[&name];
        let station = self.net.lan(number, (&router.host, "lan"));
        router.host.ip("address add fe80::1/64 dev lan nodad").unwrap();
        station.host.ip(&format!("address add fd00:{number}::2/64 dev eth0 nodad")).unwrap();
        station.host.ip("route add default via fe80::1 dev eth0").unwrap();
        for (host, port) in [(&station.host, "eth0"), (&router.host, "lan")] {
            wait_for_link(host, port);
        }
        until("the router to answer for its hosts", || {
            router.row("loadng destinations", "port", "lan").is_object()
        });
        station
    }

    /// Kills a router's daemon, and starts another.
    pub fn restart(&mut self, name: char) {
        let mut old = self.routers.remove(&name).unwrap();
        old.stop(lab::Signal::SIGKILL);
        self.routers.insert(name, self.net.launch(&old.host, "", ""));
        wait_until_ready(self.at(name));
        self.at(name).wait_for_new_tables();
    }

    /// The frames sent since the last call.
    pub fn listen(&mut self) -> &[Vec<u8>] {
        let before = self.frames.len();
        let mut buffer = [0; 2048];
        while let Ok(len) = self.air.read(&mut buffer) {
            self.frames.push(buffer[..len].into());
        }
        &self.frames[before..]
    }

    /// The LOADng messages sent since the last call, each like `RREQ A` or `RREP B>a`.
    pub fn messages(&mut self) -> Vec<String> {
        self.listen().iter().filter_map(|frame| describe(frame)).collect()
    }

    /// Waits for at least `count` messages, and returns those that came before the timeout.
    pub fn await_messages(&mut self, count: usize) -> Vec<String> {
        let mut messages = Vec::new();
        let _ = lab::wait_until("messages", TIMEOUT, || {
            messages.extend(self.messages());
            messages.len() >= count
        });
        messages
    }

    /// A routing set, as in `A via b 2, b`. A `?` marks what is not known to be bidirectional.
    pub fn routes(&self, at: char) -> String {
        let rows = self.at(at).show("loadng").into_iter().map(|row| {
            let [to, via] = ["destination", "next_hop"]
                .map(|it| name(row[it].as_str().unwrap().parse().unwrap()));
            let mark = if row["bidirectional"] == true { "" } else { "?" };
            if to == via {
                format!("{to}{mark}")
            } else {
                format!("{to} via {via} {}{mark}", row["hops"])
            }
        });
        rows.collect::<Vec<String>>().join(", ")
    }

    #[track_caller]
    pub fn expect_routes(&self, expected: &[&str]) {
        let all = || self.routers.keys().map(|name| self.routes(*name)).collect::<Vec<String>>();
        let _ = lab::wait_until("routes", TIMEOUT, || all() == expected);
        assert_eq!(all(), expected);
    }

    pub fn count(&self, at: char, counter: &str) -> u64 {
        self.at(at).loadng_count(counter)
    }
}

fn wait_until_ready(router: &Daemon) {
    router.wait_until_ready();
    router.wait_for_port("radio");
    wait_for_link(&router.host, "radio");
    until("LOADng to have its address", || !router.show("loadng destinations").is_empty());
}

fn wait_for_link(host: &Host, port: &str) {
    until("a link and its addresses to settle", || {
        host.ip(&format!("link show {port}")).unwrap().contains("state UP")
            && host.ip("-6 address show tentative").unwrap().is_empty()
    });
}

/// A packet socket for what comes in on any of the hub's ports.
fn listen(hub: &Host) -> Socket {
    const ALL_PROTOCOLS: u16 = 3;
    // The filter drops outgoing packets (by packet type) and the bridge's own copies (by interface).
    let ancillary = |field: u32| SockFilter::new(0x20, 0, 0, 0xffff_f000 + field);
    let filter = [
        ancillary(4),
        SockFilter::new(0x15, 3, 0, 4),
        ancillary(8),
        SockFilter::new(0x15, 1, 0, hub.ifindex("hub").unwrap()),
        SockFilter::new(0x06, 0, 0, 2048),
        SockFilter::new(0x06, 0, 0, 0),
    ];
    let protocol = Protocol::from(i32::from(ALL_PROTOCOLS.to_be()));
    let socket =
        hub.enter(|| Ok(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol))?));
    socket.inspect(|socket| socket.attach_filter(&filter).unwrap()).unwrap()
}

pub fn describe(frame: &[u8]) -> Option<String> {
    let packet = frames::ip_packet(frame)?;
    let (_, payload) = packet.udp().filter(|(port, _)| *port == rfc5444::UDP_PORT)?;
    let (from, to) = packet.v6_addresses()?;
    let kind = ["RREQ", "RREP", "ACK", "RERR"][usize::from(payload[1] - 224)];
    let to = (to != rfc5444::ALL_MANET_ROUTERS).then(|| format!(">{}", name(to)));
    Some(format!("{kind} {}{}", name(from).to_uppercase(), to.unwrap_or_default()))
}

/// A router's letter, in lower case for its link-local address.
fn name(address: Ipv6Addr) -> String {
    match address.segments() {
        [0xfe80, .., last] => format!("{last:x}"),
        [_, 0, .., last] => format!("{last:X}"),
        _ => address.to_string(),
    }
}
