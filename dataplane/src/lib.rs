//! The dataplane: AF_XDP workers, the pipeline that they run, and the ports that feed them.
//!
//! The [`pipeline`] is all of forwarding, as a function of frames and tables.
//! A worker runs it on whatever the XDP program hands over. [`Dataplane`] starts
//! the workers, opens and closes ports while they run, and adds up the counters.

mod counters;
pub mod drivers;
mod offloads;
mod path;
pub mod pipeline;
mod plan;
mod port;
mod privileges;
mod sys;
mod watch;
mod worker;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bpf::{Attachment, Program, Refusals, Variant};
use core_affinity::CoreId;
use fib::layout::MAX_PORTS;
use fib::{Fib, Injection, Interface, PortFlags, PortId, Queue, Role};
use tracing::warn;

pub use bpf::Mode;
use counters::CounterState;
pub use counters::{HealthCounters, PortCounters};
pub use offloads::{active_harmful_offloads, harmful_offloads};
pub use path::{Engine, Path, QueueReason};
use pipeline::{Pipeline, Policy};
pub use plan::Plan;
use port::OpenPort;
pub use port::{Busy, KeptLinks, PortToOpen, Settings, check_mtu, check_usable};
use sys::umem::{Area, Umem};
pub use sys::{descriptors, ethtool};
pub use watch::{Decision, Scope, TraceReader, TracedFrame};
use watch::{Inbox, Tracer};
pub use worker::EventQueues;
use worker::{Worker, WorkerCounters, WorkerHandle};

/// AF_XDP sockets by themselves, for the benchmark's generator and ceiling.
pub mod xsk {
    pub use crate::sys::umem::{FRAME_START, Umem};
    pub use crate::sys::xsk::{MAX_SHARE, Xsk};
}

const INJECTION_QUEUE: usize = 4096;

/// The descriptors that must outlive the daemon for an open port to go on forwarding.
pub struct PortDescriptors<'a> {
    pub link: BorrowedFd<'a>,
    /// The packet socket, which keeps the port promiscuous.
    pub packet_socket: BorrowedFd<'a>,
}

pub struct Dataplane {
    program: Program,
    refusals: Option<Refusals>,
    fib: Fib,
    variant: Variant,
    inbox: Option<Arc<Inbox>>,
    /// The earlier daemon's links, by interface index, for ports that are not open yet.
    inherited: BTreeMap<u32, KeptLinks>,
    /// An earlier daemon's program is still forwarding, by its own tables.
    is_deferring: bool,
    most_sockets: usize,
    engine: Engine,
    workers: Vec<WorkerHandle>,
    areas: Vec<Area>,
    ports: [Option<OpenPort>; MAX_PORTS],
    counter_state: [CounterState; MAX_PORTS],
}

impl Dataplane {
    /// Starts the workers, with no ports. They run until the process ends.
    pub fn start(
        (program, refusals): (Program, Option<Refusals>),
        plan: &Plan,
        policy: &Policy,
        fib: &Fib,
        events: &EventQueues,
    ) -> Result<Self> {
        let mut workers = Vec::new();
        let mut areas = Vec::new();
        for (index, &cpu) in plan.cpus.iter().enumerate() {
            let umem = Umem::new(plan.chunks)?;
            let handle = WorkerHandle {
                commands: Arc::new(Queue::new(1)?),
                injections: Arc::new(Queue::new(if index == 0 { INJECTION_QUEUE } else { 1 })?),
                counters: Arc::new(WorkerCounters::new()),
            };
            areas.push(umem.area());
            workers.push(handle.clone());
            let pipeline = Pipeline::new(fib.clone(), policy, Instant::now());
            let worker = Worker::new(pipeline, umem, plan.sockets, handle, events.clone());
            thread::Builder::new().name(format!("worker{index}")).spawn(move || {
                if !core_affinity::set_for_current(CoreId { id: cpu }) {
                    warn!("cannot pin worker {index} to CPU {cpu}");
                }
                worker.run()
            })?;
        }
        Ok(Self {
            program,
            refusals,
            fib: fib.clone(),
            variant: Variant::Plain,
            inbox: None,
            inherited: BTreeMap::new(),
            is_deferring: false,
            most_sockets: plan.most_sockets(),
            engine: Engine::Xdp,
            workers,
            areas,
            ports: [const { None }; _],
            counter_state: [CounterState::default(); _],
        })
    }

    /// Applies new settings. A new engine takes effect when the ports' paths are next published.
    pub fn configure(&mut self, engine: Engine, busy_poll: Duration, policy: &Policy) {
        self.engine = engine;
        for worker in &self.workers {
            let policy = policy.clone();
            call(worker, move |worker, now| worker.configure(now, &policy, busy_poll));
        }
    }

    /// Returns once every worker has shown that it is not stuck.
    pub fn await_workers(&self) {
        self.workers.iter().for_each(|worker| call(worker, |_, _| ()));
    }

    /// Adopts an earlier daemon's links. Its program stays on these interfaces until
    /// [`take_over`](Self::take_over), and hands the frames that it cannot forward to the packet
    /// sockets.
    pub fn inherit(&mut self, links: BTreeMap<u32, KeptLinks>) {
        self.inherited = links;
        self.is_deferring = true;
    }

    pub fn is_deferring(&self) -> bool {
        self.is_deferring
    }

    pub fn has_inherited(&self, ifindex: u32) -> bool {
        self.inherited.contains_key(&ifindex)
    }

    /// Puts this daemon's program, and so its tables, on every open port, and detaches the earlier
    /// daemon's program from all other interfaces.
    pub fn take_over(&mut self) {
        self.is_deferring = false;
        std::mem::take(&mut self.inherited)
            .into_values()
            .for_each(|it| drop(Attachment::from(it.link)));
        self.install();
        self.ports.iter_mut().flatten().for_each(|port| port.inherited_tc_link = None);
    }

    fn install(&mut self) {
        let attachments = self.ports.iter().flatten().flat_map(|port| &port.attachment);
        for attachment in attachments.filter(|_| !self.is_deferring) {
            // This fails if the interface has gone, and then the port is about to close.
            let _ = self.program.replace(self.variant, attachment);
        }
    }

    pub fn tables(&self) -> Result<[BorrowedFd<'_>; 2]> {
        self.program.handover_maps()
    }

    pub fn port_descriptors(&self, id: PortId) -> Option<PortDescriptors<'_>> {
        let port = self.ports[id.index()].as_ref()?;
        Some(PortDescriptors {
            link: port.attachment.as_ref()?.as_fd(),
            packet_socket: port.packet.as_fd(),
        })
    }

    /// Creates the reader of traced frames. This succeeds only once.
    pub fn trace_reader(&mut self) -> Result<TraceReader> {
        self.program.prepare(Variant::Watching)?;
        let reader = TraceReader::new(self.program.take_reports()?)?;
        self.inbox = Some(reader.inbox.clone());
        Ok(reader)
    }

    /// Sets the ports to trace. With none, XDP runs the normal program, which has no tracing code.
    pub fn watch(&mut self, scope: Scope) {
        let tracer =
            self.inbox.clone().filter(|_| scope.0 != 0).map(|inbox| Tracer { scope, inbox });
        self.variant = if tracer.is_some() { Variant::Watching } else { Variant::Plain };
        self.fib.set_watched(scope.0);
        self.install();
        for worker in &self.workers {
            let tracer = tracer.clone();
            call(worker, |worker, _| worker.set_tracer(tracer));
        }
    }

    /// Where control puts the frames that it wants sent.
    pub fn injections(&self) -> Arc<Queue<Injection>> {
        self.workers[0].injections.clone()
    }

    /// Takes over an interface. Frames are forwarded once the port is in the FIB. After a [`Busy`]
    /// error, a retry may succeed.
    pub fn open(
        &mut self,
        id: PortId,
        settings: Settings,
        port_to_open: &PortToOpen<'_>,
    ) -> Result<()> {
        // Queues are assigned to the workers in turn, so the first worker has the most.
        let workers = self.areas.len();
        let ifindex = port_to_open.interface.ifindex;
        let bound: usize =
            self.ports.iter().flatten().map(|port| port.queues.len().div_ceil(workers)).sum();
        let room = (self.most_sockets - bound) * workers;
        let inherited = self.inherited.get(&ifindex).map(|it| it.mode);
        let uppers = if inherited.is_some() { &[][..] } else { &port_to_open.uppers };
        let (port, shares) = self.without_programs_on(uppers, |this| {
            let program = (&mut this.program, this.variant);
            OpenPort::open(program, (&this.areas, room), inherited, id, settings, port_to_open)
        })?;
        for (worker, share) in self.workers.iter().zip(shares) {
            call(worker, move |worker, now| worker.exchange(now, id, Some(share)));
        }
        let port = self.ports[id.index()].insert(port);
        let watched = self.refusals.iter_mut().try_for_each(|it| it.watch(ifindex, id));
        if let Err(error) = watched.and_then(|()| port.bind(&mut self.program, id, self.engine)) {
            self.close(id);
            return Err(error);
        }
        // Take the inherited links last, so that a failure leaves the earlier program in place.
        if let Some(KeptLinks { link, tc_link, .. }) = self.inherited.remove(&ifindex) {
            (port.attachment, port.inherited_tc_link) = (Some(link.into()), tc_link);
        }
        Ok(())
    }

    /// The kernel refuses to attach a program to a device while a device on top of it has one,
    /// although it accepts the same two in the other order. So those programs are off during `work`.
    fn without_programs_on<T>(&mut self, uppers: &[u32], work: impl FnOnce(&mut Self) -> T) -> T {
        for inherited in uppers.iter().filter_map(|ifindex| self.inherited.remove(ifindex)) {
            drop(Attachment::from(inherited.link));
        }
        let is_upper = |port: &&mut OpenPort| uppers.contains(&port.ifindex);
        self.ports.iter_mut().flatten().filter(is_upper).for_each(|port| port.attachment = None);
        let result = work(self);
        for port in self.ports.iter_mut().flatten().filter(is_upper) {
            // If this fails, the health check finds the port without a program and reopens it.
            port.attachment = self.program.attach(self.variant, port.ifindex, port.info.mode).ok();
        }
        result
    }

    /// Changes an open port's settings to ones that they [can become](Settings::can_become).
    pub fn adjust(&mut self, id: PortId, settings: Settings) -> Result<()> {
        Ok(self.ports[id.index()].as_mut().map_or(Ok(()), |port| port.adjust(settings))?)
    }

    /// Changes what an open port of the mesh faces, without closing it.
    pub fn set_role(&mut self, id: PortId, role: Role) -> Result<()> {
        Ok(self.ports[id.index()].as_mut().map_or(Ok(()), |port| port.set_role(role))?)
    }

    /// Closes a port, and restores its interface.
    pub fn close(&mut self, id: PortId) {
        let Some(port) = self.ports[id.index()].take() else { return };
        self.counter_state[id.index()].overruns += port.overruns();
        self.refusals.iter_mut().for_each(|refusals| refusals.forget(port.ifindex));
        for worker in &self.workers {
            call(worker, move |worker, now| worker.exchange(now, id, None));
        }
        let is_released = port.close(self.areas[0]);
        if !is_released {
            warn!(
                "a driver has not given a closed port's buffers back, so the workers have fewer until a restart"
            );
        }
        for worker in &self.workers {
            call(worker, move |worker, _| worker.end_quarantine(is_released));
        }
    }

    /// Chooses an open port's path. `failure` is why redirects to the port failed, if they did.
    pub fn path(
        &self,
        id: PortId,
        interface: &Interface,
        failure: Option<QueueReason>,
    ) -> Option<Path> {
        let info = &self.ports[id.index()].as_ref()?.info;
        Some(Path::choose(self.engine, info, interface, failure))
    }

    /// Readies the XDP program to send a port's frames to the kernel's transmit queues.
    pub fn prepare_for_queues(&mut self, path: &Path) -> Result<()> {
        if path.flags.has(PortFlags::VIRTUAL) && !path.flags.has(PortFlags::OFFLOADED) {
            self.program.start_cpu_queues()?;
        }
        Ok(())
    }
}

/// Runs code on a worker's thread, and waits for the result.
fn call<T: Send + 'static>(
    worker: &WorkerHandle,
    work: impl FnOnce(&mut Worker, Instant) -> T + Send + 'static,
) -> T {
    let (sender, result) = crossbeam::channel::bounded(1);
    worker.commands.push_waiting(Box::new(move |worker, now| drop(sender.send(work(worker, now)))));
    result.recv().expect("a worker runs as long as the process")
}
