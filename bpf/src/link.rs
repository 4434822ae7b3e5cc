//! The BPF link that holds a program on an interface. aya cannot take one over from a descriptor.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use crate::tc::Hook;

const LINK_CREATE: u32 = 28;
const LINK_UPDATE: u32 = 29;
const LINK_DETACH: u32 = 34;
const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_INGRESS: u32 = 46;
const ATTACH_TCX_EGRESS: u32 = 47;
const BEFORE: u32 = 1 << 3;

/// Where in the kernel the program runs. The values are its `XDP_FLAGS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native = 4,
    /// After the driver has built a socket buffer. Every device has this mode, and it is slower.
    Generic = 2,
}

/// A program on one interface. Dropping this detaches the program. If the process dies, the program
/// stays for as long as another process has the descriptor.
pub struct Attachment(OwnedFd);

impl Attachment {
    pub(crate) fn create(program: BorrowedFd<'_>, ifindex: u32, mode: Mode) -> io::Result<Self> {
        Self::link([number(program), ifindex, ATTACH_XDP, mode as u32])
    }

    /// Attaches a tc program before all others on a hook. This needs Linux 6.6.
    pub fn create_tcx(program: BorrowedFd<'_>, ifindex: u32, hook: Hook) -> io::Result<Self> {
        let attach_type = match hook {
            Hook::Ingress => ATTACH_TCX_INGRESS,
            Hook::Egress => ATTACH_TCX_EGRESS,
        };
        Self::link([number(program), ifindex, attach_type, BEFORE])
    }

    fn link(attributes: [u32; 4]) -> io::Result<Self> {
        let link = bpf(LINK_CREATE, attributes)?;
        // SAFETY: the kernel has just made this descriptor, and nothing else knows of it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(link) }))
    }

    /// Each frame sees either the old program or the new.
    pub(crate) fn replace(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        bpf(LINK_UPDATE, [number(self.as_fd()), number(program), 0, 0]).map(drop)
    }
}

/// Takes over a link that another process made.
impl From<OwnedFd> for Attachment {
    fn from(link: OwnedFd) -> Self {
        Self(link)
    }
}

impl AsFd for Attachment {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        // This fails if the interface is gone, and then the link is already detached.
        let _ = bpf(LINK_DETACH, [number(self.as_fd()), 0, 0, 0]);
    }
}

fn number(descriptor: BorrowedFd<'_>) -> u32 {
    descriptor.as_raw_fd().cast_unsigned()
}

fn bpf(command: u32, attributes: [u32; 4]) -> io::Result<i32> {
    // SAFETY: the pointer and the length describe `attributes`, which for these commands hold no pointer and are only read.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(&attributes))
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}
