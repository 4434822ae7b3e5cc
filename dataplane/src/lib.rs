//! The dataplane: AF_XDP workers, the pipeline that they run, and the ports that feed them.
//!
//! The [`pipeline`] is all of forwarding, as a function of frames and tables.
//! A worker runs it on whatever the XDP program hands over. [`Dataplane`] starts
//! the workers, opens and closes ports while they run, and adds up the counters.

mod offloads;
mod path;
pub mod pipeline;
mod plan;
mod port;
mod privileges;
mod sys;
mod worker;

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bpf::Program;
use core_affinity::CoreId;
use fib::layout::MAX_PORTS;
use fib::{Counters, DropReason, Fib, Injection, Interface, PortId, Queue};
use tracing::warn;

pub use bpf::Mode;
pub use offloads::harmful_offloads;
pub use path::{Engine, Path};
use pipeline::{Pipeline, Policy};
pub use plan::Plan;
use port::OpenPort;
pub use port::{Busy, Settings, check_mtu, check_usable};
pub use sys::ethtool;
use sys::umem::{Area, Umem};
use sys::xsk::Handle;
pub use worker::EventQueues;
use worker::{Command, Mailboxes, PortSockets, Tally, Worker};

/// AF_XDP sockets by themselves, for the benchmark's generator and ceiling.
pub mod xsk {
    pub use crate::sys::umem::{FRAME_START, Umem};
    pub use crate::sys::xsk::{MAX_SHARE, Xsk};
}

const INJECTION_QUEUE: usize = 4096;

/// A port's counters in each engine.
pub struct PortCounters {
    pub xdp: Counters,
    pub af_xdp: Counters,
}

pub struct Dataplane {
    program: Program,
    engine: Engine,
    workers: Vec<Mailboxes>,
    areas: Vec<Area>,
    ports: [Option<OpenPort>; MAX_PORTS],
    /// By port: what the kernel dropped before a worker saw it, and no longer counts itself.
    overruns: [u64; MAX_PORTS],
}

impl Dataplane {
    /// Starts the workers, with no ports. They run until the process ends.
    pub fn start(
        program: Program,
        plan: &Plan,
        engine: Engine,
        busy_poll: Duration,
        policy: &Policy,
        fib: &Fib,
        events: &EventQueues,
    ) -> Result<Self> {
        let (mut workers, mut areas) = (Vec::new(), Vec::new());
        for (index, &cpu) in plan.cpus.iter().enumerate() {
            let umem = Umem::new(plan.chunks)?;
            let mailboxes = Mailboxes {
                commands: Arc::new(Queue::new(1)?),
                injections: Arc::new(Queue::new(if index == 0 { INJECTION_QUEUE } else { 1 })?),
                tally: Arc::new(Tally::new()),
            };
            areas.push(umem.area());
            workers.push(mailboxes.clone());
            let pipeline = Pipeline::new(fib.clone(), policy, Instant::now());
            let worker = Worker::new(pipeline, umem, plan.sockets, mailboxes, events.clone());
            thread::Builder::new().name(format!("worker{index}")).spawn(move || {
                if !core_affinity::set_for_current(CoreId { id: cpu }) {
                    warn!("cannot pin worker {index} to CPU {cpu}");
                }
                worker.run(busy_poll)
            })?;
        }
        Ok(Self { program, engine, workers, areas, ports: [const { None }; _], overruns: [0; _] })
    }

    /// Where control puts the frames that it wants sent.
    pub fn injections(&self) -> Arc<Queue<Injection>> {
        self.workers[0].injections.clone()
    }

    /// Takes over an interface. Frames are forwarded once the port is in the FIB.
    /// An error that is [`Busy`] may pass in a moment.
    pub fn open(&mut self, id: PortId, settings: Settings, interface: &Interface) -> Result<()> {
        let (port, shares) =
            OpenPort::open(&mut self.program, &self.areas, id, settings, interface)?;
        for (worker, share) in self.workers.iter().zip(shares) {
            exchange(worker, id, Some(share));
        }
        self.ports[id.index()] = Some(port);
        Ok(())
    }

    /// Gives an interface back as it was.
    pub fn close(&mut self, id: PortId) {
        let Some(port) = self.ports[id.index()].take() else { return };
        self.overruns[id.index()] += port.packet.take_overruns() + queue_overruns(&port);
        for worker in &self.workers {
            exchange(worker, id, None);
        }
    }

    /// How an open port is served, given what the kernel now says of it.
    pub fn path(&self, id: PortId, interface: &Interface) -> Option<Path> {
        Some(Path::choose(self.engine, &self.ports[id.index()].as_ref()?.findings, interface))
    }

    /// The counters of every port, by index.
    pub fn counters(&mut self) -> Result<Vec<PortCounters>> {
        let by_port = self.program.counters()?.into_iter().enumerate().map(|(index, xdp)| {
            let mut af_xdp = Counters::ZERO;
            for worker in &self.workers {
                af_xdp.add(worker.tally.read(PortId::new(index)));
            }
            let port = self.ports[index].as_ref();
            self.overruns[index] += port.map_or(0, |port| port.packet.take_overruns());
            af_xdp.0[DropReason::RxFull.slot()] +=
                self.overruns[index] + port.map_or(0, queue_overruns);
            PortCounters { xdp, af_xdp }
        });
        Ok(by_port.collect())
    }
}

fn queue_overruns(port: &OpenPort) -> u64 {
    port.queues.iter().map(Handle::overruns).sum()
}

/// Swaps a worker's sockets for a port, and closes the old ones.
fn exchange(worker: &Mailboxes, port: PortId, sockets: Option<PortSockets>) {
    let (done, old) = crossbeam::channel::bounded(1);
    worker.commands.push_waiting(Command { port, sockets, done });
    drop(old.recv());
}
