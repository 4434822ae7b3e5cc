//! WMRP on real ports.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use fib::{Event, Fib, Injection, Location, PortId, Queue, Terminal, Update};
use tracing::debug;
use wire::{Mac, NodeId, ethernet};

pub use crate::control_socket::ControlSocket;
use crate::ping::{Pings, Pong};
pub use crate::stations::DriverRefusals;
use crate::stations::{RadioPort, Stations, Work};
use crate::{Handle, Next, Service, Watcher};
use control::Output;

use control::wmrp::{Config, MeshPeers, Port, TRAFFIC_INTERVAL, Wmrp};

/// The most items read from each source in one turn, so that none starves the others or the timers.
const BATCH: usize = 256;
/// How many frames may wait until their port is known to be up, and for how long.
const MAX_EARLY_FRAMES: usize = 64;
const EARLY_FRAME_TIMEOUT: Duration = Duration::from_millis(500);

/// The service's ends of the queues to the dataplane and the RIB.
pub struct Queues {
    pub events: Arc<Queue<Event>>,
    pub injections: Arc<Queue<Injection>>,
    pub updates: Arc<Queue<Update>>,
}

pub struct WmrpService {
    wmrp: Wmrp,
    fib: Fib,
    queues: Queues,
    watcher: Watcher,
    pings: Pings,
    /// The ports whose carrier should be checked now.
    busy: Arc<Queue<PortId>>,
    /// The last value of [`Wmrp::mesh_peers`], and the queue that signals a change.
    mesh_peers: (MeshPeers, Arc<Queue<()>>),
    /// The frames that arrived on ports that were not yet known to be up.
    early_frames: VecDeque<(Instant, PortId, Injection)>,
    up: BTreeSet<PortId>,
    traffic_at: Instant,
    moves: u64,
    /// A socket for each port of the mesh.
    sockets: BTreeMap<PortId, ControlSocket>,
    buffer: Vec<u8>,
    /// The radio ports that are up.
    radios: BTreeMap<PortId, RadioPort>,
    stations_to_drop: BTreeSet<(PortId, Mac)>,
    /// Signals to the stations' thread that `radios` or `stations_to_drop` has changed.
    has_station_work: Arc<Queue<()>>,
    driver_refusals: BTreeMap<PortId, DriverRefusals>,
}

impl WmrpService {
    pub fn spawn(config: Config, fib: Fib, queues: Queues) -> io::Result<Handle<Self>> {
        let has_station_work = Arc::new(Queue::new(1)?);
        let handle = Handle::spawn("wmrp", |watcher| {
            watcher.watch(&*queues.events)?;
            let wmrp = Wmrp::new(config, getrandom::u64()?, Instant::now());
            Ok(Self {
                wmrp,
                fib,
                queues,
                watcher,
                pings: Pings::default(),
                busy: Arc::new(Queue::new(BATCH)?),
                mesh_peers: (MeshPeers::default(), Arc::new(Queue::new(1)?)),
                early_frames: VecDeque::new(),
                up: BTreeSet::new(),
                traffic_at: Instant::now(),
                moves: 0,
                sockets: BTreeMap::new(),
                buffer: vec![0; ethernet::HEADER_LEN + usize::from(u16::MAX)],
                radios: BTreeMap::new(),
                stations_to_drop: BTreeSet::new(),
                has_station_work: has_station_work.clone(),
                driver_refusals: BTreeMap::new(),
            })
        })?;
        Stations::spawn(handle.clone(), has_station_work)?;
        Ok(handle)
    }

    pub fn wmrp(&self) -> &Wmrp {
        &self.wmrp
    }

    /// The queue of the ports that carry data, or that received a frame while believed to be down.
    pub fn busy_ports(&self) -> Arc<Queue<PortId>> {
        self.busy.clone()
    }

    /// The queue that signals a change of [`Wmrp::mesh_peers`].
    pub fn mesh_peers_changed(&self) -> Arc<Queue<()>> {
        self.mesh_peers.1.clone()
    }

    /// How often a path or a terminal has changed in the FIB.
    pub fn moves(&self) -> u64 {
        self.moves
    }

    /// Changes the protocol's state, and carries out its output.
    pub fn change(&mut self, change: impl FnOnce(&mut Wmrp, Instant)) {
        change(&mut self.wmrp, Instant::now());
        self.flush();
    }

    /// Gives a port its socket. Opening and closing one can take
    /// milliseconds, so the caller does both: the old one is returned.
    pub fn set_socket(
        &mut self,
        id: PortId,
        socket: Option<ControlSocket>,
    ) -> io::Result<Option<ControlSocket>> {
        let old = self.sockets.remove(&id);
        self.driver_refusals.remove(&id);
        if let Some(socket) = socket {
            self.watcher.watch(&socket)?;
            self.sockets.insert(id, socket);
        }
        Ok(old)
    }

    pub fn set_port(&mut self, id: PortId, port: Option<Port>) {
        let now = Instant::now();
        if port.is_some() {
            self.up.insert(id);
        } else {
            self.up.remove(&id);
        }
        self.follow_radio(now, id, port.as_ref());
        self.wmrp.set_port(now, id, port);
        for (at, port, injection) in std::mem::take(&mut self.early_frames) {
            if now < at + EARLY_FRAME_TIMEOUT {
                self.observe(at, Event::Early(port, injection));
            }
        }
        self.flush();
    }

    fn follow_radio(&mut self, now: Instant, id: PortId, port: Option<&Port>) {
        let was_radio = self.radios.remove(&id).is_some();
        let radio = port.filter(|it| it.medium.radio.is_some()).zip(self.sockets.get(&id));
        if let Some((Port { name, mac, .. }, socket)) = radio {
            let ifindex = socket.ifindex;
            self.radios
                .insert(id, RadioPort { name: name.clone(), ifindex, mac: *mac, set_at: now });
        }
        if was_radio || radio.is_some() {
            // A full queue already holds a signal.
            let _ = self.has_station_work.push(());
        }
    }

    pub(crate) fn take_station_work(&mut self) -> Work {
        let stations_to_drop = std::mem::take(&mut self.stations_to_drop).into_iter().collect();
        Work { ports: self.radios.clone(), stations_to_drop }
    }

    pub(crate) fn set_driver_refusals(&mut self, id: PortId, refusals: DriverRefusals) {
        if self.radios.contains_key(&id) {
            self.driver_refusals.insert(id, refusals);
        }
    }

    /// What the driver of a radio port has refused to do with its stations.
    pub fn driver_refusals(&self, id: PortId) -> DriverRefusals {
        self.driver_refusals.get(&id).cloned().unwrap_or_default()
    }

    /// Sends a ping along the label path. Returns where its answer will come, if there is a path.
    pub fn ping(&mut self, node: NodeId, ttl: u8, flow: u8) -> Option<Receiver<Pong>> {
        let (injection, answer) = self.pings.send(&self.fib, node, ttl, flow)?;
        self.queues.injections.push_waiting(injection);
        Some(answer)
    }

    fn observe(&mut self, now: Instant, event: Event) {
        match event {
            Event::Pong(from, ping) => self.pings.receive(from, ping),
            Event::Early(port, injection) if !self.up.contains(&port) => {
                let _ = self.busy.push(port);
                if self.early_frames.len() == MAX_EARLY_FRAMES {
                    self.early_frames.pop_front();
                }
                self.early_frames.push_back((now, port, injection));
            }
            event => self.wmrp.observe(now, event),
        }
    }

    fn flush(&mut self) {
        while let Some(station) = self.wmrp.next_station_to_drop() {
            self.stations_to_drop.insert(station);
            // A full queue already holds a signal.
            let _ = self.has_station_work.push(());
        }
        while let Some(output) = self.wmrp.next_output() {
            match output {
                Output::Update(update) => {
                    self.moves += u64::from(matches!(
                        update,
                        Update::Label(..) | Update::PathSet(..) | Update::Terminal(..)
                    ));
                    log_update(&update);
                    self.queues.updates.push_waiting(update);
                }
                Output::Inject(injection) => self.queues.injections.push_waiting(injection),
                Output::Transmit(port, frame) => {
                    if let Some(Err(error)) =
                        self.sockets.get_mut(&port).map(|it| it.send(Instant::now(), &frame))
                    {
                        debug!("cannot send a control frame: {error}");
                    }
                }
            }
        }
    }
}

impl Service for WmrpService {
    fn turn(&mut self, now: Instant) -> Next {
        let mut unread = false;
        for (&port, socket) in &mut self.sockets {
            unread |= (0..BATCH).all(|_| match socket.receive(&mut self.buffer) {
                Ok(len) => {
                    self.wmrp.receive(now, port, &self.buffer[..len]);
                    true
                }
                // The socket of a port that went down returns this error once.
                Err(error) => error.kind() == io::ErrorKind::NetworkDown,
            });
        }
        for _ in 0..BATCH {
            let Some(event) = self.queues.events.pop() else { break };
            self.observe(now, event);
        }
        if now >= self.traffic_at {
            self.traffic_at = now + TRAFFIC_INTERVAL;
            self.wmrp.note_traffic(|id| {
                let hop = self.fib.next_hop(id).filter(|_| self.fib.take_next_hop_used(id));
                // If the queue is full, the port is in it already or is pushed again at the next
                // interval.
                hop.map(|hop| self.busy.push(hop.port)).is_some()
            });
        }
        let deadline = self.wmrp.poll(now, |terminal| self.fib.take_seen(terminal));
        let deadline =
            if self.wmrp.has_neighbors() { deadline.min(self.traffic_at) } else { deadline };
        self.flush();
        let mesh_peers = self.wmrp.mesh_peers();
        if std::mem::replace(&mut self.mesh_peers.0, mesh_peers) != mesh_peers {
            // A full queue already holds a signal.
            let _ = self.mesh_peers.1.push(());
        }
        Next::after(!unread && self.queues.events.may_sleep(), Some(deadline))
    }
}

fn log_update(update: &Update) {
    match *update {
        Update::Terminal(Terminal { mac, .. }, Some(Location::Local(_))) => {
            debug!(%mac, "terminal {mac} is at this node")
        }
        Update::Terminal(Terminal { mac, .. }, Some(Location::Remote(node))) => {
            debug!(%mac, node_id = node.get(), "terminal {mac} is at node {node}")
        }
        Update::Terminal(Terminal { mac, .. }, None) => debug!(%mac, "terminal {mac} has gone"),
        Update::Label(node, Some(_)) => debug!(node_id = node.get(), "node {node} has a new path"),
        Update::Label(node, None) => debug!(node_id = node.get(), "node {node} is unreachable"),
        _ => {}
    }
}
