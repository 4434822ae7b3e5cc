//! The pings that this node has sent, and who waits for each.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use fib::{Fib, Injection};
use wire::NodeId;
use wire::ping::{Kind, Ping};
use wire::tunnel::Tunnel;

/// The most pings that wait for an answer. Older pings count as lost.
const MAX_WAITING: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Pong {
    /// The node that was pinged, or the one where the TTL ran out.
    pub from: NodeId,
    /// The links that the ping crossed.
    pub hops: u8,
    pub round_trip: Duration,
}

#[derive(Default)]
pub(crate) struct Pings(VecDeque<(Ping, Instant, Sender<Pong>)>);

impl Pings {
    pub fn send(
        &mut self,
        fib: &Fib,
        node: NodeId,
        ttl: u8,
        flow: u8,
    ) -> Option<(Injection, Receiver<Pong>)> {
        let tunnel = Tunnel { ttl, flow, ping: true, ..Tunnel::new(node.get(), fib.node_id()) };
        let hop = fib.take_path(&tunnel)?;
        let ping = Ping { kind: Kind::Request, ttl, id: fastrand::u32(..) };
        let frame =
            [&tunnel.header(hop.mac, fib.port(hop.port)?.mac)[..], &ping.payload()].concat();
        if self.0.len() == MAX_WAITING {
            self.0.pop_front();
        }
        let (sender, answer) = bounded(1);
        self.0.push_back((ping, Instant::now(), sender));
        Some((Injection::Send(hop.port, frame), answer))
    }

    pub fn receive(&mut self, from: NodeId, answer: Ping) {
        let at = self.0.iter().position(|(sent, ..)| sent.id == answer.id);
        if let Some((sent, at, waiting)) = at.and_then(|at| self.0.remove(at)) {
            let hops = sent.ttl.saturating_sub(answer.ttl).saturating_add(1);
            // The caller may have stopped waiting.
            let _ = waiting.send(Pong { from, hops, round_trip: at.elapsed() });
        }
    }
}
