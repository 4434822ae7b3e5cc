//! The paths to other nodes: a label names a set of paths, and each path a next hop.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU64};

use wire::tunnel::Tunnel;
use wire::{Mac, NodeId};

use crate::entries::{pack_mac, unpack_mac};
use crate::layout::{
    LABELS, NEIGHBOR_BUCKETS, NEIGHBOR_KEY_BITS, NEIGHBOR_WINDOW, NEXT_HOP_BITS, NODE_ID_BITS,
};
use crate::reader::ones;
use crate::{Fib, Label, NextHop, NextHopId, PathSetId, PortId, TableFull};

const COUNT_SHIFT: u32 = 60;

impl Fib {
    #[inline]
    pub fn label(&self, node: NodeId) -> Label {
        let word = self.fixed().labels[node.get() as usize % LABELS].load(Acquire);
        Label { via: PathSetId::unpack(word), upstream: NextHopId::unpack(word >> 16) }
    }

    #[inline]
    pub fn next_hop(&self, id: NextHopId) -> Option<NextHop> {
        let slot = &self.fixed().next_hops[id.index()];
        let link = Some(slot.link.load(Acquire)).filter(|link| *link != 0)?;
        Some(NextHop {
            node: NodeId::new(slot.node.load(Relaxed) % LABELS as u32)?,
            port: PortId::unpack(link >> 48),
            mac: unpack_mac(link),
            mtu: slot.mtu.load(Relaxed),
        })
    }

    /// The smallest link MTU on the shortest paths to `node`, or 0 if it is not known.
    #[inline]
    pub fn path_mtu(&self, node: NodeId) -> u16 {
        self.path_mtu_slot(node).load(Relaxed)
    }

    #[inline]
    pub(crate) fn path_mtu_slot(&self, node: NodeId) -> &AtomicU16 {
        &self.tables.memory.path_mtus[0].by_node[node.get() as usize % LABELS]
    }

    /// The next hops on the shortest paths to `node`.
    pub fn paths_to(&self, node: NodeId) -> impl Iterator<Item = NextHop> {
        let set = self.path_set(node);
        (0..set >> COUNT_SHIFT).filter_map(move |index| self.next_hop(member(set, index)))
    }

    /// The next hop for a tunnel's flow, marked as carrying data.
    #[inline]
    pub fn take_path(&self, tunnel: &Tunnel) -> Option<NextHop> {
        self.take_next_hop(self.path_for(tunnel)?)
    }

    /// Like [`Self::take_path`], for a frame that came in on `ingress`. The frame does not leave by
    /// that port if the next hop has a relay hop.
    #[inline]
    pub fn take_onward_path(&self, tunnel: &Tunnel, ingress: PortId) -> Option<NextHop> {
        let id = self.path_for(tunnel)?;
        if self.next_hop(id)?.port == ingress
            && let Some(relay) = self.take_next_hop(self.relay_hop(id))
        {
            return Some(relay);
        }
        self.take_next_hop(id)
    }

    fn relay_hop(&self, id: NextHopId) -> NextHopId {
        NextHopId::unpack(self.fixed().next_hops[id.index()].node.load(Relaxed) >> NODE_ID_BITS)
    }

    #[inline]
    fn path_for(&self, tunnel: &Tunnel) -> Option<NextHopId> {
        let set = self.path_set(NodeId::new(tunnel.egress)?);
        let index = match set >> COUNT_SHIFT {
            0 | 1 => 0,
            count => ((self.hash(tunnel.bottom_label().into()) >> 32) * count) >> 32,
        };
        Some(member(set, index))
    }

    /// A next hop, marked as carrying data.
    #[inline]
    pub fn take_next_hop(&self, id: NextHopId) -> Option<NextHop> {
        let hop = self.next_hop(id)?;
        let used = &self.fixed().next_hops[id.index()].used;
        // Reading first keeps the cache line shared between cores.
        if used.load(Relaxed) == 0 {
            used.store(1, Relaxed);
        }
        Some(hop)
    }

    /// Whether either engine has sent to a next hop since the last call.
    pub fn take_next_hop_used(&self, id: NextHopId) -> bool {
        let used = &self.fixed().next_hops[id.index()].used;
        used.load(Relaxed) != 0 && used.swap(0, Relaxed) != 0
    }

    /// The Rbridge that has this address on this port's link.
    #[inline]
    pub fn neighbor(&self, port: PortId, mac: Mac) -> Option<NextHop> {
        let key = link(port, mac);
        let mut entries = self.neighbor_window(key).iter().map(|slot| slot.load(Acquire));
        let entry = entries.find(|entry| entry % (1 << NEIGHBOR_KEY_BITS) == key)?;
        self.next_hop(NextHopId::unpack((entry >> NEIGHBOR_KEY_BITS) as u32))
    }

    /// This node's links on the distribution tree.
    pub fn branches(&self) -> impl Iterator<Item = NextHopId> + use<> {
        let words = self.fixed().tree.each_ref().map(|word| word.load(Acquire));
        words
            .into_iter()
            .zip((0..).step_by(64))
            .flat_map(|(word, base)| ones(word).map(move |bit| NextHopId::unpack(base + bit)))
    }

    #[inline]
    fn path_set(&self, node: NodeId) -> u64 {
        self.fixed().path_sets[self.label(node).via.index()].load(Acquire)
    }

    #[inline]
    fn neighbor_window(&self, key: u64) -> &[AtomicU64] {
        &self.fixed().by_address[(self.hash(key) >> 32) as usize % NEIGHBOR_BUCKETS..]
            [..NEIGHBOR_WINDOW]
    }

    /// Only the writer may call this.
    pub(crate) fn set_path_set(&self, id: PathSetId, hops: &[NextHopId]) {
        let members = hops.iter().rfold(0, |set, hop| set << NEXT_HOP_BITS | hop.index() as u64);
        let set = members | (hops.len() as u64) << COUNT_SHIFT;
        self.fixed().path_sets[id.index()].store(set, Release);
    }

    /// Only the writer may call this.
    pub(crate) fn set_next_hop(
        &self,
        id: NextHopId,
        hop: Option<NextHop>,
    ) -> Result<(), TableFull> {
        let slot = &self.fixed().next_hops[id.index()];
        let (old, new) = (slot.link.load(Relaxed), hop.map_or(0, |hop| link(hop.port, hop.mac)));
        let entry = |key: u64| key | (id.index() as u64) << NEIGHBOR_KEY_BITS;
        let slot_with = |key: u64, entry: u64| {
            self.neighbor_window(key).iter().find(|slot| slot.load(Relaxed) == entry)
        };
        if old != new {
            if new != 0 {
                slot_with(new, 0).ok_or(TableFull)?.store(entry(new), Release);
            }
            if let Some(stale) = slot_with(old, entry(old)) {
                stale.store(0, Release);
            }
        }
        if let Some(hop) = hop {
            slot.mtu.store(hop.mtu, Relaxed);
            let relay = if old == new { self.relay_hop(id) } else { NextHopId::NONE };
            slot.node.store(pack_node(hop.node.get(), relay), Relaxed);
        }
        slot.link.store(new, Release);
        Ok(())
    }

    /// Only the writer may call this.
    pub(crate) fn set_relay_hop(&self, id: NextHopId, relay: NextHopId) {
        let node = &self.fixed().next_hops[id.index()].node;
        node.store(pack_node(node.load(Relaxed) % LABELS as u32, relay), Relaxed);
    }
}

fn pack_node(node: u32, relay: NextHopId) -> u32 {
    node | (relay.index() as u32) << NODE_ID_BITS
}

#[inline]
fn link(port: PortId, mac: Mac) -> u64 {
    pack_mac(mac) | (port.index() as u64) << 48
}

#[inline]
fn member(set: u64, index: u64) -> NextHopId {
    NextHopId::unpack((set >> (index * NEXT_HOP_BITS as u64)) as u32)
}
