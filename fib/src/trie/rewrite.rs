//! Working out what a batch of changes does to the trie, without disturbing its readers.
//!
//! Each node that the batch touches is visited once: unpacked to 256 slots,
//! changed, and packed again. New nodes are built in free lines, and stores to
//! reachable ones are only noted, so a batch that runs out of memory leaves no trace.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::arena::Arena;
use super::level::{Chain, Level, Place, Subtree};
use super::lookup::slot;
use super::{ROOT_DEPTH, Route, RouteChange, is_guard, is_pointer, target};
use crate::TableFull;
use crate::layout::{GUARD_HIT, GUARD_LEN, GUARD_MASK, GUARD_MISS, NODE_ENTRIES, NODE_PART};
use crate::layout::{TRIE_GUARD, TRIE_LINE_WORDS, TRIE_POINTER};
use crate::reader::ones;

pub(super) struct Rewrite<'a> {
    words: &'a [AtomicU32],
    arena: &'a mut Arena,
    reserve: usize,
    /// The index and new value of each word that readers can reach.
    pub stores: Vec<(usize, u32)>,
    pub built: Vec<Range<u32>>,
    pub retired: Vec<Range<u32>>,
}

impl<'a> Rewrite<'a> {
    pub fn new(words: &'a [AtomicU32], arena: &'a mut Arena, reserve: usize) -> Self {
        Self { words, arena, reserve, stores: Vec::new(), built: Vec::new(), retired: Vec::new() }
    }

    pub fn root(&mut self, changes: &[RouteChange]) -> Result<(), TableFull> {
        for_each_slot(changes, 0..16, None, |index, cover, below| {
            let place = Place { path: (index as u128) << 112, depth: ROOT_DEPTH };
            let new = self.rewrite(Subtree::Entry(self.word(index)), place, cover, below)?;
            self.link(index, new, place)
        })
    }

    /// `cover` is the longest change that covers the whole subtree, and `changes` lie inside it.
    fn rewrite(
        &mut self,
        old: Subtree,
        place: Place,
        cover: Option<RouteChange>,
        changes: &[RouteChange],
    ) -> Result<Subtree, TableFull> {
        let mut only_slot = None;
        match (old, changes) {
            (Subtree::Entry(route), []) if !is_pointer(route) => {
                return Ok(Subtree::Entry(covered(route, cover)));
            }
            (Subtree::Entry(route), &[change]) if !is_pointer(route) => {
                let prefix = change.prefix.addr().to_bits();
                let len = change.prefix.prefix_len().into();
                let miss = covered(route, cover);
                let hit = covered(miss, Some(change));
                return Ok(if hit == miss {
                    Subtree::Entry(miss)
                } else {
                    Subtree::Chain(Chain { prefix, len, hit, miss })
                });
            }
            // One change that passes through a node seldom alters its shape, so do not unpack it.
            (Subtree::Entry(node), [change])
                if !is_guard(node)
                    && cover.is_none()
                    && usize::from(change.prefix.prefix_len()) > place.slot_len()
                    && self.runs(node) > 3 =>
            {
                let byte = place.byte_of(change.prefix.addr().to_bits());
                let index = slot(self.words, node, byte as u8);
                let new = self.rewrite(
                    Subtree::Entry(self.word(index)),
                    place.below(byte),
                    None,
                    changes,
                )?;
                if is_pointer(self.word(index))
                    && !matches!(new, Subtree::Entry(route) if !is_pointer(route))
                {
                    return self.link(index, new, place.below(byte)).map(|()| old);
                }
                only_slot = Some((byte, new));
            }
            _ => {}
        }

        let mut level = self.unpack(old, place);
        match only_slot {
            Some((byte, new)) => level.set(byte, new),
            None => for_each_slot(
                changes,
                8 * place.depth..place.slot_len(),
                cover,
                |byte, cover, below| {
                    if below.is_empty() && !is_pointer(level.slots[byte]) {
                        level.slots[byte] = covered(level.slots[byte], cover);
                    } else {
                        let new = self.rewrite(level.get(byte), place.below(byte), cover, below)?;
                        level.set(byte, new);
                    }
                    Ok(())
                },
            )?,
        }
        let node = match old {
            Subtree::Entry(entry) if is_pointer(entry) && !is_guard(entry) => Some(entry),
            _ => None,
        };
        self.pack(&level, place, node)
    }

    fn unpack(&mut self, subtree: Subtree, place: Place) -> Level {
        let filled = |entry: u32| Level { slots: [entry; 256], chains: Vec::new() };
        let chain = match subtree {
            Subtree::Chain(chain) => chain,
            Subtree::Entry(route) if !is_pointer(route) => return filled(route),
            Subtree::Entry(guard) if is_guard(guard) => self.retire_guard(guard),
            Subtree::Entry(node) => {
                let mut level = filled(0);
                let mut index = target(node) + NODE_ENTRIES - 1;
                let mut run_start = 0;
                for part in 0..NODE_ENTRIES {
                    for bit in ones((self.word(target(node) + part) % (1 << NODE_PART)).into()) {
                        let next_start = part * NODE_PART + bit as usize;
                        level.slots[run_start..next_start].fill(self.word(index));
                        (run_start, index) = (next_start, index + 1);
                    }
                }
                level.slots[run_start..].fill(self.word(index));
                return level;
            }
        };
        let mut level = filled(chain.miss);
        let byte = place.byte_of(chain.prefix);
        match place.slot_len().checked_sub(chain.len) {
            Some(spare_bits) => level.slots[byte..][..1 << spare_bits].fill(chain.hit),
            None => level.set(byte, Subtree::Chain(chain)),
        }
        level
    }

    /// The smallest form of a level, which was unpacked from `node` if that is given.
    fn pack(
        &mut self,
        level: &Level,
        place: Place,
        node: Option<u32>,
    ) -> Result<Subtree, TableFull> {
        let starts = level.starts();
        let packed = if starts.len() == 1 {
            Subtree::Entry(level.slots[0])
        } else if let Some((slots, miss)) = level.lone_prefix(&starts) {
            let below = place.below(slots.start);
            Subtree::Chain(match level.get(slots.start) {
                Subtree::Chain(chain) if chain.miss == miss => chain,
                Subtree::Entry(guard)
                    if is_guard(guard) && self.word(target(guard) + GUARD_MISS) == miss =>
                {
                    self.retire_guard(guard)
                }
                other => {
                    let len = place.slot_len() - slots.len().ilog2() as usize;
                    Chain { prefix: below.path, len, hit: self.store(other, below)?, miss }
                }
            })
        } else {
            return self.store_node(level, &starts, place, node).map(Subtree::Entry);
        };
        self.retired.extend(node.map(|node| lines(node, NODE_ENTRIES + self.runs(node))));
        Ok(packed)
    }

    /// Stores a level as a node. The `old` node is kept if only its entries differ.
    fn store_node(
        &mut self,
        level: &Level,
        starts: &[u8],
        place: Place,
        old: Option<u32>,
    ) -> Result<u32, TableFull> {
        let mut node: ArrayVec<u32, { NODE_ENTRIES + 256 }> =
            [0; NODE_ENTRIES].into_iter().collect();
        for byte in starts.iter().copied().map(usize::from) {
            node[byte / NODE_PART] |= 1 << (byte % NODE_PART);
            node.push(self.store(level.get(byte), place.below(byte))?);
        }
        let mut before = 0;
        for header in &mut node[..NODE_ENTRIES] {
            let started = header.count_ones();
            *header |= before << NODE_PART;
            before += started;
        }
        if let Some(old) = old {
            let words = self.words;
            let mut changed = (target(old)..)
                .zip(node.iter().copied())
                .filter(|&(at, new)| words[at].load(Relaxed) != new)
                .peekable();
            if changed.peek().is_none_or(|(at, _)| *at >= target(old) + NODE_ENTRIES) {
                self.stores.extend(changed);
                return Ok(old);
            }
            self.retired.push(lines(old, NODE_ENTRIES + self.runs(old)));
        }
        self.build(&node)
    }

    /// The entry for a subtree. A chain within one level is a node, which is quicker to read.
    fn store(&mut self, subtree: Subtree, place: Place) -> Result<u32, TableFull> {
        match subtree {
            Subtree::Entry(entry) => Ok(entry),
            Subtree::Chain(chain) if chain.len <= place.slot_len() => {
                let level = self.unpack(subtree, place);
                self.store_node(&level, &level.starts(), place, None)
            }
            Subtree::Chain(Chain { prefix, len, hit, miss }) => {
                let mut guard = [0; GUARD_LEN + 1];
                let as_in_packet =
                    |bits: u128| -> [u32; 4] { zerocopy::transmute!(bits.to_be_bytes()) };
                guard[..GUARD_MASK].copy_from_slice(&as_in_packet(prefix));
                guard[GUARD_MASK..GUARD_HIT]
                    .copy_from_slice(&as_in_packet(u128::MAX << (128 - len)));
                (guard[GUARD_HIT], guard[GUARD_MISS], guard[GUARD_LEN]) = (hit, miss, len as u32);
                Ok(self.build(&guard)? | TRIE_GUARD)
            }
        }
    }

    /// Retires a guard, and returns its contents as a chain.
    fn retire_guard(&mut self, guard: u32) -> Chain {
        self.retired.push(lines(guard, GUARD_LEN + 1));
        let word = |index: usize| self.word(target(guard) + index);
        let prefix = u128::from_be_bytes(zerocopy::transmute!([0, 1, 2, 3].map(word)));
        Chain {
            prefix,
            len: word(GUARD_LEN) as usize,
            hit: word(GUARD_HIT),
            miss: word(GUARD_MISS),
        }
    }

    fn link(&mut self, index: usize, subtree: Subtree, place: Place) -> Result<(), TableFull> {
        let entry = self.store(subtree, place)?;
        self.stores.extend((entry != self.word(index)).then_some((index, entry)));
        Ok(())
    }

    fn build(&mut self, content: &[u32]) -> Result<u32, TableFull> {
        if self.arena.free_lines() <= self.reserve {
            return Err(TableFull);
        }
        let lines =
            self.arena.take(content.len().div_ceil(TRIE_LINE_WORDS) as u32).ok_or(TableFull)?;
        let pointer = lines.start | TRIE_POINTER;
        self.built.push(lines);
        self.words[target(pointer)..]
            .iter()
            .zip(content)
            .for_each(|(word, value)| word.store(*value, Relaxed));
        Ok(pointer)
    }

    fn runs(&self, node: u32) -> usize {
        slot(self.words, node, 255) + 1 - target(node) - NODE_ENTRIES
    }

    fn word(&self, index: usize) -> u32 {
        self.words[index].load(Relaxed)
    }
}

fn lines(pointer: u32, words: usize) -> Range<u32> {
    let first = target(pointer) / TRIE_LINE_WORDS;
    first as u32..(first + words.div_ceil(TRIE_LINE_WORDS)) as u32
}

/// A change takes the place of the routes under it that are not more specific.
fn covered(route: u32, cover: Option<RouteChange>) -> u32 {
    cover
        .filter(|it| Route(route).prefix_len() <= it.prefix.prefix_len())
        .map_or(route, |it| it.route.0)
}

/// Visits the slots that the changes affect, in a level that decides these `bits` of an
/// address. Gives each the longest change that covers it, and those that lie inside it.
fn for_each_slot(
    mut changes: &[RouteChange],
    bits: Range<usize>,
    cover: Option<RouteChange>,
    mut visit: impl FnMut(usize, Option<RouteChange>, &[RouteChange]) -> Result<(), TableFull>,
) -> Result<(), TableFull> {
    let slots = 1 << bits.len();
    let mut index = 0;
    let slot_of = |change: &RouteChange| {
        (change.prefix.addr().to_bits() >> (128 - bits.end)) as usize % slots
    };
    // The changes that cover the slot, the longest last, each with the slot where it ends.
    let mut open: ArrayVec<(usize, RouteChange), 18> =
        cover.map(|it| (slots, it)).into_iter().collect();
    while index < slots {
        while open.last().is_some_and(|(end, _)| *end <= index) {
            open.pop();
        }
        while let [change, rest @ ..] = changes
            && slot_of(change) == index
            && let Some(spare_bits) = bits.end.checked_sub(change.prefix.prefix_len().into())
        {
            open.push((index + (1 << spare_bits), *change));
            changes = rest;
        }
        let inside;
        (inside, changes) =
            changes.split_at(changes.iter().take_while(|it| slot_of(it) == index).count());
        if open.is_empty() && inside.is_empty() {
            index = changes.first().map_or(slots, slot_of);
        } else {
            visit(index, open.last().map(|(_, change)| *change), inside)?;
            index += 1;
        }
    }
    Ok(())
}
