//! Watching frames, for `rbridge trace` and `rbridge capture`.
//!
//! There are three sources. XDP's watching variant reports what arrives and what it sends, the
//! workers report what they do and send, and a packet socket hears what the kernel sends.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bpf::{Report, Reports};
use fib::layout::MAX_PORTS;
use fib::{PortId, Queue, Stage};
use nix::time::{ClockId, clock_gettime};
use zerocopy::FromBytes;

use crate::Engine;
use crate::sys::packet::{BUFFER_LEN, PacketSocket};

const QUEUE: usize = 4096;
/// The most frames that are read from each source at a time.
const BATCH: usize = 256;

#[derive(Clone, Debug)]
pub struct TracedFrame {
    pub at: SystemTime,
    pub port: PortId,
    pub len: usize,
    /// The frame's bytes. XDP reports no more than the first 10,240.
    pub bytes: Vec<u8>,
    /// `None` for a frame that is leaving.
    pub decision: Option<Decision>,
}

impl TracedFrame {
    pub(crate) fn of(port: PortId, frame: &[u8]) -> Self {
        Self {
            at: SystemTime::now(),
            port,
            len: frame.len(),
            bytes: frame.to_vec(),
            decision: None,
        }
    }
}

/// What an engine did with a frame that arrived.
#[derive(Clone, Debug)]
pub struct Decision {
    pub engine: Engine,
    pub stages: Vec<Stage>,
    /// The slot of the counter that says what became of the frame.
    pub outcome: Option<usize>,
    /// The ports on which the frame, or its copies or fragments, were sent.
    pub egress: Vec<PortId>,
}

/// The ports that are watched, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scope(pub u64);

impl Scope {
    pub fn covers(self, port: PortId) -> bool {
        self.0 >> port.index() & 1 == 1
    }
}

/// The queue of traced frames from the workers to the [`TraceReader`].
pub(crate) struct Inbox {
    frames: Queue<TracedFrame>,
    missed: AtomicU64,
}

/// A worker's handle for reporting traced frames.
#[derive(Clone)]
pub(crate) struct Tracer {
    pub scope: Scope,
    pub inbox: Arc<Inbox>,
}

impl Tracer {
    pub fn report(&self, frame: TracedFrame) {
        if self.inbox.frames.push(frame).is_err() {
            self.inbox.missed.fetch_add(1, Relaxed);
        }
    }
}

/// The reader's end of all three sources.
pub struct TraceReader {
    xdp: Reports,
    pub(crate) inbox: Arc<Inbox>,
    kernel: BTreeMap<PortId, PacketSocket>,
    buffer: Box<[u8; BUFFER_LEN]>,
}

impl TraceReader {
    pub(crate) fn new(xdp: Reports) -> io::Result<Self> {
        let inbox = Arc::new(Inbox { frames: Queue::new(QUEUE)?, missed: AtomicU64::new(0) });
        Ok(Self { xdp, inbox, kernel: BTreeMap::new(), buffer: Box::new([0; _]) })
    }

    /// The descriptors to poll for reports from XDP and from the workers.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.xdp.as_fd(), self.inbox.frames.as_fd()]
    }

    /// Starts to capture what the kernel sends on a port. Returns the descriptor to poll.
    pub fn tap(&mut self, port: PortId, ifindex: u32) -> io::Result<BorrowedFd<'_>> {
        self.kernel.insert(port, PacketSocket::outgoing(ifindex)?);
        Ok(self.kernel[&port].as_fd())
    }

    pub fn retain_taps(&mut self, keep: impl Fn(PortId) -> bool) {
        self.kernel.retain(|port, _| keep(*port));
    }

    /// Returns a batch in time order, and how many frames were lost to full queues. If the batch is
    /// empty, the next traced frame makes a descriptor readable.
    pub fn take(&mut self) -> (Vec<TracedFrame>, u64) {
        let mut all = Vec::new();
        let mut missed = self.inbox.missed.swap(0, Relaxed);
        let uptime = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        let booted = SystemTime::now() - uptime;
        for _ in 0..BATCH {
            let Some(item) = self.xdp.next() else { break };
            if let Ok((report, bytes)) = Report::read_from_prefix(&item) {
                missed += u64::from(report.missed);
                all.extend(from_xdp(report, bytes, booted));
            }
        }
        for (&port, socket) in &self.kernel {
            missed += socket.recent_statistics().overruns;
            for _ in 0..BATCH {
                let Ok(received) = socket.receive(&mut self.buffer) else { break };
                all.push(TracedFrame::of(port, &self.buffer[received.frame]));
            }
        }
        if !self.inbox.frames.may_sleep() {
            all.extend(std::iter::from_fn(|| self.inbox.frames.pop()).take(BATCH));
        }
        all.sort_by_key(|it| it.at);
        (all, missed)
    }
}

fn from_xdp(report: Report, bytes: &[u8], booted: SystemTime) -> Option<TracedFrame> {
    let port = |index: u16| (usize::from(index) < MAX_PORTS).then(|| PortId::new(index.into()));
    let decision = (report.is_leaving == 0).then(|| Decision {
        engine: Engine::Xdp,
        stages: Stage::unpack_all(report.stages),
        outcome: Some(report.outcome.into()),
        egress: Vec::from_iter(port(report.egress)),
    });
    let at = booted + Duration::from_nanos(report.nanoseconds);
    Some(TracedFrame {
        at,
        port: port(report.port)?,
        len: report.len as usize,
        bytes: bytes.to_vec(),
        decision,
    })
}
