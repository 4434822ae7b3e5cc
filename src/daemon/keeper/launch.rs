//! Starting a keeper, and the daemon's end of the channel to it.
//!
//! Under systemd the keeper is a service of its own, so that it is no left-over process of the
//! daemon's service at a restart. Everywhere else it is a child of the daemon.

use std::io::{self, Read};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use dataplane::descriptors;
use nix::libc::{MSG_DONTWAIT, MSG_PEEK};
use socket2::{Domain, SockAddr, Socket, Type};
use tracing::info;

use super::{HandoverState, address, process};

/// The unit sets this to the socket at which systemd starts a keeper for each connection.
const SERVICE_VARIABLE: &str = "RBRIDGE_KEEPER_SERVICE";
/// How long a keeper's service may take to start, or to end.
const SERVICE_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping this ends the keeper, which then undoes nothing.
pub struct Keeper {
    address: PathBuf,
    /// `None` if the keeper is a service.
    child: Option<Child>,
    channel: Socket,
}

impl Keeper {
    pub fn start(socket: &Path) -> io::Result<Self> {
        let address = address(socket);
        let listener = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        let _ = fs::remove_file(&address);
        listener.bind(&SockAddr::unix(&address)?)?;
        // Nobody can connect until the socket listens.
        fs::set_permissions(&address, fs::Permissions::from_mode(0o600))?;
        listener.listen(4)?;

        let service = env::var_os(SERVICE_VARIABLE).map(|path| call_service(path.as_ref()));
        if let Some(Err(error)) = &service {
            info!("the keeper is a child process, as its service cannot be used: {error}");
        }
        let (channel, child) = match service {
            Some(Ok(channel)) => (channel, None),
            _ => spawn_child().map(|(channel, child)| (channel, Some(child)))?,
        };
        let keeper = Self { address, child, channel };
        descriptors::send(&keeper.channel, b"listen", &[listener.as_fd()])?;
        Ok(keeper)
    }

    pub fn is_alive(&mut self) -> bool {
        // A child's identity message is never read, so its channel is always readable.
        if let Some(child) = &mut self.child {
            return matches!(child.try_wait(), Ok(None));
        }
        let peeked =
            self.channel.recv_with_flags(&mut [MaybeUninit::uninit()], MSG_PEEK | MSG_DONTWAIT);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    pub fn send(&self, state: &HandoverState, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        descriptors::send(&self.channel.as_fd(), &serde_json::to_vec(state)?, fds)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // Each of these fails only if the keeper has gone already.
        if let Some(child) = &mut self.child {
            let _ = child.kill();
            let _ = child.wait();
        } else {
            let _ = self.send(&HandoverState::default(), &[]);
            let _ = self.channel.shutdown(Shutdown::Write);
            let _ = self.channel.read(&mut [0]);
        }
        let _ = fs::remove_file(&self.address);
    }
}

fn call_service(path: &Path) -> io::Result<Socket> {
    let channel = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    channel.set_read_timeout(Some(SERVICE_TIMEOUT))?;
    channel.set_write_timeout(Some(SERVICE_TIMEOUT))?;
    channel.connect(&SockAddr::unix(path)?)?;
    if descriptors::receive(&channel)?.0 != process::identity()?.as_bytes() {
        return Err(io::Error::other("it is another program, or is in another network namespace"));
    }
    Ok(channel)
}

fn spawn_child() -> io::Result<(Socket, Child)> {
    let (channel, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
    // The keeper has its own process group, so that Ctrl-C stops only the daemon.
    let child = Command::new("/proc/self/exe")
        .arg0(process::NAME.to_string_lossy().as_ref())
        .arg("keep")
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()?;
    Ok((channel, child))
}
