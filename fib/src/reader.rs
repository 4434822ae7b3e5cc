//! Reading the tables.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use wire::{NodeId, Vlan};

use crate::entries::unpack_mac;
use crate::layout::{Fixed, HASH_MULTIPLIER, TerminalSlot};
use crate::trie::Readers;
use crate::{Duty, Memory, Port, PortFlags, PortId};

pub(crate) struct Tables {
    pub memory: Memory,
    pub readers: Readers,
    /// A bit for each port that is forwarding, or on standby. XDP needs neither: only a forwarding
    /// port has terminals.
    pub forwarding: AtomicU64,
    pub standby: AtomicU64,
    /// A bit for each port that faces terminals and is up.
    pub access_ports: AtomicU64,
}

/// A reader's handle on the tables. Clones share the same tables.
#[derive(Clone)]
pub struct Fib {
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
        NodeId::new(self.fixed().node_id.load(Relaxed)).expect("the writer stores only node IDs")
    }

    #[inline]
    pub fn seed(&self) -> u64 {
        self.fixed().seed.load(Relaxed)
    }

    /// A seeded hash. Use its high bits, which are mixed best.
    #[inline]
    pub(crate) fn hash(&self, word: u64) -> u64 {
        let hash = (word ^ self.seed()).wrapping_mul(HASH_MULTIPLIER);
        (hash ^ hash >> 32).wrapping_mul(HASH_MULTIPLIER)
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

    #[inline]
    pub fn duty(&self, id: PortId) -> Duty {
        let has = |ports: &AtomicU64| ports.load(Acquire) >> id.index() & 1 == 1;
        if has(&self.tables.forwarding) {
            Duty::Forwarding
        } else if has(&self.tables.standby) {
            Duty::Standby
        } else {
            Duty::Listening
        }
    }

    /// Whether this VLAN of a port is a port of its own, which the kernel gives the VLAN's frames to.
    #[inline]
    pub fn has_vlan_port(&self, id: PortId, vlan: Vlan) -> bool {
        let ports = &self.tables.memory.trunks[0].by_vlan[usize::from(vlan.get())];
        ports.load(Relaxed) >> id.index() & 1 == 1
    }

    /// Tells the watching program which ports to report on, as bits.
    pub fn set_watched(&self, ports: u64) {
        self.fixed().watched_ports.store(ports, Relaxed);
    }

    /// The ports that face terminals and are up.
    pub fn access_ports(&self) -> impl Iterator<Item = PortId> + use<> {
        ones(self.tables.access_ports.load(Acquire)).map(|bit| PortId::unpack(bit.into()))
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
