//! The packet socket for one port's WMRP frames, which XDP passes to the kernel.
//!
//! Control frames go through the port's transmit queue with the highest priority. A plain FIFO or
//! shaper ignores priority, and when data fills it, it would delay and drop probes, echoes and
//! HELLOs. So while the queue is congested, control frames go past it, straight to the driver.
//! Neither end of the link then sees loss or delay, and probes still find a real failure.

#![allow(unsafe_code)]

use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{bind, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};
use wire::ethernet;
use wire::wmrp::{Kind, MIN_MTU};

use crate::congestion::Congestion;
use crate::socket::prioritize;

/// The voice category of mac80211, and the first band of `pfifo_fast` and `prio`.
const PRIORITY: libc::c_int = 263;
/// The queue is suspected of congestion when our frames have been in it for this long.
const MAX_QUEUE_DELAY: Duration = Duration::from_millis(10);
/// Long frames pass a congested queue at one byte in this time, which is 250 kbit/s.
/// A whole database that is sent to a new neighbour therefore obeys a shaper.
const BYPASS_BYTE_TIME: Duration = Duration::from_micros(32);
/// The most bytes that may bypass the queue in one burst.
const BYPASS_BURST: u32 = 256 << 10;

pub struct ControlSocket {
    socket: Socket,
    pub(crate) ifindex: u32,
    congestion: Congestion,
    /// The socket is set to send past the queue.
    bypassing: bool,
    /// When the queue was last seen to hold none of our frames.
    drained_at: Instant,
    /// The rate limit's clock: when the long frames that bypassed the queue would finish at that
    /// rate.
    bypass_clock: Instant,
}

impl ControlSocket {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        let mut addresses =
            getifaddrs()?.filter_map(|entry| entry.address?.as_link_addr().copied());
        let address = addresses
            .find(|link| link.ifindex() == ifindex as usize)
            .ok_or(io::ErrorKind::NotFound)?;
        let protocol = Protocol::from(i32::from(ethernet::WMRP.to_be()));
        let mut socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol))?;
        bind(socket.as_raw_fd(), &address)?;
        // Discard the frames that the socket received from all interfaces before it was bound.
        (0..4096).find(|_| socket.read(&mut [0]).is_err());
        prioritize(&socket)?;
        setsockopt(&socket, sockopt::Priority, &PRIORITY)?;
        let congestion = Congestion::new(ifindex);
        let now = Instant::now();
        Ok(Self {
            socket,
            ifindex,
            congestion,
            bypassing: false,
            drained_at: now,
            bypass_clock: now,
        })
    }

    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer)
    }

    pub(crate) fn send(&mut self, now: Instant, frame: &[u8]) -> io::Result<()> {
        if !self.has_unsent_frames()? {
            self.drained_at = now;
        } else if now >= self.drained_at + MAX_QUEUE_DELAY {
            self.congestion.note_backpressure();
        }
        // An MTU probe must go through the queue as data does, because a shaper drops frames that
        // are longer than its burst.
        if is_padded(frame, Kind::PROBE) {
            return self.transmit(frame, false);
        }
        if !self.congestion.is_congested() {
            match self.transmit(frame, false) {
                // A veth gives the same error for a frame that is too long for its peer.
                Err(error)
                    if error.raw_os_error() == Some(libc::ENOBUFS)
                        && !is_padded(frame, Kind::ECHO) =>
                {
                    self.congestion.note_backpressure();
                    if !self.congestion.is_congested() {
                        return Err(error);
                    }
                }
                result => return result,
            }
        }
        // A driver whose own ring is full refuses the frame, which then has to queue after all.
        if self.may_bypass(now, frame.len()) && self.transmit(frame, true).is_ok() {
            return Ok(());
        }
        self.transmit(frame, false)
    }

    fn may_bypass(&mut self, now: Instant, len: usize) -> bool {
        if len < MIN_MTU.into() {
            return true;
        }
        let bypass_clock = self.bypass_clock.max(now) + BYPASS_BYTE_TIME * len as u32;
        let is_within_rate = bypass_clock <= now + BYPASS_BYTE_TIME * BYPASS_BURST;
        if is_within_rate {
            self.bypass_clock = bypass_clock;
        }
        is_within_rate
    }

    fn transmit(&mut self, frame: &[u8], bypass: bool) -> io::Result<()> {
        if self.bypassing != bypass {
            let fd = self.socket.as_raw_fd();
            let on = libc::c_int::from(bypass);
            let (option, len) = (libc::PACKET_QDISC_BYPASS, size_of_val(&on) as libc::socklen_t);
            // SAFETY: the pointer and the length describe `on`.
            Errno::result(unsafe {
                libc::setsockopt(fd, libc::SOL_PACKET, option, (&raw const on).cast(), len)
            })?;
            self.bypassing = bypass;
        }
        self.socket.send(frame).map(drop)
    }

    fn has_unsent_frames(&self) -> io::Result<bool> {
        let mut bytes: libc::c_int = 0;
        // SAFETY: on a socket this request is SIOCOUTQ, which writes one `int`.
        Errno::result(unsafe {
            libc::ioctl(self.socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes)
        })?;
        Ok(bytes > 0)
    }
}

/// Whether the frame is of this kind, and measures a link's MTU.
fn is_padded(frame: &[u8], kind: Kind) -> bool {
    frame.len() >= MIN_MTU.into() && Kind(frame[ethernet::HEADER_LEN]) == kind
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
