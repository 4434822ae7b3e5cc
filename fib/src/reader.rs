//! Reading the tables.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use wire::NodeId;

use crate::entries::unpack_mac;
use crate::layout::{Fixed, LABELS, TerminalSlot};
use crate::trie::Readers;
use crate::{Label, Memory, NextHop, NextHopId, Port, PortFlags, PortId};

pub(crate) struct Tables {
    pub memory: Memory,
    pub readers: Readers,
    /// A bit for each access port that is up. Only the workers flood, so XDP lacks it.
    pub access_ports: AtomicU64,
}

/// A reader's handle on the tables. Clones share them.
#[derive(Clone)]
pub struct Fib {
    pub(crate) node_id: NodeId,
    pub(crate) tables: Arc<Tables>,
}

impl Fib {
    #[inline]
    pub(crate) fn fixed(&self) -> &Fixed {
        &self.tables.memory.fixed[0]
    }

    #[inline]
    pub(crate) fn terminals(&self) -> &[TerminalSlot] {
        &self.tables.memory.terminals
    }

    #[inline]
    pub fn node_id(&self) -> NodeId {
        self.node_id
    }

    #[inline]
    pub fn port(&self, id: PortId) -> Option<Port> {
        let slot = &self.fixed().ports[id.index()];
        let link = slot.link.load(Acquire);
        (link != 0).then(|| Port {
            ifindex: link as u32,
            mtu: (link >> 32) as u16,
            flags: PortFlags((link >> 48) as u16),
            mac: unpack_mac(slot.mac.load(Relaxed)),
        })
    }

    /// The access ports that are up.
    pub fn access_ports(&self) -> impl Iterator<Item = PortId> + use<> {
        ones(self.tables.access_ports.load(Acquire)).map(|bit| PortId::unpack(bit.into()))
    }

    #[inline]
    pub fn label(&self, node: NodeId) -> Label {
        let word = self.fixed().labels[node.get() as usize % LABELS].load(Acquire);
        Label { via: NextHopId::unpack(word), upstream: NextHopId::unpack(word >> 16) }
    }

    #[inline]
    pub fn next_hop(&self, id: NextHopId) -> Option<NextHop> {
        let slot = &self.fixed().next_hops[id.index()];
        let link = slot.link.load(Acquire);
        (link != 0).then(|| NextHop {
            port: PortId::unpack(link >> 48),
            mac: unpack_mac(link),
            mtu: slot.mtu.load(Relaxed) as u16,
        })
    }

    /// The next hop on the shortest path to `node`.
    #[inline]
    pub fn path_to(&self, node: NodeId) -> Option<NextHop> {
        self.next_hop(self.label(node).via)
    }

    /// This node's neighbours on the distribution tree.
    pub fn branches(&self) -> impl Iterator<Item = NextHopId> + use<> {
        let words = self.fixed().tree.each_ref().map(|word| word.load(Acquire));
        words
            .into_iter()
            .zip((0..).step_by(64))
            .flat_map(|(word, base)| ones(word).map(move |bit| NextHopId::unpack(base + bit)))
    }
}

/// The positions of the set bits.
pub(crate) fn ones(mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some(bit)
    })
}
