//! Answers that go on until the client leaves: a line of JSON for each item.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender, TrySendError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Request;
use crate::config::{Level, LogSource, PortName};
use crate::watch::Filter;

/// How many items may wait for a slow client. Later items are counted as missed.
const BACKLOG: usize = 8192;
/// How often an idle client is written to, which shows whether it is still connected.
const HEARTBEAT: Duration = Duration::from_millis(200);

#[derive(Debug, Serialize, Deserialize)]
pub enum Watch {
    Trace(Filter),
    Capture(PortName),
    /// An empty list means every source.
    Monitor(Level, Vec<LogSource>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Item {
    /// A heartbeat. The first heartbeat says that watching has begun.
    Idle,
    Refused(String),
    Missed(u64),
    Event(Value),
    Frame {
        at: SystemTime,
        is_leaving: bool,
        len: usize,
        bytes: Vec<u8>,
    },
}

/// Starts sending the items of a watch to a sink.
pub type Streamer = dyn Fn(Watch, Sink) -> Result<()> + Send + Sync;

/// The queue to one client. Sending never waits.
pub struct Sink {
    items: SyncSender<Item>,
    /// The client's thread has the only other reference, until the client leaves.
    missed: Arc<AtomicU64>,
}

impl Sink {
    pub fn send(&self, item: Item) {
        if let Err(TrySendError::Full(_)) = self.items.try_send(item) {
            self.miss(1);
        }
    }

    pub fn miss(&self, count: u64) {
        self.missed.fetch_add(count, Relaxed);
    }

    pub fn is_open(&self) -> bool {
        Arc::strong_count(&self.missed) > 1
    }
}

/// Serves one client until it leaves.
pub(super) fn serve(client: UnixStream, begin: impl FnOnce(Sink) -> Result<()>) -> Result<()> {
    // A pager may hold a client up for long.
    client.set_write_timeout(None)?;
    let (items, receiver) = mpsc::sync_channel(BACKLOG);
    let missed = Arc::new(AtomicU64::new(0));
    let mut client = BufWriter::new(client);
    if let Err(error) = begin(Sink { items, missed: missed.clone() }) {
        return write(&mut client, [Item::Refused(format!("{error:#}"))]);
    }
    write(&mut client, [Item::Idle])?;
    loop {
        let lost = Some(missed.swap(0, Relaxed)).filter(|count| *count > 0).map(Item::Missed);
        let first = match receiver.recv_timeout(HEARTBEAT) {
            Ok(item) => item,
            Err(RecvTimeoutError::Timeout) => Item::Idle,
            Err(RecvTimeoutError::Disconnected) => bail!("the stream has ended"),
        };
        let waiting = receiver.try_iter().take(BACKLOG);
        write(&mut client, lost.into_iter().chain([first]).chain(waiting))?;
    }
}

fn write(client: &mut impl Write, items: impl IntoIterator<Item = Item>) -> Result<()> {
    for item in items {
        serde_json::to_writer(&mut *client, &item)?;
        client.write_all(b"\n")?;
    }
    Ok(client.flush()?)
}

/// The client's end of a stream.
pub struct Subscription(BufReader<UnixStream>);

impl Subscription {
    /// Returns once the daemon is watching.
    pub fn open(path: &Path, watch: Watch) -> Result<Self> {
        let stream = super::connect(path)?;
        super::send(&stream, &Request::Watch(watch))?;
        let mut this = Self(BufReader::new(stream));
        this.receive()?;
        Ok(this)
    }

    pub fn receive(&mut self) -> Result<Item> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        ensure!(line.ends_with('\n'), "the daemon has stopped");
        match serde_json::from_str(&line).context("the daemon is of another version")? {
            Item::Refused(cause) => bail!(cause),
            item => Ok(item),
        }
    }
}
