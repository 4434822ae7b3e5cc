//! A worker's sockets and buffers, as the pipeline's output.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bpf::MAX_XSK_FRAME;
use fib::layout::MAX_PORTS;
use fib::{Counter, DropReason, Event, Fib, PortFlags, PortId, RoutingEvent};
use wire::qos::TrafficClass;

use super::{EventQueues, WorkerCounters};
use crate::pipeline::{Outcome, Output, Verdict};
use crate::sys::packet::PacketSocket;
use crate::sys::sender::QueueSender;
use crate::sys::umem::{Chunk, FRAME_START, Umem};
use crate::sys::xsk::Xsk;
use crate::watch::{TracedFrame, Tracer};

/// One worker's part of one port.
pub struct PortSockets {
    /// The queues that this worker serves. The worker sends on the first queue.
    pub queues: Vec<Xsk>,
    pub packet: Arc<PacketSocket>,
    /// Whether this worker is the one that reads the packet socket.
    pub reads_packets: bool,
    /// The socket into the kernel's transmit queue, opened on first use.
    pub sender: Option<QueueSender>,
}

impl PortSockets {
    fn send_to_queue(
        &mut self,
        ifindex: u32,
        class: TrafficClass,
        header: &[u8],
        payload: &[u8],
    ) -> io::Result<()> {
        let sender = match &mut self.sender {
            Some(sender) => sender,
            None => self.sender.insert(QueueSender::open(ifindex)?),
        };
        sender.send(class.priority(), header, payload)
    }
}

pub(super) struct Sockets {
    pub umem: Umem,
    pub ports: [Option<PortSockets>; MAX_PORTS],
    /// The chunks that each socket may hold in each direction. With this limit, a
    /// port that has stopped sending cannot take the buffers of the others.
    pub share: u32,
    /// The planned number of sockets. Chunks in a fill ring cannot be taken back, so the first
    /// ports must leave enough chunks for the later ones.
    planned: usize,
    pub counters: Arc<WorkerCounters>,
    pub tracer: Option<Tracer>,
    events: EventQueues,
    fib: Fib,
    /// The class of the current frame.
    class: TrafficClass,
}

impl Sockets {
    pub fn new(
        fib: Fib,
        umem: Umem,
        planned: usize,
        counters: Arc<WorkerCounters>,
        events: EventQueues,
    ) -> Self {
        Self {
            umem,
            ports: [const { None }; _],
            share: 0,
            planned,
            counters,
            tracer: None,
            events,
            fib,
            class: TrafficClass::BEST_EFFORT,
        }
    }

    /// Returns the port's old sockets, which must be closed at once.
    pub fn replace(&mut self, id: PortId, sockets: Option<PortSockets>) -> Option<PortSockets> {
        let old = std::mem::replace(&mut self.ports[id.index()], sockets);
        for queue in old.iter().flat_map(|port| &port.queues) {
            queue.quarantine_chunks(&mut self.umem);
        }
        let queues: usize = self.ports.iter().flatten().map(|port| port.queues.len()).sum();
        self.share = (self.umem.chunks() / (2 * queues.max(self.planned))) as u32;
        old
    }

    /// The unused and the lent chunks. Between rounds, this equals the total number of chunks.
    pub fn chunks_accounted_for(&self) -> usize {
        let lent = self.ports.iter().flatten().flat_map(|port| &port.queues).map(Xsk::borrowed);
        self.umem.unused() + lent.sum::<usize>()
    }

    /// Carries out the verdict on a frame that lies in a chunk.
    #[inline]
    pub fn finish_chunk(
        &mut self,
        from: PortId,
        outcome: Outcome,
        chunk: Chunk,
        frame: Range<usize>,
    ) {
        match outcome {
            Ok(Verdict::Send(to)) if self.sends_by_af_xdp(to) => self.enqueue(to, chunk, frame),
            _ => {
                self.finish(from, outcome, &chunk[frame]);
                self.umem.put(chunk);
            }
        }
    }

    /// Carries out the verdict on a frame that is not in a chunk.
    pub fn finish(&mut self, from: PortId, outcome: Outcome, frame: &[u8]) {
        match outcome {
            Ok(Verdict::Send(to)) => self.send(to, &[], frame),
            Ok(Verdict::Done) => {}
            Ok(Verdict::Host) => self.count(from, Counter::ToKernel),
            Err(reason) => self.dropped(from, reason),
        }
    }

    #[inline]
    fn sends_by_af_xdp(&self, id: PortId) -> bool {
        self.ports[id.index()].as_ref().is_some_and(|port| !port.queues.is_empty())
            && self.kernel_queue(id).is_none()
    }

    /// The port's interface index, if its frames must pass the kernel's transmit queue.
    #[inline]
    fn kernel_queue(&self, id: PortId) -> Option<u32> {
        self.fib.port(id).filter(|port| port.flags.has(PortFlags::QUEUE)).map(|port| port.ifindex)
    }

    #[inline]
    fn enqueue(&mut self, id: PortId, chunk: Chunk, frame: Range<usize>) {
        let len = frame.len();
        if let Some(tracer) = self.tracer.as_ref().filter(|it| it.scope.covers(id)) {
            tracer.report(TracedFrame::of(id, &chunk[frame.clone()]));
        }
        match self.ports[id.index()].as_mut().and_then(|port| port.queues.first_mut()) {
            Some(queue) => {
                let sent = queue.send(&mut self.umem, self.share, chunk, frame);
                self.count_sent(id, len, sent);
            }
            None => self.umem.put(chunk),
        }
    }

    fn enqueue_copy(&mut self, id: PortId, header: &[u8], payload: &[u8]) {
        let Some(mut chunk) = self.umem.take() else {
            return self.dropped(id, DropReason::TxFull);
        };
        let len = header.len() + payload.len();
        let (front, back) = chunk[FRAME_START..][..len].split_at_mut(header.len());
        front.copy_from_slice(header);
        back.copy_from_slice(payload);
        self.enqueue(id, chunk, FRAME_START..FRAME_START + len);
    }

    #[inline]
    fn count_sent(&mut self, id: PortId, len: usize, sent: bool) {
        if sent {
            self.counters.add(id, Counter::TxPackets.slot(), 1);
            self.counters.add(id, Counter::TxBytes.slot(), len as u64);
        } else {
            self.dropped(id, DropReason::TxFull);
        }
    }
}

impl Output for Sockets {
    fn send(&mut self, id: PortId, header: &[u8], payload: &[u8]) {
        let len = header.len() + payload.len();
        if len <= MAX_XSK_FRAME && self.sends_by_af_xdp(id) {
            return self.enqueue_copy(id, header, payload);
        }
        let kernel_queue = self.kernel_queue(id);
        let Some(port) = &mut self.ports[id.index()] else {
            return self.dropped(id, DropReason::PortDown);
        };
        // Flush AF_XDP first, so that this frame does not overtake earlier frames.
        if let Some(queue) = port.queues.first_mut() {
            queue.flush(&mut self.umem);
        }
        let sent = match kernel_queue {
            Some(ifindex) => port.send_to_queue(ifindex, self.class, header, payload),
            None => port.packet.send(header, payload),
        };
        // A packet socket allows an 802.1Q tag beyond the MTU, but no service tag. AF_XDP allows both.
        let is_too_long = sent.as_ref().is_err_and(|it| it.raw_os_error() == Some(libc::EMSGSIZE));
        if is_too_long && len <= MAX_XSK_FRAME && !port.queues.is_empty() {
            return self.enqueue_copy(id, header, payload);
        }
        self.counters.add(id, Counter::TxQueued.slot(), kernel_queue.is_some().into());
        self.count_sent(id, len, sent.is_ok());
    }

    #[inline]
    fn set_class(&mut self, class: TrafficClass) {
        self.class = class;
    }

    fn report(&mut self, event: Event) -> bool {
        self.events.mesh.push(event).is_ok()
    }

    fn report_routing(&mut self, event: RoutingEvent) -> bool {
        self.events.routing.push(event).is_ok()
    }

    fn crowded(&self) -> (bool, bool) {
        (self.events.mesh.is_crowded(), self.events.routing.is_crowded())
    }

    #[inline]
    fn count(&mut self, port: PortId, counter: Counter) {
        self.counters.add(port, counter.slot(), 1);
    }

    #[inline]
    fn dropped(&mut self, port: PortId, reason: DropReason) {
        self.counters.add(port, reason.slot(), 1);
    }
}
