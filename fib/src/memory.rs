//! Shared memory, seen as a slice of atomic entries.

#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU32;

use memmap2::{MmapOptions, MmapRaw};
use zerocopy::FromBytes;

use crate::layout::{
    Fixed, PathMtus, Routing, TERMINAL_WINDOW, TRIE_FIRST_LINES, TRIE_LINE_WORDS, TerminalSlot,
    Trunks,
};

/// The sizes of the tables that can be configured.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub terminals: usize,
    /// The most routes, or 0 on a node that does not route.
    pub routes: usize,
}

impl Capacity {
    pub fn terminal_slots(self) -> usize {
        (self.terminals * 4).next_power_of_two() + TERMINAL_WINDOW
    }

    pub fn trie_words(self) -> usize {
        crate::trie::words_for(self.routes)
    }

    /// The number of trie words that have memory from the start.
    pub fn first_trie_words(self) -> usize {
        self.trie_words().min(TRIE_FIRST_LINES * TRIE_LINE_WORDS)
    }
}

/// Allocates the trie's overflow memory, and returns whether that succeeded.
type BackTrie = Box<dyn Fn(&Table<AtomicU32>) -> bool + Send + Sync>;

/// Where the tables are, in the sizes that a [`Capacity`] gives.
pub struct Memory {
    pub fixed: Table<Fixed>,
    pub terminals: Table<TerminalSlot>,
    pub path_mtus: Table<PathMtus>,
    pub trunks: Table<Trunks>,
    pub routing: Table<Routing>,
    pub trie: Table<AtomicU32>,
    /// `Some` only if an XDP program reads the tables too.
    pub back_trie: Option<BackTrie>,
}

impl Memory {
    pub fn on_heap(capacity: Capacity) -> io::Result<Self> {
        Ok(Self {
            fixed: Table::anonymous(1)?,
            terminals: Table::anonymous(capacity.terminal_slots())?,
            path_mtus: Table::anonymous(1)?,
            trunks: Table::anonymous(1)?,
            routing: Table::anonymous(1)?,
            trie: Table::anonymous(capacity.trie_words())?,
            back_trie: None,
        })
    }
}

/// A mapping of `T`s, which start out as zeros. `T` must be built of atomics alone.
pub struct Table<T> {
    mapping: MmapRaw,
    entries: PhantomData<T>,
}

impl<T: FromBytes + Sync> Table<T> {
    /// Private memory, which costs nothing until it is touched.
    pub fn anonymous(len: usize) -> io::Result<Self> {
        let mapping = MmapOptions::new().len(len * size_of::<T>()).map_anon()?.into();
        Ok(Self { mapping, entries: PhantomData })
    }

    /// The memory of a `BPF_F_MMAPABLE` array.
    pub fn of_map(map: BorrowedFd<'_>, len: usize) -> io::Result<Self> {
        let mapping = MmapOptions::new().len(len * size_of::<T>()).map_raw(map.as_raw_fd())?;
        Ok(Self { mapping, entries: PhantomData })
    }

    /// Maps a `BPF_F_MMAPABLE` array over unused entries, which must start at a page boundary.
    pub fn back(&self, entries: Range<usize>, map: BorrowedFd<'_>) -> io::Result<()> {
        let part = &self[entries];
        let (start, len) = (part.as_ptr().cast_mut().cast(), size_of_val(part));
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: the pages are this table's own, and are unmapped with it. To a reader the
        // change is at most a store to each entry, and any bytes are a valid `T`.
        if unsafe { libc::mmap(start, len, access, flags, map.as_raw_fd(), 0) } == libc::MAP_FAILED
        {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }
}

impl<T: FromBytes + Sync> Deref for Table<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        let len = self.mapping.len() / size_of::<T>();
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`. Any
        // bytes are a valid `T`, and all who write to them, the kernel too, do so atomically.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().cast(), len) }
    }
}
