//! What is linked to what, and how well.

mod file;
mod generate;
mod rate;

use anyhow::{Result, ensure};
use control::wmrp::MAX_NEIGHBORS;
use fib::PortId;
use testnet::ms;

use crate::Millis;
pub use rate::parse_rate;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub ends: [usize; 2],
    /// The share of each end's frames that reach the other.
    pub delivery: [f32; 2],
    /// The one-way delay, if it differs from the network's.
    pub delay: Option<Millis>,
    /// The rate in each direction, if it has a limit.
    pub rate_kbps: Option<u32>,
    /// The cost that is configured for the link. Without one, the nodes measure the link.
    pub cost: Option<u16>,
}

impl Link {
    pub fn clean(a: usize, b: usize) -> Self {
        Self { ends: [a, b], delivery: [1.0; 2], delay: None, rate_kbps: None, cost: None }
    }

    /// Adds this link to a network, between these ports of its two nodes.
    pub(crate) fn add_to<N>(&self, net: &mut testnet::Network<N>, ports: [PortId; 2])
    where
        N: testnet::Node<Id = usize>,
    {
        let link = net.connect(self.ends.into_iter().zip(ports));
        link.senders(None).zip(self.delivery).for_each(|(end, share)| end.delivery = share);
        if let Some(rate_kbps) = self.rate_kbps {
            link.set_rate(rate_kbps);
        }
        // A frame must not arrive within the step in which it was sent.
        link.delay = self.delay.map_or(link.delay, ms).max(ms(1));
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Map {
    /// A node is known by its place in this list.
    pub names: Vec<String>,
    pub links: Vec<Link>,
    /// What the map's file had that could not be taken as it was.
    pub warnings: Vec<String>,
}

impl Map {
    pub const MAX_NODES: usize = 20_000;

    /// Gives every link this loss, each way.
    pub fn set_loss(&mut self, loss: f32) {
        self.links.iter_mut().for_each(|link| link.delivery = [1.0 - loss; 2]);
    }

    /// Gives this rate to every link that has none.
    pub fn set_default_rate(&mut self, rate_kbps: u32) {
        self.links.iter_mut().for_each(|link| link.rate_kbps = link.rate_kbps.or(Some(rate_kbps)));
    }

    /// For each node, the nodes that it has a link to.
    pub(crate) fn neighbors(&self) -> Vec<Vec<usize>> {
        let mut neighbors: Vec<Vec<usize>> = vec![Vec::new(); self.names.len()];
        for &Link { ends: [a, b], .. } in &self.links {
            neighbors[a].push(b);
            neighbors[b].push(a);
        }
        neighbors
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.links.is_empty(), "there is no link between two nodes");
        let nodes = self.names.len();
        let most = Self::MAX_NODES;
        ensure!(nodes <= most, "there are {nodes} nodes, and the limit is {most}");
        for (name, neighbors) in self.names.iter().zip(self.neighbors()) {
            ensure!(
                neighbors.len() <= MAX_NEIGHBORS,
                "node {name} has {} links, and an Rbridge can have {MAX_NEIGHBORS}",
                neighbors.len()
            );
        }
        Ok(())
    }
}
