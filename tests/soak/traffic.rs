//! Flows of numbered datagrams, and how many times each has arrived.

use std::fmt;
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use lab::Host;
use socket2::SockRef;

use crate::support::{ANY, udp_socket};

/// Each flow sends one datagram in each round.
const ROUND: Duration = Duration::from_millis(50);
/// The flows have recovered after this many rounds in a row without loss.
const RECOVERY_ROUNDS: usize = 40;
/// The test fails if loss goes on for this many rounds.
const MAX_LOSS_ROUNDS: usize = 1200;
/// The last rounds may still be on their way.
const IN_FLIGHT: usize = 5;

pub struct Flow {
    name: String,
    sender: UdpSocket,
    receiver: UdpSocket,
    target: SocketAddr,
    /// How many copies of each round's datagram have arrived.
    arrivals: Vec<u8>,
}

impl Flow {
    /// `target` is an address of `to`'s, a broadcast address or an IPv6 group.
    pub fn new((from, source): (&Host, IpAddr), to: &Host, target: IpAddr) -> Self {
        let receiver = match target {
            IpAddr::V6(group) if group.is_multicast() => {
                lab::join(to, "eth0", SocketAddrV6::new(group, 0, 0, 0), ANY).unwrap()
            }
            _ => udp_socket(to, (target, 0)),
        };
        let sender = udp_socket(from, (source, 0));
        sender.set_broadcast(true).unwrap();
        if target.is_multicast() {
            SockRef::from(&sender).set_multicast_hops_v6(8).unwrap();
        }
        [&sender, &receiver].iter().for_each(|it| it.set_nonblocking(true).unwrap());
        Self {
            name: format!("{source} > {target}"),
            target: (target, receiver.local_addr().unwrap().port()).into(),
            sender,
            receiver,
            arrivals: Vec::new(),
        }
    }

    fn run_round(&mut self) {
        let mut buffer = [0; 2048];
        while let Ok(len) = self.receiver.recv(&mut buffer) {
            let round = usize::from_be_bytes(*buffer.first_chunk().unwrap());
            assert!(buffer[..len] == datagram(round), "{}: damaged", self.name);
            self.arrivals[round] = self.arrivals[round].saturating_add(1);
        }
        // A host that has lost its route loses the datagram.
        let _ = self.sender.send_to(&datagram(self.arrivals.len()), self.target);
        self.arrivals.push(0);
    }
}

/// A round's payload. Every eighth is full-size, so a small core link must fragment it.
fn datagram(round: usize) -> Vec<u8> {
    round.to_be_bytes().repeat(if round.is_multiple_of(8) { 181 } else { 2 })
}

/// The flows run until this is dropped.
pub struct Traffic(Arc<Mutex<Vec<Flow>>>);

impl Traffic {
    pub fn start(flows: Vec<Flow>) -> Self {
        let flows = Arc::new(Mutex::new(flows));
        let shared = Arc::downgrade(&flows);
        thread::spawn(move || {
            while let Some(flows) = shared.upgrade() {
                flows.lock().unwrap().iter_mut().for_each(Flow::run_round);
                thread::sleep(ROUND);
            }
        });
        Self(flows)
    }

    /// The number of the next round.
    pub fn mark(&self) -> usize {
        self.0.lock().unwrap()[0].arrivals.len()
    }

    pub fn between(&self, from: usize, to: usize) -> Duration {
        ROUND * (to - from) as u32
    }

    /// Waits until no flow loses anything, and returns the round since which none has.
    pub fn recover(&self) -> usize {
        let since = self.mark();
        loop {
            thread::sleep(ROUND * 2);
            let flows = self.0.lock().unwrap();
            let end = flows[0].arrivals.len().saturating_sub(IN_FLIGHT).max(since);
            let whole_since = |flow: &Flow| {
                (since..end).rfind(|round| flow.arrivals[*round] == 0).map_or(since, |it| it + 1)
            };
            let loss_free = flows.iter().map(whole_since).max().unwrap();
            if loss_free + RECOVERY_ROUNDS <= end {
                return loss_free;
            }
            let losing = flows.iter().filter(|flow| whole_since(flow) + RECOVERY_ROUNDS > end);
            let losing = Vec::from_iter(losing.map(|flow| flow.name.clone()));
            drop(flows);
            assert!(end < since + MAX_LOSS_ROUNDS, "lasting loss: {}", losing.join(", "));
        }
    }

    pub fn losses(&self, since: usize) -> Losses {
        let mut losses = Losses::default();
        for flow in self.0.lock().unwrap().iter() {
            let rounds = &flow.arrivals[since..flow.arrivals.len() - IN_FLIGHT];
            let duplicates: usize = rounds.iter().map(|it| usize::from(it.saturating_sub(1))).sum();
            losses.sent += rounds.len();
            losses.lost += rounds.iter().filter(|it| **it == 0).count();
            losses.duplicates += duplicates;
            losses.doubled.extend((duplicates > 0).then(|| flow.name.clone()));
        }
        losses
    }
}

#[derive(Default)]
pub struct Losses {
    sent: usize,
    lost: usize,
    pub duplicates: usize,
    doubled: Vec<String>,
}

impl fmt::Display for Losses {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} of {} lost, {} duplicates", self.lost, self.sent, self.duplicates)?;
        self.doubled.iter().try_for_each(|flow| write!(out, " ({flow})"))
    }
}
