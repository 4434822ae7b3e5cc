//! Asking the kernel about interfaces and addresses, and hearing when they change.
//!
//! No state is taken from a notification. Any of them, or the loss of
//! some in an overrun, only means "ask again", so no state can go stale.

mod backlog;
mod channel;
mod devices;
mod filters;
mod netdev;
mod nl80211;
mod raw;
mod routes;
mod shaper_rate;
mod tc;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use fib::{Interface, Radio, RadioMode};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};
use wire::Mac;

pub(super) use backlog::{Backlog, BacklogReader};
use channel::Channel;
pub use devices::{Device, DeviceAddress, DeviceCounters};
use devices::{link_message, parse_link};
pub use filters::{FilterList, FilterQdisc};
use netdev::Netdev;
pub use nl80211::RadioSettings;
pub(super) use nl80211::{Nl80211, RadioEvent, RadioEvents, StationReport};
pub(super) use routes::{KernelRoute, Routes};

pub struct Netlink {
    route: Channel,
    nl80211: Nl80211,
    radio_events: RadioEvents,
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
        let route = Channel::open(NETLINK_ROUTE)?;
        let (nl80211, radio_events) = (Nl80211::open()?, RadioEvents::open()?);
        Ok(Self { route, nl80211, radio_events, netdev, notifications })
    }

    /// The descriptors that become readable when something may have changed.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.notifications.iter().map(AsFd::as_fd).chain([self.radio_events.as_fd()])
    }

    /// Whether anything may have changed since the last call.
    pub fn take_changes(&mut self) -> bool {
        let radio_events = self.radio_events.take();
        let mut changed = radio_events.iter().any(|it| !matches!(it, RadioEvent::Station(..)));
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
        let (shaper, shaper_rate_kbps) =
            tc::shaper(&mut self.route, link.header.index, root_qdisc.unwrap_or_default())?;
        let has_qdisc = root_qdisc.is_some_and(|kind| !["noqueue", "noop"].contains(&kind));
        let mut interface = Interface { has_qdisc, shaper, shaper_rate_kbps, ..parse_link(link).0 };
        interface.radio = self.radio(&interface);
        if let Some(netdev) = &mut self.netdev {
            interface.xdp_features = match netdev.xdp_features(interface.ifindex) {
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
                features => features?,
            };
        }
        Ok(Some(interface))
    }

    /// Reads again only whether an interface can pass frames and, if so, its radio's mode and channel.
    /// This costs less than [`Self::interface`].
    pub fn refresh_state(&mut self, interface: &mut Interface) -> io::Result<()> {
        let now = self.link(&interface.name)?.map(|link| parse_link(link).0);
        let now =
            now.filter(|it| it.ifindex == interface.ifindex).ok_or(io::ErrorKind::NotFound)?;
        interface.enabled = now.enabled;
        interface.carrier = now.carrier;
        interface.is_dormant = now.is_dormant;
        interface.carrier_changes = now.carrier_changes;
        if interface.radio.is_some() && interface.is_operational() {
            interface.radio = self.radio(interface).or(interface.radio);
        }
        Ok(())
    }

    fn radio(&mut self, interface: &Interface) -> Option<Radio> {
        match interface.kind.as_deref() {
            None => self.nl80211.radio(interface.ifindex),
            // This device calls itself a station, but passes any frame to the Ethernet device under it.
            Some("virt_wifi") => {
                Some(Radio { mode: RadioMode::Other, channel_mhz: None, phy: None })
            }
            Some(_) => None,
        }
    }

    pub fn radio_settings(&mut self, interface: &Interface) -> RadioSettings {
        self.nl80211.settings(interface)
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
        let mut names: Vec<String> =
            self.links()?.filter_map(|(it, _)| it.mac.and(Some(it.name))).collect();
        names.sort_unstable();
        Ok(names)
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
        self.route.request(RouteNetlinkMessage::DelLink(link_message(ifindex)), 0).map(drop)
    }

    /// `ip link set up`, or `down`.
    pub fn set_enabled(&mut self, ifindex: u32, enabled: bool) -> io::Result<()> {
        let mut request = link_message(ifindex);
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
