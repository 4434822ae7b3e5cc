//! Two daemons with a mesh link and a routed link between them, and traffic over both.
//!
//! The near daemon also has an untrusted host, a "stranger", on an access, a core and a routed port.

use std::net::{Ipv6Addr, SocketAddrV6};

use lab::{Host, traffic};
use socket2::{Domain, Protocol, Socket, Type};
use wire::ethernet;
use wire::mld::{Message, Mld, Record, RecordKind};
use wire::wmrp::{self, Clock, Header, Key, Kind, Vtime};
use wire::{Mac, NodeId, Vlan};

use crate::support::*;

/// OSPF's dead interval in seconds. WMRP waits as long for a HELLO, and RIPng for an update.
pub const DEAD_INTERVAL: u16 = 6;
/// The link-local address of the stranger on the routed port, which also has fd00:3::2.
pub const STRANGER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);

pub struct Rig {
    pub near: Daemon,
    pub far: Daemon,
    pub on_access: Station,
    pub on_core: Station,
    pub on_routed: Station,
    /// In both arrays, the near daemon's host is first.
    pub terminals: [Host; 2],
    pub hosts: [Host; 2],
    pub net: Net,
}

impl Rig {
    /// `settings` are for the near daemon, and `mld` is the table of its routed stranger's port.
    pub fn new(settings: &str, mld: &str) -> Self {
        let mut net = Net::new("xdp");
        let [near, far, one, two, three] =
            ["near", "far", "h1", "h2", "h3"].map(|name| net.bare_host(name));
        let number = |host: &Host, port: &str, addresses: &[&str]| {
            for address in addresses {
                host.ip(&format!("address add {address}/64 dev {port} nodad")).unwrap();
            }
        };
        for port in ["core", "wan"] {
            lab::cable_with((&near, port), (&far, port), "mtu 1600").unwrap();
        }
        number(&near, "wan", &["fe80::1"]);
        number(&far, "wan", &["fe80::2"]);
        for (lan, router, port, host) in
            [(1, &near, "hosts", &one), (2, &far, "hosts", &two), (3, &near, "edge", &three)]
        {
            lab::cable((router, port), (host, "eth0")).unwrap();
            number(router, port, &["fe80::1", &format!("fd00:{lan}::1")]);
            number(host, "eth0", &["fe80::2", &format!("fd00:{lan}::2")]);
            host.ip("route add default via fe80::1 dev eth0").unwrap();
        }
        let terminals = [(1, &near), (2, &far)].map(|(it, on)| net.terminal(it, (on, "lan")).host);
        let (on_access, on_core) =
            (net.station(3, (&near, "lan2")), net.station(4, (&near, "east")));
        // With GRO on these peers, XDP carries the background traffic.
        for host in terminals.iter().chain([&one, &two]) {
            host.run("ethtool -K eth0 gro on").unwrap();
        }

        let ospf = format!(
            "ospf = {{ hello_interval = 1, dead_interval = {DEAD_INTERVAL}, retransmit_interval = 1"
        );
        let others = "ripng = {}\nloadng = {}";
        let wan = format!("redirect = true\n{others}\n{ospf}, network = \"point-to-point\" }}");
        let common = |id: u8| {
            format!(
                "node_id = {id}\nrouter_id = {id}\nrouting.max_routes = 10000\n\
                 ospf.lsa_interval = 1\nripng.update_interval = 1\n\
                 [[port]]\nname = \"lan\"\nrole = \"access\"\nredirect = true\n\
                 [[port]]\nname = \"core\"\nrole = \"core\"\nredirect = true\n"
            ) + &routed_port("hosts", "redirect = true\nospf.passive = true\nripng.passive = true")
                + &routed_port("wan", &wan)
        };
        net.config = format!("ospf.redistribute = [{{ from = \"static\" }}]\n{}", common(2));
        let far = net.launch(&far, "", "");
        net.config = format!("{settings}\n{}", common(1))
            + &routed_port("edge", &format!("{others}\n{ospf} }}\nra = {{}}\nmld = {{ {mld} }}"));
        let near = net.launch(&near, "", "--access lan2 --core east");
        converge(&[&near, &far]);
        for (daemon, prefix) in [(&near, "fd00:2::/64"), (&far, "fd00:1::/64")] {
            for table in ["ospf routes", "ripng"] {
                until("the routes", || daemon.row(table, "prefix", prefix).is_object());
            }
        }
        ["lan2", "east", "edge"].iter().for_each(|port| near.wait_for_port(port));
        terminals[0].run("ping -c 1 -w 15 10.0.0.2").unwrap();
        one.run("ping -c 1 -w 15 fd00:2::2").unwrap();
        let on_routed = Station::on(three, 5);
        Self { near, far, on_access, on_core, on_routed, terminals, hosts: [one, two], net }
    }

    /// Checks that `overload` costs no packet on either link, and no adjacency.
    #[track_caller]
    pub fn assert_no_loss_during(&self, overload: impl FnOnce() + Send) {
        let [a, b] = &self.terminals;
        let [c, d] = &self.hosts;
        let mut routed = None;
        let bridged = traffic::stream(a, b, [10, 0, 0, 2].into(), || {
            routed = Some(traffic::stream(c, d, ip("fd00:2::2"), || {
                overload();
                Ok(())
            })?);
            Ok(())
        });
        assert_eq!((bridged.unwrap().lost, routed.unwrap().lost), (0, 0));
        for (daemon, other) in [(&self.near, 2), (&self.far, 1)] {
            let log = daemon.process.log();
            let router = format!("0.0.0.{other}");
            assert!(!log.contains(&format!("lost node {other}:")));
            assert_eq!(log.matches(&format!("{router} is adjacent")).count(), 1);
            assert_eq!(daemon.row("ospf neighbors", "router_id", router)["state"], "full");
            let prefix = format!("fd00:{other}::/64");
            assert!(daemon.row("ripng", "prefix", prefix)["metric"].as_u64() < Some(16));
        }
    }

    /// An OSPF or RIPng counter of the routed stranger's port.
    pub fn interface_count(&self, protocol: &str, counter: &str) -> u64 {
        self.near.row(&format!("{protocol} interfaces"), "port", "edge")[counter].as_u64().unwrap()
    }

    /// Sends from the routed stranger to a protocol's group: by UDP, or with port 0 as OSPF.
    pub fn protocol_sender(
        &self,
        group: Ipv6Addr,
        port: u16,
    ) -> impl Fn(&[u8]) + Send + Sync + use<> {
        let host = &self.on_routed.host;
        let (kind, protocol) = match port {
            0 => (Type::RAW, Protocol::from(i32::from(wire::ospf::PROTOCOL))),
            _ => (Type::DGRAM, Protocol::UDP),
        };
        let socket = host.enter(|| Ok(Socket::new(Domain::IPV6, kind, Some(protocol))?)).unwrap();
        let scope = host.ifindex("eth0").unwrap();
        let [from, to] = [STRANGER, group].map(|it| SocketAddrV6::new(it, port, 0, scope).into());
        socket.bind(&from).unwrap();
        socket.set_multicast_hops_v6(255).unwrap();
        socket.set_multicast_loop_v6(false).unwrap();
        move |payload| assert_eq!(socket.send_to(payload, &to).unwrap(), payload.len())
    }
}

pub fn nth_mac(number: u32) -> Mac {
    let [a, b, c, d] = number.to_be_bytes();
    Mac([2, 9, a, b, c, d])
}

/// An address in the /32 that starts with these two 16-bit groups.
pub fn nth_address([first, second]: [u16; 2], number: u32) -> Ipv6Addr {
    Ipv6Addr::new(first, second, 0, 0, 0, 1, (number >> 16) as u16, number as u16)
}

/// An MLD report that joins groups, from any source if `sources` is empty.
pub fn report(from: Mac, groups: impl Iterator<Item = u32>, sources: &[Ipv6Addr]) -> Vec<u8> {
    let kind = if sources.is_empty() { RecordKind::IsExclude } else { RecordKind::IsInclude };
    let record = |it| Record { kind, group: nth_address([0xff05, 0], it), sources: sources.into() };
    let message = Message::Report(groups.map(record).collect());
    Mld { source: from.link_local(), message }.frame(from, Vlan::NONE)
}

/// A frame with one WMRP message. With a `ttl` of 1, the message stays on the link.
pub fn wmrp_frame(
    from: Mac,
    (node, kind, part): (u32, Kind, u16),
    ttl: u8,
    body: &[u8],
) -> Vec<u8> {
    let key = Key { originator: NodeId::new(node).unwrap(), kind, part };
    let header = Header { key, vtime: Vtime::MAX, ttl, hops: 0, sequence: 1, clock: Clock(1) };
    let mut frame = frames::envelope(Mac::BROADCAST, from).begin(ethernet::WMRP);
    wmrp::Message { header, body }.emit(&mut frame);
    frame
}
