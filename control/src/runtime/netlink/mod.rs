//! Asking the kernel about interfaces, and hearing when they change.
//!
//! Notifications are never read for their content. Any of them, or the loss of
//! some in an overrun, only means "ask again", so no state can go stale.

mod channel;
mod netdev;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use fib::Interface;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{
    LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};
use wire::Mac;

use channel::Channel;
use netdev::Netdev;

pub struct Netlink {
    route: Channel,
    /// `None` before Linux 6.3.
    netdev: Option<Netdev>,
    notifications: Vec<Socket>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let netdev = Netdev::open()?;
        let mut notifications = vec![subscribe(NETLINK_ROUTE, libc::RTNLGRP_LINK)?];
        if let Some(netdev) = &netdev {
            notifications.push(subscribe(NETLINK_GENERIC, netdev.group)?);
        }
        Ok(Self { route: Channel::open(NETLINK_ROUTE)?, netdev, notifications })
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
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.into()));
        request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
        let answers = match self.route.request(RouteNetlinkMessage::GetLink(request), 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
            answers => answers?,
        };
        let Some(RouteNetlinkMessage::NewLink(link)) = answers.into_iter().next() else {
            return Ok(None);
        };
        let mut interface = describe(link);
        if let Some(netdev) = &mut self.netdev {
            interface.xdp_features = match netdev.xdp_features(interface.ifindex) {
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
                features => features?,
            };
        }
        Ok(Some(interface))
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

fn describe(link: LinkMessage) -> Interface {
    let flags = link.header.flags;
    let mut interface = Interface {
        name: String::new(),
        ifindex: link.header.index,
        mac: None,
        mtu: 0,
        enabled: flags.contains(LinkFlags::Up),
        carrier: flags.contains(LinkFlags::LowerUp),
        kind: None,
        xdp_program: None,
        xdp_features: None,
    };
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu.try_into().unwrap_or(u16::MAX),
            LinkAttribute::Address(address)
                if link.header.link_layer_type == LinkLayerType::Ether =>
            {
                interface.mac = address.try_into().ok().map(Mac);
            }
            LinkAttribute::LinkInfo(infos) => {
                interface.kind = infos.into_iter().find_map(|info| match info {
                    LinkInfo::Kind(kind) => Some(kind.to_string()),
                    _ => None,
                });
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
