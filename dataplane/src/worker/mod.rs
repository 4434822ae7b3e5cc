//! A worker: a pinned thread that runs the pipeline on its share of the queues.
//!
//! Each round takes a batch from every queue, and then sends the resulting frames. A round that
//! finds nothing ends in `poll`, so an idle worker costs nothing.

mod counters;
mod sockets;
mod traced;

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

use fib::layout::MAX_PORTS;
use fib::{Counter, DropReason, Event, Injection, PortId, Queue, Route, RoutingEvent};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use wire::qos::TrafficClass;

use crate::pipeline::{BATCH, Frame, Outcome, Output, Pipeline, Policy, offload};
use crate::sys::packet::{BUFFER_LEN, Received};
use crate::sys::umem::Umem;
use crate::watch::Tracer;
pub use counters::WorkerCounters;
pub use sockets::PortSockets;
use sockets::Sockets;

/// A busy worker polls its packet sockets once in this many rounds.
const ROUNDS_PER_POLL: u32 = 16;

/// Work for a worker's thread, between two rounds.
pub type Command = Box<dyn FnOnce(&mut Worker, Instant) + Send>;

/// The queues from the workers to control.
#[derive(Clone)]
pub struct EventQueues {
    pub mesh: Arc<Queue<Event>>,
    pub routing: Arc<Queue<RoutingEvent>>,
}

/// What other threads hold of a worker: its input queues and its counters.
#[derive(Clone)]
pub struct WorkerHandle {
    pub commands: Arc<Queue<Command>>,
    pub injections: Arc<Queue<Injection>>,
    pub counters: Arc<WorkerCounters>,
}

pub struct Worker {
    pipeline: Pipeline,
    sockets: Sockets,
    handle: WorkerHandle,
    open: ArrayVec<PortId, MAX_PORTS>,
    /// The ports whose packet socket has frames waiting.
    readable: ArrayVec<PortId, MAX_PORTS>,
    packet_buffer: Box<[u8; BUFFER_LEN]>,
    scratch: Vec<u8>,
    /// How long the worker keeps polling after a frame before it sleeps.
    busy_poll: Duration,
}

impl Worker {
    pub fn new(
        pipeline: Pipeline,
        umem: Umem,
        planned_sockets: usize,
        handle: WorkerHandle,
        events: EventQueues,
    ) -> Self {
        let fib = pipeline.fib().clone();
        Self {
            pipeline,
            sockets: Sockets::new(fib, umem, planned_sockets, handle.counters.clone(), events),
            handle,
            open: ArrayVec::new(),
            readable: ArrayVec::new(),
            packet_buffer: Box::new([0; _]),
            scratch: Vec::new(),
            busy_poll: Duration::ZERO,
        }
    }

    pub fn configure(&mut self, now: Instant, policy: &Policy, busy_poll: Duration) {
        self.pipeline.set_policy(policy, now);
        self.busy_poll = busy_poll;
    }

    pub fn set_tracer(&mut self, tracer: Option<Tracer>) {
        self.sockets.tracer = tracer;
    }

    /// Gives the worker a port's sockets, or takes them away. The old sockets are returned, because
    /// closing one here would stall forwarding for milliseconds.
    pub fn exchange(
        &mut self,
        now: Instant,
        port: PortId,
        sockets: Option<PortSockets>,
    ) -> Option<PortSockets> {
        // First send the frames that control has queued, such as the port's last advertisement.
        while self.inject(now) == BATCH {}
        self.flush();
        self.open.retain(|open| *open != port);
        self.open.extend(sockets.is_some().then_some(port));
        let old = self.sockets.replace(port, sockets);
        // The port must have buffers before anyone is told that it is open.
        self.flush();
        old
    }

    /// Reuses the buffers of closed sockets if the kernel has released them, or else abandons them.
    pub fn end_quarantine(&mut self, is_released: bool) {
        self.sockets.umem.end_quarantine(is_released);
    }

    pub fn run(mut self) -> ! {
        let mut rounds: u32 = 0;
        let mut awake_until = Instant::now();
        loop {
            let now = Instant::now();
            self.handle_commands(now);
            let handled = self.inject(now) + self.read_packet_sockets(now) + self.read_queues(now);
            let unsent = self.flush();
            rounds += 1;
            if handled > 0 {
                awake_until = now + self.busy_poll;
            }
            let busy = handled > 0 || now < awake_until;
            if !busy || rounds == ROUNDS_PER_POLL {
                rounds = 0;
                debug_assert_eq!(self.sockets.chunks_accounted_for(), self.sockets.umem.chunks());
                self.poll(if busy {
                    PollTimeout::ZERO
                } else if unsent {
                    PollTimeout::from(1u8)
                } else {
                    PollTimeout::NONE
                });
            }
        }
    }

    fn handle_commands(&mut self, now: Instant) {
        while let Some(command) = self.handle.commands.pop() {
            command(self, now);
        }
    }

    fn inject(&mut self, now: Instant) -> usize {
        for handled in 0..BATCH {
            match self.handle.injections.pop() {
                Some(Injection::Send(port, frame)) => {
                    self.sockets.set_class(TrafficClass::BEST_EFFORT);
                    self.sockets.send(port, &[], &frame);
                }
                Some(Injection::Release(port, held)) => {
                    let mut frame = Frame::copy_of(&held, &mut self.scratch);
                    let outcome = self.pipeline.release(now, port, &mut frame, &mut self.sockets);
                    self.sockets.finish(port, outcome, &frame);
                }
                Some(Injection::Resume(port, early)) => {
                    let mut frame = Frame::copy_of(&early, &mut self.scratch);
                    let outcome = self.pipeline.resume(now, port, &mut frame, &mut self.sockets);
                    self.sockets.finish(port, outcome, &frame);
                }
                None => return handled,
            }
        }
        BATCH
    }

    fn read_queues(&mut self, now: Instant) -> usize {
        let Self { pipeline, sockets, open, .. } = self;
        let mut handled = 0;
        let mut batch = ArrayVec::<_, BATCH>::new();
        for &id in open.iter() {
            for index in 0.. {
                let port = sockets.ports[id.index()].as_mut();
                let Some(queue) = port.and_then(|port| port.queues.get_mut(index)) else { break };
                batch.extend(std::iter::from_fn(|| queue.receive(&mut sockets.umem)).take(BATCH));
                handled += batch.len();
                if batch.is_empty() {
                    continue;
                }
                let routes = pipeline
                    .lookup_routes(id, batch.iter().map(|(chunk, range)| &chunk[range.clone()]));
                for (index, (mut chunk, range)) in batch.drain(..).enumerate() {
                    count_received(sockets, id, range.len());
                    let mut frame = Frame::new(&mut *chunk, range);
                    let route = routes.as_ref().map(|all| all[index]);
                    let outcome = receive(pipeline, now, id, route, &mut frame, sockets);
                    let range = frame.range();
                    sockets.finish_chunk(id, outcome, chunk, range);
                }
            }
        }
        handled
    }

    fn read_packet_sockets(&mut self, now: Instant) -> usize {
        let mut handled = 0;
        for id in self.readable.take() {
            // Read a quarter of a batch, since each packet may become dozens of segments.
            let read = (0..BATCH / 4).take_while(|_| self.read_packet(now, id)).count();
            self.readable.extend((read == BATCH / 4).then_some(id));
            handled += read;
        }
        handled
    }

    /// Returns false once there is nothing more to read.
    fn read_packet(&mut self, now: Instant, id: PortId) -> bool {
        let Self { pipeline, sockets, packet_buffer, scratch, .. } = self;
        let Some(port) = &sockets.ports[id.index()] else { return false };
        let Received { frame, checksum, segmentation } = match port.packet.receive(packet_buffer) {
            Ok(received) => received,
            // The packet is too long, or has an offload that the kernel cannot describe.
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::InvalidInput) =>
            {
                sockets.dropped(id, DropReason::TooBig);
                return true;
            }
            Err(_) => return false,
        };
        let mut frame = Frame::new(&mut **packet_buffer, frame);
        pipeline.restore_destination(id, &mut frame);
        let mut forward = |frame: &mut Frame<'_>| {
            count_received(sockets, id, frame.len());
            let outcome = receive(pipeline, now, id, None, frame, sockets);
            sockets.finish(id, outcome, frame);
        };
        if let Some(segmentation) = segmentation {
            if let Err(reason) = offload::segment(&frame, segmentation, scratch, forward) {
                sockets.dropped(id, reason);
            }
        } else {
            if let Some((start, offset)) = checksum {
                offload::finish_checksum_at(&mut frame, start, offset);
            }
            forward(&mut frame);
        }
        true
    }

    /// Returns true if a port could not take all of its frames.
    fn flush(&mut self) -> bool {
        let Sockets { ports, umem, share, .. } = &mut self.sockets;
        let mut unsent = false;
        for id in &self.open {
            for queue in ports[id.index()].iter_mut().flat_map(|port| &mut port.queues) {
                unsent |= queue.flush(umem);
                queue.refill(umem, *share);
            }
        }
        unsent
    }

    fn poll(&mut self, timeout: PollTimeout) {
        let WorkerHandle { commands, injections, .. } = &self.handle;
        let may_sleep =
            timeout != PollTimeout::ZERO && commands.may_sleep() && injections.may_sleep();
        let ports = || {
            self.open.iter().filter_map(|id| Some((*id, self.sockets.ports[id.index()].as_ref()?)))
        };
        let readers = || ports().filter(|(_, port)| port.reads_packets);
        let queues = ports().flat_map(|(_, port)| &port.queues).filter(|_| may_sleep);
        let mut watched: smallvec::SmallVec<[PollFd<'_>; 32]> =
            [commands.as_fd(), injections.as_fd()]
                .into_iter()
                .chain(readers().map(|(_, port)| port.packet.as_fd()))
                .chain(queues.map(|queue| queue.handle().as_fd()))
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
                .collect();
        // An interrupted poll reports nothing, and the next round tries again.
        let _ = poll(&mut watched, if may_sleep { timeout } else { PollTimeout::ZERO });

        let ready = |fd: &PollFd<'_>| fd.any() == Some(true);
        if ready(&watched[0]) {
            commands.acknowledge();
        }
        if ready(&watched[1]) {
            injections.acknowledge();
        }
        self.readable = readers()
            .zip(&watched[2..])
            .filter(|(_, fd)| ready(fd))
            .map(|((id, _), _)| id)
            .collect();
    }
}

#[inline]
fn receive(
    pipeline: &mut Pipeline,
    now: Instant,
    id: PortId,
    route: Option<Route>,
    frame: &mut Frame<'_>,
    sockets: &mut Sockets,
) -> Outcome {
    if sockets.tracer.is_some() {
        return traced::receive(pipeline, now, id, frame, sockets);
    }
    pipeline.receive(now, id, route, frame, sockets)
}

#[inline]
fn count_received(sockets: &Sockets, id: PortId, len: usize) {
    sockets.counters.add(id, Counter::RxPackets.slot(), 1);
    sockets.counters.add(id, Counter::RxBytes.slot(), len as u64);
}
