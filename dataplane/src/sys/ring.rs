//! The four rings of an AF_XDP socket.
//!
//! # Why sharing them with the kernel is safe
//!
//! Each ring has one producer and one consumer, and the kernel is one of them.
//! The producer fills slots and then stores its index with `Release`; the
//! consumer loads that index with `Acquire` before it reads them, and gives them
//! back in the same way. So each slot belongs to one side at any time. Indices
//! run freely and are masked on use, so no index value leaves the mapping.

use std::io;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use memmap2::{MmapOptions, MmapRaw};
use zerocopy::FromBytes;

/// The slots in every ring.
pub const SIZE: u32 = 1024;

/// Where a ring's parts lie in its mapping: `struct xdp_ring_offset`.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Offsets {
    producer: usize,
    consumer: usize,
    slots: usize,
    flags: usize,
}

/// This process's end of a ring. To produce, `push` and `submit`; to consume, `pop` and `release`.
pub struct Ring<T> {
    mapping: MmapRaw,
    offsets: Offsets,
    /// This process's index, which is ahead of the shared copy until it is published.
    ours: u32,
    /// The kernel's index, as last read.
    theirs: u32,
    slots: PhantomData<T>,
}

impl<T: Copy + FromBytes> Ring<T> {
    pub fn map(socket: RawFd, page_offset: u64, offsets: Offsets) -> io::Result<Self> {
        let len = offsets.slots + SIZE as usize * size_of::<T>();
        let mapping = MmapOptions::new().offset(page_offset).len(len).populate().map_raw(socket)?;
        Ok(Self { mapping, offsets, ours: 0, theirs: 0, slots: PhantomData })
    }

    /// Whether a slot is free. The kernel may return a buffer before it frees the buffer's slot, so
    /// a count of buffers cannot answer this.
    #[inline]
    pub fn has_room(&mut self) -> bool {
        self.ours.wrapping_sub(self.theirs) < SIZE || self.unread() < SIZE
    }

    /// # Panics
    /// If there is no room.
    #[inline]
    pub fn push(&mut self, item: T) {
        assert!(self.has_room(), "an AF_XDP ring overflowed");
        // SAFETY: the slot is in the mapping, and the kernel has finished with it.
        unsafe { self.slot().write(item) };
        self.ours = self.ours.wrapping_add(1);
    }

    #[inline]
    pub fn submit(&mut self) {
        self.word(self.offsets.producer).store(self.ours, Release);
    }

    /// How many pushed items the kernel has not taken yet.
    #[inline]
    pub fn unread(&mut self) -> u32 {
        self.theirs = self.word(self.offsets.consumer).load(Acquire);
        self.ours.wrapping_sub(self.theirs)
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        if self.ours == self.theirs {
            self.theirs = self.word(self.offsets.producer).load(Acquire);
            if self.ours == self.theirs {
                return None;
            }
        }
        // SAFETY: the slot is in the mapping, and the kernel has published it.
        let item = unsafe { self.slot().read() };
        self.ours = self.ours.wrapping_add(1);
        Some(item)
    }

    #[inline]
    pub fn release(&mut self) {
        self.word(self.offsets.consumer).store(self.ours, Release);
    }

    /// Whether the kernel will not look at the ring until a system call asks it to.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    #[inline]
    fn slot(&self) -> *mut T {
        let slots = self.mapping.as_mut_ptr().wrapping_add(self.offsets.slots).cast::<T>();
        slots.wrapping_add((self.ours % SIZE) as usize)
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned 32-bit word of the mapping.
        unsafe { AtomicU32::from_ptr(self.mapping.as_mut_ptr().add(offset).cast()) }
    }
}
