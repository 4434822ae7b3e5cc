//! Frames from terminal to terminal, through the nodes' pipelines, and how many arrive.

use serde::Serialize;

use super::links::ACCESS;
use super::{Network, frames};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Delivery {
    pub sent: u64,
    pub delivered: u64,
    /// Further copies of the delivered frames.
    pub duplicates: u64,
    /// The frames that were sent to or from a terminal on a bus.
    pub bus_sent: u64,
    pub bus_delivered: u64,
}

struct Sent {
    to: usize,
    by_bus: bool,
    arrived: bool,
}

#[derive(Default)]
pub(super) struct Traffic {
    /// Every frame that was sent, by serial number.
    frames: Vec<Sent>,
    totals: Delivery,
}

impl Network {
    pub fn delivery(&self) -> Delivery {
        self.traffic.totals
    }

    pub(super) fn send(&mut self, from: usize, to: usize) {
        let known: Option<Vec<Option<usize>>> = self.islands.take();
        let islands = known.unwrap_or_else(|| self.islands(|node| self.fib(node).is_some()));
        let islands: &[Option<usize>] = self.islands.insert(islands);
        let (source, target) = (self.homes[from], self.homes[to]);
        // Terminals on one LAN need no Rbridge.
        if source == target || islands[source].is_none() || islands[source] != islands[target] {
            return;
        }
        let by_bus: bool = self.is_bus(source) || self.is_bus(target);
        let frame: Vec<u8> =
            frames::numbered(from, frames::terminal(to).mac, self.traffic.frames.len());
        self.traffic.frames.push(Sent { to, by_bus, arrived: false });
        self.traffic.totals.sent += 1;
        self.traffic.totals.bus_sent += u64::from(by_bus);
        self.net.deliver(source, ACCESS, frame);
    }
}

impl Traffic {
    /// Counts a frame that has left a node's access port, if its destination is at that node.
    pub(super) fn count_arrival(&mut self, homes: &[usize], node: usize, frame: &[u8]) {
        let Self { frames: all, totals } = self;
        let sent: Option<&mut Sent> = frames::serial(frame).and_then(|serial| all.get_mut(serial));
        let Some(sent) = sent.filter(|sent| homes[sent.to] == node) else { return };
        if std::mem::replace(&mut sent.arrived, true) {
            totals.duplicates += 1;
        } else {
            totals.delivered += 1;
            totals.bus_delivered += u64::from(sent.by_bus);
        }
    }
}
