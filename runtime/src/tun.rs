//! The device that catches the host's own packets for routes that are found on demand.
//!
//! The kernel can neither hold a packet until there is a route nor say that a route is in use.
//! So it gets one route for each whole prefix, into this device, and the router does the rest.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use ipnet::Ipv6Net;
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use wire::ip::IPV6_MIN_MTU;

use crate::netlink::Routes;

const NAME: &str = "loadng0";
/// IPv6's minimum MTU, so that a packet fits whichever link its route uses.
const MTU: usize = IPV6_MIN_MTU as usize;

/// The device and its routes go when this is dropped, or the process dies.
pub struct Tun {
    file: File,
    ifindex: u32,
    kernel: Routes,
    prefixes: Vec<Ipv6Net>,
}

impl Tun {
    pub fn open() -> io::Result<Self> {
        let mut options = File::options();
        let file =
            options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: an `ifreq` is plain data, for which zeros are valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name.iter_mut().zip(NAME.bytes()).for_each(|(to, byte)| *to = byte as _);
        request.ifr_ifru.ifru_flags = flags;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
        // The defaults work on most hosts, so a read-only /proc is no error.
        for (setting, value) in [("addr_gen_mode", "1"), ("disable_ipv6", "0")] {
            let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{NAME}/{setting}"), value);
        }
        let ifindex = if_nametoindex(NAME)?;
        let mut kernel = Routes::open()?;
        kernel.set_up(ifindex, MTU as u32)?;
        Ok(Self { file, ifindex, kernel, prefixes: Vec::new() })
    }

    pub fn set_prefixes(&mut self, prefixes: Vec<Ipv6Net>) -> io::Result<()> {
        let old = std::mem::replace(&mut self.prefixes, prefixes);
        for (these, those, present) in [(&self.prefixes, &old, true), (&old, &self.prefixes, false)]
        {
            for prefix in these.iter().filter(|it| !those.contains(it)) {
                self.kernel.set_device_route(*prefix, self.ifindex, present)?;
            }
        }
        Ok(())
    }

    pub fn covers(&self, prefix: Ipv6Net) -> bool {
        self.prefixes.iter().any(|it| it.contains(&prefix))
    }

    /// Reads up to `most` packets. Returns whether more may be waiting.
    pub fn receive(&self, most: usize, mut handle: impl FnMut(&[u8])) -> bool {
        let mut buffer = [0; MTU];
        (0..most).all(|_| {
            let Ok(len) = (&self.file).read(&mut buffer) else { return false };
            // The kernel's own multicasts, such as MLD reports, are dropped.
            if buffer[24] != 0xff {
                handle(&buffer[..len]);
            }
            true
        })
    }

    /// Gives the host a packet, which may be lost as on any link.
    pub fn send(&self, packet: &[u8]) {
        let _ = (&self.file).write(packet);
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
