//! One Rbridge: the protocol, the FIB and the pipeline, joined as the daemon joins them.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use control::Output;
use control::wmrp::{self, Config, PortSettings, TRAFFIC_INTERVAL, Wmrp};
use dataplane::pipeline::{Frame, Outcome, Pipeline, Verdict};
use fib::{Capacity, Fib, Injection, PortFlags, PortId, Role, Update, Writer};

use super::frames;
use super::plant::{ACCESS, End};
use crate::clock::Clock;
use crate::effects::{Effects, POLICY};
use crate::{Millis, SECOND};

/// Enough for a terminal's full-size frame in a tunnel.
const MTU: u16 = 1600;

type Entrance = fn(&mut Pipeline, Instant, PortId, &mut Frame<'_>, &mut Effects) -> Outcome;
const RECEIVE: Entrance =
    |pipeline, now, port, frame, out| pipeline.receive(now, port, None, frame, out);

pub struct Node {
    pub index: usize,
    pub wmrp: Wmrp,
    writer: Writer,
    pipeline: Pipeline,
    buffer: Vec<u8>,
    pub inbox: Vec<(PortId, Vec<u8>)>,
    pub effects: Effects,
    /// The terminals on its access port.
    pub residents: BTreeSet<usize>,
    poll_at: Millis,
    /// When they next show that they are there.
    chatter_at: Millis,
    /// The daemon asks which links have carried data all the time. Here that is skipped if none can have.
    traffic_at: Option<Millis>,
    /// By the network's stopwatch, if it has one.
    pub busy: Duration,
}

impl Node {
    pub fn boot(
        index: usize,
        config: Config,
        terminals: usize,
        seed: u64,
        clock: Clock,
    ) -> io::Result<Self> {
        // The FIB takes its hash key, which picks among equal paths, from the thread's generator.
        fastrand::seed(seed);
        let capacity = Capacity { terminals: terminals.max(1), routes: 0 };
        let writer: Writer = Writer::on_heap(config.node_id, capacity)?;
        Ok(Self {
            index,
            wmrp: Wmrp::new(config, seed, clock.instant()),
            pipeline: Pipeline::new(writer.fib().clone(), &POLICY, clock.instant()),
            writer,
            buffer: Vec::new(),
            inbox: Vec::new(),
            effects: Effects::default(),
            residents: BTreeSet::new(),
            poll_at: clock.now,
            chatter_at: clock.now,
            traffic_at: None,
            busy: Duration::ZERO,
        })
    }

    pub fn fib(&self) -> &Fib {
        self.writer.fib()
    }

    pub fn set_port(&mut self, clock: Clock, port: PortId, up: bool) {
        let role: Role = if port == ACCESS { Role::Access } else { Role::Core };
        let (mac, ifindex) = (End { node: self.index, port }.mac(), port.index() as u32 + 1);
        let flags: PortFlags = PortFlags::from(role).with(PortFlags::UP, up);
        let entry = Some(fib::Port { ifindex, mac, mtu: MTU, flags });
        if self.fib().port(port) == entry {
            return;
        }
        self.apply(Update::Port(port, entry));
        let (name, settings) = (format!("port{}", port.index()), PortSettings::DEFAULT);
        let state = wmrp::Port { name, role, mac, mtu: MTU, settings };
        self.wmrp.set_port(clock.instant(), port, up.then_some(state));
        self.poll_at = clock.now;
    }

    /// A terminal joins the access port, and speaks.
    pub fn admit(&mut self, terminal: usize) {
        self.residents.insert(terminal);
        self.inbox.push((ACCESS, self.sign_of_life(terminal)));
    }

    /// A frame for this node's agent goes no further.
    fn sign_of_life(&self, terminal: usize) -> Vec<u8> {
        frames::numbered(terminal, self.fib().node_id().agent_mac(), 0)
    }

    pub fn due_at(&self) -> Millis {
        self.poll_at.min(self.chatter_at).min(self.traffic_at.unwrap_or(Millis::MAX))
    }

    /// Takes in its inbox, and does all that is due.
    pub fn step(&mut self, clock: Clock) {
        let now: Instant = clock.instant();
        let mut stirred: bool = clock.now >= self.poll_at;
        if clock.now >= self.chatter_at {
            self.chatter_at = clock.now + SECOND;
            for terminal in self.residents.iter().copied().collect::<Vec<usize>>() {
                self.forward(clock, RECEIVE, ACCESS, &self.sign_of_life(terminal));
            }
        }
        let mut inbox: Vec<(PortId, Vec<u8>)> = std::mem::take(&mut self.inbox);
        for (port, frame) in inbox.drain(..) {
            if frames::is_control(&frame) {
                self.wmrp.receive(now, port, &frame);
                stirred = stirred
                    || !frames::is_hello(&frame)
                    || self.wmrp.has_hellos_to_act_on(now, port);
            } else {
                self.forward(clock, RECEIVE, port, &frame);
            }
        }
        self.inbox = inbox;
        if self.traffic_at.take_if(|at| *at <= clock.now).is_some() {
            self.wmrp.note_traffic(|id| self.writer.fib().take_carried(id));
            stirred = true;
        }
        while std::mem::take(&mut stirred) || !self.effects.events.is_empty() {
            self.effects.events.drain(..).for_each(|event| self.wmrp.observe(now, event));
            let deadline: Instant = self.wmrp.poll(now, |it| self.writer.fib().take_seen(it));
            self.poll_at = clock.first_at_or_after(deadline);
            while let Some(output) = self.wmrp.next_output() {
                self.execute(clock, output);
            }
        }
    }

    fn execute(&mut self, clock: Clock, output: Output) {
        match output {
            Output::Update(update) => self.apply(update),
            Output::Transmit(port, frame) | Output::Inject(Injection::Send(port, frame)) => {
                self.effects.sent.push((port, frame));
            }
            Output::Inject(Injection::Release(port, frame)) => {
                self.forward(clock, Pipeline::release, port, &frame);
            }
            Output::Inject(Injection::Resume(port, frame)) => {
                self.forward(clock, Pipeline::resume, port, &frame);
            }
        }
    }

    fn apply(&mut self, update: Update) {
        // As in the daemon, an entry that finds no room is missing. An audit shows that.
        let _ = self.writer.apply(update);
    }

    fn forward(&mut self, clock: Clock, entrance: Entrance, port: PortId, bytes: &[u8]) {
        let (out, mut frame) = (&mut self.effects, Frame::copy_of(bytes, &mut self.buffer));
        let before: usize = out.sent.len();
        if let Ok(Verdict::Send(port)) =
            entrance(&mut self.pipeline, clock.instant(), port, &mut frame, out)
        {
            out.sent.push((port, frame.to_vec()));
        }
        if out.sent.len() > before {
            let interval = TRAFFIC_INTERVAL.as_millis() as Millis;
            let phase: Millis = (clock.now + self.index as Millis) % interval;
            self.traffic_at.get_or_insert(clock.now + interval - phase);
        }
    }
}
