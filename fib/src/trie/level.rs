//! The unpacked form of the trie's nodes, in which they are changed.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::is_pointer;
use crate::reader::ones;

/// What lies under a slot.
#[derive(Clone, Copy)]
pub(super) enum Subtree {
    Entry(u32),
    /// A chain that is not stored yet, since the level above may lengthen it.
    Chain(Chain),
}

/// `hit` for addresses in one prefix, and the route `miss` for all others.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    pub prefix: u128,
    pub len: usize,
    pub hit: u32,
    pub miss: u32,
}

/// A subtree's position: the address bytes that lead to it, and their number.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub path: u128,
    pub depth: usize,
}

impl Place {
    pub fn below(self, byte: usize) -> Self {
        Self { path: self.path | (byte as u128) << (120 - 8 * self.depth), depth: self.depth + 1 }
    }

    pub fn byte_of(self, address: u128) -> usize {
        usize::from(address.to_be_bytes()[self.depth])
    }

    /// The prefix length of each slot at this position.
    pub fn slot_len(self) -> usize {
        8 * self.depth + 8
    }
}

/// An unpacked node. A slot with the value `CHAIN + n` stands for `chains[n]`.
pub(super) struct Level {
    pub slots: [u32; 256],
    pub chains: Vec<Chain>,
}

/// A value above any real pointer.
const CHAIN: u32 = 0xffff_f000;

impl Level {
    pub fn get(&self, byte: usize) -> Subtree {
        match self.slots[byte].checked_sub(CHAIN) {
            Some(index) => Subtree::Chain(self.chains[index as usize]),
            None => Subtree::Entry(self.slots[byte]),
        }
    }

    pub fn set(&mut self, byte: usize, subtree: Subtree) {
        self.slots[byte] = match subtree {
            Subtree::Entry(entry) => entry,
            Subtree::Chain(chain) => {
                self.chains.push(chain);
                CHAIN + self.chains.len() as u32 - 1
            }
        };
    }

    /// The first slot of each run of equal ones.
    pub fn starts(&self) -> ArrayVec<u8, 256> {
        // This takes two loops, so that the first has no branch and compiles to vector code.
        let mut differs = [1u8; 256];
        for ((differs, slot), before) in
            differs[1..].iter_mut().zip(&self.slots[1..]).zip(&self.slots)
        {
            *differs = u8::from(slot != before);
        }
        let mut starts = ArrayVec::new();
        for (eight, first) in differs.as_chunks::<8>().0.iter().zip((0..=255u8).step_by(8)) {
            starts.extend(ones(u64::from_le_bytes(*eight)).map(|bit| first + bit as u8 / 8));
        }
        starts
    }

    /// If all slots but those of one prefix hold one route: those slots, and the route.
    pub fn lone_prefix(&self, starts: &[u8]) -> Option<(Range<usize>, u32)> {
        let (first, last) = (self.slots[0], self.slots[255]);
        let choices = match *starts {
            [_, start] => [(start.into()..256, first), (0..start.into(), last)],
            [_, start, end] if first == last => [(start.into()..end.into(), first), (0..0, first)],
            _ => return None,
        };
        let is_prefix = |slots: &Range<usize>| {
            slots.len().is_power_of_two() && slots.start.is_multiple_of(slots.len())
        };
        choices.into_iter().find(|(slots, miss)| is_prefix(slots) && !is_pointer(*miss))
    }
}
