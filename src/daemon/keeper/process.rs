//! The keeper's own process. Its standard input is the channel from the daemon, whose first
//! message has the socket that the next daemon connects to.

use std::ffi::CStr;
use std::fs;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bpf::Attachment;
use dataplane::descriptors;
use socket2::Socket;

use super::{HandoverState, REFUSED, TAKEN};
use crate::daemon::host::Changes;

/// The process name differs from the daemon's, so that killing the daemon by name spares the keeper.
pub const NAME: &CStr = c"rb-keeper";
/// How often the keeper checks that its socket's file is still there.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the next daemon may take to start.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// This process's program and network namespace.
/// A keeper can undo a daemon's changes only if both have the same identity.
pub fn identity() -> io::Result<String> {
    let program = fs::metadata("/proc/self/exe")?;
    let namespace = fs::metadata("/proc/self/ns/net")?;
    Ok(format!("{} {} {}", program.dev(), program.ino(), namespace.ino()))
}

pub fn keep() -> Result<()> {
    nix::sys::prctl::set_name(NAME)?;
    // This fails if the daemon has died already, but its messages can still be read.
    let _ = descriptors::send(&io::stdin(), identity()?.as_bytes(), &[]);
    let first = receive().and_then(|(_, mut descriptors)| descriptors.pop());
    let listener = Socket::from(first.context("only the daemon can start this")?);
    let address = listener.local_addr().ok().and_then(|it| Some(it.as_pathname()?.to_owned()));
    let address = address.context("only the daemon can start this")?;
    let inode = || fs::metadata(&address).map(|it| it.ino()).ok();
    let own = inode();

    let (mut message, mut fds) = (Vec::new(), Vec::new());
    // A daemon that dies leaves its last message to be read.
    while let Some(next) = receive() {
        (message, fds) = next;
    }
    let state: HandoverState = serde_json::from_slice(&message).unwrap_or_default();
    let deadline = Instant::now() + state.grace;
    listener.set_read_timeout(Some(POLL_INTERVAL))?;
    while Instant::now() < deadline && inode() == own {
        match listener.accept().and_then(|(new_daemon, _)| offer(new_daemon, &message, &fds)) {
            Ok(TAKEN) => return Ok(()),
            Ok(REFUSED) => break,
            // No daemon has connected, or one has failed to start.
            _ => {}
        }
    }

    // A daemon that connects now waits until this process has ended.
    let tc_links = fds.split_off(state.first_tc_link().min(fds.len()));
    let links = fds.into_iter().skip(2).step_by(2).chain(tc_links);
    links.for_each(|link| drop(Attachment::from(link)));
    let changes = state.ports.into_iter().flat_map(|port| port.changes);
    drop(Changes(state.changes.into_iter().chain(changes).collect()));
    if inode() == own {
        fs::remove_file(&address)?;
    }
    Ok(())
}

/// The daemon's next message, or `None` once the daemon has ended and all its messages are read.
fn receive() -> Option<(Vec<u8>, Vec<OwnedFd>)> {
    let next = match descriptors::receive(&io::stdin()) {
        // The kernel reports once that the daemon ended without reading the identity message.
        Err(error) if error.kind() == io::ErrorKind::ConnectionReset => {
            descriptors::receive(&io::stdin())
        }
        next => next,
    };
    next.ok().filter(|(message, _)| !message.is_empty())
}

fn offer(mut new_daemon: Socket, message: &[u8], fds: &[OwnedFd]) -> io::Result<u8> {
    let fds: Vec<BorrowedFd<'_>> = fds.iter().map(AsFd::as_fd).collect();
    descriptors::send(&new_daemon, message, &fds)?;
    let mut answer = [0];
    new_daemon.set_read_timeout(Some(START_TIMEOUT))?;
    new_daemon.read_exact(&mut answer)?;
    if answer == [REFUSED] {
        // The new daemon waits for this socket to close, so it must stay open until all is undone.
        std::mem::forget(new_daemon);
    }
    Ok(answer[0])
}
