//! Telling a congested transmit queue from a broken one.
//!
//! A queue that refuses or holds a control frame may be full of data that it is sending, or it may
//! send nothing at all. The first is congestion, and the second is a failure that probes must find.
//! The qdisc's counters tell them apart. Reading those can wait long for the kernel's network lock,
//! so a thread reads them for as long as the queue pushes back.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::debug;

use crate::netlink::{Backlog, BacklogReader};

const READ_INTERVAL: Duration = Duration::from_millis(200);
/// The watch ends after this long without backpressure. It is longer than a HELLO interval.
const QUIET_TIME: Duration = Duration::from_secs(3);
/// A queue that has frames and sends none for this long is broken. At 16 kbit/s, a full-size frame takes less.
const STALL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Shared {
    congested: AtomicBool,
    /// The queue has refused or held a control frame since the thread last looked.
    backpressure: AtomicBool,
}

/// Watches the transmit queue of one interface.
pub(crate) struct Congestion {
    ifindex: u32,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Congestion {
    pub fn new(ifindex: u32) -> Self {
        Self { ifindex, shared: Arc::default(), thread: None }
    }

    pub fn is_congested(&self) -> bool {
        self.shared.congested.load(Relaxed)
    }

    /// The queue has refused or held a control frame. New backpressure counts as congestion until
    /// the counters have been read.
    pub fn note_backpressure(&mut self) {
        self.shared.backpressure.store(true, Relaxed);
        if self.thread.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        self.shared.congested.store(true, Relaxed);
        let ifindex = self.ifindex;
        let shared = Arc::downgrade(&self.shared);
        let spawned = thread::Builder::new().name("congestion".into()).spawn(move || {
            if let Err(error) = watch(ifindex, &shared) {
                debug!("cannot read the counters of a transmit queue: {error}");
            }
            shared.upgrade().inspect(|shared| shared.congested.store(false, Relaxed));
        });
        self.thread = spawned.inspect_err(|_| self.shared.congested.store(false, Relaxed)).ok();
    }
}

/// Reads the counters until the backpressure has ended or the port has closed.
fn watch(ifindex: u32, shared: &Weak<Shared>) -> io::Result<()> {
    let mut reader = BacklogReader::open(ifindex)?;
    let mut history = History::default();
    let mut backpressure_at = Instant::now();
    while let Some(shared) = shared.upgrade() {
        let backlog = reader.read()?;
        let now = Instant::now();
        shared.congested.store(history.is_congested(now, backlog), Relaxed);
        if shared.backpressure.swap(false, Relaxed) || history.loaded_at == Some(now) {
            backpressure_at = now;
        }
        if now >= backpressure_at + QUIET_TIME {
            break;
        }
        thread::sleep(READ_INTERVAL);
    }
    Ok(())
}

#[derive(Default)]
struct History {
    last: Option<Backlog>,
    /// When the queue was last seen to hold or drop frames.
    loaded_at: Option<Instant>,
    /// Since when the queue has held or dropped frames and sent none.
    stalled_since: Option<Instant>,
}

impl History {
    /// Takes the next reading, and returns whether the queue is congested.
    fn is_congested(&mut self, now: Instant, backlog: Backlog) -> bool {
        let last = self.last.replace(backlog).unwrap_or(backlog);
        if backlog.waiting > 0 || backlog.dropped != last.dropped {
            self.loaded_at = Some(now);
            self.stalled_since.get_or_insert(now);
        }
        if backlog.sent != last.sent {
            self.stalled_since = None;
        }
        self.loaded_at.is_some_and(|at| now < at + QUIET_TIME)
            && self.stalled_since.is_none_or(|since| now < since + STALL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts on readings of (waiting, sent, dropped) that are a second apart.
    fn verdicts<const N: usize>(readings: [(u32, u32, u32); N]) -> [bool; N] {
        let mut history = History::default();
        let mut now = Instant::now();
        readings.map(|(waiting, sent, dropped)| {
            now += Duration::from_secs(1);
            history.is_congested(now, Backlog { waiting, sent, dropped })
        })
    }

    #[test]
    fn a_queue_is_congested_while_it_is_loaded_and_sends_and_for_a_while_after() {
        let readings = [(9, 0, 0), (0, 50, 7), (0, 60, 7), (0, 60, 7), (0, 60, 7)];
        assert_eq!(verdicts(readings), [true, true, true, true, false]);
    }

    #[test]
    fn a_queue_that_sends_nothing_is_not_congested() {
        assert_eq!(verdicts([(9, 5, 0), (9, 5, 0), (9, 6, 0)]), [true, false, true]);
        assert_eq!(verdicts([(0, 5, 1), (0, 5, 1), (0, 5, 1)]), [false; 3]);
    }
}
