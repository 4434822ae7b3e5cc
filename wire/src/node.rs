//! The identity of an Rbridge.

use std::fmt;

use crate::Mac;

/// The 20-bit name of an Rbridge, which is also the label of tunnels to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u32);

impl NodeId {
    /// The highest ID. The 16 labels above it are reserved.
    pub const MAX: u32 = 0xf_ffef;
    /// MPLS reserves the labels below this, so they are never derived.
    pub const FIRST_DERIVED: u32 = 16;
    const AGENT_PREFIX: [u8; 3] = [0x02, b'W', b'M'];

    #[inline]
    pub const fn new(id: u32) -> Option<Self> {
        if id >= 1 && id <= Self::MAX { Some(Self(id)) } else { None }
    }

    #[inline]
    pub const fn get(self) -> u32 {
        self.0
    }

    /// The ID of a node that has none configured: FNV-1a of one of its addresses.
    pub fn derive(mac: Mac) -> Self {
        let hash = fnv1a(mac.0);
        let span = u64::from(Self::MAX - Self::FIRST_DERIVED + 1);
        Self(Self::FIRST_DERIVED + (hash % span) as u32)
    }

    /// The source of the proxy replies and probes that this node sends to terminals.
    pub fn agent_mac(self) -> Mac {
        let [a, b, c] = Self::AGENT_PREFIX;
        let [_, d, e, f] = self.0.to_be_bytes();
        Mac([a, b, c, d, e, f])
    }

    /// The address of the host's own interface on the mesh.
    pub fn host_mac(self) -> Mac {
        let mut mac = self.agent_mac();
        mac.0[3] |= 0x10;
        mac
    }

    /// The host's address on a node whose ID is derived from `mac`. It does not use the ID, which
    /// may collide with another node's.
    pub fn derive_host_mac(mac: Mac) -> Mac {
        let [a, b, c, d, e, ..] = fnv1a(mac.0).to_le_bytes();
        Mac([0x06, a, b, c, d, e])
    }

    /// Whether `mac` is the [`agent_mac`](Self::agent_mac) of any node.
    #[inline]
    pub fn is_agent_mac(mac: Mac) -> bool {
        mac.0[..3] == Self::AGENT_PREFIX && mac.0[3] < 0x10
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The 64-bit FNV-1a hash.
pub(crate) fn fnv1a(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_matches_the_published_vector() {
        assert_eq!(fnv1a(*b"foobar"), 0x8594_4171_f739_67e8);
    }

    #[test]
    fn derived_ids_avoid_the_reserved_labels_and_spread() {
        let ids: std::collections::BTreeSet<u32> = (0..=255)
            .map(|last| NodeId::derive(Mac([0, 0x0f, 0xea, 0xf6, 0x37, last])).get())
            .collect();
        assert_eq!(ids.len(), 256);
        assert!(ids.iter().all(|id| (16..=NodeId::MAX).contains(id)));
    }
}
