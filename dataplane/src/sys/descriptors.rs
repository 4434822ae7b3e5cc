//! Passing descriptors to another process, with a message, over a Unix packet socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// The kernel's limit for one message.
const MAX_DESCRIPTORS: usize = 253;
const MAX_MESSAGE: usize = 128 << 10;

/// Sends a message with descriptors. Fails if the socket is full, and does not wait.
pub fn send(socket: &impl AsFd, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let numbers: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&numbers)];
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    sendmsg::<()>(socket.as_fd().as_raw_fd(), &[IoSlice::new(message)], &rights, flags, None)?;
    Ok(())
}

/// The message is empty if the other end has closed.
pub fn receive(socket: &impl AsFd) -> io::Result<(Vec<u8>, Vec<OwnedFd>)> {
    let mut message = vec![0; MAX_MESSAGE];
    let mut control = nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]);
    let mut parts = [IoSliceMut::new(&mut message)];
    let socket = socket.as_fd().as_raw_fd();
    let received =
        recvmsg::<()>(socket, &mut parts, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let numbers = received.cmsgs()?.flat_map(|item| match item {
        ControlMessageOwned::ScmRights(numbers) => numbers,
        _ => Vec::new(),
    });
    // SAFETY: the kernel has just made these descriptors, and nothing else knows of them.
    let descriptors = numbers.map(|number| unsafe { OwnedFd::from_raw_fd(number) }).collect();
    let len = received.bytes;
    message.truncate(len);
    Ok((message, descriptors))
}
