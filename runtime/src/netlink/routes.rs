//! Our routes in the kernel's main table.

use std::io;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::link::{LinkAttribute, LinkFlags};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteNextHop,
    RouteNextHopFlags, RouteProtocol, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::channel::Channel;
use super::devices::link_message;

/// Marks the routes as ours: `ip -6 route show proto 82`. iproute2 lists no other user of it.
const PROTOCOL: RouteProtocol = RouteProtocol::Other(82);
/// Above the 1024 of the host's own static and advertised routes, so those are never displaced.
const METRIC: u32 = 1100;

pub enum KernelRoute {
    /// Interface indexes, each with a gateway unless the destination is on its link.
    Via(Vec<(u32, Option<Ipv6Addr>)>),
    Blackhole,
    Unreachable,
}

pub struct Routes(Channel);

impl Routes {
    pub fn open() -> io::Result<Self> {
        Channel::open(NETLINK_ROUTE).map(Self)
    }

    /// Adds or replaces a route, or with `None` removes it.
    pub fn set(&mut self, prefix: Ipv6Net, route: Option<&KernelRoute>) -> io::Result<()> {
        let mut message = route_to(prefix, METRIC);
        message.header.kind = match route {
            None => return self.remove(message),
            Some(KernelRoute::Blackhole) => RouteType::BlackHole,
            Some(KernelRoute::Unreachable) => RouteType::Unreachable,
            Some(KernelRoute::Via(hops)) => {
                add_next_hops(&mut message, hops);
                RouteType::Unicast
            }
        };
        self.add(message)
    }

    /// Adds or removes a route into the TUN device. A mirrored route outranks it. It lacks our
    /// protocol number, because the kernel deletes it together with the device.
    pub fn set_device_route(
        &mut self,
        prefix: Ipv6Net,
        ifindex: u32,
        present: bool,
    ) -> io::Result<()> {
        let mut message = route_to(prefix, METRIC + 1);
        (message.header.protocol, message.header.kind) =
            (RouteProtocol::Static, RouteType::Unicast);
        add_next_hops(&mut message, &[(ifindex, None)]);
        if present { self.add(message) } else { self.remove(message) }
    }

    /// Sets the TUN device up, with this MTU.
    pub fn set_up(&mut self, ifindex: u32, mtu: u32) -> io::Result<()> {
        let mut request = link_message(ifindex);
        (request.header.change_mask, request.header.flags) = (LinkFlags::Up, LinkFlags::Up);
        request.attributes.push(LinkAttribute::Mtu(mtu));
        self.0.request(RouteNetlinkMessage::SetLink(request), 0).map(drop)
    }

    /// Removes all our routes. Returns how many there were.
    pub fn remove_all(&mut self) -> io::Result<usize> {
        let mut removed = 0;
        for answer in self.0.dump(&RouteNetlinkMessage::GetRoute(ours()))? {
            if let RouteNetlinkMessage::NewRoute(mut route) = answer
                && (route.header.protocol, route.header.table)
                    == (PROTOCOL, RouteHeader::RT_TABLE_MAIN)
            {
                route.attributes.retain(|it| {
                    matches!(it, RouteAttribute::Destination(_) | RouteAttribute::Priority(_))
                });
                route.header.flags = RouteFlags::empty();
                self.remove(route)?;
                removed += 1;
            }
        }
        Ok(removed)
    }

    fn add(&mut self, route: RouteMessage) -> io::Result<()> {
        self.0.request(RouteNetlinkMessage::NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    fn remove(&mut self, route: RouteMessage) -> io::Result<()> {
        match self.0.request(RouteNetlinkMessage::DelRoute(route), 0) {
            // The route was deleted together with its interface.
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            result => result.map(drop),
        }
    }
}

fn ours() -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = AddressFamily::Inet6;
    message.header.table = RouteHeader::RT_TABLE_MAIN;
    message.header.protocol = PROTOCOL;
    message
}

fn route_to(prefix: Ipv6Net, metric: u32) -> RouteMessage {
    let mut message = ours();
    message.header.destination_prefix_length = prefix.prefix_len();
    message.attributes =
        vec![RouteAttribute::Destination(prefix.addr().into()), RouteAttribute::Priority(metric)];
    message
}

/// The kernel's multipath routes need gateways, so an on-link next hop is used only if there is no
/// gateway.
fn add_next_hops(message: &mut RouteMessage, hops: &[(u32, Option<Ipv6Addr>)]) {
    let gateways = hops.iter().filter_map(|&(ifindex, gateway)| {
        let mut hop = RouteNextHop::default();
        hop.interface_index = ifindex;
        hop.attributes.push(RouteAttribute::Gateway(RouteAddress::Inet6(gateway?)));
        hop.flags.set(RouteNextHopFlags::Onlink, !gateway?.is_unicast_link_local());
        Some(hop)
    });
    let gateways: Vec<RouteNextHop> = gateways.collect();
    if gateways.is_empty() {
        message.attributes.extend(hops.first().map(|(ifindex, _)| RouteAttribute::Oif(*ifindex)));
    } else {
        message.attributes.push(RouteAttribute::MultiPath(gateways));
    }
}
