//! Sending multicast, and seeing on which links it appears.

use std::net::{IpAddr, Ipv6Addr, SocketAddrV6, UdpSocket};

use lab::Sources;
use serde_json::Value;

use super::{Daemon, Station, frames, udp_socket, until};

pub const ANY: Sources = Sources::AllBut(&[]);
const PORT: u16 = 5000;

pub struct Sender {
    socket: UdpSocket,
    pub address: Ipv6Addr,
    group: SocketAddrV6,
}

impl Station {
    pub fn join(&self, group: &str, sources: Sources) -> UdpSocket {
        self.settle();
        let group = SocketAddrV6::new(group.parse().unwrap(), PORT, 0, 0);
        lab::join(&self.host, "eth0", group, sources).unwrap()
    }

    /// Without a link-local address, the host's MLD reports come from `::` and routers ignore them.
    pub fn settle(&self) {
        until("a link-local address", || {
            self.host.ip("-6 address show dev eth0 scope link -tentative").unwrap().contains("fe80")
        });
    }

    pub fn sender(&self, address: IpAddr, group: &str) -> Sender {
        let IpAddr::V6(address) = address else { panic!("{address} is not IPv6") };
        let socket = udp_socket(&self.host, (address, 0));
        let options = socket2::SockRef::from(&socket);
        options.set_multicast_hops_v6(8).unwrap();
        let interface = self.host.ifindex("eth0").unwrap();
        options.set_multicast_if_v6(interface).unwrap();
        let group = SocketAddrV6::new(group.parse().unwrap(), PORT, 0, interface);
        Sender { socket, address, group }
    }
}

impl Sender {
    /// Sends a datagram of random bytes, and returns them.
    pub fn send(&self, len: usize) -> Vec<u8> {
        let data: Vec<u8> = (0..len).map(|_| fastrand::u8(..)).collect();
        self.socket.send_to(&data, self.group).unwrap();
        data
    }

    /// Waits until the stream is on just those of the `links` that are `true`, and then checks
    /// that twenty more datagrams, large and small, each come there once and nowhere else.
    #[track_caller]
    pub fn reaches(&self, links: &[(&lab::Tap, bool)]) {
        let mut seen: Vec<Vec<Vec<u8>>> = vec![Vec::new(); links.len()];
        let mut copies = |sent: &[Vec<u8>]| -> Vec<usize> {
            let counts = links.iter().zip(&mut seen).map(|((tap, _), seen)| {
                seen.extend(tap.drain());
                seen.iter().filter(|frame| sent.iter().any(|data| frame.ends_with(data))).count()
            });
            counts.collect()
        };
        let expected = |count: usize| {
            links.iter().map(|(_, wanted)| count * usize::from(*wanted)).collect::<Vec<_>>()
        };
        // Only datagrams from a few rounds ago count, since they have had time to arrive.
        let mut sent = Vec::new();
        until("the stream to settle", || {
            sent.push(self.send(16));
            sent.len() >= 15 && copies(&sent[sent.len() - 15..][..10]) == expected(10)
        });
        let sent: Vec<_> =
            (0..20).map(|number| self.send(if number % 2 == 0 { 16 } else { 1400 })).collect();
        until("the stream to arrive", || {
            copies(&sent).iter().zip(expected(20)).all(|(got, wanted)| *got >= wanted)
        });
        assert_eq!(copies(&sent), expected(20));
    }

    /// Waits until a member's socket gets a datagram, which shows that the checksum is right.
    #[track_caller]
    pub fn is_received_by(&self, member: &UdpSocket) {
        let mut sent = Vec::new();
        until("a member to receive", || {
            sent.push(self.send(1452));
            let mut buffer = [0; 2000];
            std::iter::from_fn(|| member.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec()))
                .any(|it| sent.contains(&it))
        });
    }
}

impl Daemon {
    /// The daemon's row for a group on one of its own ports, or null.
    pub fn group_on(&self, port: &str, group: &str) -> Value {
        let rows = self.rows("groups", "group", group);
        rows.into_iter().find(|row| row["port"] == port).unwrap_or_default()
    }
}

pub fn is_mld(frame: &[u8]) -> bool {
    frames::ip_packet(frame).is_some_and(|packet| wire::mld::is_mld(&packet))
}
