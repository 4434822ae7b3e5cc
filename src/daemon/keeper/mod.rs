//! The keeper: a small process that outlives the daemon, so that XDP goes on forwarding.
//!
//! The kernel takes a program off an interface when the last descriptor of its link closes.
//! So the daemon gives its keeper a copy of each, with the tables and a list of what it has
//! changed in the host: its [`Estate`]. If the daemon dies, the keeper waits out the grace
//! time. A new daemon may claim the estate, as its `heir`; otherwise the keeper undoes it all.

mod heir;
mod process;
#[cfg(test)]
mod released;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{fs, io};

use dataplane::descriptors;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};

use super::host::Change;
use crate::config::Role;
pub use heir::Inheritance;
pub use process::keep;

/// An heir's answers. Every version must keep to these, and to the refusal of an estate that it cannot read.
const TAKEN: u8 = b'T';
const REFUSED: u8 = b'R';

/// It travels with the descriptors of two tables, then of each port's XDP link and packet
/// socket, and then of the tc link of each port that has one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Estate {
    pub grace: Duration,
    /// How many the RIB has, which an heir waits to have too.
    pub routes: usize,
    pub ports: Vec<KeptPort>,
    /// Those that belong to no port.
    pub changes: Vec<Change>,
}

impl Estate {
    /// How many descriptors come before the tc links.
    fn first_tc_link(&self) -> usize {
        2 + 2 * self.ports.len()
    }

    fn descriptors(&self) -> usize {
        self.first_tc_link() + self.ports.iter().filter(|port| port.has_tc_link).count()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeptPort {
    pub ifindex: u32,
    pub role: Role,
    pub is_generic: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_tc_link: bool,
    pub changes: Vec<Change>,
}

/// Where the keeper of the daemon with this control socket listens.
pub fn address(socket: &Path) -> PathBuf {
    socket.with_added_extension("keep")
}

/// The daemon's end. Dropping it ends the keeper, which then undoes nothing.
pub struct Keeper {
    address: PathBuf,
    process: Child,
    channel: Socket,
}

impl Keeper {
    pub fn spawn(socket: &Path) -> io::Result<Self> {
        let address = address(socket);
        let listener = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        let _ = fs::remove_file(&address);
        listener.bind(&SockAddr::unix(&address)?)?;
        // Nobody can connect until it listens.
        fs::set_permissions(&address, fs::Permissions::from_mode(0o600))?;
        listener.listen(4)?;
        let (channel, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        // In a group of its own, so that Ctrl-C is for the daemon alone.
        let process = Command::new("/proc/self/exe")
            .arg0(process::NAME.to_string_lossy().as_ref())
            .arg("keep")
            .stdin(OwnedFd::from(theirs))
            .stdout(OwnedFd::from(listener))
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { address, process, channel })
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.process.try_wait(), Ok(None))
    }

    pub fn tell(&self, estate: &Estate, held: &[BorrowedFd<'_>]) -> io::Result<()> {
        descriptors::send(&self.channel.as_fd(), &serde_json::to_vec(estate)?, held)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        let _ = fs::remove_file(&self.address);
    }
}
