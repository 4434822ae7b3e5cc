//! What can happen to a network.

use std::time::Instant;

use anyhow::{Context, Result};
use control::wmrp::{Config, Medium, PortSettings, Radio};
use fib::PortId;

use super::Network;
use super::links::{ACCESS, RADIO};
use super::node::Node;
use super::ports::PortValues;

/// What the ends of a link notice when it breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Break {
    /// The ends notice nothing.
    Silent,
    /// A port that has no other link loses carrier.
    Carrier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A node boots, or reboots if it is up. Its neighbours are not told.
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
    /// A terminal leaves its node silently, and sends a frame at its new node.
    Roam {
        terminal: usize,
        to: usize,
    },
    /// One terminal sends a frame to another, if there is a path between them.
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
            Action::Fail(node) => self.net.kill(node),
            Action::Cut(link, kind) => {
                self.net.links[link].cut();
                self.add_carrier_cuts(link, (kind == Break::Carrier).into());
            }
            Action::Mend(link, kind) => {
                self.net.links[link].repair();
                self.add_carrier_cuts(link, -i32::from(kind == Break::Carrier));
            }
            Action::Drive { link, stop } => self.net.move_end(link, 1, stop, RADIO),
            Action::Roam { terminal, to } => {
                let from: usize = std::mem::replace(&mut self.homes[terminal], to);
                if let Some(node) = self.net.get_mut(from) {
                    node.terminals.remove(&terminal);
                }
                if let Some(node) = self.net.get_mut(to) {
                    node.attach(terminal);
                }
            }
            Action::Send { from, to } => self.send(from, to),
        }
        Ok(())
    }

    pub(super) fn is_bus(&self, node: usize) -> bool {
        node + self.setup.buses >= self.node_count()
    }

    fn boot(&mut self, index: usize) -> Result<()> {
        let config = Config { refresh: self.setup.refresh, ..Config::new(self.ids[index]) };
        let seed: u64 = self.net.random.u64(..);
        let now: Instant = self.net.now();
        let mut node = Node::boot(index, config, self.homes.len(), seed, self.net.start(), now)
            .context("there is no memory for another node's tables")?;
        let is_stop: bool = self.setup.buses > 0 && !self.is_bus(index);
        for port in (0..=ACCESS.index()).map(PortId::new) {
            let is_linked: bool = !self.net.links_at(index, port).is_empty();
            if port == ACCESS || port == RADIO && is_stop || is_linked {
                node.set_port(now, port, self.port_state(index, port));
            }
        }
        node.terminals = (0..self.homes.len()).filter(|it| self.homes[*it] == index).collect();
        self.net.boot(index, node);
        Ok(())
    }

    /// What a node is told of a port, if the port has carrier.
    fn port_state(&self, node: usize, port: PortId) -> Option<(Medium, PortSettings)> {
        let PortValues { cost, rate_kbps } = self.port_plan.values(node, port);
        let is_radio: bool = port == RADIO || port != ACCESS && self.is_bus(node);
        let medium = Medium { rate_kbps, radio: is_radio.then(Radio::default) };
        let settings = PortSettings { cost, ..PortSettings::DEFAULT };
        self.has_carrier(node, port).then_some((medium, settings))
    }

    /// Changes a link's count in `carrier_cuts`, and tells its nodes whether they have carrier.
    fn add_carrier_cuts(&mut self, link: usize, change: i32) {
        self.carrier_cuts[link] = self.carrier_cuts[link].saturating_add_signed(change);
        let now: Instant = self.net.now();
        for end in self.net.links[link].ends().to_vec() {
            let state: Option<(Medium, PortSettings)> = self.port_state(end.node, end.port);
            if let Some(node) = self.net.get_mut(end.node) {
                node.set_port(now, end.port, state);
            }
        }
    }
}
