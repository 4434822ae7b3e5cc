//! Putting a LAN right after its forwarder has changed.
//!
//! The LAN's switches still send frames for the mesh's terminals to the old forwarder.
//! A frame to its address, from each of those terminals', turns them round. The LAN's
//! own terminals are asked to speak, so that this node learns them.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use fib::{Location, PortId, Terminal};
use wire::arp::{self, Arp};
use wire::ethernet::Envelope;
use wire::{Mac, NodeId};

use super::Wmrp;

const BURST: usize = 64;
/// Between bursts, and before the first, so that the workers know the port's new duty.
const BURST_GAP: Duration = Duration::from_millis(5);
/// A terminal of the old forwarder's that has not answered by then is not on this LAN.
const ANSWER_TIME: Duration = Duration::from_secs(1);

enum Step {
    Ask(Terminal, IpAddr),
    Teach(Terminal),
    Wait,
}

pub(super) struct Takeover {
    former: Mac,
    steps: VecDeque<Step>,
    next_at: Instant,
}

impl Wmrp {
    pub(super) fn take_over(&mut self, now: Instant, port: PortId, former: Mac, node: NodeId) {
        let mut known: Vec<(Terminal, Location)> =
            self.terminals.published.iter().map(|(terminal, at)| (*terminal, *at)).collect();
        known.sort_unstable_by_key(|(terminal, _)| *terminal);
        // Any of the old forwarder's may be on this LAN, and must not be drawn away from it.
        let elsewhere = known.into_iter().filter(|(_, at)| *at != Location::Remote(node));
        let addresses = self.bindings.announced_by(node);
        let steps = (elsewhere.map(|(terminal, _)| Step::Teach(terminal)))
            .chain(addresses.iter().map(|&(terminal, address)| Step::Ask(terminal, address)))
            .chain([Step::Wait])
            .chain(addresses.iter().map(|&(terminal, _)| Step::Teach(terminal)));
        self.takeovers
            .insert(port, Takeover { former, steps: steps.collect(), next_at: now + BURST_GAP });
    }

    /// Returns when to call again.
    pub(super) fn continue_takeovers(&mut self, now: Instant) -> Option<Instant> {
        let mut takeovers = std::mem::take(&mut self.takeovers);
        takeovers.retain(|port, it| self.forwards_on(*port) && !it.steps.is_empty());
        for (&port, takeover) in takeovers.iter_mut().filter(|(_, it)| it.next_at <= now) {
            takeover.next_at = now + BURST_GAP;
            for step in std::iter::from_fn(|| takeover.steps.pop_front()).take(BURST) {
                match step {
                    Step::Ask(terminal, address) => self.probe_on(port, terminal, address),
                    Step::Teach(terminal)
                        if self
                            .reachable(terminal)
                            .is_some_and(|at| at != Location::Local(port)) =>
                    {
                        self.teach(port, takeover.former, terminal)
                    }
                    Step::Teach(_) => {}
                    Step::Wait => {
                        takeover.next_at = now + ANSWER_TIME;
                        break;
                    }
                }
            }
        }
        self.takeovers = takeovers;
        self.takeovers.values().map(|it| it.next_at).min()
    }

    /// Shows the switches on the way to `destination` that a terminal is behind this port.
    pub(super) fn teach(
        &mut self,
        port: PortId,
        destination: Mac,
        Terminal { vlan, mac }: Terminal,
    ) {
        let nobody = Ipv4Addr::UNSPECIFIED;
        let arp = Arp {
            operation: arp::REVERSE_REQUEST,
            sender_mac: mac,
            sender: nobody,
            target_mac: mac,
            target: nobody,
        };
        self.send_to_terminal(port, arp.frame(Envelope { destination, source: mac, vlan }));
    }
}
