//! The suite's common set-up: the daemon on N1 and N2, and scripted routers made of raw frames.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::Ipv6Net;
use wire::Mac;
use wire::ethernet::{self, Ethernet};
use wire::ip::{self, Ip};
use wire::ripng::{ALL_RIP_ROUTERS, Command, Entry, PORT, Packet};

use crate::support::frames::{self, Resolution};
use crate::support::*;

/// The two scripted routers, both on N1.
pub const TR1: Mac = Mac([2, 0, 0, 0, 0, 0x11]);
pub const TR2: Mac = Mac([2, 0, 0, 0, 0, 0x12]);

/// The prefix of a network, fd00:N::/64.
pub fn n(number: u16) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(0xfd00, number, 0, 0, 0, 0, 0, 0), 64)
}

pub fn route(network: u16, metric: u8) -> Entry {
    Entry::route(n(network), metric, 0)
}

#[derive(Clone, Copy)]
pub struct Headers {
    pub source: Ipv6Addr,
    pub ports: (u16, u16),
    pub hop_limit: u8,
}

impl Headers {
    pub fn of(router: Mac) -> Self {
        Self { source: router.link_local(), ports: (PORT, PORT), hop_limit: 255 }
    }
}

pub struct Tester {
    pub daemon: Daemon,
    n1: Station,
    /// The host on N2, which is also the suite's TN1.
    n2: Station,
    /// The daemon's MAC address on N2.
    mac: Mac,
    _net: Net,
}

impl Tester {
    pub fn new(engine: &'static str) -> Self {
        Self::with(engine, "")
    }

    /// `keys` go into the `[ripng]` table.
    pub fn with(engine: &'static str, keys: &str) -> Self {
        let mut net = Net::new(engine);
        let host = net.bare_host("rut");
        let [n1, n2] = [1, 2].map(|number| {
            let port = format!("l{number}");
            let station = net.station(number, (&host, &port));
            station.set_gro(true);
            assign_addresses(&host, number, 1);
            net.config += &routed_port(&port, "ripng = {}");
            station
        });
        net.config += "[ripng]\nupdate_interval = 1\ntimeout = 180\n";
        net.config += keys;
        let daemon = net.daemon(&host, "");
        let [_, mac] = [&n1, &n2].map(|station| {
            let first = station.tap.receive(TIMEOUT, |frame| response(frame).is_some());
            frames::source(&first.unwrap())
        });
        Self { daemon, n1, n2, mac, _net: net }
    }

    pub fn respond(&self, router: Mac, entries: &[Entry]) {
        self.respond_with(router, Headers::of(router), entries);
    }

    pub fn respond_with(&self, router: Mac, headers: Headers, entries: &[Entry]) {
        let payload = Packet { command: Command::Response, entries: entries.to_vec() }.encode();
        let len = (ip::UDP_HEADER_LEN + payload.len()) as u16;
        let mut frame =
            frames::envelope(Mac::of_group(ALL_RIP_ROUTERS), router).begin(ethernet::IPV6);
        frame.extend([[0x60, 0], [0, 0], len.to_be_bytes(), [ip::UDP, headers.hop_limit]].concat());
        frame.extend([headers.source.octets(), ALL_RIP_ROUTERS.octets()].concat());
        frame.extend([headers.ports.0, headers.ports.1, len, 0].map(u16::to_be_bytes).concat());
        let checksum_at = frame.len() - 2;
        frame.extend(payload);
        let packet = Ip::parse(ethernet::IPV6, &frame[ethernet::HEADER_LEN..]).unwrap();
        let checksum = packet.pseudo_header().bytes(packet.payload).checksum();
        frame[checksum_at..][..2].copy_from_slice(&checksum.to_be_bytes());
        self.n1.send(&frame);
    }

    /// Waits for a regular update on N2 that has this entry. Returns its entries, except N1 and N2.
    #[track_caller]
    pub fn regular_with(&self, entry: Entry) -> Vec<Entry> {
        let mut entries = self.update(|it| it.contains(&entry) && it.contains(&route(1, 1)));
        entries.retain(|it| ![route(1, 1), route(2, 1)].contains(it));
        entries
    }

    /// Like [`Self::regular_with`], for a triggered update, which does not repeat N2.
    #[track_caller]
    pub fn triggered_with(&self, entry: Entry) -> Vec<Entry> {
        let mut entries = self.update(|it| it.contains(&entry) && !it.contains(&route(2, 1)));
        // The update may also announce N1, if N1 came up after N2.
        entries.retain(|it| *it != route(1, 1));
        entries
    }

    #[track_caller]
    fn update(&self, wanted: impl Fn(&[Entry]) -> bool) -> Vec<Entry> {
        let frame = self.n2.tap.receive(TIMEOUT, |it| response(it).is_some_and(|it| wanted(&it)));
        response(&frame.expect("an update on N2")).unwrap()
    }

    /// Sends an echo request from TN1 to a node on a network, and says which router gets it.
    #[track_caller]
    pub fn echo(&self, network: u16, node: u16) -> Mac {
        let address = |network| Ipv6Addr::new(0xfd00, network, 0, 0, 0, 0, 0, node);

        let envelope = frames::envelope(self.mac, self.n2.mac);
        let request = frames::echo_request(envelope, address(2), address(network));
        self.n2.send(&request);
        let addresses_on = ethernet::HEADER_LEN + 8..;
        let forwarded = self.n1.tap.receive(TIMEOUT, |frame| {
            for router in [TR1, TR2] {
                let own = IpAddr::V6(router.link_local());
                if frames::resolution(frame) == Some(Resolution::Asks(own)) {
                    self.n1.send(&frames::announcement(router, own));
                }
            }
            frame.ends_with(&request[addresses_on.clone()])
        });
        Ethernet::parse(&forwarded.expect("the echo request on N1")).unwrap().destination
    }
}

/// The entries of an update, whose headers must be as RFC 2080, 2.4.2 demands.
fn response(frame: &[u8]) -> Option<Vec<Entry>> {
    let packet = frames::ip_packet(frame)?;
    let (_, payload) = packet.udp().filter(|(port, _)| *port == PORT)?;
    assert_eq!(packet.v6_addresses(), Some(("fe80::1".parse().unwrap(), ALL_RIP_ROUTERS)));
    assert_eq!((packet.hop_limit, &packet.payload[..2]), (255, &PORT.to_be_bytes()[..]));
    let Packet { command, entries } = Packet::parse(payload).unwrap();
    (command == Command::Response).then_some(entries)
}
