//! The overflow array, which holds the rest of the trie once its first lines are full.
//!
//! The kernel allocates all of an array at once, so one array for a million routes would cost every
//! router 128 MB.

use std::os::fd::AsFd;
use std::sync::atomic::AtomicU32;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use aya::maps::{Array, ArrayOfMaps, IterableMap, Map, MapData};
use fib::Table;
use fib::layout::{TRIE_FIRST_LINES, TRIE_LINE_WORDS};

/// `BPF_F_MMAPABLE` and `BPF_F_INNER_MAP`, as the program declares them.
const FLAGS: u32 = 1 << 10 | 1 << 12;

type Lines = Array<MapData, [u32; TRIE_LINE_WORDS]>;

/// The array of maps in which XDP finds the overflow array, and that array itself. The array stays
/// open so that the kernel shows its memory as this process's.
pub(crate) struct TrieOverflow(Mutex<(ArrayOfMaps<MapData, Lines>, Option<Lines>)>);

impl TrieOverflow {
    pub fn new(holder: Map) -> Result<Self> {
        Ok(Self(Mutex::new((holder.try_into()?, None))))
    }

    pub fn open(&self, trie: &Table<AtomicU32>) -> Result<()> {
        let (holder, kept) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let len = trie.len() / TRIE_LINE_WORDS - TRIE_FIRST_LINES;
        let lines = Lines::create(len.try_into()?, FLAGS)?;
        trie.back(TRIE_FIRST_LINES * TRIE_LINE_WORDS..trie.len(), lines.map().fd().as_fd())?;
        holder.set(0, &lines, 0)?;
        *kept = Some(lines);
        Ok(())
    }
}
