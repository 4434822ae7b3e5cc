//! Raw frames to and from an interface.

#![allow(unsafe_code)]

use std::io::{ErrorKind, IoSliceMut};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{self, ControlMessageOwned, LinkAddr, MsgFlags, SockaddrLike, sockopt};
use socket2::{Domain, Socket, Type};

use crate::Host;

/// A packet socket on one interface. It sees what arrives, as it was on the wire.
pub struct Tap {
    socket: Socket,
    mac: [u8; 6],
    ignored: fn(&[u8]) -> bool,
}

impl Tap {
    pub fn open(host: &Host, interface: &str) -> Result<Self> {
        let (socket, link) = host.enter(|| {
            let link = getifaddrs()?
                .filter(|entry| entry.interface_name == interface)
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .with_context(|| format!("{} has no {interface}", host.name()))?;
            Ok((Socket::new(Domain::PACKET, Type::RAW, None)?, link))
        })?;
        socket::setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
        for option in [libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            set_option(&socket, libc::SOL_PACKET, option, &1_i32)?;
        }
        let raw =
            libc::sockaddr_ll { sll_protocol: (libc::ETH_P_ALL as u16).to_be(), ..*link.as_ref() };
        // SAFETY: `raw` is a whole `sockaddr_ll`.
        let address = unsafe { LinkAddr::from_raw((&raw const raw).cast(), None) };
        socket::bind(socket.as_raw_fd(), &address.context("not a link address")?)?;
        Ok(Self {
            socket,
            mac: link.addr().context("not an Ethernet interface")?,
            ignored: |_| false,
        })
    }

    /// Makes the tap skip the frames that `ignored` accepts.
    #[must_use]
    pub fn ignoring(self, ignored: fn(&[u8]) -> bool) -> Self {
        Self { ignored, ..self }
    }

    /// Makes the tap send-only, so that it costs its host nothing.
    pub fn send_only(self) -> Result<Self> {
        self.socket.attach_filter(&[socket2::SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
        Ok(self)
    }

    /// Makes the tap cut each frame to 64 bytes plus the low ten bits of the kernel's flow hash for
    /// that frame. So the length of a large frame shows the hash.
    pub fn showing_flow_hashes(self) -> Result<Self> {
        let program = [
            (libc::BPF_LD | libc::BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_RXHASH) as u32),
            (libc::BPF_ALU | libc::BPF_AND, 0x3ff),
            (libc::BPF_ALU | libc::BPF_ADD, 64),
            (libc::BPF_RET | libc::BPF_A, 0),
        ];
        self.socket.attach_filter(
            &program.map(|(code, value)| socket2::SockFilter::new(code as u16, 0, 0, value)),
        )?;
        Ok(self)
    }

    /// The interface's own address.
    pub fn mac(&self) -> [u8; 6] {
        self.mac
    }

    /// Sends a frame. A full queue loses it, as on a wire.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        match self.socket.send(frame) {
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// The next frame that `wanted` accepts, unless `limit` passes first.
    pub fn receive(
        &self,
        limit: Duration,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        let deadline = Instant::now() + limit;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            self.socket.set_read_timeout(Some(left.max(Duration::from_millis(1)))).ok()?;
            match self.next(MsgFlags::empty()) {
                Ok(frame) if !(self.ignored)(&frame) && wanted(&frame) => return Some(frame),
                _ if left.is_zero() => return None,
                _ => {}
            }
        }
    }

    /// Every frame that has arrived and was not yet read.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.next(MsgFlags::MSG_DONTWAIT).ok())
            .filter(|frame| !(self.ignored)(frame))
            .collect()
    }

    fn next(&self, flags: MsgFlags) -> std::io::Result<Vec<u8>> {
        let mut buffer = [0; 16 * 1024];
        let mut control = nix::cmsg_space!(libc::tpacket_auxdata);
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let message =
            socket::recvmsg::<()>(self.socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
        let Some(ControlMessageOwned::Unknown(aux)) = message.cmsgs()?.next() else {
            return Err(ErrorKind::InvalidData.into());
        };
        let len = message.bytes;
        let mut frame = buffer[..len].to_vec();
        // The kernel moves the outer VLAN tag to the last four bytes of `tpacket_auxdata`.
        if let [status, .., id_low, id_high, type_low, type_high] = aux.data_bytes[..]
            && u32::from(status) & libc::TP_STATUS_VLAN_VALID != 0
        {
            frame.splice(12..12, [type_high, type_low, id_high, id_low]);
        }
        Ok(frame)
    }
}

/// Sets a socket option for which nix and socket2 have no call.
pub(crate) fn set_option<T>(socket: &Socket, level: i32, name: i32, value: &T) -> Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and the length describe `value`, which the kernel only reads.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) })?;
    Ok(())
}
