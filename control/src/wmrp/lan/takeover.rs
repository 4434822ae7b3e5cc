//! Updating a LAN's switches after its forwarder has changed.
//!
//! The switches still send frames for the mesh's terminals to the old forwarder. A RARP request
//! to the old forwarder's address, from each of those terminals, makes the switches learn the new
//! port. The LAN's own terminals are probed, so that this node learns them from their answers.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib::{Location, PortId, Terminal};
use wire::{Mac, NodeId};

use super::{Context, Routes};
use crate::wmrp::terminals::{Terminals, send_address_probe, send_rarp};

const BURST: usize = 64;
/// The time between bursts, and before the first, so that the workers know the port's new duty.
const BURST_GAP: Duration = Duration::from_millis(5);
/// A terminal of the old forwarder that does not answer within this time is not on this LAN.
const ANSWER_TIME: Duration = Duration::from_secs(1);

enum Step {
    Probe(Terminal, IpAddr),
    Rarp(Terminal),
    Wait,
}

pub(super) struct Takeover {
    /// The address of the old forwarder's port.
    former: Mac,
    steps: VecDeque<Step>,
    next_at: Instant,
}

impl Takeover {
    /// Plans the takeover from port `former` of `node`.
    pub fn new(now: Instant, terminals: &Terminals, former: Mac, node: NodeId) -> Self {
        let mut known: Vec<(Terminal, Location)> = terminals.locations().collect();
        known.sort_unstable_by_key(|(terminal, _)| *terminal);
        // Any terminal of the old forwarder may be on this LAN, so its RARP waits until it has been probed.
        let elsewhere = known.into_iter().filter(|(_, at)| *at != Location::Remote(node));
        let addresses = terminals.addresses_announced_by(node);
        let steps = (elsewhere.map(|(terminal, _)| Step::Rarp(terminal)))
            .chain(addresses.iter().map(|&(terminal, address)| Step::Probe(terminal, address)))
            .chain([Step::Wait])
            .chain(addresses.iter().map(|&(terminal, _)| Step::Rarp(terminal)));
        Self { former, steps: steps.collect(), next_at: now + BURST_GAP }
    }

    pub fn is_done(&self) -> bool {
        self.steps.is_empty()
    }

    /// Sends a burst if one is due. Returns when to call again.
    pub fn poll(
        &mut self,
        now: Instant,
        cx: &mut Context,
        routes: &Routes,
        terminals: &Terminals,
        port: PortId,
    ) -> Instant {
        if now < self.next_at {
            return self.next_at;
        }
        self.next_at = now + BURST_GAP;
        for step in std::iter::from_fn(|| self.steps.pop_front()).take(BURST) {
            match step {
                Step::Probe(terminal, address) => send_address_probe(cx, port, terminal, address),
                Step::Rarp(terminal) => {
                    let location = terminals.reachable(cx, routes, terminal);
                    if location.is_some_and(|at| at != Location::Local(port)) {
                        send_rarp(cx, port, self.former, terminal);
                    }
                }
                Step::Wait => {
                    self.next_at = now + ANSWER_TIME;
                    break;
                }
            }
        }
        self.next_at
    }
}
