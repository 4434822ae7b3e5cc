//! A host on an access port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use lab::{Host, Tap};
use wire::Mac;

use super::{Daemon, PATIENCE, frames, is_mld, until};

pub struct Station {
    pub host: Host,
    pub mac: Mac,
    pub tap: Tap,
    number: u8,
}

impl Station {
    pub(super) fn new(host: Host, number: u8, on: (&Host, &str)) -> Self {
        lab::cable(on, (&host, "eth0")).unwrap();
        Self::on(host, number)
    }

    /// For a host that has its `eth0` already.
    pub fn on(host: Host, number: u8) -> Self {
        // Every access port sends beacons and MLD queries.
        let tap = Tap::open(&host, "eth0")
            .unwrap()
            .ignoring(|frame| frame[12..14] == [0x12, 0x34] || is_mld(frame));
        Self { mac: Mac(tap.mac()), host, tap, number }
    }

    pub fn with_addresses(self) -> Self {
        self.host.ip(&format!("address add {}/24 dev eth0", self.v4())).unwrap();
        self.host.ip(&format!("address add {}/64 dev eth0 nodad", self.v6())).unwrap();
        self
    }

    pub fn v4(&self) -> IpAddr {
        Ipv4Addr::new(10, 0, 0, self.number).into()
    }

    pub fn v6(&self) -> IpAddr {
        Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, self.number.into()).into()
    }

    /// One echo request, which must be answered.
    #[track_caller]
    pub fn ping(&self, address: IpAddr) {
        self.host.run(&format!("ping -c 1 -W 10 {address}")).unwrap();
    }

    /// Bulk TCP over both IP versions, in both directions.
    pub fn exchange_bulk(&self, other: &Self) {
        for (from, to) in [(self, other), (other, self)] {
            for address in [to.v4(), to.v6()] {
                lab::traffic::transfer(&from.host, &to.host, address, 8 << 20).unwrap();
            }
        }
    }

    /// With one try, so the first DISCOVER must succeed.
    pub fn get_lease(&self) {
        self.host.run("udhcpc -i eth0 -f -q -n -t 1 -T 10 -s /bin/true").unwrap();
    }

    pub fn send(&self, frame: &[u8]) {
        self.tap.send(frame).unwrap();
    }

    /// Waits for this very frame. Returns those that came before it.
    #[track_caller]
    pub fn expect(&self, frame: &[u8]) -> Vec<Vec<u8>> {
        let mut before = Vec::new();
        let arrived = self.tap.receive(PATIENCE, |next| {
            before.extend((next != frame).then(|| next.to_vec()));
            next == frame
        });
        assert!(
            arrived.is_some(),
            "{} did not get {:02x?}",
            self.host.name(),
            &frame[..frame.len().min(60)]
        );
        before
    }

    /// Speaks, and waits until these nodes know where it is.
    pub fn introduce(&self, nodes: &[&Daemon]) {
        until("a terminal to be learned", || {
            self.send(&frames::data(Mac::BROADCAST, self.mac, 60));
            nodes.iter().all(|node| node.home_of(self.mac).is_some())
        });
    }

    pub fn set_gro(&self, on: bool) {
        self.host.run(&format!("ethtool -K eth0 gro {}", if on { "on" } else { "off" })).unwrap();
    }
}
