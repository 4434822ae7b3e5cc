//! The claims of nodes to a terminal or an address. Of several claims to one, the latest wins.

use std::hash::Hash;

use hashbrown::HashMap;
use smallvec::SmallVec;
use wire::NodeId;
use wire::wmrp::{Clock, Header, Key};

/// When a claim was made, and by whom.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub clock: Clock,
    pub node: NodeId,
}

impl Stamp {
    pub fn of(header: Header) -> Self {
        Self { clock: header.clock, node: header.key.originator }
    }

    /// The later clock wins, and then the higher node ID.
    pub fn beats(self, other: Self) -> bool {
        self.clock.is_after(other.clock) || (self.clock == other.clock && self.node > other.node)
    }
}

pub(super) struct Claim<V> {
    /// The message that makes the claim.
    pub key: Key,
    clock: Clock,
    pub value: V,
}

impl<V> Claim<V> {
    fn stamp(&self) -> Stamp {
        Stamp { clock: self.clock, node: self.key.originator }
    }
}

pub(super) struct Claims<K, V>(HashMap<K, SmallVec<[Claim<V>; 1]>>);

impl<K, V> Default for Claims<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Copy + Eq + Hash, V> Claims<K, V> {
    pub fn add(&mut self, subject: K, header: Header, value: V) {
        self.0.entry(subject).or_default().push(Claim {
            key: header.key,
            clock: header.clock,
            value,
        });
    }

    /// Gives a claim the clock of a later version of its message. Returns true if the subject has no other claim.
    pub fn refresh(&mut self, subject: K, header: Header) -> bool {
        let claims = self.0.get_mut(&subject).map_or(&mut [][..], SmallVec::as_mut_slice);
        claims
            .iter_mut()
            .filter(|claim| claim.key == header.key)
            .for_each(|claim| claim.clock = header.clock);
        claims.len() == 1
    }

    pub fn remove(&mut self, subject: K, key: Key) {
        if let Some(claims) = self.0.get_mut(&subject) {
            claims.retain(|claim| claim.key != key);
            if claims.is_empty() {
                self.0.remove(&subject);
            }
        }
    }

    pub fn about(&self, subject: K) -> &[Claim<V>] {
        self.0.get(&subject).map_or(&[], SmallVec::as_slice)
    }

    pub fn winner(&self, subject: K) -> Option<&Claim<V>> {
        self.about(subject)
            .iter()
            .reduce(|best, next| if next.stamp().beats(best.stamp()) { next } else { best })
    }

    pub fn subjects(&self) -> impl Iterator<Item = K> {
        self.0.keys().copied()
    }
}
