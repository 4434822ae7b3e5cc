//! The kernel interfaces that no well-kept crate covers. All of this crate's
//! `unsafe` is here, behind safe types.

#![allow(unsafe_code)]

pub mod descriptors;
pub mod ethtool;
pub mod packet;
mod ring;
pub mod sender;
pub mod umem;
pub mod xsk;

use std::io;
use std::os::fd::AsRawFd;

use libc::{c_int, socklen_t};

/// Turns the -1 of a system call into its error.
fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn set_option<T>(socket: &impl AsRawFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as socklen_t);
    // SAFETY: the pointer and the length describe `value`, which the kernel only reads.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

fn option<T: zerocopy::FromBytes>(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
) -> io::Result<T> {
    let (mut value, mut len) = (T::new_zeroed(), size_of::<T>() as socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    check(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &mut len)
    })?;
    Ok(value)
}

fn bind<T>(socket: &impl AsRawFd, address: &T) -> io::Result<()> {
    let (address, len) = (std::ptr::from_ref(address).cast(), size_of::<T>() as socklen_t);
    // SAFETY: the pointer and the length describe `address`, which the kernel only reads.
    check(unsafe { libc::bind(socket.as_raw_fd(), address, len) }).map(drop)
}
