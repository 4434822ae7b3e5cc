//! One Rbridge: the protocol, the FIB and the pipeline, joined as the daemon joins them.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use control::Output;
use control::wmrp::{self, Config, Medium, PortSettings, TRAFFIC_INTERVAL, Wmrp};
use dataplane::pipeline::{Frame, Outcome, Pipeline, Verdict};
use fib::{Capacity, Fib, Injection, PortFlags, PortId, Role, Update, Writer};
use testnet::{ms, secs};

use super::frames;
use super::links::{self, ACCESS};
use crate::effects::{Effects, POLICY};
use crate::{Millis, next_tick};

/// The MTU of every port, which is enough for a terminal's full-size frame in a tunnel.
const MTU: u16 = 1600;

/// A function by which a frame enters the pipeline.
type Ingress = fn(&mut Pipeline, Instant, PortId, &mut Frame<'_>, &mut Effects) -> Outcome;
const RECEIVE: Ingress =
    |pipeline, now, port, frame, out| pipeline.receive(now, port, None, frame, out);

pub struct Node {
    index: usize,
    /// When the network started. Deadlines are rounded to whole milliseconds from then.
    start: Instant,
    pub wmrp: Wmrp,
    writer: Writer,
    pipeline: Pipeline,
    buffer: Vec<u8>,
    /// The frames that have arrived in this step. They are processed in `poll`, which runs in parallel.
    inbox: Vec<(PortId, Vec<u8>)>,
    effects: Effects,
    /// The terminals on its access port.
    pub terminals: BTreeSet<usize>,
    /// WMRP's deadline.
    poll_at: Instant,
    /// When the terminals next send a frame, so that they do not age out.
    keepalive_at: Instant,
    /// When to tell WMRP which links have carried data. Unlike the daemon, an idle node skips this.
    traffic_at: Option<Instant>,
    /// The CPU time that the node has used, if the network has a stopwatch.
    pub busy: Duration,
}

impl Node {
    pub fn boot(
        index: usize,
        config: Config,
        max_terminals: usize,
        seed: u64,
        start: Instant,
        now: Instant,
    ) -> io::Result<Self> {
        // The FIB takes its hash key, which picks among equal paths, from the thread's generator.
        fastrand::seed(seed);
        let capacity = Capacity { terminals: max_terminals.max(1), routes: 0 };
        let writer: Writer = Writer::on_heap(config.node_id, capacity)?;
        Ok(Self {
            index,
            start,
            wmrp: Wmrp::new(config, seed, now),
            pipeline: Pipeline::new(writer.fib().clone(), &POLICY, now),
            writer,
            buffer: Vec::new(),
            inbox: Vec::new(),
            effects: Effects::default(),
            terminals: BTreeSet::new(),
            poll_at: now,
            keepalive_at: now,
            traffic_at: None,
            busy: Duration::ZERO,
        })
    }

    pub fn fib(&self) -> &Fib {
        self.writer.fib()
    }

    /// With `None`, the port has no carrier.
    pub fn set_port(&mut self, now: Instant, port: PortId, state: Option<(Medium, PortSettings)>) {
        let role: Role = if port == ACCESS { Role::Access } else { Role::Core };
        let mac = links::port_mac(self.index, port);
        let flags: PortFlags = PortFlags::from(role).with(PortFlags::UP, state.is_some());
        let entry = Some(fib::Port { ifindex: port.index() as u32 + 1, mac, mtu: MTU, flags });
        if self.fib().port(port) == entry {
            return;
        }
        self.apply(Update::Port(port, entry));
        let name: String = format!("port{}", port.index());
        let describe =
            |(medium, settings)| wmrp::Port { name, role, mac, mtu: MTU, medium, settings };
        self.wmrp.set_port(now, port, state.map(describe));
        self.poll_at = now;
    }

    /// A terminal joins the access port, and sends a frame.
    pub fn attach(&mut self, terminal: usize) {
        self.terminals.insert(terminal);
        self.inbox.push((ACCESS, self.keepalive(terminal)));
    }

    /// A frame from a terminal to this node's agent, which the node learns from and does not forward.
    fn keepalive(&self, terminal: usize) -> Vec<u8> {
        frames::numbered(terminal, self.fib().node_id().agent_mac(), 0)
    }

    fn execute(&mut self, now: Instant, output: Output) {
        match output {
            Output::Update(update) => self.apply(update),
            Output::Transmit(port, frame) | Output::Inject(Injection::Send(port, frame)) => {
                self.effects.sent.push((port, frame));
            }
            Output::Inject(Injection::Release(port, frame)) => {
                self.forward(now, Pipeline::release, port, &frame);
            }
            Output::Inject(Injection::Resume(port, frame)) => {
                self.forward(now, Pipeline::resume, port, &frame);
            }
        }
    }

    fn apply(&mut self, update: Update) {
        // As in the daemon, an entry that finds no room is missing. An audit shows that.
        let _ = self.writer.apply(update);
    }

    fn forward(&mut self, now: Instant, ingress: Ingress, port: PortId, bytes: &[u8]) {
        let out: &mut Effects = &mut self.effects;
        let mut frame = Frame::copy_of(bytes, &mut self.buffer);
        let before: usize = out.sent.len();
        if let Ok(Verdict::Send(port)) = ingress(&mut self.pipeline, now, port, &mut frame, out) {
            out.sent.push((port, frame.to_vec()));
        }
        if out.sent.len() > before && self.traffic_at.is_none() {
            let interval = TRAFFIC_INTERVAL.as_millis() as Millis;
            let phase: Millis =
                ((now - self.start).as_millis() as Millis + self.index as Millis) % interval;
            self.traffic_at = Some(now + ms(interval - phase));
        }
    }
}

impl testnet::Node for Node {
    type Id = usize;
    type Packet = Vec<u8>;

    fn receive(&mut self, _: Instant, port: PortId, frame: Vec<u8>) {
        self.inbox.push((port, frame));
    }

    fn poll(&mut self, now: Instant, sent: &mut Vec<(PortId, Vec<u8>)>) -> Option<Instant> {
        let mut needs_poll: bool = now >= self.poll_at;
        if now >= self.keepalive_at {
            self.keepalive_at = now + secs(1);
            for terminal in self.terminals.iter().copied().collect::<Vec<usize>>() {
                self.forward(now, RECEIVE, ACCESS, &self.keepalive(terminal));
            }
        }
        let mut inbox: Vec<(PortId, Vec<u8>)> = std::mem::take(&mut self.inbox);
        for (port, frame) in inbox.drain(..) {
            if frames::is_control(&frame) {
                self.wmrp.receive(now, port, &frame);
                needs_poll = needs_poll
                    || !frames::is_hello(&frame)
                    || self.wmrp.has_hellos_to_act_on(now, port);
            } else {
                self.forward(now, RECEIVE, port, &frame);
            }
        }
        self.inbox = inbox;
        if self.traffic_at.take_if(|at| *at <= now).is_some() {
            self.wmrp.note_traffic(|id| self.writer.fib().take_next_hop_used(id));
            needs_poll = true;
        }
        while std::mem::take(&mut needs_poll) || !self.effects.events.is_empty() {
            self.effects.events.drain(..).for_each(|event| self.wmrp.observe(now, event));
            self.poll_at = self.wmrp.poll(now, |it| self.writer.fib().take_seen(it));
            while let Some(output) = self.wmrp.next_output() {
                self.execute(now, output);
            }
        }
        sent.append(&mut self.effects.sent);
        let deadline: Instant = self.poll_at.min(self.keepalive_at);
        Some(next_tick(self.start, now, self.traffic_at.map_or(deadline, |at| at.min(deadline))))
    }

    fn is_for(frame: &Vec<u8>, node: usize, port: PortId) -> bool {
        links::is_for(frame, node, port)
    }

    /// The links count only the bytes of control frames.
    fn size(frame: &Vec<u8>) -> usize {
        if frames::is_control(frame) { frame.len() } else { 0 }
    }

    fn queued_size(frame: &Vec<u8>) -> usize {
        frame.len().max(frames::MIN_LEN)
    }

    /// As in the daemon, control frames overtake data, but the probes of an MTU do not.
    fn has_priority(frame: &Vec<u8>) -> bool {
        frames::is_control(frame) && !frames::is_padded_probe(frame)
    }
}
