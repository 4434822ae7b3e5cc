//! The clock, the nodes with their timers, and the packets in flight.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::ops::Index;
use std::time::{Duration, Instant};

use fib::PortId;
use smallvec::SmallVec;

use crate::{End, Link, Node};

/// More steps than this at one instant mean that nodes answer each other for ever.
const MAX_STEPS_AT_ONCE: u32 = 100_000;

/// A packet that a node has sent.
#[derive(Clone, Debug, PartialEq)]
pub struct Sent<Id, Packet> {
    /// The time since the network started.
    pub time: Duration,
    pub node: Id,
    pub port: PortId,
    pub packet: Packet,
}

/// A running node, with the result of its last poll.
pub struct Host<N: Node> {
    id: N::Id,
    pub node: N,
    sent: Vec<(PortId, N::Packet)>,
    deadline: Option<Instant>,
    repolls: u32,
}

impl<N: Node> Host<N> {
    pub fn poll(&mut self, now: Instant) {
        self.deadline = self.node.poll(now, &mut self.sent);
        self.repolls = if self.deadline.is_some_and(|at| at <= now) { self.repolls + 1 } else { 0 };
        assert!(self.repolls <= N::MAX_REPOLLS, "node {:?} would spin", self.id);
    }
}

/// What the network keeps for a node ID, whether or not the node is running.
struct Slot<N: Node> {
    host: Option<Box<Host<N>>>,
    /// When to poll the node. Entries of the timer heap that differ from this are stale.
    timer: Option<Instant>,
    /// For each port, its links, each with the port's index among the link's ends.
    ports: Vec<SmallVec<[(usize, usize); 1]>>,
}

/// A link, the node and the port that a packet reaches over it, and the packet's time in the queue.
type Receiver<Id> = (usize, Id, PortId, Duration);

struct InFlight<N: Node> {
    link: usize,
    /// The link's count of cuts when the packet was sent.
    cuts: u32,
    to: N::Id,
    port: PortId,
    packet: N::Packet,
}

pub struct Network<N: Node> {
    /// Decides which packets are lost. Harnesses also draw their nodes' seeds from it.
    pub random: fastrand::Rng,
    /// The links, in the order of their creation.
    pub links: Vec<Link<N::Id>>,
    /// The probability of loss on every link, in addition to the link's own.
    pub loss: f32,
    /// One bit for each of the next packets, lowest first. A set bit loses the packet.
    pub loss_pattern: u32,
    /// No link carries a packet between these nodes and the others.
    pub partition: BTreeSet<N::Id>,
    /// Whether to record in `sent` every packet that a node sends.
    pub capture: bool,
    pub sent: Vec<Sent<N::Id, N::Packet>>,
    /// How many times nodes have been polled.
    pub polls: usize,
    start: Instant,
    now: Instant,
    steps_at_once: u32,
    /// The delay of new links.
    delay: Duration,
    slots: Vec<Slot<N>>,
    timers: BinaryHeap<Reverse<(Instant, N::Id)>>,
    /// The nodes to poll in the next step, whatever their timers say.
    woken: Vec<N::Id>,
    /// The packets on the links, by time of arrival and then in the order of sending.
    in_flight: BTreeMap<Instant, Vec<InFlight<N>>>,
}

fn index(id: impl TryInto<usize>) -> usize {
    id.try_into().ok().expect("a node ID is a small number")
}

/// Starting, stopping and reaching the nodes.
impl<N: Node> Network<N> {
    /// An empty network. `delay` is the delay that each new link starts with.
    pub fn new(seed: u64, delay: Duration) -> Self {
        let now: Instant = Instant::now();
        Self {
            random: fastrand::Rng::with_seed(seed),
            links: Vec::new(),
            loss: 0.0,
            loss_pattern: 0,
            partition: BTreeSet::new(),
            capture: false,
            sent: Vec::new(),
            polls: 0,
            start: now,
            now,
            steps_at_once: 0,
            delay,
            slots: Vec::new(),
            timers: BinaryHeap::new(),
            woken: Vec::new(),
            in_flight: BTreeMap::new(),
        }
    }

    /// Starts a node, or reboots it if it is running. Its neighbours are not told.
    pub fn boot(&mut self, id: N::Id, node: N) {
        let host = Host { id, node, sent: Vec::new(), deadline: None, repolls: 0 };
        self.slot(id).host = Some(Box::new(host));
        self.woken.push(id);
    }

    /// Stops a node. Its neighbours are not told.
    pub fn kill(&mut self, id: N::Id) {
        self.slot(id).host = None;
    }

    /// The node, if it is running.
    pub fn get(&self, id: N::Id) -> Option<&N> {
        Some(&self.slots.get(index(id))?.host.as_ref()?.node)
    }

    /// The node, if it is running. The next step polls it.
    pub fn get_mut(&mut self, id: N::Id) -> Option<&mut N> {
        let host: &mut Host<N> = self.slots.get_mut(index(id))?.host.as_mut()?;
        self.woken.push(id);
        Some(&mut host.node)
    }

    /// A node that must be running. The next step polls it.
    #[track_caller]
    pub fn node(&mut self, id: N::Id) -> &mut N {
        self.get_mut(id).expect("the node is running")
    }

    /// Calls `action` with [`node`](Self::node) and the time.
    #[track_caller]
    pub fn act<T>(&mut self, id: N::Id, action: impl FnOnce(&mut N, Instant) -> T) -> T {
        let now: Instant = self.now;
        action(self.node(id), now)
    }

    /// Does [`act`](Self::act) for each running node.
    pub fn act_on_all(&mut self, mut action: impl FnMut(&mut N, Instant)) {
        self.ids().into_iter().for_each(|id| self.act(id, &mut action));
    }

    /// The running nodes, in the order of their IDs.
    pub fn nodes(&self) -> impl Iterator<Item = (N::Id, &N)> {
        self.slots.iter().flat_map(|slot| &slot.host).map(|host| (host.id, &host.node))
    }

    /// The running nodes, for changes that need no poll afterwards.
    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut N> {
        self.slots.iter_mut().flat_map(|slot| &mut slot.host).map(|host| &mut host.node)
    }

    pub fn ids(&self) -> Vec<N::Id> {
        self.nodes().map(|(id, _)| id).collect()
    }

    fn slot(&mut self, id: N::Id) -> &mut Slot<N> {
        let empty = || Slot { host: None, timer: None, ports: Vec::new() };
        self.slots.resize_with(self.slots.len().max(index(id) + 1), empty);
        &mut self.slots[index(id)]
    }
}

impl<N: Node> Index<N::Id> for Network<N> {
    type Output = N;

    #[track_caller]
    fn index(&self, id: N::Id) -> &N {
        self.get(id).expect("the node is running")
    }
}

/// Cabling the nodes, and sending packets over the links.
impl<N: Node> Network<N> {
    /// Adds a link between these ports. A port may be on several links.
    pub fn connect(&mut self, ends: impl IntoIterator<Item = (N::Id, PortId)>) -> &mut Link<N::Id> {
        let link: usize = self.links.len();
        self.links.push(Link::new(self.delay));
        ends.into_iter().for_each(|(node, port)| self.add_end(link, node, port));
        &mut self.links[link]
    }

    /// Puts a node's port on the link that has the same number, unless the port is on a link.
    pub fn attach(&mut self, node: N::Id, port: PortId) {
        let count: usize = self.links.len().max(port.index() + 1);
        self.links.resize_with(count, || Link::new(self.delay));
        if self.links_at(node, port).is_empty() {
            self.add_end(port.index(), node, port);
        }
    }

    /// Moves one end of a link to another port.
    pub fn move_end(&mut self, link: usize, end: usize, node: N::Id, port: PortId) {
        let old: End<N::Id> = self.links[link].ends[end];
        self.links[link].ends[end] = End { node, port, ..old };
        self.port(old.node, old.port).retain(|it| *it != (link, end));
        self.port(node, port).push((link, end));
    }

    /// The links that a port is on, each with the port's index among the link's ends.
    pub fn links_at(&self, node: N::Id, port: PortId) -> &[(usize, usize)] {
        let links = self.slots.get(index(node)).and_then(|slot| slot.ports.get(port.index()));
        links.map_or(&[], |it| it)
    }

    fn add_end(&mut self, link: usize, node: N::Id, port: PortId) {
        let end: usize = self.links[link].ends.len();
        self.port(node, port).push((link, end));
        let end = End { node, port, delivery: 1.0, mtu: usize::MAX, sent_bytes: 0, queue: None };
        self.links[link].ends.push(end);
    }

    fn port(&mut self, node: N::Id, port: PortId) -> &mut SmallVec<[(usize, usize); 1]> {
        let ports = &mut self.slot(node).ports;
        ports.resize(ports.len().max(port.index() + 1), SmallVec::new());
        &mut ports[port.index()]
    }

    /// Puts a packet on each link of its port.
    pub fn transmit(&mut self, Sent { node, port, packet, .. }: Sent<N::Id, N::Packet>) {
        let is_lost: bool = self.loss_pattern & 1 == 1;
        self.loss_pattern >>= 1;
        let size: usize = N::size(&packet);
        let mut receivers: SmallVec<[Receiver<N::Id>; 4]> = SmallVec::new();
        let links = self.slots[index(node)].ports.get(port.index());
        for &(number, from) in links.into_iter().flatten() {
            let link: &mut Link<N::Id> = &mut self.links[number];
            // The packet is queued once on a link, and only if it is for a receiver there.
            let mut queued: Option<Option<Duration>> = None;
            for to in (0..link.ends.len()).filter(|to| *to != from) {
                let End { node: receiver, port: receiver_port, .. } = link.ends[to];
                if !N::is_for(&packet, receiver, receiver_port) {
                    continue;
                }
                let sender: &mut End<N::Id> = &mut link.ends[from];
                sender.sent_bytes += size as u64;
                let End { mtu, delivery, .. } = *sender;
                let wait: Option<Duration> = match &mut sender.queue {
                    None => Some(Duration::ZERO),
                    Some(queue) => *queued.get_or_insert_with(|| {
                        let time: Duration = self.now - self.start;
                        queue.add(time, N::queued_size(&packet), N::has_priority(&packet))
                    }),
                };
                if let Some(wait) = wait
                    && !is_lost
                    && !link.is_cut()
                    && size <= mtu
                    && self.partition.contains(&node) == self.partition.contains(&receiver)
                    && self.random.f32() < delivery * (1.0 - self.loss)
                {
                    receivers.push((number, receiver, receiver_port, wait));
                }
            }
        }
        let copies = std::iter::repeat_n(packet, receivers.len());
        for (packet, &(link, to, port, wait)) in copies.zip(&receivers) {
            let Link { delay, cuts, .. } = self.links[link];
            let arrivals = self.in_flight.entry(self.now + wait + delay).or_default();
            arrivals.push(InFlight { link, cuts, to, port, packet });
        }
    }

    /// Gives a packet to a node immediately, if the node is running.
    pub fn deliver(&mut self, to: N::Id, port: PortId, packet: N::Packet) {
        let now: Instant = self.now;
        if let Some(node) = self.get_mut(to) {
            node.receive(now, port, packet);
        }
    }

    /// Gives a packet to the nodes on a link, except `sender`, with no delay and no loss.
    pub fn inject(&mut self, link: usize, sender: Option<N::Id>, packet: &N::Packet) {
        for End { node, port, .. } in self.links[link].ends.clone() {
            if Some(node) != sender && N::is_for(packet, node, port) {
                self.deliver(node, port, packet.clone());
            }
        }
    }
}

/// Running the clock.
impl<N: Node> Network<N> {
    pub fn start(&self) -> Instant {
        self.start
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// The time since the network started.
    pub fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// Lets time pass. The events at the very end of that time happen too.
    pub fn run(&mut self, time: Duration) {
        self.run_with(time, Self::transmit);
    }

    /// Like [`run`](Self::run), but `forward` gets each packet that a node sends.
    /// It can inspect or change the packet, and then [`transmit`](Self::transmit) it.
    pub fn run_with(
        &mut self,
        time: Duration,
        mut forward: impl FnMut(&mut Self, Sent<N::Id, N::Packet>),
    ) {
        let end: Instant = self.now + time;
        while self.advance(end) {
            self.step(|due, now| due.iter_mut().for_each(|host| host.poll(now)), &mut forward);
        }
    }

    /// Moves the clock to the next event and returns true, or to `limit` if that is earlier.
    pub fn advance(&mut self, limit: Instant) -> bool {
        let woken: Option<Instant> = self.woken.first().map(|_| self.now);
        let timer: Option<Instant> = self.timers.peek().map(|Reverse((at, _))| *at);
        let arrival: Option<Instant> = self.in_flight.keys().next().copied();
        let next = [woken, timer, arrival].into_iter().flatten().min().filter(|at| *at <= limit);
        let now: Instant = next.unwrap_or(limit).max(self.now);
        self.steps_at_once =
            if next.is_some() && now == self.now { self.steps_at_once + 1 } else { 0 };
        assert!(self.steps_at_once < MAX_STEPS_AT_ONCE, "the clock stands still");
        self.now = now;
        next.is_some()
    }

    /// Does all that is due now. `poll_all` must poll each host that it is given, in any order.
    /// `forward` is as in [`run_with`](Self::run_with).
    pub fn step(
        &mut self,
        poll_all: impl FnOnce(&mut [Box<Host<N>>], Instant),
        mut forward: impl FnMut(&mut Self, Sent<N::Id, N::Packet>),
    ) {
        let mut due: Vec<Box<Host<N>>> = self.take_due();
        poll_all(&mut due, self.now);
        self.polls += due.len();
        let mut senders: Vec<(N::Id, Vec<_>)> = Vec::new();
        for mut host in due {
            let slot: &mut Slot<N> = &mut self.slots[index(host.id)];
            if std::mem::replace(&mut slot.timer, host.deadline) != host.deadline {
                self.timers.extend(host.deadline.map(|at| Reverse((at, host.id))));
            }
            if !host.sent.is_empty() {
                senders.push((host.id, std::mem::take(&mut host.sent)));
            }
            slot.host = Some(host);
        }
        let time: Duration = self.elapsed();
        for (node, packets) in senders {
            for (port, packet) in packets {
                let sent = Sent { time, node, port, packet };
                if self.capture {
                    self.sent.push(sent.clone());
                }
                forward(self, sent);
            }
        }
    }

    /// Delivers the packets that arrive now, and takes the nodes to poll out of their slots.
    fn take_due(&mut self) -> Vec<Box<Host<N>>> {
        for it in self.in_flight.remove(&self.now).unwrap_or_default() {
            if self.links[it.link].cuts == it.cuts {
                self.deliver(it.to, it.port, it.packet);
            }
        }
        while let Some(&Reverse((at, id))) = self.timers.peek().filter(|it| it.0.0 <= self.now) {
            self.timers.pop();
            self.woken.extend(self.slots[index(id)].timer.take_if(|it| *it == at).map(|_| id));
        }
        self.woken.sort_unstable();
        self.woken.drain(..).filter_map(|id| self.slots[index(id)].host.take()).collect()
    }
}
