//! The daemon's end of the control socket.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Group;

use super::{Answer, Request, Response, Streamer, stream};

/// How many clients are served at once. The rest wait their turn.
const THREADS: usize = 4;
/// How long a client may keep a thread waiting.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_STREAMS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// Removes the socket's file when dropped.
pub struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    /// Whether a daemon is listening at `path`.
    pub fn is_taken(path: &Path) -> bool {
        UnixStream::connect(path).is_ok()
    }

    /// Creates the socket, for this user and `group` only. Call it while the process has one thread.
    pub fn bind(path: &Path, group: Option<&str>) -> Result<Self> {
        let group = group.map(|name| {
            Group::from_name(name)?
                .with_context(|| format!("control.group: there is no group \"{name}\""))
        });
        let group = group.transpose()?;
        Self::create(path, group)
            .with_context(|| format!("cannot create the control socket {}", path.display()))
    }

    fn create(path: &Path, group: Option<Group>) -> Result<Self> {
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(existing.file_type().is_socket(), "a file that is not a socket is there");
            ensure!(
                !Self::is_taken(path),
                "another daemon is using it: stop that one, or give --socket"
            );
            fs::remove_file(path)?;
        }
        path.parent().map(fs::create_dir_all).transpose()?;
        let before = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(path);
        umask(before);
        let server = Self { listener: listener?, path: path.to_owned() };
        if let Some(group) = group {
            chown(path, None, Some(group.gid.as_raw()))?;
            fs::set_permissions(path, Permissions::from_mode(0o660))?;
        }
        Ok(server)
    }

    /// Answers in the background until the process ends. References to `streamer` count the streams.
    pub fn serve(&self, answer: &Arc<Answer>, streamer: Arc<Streamer>) -> Result<()> {
        for _ in 0..THREADS {
            let listener = self.listener.try_clone()?;
            let (answer, streamer) = (answer.clone(), streamer.clone());
            thread::Builder::new().name("socket".into()).spawn(move || {
                for client in listener.incoming() {
                    match client {
                        // An error means that the client has left, so there is nobody to report it to.
                        Ok(client) => drop(serve_client(client, &*answer, &streamer)),
                        // The process is probably out of descriptors. Sleeping avoids a busy loop.
                        Err(_) => thread::sleep(Duration::from_millis(100)),
                    }
                }
            })?;
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn serve_client(mut client: UnixStream, answer: &Answer, streamer: &Arc<Streamer>) -> Result<()> {
    client.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    client.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let mut request = Vec::new();
    (&client).take(MAX_REQUEST_BYTES).read_to_end(&mut request)?;
    let request = serde_json::from_slice(&request)
        .context("the daemon does not know this request; is it older?");
    if let Ok(Request::Watch(watch)) = request {
        // Each server thread has a reference, and so does each stream's thread.
        let streamer = streamer.clone();
        let has_room = Arc::strong_count(&streamer) <= THREADS + MAX_STREAMS;
        thread::Builder::new().name("stream".into()).spawn(move || {
            stream::serve(client, |sink| {
                ensure!(
                    has_room,
                    "{MAX_STREAMS} traces, captures and monitors are running already"
                );
                streamer(watch, sink)
            })
        })?;
        return Ok(());
    }
    let response: Response = request.and_then(answer).map_err(|error| format!("{error:#}"));
    Ok(client.write_all(&serde_json::to_vec(&response)?)?)
}
