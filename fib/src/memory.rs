//! Shared memory, seen as a slice of atomic entries.

#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd};

use memmap2::{MmapOptions, MmapRaw};
use zerocopy::FromBytes;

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
