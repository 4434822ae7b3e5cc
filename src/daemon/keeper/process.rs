//! The keeper's own process. Its input is the daemon's channel, which first brings the socket where an heir calls.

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

use super::{Estate, REFUSED, TAKEN};
use crate::daemon::host::Changes;

/// Not the daemon's, so that whatever kills that by name spares this.
pub const NAME: &CStr = c"rb-keeper";
/// How often it looks whether it can still be found.
const TICK: Duration = Duration::from_millis(100);
/// For an heir to start up.
const PATIENCE: Duration = Duration::from_secs(120);

/// This process's program and network namespace. Only a keeper with the daemon's own can undo its changes.
pub fn identity() -> io::Result<String> {
    let (program, namespace) =
        (fs::metadata("/proc/self/exe")?, fs::metadata("/proc/self/ns/net")?);
    Ok(format!("{} {} {}", program.dev(), program.ino(), namespace.ino()))
}

pub fn keep() -> Result<()> {
    nix::sys::prctl::set_name(NAME)?;
    // A daemon that has died already has still left its messages.
    let _ = descriptors::send(&io::stdin(), identity()?.as_bytes(), &[]);
    let first = receive().and_then(|(_, mut descriptors)| descriptors.pop());
    let listener = Socket::from(first.context("only the daemon can start this")?);
    let address = listener.local_addr().ok().and_then(|it| Some(it.as_pathname()?.to_owned()));
    let address = address.context("only the daemon can start this")?;
    let inode = || fs::metadata(&address).map(|it| it.ino()).ok();
    let own = inode();

    let (mut message, mut held) = (Vec::new(), Vec::new());
    // A daemon that dies leaves its last message to be read.
    while let Some(next) = receive() {
        (message, held) = next;
    }
    let estate: Estate = serde_json::from_slice(&message).unwrap_or_default();
    let deadline = Instant::now() + estate.grace;
    listener.set_read_timeout(Some(TICK))?;
    while Instant::now() < deadline && inode() == own {
        match listener.accept().and_then(|(heir, _)| offer(heir, &message, &held)) {
            Ok(TAKEN) => return Ok(()),
            Ok(REFUSED) => break,
            // Nobody has come, or one has failed to start.
            _ => {}
        }
    }

    // An heir that comes now waits until this process has ended.
    let tc_links = held.split_off(estate.first_tc_link().min(held.len()));
    let links = held.into_iter().skip(2).step_by(2).chain(tc_links);
    links.for_each(|link| drop(Attachment::from(link)));
    let changes = estate.ports.into_iter().flat_map(|port| port.changes);
    drop(Changes(estate.changes.into_iter().chain(changes).collect()));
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

fn offer(mut heir: Socket, message: &[u8], held: &[OwnedFd]) -> io::Result<u8> {
    descriptors::send(
        &heir,
        message,
        &held.iter().map(AsFd::as_fd).collect::<Vec<BorrowedFd<'_>>>(),
    )?;
    let mut answer = [0];
    heir.set_read_timeout(Some(PATIENCE))?;
    heir.read_exact(&mut answer)?;
    if answer == [REFUSED] {
        // It waits for this to close, which must not be until all is undone.
        std::mem::forget(heir);
    }
    Ok(answer[0])
}
