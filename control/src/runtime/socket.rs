//! One raw IPv6 socket for all of OSPF. XDP passes its packets to the kernel.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};
use wire::ospf::{ALL_D_ROUTERS, ALL_SPF_ROUTERS, PROTOCOL};

use crate::ospf::Transmit;

const BUFFER: usize = 4 << 20;
/// CS6, the class for network control.
const TRAFFIC_CLASS: u32 = 0xc0;
const GROUPS: [Ipv6Addr; 2] = [ALL_SPF_ROUTERS, ALL_D_ROUTERS];
const VIRTUAL_LINK_HOPS: i32 = 64;

pub struct Received {
    pub ifindex: u32,
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub len: usize,
}

pub struct OspfSocket(Socket);

impl OspfSocket {
    pub fn open() -> io::Result<Self> {
        let protocol = Protocol::from(i32::from(PROTOCOL));
        let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(protocol))?;
        socket.set_multicast_loop_v6(false)?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER)?;
        // Ahead of data in the queueing discipline: TC_PRIO_CONTROL.
        setsockopt(&socket, sockopt::Priority, &7)?;
        Ok(Self(socket))
    }

    pub fn join(&self, ifindex: u32) -> io::Result<()> {
        GROUPS.iter().try_for_each(|group| self.0.join_multicast_v6(group, ifindex))
    }

    pub fn leave(&self, ifindex: u32) {
        for group in &GROUPS {
            // The interface may be gone.
            let _ = self.0.leave_multicast_v6(group, ifindex);
        }
    }

    /// With no interface, the kernel routes it.
    pub fn send(&self, ifindex: Option<u32>, transmit: &Transmit) -> io::Result<()> {
        let from = libc::in6_pktinfo {
            ipi6_addr: libc::in6_addr { s6_addr: transmit.source.octets() },
            ipi6_ifindex: ifindex.unwrap_or(0),
        };
        let to = SocketAddrV6::new(transmit.destination, 0, 0, from.ipi6_ifindex);
        let hops = if ifindex.is_some() { 1 } else { VIRTUAL_LINK_HOPS };
        let control = [ControlMessage::Ipv6PacketInfo(&from), ControlMessage::Ipv6HopLimit(&hops)];
        let (payload, to) = ([IoSlice::new(&transmit.payload)], SockaddrIn6::from(to));
        sendmsg(self.0.as_raw_fd(), &payload, &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let (mut buffers, mut control) =
            ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::in6_pktinfo));
        let (socket, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrIn6>(socket, &mut buffers, Some(&mut control), flags)?;
        match (message.address, message.cmsgs()?.next()) {
            (Some(from), Some(ControlMessageOwned::Ipv6PacketInfo(to))) => Ok(Received {
                ifindex: to.ipi6_ifindex,
                source: from.ip(),
                destination: to.ipi6_addr.s6_addr.into(),
                len: message.bytes,
            }),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

impl AsFd for OspfSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
