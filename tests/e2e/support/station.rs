//! A host on an access port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use lab::{Host, Tap};
use wire::Mac;

use super::{Daemon, TIMEOUT, frames, is_mld, until};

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

    /// Makes a station of a host that has its `eth0` already.
    pub fn on(host: Host, number: u8) -> Self {
        // Every access port sends beacons and MLD queries.
        let tap = Tap::open(&host, "eth0")
            .unwrap()
            .ignoring(|frame| frames::is_wmrp(frame) || is_mld(frame));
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

    /// Sends one echo request, which must be answered.
    #[track_caller]
    pub fn ping(&self, address: IpAddr) {
        self.host.run(&format!("ping -c 1 -W 10 {address}")).unwrap();
    }

    /// Sends one echo request with `size` bytes of data, which IP may not fragment.
    #[track_caller]
    pub fn ping_with_size(&self, address: IpAddr, size: usize) {
        self.host.run(&format!("ping -c 1 -W 10 -M do -s {size} {address}")).unwrap();
    }

    /// Transfers bulk TCP over both IP versions, in both directions.
    pub fn exchange_bulk(&self, other: &Self) {
        for (from, to) in [(self, other), (other, self)] {
            for address in [to.v4(), to.v6()] {
                lab::traffic::transfer(&from.host, &to.host, address, 8 << 20).unwrap();
            }
        }
    }

    /// Gets a DHCP lease in one try, so the first DISCOVER must succeed.
    pub fn get_lease(&self) {
        self.host.run("udhcpc -i eth0 -f -q -n -t 1 -T 10 -s /bin/true").unwrap();
    }

    pub fn send(&self, frame: &[u8]) {
        self.tap.send(frame).unwrap();
    }

    pub fn send_broadcast(&self) {
        self.send(&frames::data(Mac::BROADCAST, self.mac, 60));
    }

    /// Sends a frame of `len` bytes to `destination`, and waits until `receiver` gets it.
    #[track_caller]
    pub fn deliver(&self, receiver: &Self, destination: Mac, len: usize) {
        let frame = frames::data(destination, self.mac, len);
        self.send(&frame);
        receiver.expect(&frame);
    }

    /// Waits for exactly this frame, and returns the frames that came before it.
    #[track_caller]
    pub fn expect(&self, frame: &[u8]) -> Vec<Vec<u8>> {
        let mut before = Vec::new();
        let arrived = self.tap.receive(TIMEOUT, |next| {
            before.extend((next != frame).then(|| next.to_vec()));
            next == frame
        });
        let start = &frame[..frame.len().min(60)];
        assert!(arrived.is_some(), "{} did not get {start:02x?}", self.host.name());
        before
    }

    /// Sends broadcasts until these nodes have learned this station's address.
    pub fn announce_to(&self, nodes: &[&Daemon]) {
        until("a terminal to be learned", || {
            self.send_broadcast();
            nodes.iter().all(|node| node.node_of(self.mac).is_some())
        });
    }

    pub fn set_gro(&self, on: bool) {
        self.host.run(&format!("ethtool -K eth0 gro {}", if on { "on" } else { "off" })).unwrap();
    }
}
