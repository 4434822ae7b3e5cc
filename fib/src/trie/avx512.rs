//! Sixteen lookups to an instruction, on processors that have AVX-512.
//!
//! A gather reads each aligned word whole, and x86 keeps loads in order, so these
//! reads see what the atomic loads of the portable path would.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::sync::atomic::AtomicU32;

use super::lookup::{LANES, finish};
use super::{ROOT_DEPTH, Route, is_pointer};
use crate::layout::{NODE_ENTRIES, NODE_PART};

const WIDTH: usize = 16;
/// When no more lookups than this go deeper, another level of gathers costs more than it saves.
const MAX_SCALAR_LOOKUPS: u32 = 3;

/// Proof that the processor has the instructions.
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512vpopcntdq")
            && is_x86_feature_detected!("popcnt"))
        .then_some(Self(()))
    }

    /// Looks up only whole vectors of addresses, and returns the number of addresses done.
    #[inline]
    pub fn lookup(
        self,
        words: &[AtomicU32],
        addresses: &[[u8; 16]],
        routes: &mut [Route],
    ) -> usize {
        let (addresses, _) = addresses.as_chunks::<WIDTH>();
        // SAFETY: `detect` found the features.
        unsafe { lookup_in_parallel(words, addresses, routes.as_chunks_mut().0) };
        addresses.len() * WIDTH
    }
}

#[target_feature(enable = "avx512f,avx512vpopcntdq,popcnt")]
fn lookup_in_parallel(
    words: &[AtomicU32],
    addresses: &[[[u8; 16]; WIDTH]],
    routes: &mut [[Route; WIDTH]],
) {
    let all = |value: usize| _mm512_set1_epi32(value as i32);
    let last_word = all(words.len().min(i32::MAX as usize) - 1);
    let gather = |others: __m512i, lanes: __mmask16, indices: __m512i| {
        // SAFETY: the indices are held within `words`.
        unsafe {
            _mm512_mask_i32gather_epi32::<4>(
                others,
                lanes,
                _mm512_min_epu32(indices, last_word),
                words.as_ptr().cast(),
            )
        }
    };
    let byte_of = |word: __m512i, index: __m512i| {
        _mm512_and_si512(_mm512_srlv_epi32(word, _mm512_slli_epi32::<3>(index)), all(0xff))
    };
    // The lanes whose entry points to a node, and not to a guard.
    let at_node =
        |entries: __m512i| _mm512_cmpeq_epi32_mask(_mm512_srli_epi32::<30>(entries), all(2));

    // For each vector: the addresses' first two words, and their entries so far.
    let mut vectors = [([all(0); 2], all(0)); LANES / WIDTH];
    let vectors = &mut vectors[..addresses.len()];
    for ((halves, entries), addresses) in vectors.iter_mut().zip(addresses) {
        let [a, b, c, d]: [__m512i; 4] = zerocopy::transmute!(*addresses);
        let order = _mm512_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28, 1, 5, 9, 13, 17, 21, 25, 29);
        let (low, high) =
            (_mm512_permutex2var_epi32(a, order, b), _mm512_permutex2var_epi32(c, order, d));
        *halves =
            [_mm512_shuffle_i64x2::<0x44>(low, high), _mm512_shuffle_i64x2::<0xee>(low, high)];
        let root = _mm512_or_si512(
            _mm512_slli_epi32::<8>(byte_of(halves[0], all(0))),
            byte_of(halves[0], all(1)),
        );
        *entries = gather(all(0), !0, root);
    }

    let mut depth = ROOT_DEPTH;
    while depth < 8
        && vectors.iter().map(|(_, entries)| at_node(*entries).count_ones()).sum::<u32>()
            > MAX_SCALAR_LOOKUPS
    {
        for (halves, entries) in &mut *vectors {
            // The shift to a word's index also drops the entry's flags.
            let node = _mm512_slli_epi32::<4>(*entries);
            let lanes = at_node(*entries);
            let byte = byte_of(halves[depth / 4], all(depth % 4));
            // For a byte, this is division by 24.
            let part = _mm512_srli_epi32::<12>(_mm512_mullo_epi32(byte, all(171)));
            let bit = _mm512_sub_epi32(byte, _mm512_mullo_epi32(part, all(NODE_PART)));
            let header = gather(all(0), lanes, _mm512_add_epi32(node, part));
            let before = _mm512_srli_epi32::<{ NODE_PART as u32 }>(header);
            let started =
                _mm512_popcnt_epi32(_mm512_sllv_epi32(header, _mm512_sub_epi32(all(31), bit)));
            let slot = _mm512_add_epi32(
                _mm512_add_epi32(node, all(NODE_ENTRIES - 1)),
                _mm512_add_epi32(before, started),
            );
            *entries = gather(*entries, lanes, slot);
        }
        depth += 1;
    }

    for (((_, entries), addresses), routes) in vectors.iter().zip(addresses).zip(routes) {
        let found: [u32; WIDTH] = zerocopy::transmute!(*entries);
        *routes = found.map(Route);
        let mut unfinished = _mm512_cmplt_epi32_mask(*entries, all(0));
        while unfinished != 0 {
            let lane = unfinished.trailing_zeros() as usize;
            debug_assert!(is_pointer(found[lane]));
            routes[lane] = finish(words, found[lane], &addresses[lane], depth);
            unfinished &= unfinished - 1;
        }
    }
}
