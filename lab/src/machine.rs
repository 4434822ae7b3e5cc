//! A virtual machine's network card: two taps, and a thread that copies between them as QEMU does.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use crate::Host;

/// A pair of taps. Frames cross with their offload state, so TCP sends packets of up to 64 KB.
/// Dropping this removes the taps.
pub struct VirtualCard {
    is_stopping: Arc<AtomicBool>,
    relay: Option<JoinHandle<()>>,
}

impl VirtualCard {
    /// Gives each host a tap of the given name, and sets it up.
    pub fn new(a: (&Host, &str), b: (&Host, &str)) -> Result<Self> {
        let taps = [open_tap(a)?, open_tap(b)?];
        let is_stopping = Arc::new(AtomicBool::new(false));
        let stop = is_stopping.clone();
        let relay = thread::spawn(move || {
            let mut packet = vec![0; 1 << 17];
            while !stop.load(Relaxed) {
                let mut both =
                    taps.each_ref().map(|tap| PollFd::new(tap.as_fd(), PollFlags::POLLIN));
                let _ = poll(&mut both, 100_u8);
                for (mut from, mut to) in [(&taps[0], &taps[1]), (&taps[1], &taps[0])] {
                    // Errors are ignored: a tap that is down refuses frames.
                    let _ = from.read(&mut packet).and_then(|len| to.write(&packet[..len]));
                }
            }
        });
        Ok(Self { is_stopping, relay: Some(relay) })
    }
}

impl Drop for VirtualCard {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        drop(self.relay.take().map(JoinHandle::join));
    }
}

fn open_tap((host, name): (&Host, &str)) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
    let tap = host.enter(|| Ok(options.open("/dev/net/tun")?))?;
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as libc::c_short;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    let offloads = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
    // SAFETY: the first call takes a whole `ifreq`, and the second takes a number.
    unsafe {
        Errno::result(libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request))?;
        Errno::result(libc::ioctl(
            tap.as_raw_fd(),
            libc::TUNSETOFFLOAD,
            libc::c_ulong::from(offloads),
        ))?;
    }
    host.ip(&format!("link set {name} up"))?;
    Ok(tap)
}
