//! The physical network: ports, the links between them, and which of those work.

use control::wmrp::USABLE_DELIVERY;
use fib::PortId;
use fib::layout::MAX_PORTS;
use wire::Mac;

use crate::{Link, Millis};

/// Where a node's terminals are.
pub const ACCESS: PortId = PortId::new(MAX_PORTS - 1);
/// The port of a stop that its buses share. It never loses carrier.
pub const RADIO: PortId = PortId::new(MAX_PORTS - 2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    pub node: usize,
    pub port: PortId,
}

impl End {
    pub fn mac(self) -> Mac {
        let [.., a, b, c] = self.node.to_be_bytes();
        Mac([2, 1, a, b, c, self.port.index() as u8])
    }
}

pub struct Wire {
    pub ends: [End; 2],
    pub delivery: [f32; 2],
    pub delay: Millis,
    /// How many things break it now, and how many of those take its carrier.
    pub breaks: u32,
    pub unplugged: u32,
    /// Counts its breaks, each of which loses the frames that are on it.
    pub epoch: u32,
    /// The bytes of control frames that each end has put on it.
    pub sent: [u64; 2],
}

impl Wire {
    pub fn round_trip(&self) -> f32 {
        if self.breaks > 0 { 0.0 } else { self.delivery[0] * self.delivery[1] }
    }

    pub fn is_usable(&self) -> bool {
        self.round_trip() >= USABLE_DELIVERY
    }
}

/// A wire, and which of its ends is here.
pub type Socket = (usize, usize);

pub struct Plant {
    pub wires: Vec<Wire>,
    /// By node and port.
    sockets: Vec<[Vec<Socket>; MAX_PORTS]>,
}

impl Plant {
    /// A link has a port to itself at each end, until a node runs out and they have to share.
    pub fn new(nodes: usize, links: &[Link], delay: Millis) -> Self {
        let mut plant = Self { wires: Vec::new(), sockets: vec![[const { Vec::new() }; _]; nodes] };
        let mut degrees: Vec<usize> = vec![0; nodes];
        for link in links {
            let ends: [End; 2] = link.ends.map(|node| {
                degrees[node] += 1;
                End { node, port: PortId::new((degrees[node] - 1) % RADIO.index()) }
            });
            plant.add(ends, link.delivery, link.delay.unwrap_or(delay));
        }
        plant
    }

    pub fn add(&mut self, ends: [End; 2], delivery: [f32; 2], delay: Millis) {
        for (side, end) in ends.into_iter().enumerate() {
            self.sockets[end.node][end.port.index()].push((self.wires.len(), side));
        }
        // What a node sends must not reach another within the same step.
        let delay: Millis = delay.max(1);
        let wire = Wire { ends, delivery, delay, breaks: 0, unplugged: 0, epoch: 0, sent: [0; 2] };
        self.wires.push(wire);
    }

    pub fn move_end(&mut self, socket @ (wire, side): Socket, to: End) {
        let from: End = std::mem::replace(&mut self.wires[wire].ends[side], to);
        self.sockets[from.node][from.port.index()].retain(|other| *other != socket);
        self.sockets[to.node][to.port.index()].push(socket);
    }

    pub fn sockets(&self, end: End) -> &[Socket] {
        &self.sockets[end.node][end.port.index()]
    }

    /// A port that several links share keeps its carrier.
    pub fn has_carrier(&self, end: End) -> bool {
        match self.sockets(end) {
            [(wire, _)] if end.port != RADIO => self.wires[*wire].unplugged == 0,
            _ => true,
        }
    }

    pub fn far_end(&self, (wire, side): Socket) -> End {
        self.wires[wire].ends[1 - side]
    }

    /// The link from a port to the port with this address.
    pub fn towards(&self, from: End, mac: Mac) -> Option<Socket> {
        self.sockets(from).iter().copied().find(|socket| self.far_end(*socket).mac() == mac)
    }

    /// For each node that is up, the lowest node that usable links join it to.
    pub fn islands(&self, is_up: impl Fn(usize) -> bool) -> Vec<Option<usize>> {
        let mut lower: Vec<usize> = (0..self.sockets.len()).collect();
        let lowest = |lower: &mut [usize], mut node: usize| {
            while lower[node] != node {
                lower[node] = lower[lower[node]];
                node = lower[node];
            }
            node
        };
        for wire in self.wires.iter().filter(|wire| wire.is_usable()) {
            if wire.ends.iter().all(|end| is_up(end.node)) {
                let [a, b] = wire.ends.map(|end| lowest(&mut lower, end.node));
                lower[a.max(b)] = a.min(b);
            }
        }
        (0..lower.len()).map(|node| is_up(node).then(|| lowest(&mut lower, node))).collect()
    }
}
