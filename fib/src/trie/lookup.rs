//! Looking addresses up.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::avx512::Avx512;
use super::grace::Epoch;
use super::{ROOT_DEPTH, Route, is_guard, is_pointer, target};
use crate::layout::{GUARD_HIT, GUARD_LEN, GUARD_MASK, GUARD_MISS, NODE_ENTRIES, NODE_PART};
use crate::{Fib, cpu};

/// The most lookups that are in flight together.
pub(super) const LANES: usize = 64;

/// One thread's handle for reading the trie.
pub struct RouteReader {
    fib: Fib,
    epoch: Arc<Epoch>,
    vectors: Option<Avx512>,
}

impl RouteReader {
    pub fn new(fib: &Fib) -> Self {
        Self { fib: fib.clone(), epoch: fib.tables.readers.register(), vectors: Avx512::detect() }
    }

    /// A reader that never uses AVX-512, for comparison in tests and benchmarks.
    pub fn portable(fib: &Fib) -> Self {
        Self { vectors: None, ..Self::new(fib) }
    }

    #[inline]
    pub fn lookup(&mut self, address: &[u8; 16]) -> Route {
        let words = &*self.fib.tables.memory.trie;
        self.epoch.protect(|| finish(words, root(words, address), address, ROOT_DEPTH))
    }

    /// Looks up a batch. This is much faster than single lookups, because the cache misses overlap.
    pub fn lookup_all(&mut self, addresses: &[[u8; 16]], routes: &mut [Route]) {
        assert_eq!(addresses.len(), routes.len());
        let words = &*self.fib.tables.memory.trie;
        self.epoch.protect(|| {
            for (addresses, routes) in addresses.chunks(LANES).zip(routes.chunks_mut(LANES)) {
                let done =
                    self.vectors.map_or(0, |vectors| vectors.lookup(words, addresses, routes));
                let (addresses, routes) = (&addresses[done..], &mut routes[done..]);
                cpu::with_bit_instructions(
                    #[inline(always)]
                    || lookup_in_parallel(words, addresses, routes),
                );
            }
        });
    }
}

/// Takes all lookups down the trie together, a level at a time, and prefetches each word.
#[inline(always)]
fn lookup_in_parallel(words: &[AtomicU32], addresses: &[[u8; 16]], routes: &mut [Route]) {
    // The lanes that are still at a pointer. The list is updated without a branch.
    let (mut lanes, mut live) = ([0u8; LANES], 0);
    for (lane, (address, route)) in addresses.iter().zip(&mut *routes).enumerate() {
        route.0 = root(words, address);
        lanes[live % LANES] = lane as u8;
        live += usize::from(is_pointer(route.0));
    }
    let mut slots = [0; LANES];
    let mut depth = ROOT_DEPTH;
    while live > 0 {
        let mut at_nodes = 0;
        for index in 0..std::mem::take(&mut live) {
            let lane = lanes[index % LANES];
            let (address, route) = (&addresses[usize::from(lane)], &mut routes[usize::from(lane)]);
            if is_guard(route.0) {
                *route = finish(words, route.0, address, depth);
            } else {
                let slot = slot(words, route.0, address[depth % 16]);
                cpu::prefetch(words, slot);
                (lanes[at_nodes % LANES], slots[at_nodes % LANES]) = (lane, slot);
                at_nodes += 1;
            }
        }
        for (index, slot) in slots[..at_nodes].iter().enumerate() {
            let lane = lanes[index];
            let entry = words[*slot].load(Acquire);
            routes[usize::from(lane)].0 = entry;
            // For a route this is line 0, which is in the cache anyway.
            cpu::prefetch(words, target(entry) * usize::from(is_pointer(entry)));
            lanes[live % LANES] = lane;
            live += usize::from(is_pointer(entry));
        }
        depth += 1;
    }
}

#[inline(always)]
fn root(words: &[AtomicU32], address: &[u8; 16]) -> u32 {
    words[usize::from(u16::from_be_bytes([address[0], address[1]]))].load(Acquire)
}

/// The index of the word that holds a node's entry for `byte`.
#[inline(always)]
pub(super) fn slot(words: &[AtomicU32], node: u32, byte: u8) -> usize {
    let (part, bit) = (usize::from(byte) / NODE_PART, usize::from(byte) % NODE_PART);
    let header = words[target(node) + part].load(Relaxed);
    let (before, started) = (header >> NODE_PART, (header << (31 - bit)).count_ones());
    target(node) + NODE_ENTRIES - 1 + (before + started) as usize
}

/// Follows `entry`, which decides the address's byte at `depth`, to the end.
#[inline]
pub(super) fn finish(
    words: &[AtomicU32],
    mut entry: u32,
    address: &[u8; 16],
    mut depth: usize,
) -> Route {
    while is_pointer(entry) {
        if is_guard(entry) {
            let guard = &words[target(entry)..][..=GUARD_LEN];
            let word = |index: usize| guard[index].load(Relaxed);
            let parts = address.as_chunks::<4>().0.iter().map(|part| u32::from_ne_bytes(*part));
            let differ = parts
                .zip(0..)
                .fold(0, |all, (part, at)| all | (part ^ word(at)) & word(GUARD_MASK + at));
            entry = word(if differ == 0 { GUARD_HIT } else { GUARD_MISS });
            depth = word(GUARD_LEN) as usize / 8;
        } else {
            entry = words[slot(words, entry, address[depth])].load(Acquire);
            depth += 1;
        }
    }
    Route(entry)
}
