//! A port's packet socket: the workers' way in and out for frames that AF_XDP cannot take.
//!
//! Those are broadcasts and neighbour discovery, which the host must see too; frames larger than a
//! chunk; and frames with offload state, which only this socket reports. The
//! socket also keeps a mesh port promiscuous, and the kernel undoes that when it
//! closes, however its holders end.

use std::io::{self, IoSlice, Read};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fib::Role;
use libc::SOL_PACKET;
use socket2::{Domain, SockFilter, Socket, Type};
use wire::{Vlan, ethernet, ip, nd};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::{bind, check, option, set_option};
use crate::pipeline::Frame;
use crate::pipeline::offload::Segmentation;

/// Holds the largest packet that segmentation offload makes.
pub const BUFFER_LEN: usize = DATA_START + ethernet::HEADER_LEN + (1 << 16) + 64;
/// Leaves room to put back a VLAN tag.
const DATA_START: usize = Frame::HEADROOM + ethernet::TAG_LEN;
const SOCKET_BUFFER: u32 = 4 << 20;

/// `struct virtio_net_hdr`, which precedes each frame in both directions.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct OffloadHeader {
    flags: u8,
    segmentation: u8,
    _header_len: u16,
    segment_size: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

/// The one control message that comes with each frame.
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

pub struct Received {
    pub frame: Range<usize>,
    /// Where an unfinished checksum starts to cover the frame, and its offset from there.
    pub checksum: Option<(usize, usize)>,
    pub segmentation: Option<Segmentation>,
}

pub struct Statistics {
    /// The frames that passed the socket's filter, including those that were then dropped.
    pub received: u64,
    /// The frames that the kernel dropped because the socket's buffer was full.
    pub overruns: u64,
}

pub struct PacketSocket {
    socket: Socket,
    /// The totals of [`Statistics`]. The kernel clears its own counts at each reading.
    received: AtomicU64,
    overruns: AtomicU64,
}

impl PacketSocket {
    pub fn open(ifindex: u32, role: Role, multicast: bool) -> io::Result<Self> {
        let this = Self::bound(ifindex, &filter(role, multicast), true)?;
        if role != Role::Routed {
            this.membership(libc::PACKET_ADD_MEMBERSHIP, ifindex, libc::PACKET_MR_PROMISC)?;
        } else if multicast {
            this.route_multicast(ifindex, true)?;
        }
        Ok(this)
    }

    /// A socket that receives only what the kernel sends, and not what XDP and AF_XDP send.
    pub fn outgoing(ifindex: u32) -> io::Result<Self> {
        let test =
            [load_ancillary(libc::SKF_AD_PKTTYPE), equal(libc::PACKET_OUTGOING.into(), 0, 1)];
        Self::bound(ifindex, &[test, VERDICTS].concat(), false)
    }

    /// A socket with a minimal buffer, which counts the IPv6 packets that reach the kernel.
    pub fn ipv6_counter(ifindex: u32) -> io::Result<Self> {
        let this = Self::unbound()?;
        this.socket.set_recv_buffer_size(0)?;
        bind_to(&this.socket, ifindex, ethernet::IPV6)?;
        Ok(this)
    }

    /// A socket with no protocol, which receives nothing until it is bound.
    fn unbound() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        Ok(Self { socket, received: 0.into(), overruns: 0.into() })
    }

    fn bound(ifindex: u32, filter: &[Instruction], ignore_outgoing: bool) -> io::Result<Self> {
        let this = Self::unbound()?;
        this.set_filter(filter)?;
        for (option, on) in [
            (libc::PACKET_VNET_HDR, true),
            (libc::PACKET_AUXDATA, true),
            (libc::PACKET_IGNORE_OUTGOING, ignore_outgoing),
        ] {
            set_option(&this.socket, SOL_PACKET, option, &i32::from(on))?;
        }
        for buffer in [libc::SO_RCVBUFFORCE, libc::SO_SNDBUFFORCE] {
            set_option(&this.socket, libc::SOL_SOCKET, buffer, &SOCKET_BUFFER)?;
        }
        bind_to(&this.socket, ifindex, libc::ETH_P_ALL as u16)?;
        Ok(this)
    }

    /// Receives the frames of another role from now on. Neither role is `Routed`.
    pub fn set_role(&self, role: Role) -> io::Result<()> {
        self.set_filter(&filter(role, false))
    }

    /// Starts or stops receiving all multicast on a routed port.
    pub fn route_multicast(&self, ifindex: u32, on: bool) -> io::Result<()> {
        self.set_filter(&filter(Role::Routed, on))?;
        let change = if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        self.membership(change, ifindex, libc::PACKET_MR_ALLMULTI)
    }

    fn set_filter(&self, program: &[Instruction]) -> io::Result<()> {
        let program = program
            .iter()
            .map(|&(code, yes, no, value)| SockFilter::new(code as u16, yes, no, value));
        self.socket.attach_filter(&program.collect::<Vec<SockFilter>>())
    }

    fn membership(&self, change: i32, ifindex: u32, kind: i32) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type: kind as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set_option(&self.socket, SOL_PACKET, change, &request)
    }

    pub fn send(&self, header: &[u8], payload: &[u8]) -> io::Result<()> {
        let no_offload = [0; size_of::<OffloadHeader>()];
        self.socket.send_vectored(&[&no_offload, header, payload].map(IoSlice::new)).map(drop)
    }

    /// Reads one frame, as it was on the wire.
    pub fn receive(&self, buffer: &mut [u8; BUFFER_LEN]) -> io::Result<Received> {
        let mut offload = OffloadHeader::new_zeroed();
        let mut parts = [offload.as_mut_bytes(), &mut buffer[DATA_START..]]
            .map(|part| libc::iovec { iov_base: part.as_mut_ptr().cast(), iov_len: part.len() });
        // SAFETY: both are plain C structures, for which zeros are valid.
        let (mut message, mut auxiliary): (libc::msghdr, Auxiliary) = unsafe { std::mem::zeroed() };
        (message.msg_iov, message.msg_iovlen) = (parts.as_mut_ptr(), parts.len() as _);
        message.msg_control = (&raw mut auxiliary).cast();
        message.msg_controllen = size_of::<Auxiliary>() as _;
        // SAFETY: every pointer in `message` is to a live buffer of the stated length.
        let len =
            check(unsafe { libc::recvmsg(self.socket.as_raw_fd(), &mut message, 0) })? as usize;
        if message.msg_flags & libc::MSG_TRUNC != 0
            || auxiliary.header.cmsg_type != libc::PACKET_AUXDATA
        {
            return Err(io::ErrorKind::InvalidData.into());
        }

        let mut frame = DATA_START..DATA_START + len.saturating_sub(size_of::<OffloadHeader>());
        if auxiliary.data.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            let tag = [auxiliary.data.tp_vlan_tpid, auxiliary.data.tp_vlan_tci].map(u16::to_be);
            frame.start -= ethernet::TAG_LEN;
            buffer.copy_within(DATA_START..DATA_START + 12, frame.start);
            buffer[frame.start + 12..][..ethernet::TAG_LEN].copy_from_slice(tag.as_bytes());
        }
        let start = usize::from(offload.checksum_start) + DATA_START - frame.start;
        let checksum = (offload.flags & 1 != 0).then_some((start, offload.checksum_offset.into()));
        // The values of VIRTIO_NET_HDR_GSO_*, without the ECN flag.
        let protocol = match offload.segmentation & 0x7f {
            0 => None,
            1 | 4 => Some(ip::TCP),
            _ => Some(ip::UDP),
        };
        let segmentation =
            protocol.map(|protocol| Segmentation { protocol, size: offload.segment_size.into() });
        Ok(Received { frame, checksum, segmentation })
    }

    /// The counts since the last reading.
    pub fn recent_statistics(&self) -> Statistics {
        let counts = option::<[u32; 2]>(&self.socket, SOL_PACKET, libc::PACKET_STATISTICS);
        let [received, overruns] = counts.unwrap_or_default().map(u64::from);
        self.received.fetch_add(received, Relaxed);
        self.overruns.fetch_add(overruns, Relaxed);
        Statistics { received, overruns }
    }

    /// The totals since the socket was opened.
    pub fn statistics(&self) -> Statistics {
        self.recent_statistics();
        Statistics { received: self.received.load(Relaxed), overruns: self.overruns.load(Relaxed) }
    }

    /// Discards the frames that an `ipv6_counter` holds, so that the driver gets its buffers back.
    pub fn drain(&self) -> Statistics {
        (0..8).find(|_| (&self.socket).read(&mut [0]).is_err());
        self.statistics()
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

pub(super) fn bind_to(socket: &Socket, ifindex: u32, protocol: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    bind(socket, &address)
}

/// A classic BPF instruction: opcode, jump if true, jump if false, and operand.
type Instruction = (u32, u8, u8, u32);

/// The last two instructions of a filter: accept, and reject.
const VERDICTS: [Instruction; 2] = [(libc::BPF_RET, 0, 0, u32::MAX), (libc::BPF_RET, 0, 0, 0)];

fn load(size: u32, at: i32) -> Instruction {
    (libc::BPF_LD | size | libc::BPF_ABS, 0, 0, at as u32)
}

fn load_ancillary(which: i32) -> Instruction {
    load(libc::BPF_W, libc::SKF_AD_OFF + which)
}

/// Skips `yes` instructions if the test holds, and `no` if not.
fn jump(test: u32, value: u32, yes: u8, no: u8) -> Instruction {
    (libc::BPF_JMP | test, yes, no, value)
}

fn equal(value: u32, yes: u8, no: u8) -> Instruction {
    jump(libc::BPF_JEQ, value, yes, no)
}

/// A filter that rejects the frames that are only for the host, and those that XDP has tagged for
/// the tc program.
fn filter(role: Role, multicast: bool) -> Vec<Instruction> {
    let reserved = u32::from(Vlan::RESERVED.get());
    // The kernel has removed the first tag, so the marker is now the first tag.
    let without_tagged = [
        load_ancillary(libc::SKF_AD_PROTOCOL),
        equal(ethernet::SERVICE_TAG.into(), 0, 4),
        load(libc::BPF_H, ethernet::HEADER_LEN as i32),
        (libc::BPF_ALU | libc::BPF_AND, 0, 0, reserved),
        equal(reserved, 0, 1),
        (libc::BPF_RET, 0, 0, 0),
    ];
    let for_role = match role {
        Role::Core => {
            vec![load_ancillary(libc::SKF_AD_PROTOCOL), equal(ethernet::MPLS.into(), 0, 1)]
        }
        Role::Access => {
            vec![load_ancillary(libc::SKF_AD_PKTTYPE), equal(libc::PACKET_HOST.into(), 1, 0)]
        }
        Role::Auto => vec![
            load_ancillary(libc::SKF_AD_PROTOCOL),
            equal(ethernet::MPLS.into(), 3, 0),
            equal(ethernet::WMRP.into(), 3, 0),
            load_ancillary(libc::SKF_AD_PKTTYPE),
            equal(libc::PACKET_HOST.into(), 1, 0),
        ],
        Role::Routed => vec![
            load_ancillary(libc::SKF_AD_PROTOCOL),
            equal(ethernet::IPV6.into(), 0, 13),
            load(libc::BPF_B, 0),
            jump(libc::BPF_JSET, multicast.into(), 10, 0),
            // XDP clears the destination of the frames that it means for the workers.
            load(libc::BPF_W, 0),
            equal(0, 0, 2),
            load(libc::BPF_H, 4),
            equal(0, 6, 0),
            load(libc::BPF_B, ethernet::HEADER_LEN as i32 + 6),
            // An MLD query may come by unicast too (RFC 3810, 5.1.15).
            equal(ip::HOP_BY_HOP.into(), 4, 0),
            equal(ip::ICMPV6.into(), 0, 4),
            load(libc::BPF_B, (ethernet::HEADER_LEN + ip::IPV6_HEADER_LEN) as i32),
            jump(libc::BPF_JGE, nd::ROUTER_SOLICITATION.into(), 0, 2),
            jump(libc::BPF_JGT, nd::NEIGHBOR_ADVERTISEMENT.into(), 1, 0),
        ],
    };
    [&without_tagged[..], &for_role, &VERDICTS].concat()
}
