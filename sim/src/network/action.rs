//! What can happen to a network.

use anyhow::{Context, Result};
use control::wmrp::Config;
use fib::PortId;

use super::Network;
use super::node::Node;
use super::plant::{ACCESS, End, RADIO, Wire};
use crate::clock::Clock;

/// What the ends of a link notice when it breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Break {
    /// Nothing.
    Silent,
    /// A port that has no other link loses carrier.
    Carrier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A node starts afresh, whether it was up or not, with no word to its neighbours.
    Boot(usize),
    /// A node stops. Its neighbours keep their carrier.
    Fail(usize),
    /// A link stays broken until each cut has been mended.
    Cut(usize, Break),
    Mend(usize, Break),
    /// The link of a bus, which must be cut, now leads to this stop.
    Drive {
        link: usize,
        stop: usize,
    },
    /// A terminal leaves without a word, and speaks at its new node.
    Roam {
        terminal: usize,
        to: usize,
    },
    /// One terminal sends a frame to another, if there is a way between them.
    Send {
        from: usize,
        to: usize,
    },
}

impl Network {
    pub(super) fn act(&mut self, action: Action) -> Result<()> {
        if !matches!(action, Action::Roam { .. } | Action::Send { .. }) {
            self.islands = None;
        }
        match action {
            Action::Boot(node) => self.boot(node)?,
            Action::Fail(node) => self.nodes[node] = None,
            Action::Cut(link, kind) => self.change_wire(link, |wire| {
                (wire.breaks, wire.epoch) = (wire.breaks + 1, wire.epoch + 1);
                wire.unplugged += u32::from(kind == Break::Carrier);
            }),
            Action::Mend(link, kind) => self.change_wire(link, |wire| {
                wire.breaks = wire.breaks.saturating_sub(1);
                wire.unplugged = wire.unplugged.saturating_sub((kind == Break::Carrier).into());
            }),
            Action::Drive { link, stop } => {
                self.plant.move_end((link, 1), End { node: stop, port: RADIO });
            }
            Action::Roam { terminal, to } => {
                let from: usize = std::mem::replace(&mut self.homes[terminal], to);
                if let Some(node) = &mut self.nodes[from] {
                    node.residents.remove(&terminal);
                }
                if let Some(node) = self.touch(to) {
                    node.admit(terminal);
                }
            }
            Action::Send { from, to } => self.send(from, to),
        }
        Ok(())
    }

    pub(super) fn is_bus(&self, node: usize) -> bool {
        node + self.setup.buses >= self.nodes.len()
    }

    fn boot(&mut self, index: usize) -> Result<()> {
        let config = Config { refresh: self.setup.refresh, ..Config::new(self.ids[index]) };
        let mut node: Node =
            Node::boot(index, config, self.homes.len(), self.random.u64(..), self.clock)
                .context("there is no memory for another node's tables")?;
        let is_stop: bool = self.setup.buses > 0 && !self.is_bus(index);
        for port in (0..=ACCESS.index()).map(PortId::new) {
            let end = End { node: index, port };
            if port == ACCESS || port == RADIO && is_stop || !self.plant.sockets(end).is_empty() {
                node.set_port(self.clock, port, self.plant.has_carrier(end));
            }
        }
        node.residents = (0..self.homes.len()).filter(|it| self.homes[*it] == index).collect();
        self.nodes[index] = Some(Box::new(node));
        self.touch(index);
        Ok(())
    }

    fn change_wire(&mut self, link: usize, change: impl FnOnce(&mut Wire)) {
        change(&mut self.plant.wires[link]);
        for end in self.plant.wires[link].ends {
            let (clock, carrier): (Clock, bool) = (self.clock, self.plant.has_carrier(end));
            if let Some(node) = self.touch(end.node) {
                node.set_port(clock, end.port, carrier);
            }
        }
    }
}
