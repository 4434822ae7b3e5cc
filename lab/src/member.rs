//! A socket that is a member of an IPv6 multicast group, so that the host's kernel speaks MLD.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};

use anyhow::Result;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::Host;
use crate::tap::set_option;

/// `struct group_source_req`.
#[repr(C)]
struct SourceRequest {
    interface: u32,
    group: socket2::SockAddrStorage,
    source: socket2::SockAddrStorage,
}

/// The sources that a member wants.
#[derive(Clone, Copy, Debug)]
pub enum Sources<'a> {
    Only(&'a [Ipv6Addr]),
    AllBut(&'a [Ipv6Addr]),
}

/// Joins a group on an interface. The socket does not block, and leaves the group when it is dropped.
pub fn join(
    host: &Host,
    interface: &str,
    group: SocketAddrV6,
    sources: Sources<'_>,
) -> Result<UdpSocket> {
    let interface = host.ifindex(interface)?;
    let socket = host.enter(|| Ok(Socket::new(Domain::IPV6, Type::DGRAM.nonblocking(), None)?))?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddrV6::new(*group.ip(), group.port(), 0, interface).into())?;
    let (option, listed) = match sources {
        Sources::Only(listed) => (libc::MCAST_JOIN_SOURCE_GROUP, listed),
        Sources::AllBut(listed) => {
            socket.join_multicast_v6(group.ip(), interface)?;
            (libc::MCAST_BLOCK_SOURCE, listed)
        }
    };
    let storage = |address: Ipv6Addr| SockAddr::from(SocketAddr::from((address, 0))).as_storage();
    for source in listed {
        let request =
            SourceRequest { interface, group: storage(*group.ip()), source: storage(*source) };
        set_option(&socket, libc::IPPROTO_IPV6, option, &request)?;
    }
    Ok(socket.into())
}
