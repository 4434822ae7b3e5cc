//! Made-up maps.

use std::collections::BTreeSet;
use std::f64::consts::PI;

use super::{Link, Map};

/// How many others a node of a random map has in range, away from the edges.
const MEAN_DEGREE: f64 = 6.0;

impl Map {
    /// Nodes are numbered row by row.
    pub fn grid(width: usize, height: usize) -> Self {
        let nodes: usize = width * height;
        let across = (0..nodes).filter(|at| (at + 1) % width != 0).map(|at| (at, at + 1));
        Self::numbered(nodes, across.chain((width..nodes).map(|at| (at - width, at))))
    }

    /// Nodes scattered over a square, each linked to those in range. The
    /// shortest further links that join the islands are added.
    pub fn random(nodes: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let places: Vec<(f64, f64)> = (0..nodes).map(|_| (random.f64(), random.f64())).collect();
        let squared = |a: usize, b: usize| {
            (places[a].0 - places[b].0).powi(2) + (places[a].1 - places[b].1).powi(2)
        };
        let range: f64 = MEAN_DEGREE / (PI * nodes as f64);
        let pairs = (0..nodes).flat_map(|b| (0..b).map(move |a| (a, b)));
        let mut links: BTreeSet<(usize, usize)> =
            pairs.filter(|&(a, b)| squared(a, b) <= range).collect();

        // Prim's algorithm. Each node outside the tree is listed with its nearest inside.
        let mut outside: Vec<(usize, usize)> = (1..nodes).map(|node| (node, 0)).collect();
        while let Some(at) = (0..outside.len()).min_by(|&a, &b| {
            squared(outside[a].0, outside[a].1).total_cmp(&squared(outside[b].0, outside[b].1))
        }) {
            let (joined, parent) = outside.swap_remove(at);
            links.insert((joined.min(parent), joined.max(parent)));
            for (node, nearest) in &mut outside {
                if squared(*node, joined) < squared(*node, *nearest) {
                    *nearest = joined;
                }
            }
        }
        Self::numbered(nodes, links)
    }

    fn numbered(nodes: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Self {
        Self {
            names: (0..nodes).map(|node| node.to_string()).collect(),
            links: links.into_iter().map(|(a, b)| Link::clean(a, b)).collect(),
            warnings: Vec::new(),
        }
    }
}
