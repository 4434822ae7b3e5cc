//! The nodes' ports, and which links between them are usable.

use control::wmrp::USABLE_DELIVERY;
use fib::PortId;
use fib::layout::MAX_PORTS;
use testnet::Link;
use wire::Mac;

use super::Network;

/// The port that a node's terminals are on.
pub const ACCESS: PortId = PortId::new(MAX_PORTS - 1);
/// The port of a stop that its buses share. It never loses carrier.
pub const RADIO: PortId = PortId::new(MAX_PORTS - 2);

pub fn port_mac(node: usize, port: PortId) -> Mac {
    let [.., a, b, c] = node.to_be_bytes();
    Mac([2, 1, a, b, c, port.index() as u8])
}

/// Whether a port accepts a frame, by the frame's destination address.
pub fn is_for(frame: &[u8], node: usize, port: PortId) -> bool {
    frame.first_chunk().is_some_and(|&to| Mac(to).is_group() || Mac(to) == port_mac(node, port))
}

/// The probability that both a frame and its answer cross the link.
pub fn round_trip(link: &Link<usize>) -> f32 {
    if link.is_cut() { 0.0 } else { link.ends()[0].delivery * link.ends()[1].delivery }
}

pub fn is_usable(link: &Link<usize>) -> bool {
    round_trip(link) >= USABLE_DELIVERY
}

impl Network {
    /// A port that several links share keeps its carrier.
    pub(super) fn has_carrier(&self, node: usize, port: PortId) -> bool {
        match self.net.links_at(node, port) {
            [(link, _)] if port != RADIO => self.carrier_cuts[*link] == 0,
            _ => true,
        }
    }

    /// The link from a port to the port with this address, and the index of the near end.
    pub(crate) fn link_to(&self, node: usize, port: PortId, mac: Mac) -> Option<(usize, usize)> {
        self.net.links_at(node, port).iter().copied().find(|&(link, near)| {
            let far = &self.net.links[link].ends()[1 - near];
            port_mac(far.node, far.port) == mac
        })
    }

    /// For each node that is up, the lowest node that usable links join it to.
    pub(crate) fn islands(&self, is_up: impl Fn(usize) -> bool) -> Vec<Option<usize>> {
        let mut lower: Vec<usize> = (0..self.node_count()).collect();
        let lowest = |lower: &mut [usize], mut node: usize| {
            while lower[node] != node {
                lower[node] = lower[lower[node]];
                node = lower[node];
            }
            node
        };
        for link in self.net.links.iter().filter(|link| is_usable(link)) {
            if link.ends().iter().all(|end| is_up(end.node)) {
                let [a, b] = [0, 1].map(|end| lowest(&mut lower, link.ends()[end].node));
                lower[a.max(b)] = a.min(b);
            }
        }
        (0..lower.len()).map(|node| is_up(node).then(|| lowest(&mut lower, node))).collect()
    }
}
