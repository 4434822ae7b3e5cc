//! One IPv6 socket for all of a routing protocol's ports. XDP passes its packets to the kernel.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use control::{Datagram, SocketSpec, Transport};
use fib::PortId;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn6, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, Socket, Type};

const BUFFER: usize = 4 << 20;
/// CS6, the class for network control.
const TRAFFIC_CLASS: u32 = 0xc0;
/// The most packets read in one turn, so that input cannot starve the timers.
const BATCH: usize = 256;

pub struct ProtocolSocket {
    socket: Socket,
    /// The socket's own UDP port, or 0 for a raw socket.
    udp_port: u16,
    groups: &'static [Ipv6Addr],
    /// The interface index of each port that is up.
    ifindexes: BTreeMap<PortId, u32>,
    buffer: Vec<u8>,
}

impl ProtocolSocket {
    pub fn open(spec: SocketSpec) -> io::Result<Self> {
        let (socket, udp_port) = match spec.transport {
            Transport::Raw(protocol) => {
                let protocol = Protocol::from(i32::from(protocol));
                (Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(protocol))?, 0)
            }
            Transport::Udp(port) => {
                let socket = Socket::new(Domain::IPV6, Type::DGRAM.nonblocking(), None)?;
                socket.set_only_v6(true)?;
                socket.bind(&SocketAddrV6::new(Ipv6Addr::UNSPECIFIED, port, 0, 0).into())?;
                (socket, port)
            }
        };
        socket.set_freebind_v6(spec.free_bind)?;
        socket.set_multicast_loop_v6(false)?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
        socket.set_recv_hoplimit_v6(true)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        prioritize(&socket)?;
        Ok(Self {
            socket,
            udp_port,
            groups: spec.groups,
            ifindexes: BTreeMap::new(),
            buffer: vec![0; 1 << 16],
        })
    }

    /// Whether the port is up with a different interface index, so that what was learned on it is
    /// invalid.
    pub fn has_other_ifindex(&self, port: PortId, ifindex: Option<u32>) -> bool {
        self.ifindexes.get(&port).is_some_and(|old| Some(*old) != ifindex)
    }

    /// A port is up with this interface index, or with `None` is down.
    pub fn set_port(&mut self, port: PortId, ifindex: Option<u32>) -> io::Result<()> {
        if ifindex == self.ifindexes.get(&port).copied() {
            return Ok(());
        }
        if let Some(old) = self.ifindexes.remove(&port) {
            self.leave(old);
        }
        let Some(ifindex) = ifindex else { return Ok(()) };
        let join = |group: &Ipv6Addr| self.socket.join_multicast_v6(group, ifindex);
        self.groups.iter().try_for_each(join).inspect_err(|_| self.leave(ifindex))?;
        self.ifindexes.insert(port, ifindex);
        Ok(())
    }

    fn leave(&self, ifindex: u32) {
        for group in self.groups {
            // The interface may be gone.
            let _ = self.socket.leave_multicast_v6(group, ifindex);
        }
    }

    /// Sends a packet. The kernel routes a packet that has no port.
    pub fn send(&self, port: Option<PortId>, packet: &Datagram) -> io::Result<()> {
        let ifindex = port.map_or(Some(0), |port| self.ifindexes.get(&port).copied());
        let ifindex = ifindex.ok_or(io::ErrorKind::NetworkDown)?;
        let (source, destination) = packet.addresses();
        let ipi6_addr = libc::in6_addr { s6_addr: source.octets() };
        let from = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: ifindex };
        let to = SocketAddrV6::new(destination, packet.destination.port(), 0, ifindex);
        let hops = i32::from(packet.hop_limit);
        let control = [ControlMessage::Ipv6PacketInfo(&from), ControlMessage::Ipv6HopLimit(&hops)];
        let payload = [IoSlice::new(&packet.payload)];
        let to = SockaddrIn6::from(to);
        sendmsg(self.socket.as_raw_fd(), &payload, &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    /// Reads a batch of the packets that arrived on the protocol's ports. Returns whether more may
    /// be waiting.
    pub fn receive(&mut self, mut handle: impl FnMut(PortId, Datagram)) -> bool {
        (0..BATCH).all(|_| match self.receive_one(&mut handle) {
            Ok(()) => true,
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
        })
    }

    fn receive_one(&mut self, handle: &mut impl FnMut(PortId, Datagram)) -> io::Result<()> {
        let mut buffers = [IoSliceMut::new(&mut self.buffer)];
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::c_int);
        let socket = self.socket.as_raw_fd();
        let message =
            recvmsg::<SockaddrIn6>(socket, &mut buffers, Some(&mut control), MsgFlags::empty())?;
        let (mut to, mut hop_limit) = (None, 0);
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv6PacketInfo(info) => to = Some(info),
                ControlMessageOwned::Ipv6HopLimit(hops) => hop_limit = hops as u8,
                _ => {}
            }
        }
        let len = message.bytes;
        if let Some((from, to)) = message.address.zip(to)
            && let Some((&port, _)) = self.ifindexes.iter().find(|port| *port.1 == to.ipi6_ifindex)
        {
            let source = SocketAddrV6::new(from.ip(), from.port(), 0, 0);
            let destination = SocketAddrV6::new(to.ipi6_addr.s6_addr.into(), self.udp_port, 0, 0);
            let payload = self.buffer[..len].to_vec();
            handle(port, Datagram { source, destination, hop_limit, payload });
        }
        Ok(())
    }
}

impl AsFd for ProtocolSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Gives a socket of the control plane room for bursts, and precedence over data.
pub fn prioritize(socket: &Socket) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &BUFFER)?;
    setsockopt(socket, sockopt::SndBufForce, &BUFFER)?;
    // TC_PRIO_CONTROL, in the queueing discipline.
    Ok(setsockopt(socket, sockopt::Priority, &7)?)
}
