//! What is linked to what, and how well.

mod file;
mod generate;

use anyhow::{Result, ensure};
use control::wmrp::MAX_NEIGHBORS;

use crate::Millis;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub ends: [usize; 2],
    /// The share of each end's frames that reach the other.
    pub delivery: [f32; 2],
    /// One way, if it differs from the network's.
    pub delay: Option<Millis>,
}

impl Link {
    pub fn clean(a: usize, b: usize) -> Self {
        Self { ends: [a, b], delivery: [1.0; 2], delay: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Map {
    /// A node is known by its place in this list.
    pub names: Vec<String>,
    pub links: Vec<Link>,
}

impl Map {
    pub const MAX_NODES: usize = 20_000;

    /// Gives every link this loss, each way.
    pub fn set_loss(&mut self, loss: f32) {
        self.links.iter_mut().for_each(|link| link.delivery = [1.0 - loss; 2]);
    }

    /// For each node, those that it has a link to.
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
        let (nodes, most) = (self.names.len(), Self::MAX_NODES);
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
