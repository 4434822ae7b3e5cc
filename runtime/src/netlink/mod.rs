//! Asking the kernel about interfaces and addresses, and hearing when they change.
//!
//! Notifications are never read for their content. Any of them, or the loss of
//! some in an overrun, only means "ask again", so no state can go stale.

mod backlog;
mod channel;
mod devices;
mod filters;
mod netdev;
mod radio;
mod raw;
mod routes;
mod tc;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use fib::{Interface, PortId};
use ipnet::Ipv6Net;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, Nla};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoTun, InfoVeth, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo,
    LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};
use wire::Mac;

pub(super) use backlog::{Backlog, BacklogReader};
use channel::Channel;
pub use devices::{Device, DeviceAddress, DeviceCounters};
pub use filters::{FilterList, FilterQdisc};
use netdev::Netdev;
pub(super) use routes::{KernelRoute, Routes};

use control::router::Address;

pub struct Netlink {
    route: Channel,
    generic: Channel,
    /// `None` before Linux 6.3.
    netdev: Option<Netdev>,
    notifications: Vec<Socket>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let netdev = Netdev::open()?;
        let mut notifications = vec![
            subscribe(NETLINK_ROUTE, libc::RTNLGRP_LINK)?,
            subscribe(NETLINK_ROUTE, libc::RTNLGRP_IPV4_IFADDR)?,
            subscribe(NETLINK_ROUTE, libc::RTNLGRP_IPV6_IFADDR)?,
            subscribe(NETLINK_ROUTE, libc::RTNLGRP_TC)?,
        ];
        if let Some(netdev) = &netdev {
            notifications.push(subscribe(NETLINK_GENERIC, netdev.group)?);
        }
        let (route, generic) = (Channel::open(NETLINK_ROUTE)?, Channel::open(NETLINK_GENERIC)?);
        Ok(Self { route, generic, netdev, notifications })
    }

    /// Readable when something may have changed.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.notifications.iter().map(AsFd::as_fd)
    }

    /// Whether anything may have changed since the last call.
    pub fn take_changes(&mut self) -> bool {
        let mut changed = false;
        for socket in &self.notifications {
            loop {
                match socket.recv(&mut &mut [0; 1][..], 0) {
                    Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => break,
                    _ => changed = true,
                }
            }
        }
        changed
    }

    /// The interface with this name or alternative name, if there is one.
    pub fn interface(&mut self, name: &str) -> io::Result<Option<Interface>> {
        let Some(link) = self.link(name)? else { return Ok(None) };
        let root_qdisc = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Qdisc(kind) => Some(kind.as_str()),
            _ => None,
        });
        let shaper =
            tc::shaper(&mut self.route, link.header.index, root_qdisc.unwrap_or_default())?;
        let has_qdisc = root_qdisc.is_some_and(|kind| !["noqueue", "noop"].contains(&kind));
        let mut interface = Interface { has_qdisc, shaper, ..describe(link) };
        interface.is_radio = radio::is_radio(&mut self.generic, &interface)?;
        if let Some(netdev) = &mut self.netdev {
            interface.xdp_features = match netdev.xdp_features(interface.ifindex) {
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
                features => features?,
            };
        }
        Ok(Some(interface))
    }

    /// Whether the interface has carrier, if there is one. This costs less than [`Self::interface`].
    pub fn carrier(&mut self, name: &str) -> io::Result<Option<bool>> {
        Ok(self.link(name)?.map(|link| link.header.flags.contains(LinkFlags::LowerUp)))
    }

    fn link(&mut self, name: &str) -> io::Result<Option<LinkMessage>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.into()));
        request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let answers = match self.route.request(RouteNetlinkMessage::GetLink(request), 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
            answers => answers?,
        };
        Ok(match answers.into_iter().next() {
            Some(RouteNetlinkMessage::NewLink(link)) => Some(link),
            _ => None,
        })
    }

    /// The names of the Ethernet interfaces, in order.
    pub fn ethernet_names(&mut self) -> io::Result<Vec<String>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let answers = self.route.dump(&RouteNetlinkMessage::GetLink(request))?;
        let names = answers.into_iter().filter_map(|answer| match answer {
            RouteNetlinkMessage::NewLink(link) => {
                Some(describe(link)).filter(|it| it.mac.is_some()).map(|it| it.name)
            }
            _ => None,
        });
        let mut names: Vec<String> = names.collect();
        names.sort_unstable();
        Ok(names)
    }

    /// The host's IPv6 addresses. `port_of` says which routed port an interface index is.
    pub fn addresses(
        &mut self,
        port_of: impl Fn(u32) -> Option<PortId>,
    ) -> io::Result<Vec<Address>> {
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet6;
        let answers = self.route.dump(&RouteNetlinkMessage::GetAddress(request))?;
        let addresses = answers.into_iter().filter_map(|answer| match answer {
            RouteNetlinkMessage::NewAddress(message) => {
                describe_address(&message, port_of(message.header.index))
            }
            _ => None,
        });
        Ok(addresses.collect())
    }

    pub fn add_veth(&mut self, name: &str, mac: Mac, peer_name: &str) -> io::Result<()> {
        let (mut request, mut peer) = (LinkMessage::default(), LinkMessage::default());
        peer.attributes.push(LinkAttribute::IfName(peer_name.into()));
        let kind = vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer))),
        ];
        request.attributes = vec![
            LinkAttribute::IfName(name.into()),
            LinkAttribute::Address(mac.0.into()),
            LinkAttribute::LinkInfo(kind),
        ];
        self.route
            .request(RouteNetlinkMessage::NewLink(request), NLM_F_CREATE | NLM_F_EXCL)
            .map(drop)
    }

    pub fn delete(&mut self, ifindex: u32) -> io::Result<()> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        self.route.request(RouteNetlinkMessage::DelLink(request), 0).map(drop)
    }

    /// `ip link set up`, or `down`.
    pub fn set_enabled(&mut self, ifindex: u32, enabled: bool) -> io::Result<()> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        request.header.change_mask = LinkFlags::Up;
        request.header.flags.set(LinkFlags::Up, enabled);
        self.route.request(RouteNetlinkMessage::SetLink(request), 0).map(drop)
    }
}

fn subscribe(protocol: isize, group: u32) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.add_membership(group)?;
    socket.set_non_blocking(true)?;
    Ok(socket)
}

/// Fills in only what the link's own message says.
fn describe(link: LinkMessage) -> Interface {
    let flags = link.header.flags;
    let mut interface = Interface {
        name: String::new(),
        ifindex: link.header.index,
        mac: None,
        mtu: 0,
        enabled: flags.contains(LinkFlags::Up),
        carrier: flags.contains(LinkFlags::LowerUp),
        carrier_changes: 0,
        kind: None,
        is_linked_elsewhere: false,
        is_radio: false,
        has_vnet_header: false,
        has_qdisc: false,
        shaper: None,
        xdp_program: None,
        xdp_features: None,
    };
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::LinkNetNsId(_) => interface.is_linked_elsewhere = true,
            LinkAttribute::CarrierChanges(count) => interface.carrier_changes = count,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu.try_into().unwrap_or(u16::MAX),
            LinkAttribute::Address(address)
                if link.header.link_layer_type == LinkLayerType::Ether =>
            {
                interface.mac = address.try_into().ok().map(Mac);
            }
            LinkAttribute::LinkInfo(infos) => {
                for info in infos {
                    match info {
                        LinkInfo::Kind(kind) => interface.kind = Some(kind.to_string()),
                        LinkInfo::Data(InfoData::Tun(settings)) => {
                            interface.has_vnet_header = settings.iter().any(is_vnet_header)
                        }
                        _ => {}
                    }
                }
            }
            LinkAttribute::Xdp(programs) => {
                interface.xdp_program = programs.into_iter().find_map(|program| match program {
                    LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) | LinkXdp::HwProgId(id) => {
                        Some(id)
                    }
                    _ => None,
                });
            }
            _ => {}
        }
    }
    interface
}

/// Whether this is `IFLA_TUN_VNET_HDR`, and is on.
fn is_vnet_header(setting: &InfoTun) -> bool {
    const VNET_HDR: u16 = 5;
    let mut value = vec![0; setting.value_len()];
    setting.emit_value(&mut value);
    setting.kind() == VNET_HDR && value == [1]
}

/// `None` for one that turned out to be another station's.
fn describe_address(message: &AddressMessage, port: Option<PortId>) -> Option<Address> {
    // An address with a peer comes as `Local`, and the peer as `Address`.
    let (mut local, mut on_link, mut flags) = (None, None, AddressFlags::empty());
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(IpAddr::V6(address)) => local = Some(address),
            AddressAttribute::Address(IpAddr::V6(address)) => on_link = Some(address),
            AddressAttribute::Flags(all) => flags = all,
            _ => {}
        }
    }
    // Even with `noprefixroute`, which network managers set so as to add that route themselves.
    let prefix = Ipv6Net::new(on_link?, message.header.prefix_len).ok();
    let (address, tentative) = (local.or(on_link)?, flags.contains(AddressFlags::Tentative));
    (!flags.contains(AddressFlags::Dadfailed)).then(|| Address {
        address,
        port,
        prefix: prefix.map(|it| it.trunc()),
        tentative,
    })
}
